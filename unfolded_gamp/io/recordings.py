"""Recordings in files.

Shapes are as the writer's language indexes them, and pilots and gains are constant over the frames. NaN, Inf and
negative gains are refused, but -Inf dB is no link. Covariances must be Hermitian and positive semidefinite to within
1e-5 of their trace, and ``link_steady`` needs them with several antennas. ``bits`` need ``activity``. ``max_delay`` is
read only from a file that `save_recording` wrote. A recording has version 3 only if it holds ``link_steady``.

HDF5, v7.3 and an .npz whose slowest axis is T are read frame by frame, and other files whole. Some HDF5 compression
filters need hdf5plugin. An HDF5 file that is still being written is refused, unless its writer uses SWMR mode. Frames
that were never written read as the fill value. They are refused if they are all the frames, or over half and 1,000.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_gamp.atomic import prepare_file
from unfolded_gamp.errors import InputError, counted, require, require_choice, warn
from unfolded_gamp.io.cleaning import checked_delay, clean_recording, numeric
from unfolded_gamp.io.containers import Container, StoredFrames, open_container
from unfolded_gamp.io.containers.variables import Array, NotNumbers
from unfolded_gamp.io.data_layout import DataLayout, recorded_shape
from unfolded_gamp.io.data_lookup import DataLookup
from unfolded_gamp.io.kinds import MODEL, RECORDING, SURVEY, refuse_other_kind, stated_format
from unfolded_gamp.io.layout import AXES, REQUIRED, Misfit, Order, Placement, parse_order, place_all, suggest
from unfolded_gamp.io.lookup import FIELDS, IN_DECIBELS, KEYS, NONE, Found, contents, from_decibels, look_up
from unfolded_gamp.io.writers import ARRAY_SUFFIXES, Spool, write_arrays
from unfolded_gamp.system.payload import modulation_named
from unfolded_gamp.system.recording import DATA_KEYS, Recording

FORMAT_VERSION = 1
# A file with any of these keys has at least that version, since a release that reads only earlier ones would ignore it.
# Data raise no version: a release that ignores them still detects rightly from the pilots.
_SINCE_VERSION = {"pilot_correlation": 2, "max_delay": 2, "link_steady": 3}
LEARN = "learn"
_POSITIONS = ("ap_positions", "user_positions")
# Frames that were never written count as missing data, up to this many or half of all.
_MOST_UNWRITTEN = 1000
_GAINS = {"gains", "covariances", "link_covariances"}
_IF_MISSING = {
    "pilots": ", or as names.pilots=[I,Q] for two real variables",
    "received": ", or as names.received=[I,Q] for two real variables",
    "gains": ". If you have none, detect model=learn learns each link's own, and gain_scale_db=learn gives all links "
    "one learned gain",
}


def load_recording(
    path: str | Path,
    names: Mapping[str, Any] | None = None,
    *,
    axes: Mapping[str, Any] | None = None,
    lazy: bool = False,
    default_gains: Any = None,
    max_delay: int | None = None,
    modulation: str | None = None,
    default_modulation: str | None = None,
    with_data: bool = True,
    **overrides: Any,
) -> Recording:
    """Read and check a recording in .npz, .mat or HDF5.

    Args:
        names: the file's own name for any of our keys, such as ``{"pilots": "A", "gains": "par.beta"}``.
            ``"none"`` leaves a key out, and ``["I", "Q"]`` joins two real variables.
        axes: the file's own axes for any key, in its order, such as ``{"received": ["L", "M", "T"]}``. An axis left
            out has length 1, ``"UM"`` is one axis with U the slower, and a cell array's index comes first.
            ``"C"`` is an axis of length 2 that holds I and Q. ``data`` lies as ``received`` does, unless it has its
            own; its samples are ``"JS"``, or two axes.
        lazy: leave the arrays that grow with time in the file, to be read frame by frame.
        default_gains: for a file that has none.
        max_delay: D; ``received`` may then have up to L + D symbols.
        modulation: of the data, in place of the file's. ``default_modulation`` is for a file that has none.
        with_data: false reads neither the data nor what goes with them.
        overrides: values that win over the file, such as ``p_active=0.05``. ``"learn"`` drops the file's.
    """
    named = {key: ",".join(map(str, np.ravel(name))) for key, name in _given("names", names).items()}
    all_orders = _orders(_given("axes", axes))
    orders = {field: order for field, order in all_orders.items() if field not in DATA_KEYS}
    values = _overrides(_given("an override", overrides))
    container = open_container(Path(path).expanduser())
    if stated_format(container) in (MODEL, SURVEY) and "received" not in container.names:
        refuse_other_kind(container.path, RECORDING)
    stored_delay = _stored_delay(container)
    found = look_up(container, named, described=orders, unwanted=values)
    present = {*found, *(key for key, value in values.items() if value is not None)}
    if default_gains is not None and not present & _GAINS:
        values["gains"] = default_gains
        present.add("gains")
        if np.ndim(default_gains) == 0:
            warn(
                f"{path} has no gains, so all links get the same, or with model=learn start from that; if it has them, "
                "give their name as names.gains=NAME"
            )
    for key, way_out in _IF_MISSING.items():
        if not present & (_GAINS if key == "gains" else {key}):
            holds = f"{path} has no {key}; it holds {contents(container)}"
            raise InputError(f"{holds}. Give its name as names.{key}=NAME{way_out}")
    values["max_delay"] = stored_delay if max_delay is None else max_delay
    for key in orders.keys() - found.keys() - values.keys():
        warn(f"axes.{key} is not used, since {path} has no {key}; give its name as names.{key}=NAME")
    found = {field: _as_pairs(entry) if field in _POSITIONS else entry for field, entry in found.items()}
    _check_parts(found, orders)
    placements = _place(found, values, orders)
    for field, entry in found.items():
        if field in placements or field not in AXES or field == "gains":
            values[field] = _read(container, entry, placements.get(field), lazy)
        else:
            shape, expected = list(entry.array.shape), ", ".join(AXES[field])
            warn(f"{entry.name} in {path} has shape {shape}, not [{expected}], so it is not used as {field}")
    values.setdefault("gains", None)
    if with_data:
        taken = [entry.name for entry in found.values()]
        lookup = DataLookup(container, named, all_orders, taken, given=_given_data(values, modulation))
        layout = DataLayout(placements["received"].shape, n_users=placements["pilots"].shape[1])
        data = lookup.find(layout, default_modulation)
        values["modulation"] = data.modulation
        for field, (entry, placement) in data.arrays.items():
            values[field] = _read(container, entry, placement, lazy).reshape(recorded_shape(placement))
            found[field] = entry
    else:
        values["data"] = None
    try:
        return clean_recording(Recording(**values))
    except InputError as error:
        raise InputError(f"{error}{_way_out(str(error).split()[0], found)}") from None


def as_recording(
    source: Recording | str | Path,
    names: Any,
    axes: Any,
    default_gains: Any,
    *,
    modulation: str | None = None,
    with_data: bool = True,
    **overrides: Any,
) -> Recording:
    """A checked recording, from a file as `load_recording` reads it lazily, or from one in memory."""
    if isinstance(source, str | PathLike):
        return load_recording(
            source,
            names,
            axes=axes,
            lazy=True,
            default_gains=default_gains,
            modulation=modulation,
            with_data=with_data,
            **overrides,
        )
    if not isinstance(source, Recording):
        raise InputError(f"expected a Recording or a file's path, got {type(source).__name__}")
    require(not names and not axes, "names and axes describe a file; a Recording has its own names and order")
    defaults = {"gains": default_gains} if all(getattr(source, name) is None for name in _GAINS) else {}
    given = {key: value for key, value in overrides.items() if value is not None}
    if not with_data:
        source = source.without_data()
    elif modulation is not None:
        require(source.data is not None, f"modulation={modulation} would have no effect: the recording has no data")
        source = replace(source, modulation=modulation)
    return clean_recording(replace(source, **defaults, **_overrides(given)))


def _given(what: str, settings: Mapping[str, Any] | None) -> dict[str, Any]:
    require(isinstance(settings or {}, Mapping), f"{what} must be given for each key, as in {what}.received=...")
    given = {key: value for key, value in (settings or {}).items() if value is not None}
    for key in given:
        require_choice(what, key, KEYS)
    return given


def _orders(axes: Mapping[str, Any]) -> dict[str, Order]:
    require("modulation" not in axes, "axes.modulation has no meaning, since the modulation is text")
    return {FIELDS.get(key, key): parse_order(FIELDS.get(key, key), order, key) for key, order in axes.items()}


def _given_data(values: Mapping[str, Any], modulation: str | None) -> dict[str, Any]:
    """As `DataLookup.given`."""
    given: dict[str, Any] = {} if modulation is None else {"modulation": modulation}
    for key in values.keys() & DATA_KEYS:
        value = values[key]
        if value is None:
            given[key] = None
        else:
            given[key] = value.shape if isinstance(value, StoredFrames) else numeric(key, value).shape
    return given


def _overrides(given: Mapping[str, Any]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in given.items():
        field = FIELDS.get(key, key)
        require(field not in values, f"give {field} or {field}_db, not both")
        if isinstance(value, str) and value == LEARN:
            values[field] = None
        else:
            values[field] = _linear(key, numeric(key, value)) if key in IN_DECIBELS else value
    return values


def _stored_delay(container: Container) -> int | None:
    """Check the version. Only in a file of ours is ``max_delay`` sure to be a number of symbols."""
    if "format_version" in container.spellings("format_version"):
        with suppress(NotNumbers):  # then it is the user's own variable
            version = container.array("format_version").ravel().tolist()
            later = [key for key in _SINCE_VERSION if key in container.spellings(key)]
            require(
                version in ([FORMAT_VERSION], *([_SINCE_VERSION[key]] for key in later)),
                f"{container.path} has format_version {version}, which this release does not write, so upgrade it",
            )
            # MATLAB users write [] for "not given", and whole numbers as doubles.
            has_delay = version != [FORMAT_VERSION] and "max_delay" in later
            delay = container.array("max_delay").ravel().tolist() if has_delay else []
            if delay:
                whole = len(delay) == 1 and not isinstance(delay[0], complex) and delay[0] % 1 == 0
                require(whole, f"max_delay in {container.path} must be one whole number of symbols, got {delay[:4]}")
                return int(delay[0])
    return None


def _as_pairs(entry: Found) -> Found:
    """Scripts often hold positions as x + iy."""
    if entry.array.dtype.kind != "c" or entry.array.size != max(entry.array.shape, default=1):
        return entry
    points = entry.array.read().ravel()
    return replace(entry, array=Array.of(np.column_stack([points.real, points.imag])))


def _check_parts(found: Mapping[str, Found], orders: Mapping[str, Order]) -> None:
    """Refuse real samples with an axis of length 2 that ``axes`` does not explain: they would pass for two antennas."""
    real = {key: entry.array.shape for key, entry in found.items() if entry.array.dtype.kind != "c"}
    for key in found.keys() & orders.keys() - real.keys():
        require("C" not in "".join(orders[key]), f"axes.{key} has C for I and Q, but {found[key].name} is complex")
    suspects = {}
    for key, fewest_axes in (("pilots", 3), ("received", 2)):
        shape = real.get(key, ())
        if key not in orders and 2 in shape and len(shape) >= fewest_axes:
            suspects[key] = _orders_with_parts(key, shape)
    if not suspects:
        return
    shapes = {name: found[name].array.shape for name in REQUIRED if name in found}
    key = list(suspects)[-1]
    advice = f"put C at its place in axes.{key}, as in axes.{key}=[{','.join(AXES[key])},C]"
    for chosen in reversed(list(product(*suspects.values()))):
        lines = dict(zip(suspects, chosen, strict=True))
        with suppress(Misfit):
            place_all(shapes, {**orders, **lines})
            advice = "say " + " ".join(f"axes.{name}=[{','.join(order)}]" for name, order in lines.items())
    raise InputError(
        f"{key} is real, and its shape {list(real[key])} has an axis of length 2. If that holds I and Q, {advice}; "
        f"two variables are names.{key}=[I,Q]. If the values are real, give axes.{key} without C"
    )


def _orders_with_parts(key: str, shape: tuple[int, ...]) -> list[Order]:
    """The documented order with C in place of each axis of length 2, the last such axis first."""
    letters = AXES[key][: len(shape) - 1]
    places = [at for at, length in enumerate(shape) if length == 2]
    return [(*letters[:at], "C", *letters[at:]) for at in reversed(places)]


def _place(found: Mapping[str, Found], values: Mapping[str, Any], orders: Mapping[str, Order]) -> dict[str, Placement]:
    shapes = {field: entry.array.shape for field, entry in found.items()}
    for field in REQUIRED:
        if (value := values.get(field)) is not None:
            shapes[field] = value.shape if isinstance(value, StoredFrames) else numeric(field, value).shape
    orders = {field: order for field, order in orders.items() if field in found}
    # A matrix that does not fit is more likely a mistake than something else, unless only the map would use it.
    doubtful = [
        field
        for field, entry in found.items()
        if not entry.chosen
        and field not in REQUIRED
        and (field in _POSITIONS or entry.array.size == max(entry.array.shape, default=1))
        and (field != "pilot_correlation" or entry.array.size == 1)
    ]
    max_delay = checked_delay(values["max_delay"])
    try:
        return place_all(shapes, orders, doubtful, max_delay)
    except Misfit as error:
        advice = suggest(shapes, orders, error.key, max_delay) or _way_out(error.key, found)
        with suppress(Misfit):
            # Would it fit if devices could be as late as a pilot is long?
            late = place_all(shapes, orders, doubtful, max_delay=max(shapes["pilots"]))
            symbols = late["received"].shape[2] - late["pilots"].shape[0]
            advice += f". If devices start up to {counted(symbols, 'symbol')} late, say max_delay={symbols}"
        if not advice and error.key == "received" and "gains" in shapes:
            advice = f". No order of its axes fits these pilots and gains of shape {list(shapes['gains'])}"
        raise InputError(f"{error}{advice}") from None


def _way_out(key: str, found: Mapping[str, Found]) -> str:
    if key in REQUIRED or key not in found or found[key].chosen:
        return ""
    instead = f"names.{key}={NONE}" if key in (*AXES, *DATA_KEYS) else f"{key}=VALUE or {key}={LEARN}"
    return f". If the variable means something else, say {instead}"


def _read(container: Container, entry: Found, placement: Placement | None, lazy: bool) -> Any:
    array, where = entry.array, f"{entry.name} in {container.path}"
    if array.sources:
        first, *others = sorted(array.sources)
        more = f" and {len(others)} more" if others else ""
        warn(f"{where} takes its values from another file: {first}{more}")
    if placement and entry.key in ("received", "data"):
        frames = placement.shape[0]
        require(
            array.written and frames * (1 - array.written) <= max(_MOST_UNWRITTEN, frames / 2),
            f"{where} has {frames:,} frames, but only about {frames * array.written:,.0f} were ever written; "
            "save only those",
        )
    elif entry.key in ("pilots", "gains", "gains_db", "spreading") and array.written < 1:
        warn(f"only about {array.written:.0%} of {where} was ever written; the rest reads as its fill value")
    value = placement.arrange(array, lazy) if placement else array.read()
    return _linear(entry.key, np.asarray(value)) if entry.key in IN_DECIBELS else value


def _linear(key: str, decibels: np.ndarray) -> np.ndarray:
    require(not np.iscomplexobj(decibels) or not decibels.imag.any(), f"{key} must be real, but is complex")
    values = from_decibels(decibels)
    bad = ~np.isfinite(values)
    if key != "gains_db":
        bad = bad | (values == 0)
    if bad.any():
        index = np.argwhere(bad)[0].tolist()
        value = f"{decibels[tuple(index)].real:g}".replace("nan", "NaN").replace("inf", "Inf")
        place = f" at index {index}, counted from 0" if bad.size > 1 else ""
        advice = "write -Inf where there is no link" if key == "gains_db" else "it must be a finite level in dB"
        raise InputError(f"{key} holds {value}{place}; {advice}")
    return values


def save_recording(path: str | Path, recording: Recording) -> None:
    """Write .npz or .mat, atomically."""
    path = Path(path).expanduser()
    prepare_file(path, ARRAY_SUFFIXES)
    given = {name: value for name, value in vars(recording).items() if value is not None and name != "surveyed"}
    arrays: dict[str, Any] = {"format_version": max(_SINCE_VERSION.get(name, FORMAT_VERSION) for name in given)}
    for name, value in given.items():
        if isinstance(value, StoredFrames):
            arrays[name] = Spool(path.parent)
            for frame in value:
                arrays[name].extend(frame[None])
        elif name == "modulation":
            arrays[name] = modulation_named(value)
        else:
            arrays[name] = value if isinstance(value, Spool) else numeric(name, value)
    write_arrays(path, arrays)
