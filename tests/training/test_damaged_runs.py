"""A damaged run gets a warning, stops no other, and loses no file."""

import errno
import os
import shutil
import signal
import tempfile
import zipfile
from pathlib import Path

import pytest
import torch
from short_runs import best_at, controls, signal_in_step, steps_taken, train, without_baselines  # noqa: F401

import unfolded_gamp as ug
from unfolded_gamp.detectors.checkpoints import read_checkpoint
from unfolded_gamp.errors import Interrupted


def flip_a_weight(path):
    with zipfile.ZipFile(path) as archive:
        weights = max((archive.read(name) for name in archive.namelist() if "/data/" in name), key=len)
    path.write_bytes(path.read_bytes().replace(weights, bytes([weights[0] ^ 1]) + weights[1:], 1))


def dangle(path):
    path.unlink()
    path.symlink_to("gone")


DAMAGES = {
    "truncated": lambda path: path.write_bytes(path.read_bytes()[: path.stat().st_size // 2]),
    "empty": lambda path: path.write_bytes(b""),
    "garbage": lambda path: path.write_bytes(bytes(range(256)) * 9),
    "one bit": flip_a_weight,
    "another program's": lambda path: torch.save({"state_dict": {}}, path),
    "without its optimiser": lambda path: torch.save({"unfolded_gamp": read_checkpoint(path)["unfolded_gamp"]}, path),
    "unreadable": dangle,
}


@pytest.fixture(autouse=True)
def second_step_is_best():
    with best_at(2):
        yield


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    """A run of five steps in whole/, and one that was stopped after three in cut/."""
    folder = tmp_path_factory.mktemp("originals")
    with best_at(2):
        train(folder / "whole", device="cpu")
        with signal_in_step(3, signal.SIGTERM), pytest.raises(Interrupted):
            train(folder / "cut", device="cpu")
    return folder


@pytest.fixture
def copy_of(originals, tmp_path):
    return lambda name, version=0: Path(
        shutil.copytree(originals / name / "version_0", tmp_path / f"version_{version}")
    )


def resume(folder, how="auto"):
    with steps_taken() as steps:
        return train(folder, resume=how, device="cpu"), steps


def ends_as_unbroken(folder, originals):
    names = ("last.ckpt", "best.ckpt", "detector.ckpt")
    return all(controls(folder / name) == controls(originals / "whole/version_0" / name) for name in names)


@pytest.mark.parametrize(("damage", "how"), list(zip(DAMAGES, ["auto", True] * 4, strict=False)))
def test_a_damaged_run_does_not_hide_a_sound_one(tmp_path, copy_of, damage, how):
    sound, damaged = copy_of("whole"), copy_of("cut", 1)
    for name in ("last.ckpt", "best.ckpt"):
        DAMAGES[damage](damaged / name)
    names = sorted(damaged.iterdir())
    with pytest.warns(ug.DetectionWarning, match="version_1/last.ckpt .*passed over"):
        result, steps = resume(tmp_path, how)
    assert (result.folder, steps, sorted(damaged.iterdir())) == (sound, [], names)


def test_without_a_sound_checkpoint_only_auto_starts_anew(tmp_path, copy_of):
    damaged = copy_of("cut")
    for name in ("last.ckpt", "best.ckpt"):
        DAMAGES["truncated"](damaged / name)
    with pytest.warns(ug.DetectionWarning, match="passed over"), pytest.raises(ug.InputError, match="can be used"):
        resume(tmp_path, True)
    with pytest.raises(ug.InputError, match="no sound best"):
        resume(tmp_path, damaged)
    with pytest.warns(ug.DetectionWarning, match="passed over"):
        result, steps = resume(tmp_path)
    assert (result.folder.name, steps) == ("version_1", [1, 2, 3, 4, 5])


def test_a_run_goes_on_from_its_best_checkpoint_and_ends_as_an_unbroken_one(tmp_path, copy_of, originals):
    folder = copy_of("cut")
    DAMAGES["truncated"](folder / "last.ckpt")
    remains = (folder / "last.ckpt").read_bytes()
    with pytest.raises(ug.InputError, match=r"is damaged; .* resume=.*best\.ckpt"):
        resume(tmp_path, folder / "last.ckpt")
    with pytest.warns(ug.DetectionWarning, match="only from best.ckpt"):
        result, steps = resume(tmp_path)
    assert (result.folder, steps) == (folder, [3, 4, 5]) and ends_as_unbroken(folder, originals)
    assert (folder / "last.ckpt.damaged").read_bytes() == remains
    assert resume(tmp_path)[1] == []


def test_a_run_whose_start_is_its_best_goes_on_from_there(tmp_path, originals):
    with signal_in_step(1, signal.SIGTERM), pytest.raises(Interrupted):
        train(tmp_path, device="cpu")
    DAMAGES["empty"](tmp_path / "version_0/last.ckpt")
    with pytest.warns(ug.DetectionWarning, match="only from best.ckpt"):
        result, steps = resume(tmp_path, tmp_path / "version_0")
    assert steps == [1, 2, 3, 4, 5] and ends_as_unbroken(result.folder, originals)


def test_the_best_of_the_remaining_steps_replaces_a_damaged_best(tmp_path, copy_of):
    folder = copy_of("cut")
    DAMAGES["garbage"](folder / "best.ckpt")
    with pytest.warns(ug.DetectionWarning, match="kept as best.ckpt.damaged"):
        result, steps = resume(tmp_path)
    assert (steps, result.detector.provenance["steps"]) == ([4, 5], 4)


@pytest.mark.parametrize("name", ["best.ckpt", "detector.ckpt", "schedule.csv"])
def test_a_finished_run_keeps_its_result(tmp_path, copy_of, originals, name):
    folder, whole = copy_of("whole"), originals / "whole/version_0"
    DAMAGES["truncated"](folder / name)
    with pytest.warns(ug.DetectionWarning, match=f"kept as {name}.damaged"):
        result, steps = resume(tmp_path)
    assert steps == [] and result.detector.schedule() == controls(whole / "best.ckpt")
    assert controls(folder / "detector.ckpt") == controls(whole / "best.ckpt")
    assert (folder / "schedule.csv").read_text() == (whole / "schedule.csv").read_text()


@pytest.mark.parametrize("output", [".", "elsewhere"])
def test_a_run_that_has_moved_keeps_its_best_step(tmp_path, copy_of, originals, output):
    result, _ = resume(tmp_path / output, copy_of("cut"))
    assert ends_as_unbroken(result.folder, originals)


def test_no_file_comes_from_another_file_system(tmp_path, monkeypatch):
    """Between two of them a move is a copy, which a kill can cut short."""
    (tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    arrived = set()

    def within_a_folder(move):
        def checked(source, target, **options):
            if Path(source).parent != Path(target).parent:
                raise OSError(errno.EXDEV, "Invalid cross-device link")
            arrived.add(Path(target).name)
            return move(source, target, **options)

        return checked

    for name in ("rename", "replace"):
        monkeypatch.setattr(os, name, within_a_folder(getattr(os, name)))
    folder = train(tmp_path / "runs", {"max_steps": 1, "logger": True, "num_sanity_val_steps": 0}, device="cpu").folder
    # TensorBoard's files only grow, and it reads what is whole of them.
    written = {path.name for path in folder.rglob("*") if path.is_file() and "tfevents" not in path.name}
    assert "last.ckpt" in written and written <= arrived
