"""A column of times that are written as numbers: counts of a unit, or the digits of a date and a clock run together."""

import re
import unicodedata
from datetime import date, timedelta

import numpy as np

from unfolded_gamp.errors import InputError, require
from unfolded_gamp.io import tables
from unfolded_gamp.io.tables import shown
from unfolded_gamp.io.times import DAY, HOUR, SECOND, Cells, without_midnight

# The words for each unit, by its length in microseconds.
_UNITS = {
    1e-3: "ns|nsec|nanos|nanose[ck](?:onds?|unden|ondes)",
    1.0: "us|μs|usec|micros|mi[ck]rose[ck](?:onds?|unden|ondes)",
    1e3: "ms|msecs?|millis|millise[ck](?:onds?|unden|ondes)",
    SECOND: "s|se[ck]|secs|seconds?|sekunden|secondes|segundos",
    60 * SECOND: "min|mins|minutes?|minuten|minutos",
    HOUR: "h|hrs?|hours?|std|stunden|heures|horas",
    DAY: "d|days|tagen?|jours|dias",
}
UNIT_WORDS = "|".join(_UNITS.values())
# Units whose length no file tells.
_UNKNOWN_UNITS = r"m|ticks?|samples|cycles|slots|frames|symbols|jiffies|ps|cs|ds|weeks|months|years"
# An epoch time has been above this many seconds since 1973.
_EPOCH = 1e8
# The years 2000 to 2060, as a spreadsheet counts days.
_SERIAL_DAYS = (36_526, 58_441)
_ROUNDED = re.compile(r"\d(?:[.,]\d{1,6})?E\+(?:09|1\d)")

_MONTH, _DAY, _HOUR, _SIXTY = r"(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12]\d|3[01])", r"(?:[01]\d|2[0-3])", r"[0-5]\d"
# 202502032100, to which seconds and their fraction may be added. As epoch times, these would lie centuries away.
_STAMP = re.compile(
    rf"'?(?P<date>(?:199|20\d)\d{_MONTH}{_DAY})(?P<hour>{_HOUR})(?P<minute>{_SIXTY})"
    rf"(?:(?P<second>{_SIXTY})(?:[.,](?P<fraction>\d+)|(?P<milliseconds>\d{{3}}))?|\.0)?(?P<zone>Z|[+-]\d\d:?\d\d)?"
)
# Dates run together that could be counts as well, or whose order is open.
_UNSURE_STAMP = re.compile(
    rf"20\d\d{_MONTH}{_DAY}{_HOUR}?|[2-4]\d{_MONTH}{_DAY}{_HOUR}(?:{_SIXTY}){{1,2}}"
    rf"|[0-3]?\d[0-3]\d20\d\d{_HOUR}(?:{_SIXTY}){{1,2}}|[0-3]\d[0-3]\d[2-4]\d{_HOUR}(?:{_SIXTY}){{2}}"
)


def unit_of(heading: str) -> float | None:
    """In microseconds, the last unit that a heading names: time_ms_utc, Time (min), timeMs, t [10 ms]."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|\bUS/", " ", unicodedata.normalize("NFKC", heading)).casefold()
    spaced = re.sub(r"[\W_]+", " ", re.sub(r"(time(?:stamp)?)(?=[mun]s|min|sec)", r"\1 ", spaced))
    # In front of the noun, as in min_time, it is no unit.
    if found := re.findall(rf"\b(?:(10+) ?)?({UNIT_WORDS})\b(?! time)", spaced):
        multiple, word = found[-1]
        return int(multiple or 1) * next(length for length, words in _UNITS.items() if re.fullmatch(words, word))
    unknown = re.search(rf"(?:time\w*|zeit|\bt) (?:in )?({_UNKNOWN_UNITS})\b", spaced)
    if unknown:
        raise InputError(
            f"the column {shown(heading)} counts in '{unknown[1]}', whose length is not known; "
            "give the times in s, ms, us, ns, min, h or d, and head the column time_s or likewise"
        )
    return None


def is_stamp(text: str) -> bool:
    """Whether it is a date and a clock run together."""
    return bool(_STAMP.fullmatch(text))


def spelled_stamp(text: str) -> str:
    """20250203210000 as "20250203 21:00:00.0". Any other text stays."""
    found = _STAMP.fullmatch(text)
    if found is None:
        return text
    second = f"{found['second'] or '00'}.{found['fraction'] or found['milliseconds'] or 0}"
    return f"{found['date']} {found['hour']}:{found['minute']}:{second}{found['zone'] or ''}"


def is_serial_date(text: str) -> bool:
    """Whether it can be a spreadsheet's count of days."""
    return bool(re.fullmatch(r"\d{5}", text)) and _SERIAL_DAYS[0] <= int(text) <= _SERIAL_DAYS[1]


def spelled_date(text: str) -> str:
    """A cell of a column of dates, without the clock 00:00, and with 45691 as 2025-02-03."""
    return str(date(1899, 12, 30) + timedelta(int(text))) if is_serial_date(text) else without_midnight(text)


