"""Training `lista`, and the comparisons that draw with its pilots."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import unfolded_gamp as ug
from unfolded_gamp.api import tied_pilots
from unfolded_gamp.api.tied_pilots import on_tied_pilots
from unfolded_gamp.detectors.checkpoints import read_checkpoint
from unfolded_gamp.evaluation.arms import named_arm, named_arms
from unfolded_gamp.evaluation.experiment import Experiment
from unfolded_gamp.io.scenarios import as_simulator
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.training import tied

SIZES = {"users_per_cell": 40, "pilot_length": 12, "antennas": 4, "snr_db": 5.0, "p_stay": 0.1}
QUIET = {"logger": False, "enable_progress_bar": False}
OTHERS = "works only on the pilots that it was trained on"


def cell(seed=0, **changes):
    return as_simulator("cell", seed, "cpu", **SIZES | changes)


def train(scenario, folder, steps=2, **options):
    options = {"detector": "lista", "iterations": 3, "workers": 1, "say": lambda _: None} | options
    return ug.train(scenario, output_dir=folder, trainer={"max_steps": steps, **QUIET}, **options)


def prepared(simulator, names, folder, said=None, **receiver):
    like = Receiver(ug.make_detector(), **receiver)
    experiment = Experiment(simulator, [arm for name in names for arm in named_arms(name, like, simulator.device)])
    return on_tied_pilots(experiment, folder=folder, dtype="float32", say=([] if said is None else said).append)


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    return train(cell(), tmp_path_factory.mktemp("lista")).folder / "detector.ckpt"


@pytest.fixture
def briefly(monkeypatch):
    monkeypatch.setattr(tied, "STEPS", 2)


def test_trained_it_beats_the_group_lasso_at_its_depth_and_at_convergence(tmp_path):
    run = train(cell(), tmp_path, steps=40, iterations=6)
    results = ug.evaluate(
        cell(),
        "lista",
        checkpoint=run.folder / "detector.ckpt",
        compare=["group_lasso@6", "group_lasso"],
        false_alarm=0.02,
        trials=256,
        trials_per_deployment=32,
        state_evolution=False,
        output_dir=tmp_path / "compared",
        workers=1,
        say=lambda _: None,
    )
    ours, *others = results["detectors"].values()
    for other in others:
        assert all(ours[metric] < other[metric] for metric in ("edr", "miss_rate", "nmse_db"))
    record = run.detector.provenance["validation"]["squared_errors"]
    assert np.sum(record["unfolded"]) < 0.95 * np.sum(record["start"])


def test_a_run_has_its_own_defaults_and_resumes_with_those_it_began_with(tmp_path):
    first = train(cell(), tmp_path, training={"learning_rate": 0.02})
    training = first.detector.provenance["recipe"]["training"]
    assert (training["loss"], training["batch_size"], training["learning_rate"]) == ("both", 12, 0.02)
    second = train(cell(), tmp_path, steps=3, resume=True)
    last = read_checkpoint(second.folder / "last.ckpt")
    assert second.folder == first.folder and last["global_step"] == 3
    assert last["unfolded_gamp"]["provenance"]["recipe"]["training"] == training


def test_training_seeds_share_their_pilots(tmp_path):
    first, second = (train(cell(seed), tmp_path).detector for seed in (1, 2))
    assert torch.equal(first.pilots, second.pilots) and first.describe() != second.describe()
    experiment = prepared(cell(), [f"lista:{tmp_path}/*/detector.ckpt"], tmp_path)
    assert [arm.receiver.detector.describe() for arm in experiment.arms] == [first.describe(), second.describe()]
    assert first.has_pilots(experiment.simulator.deployment().pilots)


def test_it_trains_on_a_recording_and_then_detects_in_it(tmp_path):
    recording = replace(ug.simulate(cell(5), 40), channels=None, link_channels=None)
    file = train(recording, tmp_path).folder / "detector.ckpt"
    assert ug.detect(recording, "lista", checkpoint=file).scores["edr"] < 0.04
    with pytest.raises(ug.InputError, match=OTHERS):
        ug.detect(ug.simulate(cell(6), 4), "lista", checkpoint=file)
    with pytest.raises(ug.InputError, match=OTHERS):
        train(ug.simulate(cell(6), 40), tmp_path, checkpoint=file)
    # No seed of this scenario gives them, so they are drawn with as they are.
    drawn = prepared(cell(), [f"lista:{file}"], tmp_path).simulator.deployment("test", 3).pilots
    np.testing.assert_allclose(drawn, recording.pilots / np.linalg.norm(recording.pilots, axis=0), atol=1e-6)


def test_ranges_must_leave_the_pilots_alone(tmp_path):
    with pytest.raises(ug.InputError, match="ranges can vary only"):
        train(cell(), tmp_path, ranges={"pilots_per_user": [0.2, 0.4]})
    with pytest.warns(ug.DetectionWarning, match="ranges draws each deployment anew"):
        detector = train(cell(), tmp_path, ranges={"snr_db": [0, 10], "antennas": [2, 4]}).detector
    assert detector.has_pilots(cell(pilot_seed=0).deployment().pilots)


def test_it_is_not_trained_for_a_fronthaul_that_it_cannot_run_with(tmp_path):
    with pytest.raises(ug.InputError, match="forwards LLRs"):
        train(cell(), tmp_path, fronthaul=ug.Fronthaul("df", 4))


def test_a_comparison_draws_with_the_checkpoints_pilots(checkpoint, tmp_path):
    said, names = [], ["somp", f"lista@2:{checkpoint}"]
    experiment = prepared(cell(7), names, tmp_path, said)
    assert said == ["lista is tied to its pilots, so all draws use those of scenario.pilot_seed=0 (L=12, N=40)."]
    assert experiment.arms[1].receiver.detector.has_pilots(experiment.simulator.deployment("test", 5).pilots)
    assert experiment.fingerprint == prepared(cell(7, pilot_seed=0), names, tmp_path, said).fingerprint
    assert experiment.fingerprint != Experiment(cell(7), experiment.arms).fingerprint
    assert len(said) == 1 and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "changes",
    [
        {"pilot_seed": 1},
        {"pilots": "qpsk"},
        {"pilot_length": 13},
        {"users_per_cell": 41},
        {"pilots": np.ones((12, 40))},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_a_comparison_refuses_other_pilots(checkpoint, tmp_path, changes):
    with pytest.raises(ug.InputError, match=OTHERS):
        prepared(cell(**changes), [f"lista:{checkpoint}"], tmp_path)


def test_checkpoints_of_different_pilots_are_refused(checkpoint, tmp_path):
    other = train(cell(pilot_seed=1), tmp_path).folder / "detector.ckpt"
    with pytest.raises(ug.InputError, match="trained on different pilots"):
        prepared(cell(), [f"lista:{checkpoint}", f"lista:{other}"], tmp_path)


def test_without_a_checkpoint_it_is_trained_once_for_each_setting(tmp_path, briefly):
    def trainings(simulator, name="lista@2", **receiver):
        said = []
        experiment = prepared(simulator, [name], tmp_path, said, **receiver)
        return sum(line.startswith("Training") for line in said), experiment.fingerprint

    count, fingerprint = trainings(cell())
    assert count == 1 and trainings(cell()) == trainings(cell(pilot_seed=0)) == (0, fingerprint)
    assert trainings(cell(), "lista@2+true", window=ug.Window(2, 1, 0))[0] == 0
    assert trainings(cell(snr_db=0.0))[0] == trainings(cell(1))[0] == trainings(cell(), "lista@3")[0] == 1
    assert trainings(cell(), fronthaul=ug.Fronthaul("qf", 4))[0] == 1
    assert [path.name[:6] for path in tmp_path.iterdir()] == 5 * ["lista-"]


def test_of_two_shards_that_train_at_once_the_first_to_finish_counts(checkpoint, tmp_path, briefly, monkeypatch):
    alone = tied_pilots._train

    def overtaken(simulator, receiver, run, dtype):
        run.mkdir()
        (run / "detector.ckpt").write_bytes(checkpoint.read_bytes())
        alone(simulator, receiver, run, dtype)

    monkeypatch.setattr(tied_pilots, "_train", overtaken)
    (arm,) = prepared(cell(3), ["lista@3"], tmp_path).arms
    assert arm.receiver.detector.describe() == ug.make_detector("lista", checkpoint).describe()
    assert len(list(tmp_path.iterdir())) == 1


def test_a_studys_checkpoint_goes_to_the_detector_that_it_holds(checkpoint):
    def described(name, file):
        return named_arm(name, Receiver(ug.make_detector()), torch.device("cpu"), file).receiver.detector.describe()

    assert described("lista", checkpoint) == ug.make_detector("lista", checkpoint).describe()
    assert described("unfolded", checkpoint) == ug.make_detector("unfolded").describe()
    assert described("lista", "antennas") == ug.make_detector("lista").describe()
