"""A write that fails gives one line, and what could be kept is kept."""

import errno
import sys
from pathlib import Path

import pytest

import unfolded_gamp as ug
from unfolded_gamp.detectors.checkpoints import read_checkpoint
from unfolded_gamp.training import fitting
from unfolded_gamp.training.module import UnfoldedModule

COMMAND = [
    *("train", "scenario=cell", "scenario.users_per_cell=20", "scenario.pilot_length=10", "device=cpu"),
    *("detector.iterations=2", "training.validation_deployments=1", "training.validation_windows=1"),
]
QUICK = [*COMMAND, "trainer.max_steps=3", "training.validate_every=1", "+trainer.logger=false"]
TRAFFIC = ["scenario.traffic=periodic", "traffic_steps=2"]
LIMITED = """
import resource
from unfolded_gamp.cli.main import main

if __name__ == "__main__":
    import matplotlib.font_manager  # which may write its cache

    resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))
    main({arguments})
"""
needs_limits = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit on the size of files")


def schedule(path):
    return ug.make_detector("unfolded", path).schedule()


def fill_disk(patch, name, after):
    """The file of this ``name`` can be written so many times."""
    replace, written = Path.replace, []

    def failing(self, target):
        if Path(target).name == name:
            written.append(target)
            if len(written) > after:
                raise OSError(errno.ENOSPC, "No space left on device")
        return replace(self, target)

    patch.setattr(Path, "replace", failing)


@needs_limits
def test_event_files_beyond_the_size_limit_cost_only_the_dashboard(run_script, tmp_path):
    arguments = [*COMMAND, "trainer.max_steps=3", "training.validate_every=1", "output_dir=runs"]
    _, err = run_script(LIMITED.format(limit=150_000, arguments=arguments), status=2, threads="1")
    (line,) = err.splitlines()
    assert line.startswith("error: cannot write runs/version_0/events.out.tfevents") and "File too large" in line
    folder = tmp_path / "runs/version_0"
    assert read_checkpoint(folder / "last.ckpt")["global_step"] == 3 and (folder / "schedule.csv").exists()
    assert schedule(folder / "detector.ckpt") == schedule(folder / "best.ckpt")


@needs_limits
def test_a_checkpoint_beyond_the_size_limit_leaves_the_small_one(run_script, tmp_path):
    _, err = run_script(LIMITED.format(limit=10_000, arguments=[*QUICK, "output_dir=runs"]), status=2, threads="1")
    (line,) = err.splitlines()
    assert "best.ckpt: File too large" in line and "detector.ckpt holds the best layers so far" in line
    (kept,) = (tmp_path / "runs/version_0").iterdir()
    assert len(schedule(kept)["damping"]) == 2


@pytest.mark.parametrize("blocked", ["traffic_model", "robust"])
def test_a_folder_of_the_dashboard_that_cannot_be_made_does_not_stop_the_training(refused, monkeypatch, blocked):
    def opening_line(module, steps, folder):
        (folder / blocked).touch()
        return ""

    monkeypatch.setattr(fitting, "opening_line", opening_line)
    line = refused(*COMMAND, *TRAFFIC, "trainer.max_steps=1", "output_dir=runs")
    assert f"cannot write runs/version_0/{blocked}" in line and "the training has finished" in line
    assert ug.load_traffic("runs/version_0/detector.ckpt").provenance["steps"] == 2


@pytest.mark.parametrize(
    ("name", "after", "extra", "kept"),
    [
        ("last.ckpt", 1, [], "holds step 1"),
        ("best.ckpt", 2, [], "holds step 1"),
        ("detector.ckpt", 0, [], "holds step 3"),
        ("schedule.csv", 0, [], "holds step 3"),
        ("last.ckpt", 2, TRAFFIC, "holds its progress"),
    ],
)
def test_a_run_goes_on_once_there_is_room(run, refused, monkeypatch, name, after, extra, kept):
    # Every step is the best so far.
    monkeypatch.setattr(UnfoldedModule, "validation_loss", property(lambda self: -float(self.global_step)))
    monkeypatch.setattr(UnfoldedModule, "errs_more_than_its_start", False)
    run(*QUICK, *extra, "output_dir=whole")
    with monkeypatch.context() as patch:
        fill_disk(patch, name, after)
        line = refused(*QUICK, *extra, "output_dir=cut")
    assert f"{name}: No space left on device" in line and kept in line
    run(*QUICK, *extra, "output_dir=cut", line.split()[-1])
    whole, cut = Path("whole/version_0"), Path("cut/version_0")
    assert {path.name for path in cut.iterdir()} == {path.name for path in whole.iterdir()}
    assert (cut / "schedule.csv").read_text() == (whole / "schedule.csv").read_text()
    assert schedule(cut / "detector.ckpt") == schedule(whole / "detector.ckpt")
