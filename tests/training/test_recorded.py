"""Training on a recording's own samples, and which step and depth a run keeps."""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded_gamp as ug
from unfolded_gamp.detectors.checkpoints import ENTRY, read_checkpoint
from unfolded_gamp.training.module import UnfoldedModule

CELL = {"name": "cell", "users_per_cell": 60, "pilot_length": 12, "antennas": 4, "snr_db": 0.0}
QUIET = {"logger": False, "enable_progress_bar": False}


@pytest.fixture(scope="module")
def mismatched():
    """Antennas that are nearly alike, and gains 6 dB off, of which the detector is told nothing."""
    return ug.simulate(CELL, 120, antenna_correlation=0.95, gain_error_db=6.0)


def train(folder, *arguments, steps=2, **options):
    said = []
    trainer = {"max_steps": steps, **QUIET}
    return ug.train(*arguments, output_dir=folder, trainer=trainer, say=said.append, **options), "\n".join(said)


def test_a_recording_teaches_what_its_model_lacks_and_its_labels_count(mismatched, tmp_path):
    result, said = train(tmp_path, input=mismatched, steps=30, training={"learning_rate": 0.03})
    assert "frames 0 to 89 of input" in said and "frames 90 to 119 validate" in said
    held_back = ug.Recording(**vars(mismatched) | {"received": mismatched.received[90:], "channels": None})
    held_back.activity = mismatched.activity[90:]
    with warnings.catch_warnings(action="ignore", category=ug.DetectionWarning):  # of the mismatch
        trained, start = (
            ug.detect(held_back, detector).scores["edr"]
            for detector in (result.detector, ug.make_detector("unfolded", "untrained"))
        )
    assert trained < start

    relabelled = replace(mismatched, activity=mismatched.activity & (np.arange(120) % 2 == 0)[:, None])
    ends = [train(tmp_path, each)[0].folder / "last.ckpt" for each in (mismatched, relabelled)]
    assert len({json.dumps(ug.make_detector("unfolded", path).schedule()) for path in ends}) == 2


@pytest.mark.parametrize("streaming", [False, True])
def test_held_back_frames_reach_no_gradient_and_no_learned_statistic(mismatched, tmp_path, streaming):
    first = ug.Recording(mismatched.pilots, mismatched.received[:40], mismatched.gains)
    first.activity = mismatched.activity[:40]
    second = replace(first, received=first.received.copy(), activity=first.activity.copy())
    second.received[30:], second.activity[30:] = 3 * mismatched.received[50:60], mismatched.activity[50:60]
    options = {"window": {"streaming": streaming}, "iterations": 2, "training": {"batch_size": 14}}
    runs = [train(tmp_path, each, **options)[0] for each in (first, second)]
    ends = [ug.make_detector("unfolded", run.folder / "last.ckpt").schedule() for run in runs]
    assert ends[0] == ends[1] and runs[0].edr != runs[1].edr


def test_the_command_trains_on_a_file_and_resumes_only_on_the_same(run, refused, mismatched):
    np.savez("mine.npz", A=mismatched.pilots, Y=mismatched.received, truth=mismatched.activity, gains=mismatched.gains)
    command = ["train", "input=mine.npz", "names.pilots=A", "names.received=Y", "+trainer.logger=false"]
    assert "names.activity=NAME" in run(*command, "traffic_steps=1", "output_dir=unlabelled").out
    assert "names.activity=NAME" in refused(*command, "traffic=markov")
    command += ["names.activity=truth", "detector.iterations=2", "traffic=markov"]
    for override in ("scenario=small", "scenario.snr_db=3", "ranges=general", "training.steps_per_deployment=3"):
        assert "input" in refused(*command, override)
    assert "have 14 windows" in refused(*command, "training.validation_windows=15")
    assert "SNR" in run(*command, "trainer.max_steps=1").out
    assert "Resuming" in run(*command, "trainer.max_steps=2", "resume=true").out
    np.savez("mine.npz", A=mismatched.pilots, Y=mismatched.received, truth=~mismatched.activity, gains=mismatched.gains)
    assert "other samples, labels or pilots" in refused(*command, "trainer.max_steps=3", "resume=true")


