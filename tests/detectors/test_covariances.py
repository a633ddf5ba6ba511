"""Detection with a covariance for each link."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from conftest import decide, relative_error
from test_devices import OneDevice, on_meta

from unfolded_gamp import (
    DetectionWarning,
    Fronthaul,
    Network,
    Simulator,
    StreamingDetector,
    Window,
    load_scenario,
    make_detector,
)
from unfolded_gamp.receiver.receiver import Receiver

pytestmark = pytest.mark.quick
# Long pilots run GAMP, and the others EP.
LONG = (("users_per_cell", 700), ("pilot_length", 36))
SHORT = (("users_per_cell", 200), ("pilot_length", 12))


@cache
def case(changes, windows=4, frames=4, dtype=torch.float32):
    """The stated network, the one that knows the covariances, and draws."""
    settings = {"tiers": 1, "antennas": 4, "angular_spread_deg": 5.0, **dict(changes)}
    simulator = Simulator(load_scenario("small", **settings))
    stated = simulator.deployment()
    networks = (Network.build(each, dtype) for each in (stated, simulator.told_the_truth(stated)))
    return *networks, simulator.trials(stated, "test", range(windows), frames)


def errors(result, draw):
    assert not result.diverged.any()
    return (result.active != draw.activity).sum().item()


def detector(name, **options):
    return make_detector(name, "untrained" if name == "unfolded" else None, **options)


@torch.no_grad()
@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("robust", LONG),
        ("unfolded", LONG),
        ("unfolded", SHORT),
        ("ep", SHORT),
        ("robust", (*SHORT, ("pilots", "binary"))),
        ("robust", (*SHORT, ("antennas", 16), ("pilot_length", 6))),
        ("robust", (*LONG, ("channel_memory", 1.0), ("random_phase", True))),
    ],
)
def test_covariances_cut_the_errors_and_improve_the_estimates(name, changes):
    stated, told, draw = case(changes)
    blind, knowing = (detector(name)(network, draw.received) for network in (stated, told))
    assert errors(knowing, draw) < 0.6 * errors(blind, draw)
    misses = [relative_error(result.estimates, draw.link_channels) for result in (knowing, blind)]
    assert misses[0] < 0.8 * misses[1]


@pytest.mark.slow
@torch.no_grad()
@pytest.mark.parametrize("changes", [LONG, SHORT])
@pytest.mark.parametrize("trouble", ["quantiser", "dead antenna"])
def test_covariances_still_pay_in_trouble(changes, trouble):
    stated, told, draw = case(changes)
    received, fronthaul = draw.received.clone(), Fronthaul("qf", 7) if trouble == "quantiser" else Fronthaul()
    if trouble == "dead antenna":
        received[..., 1] = received[0, 2] = 0
    blind, knowing = (detector("robust")(each, fronthaul.observe(each, received)) for each in (stated, told))
    assert errors(knowing, draw) < 0.9 * errors(blind, draw)
    assert knowing.evidence[0, 2].any() == (trouble == "quantiser")


@pytest.mark.parametrize(("name", "changes"), [("robust", LONG), ("unfolded", SHORT)])
def test_a_stream_uses_them_and_resumes(name, changes):
    stated, told, draw = case(changes, 1, 6)
    receiver = Receiver(detector(name), Window(2, 1, 0, streaming=True))
    blind, knowing = (decide(receiver, network, draw.received) for network in (stated, told))
    assert errors(knowing, draw) < 0.6 * errors(blind, draw)
    first, second = (StreamingDetector(receiver.detector, told, check_fit=False) for _ in range(2))
    for frame in draw.received[0, :3]:
        first.push(frame)
    second.load_state_dict(first.state_dict())
    torch.testing.assert_close(second.push(draw.received[0, 3]).llr, knowing.llr[:, 2:3])


@torch.no_grad()
def test_results_depend_neither_on_the_blocks_nor_on_the_antennas_order():
    settings = {"users_per_cell": 20, "pilot_length": 10, "antennas": 3, "known_covariances": True}
    simulator = Simulator(load_scenario("small", angular_spread_deg=8.0, **settings))
    told = simulator.deployment()
    received, order = simulator.trials(told, "test", [0], 2).received, [2, 0, 1]
    swapped = replace(told, links=told.links.with_covariances(told.links.covariances[:, order][:, :, order]))
    robust = detector("robust", iterations=6)
    whole = robust(Network.build(told, torch.float64), received)
    apart = robust(Network.build(swapped, torch.float64, block_entries=1), received[..., order])
    np.testing.assert_allclose(apart.llr, whole.llr, rtol=1e-5, atol=1e-5)
    assert relative_error(apart.estimates, whole.estimates[..., order]) < 1e-6


@pytest.mark.parametrize(("stack", "changes"), [("beam_mixed", LONG), ("beam_ep", SHORT)])
def test_gradients_equal_finite_differences(stack, changes):
    _, told, draw = case((*changes, ("users_per_cell", 40)), 1, 2, torch.float64)
    unfolded = detector("unfolded", iterations=3)
    values = unfolded.stacks[stack].layers[1].double().values
    values.data *= 0.9  # away from the kinks at neutral values

    def loss():
        return (unfolded(told, draw.received).llr / 5).tanh().sum()

    (gradient,) = torch.autograd.grad(loss(), values)
    step = 1e-7 * torch.tensor([-1.0, -1, 1, 0, -1, 0, 1, 1, 1, 0], dtype=torch.float64)
    with torch.no_grad():
        before = loss()
        values += step
        assert ((loss() - before) / (gradient @ step)).item() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("changes", [LONG, SHORT])
def test_the_layers_never_wait_for_the_device_or_leave_it(changes):
    _, told, draw = case(changes)
    network, received = on_meta(told), draw.received.to("meta")
    with OneDevice():
        assert detector("robust", iterations=2, tolerance=0)(network, received).llr.is_meta


@pytest.mark.parametrize("name", ["analytic", "vamp"])
def test_a_detector_that_cannot_use_them_says_so_and_takes_the_gains(name):
    stated, told, draw = case(SHORT)
    receiver = Receiver(detector(name, iterations=3))
    with pytest.warns(DetectionWarning, match=f"detector={name} cannot use the links' covariances"):
        found = decide(receiver, told, draw.received[:1])
    with warnings.catch_warnings(action="error"):
        torch.testing.assert_close(found.llr, decide(receiver, stated, draw.received[:1]).llr)
