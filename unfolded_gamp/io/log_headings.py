"""What the headings of a log say about its columns, and which row holds them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from unfolded_gamp.errors import InputError, require
from unfolded_gamp.io import tables
from unfolded_gamp.io.time_numbers import UNIT_WORDS

# Patterns match a heading without its case, spaces and punctuation. In a tuple, the earlier has the better claim.
_ZONE = "utc|gmt|iso|local"
_SHORT_UNIT = "(?:in)?(?:[mμun]?s|[mun]?sec|secs|(?:milli|micro|nano)s|(?:milli|micro|nano)?seconds)"
_TIME = f"(?:time|timestamp|datetime|dateandtime|epoch|unix|unixtime|receivedat)(?:{_ZONE}|{_SHORT_UNIT})*"
_OTHER_TIME = (
    "t|time|timestamp|elapsed(?:time)?|clock|timeofday|zeit(?:stempel|punkt)?|uhrzeit|datum(?:und)?(?:uhr)?zeit"
    "|(?:date(?:et)?)?heure|temps|horodatage|(?:fechay?)?hora|tiempo"
)
DATE = f"(?:{_ZONE})?(?:date|day|datum|jour|fecha)(?:{_ZONE}|yyyymmdd)?"
TIME = (
    _TIME,
    f"(?:t|ts)(?:{_SHORT_UNIT})?|seconds|utc|(?:created|published|sent|logged)at|received",
    f"(?!.*(?:air|up|life)time).+{_TIME}",
    f"(?:{_OTHER_TIME})(?:{_ZONE}|(?:in|en)?(?:{UNIT_WORDS})|hhmm(?:ss)?)*|hhmm(?:ss)?",
    DATE,
)
_THING = "(?:enddevice|device|dev|node|sensor|sender|station|meter|user|ue|terminal)"
# These may as well head the number of a row, or the name of anything.
VAGUE_DEVICE = (
    "id|name|source|src|address|serial|serialnumber",
    "(?:tag|mote|beacon|tracker|transmitter|client|gerät|geraet|zähler|knoten|appareil|capteur|compteur|dispositivo)"
    "(?:e?id|e?name|nr|e?nummer)?|uid|iccid",
)
DEVICE = (
    f"{_THING}(?:id|eui|name|no|number)?|eui|mmsi|imei|imsi|mac|macaddress",
    f".+{_THING}(?:id|eui|name)",
    ".*(?:devaddr|deviceaddress)",
    *VAGUE_DEVICE,
)


@dataclass(frozen=True)
class Header:
    """A log's row of headings, and the line in which it ends."""

    delimiter: str
    line: int
    headings: list[str]


def heads(heading: str, *patterns: str) -> bool:
    """Whether a pattern matches the heading, or what is left of it without a remark in brackets."""
    return rank_of(heading, patterns) is not None


def rank_of(heading: str, patterns: Sequence[str]) -> int | None:
    """Lower is better: which pattern matches. One that needs the brackets left out comes after all that do not."""
    if len(heading) > 200:
        return None
    keys = (tables.heading_key(heading), tables.heading_key(re.sub(r"[(\[].*[)\]]", "", heading)))
    ranked = ((key, pattern) for key in keys for pattern in patterns)
    return next((rank for rank, (key, pattern) in enumerate(ranked) if re.fullmatch(pattern, key)), None)


def positions_of(named: str, headings: Sequence[str]) -> list[int]:
    """The columns with the heading that a user has named, in any case and punctuation if none has it exactly."""
    if named in headings:
        return [at for at, heading in enumerate(headings) if heading == named]
    key = tables.heading_key(named)
    return [at for at, heading in enumerate(headings) if key and tables.heading_key(heading) == key]


def split_time(named: str, headings: Sequence[str]) -> tuple[str | None, str]:
    """The headings of the date and of the time, in a scenario.log_time of the form DATE+TIME or TIME."""
    if named not in headings:
        for plus in re.finditer(r"\+", named):
            date, time = named[: plus.start()].strip(), named[plus.end() :].strip()
            if positions_of(date, headings) and positions_of(time, headings):
                return date, time
    return None, named


def find_header(text: str, time: str | None, device: str | None) -> Header:
    """The first row that heads a time and a device, or else a device alone, since values can show the time.

    ``time`` and ``device`` are their headings, if the user has named them.
    """
    require(text.strip(), "the file is empty")
    candidates = [
        Header(delimiter, line, cells)
        for delimiter in tables.DELIMITERS
        for line, cells in tables.first_rows(text, delimiter)
    ]
    for header in candidates:
        times, devices = _times(header, time), _devices(header, device)
        if times and devices and len({*times, *devices}) > 1:
            return header
    tables.require_readable_start(text)
    require(not text.lstrip().startswith(("{", "[")), "this is JSON; export the times and the devices as CSV")
    require(candidates, "the file is empty")

    def closeness(header: Header) -> tuple[bool, int]:
        has_one = bool(_times(header, time) or _devices(header, device))
        return has_one and len(header.headings) > 1, len(header.headings)

    closest = max(candidates, key=closeness)
    has_time, has_device = bool(_times(closest, time)), bool(_devices(closest, device))
    if has_device and not has_time and time is None:
        return closest
    require(
        not (has_time and has_device),
        "the time and the device need a column each; check scenario.log_time and scenario.log_device",
    )
    roles = [("time", time, has_time), ("device", device, has_device)]
    raise not_found(closest, {role: named for role, named, is_there in roles if not is_there})


def _times(header: Header, named: str | None) -> list[int]:
    if named is not None:
        return positions_of(split_time(named, header.headings)[1], header.headings)
    return [at for at, heading in enumerate(header.headings) if heads(heading, *TIME)]


def _devices(header: Header, named: str | None) -> list[int]:
    if named is not None:
        return positions_of(named, header.headings)
    return [at for at, heading in enumerate(header.headings) if heads(heading, *DEVICE)]


def not_found(header: Header, missing: dict[str, str | None]) -> InputError:
    """``missing`` has each role that no column fills, with the heading that the user has named for it, if any."""
    lacks = [
        f"no {role} column" if named is None else f"no column scenario.log_{role}={named}"
        for role, named in missing.items()
    ]
    listed = ", ".join(map(tables.shown, header.headings[:20]))
    advice = " ".join(f"scenario.log_{role}=HEADING" for role in missing)
    return InputError(f"{' and '.join(lacks)} among {listed}; head the columns time and device, or say {advice}")
