"""A column of dates and times of day, as servers and spreadsheets write them, in whole microseconds."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime
from functools import lru_cache

import numpy as np
from dateutil import parser

from unfolded_gamp.errors import InputError, require
from unfolded_gamp.io.tables import shown

# The line and the text of each cell of a column.
Cells = Sequence[tuple[int, str]]

SECOND = 10**6
HOUR = 3600 * SECOND
DAY = 24 * HOUR
# How each month's name begins in English, German, French and Spanish, without accents.
_MONTHS = (
    *("jan|ene", "fe[bv]", "mar|mrz", "a[pvb]r", "ma[yi]", "jun|juin"),
    *("jul|juil", "aug|aou|ago", "sep", "o[ck]t", "nov", "de[cz]|dic"),
)
# Hours ahead of UTC, for the names that mean one thing and change within a log, when summer time begins or ends.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2}
_ZONES |= {"eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_CLOCK = re.compile(
    r"(?P<day>.*?)(?:^|t|,? at |[ ,_@]+|(?<=\d{4}):)"
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))? ?"
    r"(?:(?P<half>[ap])\.?m\.?|uhr)? ?(?P<zone>z|utc|[a-z]{2,3}t|me?s?[zk])? ?"
    r"(?:(?P<sign>[+-])(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?(?: \(?[^\d()]+\)?|\[.+\])?)?"
)
_DATE = r"(?:\d{8}|\d{4}[-./]\d\d[-./]\d\d|\d\d?[-./]\d\d?[-./]\d{4})"
# Clocks without colons, and how each is written with them.
_RESPELLINGS = (
    (re.compile(rf"^({_DATE})[t _-](\d\d)([-._]?)(\d\d)\3(\d\d)(?!\d)"), r"\1 \2:\4:\5"),
    (re.compile(rf"^({_DATE})[t _-](\d\d)[-._]?(\d\d)(?=$|z|[+ ])"), r"\1 \2:\3"),
    (re.compile(r"(?<![^ ])(\d\d?) ?h ?(\d\d)$"), r"\1:\2:00"),
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
# Such as 1.2.10, which could be a date too.
_VERSION = re.compile(r"(?!\d\d\.\d\d\.)\d\d?\.\d\d?\.\d\d")
_YEAR_AFTER_CLOCK = re.compile(r"[a-z]{3}.*\d:\d\d.* \d{4}$")


@dataclass(frozen=True, slots=True)
class _Moment:
    """``day`` is the date as it is written, if any. ``clock`` is in microseconds, less the zone's offset.

    ``zone`` is empty for none, "utc" where the offset is known, and otherwise the zone's name.
    """

    day: str
    clock: int
    zone: str


def form_of(text: str) -> str:
    """What a cell holds: a "date", a "clock", both as a "stamp", or nothing of these, which is ""."""
    if _VERSION.fullmatch(text):
        return ""
    if is_date(text):
        return "date"
    found = _CLOCK.fullmatch(_plain(text))
    if found is None:
        return ""
    if not found["day"]:
        return "clock"
    return "stamp" if is_date(found["day"]) else ""


def is_date(text: str) -> bool:
    plain = _plain(text)
    return bool(_day_number(plain, True) or _day_number(plain, False))


def without_midnight(text: str) -> str:
    """A date alone, where a spreadsheet or pandas has given it the clock 00:00."""
    return re.sub(r"(?i)[t ]+(?:0?0:00(?::00(?:[.,]0+)?)?|12:00(?::00)? ?am) ?(?:z|utc|\+00:?00)?$", "", text)


def parse_calendar(cells: Cells, dates: str | None) -> np.ndarray:
    """[R] int64 microseconds from any one origin, for R cells that all have a clock, with or without a date.

    Args:
        dates: day_first or month_first.
    """
    moments = [_moment(line, text) for line, text in cells]
    first, (first_line, first_text) = moments[0], cells[0]
    for (line, text), moment in zip(cells, moments, strict=True):
        same_day_form = bool(moment.day) == bool(first.day)
        if moment.zone != first.zone or not same_day_form:
            both = f"{shown(first_text)} (line {first_line}) and {shown(text)} (line {line})"
            require(not (moment.zone and first.zone), f"{both} differ in their time zones; write those as +01:00")
            raise InputError(
                f"only one of {both} has a {'time zone' if same_day_form else 'date'}; write all times the same way"
            )
    clocks = np.array([moment.clock for moment in moments], np.int64)
    if first.day:
        return clocks + DAY * _days(cells, [moment.day for moment in moments], dates)
    return clocks


def parse_dates(cells: Cells, dates: str | None) -> np.ndarray:
    """[R] int64 day numbers, for R cells that have a date alone."""
    return _days(cells, [_plain(text) for _, text in cells], dates)


def _plain(text: str) -> str:
    """In lower case, without accents, and with colons in its clock. Empty if it is too long for a time."""
    if len(text) >= 100:
        return ""
    if not text.isascii():
        text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text)).replace("−", "-")
    plain = " ".join(text.lower().lstrip("'").split())
    for pattern, with_colons in _RESPELLINGS:
        plain = pattern.sub(with_colons, plain)
    return _year_first(plain) if _YEAR_AFTER_CLOCK.search(plain) else plain


def _year_first(plain: str) -> str:
    """Unix's "mon feb 3 21:00:00 cet 2025" as ISO 8601. The month has a name, so there is no order to guess."""
    zone = re.search(r" (z|utc|[a-z]{2,3}t|[+-]\d{4}) \d{4}$", plain)
    try:
        # dateutil takes what the text lacks from the default, so two of them show whether anything is missing.
        first, second = (
            parser.parse(plain.upper(), default=default, ignoretz=True)
            for default in (datetime(2000, 1, 1), datetime(2004, 3, 2))
        )
    except (ValueError, OverflowError):
        return plain
    return f"{first} {zone[1] if zone else ''}".strip() if first == second else plain


