"""CSV files as spreadsheets save them: encodings, delimiters and the spelling of numbers."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

from unfolded_gamp.errors import InputError, require, require_choice, warn

DELIMITERS = ",;\t|"
# A header is sought in so many first rows.
HEADER_WITHIN = 30
# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_UNICODE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
# Terminal colour codes, control characters other than white space, and marks without width.
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f\x7f\u200b\ufeff]")
_DECIMAL_MARKS = {"point": ".", "comma": ","}


def read_text(path: Path, encoding: str | None) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    require(not raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")), f"{path} is a workbook; save the sheet as CSV")
    # A byte-order mark names the encoding. It stays in the text, and goes with the other invisible marks.
    encoding = next((name for name in _UNICODE if raw.startswith("\ufeff".encode(name))), encoding)
    if encoding is None and raw.rstrip(b"\0").count(0) > len(raw) // 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"scenario.encoding={encoding} is not a known encoding") from None
    except UnicodeError:
        require(encoding is None, f"{path} is not valid {encoding}")
        # Digits are the same in every legacy code page, so only names can come out wrong.
        warn(f"{path} is not UTF-8; names are read as Windows-1252 unless scenario.encoding says otherwise")
        # What is valid UTF-8 stays so: a file edited in two programs holds both.
        legacy = bytes(range(0x80, 0x100)).decode("cp1252", errors="replace")
        text = raw.decode(errors="surrogateescape").translate(dict(enumerate(legacy, 0xDC80)))
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", text))


def rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The line number and trimmed cells of each row that is not empty."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            trimmed = [cell.strip() for cell in cells]
            if any(trimmed):
                yield reader.line_num, trimmed
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} is not valid CSV: {error}") from None


def heading_key(heading: str) -> str:
    """Without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", heading)).casefold()


def _number(text: str, decimal: str, grouped: bool) -> float | None:
    text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-").lstrip("'")
    grouping = "[ '’" + ("," if decimal == "." else ".") + "]"
    whole = rf"(?:[1-9]\d{{0,2}}(?:{grouping}\d{{3}})+|\d*)" if grouped else r"\d*"
    if not re.fullmatch(rf"[+-]?(?=[{decimal}]?\d){whole}(?:[{decimal}]\d*)?(?:[eE][+-]?\d{{1,2}})?", text):
        return None
    return float(re.sub(grouping, "", text).replace(decimal, "."))


def _first_number(values: Sequence[float | None]) -> float:
    return next(value for value in values if value is not None)


def parse_numbers(cells: Sequence[tuple[int, str]], delimiter: str, decimal: str | None, grouped: bool) -> list[float]:
    """Read (line, text) cells with the one decimal mark that fits them all.

    ``grouped`` allows thousands separators, which can make 1,234 ambiguous.
    """
    if decimal is not None:
        require_choice("scenario.decimal", decimal, _DECIMAL_MARKS)
    marks = [_DECIMAL_MARKS[decimal]] if decimal else [".", ","]
    readings = [[_number(text, mark, grouped) for _, text in cells] for mark in marks]
    for (line, text), *values in zip(cells, *readings, strict=True):
        require(any(value is not None for value in values), f"line {line}: '{text}' is not a number")
    complete = []
    for reading in readings:
        numbers = [value for value in reading if value is not None]
        if len(numbers) == len(cells):
            complete.append(numbers)
    if not complete:
        line, _ = cells[readings[0].index(None)]
        require(not grouped, f"line {line}: decimal commas and points are mixed")
        by_cell = zip(*readings, strict=True)
        return [_first_number(values) for values in by_cell]
    for (line, text), first, last in zip(cells, complete[0], complete[-1], strict=True):
        # Where commas part the cells, a point is a decimal point.
        require(
            first == last or (delimiter == "," and "," not in text),
            f"line {line}: '{text}' may be {first:g} or {last:g}; say scenario.decimal=point or =comma",
        )
    return complete[0]
