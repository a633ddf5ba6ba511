"""Training a traffic model, and comparing it with the chain."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from timers import errors, timer_recording

import unfolded_gamp as ug
from unfolded_gamp.training import pretraining
from unfolded_gamp.training.traffic_module import TrafficModule

pytestmark = pytest.mark.filterwarnings("ignore:the activity is far from")
CELL = ["scenario=cell", "scenario.users_per_cell=60", "scenario.pilot_length=14", "scenario.antennas=4"]
QUICK = [
    "trainer.max_steps=1",
    "training.validation_deployments=1",
    "training.validation_windows=1",
    "traffic_steps=20",
]


def events(run):
    return EventAccumulator(str(run)).Reload()


def test_it_goes_into_the_layers_checkpoint_and_evaluate_compares_it_on_long_trials(run):
    training = [*CELL, "scenario.traffic=periodic", "training.start=hand_set", *QUICK, "output_dir=runs"]
    assert "traffic model, trained" in run("train", *training).out
    folder = Path("runs/version_0")
    model, markov = (events(folder / name).Scalars("Traffic/edr") for name in ("traffic_model", "markov_chain"))
    assert [point.step for point in model] == [0, 20] and model[-1].value < 0.5 * markov[-1].value
    assert events(folder / "traffic_model").Tags()["images"] == ["traffic/activity"]
    trained = ug.load_traffic(folder / "detector.ckpt").describe()
    assert trained != ug.load_traffic().describe()

    run("train", *training, "trainer.max_steps=2", "resume=true")
    assert ug.load_traffic(folder / "last.ckpt").describe() == trained

    printed = run("evaluate", f"checkpoint={folder}/detector.ckpt", "trials=2", "frames=96", "output_dir=out").out
    found = json.loads(Path("out/results.json").read_text())["detectors"]
    assert list(found) == ["unfolded", "unfolded+markov", "damped", "robust"] and "2 trials of 96 frames" in printed
    assert found["unfolded"]["edr"] < 0.6 * found["robust"]["edr"] and found["unfolded"]["mean_latency"] is None


@pytest.mark.parametrize("labelled", [True, False])
def test_it_trains_on_a_recording_with_or_without_labels(labelled, tmp_path):
    recording = timer_recording(frames=120)
    options = {"trainer": {"max_steps": 1, "logger": False}, "traffic_steps": 20, "output_dir": tmp_path}
    trained = ug.train(recording if labelled else replace(recording, activity=None), **options)
    assert ("Counting errors needs labels" in repr(trained)) != labelled
    unseen, checkpoint = timer_recording(seed=1), trained.folder / "detector.ckpt"
    with pytest.warns(ug.DetectionWarning):
        assert errors(unseen, checkpoint=checkpoint) < 0.5 * errors(unseen, checkpoint=checkpoint, traffic="markov")
    ug.save_detector(tmp_path / "copy.ckpt", trained.detector)
    assert ug.load_traffic(tmp_path / "copy.ckpt").describe() == trained.detector.traffic.describe()


def test_held_back_frames_are_not_trained_on(tmp_path, monkeypatch):
    seen = []

    def spy(model, training, validation, **options):
        seen.append((training["stored"].summary, validation["stored"].summary))
        return TrafficModule(model, training, validation, **options)

    monkeypatch.setattr("unfolded_gamp.training.traffic_stage.TrafficModule", spy)
    recording = replace(timer_recording(frames=64), activity=None)
    for received in (recording.received, np.concatenate([recording.received[:48], recording.received[:16]])):
        ug.train(replace(recording, received=received), traffic_steps=1, output_dir=tmp_path)
    (training, validation), (same, other) = seen
    assert torch.equal(training, same) and not torch.equal(validation, other)


def test_any_detector_in_a_comparison_takes_the_shipped_model(tmp_path):
    scenario = ug.load_scenario("cell", users_per_cell=60, pilot_length=14, antennas=4, traffic="periodic")
    results = ug.evaluate(
        scenario, "robust", compare=["robust+general"], trials=1, state_evolution=False, output_dir=tmp_path
    )
    assert results["settings"]["frames"] == 192
    assert results["detectors"]["robust+general"]["edr"] < 0.6 * results["detectors"]["robust"]["edr"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train traffic_steps=5", "no effect"),
        ("train traffic=learn traffic_steps=0", "at least 1"),
        ("train traffic=learn fronthaul=df", "each AP detects alone"),
        ("train traffic=general", "not one of"),
        ("evaluate traffic=learn", "train with scenario.traffic"),
        ("evaluate compare=[analytic+general]", "robust, unfolded and ep do"),
        ("evaluate study=sweep traffic=general", "no effect on a study"),
    ],
)
def test_a_setting_that_cannot_apply_is_refused(refused, arguments, message):
    assert message in refused(*arguments.split(), *CELL)


def test_pretraining_learns_from_invented_activity(capsys):
    pretraining.pretrain(cells=3, steps=20)
    first, *_, last = capsys.readouterr().out.splitlines()
    assert first.endswith("stored 0.0000, live 0.0000") and last.startswith("Step 20")
    assert "stored 0.0000" not in last
