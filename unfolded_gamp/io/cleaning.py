"""Checking a recording, and bringing its ordinary variations to one shape."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import torch

from unfolded_gamp.errors import InputError, counted, require, warn
from unfolded_gamp.io.containers import StoredFrames
from unfolded_gamp.io.covariances import clean_covariances
from unfolded_gamp.io.data_layout import DataLayout, recorded_shape
from unfolded_gamp.io.layout import AXES, COMPLEX, VECTORS, place_all
from unfolded_gamp.system.activity import MarkovChain
from unfolded_gamp.system.drift import checked_correlation
from unfolded_gamp.system.payload import modulation_named
from unfolded_gamp.system.recording import Recording

_LOGICAL = ("coverage", "activity", "bits")


def clean_recording(recording: Recording) -> Recording:
    """A copy with full shapes and checked values. Axes of size 1 are restored; axes are never reordered."""
    given = {name: getattr(recording, name) for name in AXES if getattr(recording, name) is not None}
    directional = "covariances" in given or "link_covariances" in given
    for name in ("pilots", "received", "gains"):
        require(name in given or (name == "gains" and directional), f"the recording has no {name}")
    given = {name: value if isinstance(value, StoredFrames) else numeric(name, value) for name, value in given.items()}
    shapes = {name: value.shape for name, value in given.items()}
    placements = place_all(shapes, {}, max_delay=checked_delay(recording.max_delay))
    sizes = {"N": placements["pilots"].shape[1], "U": placements["received"].shape[1]}
    if given["received"].dtype.kind != "c":
        warn("received is real, but the model's samples are complex; if it holds I or Q alone, see docs/data.md")
    if "gains" in given and "gains" not in placements:
        given["gains"] = np.full((sizes["N"], sizes["U"]), given["gains"].item())
    cleaned: dict[str, Any] = {
        name: _checked(name, value.reshape(placements[name].shape) if name in placements else value)
        for name, value in given.items()
    }
    negative = np.argwhere(cleaned.get("gains", 0) < 0)[:1].tolist()
    if negative:
        raise InputError(f"gains is negative at index {negative[0]}; if it is in dB, name it gains_db")
    _read_once(cleaned["received"])
    for name, axis in VECTORS.items():
        if (value := getattr(recording, name)) is not None:
            array = numeric(name, value)
            if array.squeeze().shape not in ((), (sizes[axis],)):
                raise InputError(f"{name} has shape {list(array.shape)}; expected a scalar or [{axis}={sizes[axis]}]")
            cleaned[name] = _checked(name, array.squeeze())[()]
    noise = np.min(cleaned.get("noise_variance", 1.0))
    require(noise > 0, f"noise_variance must be positive, got {noise:g}; if it is in dB, name it noise_variance_db")
    MarkovChain.steady(cleaned.get("p_active", 1e-9), cleaned.get("p_stay", 1.0))
    if "pilot_correlation" in cleaned:
        checked_correlation(cleaned["pilot_correlation"], len(cleaned["pilots"]))
    recording = replace(recording, **cleaned)
    if directional:
        recording = clean_covariances(recording)
    _check_steady(recording)
    return recording.without_data() if recording.data is None else _clean_data(recording)


def _clean_data(recording: Recording) -> Recording:
    modulation = modulation_named(recording.modulation)
    layout = DataLayout(recording.received.shape, n_users=recording.pilots.shape[1])
    cleaned: dict[str, Any] = {}
    for name in ("spreading", "data", "bits"):
        if (value := getattr(recording, name)) is None:
            continue
        values = value if isinstance(value, StoredFrames) else numeric(name, value)
        if name == "bits":
            layout.modulate(modulation)
        placement = layout.fit(name, values.shape)
        if placement is None:
            raise InputError(layout.misfit(name, values.shape))
        if name == "data" and values.dtype.kind != "c":
            warn("data is real, but the model's samples are complex; if it holds I or Q alone, see docs/data.md")
        cleaned[name] = _checked(name, values.reshape(recorded_shape(placement)))
        _read_once(cleaned[name])
    require("spreading" not in cleaned or cleaned["spreading"].any(), "spreading is all zero")
    return replace(recording, modulation=modulation, **cleaned)


def _read_once(values: np.ndarray | StoredFrames) -> None:
    """That finds a NaN before the work, not after it."""
    if isinstance(values, StoredFrames):
        for _ in values:
            pass


def _check_steady(recording: Recording) -> None:
    shares = recording.link_steady
    if shares is None:
        return
    n_links = len(recording.link_pairs[0])
    require(
        len(shares) == n_links,
        f"link_steady has {counted(len(shares), 'value')}, but the coverage has {counted(n_links, 'link')}",
    )
    require(
        ((shares >= 0) & (shares <= 1)).all(), "link_steady is a share of each link's power, and must lie in [0, 1]"
    )
    require(
        recording.has_covariances or recording.received.shape[3] == 1,
        "link_steady needs covariances or link_covariances with several antennas, to give the steady part's direction",
    )


def checked_delay(max_delay: Any) -> int:
    whole = max_delay is None or (isinstance(max_delay, Integral) and int(max_delay) >= 0)
    require(whole, f"max_delay must be a whole number of symbols from 0, got {max_delay}")
    return int(max_delay or 0)


def numeric(name: str, value: Any) -> np.ndarray:
    """An array from numbers in any form. A tensor may be on any device, require grad, or be a conjugate view."""
    if isinstance(value, list | tuple) and any(isinstance(item, torch.Tensor) for item in value):
        value = [numeric(name, item) for item in value]
    try:
        array = value.numpy(force=True) if isinstance(value, torch.Tensor) else np.asarray(value)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} is not a numeric array") from None
    require(array.dtype.kind in "biufc", f"{name} must be numeric, but has type {array.dtype}")
    return array


def _checked(name: str, values: Any, outer_index: tuple[int, ...] = ()) -> Any:
    """Finite, and in the key's type. Frames that stay in their file are checked as they are read."""
    if isinstance(values, StoredFrames):
        return replace(values, read=lambda: (_checked(name, frame, (at,)) for at, frame in enumerate(values)))
    finite = np.isfinite(values)
    if not finite.all():
        index = [*outer_index, *np.argwhere(~finite)[0].tolist()]
        place = f" at index {index}, counted from 0" if index else ""
        raise InputError(f"{name} holds NaN or Inf{place}")
    if name in COMPLEX:
        single = values.dtype.kind in "fc" and values.real.dtype.itemsize <= 4
        return np.require(values, np.complex64 if single else np.complex128, "W")
    require(not np.iscomplexobj(values) or not values.imag.any(), f"{name} must be real, but is complex")
    if name in _LOGICAL:
        require(((values == 0) | (values == 1)).all(), f"{name} must hold only 0 and 1, or true and false")
        return values != 0
    return values.real.astype(np.float64, copy=False)
