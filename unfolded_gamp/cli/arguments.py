"""A command line as Hydra must see it: flags apart from overrides, and the user's own text quoted."""

import re
import shlex
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NoReturn

from hydra._internal.utils import get_args_parser
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ChoiceSweep, Quote, QuotedString
from hydra.errors import HydraException

from unfolded_gamp.cli.text_settings import TextSetting, text_setting
from unfolded_gamp.errors import InputError, require
from unfolded_gamp.io.scenarios import CONFIG_DIR

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_NO_INTERPOLATION = re.compile(r"(?<!\\)\$\{(?![\w.]+(:.*)?\})")
_SWEEP_SYNTAX = re.compile(r"(choice|glob|range|interval|sort|shuffle|tag)\(.*\)|\{.*\}")
# Hydra reads a word as it is, and its names for a sweep's jobs are plainer without quotes.
_WORD = re.compile(r"(?!(?:true|false|inf|nan)$)[a-z_]\w*", re.ASCII | re.IGNORECASE)


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def read_arguments(arguments: Sequence[str]) -> tuple[Namespace, list[str]]:
    """Hydra's reading of the arguments, and those of them that are not overrides."""

    def refuse(message: str) -> NoReturn:
        typed = re.findall(r"(?:^|\0)--?([a-z][\w.-]*)[\0=]([^\0-][^\0]*)", "\0".join(arguments))
        meant = [f"{key.replace('-', '_')}={value}" for key, value in typed if not re.match("config-|c[dnp]$|cfg", key)]
        meant = [re.sub("^o=", "output=", re.sub("^i=", "input=", item)) for item in meant]
        raise InputError(
            f"{message}. Settings are written SETTING=VALUE, like input=FILE"
            + (f"; try {shlex.join(meant)}" if meant else "")
        )

    parser = get_args_parser()
    parser.error = refuse  # type: ignore[method-assign]
    flags, unknown = parser.parse_known_intermixed_args(arguments)
    if unknown:
        refuse(f"{unknown[0]} is not a flag")
    require(not flags.resolve or flags.cfg, "--resolve goes with --cfg job")
    modes = (flags.run, flags.multirun, flags.cfg, flags.info, flags.shell_completion)
    require(sum(map(bool, modes)) < 2, "give only one of --run, --multirun, --cfg and --info")
    for override in flags.overrides:
        require("=" in override or override.startswith("~"), f"{override} is not of the form SETTING=VALUE")
    return flags, [argument for argument in arguments if argument not in flags.overrides]


def quoted(text: str) -> str:
    return QuotedString(_NO_INTERPOLATION.sub(r"\\${", text), Quote.single).with_quotes()


def protect(override: str, sweeping: bool, command: str | None = None) -> str:
    """The override with its text quoted. In a sweep, commas still separate the jobs.

    Without a ``command``, the settings of all commands count.
    """
    written, _, value = override.partition("=")
    key = key_of(override)
    if key.isidentifier() and (CONFIG_DIR / key).is_dir() and not written.startswith("~"):
        # Hydra's command line spells "no choice" as an empty list.
        return written + "=" + re.sub(r"(?<![^,(])null(?![^,)])", "[]", value)
    setting = text_setting(key, command)
    if setting is None or not value or (sweeping and _SWEEP_SYNTAX.fullmatch(value)):
        return override
    if setting.other_values and _is_other_value(value):
        return override
    # Beside these two, resume takes a path, which may be a number.
    words = ("true", "false") if key == "resume" else ()
    items = _split(value) if sweeping else [value]
    return f"{written}={','.join(item if item.lower() in words else _protected(item, setting) for item in items)}"


def _protected(value: str, setting: TextSetting) -> str:
    if _WORD.fullmatch(value) or re.fullmatch(_QUOTED, value) or (setting.other_values and _is_other_value(value)):
        return value
    if setting.lists and re.fullmatch(r"\[.*\]", value):
        items = [item.strip() for item in _split(value[1:-1])]
        inner = replace(setting, lists=setting.other_values)
        return f"[{','.join(_protected(item, inner) for item in items if item)}]"
    return quoted(value)


def _is_other_value(value: str) -> bool:
    """Whether Hydra finds no text in it, or only within a dict."""

    def has_text(parsed: Any) -> bool:
        if isinstance(parsed, ChoiceSweep):
            return has_text(parsed.list)
        return any(map(has_text, parsed)) if isinstance(parsed, list) else isinstance(parsed, str | QuotedString)

    try:
        return not has_text(OverridesParser.create().parse_override(f"key={value}").value())
    except HydraException:
        return False


def _split(text: str) -> list[str]:
    """At the commas that are not escaped, and not within quotes, a list or an interpolation."""
    whole = rf"\s*(?:{_QUOTED}|\[.*?\])\s*(?=,|$)"
    items = re.findall(rf"(?:^|,)({whole}|(?:\\,|\{{[^{{}}]*\}}|[^,])*)", text)
    return [item if item.startswith("[") else item.replace("\\,", ",") for item in items]
