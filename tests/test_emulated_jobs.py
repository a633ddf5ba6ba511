"""Every job of `device_cases` under the emulation, and the faults that it must catch in them."""

import inspect
import textwrap
from dataclasses import replace

import pytest
import torch
from conftest import needs_fork
from device_cases import CASES, CELL, PACKETS, recorded, scenario_of
from emulated_cuda import emulated_cuda

import unfolded_gamp as ug
from unfolded_gamp import hardware
from unfolded_gamp.api.detection import DetectOptions, run_detection
from unfolded_gamp.decoding import decoder, joint, linear_step
from unfolded_gamp.diagnostics import figures
from unfolded_gamp.gamp import output
from unfolded_gamp.layout import columns, planning
from unfolded_gamp.learning.drift import filling
from unfolded_gamp.receiver import stream_state
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.scoring.recorded import Scorer
from unfolded_gamp.system import payload, seeding
from unfolded_gamp.workers import cores, in_order

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")


def too_large(name, folder, dtype=None):
    # Liberties cost half as much time again, so the longest jobs go without.
    with emulated_cuda(takes_liberties=not any(word in name for word in ("model=learn", "train", "benchmark"))):
        return [each for each in CASES[name].compare(dtype or CASES[name].dtypes[0], folder) if not each.is_small]


@pytest.mark.parametrize("name", CASES)
def test_an_emulated_gpu_does_what_the_cpu_does(name, tmp_path):
    assert not too_large(name, tmp_path)


@pytest.fixture
def plant(monkeypatch):
    """Change a function's source, for everyone who has imported it."""

    def change(function, right, wrong):
        function = inspect.unwrap(function)
        source = textwrap.dedent(inspect.getsource(function))
        assert right in source, "the function was rewritten; plant the same fault in its new text"
        compiled = compile(source.replace(right, wrong), function.__code__.co_filename, "exec")
        code = next(each for each in compiled.co_consts if getattr(each, "co_name", None) == function.__name__)
        monkeypatch.setattr(function, "__code__", code)

    return change


