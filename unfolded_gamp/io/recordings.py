"""Recordings in files."""

from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_gamp.errors import require, require_choice
from unfolded_gamp.io.cleaning import clean_recording
from unfolded_gamp.io.containers import Container, StoredFrames, open_container
from unfolded_gamp.io.writers import Spool, write_arrays
from unfolded_gamp.system.recording import Recording

FORMAT_VERSION = 1
LEARN = "learn"
_FIELDS = tuple(field.name for field in fields(Recording))
_IN_DECIBELS = {"gains_db": "gains", "noise_variance_db": "noise_variance"}
_LONG = ("received", "activity", "channels", "link_channels")


def load_recording(
    path: str | Path, names: Mapping[str, str | None] | None = None, *, lazy: bool = False, **overrides: Any
) -> Recording:
    """Read and check a recording in .npz, .mat or HDF5.

    Args:
        names: the file's own name for any of our keys, such as ``{"pilots": "A", "received": "Y"}``.
        lazy: leave the arrays that grow with time in the file, to be read frame by frame.
        overrides: values that win over the file, such as ``p_active=0.05``. ``"learn"`` drops the file's.
    """
    container = open_container(Path(path).expanduser())
    overrides = {key: value for key, value in overrides.items() if value is not None}
    found = _locate(container, {key: name for key, name in (names or {}).items() if name is not None})
    if "format_version" in container.names:
        version = container.array("format_version").ravel().tolist()
        require(
            version == [FORMAT_VERSION],
            f"{path} has format_version {version}; this release reads {FORMAT_VERSION}, so upgrade it",
        )
    values: dict[str, Any] = {}
    for key, name in found.items():
        if (field := _IN_DECIBELS.get(key, key)) in overrides:
            continue
        value = container.frames(name) if lazy and key in _LONG else container.array(name)
        if key in _IN_DECIBELS:
            require(not np.iscomplexobj(value), f"{key} must be real, but is complex")
            with np.errstate(over="ignore"):
                value = 10 ** (np.asarray(value, dtype=np.float64) / 10)
        # MATLAB users write [] for "not given".
        if all(value.shape) or field in ("pilots", "received", "gains"):
            values[field] = value
    for key, value in overrides.items():
        require_choice("an override", key, _FIELDS)
        values[key] = None if isinstance(value, str) and value == LEARN else value
    for key in ("pilots", "received", "gains"):
        require(
            key in values,
            f"{path} has no {key}; it holds {', '.join(container.names[:12]) or 'nothing'}. "
            f"Give its name as names.{key}=NAME",
        )
    return clean_recording(Recording(**values))


def _locate(container: Container, names: Mapping[str, str]) -> dict[str, str]:
    """The file's variable for each of our keys that it has. Case does not matter."""
    keys = (*_FIELDS, *_IN_DECIBELS)
    for key in names:
        require_choice("names", key, keys)
    found: dict[str, str] = {}
    for key in keys:
        wanted = names.get(key, key).lstrip("/")
        matches = [name for name in container.names if name.casefold() == wanted.casefold()]
        if key in names:
            matches = [wanted] if wanted in matches else matches
            require(matches, f"names.{key}={wanted}, but {container.path} holds only {', '.join(container.names)}")
        else:
            matches = [name for name in matches if name not in names.values()]
        require(len(matches) < 2, f"{container.path} has both {' and '.join(matches)}; choose with names.{key}=NAME")
        if matches:
            found[key] = matches[0]
    for decibels, linear in _IN_DECIBELS.items():
        if decibels in found and linear in found:
            require(
                (decibels in names) != (linear in names),
                f"{container.path} has both {linear} and {decibels}; choose with names.{linear}={found[linear]}",
            )
            del found[linear if decibels in names else decibels]
    return found


def save_recording(path: str | Path, recording: Recording) -> None:
    """Write .npz or .mat, atomically."""
    path = Path(path).expanduser()
    arrays: dict[str, Any] = {"format_version": FORMAT_VERSION}
    for name in _FIELDS:
        value = getattr(recording, name)
        if isinstance(value, StoredFrames):
            arrays[name] = Spool(path.parent)
            for frame in value:
                arrays[name].extend(frame[None])
        elif value is not None:
            arrays[name] = value
    write_arrays(path, arrays)
