"""Markdown that reads as well in a terminal, and in which the user's own names stay text."""

import re
import textwrap
from collections.abc import Sequence

COLUMNS = 100
# Emphasis, code, mathematics, escapes, tags, links and entities. An underscore within a word means nothing.
_MARKUP = re.compile(r"[*`~$\\]|(?<![^\W_])_|_(?![^\W_])|<[A-Za-z/!?]|\]\(|&#?\w+;")


def literal(text: str) -> str:
    """On one line, and as code if Markdown would read anything in it."""
    text = " ".join(text.splitlines())
    if not _MARKUP.search(text):
        return text
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    return f"{fence} {text} {fence}" if "`" in text else f"{fence}{text}{fence}"


def table_cell(text: str) -> str:
    """A bar ends a cell even within code."""
    return literal(text).replace("|", r"\|")


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Padded, so that it reads as well in a terminal. The cells are plain text, in which nothing is markup."""
    header, *rows = ([table_cell(cell) for cell in row] for row in (header, *rows))
    columns = zip(header, *rows, strict=True)
    widths = [max(map(len, column)) for column in columns]
    lines = []
    for row in (header, ["-" * width for width in widths], *rows):
        padded = [cell.ljust(width) for cell, width in zip(row, widths, strict=True)]
        lines.append(f"| {' | '.join(padded)} |")
    return "\n".join(lines)


def paragraph(text: str) -> str:
    return textwrap.fill(text, COLUMNS, break_long_words=False, break_on_hyphens=False)
