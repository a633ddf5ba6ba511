"""Which settings hold the user's own text, in which Hydra must not read anything. Their declared types say so."""

import re
from dataclasses import dataclass
from functools import cache
from importlib import import_module

from unfolded_gamp.io.scenarios import CONFIG_DIR

_TEXT = {"str", "Path", "PathLike"}
_LISTS = {"list", "List", "Sequence", "tuple"}
_NO_TYPES = {"None", "NoneType", "Optional", "Union", "class"}


@dataclass(frozen=True)
class TextSetting:
    """What a setting takes beside one text.

    Attributes:
        lists: a value in brackets is a list.
        other_values: numbers, true, false and dicts are what they look like.
    """

    lists: bool
    other_values: bool


def declared_types(command: str | None) -> dict[str, str]:
    """By dotted name, the annotation of each setting of a command, or of every command."""
    commands = [command] if command else sorted(path.stem for path in CONFIG_DIR.glob("*.yaml"))
    declared: dict[str, str] = {}
    for name in commands:
        if name != "common":
            declared |= import_module(f"unfolded_gamp.cli.{name}").KEYS
    return declared


def text_setting(key: str, command: str | None) -> TextSetting | None:
    """None for a setting that takes no text, and for one that is not ours."""
    declared = declared_types(command)
    if key in declared:
        return _from_annotation(declared[key])
    # What lies inside a setting, as study.extra.shadowing does, may be anything.
    outer = key
    while outer and outer not in declared:
        outer = outer.rpartition(".")[0]
    return _from_annotation("Any") if "Any" in declared.get(outer, "") else None


@cache
def _from_annotation(annotation: str) -> TextSetting | None:
    types = {name.rpartition(".")[2] for name in re.findall(r"[A-Za-z_][\w.]*", annotation)} - _NO_TYPES
    if not types & {*_TEXT, "Any"}:
        return None
    return TextSetting(lists=bool(types & {*_LISTS, "Any"}), other_values=bool(types - _TEXT - _LISTS))
