"""A subclass of `Simulator` decides what is drawn, wherever it is used."""

from dataclasses import replace

import pytest
import torch
from conftest import relative_error

import unfolded_gamp as ug
from unfolded_gamp.evaluation import experiment, knowledge
from unfolded_gamp.evaluation.arms import Arm
from unfolded_gamp.io.scenarios import make_simulator, with_changes
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.training.draws import DrawSource

CELL = ug.load_scenario("cell", users_per_cell=30, pilot_length=16, antennas=2, snr_db=10.0)


class Doubled(ug.Simulator):
    def frames(self, deployment, split, trial, dense=False):
        for draw in super().frames(deployment, split, trial, dense):
            yield replace(draw, received=2 * draw.received)


class DoubledWithLength(ug.Simulator):
    def frames(self, deployment, split, trial, dense=False, length=None):
        draws = super().frames(deployment, split, trial, dense, length)
        return (replace(draw, received=2 * draw.received) for draw in draws)


class DoubledTrials(ug.Simulator):
    def trials(self, deployment, split, trials, frames):
        draw = super().trials(deployment, split, trials, frames)
        return replace(draw, received=2 * draw.received)


class DoubledDeployment(ug.Simulator):
    def frames(self, deployment, split, trial):
        louder = replace(
            deployment,
            noise_variance=4 * deployment.noise_variance,
            true_gains=lambda users, aps: 4 * deployment.true_gains(users, aps),
        )
        return super().frames(louder, split, trial)


class DoubledFading(ug.Simulator):
    def _fading(self, deployment, users, aps, generator):
        return 2 * super()._fading(deployment, users, aps, generator)


class Broadside(ug.Simulator):
    def _sine_of_arrival(self, deployment, users, aps):
        return torch.zeros(len(users), aps.stop - aps.start)


class Mislabelled(ug.Simulator):
    def frames(self, deployment, split, trial, dense=False):
        for draw in super().frames(deployment, split, trial, dense):
            yield replace(draw, activity=~draw.activity)


class Short(ug.Simulator):
    def frames(self, deployment, split, trial, dense=False):
        return [next(super().frames(deployment, split, trial, dense))]


def drawn(simulator):
    return simulator.trials(simulator.deployment(), "test", range(4), 3)


@pytest.mark.parametrize("kind", [Doubled, DoubledWithLength, DoubledTrials, DoubledDeployment])
def test_trials_and_both_stages_of_training_see_an_override(kind):
    def received(simulator):
        source = DrawSource(simulator, 4, torch.float32, None)
        layers, traffic = source.draw("train", 0, range(2))[2], source.long_trial("validation")
        return drawn(simulator).received, layers.received, traffic.received

    for own, base in zip(received(kind(CELL)), received(ug.Simulator(CELL)), strict=True):
        assert relative_error(own, 2 * base) < 1e-6


def test_trials_of_an_override_still_begin_anywhere_in_a_log(tmp_path):
    rows = [f"{60 * frame + 1},{frame * frame % 31}" for frame in range(400)]
    (tmp_path / "log.csv").write_text("\n".join(["time,device", *rows]))
    base = make_simulator(replace(CELL, traffic=str(tmp_path / "log.csv"), frame_s=60.0))
    own = drawn(Doubled(base.scenario, log=base.log))
    assert len(own.activity.unique(dim=0)) > 1 and torch.equal(own.received, 2 * drawn(base).received)


def test_a_subclass_outlives_a_sweep_over_files(tmp_path):
    (tmp_path / "sites.csv").write_text("x,y\n0,0\n500,0\n")
    changed = with_changes(Doubled(ug.load_scenario("small")), {"sites": str(tmp_path / "sites.csv")}, None, None)
    assert type(changed) is Doubled and changed.deployment().n_aps == 2


def test_a_survey_of_a_subclass_sees_its_trials():
    def recorded(simulator):
        deployment = simulator.deployment()
        return torch.as_tensor(knowledge._record(simulator, deployment, deployment, first=0, frames=3).received)

    assert relative_error(recorded(DoubledTrials(CELL)), 2 * recorded(ug.Simulator(CELL))) < 1e-6


def test_a_subclass_has_its_own_fading_and_bearings():
    rician = replace(CELL, rician_k=1e8)
    doubled, base = drawn(DoubledFading(rician)), drawn(ug.Simulator(rician))
    assert relative_error(doubled.link_channels, 2 * base.link_channels) < 1e-6
    first, second = drawn(Broadside(ug.load_scenario("small", antennas=2, rician_k=1e8))).link_channels.unbind(-1)
    assert (first - second).norm() < 1e-3 * first.norm()
    with pytest.raises(ug.InputError, match="channel_memory must be 0 or 1"):
        drawn(DoubledFading(replace(CELL, channel_memory=0.5)))


def test_evaluate_scores_the_subclass_and_does_not_take_the_base_classs_trials(tmp_path):
    def edr(simulator):
        results = ug.evaluate(simulator, "robust", compare=[], trials=2, state_evolution=False, output_dir=tmp_path)
        return results["detectors"]["robust"]["edr"]

    base = edr(ug.Simulator(CELL))
    assert base < 0.1 and edr(Mislabelled(CELL)) == pytest.approx(1 - base)


def test_a_subclass_does_not_take_trials_that_were_saved_without_its_overrides(monkeypatch):
    """Their fingerprint had only the subclass's digest to tell them from the base class's."""
    monkeypatch.setattr(experiment, "own_digest", lambda _: None)
    arms = [Arm("a", Receiver(ug.AnalyticDetector()))]
    assert len({experiment.Experiment(kind(CELL), arms).fingerprint for kind in (ug.Simulator, Doubled)}) == 2


def test_frames_that_end_too_soon_are_refused():
    with pytest.raises(ug.InputError, match=r"Short\.frames ended after 1 of the 3 frames"):
        drawn(Short(CELL))
