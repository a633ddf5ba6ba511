"""Surveys in files.

A survey is an .npz with the keys below. Indices count from 0, and powers are in the unit of the samples.

Keys:
    format, format_version, index_base: ``survey``, 1 or 2, and 0.
    links: [E, 2], user and AP.
    stated_gains, gains: [E], before and after learning.
    gain_scale_db: what was added to the recording's gains to give ``stated_gains``.
    covariances: [E, M, M] complex. Left out if all are gain·I.
    pilot_correlation: [L, L] complex. Left out for constant channels.
    seen: [E] bool, whether the link was learned.
    gain_error_db: [E], the standard error of a gain before it is drawn towards the stated one. It takes the antennas
        for independent.
    p_active, p_stay: [N]. Left out if nothing contradicts the stated ones.
    sum_*, frame_digests: what a later survey continues from. `Sums` defines the first.
    sizes, pilot_sketch: N, U, L and M, and [2, N] complex. With ``stated_gains`` they identify the network.
"""

from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfolded_gamp.atomic import prepare_file
from unfolded_gamp.errors import require
from unfolded_gamp.io.containers import open_container
from unfolded_gamp.io.containers.npz import Npz
from unfolded_gamp.io.kinds import SURVEY, refuse_other_kind
from unfolded_gamp.io.writers import write_arrays
from unfolded_gamp.learning.survey.result import Sums, Survey

# Version 2 adds the pilot correlation and the gains' scale. A survey with neither is still written as version 1.
FORMAT_VERSION = 2
SUFFIXES = (".npz",)
# Each array's axes, and the type that it is read as. A digit is a fixed length.
_ARRAYS: dict[str, tuple[str, Any]] = {
    "sizes": ("4", np.int64),
    "links": ("E2", np.int64),
    "stated_gains": ("E", np.float64),
    "gains": ("E", np.float64),
    "covariances": ("EMM", np.complex128),
    "seen": ("E", np.bool_),
    "gain_error_db": ("E", np.float64),
    "p_active": ("N", np.float64),
    "p_stay": ("N", np.float64),
    "frame_digests": ("T", np.int64),
    "pilot_sketch": ("2N", np.complex128),
    "pilot_correlation": ("LL", np.complex128),
    "gain_scale_db": ("", np.float64),
    "sum_weight": ("E", np.float64),
    "sum_squared_weight": ("E", np.float64),
    "sum_noise": ("E", np.float64),
    "sum_moment": ("EMM", np.complex128),
    "sum_transitions": ("N22", np.float64),
    "sum_sure_frames": ("N", np.float64),
}
_OPTIONAL = ("covariances", "p_active", "p_stay", "pilot_correlation", "gain_scale_db")


def save_survey(path: str | Path, survey: Survey) -> None:
    """Write .npz, atomically."""
    path = Path(path).expanduser()
    prepare_file(path, SUFFIXES)
    values = vars(survey) | {f"sum_{name}": value.numpy() for name, value in vars(survey.sums).items()}
    arrays = {name: values[name] for name in _ARRAYS if values[name] is not None}
    version = 1 if survey.pilot_correlation is None and not survey.gain_scale_db else FORMAT_VERSION
    write_arrays(path, {"format": SURVEY, "format_version": version, "index_base": 0, **arrays})


def load_survey(source: Survey | str | Path) -> Survey:
    """Read and check what `save_survey` wrote. A `Survey` is returned as it is."""
    if isinstance(source, Survey):
        return source
    path = Path(source).expanduser()
    refuse_other_kind(path, SURVEY, ". `unfolded-gamp survey` makes a survey from a recording")
    container = open_container(path)
    held = set(container.names)
    require(
        isinstance(container, Npz) and {"format", "format_version"} <= held,
        f"{path} is not a survey; `unfolded-gamp survey` makes one from a recording",
    )
    version = container.array("format_version").ravel().tolist()
    require(
        version in ([1], [FORMAT_VERSION]),
        f"survey {path} has format_version {version}; this release reads up to {FORMAT_VERSION}, so upgrade it",
    )
    arrays: dict[str, Any] = dict.fromkeys(_OPTIONAL)
    lengths = {"2": 2, "4": 4}
    for name, (axes, dtype) in _ARRAYS.items():
        if name in _OPTIONAL and name not in held:
            continue
        require(name in held, f"survey {path} is damaged: it has no {name}")
        values = container.array(name)
        expected = tuple(lengths.setdefault(axis, length) for axis, length in zip(axes, values.shape, strict=False))
        fits = values.ndim == len(axes) and values.shape == expected and np.can_cast(values.dtype, dtype)
        require(fits, f"survey {path} is damaged: {name} is {values.dtype} of shape {list(values.shape)}")
        require(name == "gain_error_db" or np.isfinite(values).all(), f"survey {path} is damaged: {name} is not finite")
        signed = dtype is not np.float64 or name == "gain_scale_db"
        require(signed or (values >= 0).all(), f"survey {path} is damaged: {name} is negative")
        arrays[name] = values.astype(dtype)
        if name == "sizes":
            n_users, _, pilot_length, antennas = map(int, values)
            lengths |= {"N": n_users, "L": pilot_length, "M": antennas}
    inside = (arrays["links"] >= 0) & (arrays["links"] < arrays["sizes"][:2])
    require(inside.all(), f"survey {path} is damaged: links names a user or an AP that it does not have")
    sums = Sums(*(torch.from_numpy(arrays.pop(f"sum_{field.name}")) for field in fields(Sums)))
    arrays["sizes"] = tuple(arrays["sizes"].tolist())
    arrays["gain_scale_db"] = float(arrays["gain_scale_db"] or 0)
    return Survey(**arrays, sums=sums)
