"""Checking a recording, and bringing its ordinary variations to one shape."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from unfolded_gamp.errors import InputError, require
from unfolded_gamp.io.containers import StoredFrames
from unfolded_gamp.system.activity import MarkovChain
from unfolded_gamp.system.recording import Recording

# The axes of each key, as the letters of the documentation.
_AXES = {
    "pilots": "LN",
    "received": "TULM",
    "gains": "NU",
    "coverage": "NU",
    "activity": "TN",
    "channels": "TNUM",
    "link_channels": "TEM",
    "ap_positions": "U2",
    "user_positions": "N2",
}
_COMPLEX = ("pilots", "received", "channels", "link_channels")
_LOGICAL = ("coverage", "activity")


def clean_recording(recording: Recording) -> Recording:
    """A copy with full shapes and checked values. Axes of size 1 are restored; axes are never reordered."""
    sizes: dict[str, int] = {"2": 2}
    cleaned: dict[str, Any] = {}
    for name, axes in _AXES.items():
        value = getattr(recording, name)
        require(value is not None or name not in ("pilots", "received", "gains"), f"the recording has no {name}")
        if value is not None:
            value = value if isinstance(value, StoredFrames) else _numeric(name, value)
            cleaned[name] = _checked(name, value.reshape(_full_shape(name, value.shape, axes, sizes, recording)))
    negative = np.argwhere(cleaned["gains"] < 0)[:1].tolist()
    require(not negative, f"gains is negative at index {negative and negative[0]}; if it is in dB, name it gains_db")
    if isinstance(cleaned["received"], StoredFrames):
        # Reading it once now finds a NaN before the work, not after it.
        for _ in cleaned["received"]:
            pass
    for name, axis in (("noise_variance", "U"), ("p_active", "N"), ("p_stay", "N")):
        if (value := getattr(recording, name)) is not None:
            cleaned[name] = _scalar_or_vector(name, value, axis, sizes[axis])
    noise = cleaned.get("noise_variance", 1.0)
    require(
        np.all(noise > 0),
        f"noise_variance must be positive, got {np.min(noise):g}; if it is in dB, name it noise_variance_db",
    )
    MarkovChain.steady(cleaned.get("p_active", 1e-9), cleaned.get("p_stay", 1.0))
    return replace(recording, **cleaned)


def _numeric(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} is not a numeric array") from None
    require(array.dtype.kind in "biufc", f"{name} must be numeric, but has type {array.dtype}")
    return array


def _full_shape(
    name: str, found: tuple[int, ...], axes: str, sizes: dict[str, int], recording: Recording
) -> tuple[int, ...]:
    """The shape with all its axes. ``sizes`` holds the lengths known so far, and learns the others."""
    expected = [sizes.get(axis) for axis in axes]
    shape = list(found)
    while len(shape) > len(axes) and shape[-1] == 1:
        shape.pop()
    shape += [1] * (len(axes) - len(shape))
    if len(axes) == len(shape) == 2 and 1 in shape and expected == shape[::-1]:
        shape.reverse()  # a row for a column, or the other way round
    wanted = ", ".join(
        axis if axis == "2" or size is None else f"{axis}={size}" for axis, size in zip(axes, expected, strict=True)
    )
    fits = len(shape) == len(axes) and all(size in (None, have) for size, have in zip(expected, shape, strict=True))
    pilots = "" if name == "pilots" else f", given pilots of shape [L, N] = {list(np.shape(recording.pilots))}"
    require(fits, f"{name} has shape {list(found)}; expected [{wanted}]{pilots}")
    require(all(shape), f"{name} is empty: it has shape {list(found)}")
    sizes.update(zip(axes, shape, strict=True))
    return tuple(shape)


def _checked(name: str, value: np.ndarray | StoredFrames) -> np.ndarray | StoredFrames:
    if isinstance(value, np.ndarray):
        return _values(name, value)

    def read() -> Iterator[np.ndarray]:
        return (_values(name, frame, [number]) for number, frame in enumerate(value))

    return replace(value, read=read)


def _values(name: str, values: np.ndarray, outer_index: list[int] | None = None) -> np.ndarray:
    finite = np.isfinite(values)
    if not finite.all():
        index = (outer_index or []) + np.argwhere(~finite)[0].tolist()
        raise InputError(f"{name} holds NaN or Inf" + (f" at index {index}, counted from 0" if index else ""))
    if name in _COMPLEX:
        single = values.dtype.kind in "fc" and values.real.dtype.itemsize <= 4
        return np.require(values, np.complex64 if single else np.complex128, "W")
    require(not np.iscomplexobj(values) or not values.imag.any(), f"{name} must be real, but is complex")
    if name in _LOGICAL:
        require(((values == 0) | (values == 1)).all(), f"{name} must hold only 0 and 1, or true and false")
        return values != 0
    return values.real.astype(np.float64, copy=False)


def _scalar_or_vector(name: str, value: Any, axis: str, length: int) -> Any:
    array = _numeric(name, value)
    require(
        array.size == 1 or (array.size == length and np.squeeze(array).ndim == 1),
        f"{name} has shape {list(array.shape)}; expected a scalar or [{axis}={length}]",
    )
    return _values(name, array.reshape(()) if array.size == 1 else array.ravel())[()]
