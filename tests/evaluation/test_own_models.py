"""Evaluating a user's own model, and what depends on its weights."""

import json
import math
from dataclasses import replace

import pytest
import torch
from conftest import tiny_case
from own_parts import Blanking, Cautious, ScaledGain, Sticky
from torch import nn

import unfolded_gamp as ug
from unfolded_gamp.evaluation.experiment import Arm, Experiment
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.reports import report

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
CELL = ug.load_scenario("cell", users_per_cell=10, pilot_length=8, antennas=2)


class Constant(ug.PlainDetector):
    def __init__(self, score=1.0, channel=0.0):
        super().__init__()
        self.score, self.channel = nn.Parameter(torch.tensor(score)), channel

    def detect(self, problem):
        frames, aps, _, antennas = problem.received.shape
        shape = frames, len(problem.gains), aps, antennas
        return self.score.expand(shape[:2]), torch.full(shape, self.channel, dtype=problem.received.dtype)

    def describe(self):
        return super().describe() | {"limit": math.inf}


class Unchecked(ug.RobustDetector):
    def forward(self, *arguments, **options):
        found = super().forward(*arguments, **options)
        return replace(found, estimates=found.estimates * math.nan, diverged=torch.ones_like(found.diverged))


@pytest.fixture
def evaluate(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "_save", lambda *_: None)
    options = {"trials": 2, "workers": 1, "state_evolution": False, "compare": [], "output_dir": str(tmp_path)}
    return lambda *detector, **settings: ug.evaluate(CELL, *detector, **options | settings)


@pytest.mark.parametrize(
    ("detector", "dtype"),
    [(Constant(channel=1e25), "float32"), (Constant(channel=1e200), "float64"), (Unchecked(2), "float32")],
)
def test_results_are_written_whatever_the_estimates(detector, dtype, evaluate, tmp_path):
    evaluate(detector, dtype=dtype)
    written = json.loads((tmp_path / "results.json").read_text(), parse_constant=pytest.fail)
    assert written["detectors"][detector.name]["mse"] > 1e30


@pytest.mark.parametrize("values", [(math.nan, 0.0), (1.0, math.nan), (1.0, math.inf)])
def test_a_plain_detector_that_gives_nan_is_refused_by_name(values, evaluate):
    with pytest.raises(ug.InputError, match="Constant gave NaN or Inf for finite input"):
        evaluate(Constant(*values))


def test_a_checkpoint_alone_gives_its_detector_and_an_instance_takes_its_weights(evaluate, tmp_path):
    ug.save_detector(path := str(tmp_path / "mine.ckpt"), Constant(-1.0))
    for detector in ("unfolded", Constant(1.0)):
        summaries = evaluate(detector, checkpoint=path, compare=["unfolded"])["detectors"]
        assert list(summaries) == ["Constant", "unfolded"]
        assert summaries["Constant"]["false_alarm_rate"] == 0 and summaries["unfolded"]["iterations"] > 1


class Hidden(Sticky):
    def __init__(self):
        super().__init__()
        self.listed = [torch.zeros(2000)]


class Weighted(Blanking):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.ones(()))


def recipe(step):
    return ug.LayeredDetector(ug.Recipe("mine", (step,), ug.IsotropicPrior(), depth=2), 2)


def robust(**parts):
    return ug.make_detector("robust", iterations=2, model=ug.Model(**parts))


# Each detector, and one of its weights.
WEIGHTS = {
    "channel": (lambda: robust(channel=ScaledGain()), lambda each: each.prior.log_factor),
    "per layer": (lambda: robust(channel=ug.PerLayer(ScaledGain(), 2)), lambda each: each.prior.copies[1].log_factor),
    "output": (lambda: robust(output=Weighted()), lambda each: each.model.output.weight),
    "activity": (lambda: robust(activity=Hidden()), lambda each: each.model.activity.listed[0][1000]),
    "step": (lambda: recipe(Cautious()), lambda each: each.recipes["gamp"].steps[0].log_factor),
    "controls": (lambda: recipe(ug.PooledGamp()), lambda each: each.stacks["mine"].layers[1].values[0]),
}


def changed(case):
    make, weight = WEIGHTS[case]
    detector = make()
    with torch.no_grad():
        weight(detector).sub_(1e-5)
    return detector


@pytest.mark.parametrize("case", WEIGHTS)
def test_trials_are_not_reused_under_other_weights(case):
    def fingerprint(detector):
        receiver = Receiver(detector, ug.Window(), ug.Fronthaul(), traffic=detector.model.traffic)
        return Experiment(ug.Simulator(CELL), [Arm("mine", receiver)]).fingerprint

    make, _ = WEIGHTS[case]
    assert fingerprint(make()) == fingerprint(make()) != fingerprint(changed(case))


@pytest.mark.parametrize("case", WEIGHTS)
def test_a_stream_does_not_go_on_under_other_weights(case):
    _, network, draw = tiny_case(dtype=torch.float32, tiers=1)
    make, _ = WEIGHTS[case]
    first, same, other = (
        ug.StreamingDetector(each, network, check_fit=False) for each in (make(), make(), changed(case))
    )
    first.push(draw.received[0, 0])
    same.load_state_dict(first.state_dict())
    assert torch.equal(same.push(draw.received[0, 1]).llr, first.push(draw.received[0, 1]).llr)
    with pytest.raises(ug.InputError, match="saved with a different"):
        other.load_state_dict(first.state_dict())
