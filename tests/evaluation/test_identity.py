"""Whatever changes the counts changes the name under which they are saved."""

import importlib
import sys
from dataclasses import replace

import numpy as np
import pytest

import unfolded_gamp as ug
from unfolded_gamp.evaluation.experiment import Arm, Experiment
from unfolded_gamp.receiver.receiver import Receiver

pytestmark = pytest.mark.quick
SOURCE = """
import numpy as np
import unfolded_gamp as ug
from unfolded_gamp.model.channel.isotropic import IsotropicPrior

BIAS = 1.0


class Rule:
    power = 2


def scaled(factor):
    return lambda x: factor * x


def hook(module, inputs, output):
    return output


class Mine(ug.PlainDetector):
    floor = 1.0

    def __init__(self):
        super().__init__()
        self.rule, self.shape, self.table, self.random = Rule(), scaled(1), np.zeros((2, 3)), np.random.default_rng(0)

    def detect(self, problem):
        return self.shape(problem.gains.sum(1)) + BIAS


class Weaker(IsotropicPrior):
    def likelihood(self, block, extrinsic, scale):
        return super().likelihood(block, extrinsic, scale * BIAS)


class Louder(ug.Simulator):
    def trials(self, *arguments):
        draw = super().trials(*arguments)
        draw.received.mul_(2)
        return draw
"""


@pytest.fixture
def mine(tmp_path, monkeypatch):
    (tmp_path / "users_own.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("users_own")
    del sys.modules["users_own"]


def fingerprint(detector, simulator=None, **options):
    return Experiment(simulator or ug.Simulator(ug.Scenario()), [Arm("a", Receiver(detector))], **options).fingerprint


@pytest.mark.parametrize(
    "change",
    [
        lambda module, detector: setattr(module, "BIAS", 2.0),
        lambda module, detector: setattr(module.Mine, "floor", 2.0),
        lambda module, detector: setattr(module.Rule, "power", 3),
        lambda module, detector: setattr(detector.rule, "power", 3),
        lambda module, detector: setattr(detector, "shape", module.scaled(2)),
        lambda module, detector: setattr(detector, "shape", np.mean),
        lambda module, detector: setattr(detector, "table", np.zeros((3, 2))),
        lambda module, detector: setattr(detector, "random", np.random.default_rng(1)),
    ],
)
def test_what_a_users_detector_reads_at_run_time_counts(mine, change):
    detector = mine.Mine()
    before = fingerprint(detector)
    assert fingerprint(mine.Mine()) == before
    change(mine, detector)
    assert fingerprint(detector) != before


def test_a_hook_or_a_replaced_method_on_one_of_ours_counts(mine):
    plain, hooked, patched = (ug.AnalyticDetector() for _ in range(3))
    hooked.register_forward_hook(mine.hook)
    patched.forward = mine.scaled(1)
    assert len({fingerprint(each) for each in (plain, hooked, patched)}) == 3


def test_the_code_of_a_users_prior_counts_however_it_was_plugged_in(mine):
    def fingerprints():
        swapped = ug.make_detector("robust")
        swapped.layers[0].prior = mine.Weaker()
        return [fingerprint(swapped), fingerprint(ug.make_detector("robust", prior=mine.Weaker()))]

    before = fingerprints()
    assert fingerprints() == before
    mine.BIAS = 0.5
    assert len({*before, *fingerprints(), fingerprint(ug.RobustDetector())}) == 5


def test_a_users_simulator_counts(mine):
    assert fingerprint(ug.AnalyticDetector(), mine.Louder(ug.Scenario())) != fingerprint(ug.AnalyticDetector())


def test_a_recordings_drift_and_bearings_count(recording):
    changes = [{}, {"pilot_correlation": np.eye(16)}, {"max_delay": 1}, {"ap_positions": recording.ap_positions + 9}]
    simulators = [ug.Simulator(ug.Scenario(rician_k=1), recording=replace(recording, **each)) for each in changes]
    assert len({fingerprint(ug.AnalyticDetector(), each) for each in simulators}) == 4


def test_the_treatment_of_drift_counts_only_where_it_matters():
    def count(detector, **changes):
        simulator = ug.Simulator(ug.Scenario(**changes))
        return len({fingerprint(detector, simulator, drift=mode) for mode in ("auto", "none", "known")})

    assert count(ug.RobustDetector(), frequency_offset=0.1) == 3
    assert count(ug.RobustDetector()) == count(ug.AnalyticDetector(), frequency_offset=0.1) == 1
