"""Training, its checkpoints and its dashboard."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from conftest import TINY_OVERRIDES
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from unfolded_gamp import make_detector
from unfolded_gamp.detectors.checkpoints import read_checkpoint
from unfolded_gamp.training.dashboard import Dashboard
from unfolded_gamp.training.module import UnfoldedModule

QUICK = [
    *TINY_OVERRIDES,
    "device=cpu",  # CUDA adds in no fixed order, so its runs differ in the last bits
    "detector.iterations=3",
    "training.validation_windows=2",
    "training.validation_deployments=1",
    "trainer.log_every_n_steps=1",
    "trainer.enable_progress_bar=false",
]


def schedule(path):
    return make_detector("unfolded", path).schedule()


@pytest.fixture(autouse=True)
def without_dashboard(request, monkeypatch):
    """Its figures take longer than these tiny runs."""
    if "dashboard" not in request.node.name:
        monkeypatch.setattr(Dashboard, "on_validation_end", lambda *_: None)


def test_training_lowers_the_loss_and_fills_the_dashboard(run):
    run(
        "train",
        *QUICK,
        "detector.form=paper",
        "scenario.antennas=4",
        "trainer.max_steps=30",
        "training.validate_every=29",
        "training.learning_rate=0.03",
        "output_dir=run",
    )
    events = EventAccumulator("run/version_0").Reload()
    tags = events.Tags()
    for metric in ("edr", "miss_rate", "false_alarm_rate", "nmse_db"):
        assert {f"{metric}/{name}" for name in ("unfolded", "analytic_same_depth", "analytic_converged")} <= set(
            tags["scalars"]
        )
    assert {"layer_edr/03", "layer_damping/02", "layer_threshold/01", "loss/train"} <= set(tags["scalars"])
    assert "by_layer/damping" in tags["images"] and "llr/active_users" in tags["histograms"]
    assert "custom_scalars__config__" in tags["tensors"] and events.PluginTagToContent("hparams")
    assert [event.step for event in events.Scalars("loss/validation")] == [0, 29, 30]
    runs = {path.name for path in Path("run/version_0").iterdir() if path.is_dir()}
    assert runs == {"unfolded", "neutral", "analytic_same_depth", "analytic_converged", "robust"}
    for name in runs:
        own = EventAccumulator(f"run/version_0/{name}").Reload().Scalars("Detectors/edr")
        assert {each.step: each.value for each in own} == {
            each.step: each.value for each in events.Scalars(f"edr/{name}")
        }
    assert events.Scalars("edr/unfolded")[-1].value < events.Scalars("edr/analytic_same_depth")[-1].value
    assert read_checkpoint("run/version_0/last.ckpt")["global_step"] == 30
    assert schedule("run/version_0/detector.ckpt") == schedule("run/version_0/best.ckpt")


def test_a_checkpoint_brings_its_detector_and_settings(run, recording_file):
    run("train", *QUICK, "trainer.max_steps=1", "window.size=5", "output_dir=run")
    checkpoint = "checkpoint=run/version_0/last.ckpt"
    run("evaluate", checkpoint, "scenario.antennas=2", "trials=1", "state_evolution=false", "output_dir=out")
    settings = json.loads(Path("out/results.json").read_text())["settings"]
    assert (settings["scenario"]["pilot_length"], settings["scenario"]["antennas"], settings["frames"]) == (16, 2, 5)
    assert [arm["label"] for arm in settings["arms"]][:2] == ["unfolded", "analytic@3"]
    assert "Detector unfolded" in run("detect", "input=in.npz", "output=out.npz", checkpoint).out


def test_a_resumed_run_ends_where_an_unbroken_one_does(run, refused, monkeypatch):
    settings = [*QUICK, "trainer.max_steps=6", "training.validate_every=3"]
    run("train", *settings, "output_dir=whole")
    step = UnfoldedModule.training_step

    def power_cut(self, *arguments):
        if self.global_step == 4:
            raise OSError("power cut")
        return step(self, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(UnfoldedModule, "training_step", power_cut)
        refused("train", *settings, "output_dir=broken")
    assert read_checkpoint("broken/version_0/last.ckpt")["global_step"] == 3
    assert "another seed" in refused("train", *settings, "output_dir=broken", "resume=true", "seed=1")
    run("train", *settings, "output_dir=broken", "resume=true")
    assert schedule("broken/version_0/last.ckpt") == schedule("whole/version_0/last.ckpt")
    run("train", *settings, "trainer.max_steps=8", "output_dir=broken", "resume=true")
    assert read_checkpoint("broken/version_0/last.ckpt")["global_step"] == 8


def test_a_non_finite_step_is_skipped_and_counted(run, monkeypatch):
    loss_on = UnfoldedModule.loss_on
    monkeypatch.setattr(
        UnfoldedModule, "loss_on", lambda self, *a: loss_on(self, *a) * (torch.nan if self.global_step else 1)
    )
    assert "2 steps had non-finite" in run("train", *QUICK, "trainer.max_steps=3", "output_dir=run").err
    run("train", *QUICK, "trainer.max_steps=1", "output_dir=run")
    assert schedule("run/version_0/last.ckpt") == schedule("run/version_1/last.ckpt")
    assert read_checkpoint("run/version_0/last.ckpt")["unfolded_gamp"]["provenance"]["skipped_steps"] == 2


@pytest.mark.parametrize(
    "overrides",
    [
        ["fronthaul=qf", "fronthaul.bits=3"],
        ["fronthaul=qf", "fronthaul.quantiser=transform", "training.recompute=true"],
        ["fronthaul=df"],
        ["fronthaul=df", "fronthaul.message=evidence", "dtype=float64"],
        ["ranges=general", "ranges.users_per_cell=[10,30]", "checkpoint=general"],
    ],
)
def test_gradients_reach_the_first_layers(run, overrides):
    run("train", *QUICK, *overrides, "trainer.max_steps=2", "output_dir=run")
    content = read_checkpoint("run/version_0/last.ckpt")
    moments = content["optimizer_states"][0]["state"]
    assert list(content["state_dict"])[min(moments)].endswith("layers.0.values")
    assert moments[min(moments)]["exp_avg"][6] != 0
    assert content["unfolded_gamp"]["provenance"]["skipped_steps"] == 0


SPY = """
import json, sys
from pathlib import Path
from unfolded_gamp.cli.main import main
from unfolded_gamp.training.module import UnfoldedModule

