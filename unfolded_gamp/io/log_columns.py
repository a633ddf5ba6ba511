"""The columns of a log that may hold its times or its devices, each with the form of its values."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

from unfolded_gamp.errors import InputError, counted
from unfolded_gamp.io import tables
from unfolded_gamp.io.log_headings import DEVICE, TIME, Header, heads, rank_of
from unfolded_gamp.io.time_numbers import is_stamp
from unfolded_gamp.io.times import Cells, form_of, without_midnight

# Columns that hold one part of a date or a clock each.
PARTS = {
    "year": "year|jahr|année",
    "month": "month|monat|mois",
    "day": "day|tag|jour",
    "hour": "hours?|stunde|heure",
    "minute": "min|minutes?",
    "second": "sec|seconds?|sekunde|seconde",
}
_NO_VALUE = {"", "null", "none", "nan", "nat", "n/a", "#n/a", "<na>", "\\n"}
# So many values tell a column's form.
_SAMPLE = 200


@dataclass(frozen=True, eq=False)
class Column:
    """A column's ``values`` and their ``lines``, one for each row. A missing value is empty.

    Attributes:
        form: of most values: "stamp" (a date with a clock), "date", "clock", "number", "text" or "empty".
    """

    heading: str
    values: list[str]
    lines: list[int]
    form: str

    @property
    def cells(self) -> Cells:
        return list(zip(self.lines, self.values, strict=True))

    def at(self, rows: Sequence[int]) -> "Column":
        """With those rows only."""
        return replace(self, values=[self.values[row] for row in rows], lines=[self.lines[row] for row in rows])


def read_columns(text: str, header: Header, named: Sequence[int]) -> list[Column]:
    """Those at the ``named`` positions, and those that a heading or the first values make worth a look."""
    first_rows = [cells for _, cells in islice(_rows(text, header), 10 * _SAMPLE)]
    values: dict[int, list[str]] = {}
    for at, heading in enumerate(header.headings):
        is_wanted = at in named or heads(heading, *TIME, *DEVICE, *PARTS.values())
        if is_wanted or not _is_data([_value(cells[at]) for cells in first_rows]):
            values[at] = []
    lines = []
    for line, cells in _rows(text, header):
        lines.append(line)
        for at, column in values.items():
            column.append(_value(cells[at]))
    return [Column(header.headings[at], column, lines, _form(column)) for at, column in values.items()]


def _rows(text: str, header: Header) -> Iterator[tuple[int, list[str]]]:
    """The rows below the header, with a cell for each heading."""
    width = len(header.headings)
    for line, cells in tables.rows(text, header.delimiter):
        is_comment = cells[0].startswith("#") and (len(cells) < width or cells[0].startswith("# "))
        # Exports that were joined repeat their header.
        if line <= header.line or cells == header.headings or is_comment:
            continue
        if any(cells[width:]):
            raise InputError(
                f"line {line} has {len(cells)} cells under {counted(width, 'heading')}; "
                f"quote any cell with a {header.delimiter!r}, and give row numbers a heading too"
            )
        yield line, cells + [""] * (width - len(cells))


def _value(cell: str) -> str:
    # R writes NA. In another case, that may be a name.
    return "" if cell == "NA" or cell.lower() in _NO_VALUE else cell


def _form(values: list[str]) -> str:
    filled = [value for value in values if value]
    sample = filled[:: max(len(filled) // _SAMPLE, 1)]
    forms = Counter(_form_of_value(value) for value in sample)
    # A spreadsheet leaves out the clock at midnight, and pandas gives that clock to a date.
    if forms["stamp"] and all(form_of(without_midnight(value)) == "date" for value in set(filled)):
        return "date"
    if forms["stamp"]:
        forms["stamp"] += forms.pop("date", 0)
    # Some counts look like dates by chance.
    if forms["number"] > len(sample) / 10 and all(map(str.isdigit, sample)):
        return "number"
    return forms.most_common(1)[0][0] if sample else "empty"


def _form_of_value(value: str) -> str:
    if is_stamp(value):
        return "stamp"
    return form_of(value) or ("number" if tables.is_number(value) else "text")


def _is_data(values: list[str]) -> bool:
    """Whether a column holds measurements or payloads, which neither tell a time nor name a device."""
    form = _form(values)
    if form == "number":
        return not all(re.fullmatch(r"\d*", value) for value in values)
    return form == "empty" or (form == "text" and max(map(len, values)) > 64)


def best_headed(columns: Sequence[Column], patterns: Sequence[str]) -> list[Column]:
    """Those of the ``columns`` whose headings match the earliest of the ``patterns``."""
    ranks = [rank_of(column.heading, patterns) or 0 for column in columns]
    return [column for column, rank in zip(columns, ranks, strict=True) if rank == min(ranks)]


def varies_within(column: Column, groups: Column) -> bool:
    """Whether some rows that have one value in ``groups`` differ in ``column``. Missing values do not count."""
    pairs = {pair for pair in zip(groups.values, column.values, strict=True) if all(pair)}
    return len(pairs) > len({group for group, _ in pairs})


def count_distinct(column: Column) -> int:
    return len(set(column.values) - {""})


def ambiguous(role: str, columns: Sequence[Column]) -> InputError:
    """The question to ask where several ``columns`` fit the time or the device."""
    headings = [tables.shown(column.heading) for column in columns]
    if len(set(headings)) == 1:
        return InputError(f"several columns are headed {headings[0]}, and they differ; rename all but one")
    return InputError(f"the {role} may be in {' or '.join(headings)}, which differ; say scenario.log_{role}=HEADING")
