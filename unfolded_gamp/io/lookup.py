"""Which of a file's variables serves each key of a recording."""

import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from unfolded_gamp.errors import InputError, require, warn
from unfolded_gamp.io.containers import Container
from unfolded_gamp.io.containers.variables import Array, NotNumbers, from_parts
from unfolded_gamp.io.layout import AXES, COMPLEX, REQUIRED, VECTORS
from unfolded_gamp.system.recording import DATA_KEYS

IN_DECIBELS = {"gains_db": "gains", "noise_variance_db": "noise_variance"}
# Each key of a file, and the field of `Recording` that it fills.
FIELDS = {key: key for key in (*AXES, *VECTORS)} | IN_DECIBELS
KEYS = (*FIELDS, *DATA_KEYS)
# names.KEY=none leaves out the file's variable of that name.
NONE = "none"
_MOST_SHOWN = 30


@dataclass(frozen=True)
class Found:
    """A variable ``name`` that serves ``key``. It is ``chosen`` if the user asked for it by name or by its axes."""

    key: str
    name: str
    array: Array
    chosen: bool


def look_up(
    container: Container, names: Mapping[str, str], described: Collection[str], unwanted: Collection[str]
) -> dict[str, Found]:
    """The variable for each field of `Recording` that the file has, but for its data. Case does not matter.

    Args:
        described: the fields whose axes were given.
        unwanted: the fields that are given otherwise.
    """
    found: dict[str, Found] = {}
    unusable: list[tuple[str, str, NotNumbers]] = []
    # A field that is named under one of its keys is not looked for under the other.
    settled = {*unwanted, *(FIELDS.get(key) for key in names if names[key] != NONE)}
    for key, field in FIELDS.items():
        name = None if key not in names and field in settled else name_for(container, key, names)
        if name is None or field in unwanted:
            continue
        try:
            entry = Found(key, name, variable_for(container, key, name), chosen=key in names or field in described)
        except NotNumbers as error:
            unusable.append((key, name, error))
            continue
        if field in AXES and "T" not in AXES[field]:
            entry.array.require_memory(name)
        # MATLAB users write [] for "not given".
        if entry.array.size or field in ("pilots", "received"):
            found[field] = _either(container, found[field], entry) if field in found else entry
    missing = {*REQUIRED, *described} - found.keys()
    for key, name, reason in unusable:
        if key in names or FIELDS[key] in missing:
            fields = [inner for inner in container.names if inner.startswith(name + container.separator)]
            advice = f"name a field, as in names.{key}={fields[0]}" if fields else "save it as one numeric array"
            raise InputError(f"{reason}; {advice}")
        warn(f"{reason}, so it is not used as {key}")
    return found


def name_for(container: Container, key: str, names: Mapping[str, str]) -> str | None:
    """The variable that ``names`` gives for a key, or else the one of its own name, unless another key has that."""
    if key in names:
        return _named(container, key, names[key])
    taken = {part.lstrip("/") for wanted in names.values() for part in (wanted, *wanted.split(","))}
    return _unnamed(container, key, taken)


def contents(container: Container) -> str:
    """The file's variables for a message: the largest arrays first, since a workspace is full of counters."""
    shapes: dict[str, tuple[int, ...]] = {}
    for name in container.names[:200]:
        with suppress(InputError):
            shapes[name] = container.variable(name).shape
    sizes = {name: math.prod(shape) for name, shape in shapes.items()}
    names = sorted(container.names, key=lambda name: -sizes.get(name, 0))
    shown = [f"{name} {list(shapes[name])}" if sizes.get(name, 0) > 1 else name for name in names]
    text = ", ".join(shown[:_MOST_SHOWN])
    if len(shown) > _MOST_SHOWN:
        text += " and more"
    return text or "nothing"


def from_decibels(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return 10 ** (np.asarray(values).real.astype(np.float64) / 10)


def _named(container: Container, key: str, wanted: str) -> str | None:
    matches = container.spellings(wanted)
    if wanted == NONE and wanted not in matches:
        return None
    if "," in wanted and not matches:
        return ",".join(str(_named(container, key, part.strip())) for part in wanted.split(","))
    exact = [name for name in matches if name.replace("/", ".") == wanted.lstrip("/").replace("/", ".")]
    if not matches:
        reason = container.obstacle(wanted) or f"{container.path} holds only {contents(container)}"
        raise InputError(f"names.{key}={wanted}, but {reason}")
    return _only(container, key, exact[:1] or matches)


def variable_for(container: Container, key: str, name: str) -> Array:
    """One variable, or two with a comma between their names, which are I and Q."""
    if "," not in name or container.spellings(name):
        return container.variable(name)
    parts = [container.variable(part) for part in name.split(",")]
    stated = f"names.{key}=[{name}]"
    require(key in COMPLEX and len(parts) == 2, f"{stated}, but only I and Q of a complex array can be listed")
    i, q = parts
    require(i.shape == q.shape, f"{stated}, but I has shape {list(i.shape)} and Q has {list(q.shape)}")
    require("c" not in (i.dtype.kind, q.dtype.kind), f"{stated}, but I and Q must be real")
    return Array(
        shape=i.shape,
        dtype=np.result_type(i.dtype, q.dtype, np.complex64),
        read=lambda: from_parts(i.read(), q.read()),
        slices=lambda axis: map(from_parts, i.slices(axis), q.slices(axis)),
        sliced_axes=set(i.sliced_axes) & set(q.sliced_axes),
        sources=i.sources | q.sources,
        written=min(i.written, q.written),
    )


def _unnamed(container: Container, key: str, taken: Collection[str]) -> str | None:
    def is_array(name: str) -> bool:
        with suppress(NotNumbers):
            return container.variable(name).size > 1 or FIELDS.get(key) in VECTORS
        return False

    matches = [name for name in container.spellings(key) if name not in taken]
    if len(matches) > 1:  # such as the matrix pilots beside the count Pilots
        matches = list(filter(is_array, matches)) or matches[:1]
    return _only(container, key, matches) if matches else None


def _only(container: Container, key: str, matches: list[str]) -> str:
    require(len(matches) == 1, f"{container.path} has both {' and '.join(matches)}; choose with names.{key}=NAME")
    return matches[0]


def _either(container: Container, linear: Found, decibels: Found) -> Found:
    """A script that converts from dB leaves both in its workspace."""
    same = linear.array.shape == decibels.array.shape and np.allclose(
        linear.array.read(), from_decibels(decibels.array.read()), rtol=1e-4, atol=0
    )
    require(
        same,
        f"{container.path} has both {linear.key} and {decibels.key}, which differ; "
        f"choose with names.{linear.key}={linear.name} or names.{decibels.key}={decibels.name}, and give only one",
    )
    return linear