def test_too_few_frames_or_labels_are_refused(mismatched, tmp_path):
    with pytest.raises(ug.InputError, match="has 7 frames, but needs 8"):
        train(tmp_path, ug.simulate(CELL, 7))
    with pytest.raises(ug.InputError, match="no active user in the 90 training frames"):
        train(tmp_path, replace(mismatched, activity=np.zeros_like(mismatched.activity)))


def test_training_on_a_recordings_network_says_that_it_draws_anew(run, recording_file):
    quick = ["trainer.max_steps=1", "+trainer.limit_val_batches=0", "+trainer.logger=false", "detector.iterations=1"]
    printed = run("train", "scenario=recording", "scenario.recording=in.npz", *quick).out
    assert "drawn anew" in printed and "train input=FILE" in printed and "SNR" in printed


@pytest.mark.parametrize("checkpoint", ["untrained", "general"])
def test_the_start_is_kept_where_no_step_is_better(tmp_path, monkeypatch, checkpoint):
    loss_on = UnfoldedModule.loss_on
    monkeypatch.setattr(UnfoldedModule, "loss_on", lambda *given: -loss_on(*given))
    options = {"checkpoint": checkpoint, "training": {"learning_rate": 0.3, "validation_deployments": 1}}
    result, said = train(tmp_path, CELL, **options)
    start = ug.make_detector("unfolded", checkpoint).schedules()
    assert ug.make_detector("unfolded", result.folder / "detector.ckpt").schedules() == start
    assert "the start is kept" in said and "(step 0)" in said and len(repr(result)) < 1500
    assert ug.make_detector("unfolded", result.folder / "last.ckpt").schedules() != start
    assert train(tmp_path, CELL, steps=3, resume=True, **options)[0].detector.schedules() == start
    assert len(result.plot().axes[0].lines) == 4


def test_a_step_with_a_lower_loss_but_more_errors_is_not_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(UnfoldedModule, "validation_loss", property(lambda self: -float(self.global_step)))
    monkeypatch.setattr(UnfoldedModule, "loss_on", lambda self, *_: -torch.stack(list(self.parameters()))[:, 3].sum())
    training = {"learning_rate": 5.0, "validation_deployments": 1}
    assert train(tmp_path, CELL, checkpoint="untrained", training=training)[0].detector.provenance["steps"] == 0


@pytest.mark.parametrize("released", [False, True])
def test_a_trained_depth_is_the_depth_that_runs(run, released):
    cell = ["scenario=cell", "scenario.users_per_cell=60", "scenario.pilot_length=12", "scenario.snr_db=5"]
    run("train", *cell, "detector.iterations=2", "trainer.max_steps=1", "+trainer.logger=false", "output_dir=run")
    content = read_checkpoint(path := "run/version_0/detector.ckpt")
    if released:
        content[ENTRY]["format_version"] = 3
        del content[ENTRY]["fixed_depth"]
        torch.save(content, path)
    output = run("evaluate", f"checkpoint={path}", "compare=[]", "trials=4", "state_evolution=false", "output_dir=out")
    layers = json.loads(Path("out/results.json").read_text())["detectors"]["unfolded"]["iterations"]
    if released:
        assert layers > 2 and f"ran {layers:.3g} on average" in output.out
    else:
        assert layers == 2 and "Layers:" not in output.out and "did not converge" not in output.err


def test_a_batch_beyond_the_limit_is_refused_at_once(refused):
    assert "beyond the limit of 10,000" in refused("train", "training.batch_size=1e8")
    assert "the limit is 100,000" in refused("evaluate", "validation_trials=1e12")
    assert "training.batch_size=9,000 needs about" in refused("train", "training.batch_size=9000", "window.size=400")
