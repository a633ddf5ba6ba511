"""The error and the warning that users see."""

import difflib
import re
import unicodedata
import warnings
from collections.abc import Collection


class InputError(ValueError):
    """A setting or a file cannot be used. The message is one line that names the cause."""

    def __str__(self) -> str:
        return printable(super().__str__())


class DetectionWarning(UserWarning):
    """A result was produced, but something about it deserves a look."""


class Interrupted(KeyboardInterrupt):
    """A signal stopped the work. ``status`` is the exit status by which a shell reports that signal."""

    def __init__(self, message: str, signal_number: int = 2) -> None:
        super().__init__(message)
        self.status = 128 + signal_number


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    require(value in choices, f"{name}={value} is not one of: {', '.join(choices)}")


def require_at_least(name: str, value: float, lowest: float) -> None:
    require(lowest <= value < float("inf"), f"{name} must be at least {lowest} and finite, got {value}")


def require_positive(name: str, value: float) -> None:
    require(0 < value < float("inf"), f"{name} must be positive and finite, got {value}")


def nearest(word: str, known: Collection[str]) -> str:
    """The known word that was probably meant. Empty if nothing is close."""
    with_unit = f"{word}_db"
    if with_unit in known:
        return with_unit
    matches = difflib.get_close_matches(str(word), sorted(known), n=1, cutoff=0.7)
    return matches[0] if matches else ""


def did_you_mean(word: str, known: Collection[str]) -> str:
    meant = nearest(word, known)
    return f"did you mean {meant}?" if meant else ""


def counted(count: int, noun: str, plural: str = "") -> str:
    """A count with its noun: "1 AP", "1,200 APs". ``plural`` is for a noun that does not just add an s."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def first_line(error: BaseException) -> str:
    """A library's complaint, cut to fit inside one of our messages. Binary data that it quotes is left out."""
    lines = str(error).strip().splitlines()
    if not lines:
        return type(error).__name__
    line = lines[0]
    has_binary = printable(line) != line or re.search(r"\\x[01][0-9a-f]", line)
    return re.sub(r""":? b?['"].*""", "", line) if has_binary else line


def printable(text: str) -> str:
    """With a mark in place of each control character, which a damaged file must not send to a terminal."""
    return "".join(letter if letter.isprintable() or _is_blank(letter) else "?" for letter in text)


def _is_blank(letter: str) -> bool:
    return letter in "\t\n" or unicodedata.category(letter) == "Zs"


def warn(message: str) -> None:
    warnings.warn(printable(message), DetectionWarning, stacklevel=3)