loss_on, seen = UnfoldedModule.loss_on, []

def spy(self, network, draw):
    seen.append([draw.activity.nonzero().tolist(), self.detector.schedule()])
    Path(f"rank{self.global_rank}.json").write_text(json.dumps(seen))
    return loss_on(self, network, draw)

UnfoldedModule.loss_on = spy
main(sys.argv[1:])
"""


def test_ddp_ranks_see_different_draws_and_share_their_parameters(run):
    Path("scripts").mkdir()
    Path("scripts/spy.py").write_text(SPY)
    command = [
        sys.executable,
        "scripts/spy.py",
        "train",
        "--config-dir=scripts",
        "hydra.run.dir=records",
        *QUICK,
        "trainer.devices=2",
        "trainer.strategy=ddp",
        "trainer.max_steps=3",
        "output_dir=run",
    ]
    subprocess.run(command, check=True, timeout=200)
    first, second = (json.loads(Path(f"rank{rank}.json").read_text()) for rank in (0, 1))
    assert len({json.dumps(activity) for activity, _ in first + second}) == 6
    assert first[2][1] == second[2][1] != first[0][1]
    assert [path.name for path in Path("run").iterdir()] == ["version_0"]
    assert read_checkpoint("run/version_0/last.ckpt")["global_step"] == 3


def test_training_for_streams_changes_only_the_streams_stack(run):
    run("train", *QUICK, "window.streaming=true", "trainer.max_steps=2", "output_dir=run")
    trained = make_detector("unfolded", "run/version_0/last.ckpt")
    start = make_detector("unfolded", "untrained", iterations=trained.iterations).schedules()
    assert [name for name, stack in trained.schedules().items() if stack != start[name]] == [trained.featured]
    assert trained.featured.endswith("_stream")
