"""Logs of who sent when, as network servers and spreadsheets export them.

A log may be compressed with gzip, bzip2 or xz, and holds up to 200 MB unpacked. Columns are chosen by their headings
and their values. Row numbers and gateways are not taken for devices, and columns that agree count as one.

Times:
    A date with a clock: ``2025-02-03T21:00:00Z``, ``03.02.2025 21:00``, ``Mon Feb 3 21:00:00 CET 2025``,
        ``202502032100`` or ``20250203_210000``. Without a zone it is taken as it stands.
    A clock, with its date in another column: ``21:00:00``, ``9:00:00 PM`` or ``210000``. The last needs the heading
        ``time_hhmmss`` where it could be seconds. Or columns ``year``, ``month``, ``day``, ``hour``, and so on.
    Epoch times: in s, ms, µs or ns, told by their size.
    Counts from any start: seconds, or the heading's unit (ns, us, ms, s, min, h, d), as in ``t [10 ms]``.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from unfolded_gamp.errors import InputError, require, warn
from unfolded_gamp.hardware import require_memory
from unfolded_gamp.io import tables
from unfolded_gamp.io.log_columns import Column, read_columns
from unfolded_gamp.io.log_devices import choose_device, one_device_column, require_no_rival
from unfolded_gamp.io.log_headings import Header, find_header, not_found, positions_of, split_time
from unfolded_gamp.io.log_times import TimeReader, choose_times
from unfolded_gamp.io.times import DAY, Cells
from unfolded_gamp.system.traffic.log import TrafficLog

# A silence is a wrong time, not a pause, if it lasts this long and this many times longer than the rest of the log.
_STRAY_GAP, _STRAY_RATIO = 30 * DAY, 10
_ROUNDED_NAME = re.compile(r"\d[.,]\d{1,5}E\+\d{2,3}")


@dataclass(frozen=True)
class _Roles:
    """A log's columns by what they hold. ``times`` have an equal claim, and ``date`` is one that the user has named."""

    times: list[Column]
    device: Column
    date: Column | None
    others: list[Column]

    def at(self, rows: Sequence[int]) -> "_Roles":
        """With those rows only."""
        return _Roles(
            times=[column.at(rows) for column in self.times],
            device=self.device.at(rows),
            date=None if self.date is None else self.date.at(rows),
            others=[column.at(rows) for column in self.others],
        )


def load_log(
    file: str | Path,
    *,
    time: str | None = None,
    device: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> TrafficLog:
    """Read a CSV with a row for each report. It may be compressed.

    Args:
        time, device: the headings of those columns, where they are unusual or several fit. ``time`` may be DATE+TIME.
        dates: day_first or month_first, where the file leaves that open.
    """
    path = Path(file).expanduser()
    text = tables.read_text(path, encoding)
    require_memory(30 * len(text), f"reading {path}")
    try:
        header = find_header(text, time, device)
        roles, incomplete = _complete_rows(_find_roles(text, header, time, device))
        reader = TimeReader(
            roles.device, roles.others, date=roles.date, delimiter=header.delimiter, decimal=decimal, dates=dates
        )
        times = reader.read(roles.times, is_named=time is not None)
        _refuse_strays(times, roles.times[0].cells)
        _refuse_rounded_names(roles.device.cells)
        if device is None:
            require_no_rival(roles.device, roles.others, times)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if incomplete:
        first = incomplete[0]
        warn(f"{path}: rows without a time or a device are left out: {len(incomplete):,}, the first in line {first}")
    # Shorter names go first, which puts numbered devices in their order.
    names = sorted(set(roles.device.values), key=lambda name: (len(name), name))
    number_of = {name: number for number, name in enumerate(names)}
    devices = np.array([number_of[name] for name in roles.device.values], np.int64)
    pairs = np.unique(np.column_stack([times - times.min(), devices]), axis=0)
    return TrafficLog(pairs[:, 0].copy(), pairs[:, 1].copy(), tuple(names))


def _find_roles(text: str, header: Header, time: str | None, device: str | None) -> _Roles:
    """``time`` and ``device`` are the headings that the user has named, if any."""
    date, time = (None, None) if time is None else split_time(time, header.headings)
    named = [at for heading in (date, time, device) if heading for at in positions_of(heading, header.headings)]
    columns = read_columns(text, header, named)

    def headed(heading: str | None) -> list[Column]:
        positions = positions_of(heading, [column.heading for column in columns]) if heading else []
        return [columns[at] for at in positions]

    def without(*taken: Column) -> list[Column]:
        return [column for column in columns if column not in taken]

    dates, devices = headed(date), headed(device)
    times = headed(time) or choose_times(without(*devices))
    if not times:
        raise not_found(header, {"time": None})
    chosen = one_device_column(devices) if devices else choose_device(without(*times, *dates))
    if chosen is None:
        raise not_found(header, {"device": None})
    return _Roles(times, chosen, date=next(iter(dates), None), others=without(*times, chosen))


def _complete_rows(roles: _Roles) -> tuple[_Roles, list[int]]:
    """The rows that have both a time and a device, and the lines of the others."""
    times = zip(*(column.values for column in roles.times), strict=True)
    is_complete = np.array([any(time) and name != "" for time, name in zip(times, roles.device.values, strict=True)])
    require(is_complete.any(), "no row has both a time and a device")
    if is_complete.all():
        return roles, []
    incomplete = [roles.device.lines[row] for row in np.flatnonzero(~is_complete)]
    return roles.at(np.flatnonzero(is_complete).tolist()), incomplete


def _refuse_rounded_names(names: Cells) -> None:
    for line, name in names:
        if _ROUNDED_NAME.fullmatch(name):
            raise InputError(
                f"line {line}: a spreadsheet has rounded the device's name to '{name}'; import the column as text"
            )


def _refuse_strays(times: np.ndarray, cells: Cells) -> None:
    """A clock that was never set says 1970, and would make nearly all frames empty. ``times`` is [R] microseconds."""
    order = times.argsort(kind="stable")
    gaps = np.diff(times[order])
    longest = int(gaps.max(initial=0))
    rest = int(gaps[gaps < _STRAY_GAP].sum())
    if longest < max(_STRAY_GAP, _STRAY_RATIO * rest):
        return
    before = int(gaps.argmax())
    line, text = cells[order[before] if 2 * before < len(gaps) else order[before + 1]]
    raise InputError(
        f"line {line}: {tables.shown(text)} is {longest // DAY:,} days away from the other reports; "
        "correct or remove such times, or keep one stretch of the log"
    )
