"""A command line as Hydra must see it: flags apart from overrides, and the user's own text quoted."""

import re
import shlex
from argparse import Namespace
from collections.abc import Sequence
from typing import NoReturn

from hydra._internal.utils import get_args_parser
from hydra.core.override_parser.types import Quote, QuotedString

from unfolded_gamp.errors import InputError, require
from unfolded_gamp.io.scenarios import CONFIG_DIR

# Settings whose values are the user's own text, in which Hydra's grammar must not read anything.
TEXT = re.compile(
    r"input|output|output_dir|(detector\.)?checkpoint|map|plot|merge|resume|survey|names\.\w+"
    r"|scenario\.(sites|users|recording|survey|name|pilots)|compare|study\.(detectors|extra\.\w+)"
)
# Those that also take a list.
_LISTS = re.compile(r"output|merge|compare|study\.detectors|names\.\w+")
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_NO_INTERPOLATION = re.compile(r"(?<!\\)\$\{(?![\w.]+(:.*)?\})")
_SWEEP_SYNTAX = re.compile(r"(choice|glob|range|sort|shuffle|tag)\(.*\)|\{.*\}")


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


def protect(override: str, sweeping: bool) -> str:
    """The override with its text quoted. In a sweep, commas still separate the jobs."""
    written, _, value = override.partition("=")
    key = key_of(override)
    if key.isidentifier() and (CONFIG_DIR / key).is_dir() and not written.startswith("~"):
        # Hydra's command line spells "no choice" as an empty list.
        return written + "=" + re.sub(r"(?<![^,(])null(?![^,)])", "[]", value)
    if not TEXT.fullmatch(key) or not value or (sweeping and _SWEEP_SYNTAX.fullmatch(value)):
        return override
    items = _split(value) if sweeping else [value]
    return f"{written}={','.join(_protected(key, item) for item in items)}"


def _protected(key: str, value: str) -> str:
    words = ("null", "true", "false") if key == "resume" else ("null",)
    if value.lower() in words or re.fullmatch(_QUOTED, value) or (key.startswith("study") and value.startswith("{")):
        return value
    if _LISTS.fullmatch(key) and re.fullmatch(r"\[.*\]", value):
        items = [item.strip() for item in _split(value[1:-1])]
        return f"[{','.join(_protected('', item) for item in items if item)}]"
    return quoted(value)


def _split(text: str) -> list[str]:
    """At the commas that are not escaped, and not within quotes, a list or an interpolation."""
    whole = rf"\s*(?:{_QUOTED}|\[.*?\])\s*(?=,|$)"
    items = re.findall(rf"(?:^|,)({whole}|(?:\\,|\{{[^{{}}]*\}}|[^,])*)", text)
    return [item if item.startswith("[") else item.replace("\\,", ",") for item in items]