DECODING, SIMULATION = "part: decode=linear", "command: simulate, arrays and data"
# None of these changes anything on the CPU. The job, the error, and the fault.
REFUSED = {
    "a stray tensor": (DECODING, "same device", linear_step.inverse_root, ", device=gram.device", ""),
    "indices on the GPU": (DECODING, "same device", ug.Network.in_noise_units, ".to(received.device)", ""),
    "NumPy": ("detector: analytic", "to numpy", Scorer.summary, ".cpu()", ""),
    "a fault in the fit check": ("detector: analytic", "to numpy", figures._measure_block, ".cpu()", ""),
    "a generator": (SIMULATION, "generator", seeding.normal, "=generator.device", "=destination_of(generator)"),
    "a product of integers": (
        SIMULATION,
        "not implemented",
        payload.Constellation.modulate,
        " * _place_values(width, bits.device)).sum(-1)",
        ".long() @ _place_values(width, bits.device))",
    ),
    "a GPU that is never used": (
        DECODING,
        "did not use",
        hardware.resolve_device,
        'torch.device("cuda", index)',
        "CPU",
    ),
}
# These only change the GPU's numbers. The job, its dtype, and the fault.
MISCOMPUTED = {
    "the GPU's own draws": (
        SIMULATION,
        "float64",
        seeding.host_generator,
        "_HostGenerator(CPU)",
        "_HostGenerator(CPU) if destination == CPU else torch.Generator(destination)",
    ),
    "the order of ties": (
        "part: decoding with unstated ramps",
        "float64",
        decoder.Decoder._decode_batch,
        "stable=True",
        "",
    ),
    "a tenth of a percent": (
        "detector: analytic",
        "float64",
        output._unweighted_step,
        "prediction) / variance",
        "prediction) / (variance * (1 + 0.001 * variance.is_cuda))",
    ),
    "ten percent": (
        "detector: analytic",
        "float32",
        output._unweighted_step,
        "prediction) / variance",
        "prediction) / (variance * (1 + 0.1 * variance.is_cuda))",
    ),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_a_planted_fault_is_refused(fault, plant, tmp_path):
    name, message, *change = REFUSED[fault]
    plant(*change)
    with pytest.raises((RuntimeError, TypeError, AssertionError), match=message):
        too_large(name, tmp_path)
    assert (tmp_path / "cuda").exists(), "the CPU failed too"


@pytest.mark.parametrize("fault", MISCOMPUTED)
def test_a_planted_fault_exceeds_the_limits(fault, plant, tmp_path):
    name, dtype, *change = MISCOMPUTED[fault]
    plant(*change)
    assert too_large(name, tmp_path, dtype)


def test_a_job_on_the_second_gpu_leaves_the_first_alone(plant):
    recording = recorded(2, PACKETS)
    with emulated_cuda(devices=2) as machine:
        ug.detect(recording, "unfolded", device="cuda:1")
        assert machine.peak[0] == 0 < machine.peak[1]
        plant(linear_step.inverse_root, "device=gram.device", "device=gram.device.type")
        ug.detect(recording, iterations=2, device="cuda:0")
        with pytest.raises(RuntimeError, match="cuda:1 and cuda:0"):
            ug.detect(recording, iterations=2, device="cuda:1")


@needs_fork
def test_workers_never_get_the_gpu_and_still_serve_the_cpu(cuda, plant):
    options = {
        "recording": recorded(12, CELL),
        "iterations": 3,
        "workers": 2,
        "window": {"streaming": True, "segment": 4},
    }
    assert (ug.detect(**options, device="cuda").active == ug.detect(**options, device="cpu").active).all()
    plant(cores.count_workers, 'device.type != "cpu" or ', "")
    with pytest.raises(RuntimeError, match="forked subprocess"):
        list(in_order(torch.ones(1).cuda().add, range(2), workers=2, device=torch.device("cuda")))


def test_ranks_exchange_only_what_nccl_can(cuda, monkeypatch):
    """As the first of two ranks, whose partner adds nothing."""
    exchanged = []

    def note(values, *_):
        exchanged.append(values.is_cuda and values.is_contiguous() and not values.is_complex())

    calls = {"all_reduce": note, "recv": note, "get_rank": lambda: 0, "get_world_size": lambda: 2}
    for name, call in (calls | {"all_gather_object": lambda *_: None}).items():
        monkeypatch.setattr(torch.distributed, name, call)
    monkeypatch.setenv("RANK", "0")
    receiver, options = Receiver(ug.RobustDetector(3)), DetectOptions()
    run_detection(recorded(2, data_symbols=2), receiver, options, progress=False, in_memory=True, shared=True)
    assert len(exchanged) > 10 and all(exchanged)


def test_a_state_that_keeps_its_device_cannot_be_loaded_elsewhere(plant, tmp_path):
    plant(stream_state.on_cpu, "saved.cpu()", "saved")
    with emulated_cuda():
        CASES["part: a stream that moves to the CPU"].run("cuda", "float32", tmp_path / "job")
    with pytest.raises(RuntimeError, match="deserialize object on a CUDA device"):
        torch.load(tmp_path / "job/stream.pt")


def test_a_drifting_network_is_laid_out_in_deterministic_mode(cuda, plant, monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    deployment = ug.Simulator(scenario_of(CELL, frequency_offset=0.2), device=torch.device("cuda")).deployment()
    deployment = replace(deployment, pilot_correlation=torch.eye(20, dtype=torch.complex128, device="cuda"))
    torch.set_deterministic_debug_mode("error")
    try:
        assert ug.Network.build(deployment).n_columns > len(deployment.links)
        plant(columns._levels, ".cpu()", "")
        with pytest.raises(RuntimeError, match="cumsum"):
            ug.Network.build(deployment)
    finally:
        torch.set_deterministic_debug_mode("default")


@pytest.mark.parametrize(
    ("changes", "settings"),
    [
        ({"frequency_offset": 0.3}, {"frequency_offset": 0.3}),
        ({"angular_spread_deg": 10.0, "known_covariances": True}, {}),
    ],
)
def test_the_joint_decoders_rounds_never_wait_for_the_gpu(cuda, monkeypatch, changes, settings):
    waits = {}

    def refine(frames, pilots, *, rounds, outsiders):
        for count in (2, 4):
            cuda.waits.clear()
            refined = joint.refine(frames, pilots, rounds=count, outsiders=outsiders)
            waits[count] = cuda.waits.total()
        return refined

    monkeypatch.setattr(decoder, "refine", refine)
    ug.detect(recorded(2, PACKETS, **changes), iterations=5, **settings)
    assert waits[2] == waits[4] < 5


def test_missing_symbols_are_filled_in_alike_however_the_aps_are_grouped(cuda, monkeypatch):
    # Torch draws in sixteens, so that other sizes show where a draw was split.
    recording, filled = recorded(3, pilot_length=19, antennas=1, shortest_pilot=12, frequency_offset=0.3), {}
    monkeypatch.setattr(planning, "_CPU_BLOCK_ENTRIES", 1)

    def watched(sample, beliefs):
        found = filling.filled_in(sample, beliefs)
        filled[beliefs.network.device.type] = len(beliefs.network.blocks), found.received.cpu()
        return found

    monkeypatch.setattr("unfolded_gamp.learning.drift.search.filled_in", watched)
    for device in ("cpu", "cuda"):
        ug.detect(recording, drift="learn", iterations=2, device=device, dtype="float64", workers=1)
    (apart, on_cpu), (together, on_gpu) = filled["cpu"], filled["cuda"]
    assert together < apart and (on_gpu - on_cpu).norm() < 1e-6 * on_cpu.norm()


def test_a_users_draws_on_the_gpu_repeat_and_leave_its_generator_alone(cuda):
    torch.cuda.init()
    before = torch.cuda.get_rng_state()

    def draws():
        items = in_order(lambda _: torch.rand(1, device="cuda").item(), range(2), device=torch.device("cuda"))
        return list(items)

    first = draws()
    assert first == draws() and first[0] != first[1] and torch.equal(before, torch.cuda.get_rng_state())


def test_amp_runs_in_deterministic_mode(monkeypatch, tmp_path):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.set_deterministic_debug_mode("error")
    try:
        assert not too_large("detector: amp", tmp_path)
    finally:
        torch.set_deterministic_debug_mode("default")
