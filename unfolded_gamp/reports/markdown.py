"""The user's own names within Markdown, written so that they read as well in a terminal."""

import re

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
