"""CSV files as spreadsheets save them: encodings, delimiters and the spelling of numbers."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

from unfolded_gamp.errors import InputError, require, require_choice, warn

DELIMITERS = ",;\t|"
# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Terminal colour codes, control characters other than white space, and marks without width.
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f\x7f\u200b\ufeff]")
_DECIMAL_MARKS = {"point": ".", "comma": ","}


def read_text(path: Path, encoding: str | None) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    require(not raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")), f"{path} is a workbook; save the sheet as CSV")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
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
        text = re.sub("[\udc80-\udcff]", _as_windows_1252, raw.decode(errors="surrogateescape"))
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", text))


def _as_windows_1252(escaped: re.Match[str]) -> str:
    return escaped[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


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


def _number(text: str, decimal: str, grouped: bool) -> float | None:
    text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-").lstrip("'")
    grouping = "[ '’" + ("," if decimal == "." else ".") + "]"
    whole = rf"(?:[1-9]\d{{0,2}}(?:{grouping}\d{{3}})+|\d*)" if grouped else r"\d*"
    if not re.fullmatch(
        rf"[+-]?(?={re.escape(decimal)}?\d){whole}(?:{re.escape(decimal)}\d*)?(?:[eE][+-]?\d{{1,2}})?", text
    ):
        return None
    return float(re.sub(grouping, "", text).replace(decimal, "."))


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
    complete = [[value for value in reading if value is not None] for reading in readings if None not in reading]
    if not complete:
        require(not grouped, f"line {cells[readings[0].index(None)][0]}: decimal commas and points are mixed")
        return [
            by_point if by_point is not None else by_comma or 0.0 for by_point, by_comma in zip(*readings, strict=True)
        ]
    for (line, text), first, last in zip(cells, complete[0], complete[-1], strict=True):
        # Where commas part the cells, a point is a decimal point.
        require(
            first == last or (delimiter == "," and "," not in text),
            f"line {line}: '{text}' may be {first:g} or {last:g}; say scenario.decimal=point or =comma",
        )
    return complete[0]
