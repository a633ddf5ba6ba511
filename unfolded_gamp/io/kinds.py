"""Which kind of file one is, by its content, so that a file given to the wrong setting can be named."""

import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np

from unfolded_gamp.detectors import checkpoints
from unfolded_gamp.errors import InputError
from unfolded_gamp.io.containers import Container, open_container
from unfolded_gamp.io.containers.npz import Npz
from unfolded_gamp.model.activity import files

MODEL, SURVEY, RECORDING = "model", "survey", "recording"
# Each kind in words, and where it goes.
_KINDS = {
    MODEL: ("a learned model", "give it as model=FILE"),
    SURVEY: ("a survey", "give it as survey=FILE"),
    "traffic": ("a traffic model", "give it as traffic=FILE"),
    "checkpoint": ("a checkpoint", "give it as checkpoint=FILE"),
    RECORDING: ("a recording", "give it as input=FILE, or as scenario.recording=FILE"),
    "result": ("a result of detect", "no setting reads that"),
}
# Our entry's name stands this early in the index of a file that PyTorch wrote, also after Lightning's own entries.
_INDEX_BYTES = 2**22


def stated_format(container: Container) -> str | None:
    """What a model or a survey says that it is."""
    if not (isinstance(container, Npz) and "format" in container.names):
        return None
    # A user's own variable of that name may be anything.
    with suppress(InputError), container.reading(), np.load(container.path, allow_pickle=False) as archive:
        return str(archive["format"].item())
    return None


def refuse_other_kind(path: Path, wanted: str, advice: str = "") -> None:
    """Refuse a file of ours that is not of the ``wanted`` kind. One that is unknown or damaged passes."""
    kind = _saved_by_torch(path) or _kind_of_arrays(path)
    if kind is not None and kind != wanted:
        what, where = _KINDS[kind]
        raise InputError(f"{path} is not {_KINDS[wanted][0]} but {what}; {where}{advice}")


def _kind_of_arrays(path: Path) -> str | None:
    with suppress(InputError):
        container = open_container(path)
        if (stated := stated_format(container)) in (MODEL, SURVEY):
            return stated
        held = set(container.names)
        if {"pilots", "received"} <= held:
            return RECORDING
        if {"llr", "active", "index_base"} <= held:
            return "result"
    return None


def _saved_by_torch(path: Path) -> str | None:
    """By the names in its index, which is searched as bytes and never loaded."""
    with suppress(Exception), zipfile.ZipFile(path) as archive:  # zipfile raises many types for a damaged file
        (index,) = (name for name in archive.namelist() if name.endswith("/data.pkl"))
        with archive.open(index) as member:
            content = member.read(_INDEX_BYTES)
        for kind, entry in (("checkpoint", checkpoints.ENTRY), ("traffic", files.ENTRY)):
            if len(entry).to_bytes(4, "little") + entry.encode() in content:
                return kind
    return None
