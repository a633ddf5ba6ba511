"""Which columns of a log hold the time and the device."""

import re
import unicodedata
from dataclasses import dataclass
from itertools import islice

from unfolded_gamp.errors import InputError, require
from unfolded_gamp.io import tables

_UNITS = {
    "ms": "ms|msec|millis|milliseconds",
    "us": "us|μs|usec|micros|microseconds",
    "ns": "ns|nsec|nanos|nanoseconds",
    "s": "s|sec|secs|seconds",
}
_UNIT = f"(?:in)?(?:{'|'.join(_UNITS.values())})"
_TIME = rf"(?:time|timestamp|datetime|dateandtime|epoch|unix|unixtime|receivedat)(?:utc|gmt|iso|local|{_UNIT})*"
_THING = "(?:enddevice|device|dev|node|sensor|sender|station|meter|user|ue|terminal)"
# Headings without their case, spaces and punctuation. A later pattern counts only where no earlier one matches.
_TIME_HEADINGS = (
    _TIME,
    f"(?:t|ts)(?:{_UNIT})?|seconds|utc|(?:created|published|sent|logged)at|received",
    f"(?!.*(?:air|up|life)time).+{_TIME}",
    "date",
)
_DEVICE_HEADINGS = (
    f"{_THING}(?:id|eui|name|no|number)?|eui|mmsi|imei|imsi|mac|macaddress",
    f".+{_THING}(?:id|eui|name)",
    ".*(?:devaddr|deviceaddress)",
    "id|name|source|src|address|serial|serialnumber",
)


@dataclass(frozen=True)
class Header:
    """A log's row of headings.

    Attributes:
        times, devices: the positions of the columns that have an equal claim to each role.
        date: the position of a column of dates beside the times, if there is one.
    """

    delimiter: str
    line: int
    headings: list[str]
    times: list[int]
    devices: list[int]
    date: int | None

    @property
    def time_unit(self) -> str | None:
        """s, ms, us or ns, where the heading's last word says so."""
        heading = unicodedata.normalize("NFKC", self.headings[self.times[0]])
        words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).casefold())
        last = words[-1] if words else ""
        return next((unit for unit, names in _UNITS.items() if re.fullmatch(names, last)), None)


def find_header(text: str, time: str | None, device: str | None) -> Header:
    """The first row that heads both columns. ``time`` and ``device`` are their headings, if the user has named them."""
    require(text.strip(), "the file is empty")
    closest: tuple[int, list[str]] = (0, [])
    for delimiter in tables.DELIMITERS:
        for line, cells in islice(tables.rows(text[:1_000_000], delimiter), tables.HEADER_WITHIN):
            times, devices = _columns(cells, time, _TIME_HEADINGS), _columns(cells, device, _DEVICE_HEADINGS)
            if times and devices and set(times).isdisjoint(devices):
                dates = [at for at in _columns(cells, None, ("date|day",)) if at not in times]
                return Header(delimiter, line, cells, times, devices, dates[0] if dates else None)
            rank = len(cells) + (1000 if (times or devices) and len(cells) > 1 else 0)
            if rank > closest[0]:
                closest = (rank, cells)
    require(not text.lstrip().startswith(("{", "[")), "this is JSON; export the times and the devices as CSV")
    raise _not_found(closest[1], time, device)


def _not_found(cells: list[str], time: str | None, device: str | None) -> InputError:
    missing, advice = [], []
    for role, named, usual in (("time", time, _TIME_HEADINGS), ("device", device, _DEVICE_HEADINGS)):
        if not _columns(cells, named, usual):
            missing.append(f"no {role} column" if named is None else f"no column scenario.log_{role}={named}")
            advice.append(f"scenario.log_{role}=HEADING")
    if not missing:
        return InputError("the time and the device need a column each; check scenario.log_time and scenario.log_device")
    listed = ", ".join(repr(cell[:40]) for cell in cells[:20])
    return InputError(
        f"{' and '.join(missing)} among {listed}; head the columns time and device, or say {' '.join(advice)}"
    )


def _columns(cells: list[str], named: str | None, usual: tuple[str, ...]) -> list[int]:
    if named in cells:
        return [at for at, cell in enumerate(cells) if cell == named]
    keys = [tables.heading_key(cell) for cell in cells]
    for pattern in usual if named is None else (re.escape(tables.heading_key(named)),):
        if found := [at for at, key in enumerate(keys) if 0 < len(key) < 100 and re.fullmatch(pattern, key)]:
            return found
    return []
