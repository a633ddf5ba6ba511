"""CSV files as spreadsheets save them: encodings, delimiters and the spelling of numbers."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path

from unfolded_gamp.errors import InputError, require, require_choice, warn
from unfolded_gamp.io.unpacking import read_unpacked

DELIMITERS = ",;\t|"
# A header is sought within so much of the text.
_HEADER_ROWS, _HEADER_BYTES = 30, 1_000_000
# So many first bytes tell what kind of file it is.
_SNIFFED = 65_536
# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_UNICODE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
_COLOUR_CODE, _CONTROL = r"\x1b\[[\d;]*m", r"[\x00-\x08\x0e-\x1f\x7f]"
# Terminal colour codes, control characters other than white space, and marks without width.
_INVISIBLE = re.compile(rf"{_COLOUR_CODE}|{_CONTROL}|[\u200b\ufeff]")
_DECIMAL_MARKS = {"point": ".", "comma": ","}


def read_text(path: Path, encoding: str | None) -> str:
    raw = read_unpacked(path)
    # A byte-order mark names the encoding. It stays in the text, and goes with the other invisible marks.
    encoding = next((name for name in _UNICODE if raw.startswith("\ufeff".encode(name))), encoding)
    if encoding is None:
        encoding = _unmarked_utf_16(raw)
    try:
        start = raw[:_SNIFFED].decode(encoding or "utf-8", errors="replace")
        require(not _is_binary(start), f"{path} is not a text file; export the table as CSV")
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


def _unmarked_utf_16(raw: bytes) -> str | None:
    """In UTF-16, digits and delimiters have a zero byte, always on the same side."""
    start = raw[:_SNIFFED].rstrip(b"\0")
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) <= max(len(start) // 4, 10 * min(even, odd)):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _is_binary(start: str) -> bool:
    """A tenth of random bytes are control characters. Text has a stray one, or a run of zeros after a power cut."""
    text = re.sub(_COLOUR_CODE, "", start)
    runs = re.findall(f"{_CONTROL}+", text)
    lines = text.count("\n") + text.count("\r")
    # A serial logger may put one or two into every line, but always the same.
    is_beyond_a_logger = len(runs) > 2 * lines + 1 or len(set("".join(runs))) > 10
    return is_beyond_a_logger and len(runs) > len(text) / 200


def rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The line number and trimmed cells of each row that is not empty. A quote that is left open is refused."""
    lines = io.StringIO(text, newline=None).readlines()
    # Only a quote that is still open takes this further line into its row.
    reader = csv.reader(chain(lines, ["\n"]), delimiter=delimiter, skipinitialspace=True)
    lines_before = width = 0
    try:
        for cells in reader:
            is_open = bool(cells) and reader.line_num > len(lines)
            if reader.line_num > lines_before + 1 and not is_open:
                is_open = _swallows_rows(lines[lines_before : reader.line_num], delimiter, width or len(cells))
            if is_open:
                raise _open_quote(lines_before + 1)
            lines_before = reader.line_num
            trimmed = [cell.strip() for cell in cells]
            if any(trimmed):
                width = len(cells)
                yield reader.line_num, trimmed
    except csv.Error as error:
        if reader.line_num > lines_before + 1:
            raise _open_quote(lines_before + 1) from None
        raise InputError(f"line {reader.line_num} is not valid CSV: {error}") from None


def _open_quote(line: int) -> InputError:
    return InputError(f'line {line} opens a quote (") that its cell does not close; close it or remove it')


def _swallows_rows(lines: list[str], delimiter: str, width: int) -> bool:
    """Whether a row of several ``lines`` has a stray quote that a later one closed, rather than a note with breaks.

    Then it ends in the middle of a cell, or a later line is a row itself: ``width`` cells, and numbers as in the first.
    """
    try:
        unpadded = [re.sub('" +', '"', line) for line in lines]
        list(csv.reader(unpadded, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return True

    def numbers(cells: list[str]) -> set[int]:
        return {at for at, cell in enumerate(cells) if re.match(r'[ "+-]*\d', cell)}

    first, *later = (line.split(delimiter) for line in lines)
    return any(len(cells) >= width and numbers(cells) & numbers(first) for cells in later)


def first_rows(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """Those of `rows` that may be the header. The delimiter may be wrong, so a fault only ends them."""
    found = []
    with suppress(InputError):
        for row in islice(rows(text[:_HEADER_BYTES], delimiter), _HEADER_ROWS):
            found.append(row)
    return found


def require_readable_start(text: str) -> None:
    """Where no header was found, name a fault that may have hidden it."""
    start = text[:_HEADER_BYTES]
    list(islice(rows(start, max(DELIMITERS, key=start.count)), _HEADER_ROWS))


def shown(cell: str) -> str:
    """A cell in quotes, short and on one line, for a message."""
    text = " ".join(cell.split())
    return f"'{text}'" if len(text) <= 60 else f"'{text[:57]}...'"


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


def is_number(text: str) -> bool:
    """With either decimal mark."""
    return any(_number(text, mark, grouped=True) is not None for mark in ".,")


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
        if all(value is None for value in values):
            raise InputError(f"line {line}: {shown(text)} is not a number")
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