def as_clocks(cells: Cells, heading: str) -> Cells | None:
    """210000 or 2100 as 21:00:00, if every cell can be read so. A spreadsheet drops the zeros in front."""
    digits = [re.fullmatch(r"'?(\d{1,6})([.,]\d+)?Z?", text) for _, text in cells]
    parts = [found.groups("") for found in digits if found]
    if len(parts) < len(cells):
        return None
    has_seconds = "hhmmss" in tables.heading_key(heading) or any(len(whole) > 4 for whole, _ in parts)
    clocks = []
    for (line, _), (whole, fraction) in zip(cells, parts, strict=True):
        clock = whole.zfill(6) if has_seconds else whole.zfill(4) + "00"
        if not re.fullmatch(_HOUR + 2 * _SIXTY, clock) or (fraction.strip(".,0") and not has_seconds):
            return None
        clocks.append((line, f"{clock[:2]}:{clock[2:4]}:{clock[4:]}{fraction}"))
    return clocks


def are_clocks(cells: Cells, heading: str, dated: bool) -> bool:
    """Whether numbers that `as_clocks` can read are clocks rather than seconds. Where that is open, they are refused.

    Args:
        dated: a column of dates stands beside them.
    """
    if "hhmm" in tables.heading_key(heading):
        return True
    digits = {re.findall(r"\d+", text)[0] for _, text in cells}
    values = np.array([int(text) for text in digits])
    widths = {len(text) for text in digits}
    is_padded = widths in ({4}, {6}) and any(text.startswith("0") for text in digits)
    # So many counts of seconds would not all skip 60 to 99.
    skips_sixties = len(values) >= 20 and any(
        len(set(values // place % 100)) >= 10 and np.ptp(values) > 100 * place for place in (1, 100)
    )
    if dated:
        is_sure = is_padded or widths == {6} or (skips_sixties and values.max() >= 1000)
        is_likely = skips_sixties or widths <= {5, 6} or widths <= {3, 4}
    else:
        is_sure = is_padded and skips_sixties
        differs_from_seconds = np.ptp(values // 100) > 0
        is_likely = skips_sixties or (differs_from_seconds and len(values) >= 3 and (is_padded or widths == {6}))
    if is_likely and not is_sure:
        line, text = max(cells, key=lambda cell: len(cell[1]))
        raise InputError(
            f"line {line}: {shown(text)} may be seconds, or a clock without its colons; "
            "head the column time_s, time_hhmm or time_hhmmss"
        )
    return is_sure


def parse_counts(cells: Cells, *, unit: float | None, delimiter: str, decimal: str | None) -> np.ndarray:
    """[R] int64 microseconds, for R counts of ``unit`` microseconds. Without one, they are seconds or epoch times."""
    try:
        values = np.array(tables.parse_numbers(cells, delimiter, decimal, grouped=True))
    except InputError as error:
        hint = "is not a number of seconds, or a time such as 2024-05-17 09:30:00"
        raise InputError(str(error).replace("is not a number", hint)) from None
    line, text = cells[0]
    require(
        not all(_ROUNDED.fullmatch(text) for _, text in cells),
        f"line {line}: a spreadsheet has rounded the time to {shown(text)}; export the column with all its digits",
    )
    typical = np.median(values)
    # Over epoch times, time_min is the earliest of something.
    if unit is None or (unit > SECOND and typical >= _EPOCH):
        _refuse_dates(cells, values)
        unit = next((length for length in (1e-3, 1.0, 1e3) if typical * length >= _EPOCH * SECOND), SECOND)
    microseconds = values * unit
    line, text = cells[np.abs(microseconds).argmax()]
    require(np.abs(microseconds).max() < 1e18, f"line {line}: {shown(text)} is too large for a time")
    if unit > SECOND:
        # 23 minutes are 0.383333 hours, which must not fall into the frame before.
        whole_seconds = microseconds.round(-6)
        microseconds = whole_seconds if np.abs(whole_seconds - microseconds).max() < SECOND / 20 else microseconds
    return microseconds.round().astype(np.int64)


def is_epoch(microseconds: np.ndarray) -> bool:
    return bool(np.median(microseconds) >= _EPOCH * SECOND)


def _refuse_dates(cells: Cells, values: np.ndarray) -> None:
    """Numbers without a unit that may be dates."""
    line, text = cells[0]
    like_days = _SERIAL_DAYS[0] <= values.min() and values.max() <= _SERIAL_DAYS[1] and np.ptp(values) < 366
    require(
        not (like_days and (values % 1).any()),
        f"line {line}: {shown(text)} may be seconds, or a spreadsheet's count of days; "
        "head the column time_s or time_days",
    )
    require(
        not all(_UNSURE_STAMP.fullmatch(text) for _, text in cells),
        f"line {line}: {shown(text)} may be a count, or the digits of a date run together; "
        "head the column time_s or time_ms, or write the times as 2024-05-17 09:30:00",
    )
