"""A stream that was saved on one device goes on on another."""

import io
from dataclasses import replace

import pytest
import torch
from conftest import relative_error
from emulated_cuda import emulated_cuda
from torch.utils._pytree import tree_map_only

import unfolded_gamp as ug
from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.system.selectivity import offset_correlation

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
CPU, GPU = torch.device("cpu"), torch.device("cuda", 0)
SIZES = {"tiers": 2, "users_per_cell": 20, "pilot_length": 20, "antennas": 2, "p_active": 0.1}
CASES = {
    "tiers": ({"antennas": 1, "coverage_radius": 2.2}, "unfolded", {}),
    "covariances": ({"angular_spread_deg": 10.0, "known_covariances": True}, "robust", {}),
    "drift": ({"tiers": 1, "frequency_offset": 0.3, "max_delay": 1}, "robust", {}),
    "traffic": ({}, "robust", {"traffic": "general", "fronthaul": ug.Fronthaul("qf", 6)}),
    "learning": ({"tiers": 1, "impulse_rate": 0.05, "impulse_db": 25.0}, "robust", {"model": "learn"}),
}


def open_stream(recording, name, device, dtype="float64", **options):
    """The CPU's has a block for each AP, and the GPU's one for all."""
    network = ug.Network.build(recording.deployment(device), dtype, block_entries=1 if device == CPU else None)
    return ug.StreamingDetector(ug.make_detector(name), network, lag=2, iterations=3, check_fit=False, **options)


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    return io.BytesIO(file.getvalue())


def llr_of(stream, frames):
    return Detection.in_sequence([*map(stream.push, frames)]).llr.cpu()


@pytest.mark.parametrize("case", CASES)
def test_a_gpus_state_loads_without_one_and_goes_on(case):
    changes, name, options = CASES[case]
    recording = ug.simulate(ug.Scenario(**SIZES | changes), 11 if "model" in options else 6, device="cpu")
    if case == "drift":
        recording = replace(recording, pilot_correlation=offset_correlation(0.3, 20).numpy(), max_delay=1)
    before, after = recording.received[:-2], recording.received[-2:]
    with emulated_cuda(takes_liberties=True):
        stream = open_stream(recording, name, GPU, **options)
        for frame in before:
            stream.push(frame)
        file, expected = through_a_file(stream.state_dict()), llr_of(stream, after)
        if "model" in options:
            assert [values.device for values in stream.site.model.output.state_dict().values()] == [CPU, CPU]
        again = open_stream(recording, name, GPU, **options)
        again.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
        assert relative_error(llr_of(again, after), expected) < 1e-5
    with emulated_cuda(devices=0):
        state = torch.load(file)
    stream = open_stream(recording, name, CPU, **options)
    stream.load_state_dict(state)
    assert relative_error(llr_of(stream, after), expected) < 1e-5


def test_an_earlier_releases_state_with_cuda_tensors_loads(cuda):
    recording = ug.simulate(ug.Scenario(**SIZES), 5, device="cpu")
    stream, restored = (open_stream(recording, "robust", CPU, traffic="general") for _ in range(2))
    for frame in recording.received[:3]:
        stream.push(frame)
    state = stream.state_dict()
    for by_name in state["aps"].values():
        by_name.pop("link_gains", None)
    restored.load_state_dict(tree_map_only(torch.Tensor, lambda values: values.to(GPU), state))
    assert torch.equal(llr_of(restored, recording.received[3:]), llr_of(stream, recording.received[3:]))


def test_gains_that_round_differently_do_not_reorder_the_messages():
    sizes = {"users_per_cell": 100, "pilot_length": 40, "antennas": 1}
    recording = ug.simulate("cell", 5, **sizes, pilots="qpsk", snr_db=10.0, device="cpu")
    nudges = 1 + 1e-6 * torch.rand(recording.gains.shape, dtype=torch.float64).numpy()
    stream, restored = (
        open_stream(each, "unfolded", CPU) for each in (recording, replace(recording, gains=recording.gains * nudges))
    )
    for frame in recording.received[:3]:
        stream.push(frame)
    restored.load_state_dict(stream.state_dict())
    assert relative_error(llr_of(restored, recording.received[3:]), llr_of(stream, recording.received[3:])) < 1e-3
