"""A seed draws the same on a GPU as on the CPU."""

from dataclasses import replace

import pytest
import torch
from conftest import relative_error
from emulated_cuda import emulated_cuda

import unfolded_gamp as ug
from unfolded_gamp.evaluation.state_evolution import evolve
from unfolded_gamp.io.scenarios import as_simulator
from unfolded_gamp.layout import planning
from unfolded_gamp.system.pilots import PILOT_FAMILIES
from unfolded_gamp.system.seeding import make_generator, normal

CPU, GPU = torch.device("cpu"), torch.device("cuda", 0)
TINY = {"tiers": 2, "users_per_cell": 8, "pilot_length": 12, "antennas": 2, "p_active": 0.2}
DEPARTURES = [
    {},
    {"shadowing_db": 6.0, "gain_error_db": 2.0, "coverage": "strongest", "bursts": "fixed"},
    {"angular_spread_deg": 10.0, "rician_k": 1.0, "channel_memory": 0.7, "coverage": "adjacent"},
    {"antenna_correlation": 0.5, "channel_memory": 1.0, "random_phase": True},
    {"steady_share": 0.8, "delay_spread": 0.3, "known_covariances": True},
    {"frequency_offset": 0.2, "timing_offset": 0.2, "max_delay": 2},
    {"impulse_rate": 0.1, "clip_level": 2.0, "shortest_pilot": 9},
    {"data_symbols": 2, "spreading_length": 3, "pilot_seed": 3},
    {"traffic": "alarms", "alarm_neighbours": 4},
    {"traffic": "periodic"},
    {"traffic": "burst", "frame_s": 2.0},
    *({"pilots": family} for family in PILOT_FAMILIES if family != "gaussian"),
]


@pytest.fixture
def cuda():
    """It also rounds, and turns eigenvectors, in its own way."""
    with emulated_cuda(takes_liberties=True):
        yield


def assert_same_trials(on_cpu, on_gpu):
    cpu, gpu = (each.trials(each.deployment("test", 1), "test", [0, 5], 2) for each in (on_cpu, on_gpu))
    assert gpu.received.is_cuda and gpu.activity.is_cuda and cpu.activity.any()
    assert torch.equal(gpu.activity.cpu(), cpu.activity)
    for name in ("received", "link_channels", *(["data"] if cpu.data is not None else [])):
        assert relative_error(getattr(gpu, name).cpu(), getattr(cpu, name)) < 1e-5


@pytest.mark.parametrize("changes", DEPARTURES, ids=lambda changes: "-".join(map(str, changes.values())))
def test_trials_are_those_of_the_cpu(cuda, changes):
    simulator = ug.Simulator(ug.Scenario(**TINY | changes), seed=4)
    assert_same_trials(simulator, replace(simulator, device=GPU))


def test_so_are_those_of_a_recording_and_a_log(cuda, tmp_path):
    path, log = tmp_path / "site.npz", tmp_path / "log.csv"
    ug.simulate(ug.Scenario(**TINY, angular_spread_deg=10.0, known_covariances=True), 2, output=path)
    log.write_text("\n".join(["time,device", *(f"{10 * row + 1},{row * row % 31}" for row in range(2400))]))
    scenario = {"name": "recording", "recording": str(path), "traffic": str(log), "frame_s": 60.0, "shadowing_db": 2.0}
    simulator = replace(as_simulator(scenario, device="cpu"), gain_factors=([-3.0, 3.0], [0.5, 0.5]))
    assert_same_trials(simulator, replace(simulator, device=GPU))


@pytest.mark.parametrize("fronthaul", [{}, {"scheme": "qf", "bits": 4}])
def test_state_evolution_is_the_cpus_though_its_blocks_differ(cuda, monkeypatch, fronthaul):
    monkeypatch.setattr(planning, "_CPU_BLOCK_ENTRIES", 3000)
    monkeypatch.setattr("unfolded_gamp.evaluation.state_evolution._USER_WINDOWS", 1000)
    scenario = ug.Scenario(tiers=2, users_per_cell=40, pilot_length=20, antennas=2)
    blocks = [len(ug.Network.build(ug.Simulator(scenario, device=each).deployment()).blocks) for each in (CPU, GPU)]
    assert blocks[0] > blocks[1]
    cpu, gpu = (ug.predict(scenario, iterations=3, fronthaul=fronthaul, device=each) for each in (CPU, GPU))
    assert gpu.edr == pytest.approx(cpu.edr, rel=1e-4) and gpu.mse == pytest.approx(cpu.mse, rel=1e-4)


@pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
@pytest.mark.parametrize("prior", [None, ug.GainMixturePrior((-3.0, 3.0), (0.5, 0.5))], ids=["simulated", "replayed"])
def test_a_false_alarm_threshold_is_the_cpus(cuda, tmp_path, monkeypatch, prior):
    recording = ug.simulate("cell", 8, users_per_cell=60, pilot_length=12, snr_db=0.0, device="cpu")

    def shift(device):
        monkeypatch.setenv("UNFOLDED_GAMP_CACHE", str(tmp_path / device))
        options = {"prior": prior, "iterations": 3, "drift": "none", "workers": 1}
        return ug.detect(recording, false_alarm=0.3, device=device, **options).threshold_shift

    assert shift("cuda") == pytest.approx(shift("cpu"), abs=2e-3)


class Noisier(ug.Simulator):
    def frames(self, deployment, split, trial, dense=False):
        generator = make_generator(self.device, self.seed, split, "impulses", trial)
        for draw in super().frames(deployment, split, trial, dense):
            shape, device = draw.received.shape, self.device
            more = torch.randn(shape, generator=generator, device=device) + normal(generator, *shape)
            yield replace(draw, received=draw.received + more)


def test_a_subclass_may_still_draw_with_the_devices_own_generator(cuda):
    simulator = Noisier(ug.Scenario(**TINY), device=GPU)
    deployment = simulator.deployment()
    assert simulator.trials(deployment, "test", [0], 2).received.abs().mean() > 0.5
    generator = make_generator(GPU, 0, "test", "evolution", 0)
    assert 0 < evolve(deployment, generator, ug.Window(), ug.Fronthaul(), iterations=1, windows=2).edr[0] < 0.5
