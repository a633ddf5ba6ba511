"""No function leaves its caller's modules on another device."""

import threading

import pytest
import torch
from torch import nn

import unfolded_gamp as ug
from unfolded_gamp.model.activity import fitting

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
CPU, GPU = torch.device("cpu"), torch.device("cuda", 0)
CELL = ug.load_scenario("cell", users_per_cell=30, pilot_length=16, snr_db=10.0)
QUIET = {"trials": 1, "state_evolution": False, "workers": 1, "say": lambda _: None}


class Correlator(ug.PlainDetector):
    """With weights, notes on itself, and something that cannot be copied."""

    def __init__(self, fails=False):
        super().__init__()
        self.scale, self.lock, self.fails, self.ran_on = nn.Parameter(torch.ones(1)), threading.Lock(), fails, []
        self.register_buffer("calls", torch.zeros(1))

    def detect(self, problem):
        self.calls += 1
        self.ran_on.append(self.scale.device.type)
        if self.fails:
            raise ArithmeticError
        return self.scale * (problem.pilots.mH @ problem.received[:, 0]).abs().square().sum(-1) - 20


class Load(ug.TrafficModel):
    def __init__(self):
        super().__init__()
        self.log_odds, self.lock = nn.Parameter(torch.full((1,), -2.0)), threading.Lock()

    def predict(self, past):
        return self.log_odds + torch.zeros_like(past.users.cells)


def devices_of(*modules):
    return {tensor.device for module in modules for tensor in (*module.parameters(), *module.buffers())}


@pytest.fixture
def frames():
    return ug.simulate(CELL, 4, device="cpu")


@pytest.fixture
def unreported(monkeypatch):
    """Figures take seconds."""
    monkeypatch.setattr("unfolded_gamp.reports.report.report_comparison", lambda *_: "")


@pytest.mark.parametrize(("home", "device"), [(CPU, GPU), (GPU, CPU)])
def test_detect_gives_back_the_detector_and_the_traffic_model(cuda, frames, home, device):
    detector, traffic = ug.make_detector("unfolded").to(home), Load().to(home)
    result = ug.detect(frames, detector, traffic=traffic, device=device, drift="none")
    assert devices_of(detector, traffic) == {home} and result.traffic is traffic
    assert detector.training and {values.dtype for values in detector.parameters()} == {torch.float32}
    assert detector(ug.Network.build(frames.deployment(home)), frames.received[None]).llr.isfinite().all()


def test_a_detector_keeps_its_notes_and_its_optimiser(cuda, frames):
    detector = Correlator()
    scale, optimiser = detector.scale, torch.optim.SGD(detector.parameters(), lr=1.0)
    scale.grad = torch.ones(1)
    ug.detect(frames, detector, workers=1, drift="none")
    assert set(detector.ran_on) == {"cuda"} and detector.calls.item() == len(detector.ran_on)
    optimiser.step()
    assert detector.scale is scale and scale.item() == 0 and devices_of(detector) == {CPU}


def test_also_after_an_error_and_in_inference_mode(cuda, frames, tmp_path):
    detector = Correlator(fails=True)
    with pytest.raises(ArithmeticError), torch.inference_mode():
        ug.detect(frames, detector, workers=1, drift="none")
    assert devices_of(detector) == {CPU} and not detector.scale.is_inference()
    with pytest.raises(ArithmeticError):
        ug.evaluate(CELL, detector, compare=[], output_dir=tmp_path, **QUIET)
    assert devices_of(detector) == {CPU}


def test_a_module_on_two_devices_stays_so(cuda, frames):
    detector = Correlator()
    detector.spare = nn.Linear(1, 1).to(GPU)
    ug.detect(frames, detector, workers=1, drift="none", device="cpu")
    assert devices_of(detector.spare) == {GPU} and detector.scale.device == detector.calls.device == CPU


def test_evaluate_gives_back_whatever_it_was_handed(cuda, tmp_path, unreported):
    first, other, made, traffic = ug.UnfoldedDetector(iterations=2), Correlator(), Correlator(), Load()
    options = {"compare": [other, "mine"], "detectors": {"mine": lambda: made}, "traffic": traffic, "frames": 4}
    ug.evaluate(CELL, first, output_dir=tmp_path, **options, **QUIET)
    assert other.ran_on[0] == made.ran_on[0] == "cuda" and devices_of(first, other, made, traffic) == {CPU}


def test_a_stream_borrows_for_each_step(cuda, frames):
    detector, traffic = ug.UnfoldedDetector(iterations=2), Load()
    stream = ug.StreamingDetector(detector, ug.Network.build(frames.deployment(GPU)), lag=1, traffic=traffic)
    for frame in frames.received:
        stream.push(frame)
        stream.load_state_dict(stream.state_dict())
        assert devices_of(detector, traffic) == {CPU}
    assert stream.flush().llr.is_cuda and devices_of(detector, traffic) == {CPU}


def test_what_was_learned_comes_back_on_the_cpu_and_stays_there(cuda, frames, monkeypatch):
    monkeypatch.setattr("unfolded_gamp.learning.traffic.fit", lambda *given: fitting.fit(*given[:4], 1))
    result = ug.detect(frames, traffic="learn", iterations=3, drift="none")
    assert devices_of(result.traffic) == {CPU}
    site = ug.detect(frames, model="learn", traffic="markov", iterations=3, drift="none").site
    site.model.activity = result.traffic
    stream = ug.StreamingDetector(ug.RobustDetector(), ug.Network.build(frames.deployment(GPU)), lag=0, model=site)
    assert stream.push(frames.received[0]).llr.is_cuda
    assert ug.detect(frames, model=site, iterations=3).traffic is result.traffic
    assert devices_of(result.traffic) == {CPU}
