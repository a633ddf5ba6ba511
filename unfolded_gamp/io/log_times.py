"""Which columns of a log tell when each report was sent, and the times that they give together."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from unfolded_gamp.errors import InputError, require
from unfolded_gamp.io import time_numbers
from unfolded_gamp.io.log_columns import PARTS, Column, ambiguous, best_headed, count_distinct, varies_within
from unfolded_gamp.io.log_headings import DATE, TIME, heads
from unfolded_gamp.io.tables import shown
from unfolded_gamp.io.times import DAY, HOUR, SECOND, Cells, parse_calendar, parse_dates

# Two columns tell the same times if they differ by a constant, to within this. One may lack the seconds.
_AGREEMENT = 61 * SECOND
# With this in front, a spreadsheet keeps a cell as text.
_TEXT_MARK = "'"
_SAY_BOTH = "say scenario.log_time=DATE+TIME with the headings of both"


def choose_times(columns: Sequence[Column]) -> list[Column]:
    """The columns with an equal claim to be the time: by their headings, or failing those by their values."""
    headed = [column for column in columns if heads(column.heading, *TIME)]
    possible = [column for column in headed if _may_be_time(column)]
    clock = _joined(columns, ("hour", "minute", "second"), ":", "clock")
    if clock is not None:
        possible = [column for column in possible if not heads(column.heading, *PARTS.values())] or [clock]
    if possible:
        return best_headed(possible, TIME)
    by_values = [column for column in columns if column.form in ("stamp", "clock")]
    # Reading a column that only has the heading says what is wrong with it.
    return by_values or headed[:1]


def _may_be_time(column: Column) -> bool:
    if column.form == "text":
        # A spelling that cannot be read must be refused, not passed over for a lesser column.
        return any(re.search(r"\d", value) for value in column.values[:100])
    if column.form == "number":
        return not heads(column.heading, PARTS["day"])
    return column.form in ("stamp", "clock")


def _joined(columns: Sequence[Column], parts: Sequence[str], separator: str, form: str) -> Column | None:
    """One column from those that hold the three ``parts`` of a date or a clock. The seconds may be absent."""
    found = []
    for part in parts:
        fitting = [column for column in columns if column.form == "number" and heads(column.heading, PARTS[part])]
        found += fitting[:1]
        if not fitting and part != "second":
            return None
    values = []
    for row in zip(*(column.values for column in found), strict=True):
        padded = [re.sub(r"^\d(?!\d)", r"0\g<0>", value.removesuffix(".0")) for value in (*row, "0")]
        values.append(separator.join(padded[:3]) if all(row) else "")
    return Column("+".join(column.heading for column in found), values, found[0].lines, form)


@dataclass(frozen=True)
class TimeReader:
    """Reads the times of a log's complete rows.

    Attributes:
        others: the columns beside the time and the device.
        date: the column of dates that the user has named.
        decimal, dates: as scenario.decimal and scenario.log_dates.
    """

    device: Column
    others: Sequence[Column]
    date: Column | None
    delimiter: str
    decimal: str | None
    dates: str | None

    def read(self, candidates: Sequence[Column], is_named: bool) -> np.ndarray:
        """[R] int64 microseconds from any one origin. The ``candidates`` must all tell the same times."""
        first, *equals = candidates
        require(
            is_named or heads(first.heading, *TIME) or not self._describes_devices(first),
            f"each device has one time under {shown(first.heading)}, so that may not be the time of its reports; "
            "say scenario.log_time=HEADING",
        )
        times, has_dates = self._read(first)
        for other in equals:
            if other.values != first.values and self._differs(other, times, within=0):
                raise ambiguous("time", candidates)
        if not has_dates and not is_named:
            # Such a column may be a duration, or in another unit. A full date and time beside it can show that.
            for other in self.others:
                is_rival = other.form == "stamp" and not self._describes_devices(other) and count_distinct(other) > 1
                if is_rival and all(other.values) and self._differs(other, times, within=_AGREEMENT):
                    raise ambiguous("time", [first, other])
        return times

    def _differs(self, column: Column, times: np.ndarray, within: int) -> bool:
        """One report cannot show that two columns agree."""
        try:
            return len(times) == 1 or bool(np.ptp(self._read(column)[0] - times) > within)
        except InputError:
            return True

    def _read(self, column: Column) -> tuple[np.ndarray, bool]:
        """The times, and whether they include their dates."""
        cells = column.cells
        line, text = cells[0]
        is_count = text.isdigit() and time_numbers.unit_of(column.heading) is not None
        if column.form == "stamp" and not (is_count and len(text) != 14):
            return parse_calendar([(line, time_numbers.spelled_stamp(text)) for line, text in cells], self.dates), True
        if column.form == "date" and ":" in text:
            return parse_calendar(cells, self.dates), True
        require(
            column.form != "date" or is_count,
            f"line {line}: {shown(text)} is a date without a time of day; if another column has that, {_SAY_BOTH}, "
            "and if these are seconds, head the column time_s",
        )
        if 2 * sum(":" in text for _, text in cells) >= len(cells) or column.form == "clock":
            return self._read_clocks(cells)
        unit = time_numbers.unit_of(column.heading)
        clocks = time_numbers.as_clocks(cells, column.heading) if unit is None else None
        is_dated = self.date is not None or bool(self._date_columns())
        if clocks and time_numbers.are_clocks(cells, column.heading, is_dated):
            return self._read_clocks(clocks)
        counts = time_numbers.parse_counts(cells, unit=unit, delimiter=self.delimiter, decimal=self.decimal)
        if time_numbers.is_epoch(counts):
            return counts, True
        # Without a unit, small numbers beside a date may be its hours, its minutes or a share of it.
        may_be_of_day = unit is not None or (clocks is None and counts.max() > 2400 * SECOND)
        return self._with_days(column, counts, may_be_of_day), False

    def _read_clocks(self, cells: Cells) -> tuple[np.ndarray, bool]:
        """A clock alone gets the date of its row."""
        is_alone = [bool(re.match(r"'?\d\d? ?[:h]", text)) for _, text in cells]
        date = self._date_column() if any(is_alone) else None
        if date is None:
            times = parse_calendar(cells, self.dates)
            has_long_gap = np.diff(np.sort(times)).max(initial=0) >= DAY // 2
            require(
                not (all(is_alone) and (has_long_gap or self._start_again(times))),
                "the times have no date, and may or may not run past midnight; add a column headed date",
            )
            return times, not all(is_alone)
        dated = []
        for (line, text), day, needs_date in zip(cells, date.values, is_alone, strict=True):
            if needs_date and not day:
                raise InputError(f"line {line} has no date under {shown(date.heading)}; give every row its date")
            dated.append((line, f"{time_numbers.spelled_date(day)} {text.lstrip(_TEXT_MARK)}" if needs_date else text))
        times = parse_calendar(dated, self.dates)
        require(
            count_distinct(date) > 1 or not self._start_again(times),
            f"the times run past midnight, but {shown(date.heading)} has one date for all; give every row its own date",
        )
        return times, True

    def _date_columns(self) -> list[Column]:
        """Those headed as the date, or else those whose values are dates."""
        if joined := _joined(self.others, ("year", "month", "day"), "-", "date"):
            return [joined]
        headed = [column for column in self.others if heads(column.heading, DATE) and column.form != "empty"]
        by_values = [column for column in self.others if column.form == "date"]
        return [column for column in headed if column.form == "date"] or by_values or headed

    def _date_column(self) -> Column | None:
        if self.date is not None:
            return self.date
        columns = self._date_columns()
        if not columns:
            return None
        first = columns[0]
        listed = " or ".join(shown(column.heading) for column in columns)
        alike = not any(varies_within(first, other) or varies_within(other, first) for other in columns[1:])
        require(alike, f"the date may be in {listed}, which differ; {_SAY_BOTH}")
        require(
            heads(first.heading, DATE) or not self._describes_devices(first),
            f"each device has one date under {listed}, so that may not be the date of its reports; "
            f"if it is, {_SAY_BOTH}, and otherwise remove the column",
        )
        return first

    def _describes_devices(self, column: Column) -> bool:
        """As the day does on which each was installed."""
        devices_recur = 2 * count_distinct(self.device) <= len(self.device.values)
        return devices_recur and count_distinct(column) > 1 and not varies_within(column, self.device)

    def _start_again(self, clocks: np.ndarray) -> bool:
        """Whether a device's ``clocks`` [R] jump back by over half a day, in a log that is otherwise in order."""
        _, devices = np.unique(self.device.values, return_inverse=True)
        by_device = devices.argsort(kind="stable")
        steps = np.diff(clocks[by_device])[np.diff(devices[by_device]) == 0]
        if (steps < 0).sum() > (steps > 0).sum():
            steps = -steps
        return len(steps) >= 8 and bool((steps < 0).mean() <= 0.25 and steps.min() < -DAY // 2)

    def _with_days(self, column: Column, counts: np.ndarray, may_be_of_day: bool) -> np.ndarray:
        """``counts`` [R], in microseconds, may run on from one date to the next, or start again on each."""
        columns = self._date_columns() if self.date is None else [self.date]
        is_unformatted = any(time_numbers.is_serial_date(each.values[0]) for each in columns)
        require(
            may_be_of_day or not is_unformatted or counts.max() >= SECOND,
            f"the numbers under {shown(column.heading)} may be a spreadsheet's shares of a day; format them as times",
        )
        varying = [each for each in columns if count_distinct(each) > 1 and not self._describes_devices(each)]
        if not varying:
            return counts
        date = varying[0]
        says_date = self.date is not None or heads(date.heading, DATE, ".*(?:date|day|datum).*")
        if not says_date and (np.diff(counts) >= 0).all():
            return counts
        runs_on = _runs_on(counts, date.values)
        within_day = says_date and may_be_of_day and counts.min() >= 0 and counts.max() <= DAY
        # In a few rows, the times of day can rise from date to date by chance.
        if runs_on and not (within_day and len(counts) < 20 and counts.min() > 0):
            return counts
        require(
            within_day and date.form == "date" and (not runs_on or self.date is not None),
            f"the numbers under {shown(column.heading)} may count from the log's start or from each date under "
            f"{shown(date.heading)}, or have another unit; write them as 09:30:00, give the unit as in time_s or "
            "time_h, or remove the dates",
        )
        dates = replace(date, values=[time_numbers.spelled_date(day) for day in date.values])
        return counts + DAY * parse_dates(dates.cells, self.dates)


def _runs_on(counts: np.ndarray, days: Sequence[str]) -> bool:
    """Whether each of the ``days`` has a stretch of the ``counts`` [R] to itself, of a length that fits a day."""
    _, labels = np.unique(days, return_inverse=True)
    order = counts.argsort(kind="stable")
    stretches = np.split(counts[order], np.flatnonzero(np.diff(labels[order])) + 1)
    if len(stretches) > labels.max() + 1:
        return False
    # Summer time takes an hour from one day, and adds one to another.
    covers_inner_days = np.ptp(counts) >= (len(stretches) - 2) * (DAY - HOUR)
    return bool(covers_inner_days) and all(np.ptp(stretch) <= DAY + HOUR for stretch in stretches)