def _moment(line: int, text: str) -> _Moment:
    plain = _plain(text)
    found = _CLOCK.fullmatch(plain)
    if found is None:
        # A spreadsheet leaves out the clock at midnight.
        if is_date(plain):
            return _Moment(plain, 0, zone="")
        raise _unreadable(line, text)
    hour, minute = int(found["hour"]), int(found["minute"])
    second = float((found["second"] or "0").replace(",", "."))
    if hour > (12 if found["half"] else 24) or minute >= 60 or second >= 61:
        raise _unreadable(line, text)
    if not (found["day"] or found["second"]):
        raise InputError(
            f"line {line}: {shown(text)} may be hours and minutes, or minutes and seconds; write it as 09:30:00"
        )
    if found["half"]:
        hour = hour % 12 + (12 if found["half"] == "p" else 0)
    minutes, zone = 60 * hour + minute, found["zone"] or ""
    if found["sign"]:
        offset = 60 * int(found["zone_hours"]) + int(found["zone_minutes"] or 0)
        minutes -= offset if found["sign"] == "+" else -offset
        zone = "utc"
    elif zone in _ZONES:
        minutes -= 60 * _ZONES[zone]
        zone = "utc"
    return _Moment(found["day"], 60 * SECOND * minutes + round(second * SECOND), zone)


def _unreadable(line: int, text: str) -> InputError:
    return InputError(f"line {line}: {shown(text)} is not a time such as 2024-05-17 09:30:00")


def _days(cells: Cells, days: list[str], dates: str | None) -> np.ndarray:
    """[R] day numbers, in the one order of day and month that fits them all, unless the order changes nothing."""
    if dates is not None:
        orders = [dates == "day_first"]
    else:
        # Only those who put the day first write dates with points.
        orders = [True] if all("." in day for day in set(days)) else [True, False]
    readings = [np.array([_day_number(day, day_first) for day in days], np.int64) for day_first in orders]
    complete = [reading for reading in readings if reading.all()]
    if not complete:
        line, text = cells[int(max(readings, key=np.count_nonzero).argmin())]
        order = f"scenario.log_dates={dates}" if dates else "the order of day and month in the other lines"
        raise InputError(f"line {line}: {shown(text)} is not a date, or does not follow {order}")
    difference = complete[0] - complete[-1]
    line, text = cells[np.abs(difference).argmax()]
    require(
        not np.ptp(difference),
        f"line {line}: {shown(text)} may have the day or the month first; "
        "say scenario.log_dates=day_first or =month_first",
    )
    return complete[0]


@lru_cache(maxsize=4096)
def _day_number(text: str, day_first: bool) -> int:
    """Counted from 1. It is 0 for what is not a date."""
    if ":" in text:
        return 0
    parts = re.findall(r"[a-z]+|\d+", re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", _WEEKDAY.sub("", text)))
    if run_together := re.fullmatch(r"((?:19|20)\d\d)([01]\d)(\d\d)|(\d\d)(\d\d)(20\d\d)", text):
        parts = [part for part in run_together.groups() if part]
    if len(parts) != 3 or any(len(part) > 10 for part in parts):
        return 0
    if len(parts[0]) == 4 and parts[0].isdigit():
        year, month, day = parts
    elif parts[0].isalpha() or not (day_first or parts[1].isalpha()):
        month, day, year = parts
    else:
        day, month, year = parts
    if len(year) not in (2, 4):
        return 0
    named = (number for number, name in enumerate(_MONTHS, 1) if re.match(name, month))
    try:
        month_number = next(named, 0) if month.isalpha() else int(month)
        return date(int(year) + (2000 if len(year) == 2 else 0), month_number, int(day)).toordinal()
    except ValueError:
        return 0
