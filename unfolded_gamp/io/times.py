"""A column of times, as servers and spreadsheets write them, in whole microseconds."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import lru_cache

import numpy as np

from unfolded_gamp.errors import InputError, require
from unfolded_gamp.io import tables

Cells = Sequence[tuple[int, str]]

SECOND = 10**6
DAY = 86_400 * SECOND
_MICROSECONDS = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3}
# Since 1973, an epoch time in one unit has been above this, which one in the next larger unit will not reach.
_EPOCH_UNITS = (("ns", 1e17), ("us", 1e14), ("ms", 1e11))
# The years 2000 to 2060, as a spreadsheet counts days.
_SERIAL_DAYS = (36_526, 58_441)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?P<day>.*?)(?:^|t|[ ,_]+)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))? ?"
    r"(?:(?P<half>[ap])\.?m\.?)? ?(?P<utc>z|utc|gmt)? ?"
    r"(?:(?P<sign>[+-])(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?(?: \(?[a-z ]+\)?|\[.+\])?)?"
)
_COMPACT = re.compile(r"^(\d{4})(\d\d)(\d\d)t(\d\d)(\d\d)(\d\d)")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_ROUNDED = re.compile(r"\d(?:[.,]\d{1,6})?E\+(?:09|1\d)")


@dataclass(frozen=True, slots=True)
class _Moment:
    """``day`` is the date as it is written, if any. ``clock`` is in microseconds, less the zone's offset."""

    day: str
    clock: int
    has_zone: bool


def parse_times(
    cells: Cells, *, unit: str | None, delimiter: str, decimal: str | None, dates: str | None
) -> np.ndarray:
    """[R] int64 microseconds from any one origin, for R (line, text) cells.

    Args:
        unit: of numbers, if the heading gives it: s, ms, us or ns.
        dates: day_first or month_first.
    """
    with_clock = sum(":" in text or bool(_COMPACT.match(text.lower())) for _, text in cells)
    if 2 * with_clock >= len(cells):
        return _from_calendar(cells, dates)
    return _from_numbers(cells, unit, delimiter, decimal)


def _from_numbers(cells: Cells, unit: str | None, delimiter: str, decimal: str | None) -> np.ndarray:
    try:
        values = np.array(tables.parse_numbers(cells, delimiter, decimal, grouped=True))
    except InputError as error:
        hint = "is not a number of seconds, or a time such as 2024-05-17 09:30:00"
        raise InputError(str(error).replace("is not a number", hint)) from None
    line, text = cells[0]
    require(
        not all(_ROUNDED.fullmatch(text) for _, text in cells),
        f"line {line}: a spreadsheet has rounded the time to '{text}'; export the column with all its digits",
    )
    if unit is None:
        like_days = _SERIAL_DAYS[0] <= values.min() and values.max() <= _SERIAL_DAYS[1] and np.ptp(values) < 366
        require(
            not (like_days and (values % 1).any()),
            f"line {line}: '{text}' may be seconds, or a spreadsheet's count of days; "
            "head the column time_s if it is seconds, or else format it as a date and time",
        )
        unit = next((name for name, least in _EPOCH_UNITS if np.median(values) >= least), "s")
    microseconds = values * _MICROSECONDS[unit]
    line, text = cells[np.abs(microseconds).argmax()]
    require(np.abs(microseconds).max() < 1e18, f"line {line}: '{text}' is too large for a time in {unit}")
    # Such as 20240517093000, which would pass for milliseconds in the year 2611.
    require(
        not all(re.fullmatch(r"20\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d[0-5]\d", text) for _, text in cells),
        f"line {line}: '{text}' looks like a date and time run together; write it as 2024-05-17 09:30:00",
    )
    return microseconds.round().astype(np.int64)


def _from_calendar(cells: Cells, dates: str | None) -> np.ndarray:
    moments = [_moment(line, text) for line, text in cells]
    first_line, first_text = cells[0]
    for (line, text), moment in zip(cells, moments, strict=True):
        same_day_form = bool(moment.day) == bool(moments[0].day)
        if moment.has_zone != moments[0].has_zone or not same_day_form:
            raise InputError(
                f"only one of '{first_text}' (line {first_line}) and '{text}' (line {line}) has a "
                f"{'time zone' if same_day_form else 'date'}; write all times the same way"
            )
    clocks = np.array([moment.clock for moment in moments], np.int64)
    if moments[0].day:
        return clocks + DAY * _days(cells, [moment.day for moment in moments], dates)
    require(
        np.diff(np.sort(clocks)).max(initial=0) < DAY // 2,
        "the times have no date, and may or may not run past midnight; add a column headed date",
    )
    return clocks


def _moment(line: int, text: str) -> _Moment:
    plain = " ".join(unicodedata.normalize("NFKC", text).lower().replace("−", "-").lstrip("'").split())
    plain = _COMPACT.sub(r"\1-\2-\3t\4:\5:\6", plain)
    found = _CLOCK.fullmatch(plain) if len(plain) < 100 else None
    unreadable = f"line {line}: '{text[:60]}' is not a time such as 2024-05-17 09:30:00"
    if found is None:
        # A spreadsheet leaves out the clock at midnight.
        require(_day_number(plain, True) or _day_number(plain, False), unreadable)
        return _Moment(plain, 0, has_zone=False)
    hour, minute = int(found["hour"]), int(found["minute"])
    second = float((found["second"] or "0").replace(",", "."))
    require(hour <= (12 if found["half"] else 24) and minute < 60 and second < 61, unreadable)
    require(
        found["day"] or found["second"],
        f"line {line}: '{text}' may be hours and minutes, or minutes and seconds; write it as 09:30:00",
    )
    if found["half"]:
        hour = hour % 12 + (12 if found["half"] == "p" else 0)
    minutes = 60 * hour + minute
    if found["sign"]:
        offset = 60 * int(found["zone_hours"]) + int(found["zone_minutes"] or 0)
        minutes -= offset if found["sign"] == "+" else -offset
    clock = 60 * SECOND * minutes + round(second * SECOND)
    return _Moment(found["day"], clock, has_zone=bool(found["utc"] or found["sign"]))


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
        raise InputError(f"line {line}: '{text}' is not a date, or does not follow {order}")
    difference = complete[0] - complete[-1]
    line, text = cells[np.abs(difference).argmax()]
    require(
        not np.ptp(difference),
        f"line {line}: '{text}' may have the day or the month first; say scenario.log_dates=day_first or =month_first",
    )
    return complete[0]


@lru_cache(maxsize=4096)
def _day_number(text: str, day_first: bool) -> int:
    """Counted from 1. It is 0 for what is not a date."""
    parts = re.findall(r"[a-z]+|\d+", _WEEKDAY.sub("", text))
    if len(parts) != 3 or any(len(part) > 9 for part in parts):
        return 0
    if len(parts[0]) == 4 and parts[0].isdigit():
        year, month, day = parts
    elif parts[0].isalpha() or not (day_first or parts[1].isalpha()):
        month, day, year = parts
    else:
        day, month, year = parts
    try:
        month_number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        return date(int(year) + (2000 if len(year) == 2 else 0), month_number, int(day)).toordinal()
    except ValueError:
        return 0
