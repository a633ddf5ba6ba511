"""Logs of who sent when, as network servers and spreadsheets export them."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from unfolded_gamp.errors import InputError, require, warn
from unfolded_gamp.hardware import require_memory
from unfolded_gamp.io import tables
from unfolded_gamp.io.log_columns import Header, find_header
from unfolded_gamp.io.times import DAY, Cells, parse_times
from unfolded_gamp.system.traffic.log import TrafficLog

_MOST_BYTES = 200e6
# A silence is a wrong time, not a pause, if it lasts this long and this many times longer than the rest of the log.
_STRAY_GAP, _STRAY_RATIO = 30 * DAY, 10
_NO_VALUE = {"", "null", "none", "nan", "nat", "n/a", "#n/a", "\\n"}
_ROUNDED_NAME = re.compile(r"\d[.,]\d{1,5}E\+\d{2,3}")


@dataclass(frozen=True)
class _Reports:
    """The (line, text) of each report's time, its device's name, and the lines that lack one of the two."""

    times: Cells
    devices: list[str]
    incomplete: list[int]


def load_log(
    file: str | Path,
    *,
    time: str | None = None,
    device: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> TrafficLog:
    """Read a CSV with a row for each report.

    Args:
        time, device: the headings of those columns, where they are unusual or several fit.
        dates: day_first or month_first, where the file leaves that open.
    """
    path = Path(file).expanduser()
    size = path.stat().st_size if path.is_file() else 0
    require(
        size <= _MOST_BYTES,
        f"{path} has {size / 1e6:,.0f} MB, and a log may have {_MOST_BYTES / 1e6:.0f}; "
        "keep only its time and device columns, or a shorter stretch",
    )
    require_memory(30 * size, f"reading {path}")
    text = tables.read_text(path, encoding)
    try:
        header = find_header(text, time, device)
        reports = _read_reports(text, header)
        times = parse_times(
            reports.times, unit=header.time_unit, delimiter=header.delimiter, decimal=decimal, dates=dates
        )
        _refuse_strays(times, reports.times)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if reports.incomplete:
        lines = reports.incomplete
        warn(f"{path}: rows without a time or a device are left out: {len(lines):,}, the first in line {lines[0]}")
    # Shorter names go first, which puts numbered devices in their order.
    names = sorted(set(reports.devices), key=lambda name: (len(name), name))
    number_of = {name: number for number, name in enumerate(names)}
    devices = np.array([number_of[name] for name in reports.devices], np.int64)
    pairs = np.unique(np.column_stack([times - times.min(), devices]), axis=0)
    return TrafficLog(pairs[:, 0].copy(), pairs[:, 1].copy(), tuple(names))


def _read_reports(text: str, header: Header) -> _Reports:
    width = len(header.headings)
    wanted = [*header.times, *header.devices, *([] if header.date is None else [header.date])]
    columns: dict[int, list[str]] = {at: [] for at in wanted}
    lines = []
    for line, cells in tables.rows(text, header.delimiter):
        is_comment = cells[0].startswith("#") and (len(cells) < width or cells[0].startswith("# "))
        # Exports that were joined repeat their header.
        if line <= header.line or cells == header.headings or is_comment:
            continue
        require(
            not any(cells[width:]),
            f"line {line} has {len(cells)} cells under {width} headings; quote any cell with a {header.delimiter!r}",
        )
        lines.append(line)
        for at, column in columns.items():
            cell = cells[at] if at < len(cells) else ""
            column.append("" if cell.lower() in _NO_VALUE else cell)
    times, devices = _times(header, columns), _devices(header, columns)
    kept, incomplete = [], []
    for row, line in enumerate(lines):
        if times[row] and devices[row]:
            kept.append(row)
        else:
            incomplete.append(line)
        if _ROUNDED_NAME.fullmatch(devices[row]):
            raise InputError(
                f"line {line}: a spreadsheet has rounded the device's name to '{devices[row]}'; "
                "import the column as text"
            )
    require(kept, "no row has both a time and a device")
    return _Reports([(lines[row], times[row]) for row in kept], [devices[row] for row in kept], incomplete)


def _times(header: Header, columns: dict[int, list[str]]) -> list[str]:
    """Each row's time. A clock alone gets the date of its row."""
    times, *others = (columns[at] for at in header.times)
    if any(other != times for other in others):
        raise _ambiguous(header, "time", header.times)
    if header.date is None:
        return times
    dated = zip(columns[header.date], times, strict=True)
    return [f"{day} {time}" if re.match(r"\d\d?:", time) else time for day, time in dated]


def _devices(header: Header, columns: dict[int, list[str]]) -> list[str]:
    """Each row's device. Columns that tell the same devices apart, such as a name and an EUI, are as good as one."""
    filled = [columns[at] for at in header.devices if any(columns[at])]
    devices, *others = filled or [columns[header.devices[0]]]
    for other in others:
        if not len(set(devices)) == len(set(other)) == len(set(zip(devices, other, strict=True))):
            raise _ambiguous(header, "device", header.devices)
    return min([devices, *others], key=lambda column: column.count(""))


def _ambiguous(header: Header, role: str, positions: list[int]) -> InputError:
    headings = [header.headings[at] for at in positions]
    if len(set(headings)) == 1:
        return InputError(f"several columns are headed '{headings[0]}', and they differ; rename all but one")
    listed = " or ".join(f"'{heading}'" for heading in headings)
    return InputError(f"the {role} may be in {listed}, which differ; say scenario.log_{role}=HEADING")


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
        f"line {line}: '{text}' is {longest // DAY:,} days away from the other reports; "
        "correct or remove such times, or keep one stretch of the log"
    )
