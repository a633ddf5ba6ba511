"""From a command line to a composed Hydra configuration, and on to the command."""

import difflib
import re
import sys
from collections.abc import Iterator, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfolded_gamp.cli.messages import guarded
from unfolded_gamp.errors import InputError, first_line, require
from unfolded_gamp.io.scenarios import CONFIG_DIR

# Settings whose values are the user's own text, in which Hydra's grammar must not read anything.
_TEXT = re.compile(
    r"input|output|output_dir|checkpoint|map|merge|resume|names\.\w+|scenario\.(sites|users|recording|name)"
)


def _quoted(text: str) -> str:
    return QuotedString(text.replace("${", "\\${"), Quote.single).with_quotes()


def _protect(argument: str, sweeping: bool) -> str:
    key, _, value = argument.partition("=")
    already_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    switch = key == "resume" and value.lower() in ("true", "false")
    if not _TEXT.fullmatch(key) or value in ("", "null") or already_quoted or switch or sweeping:
        return argument
    if key in ("output", "merge") and value.startswith("[") and value.endswith("]"):
        items = [item.strip().strip("'\"") for item in value[1:-1].split(",")]
        return f"{key}=[{','.join(_quoted(item) for item in items if item)}]"
    return f"{key}={_quoted(value)}"


def _keys(node: Any, prefix: str = "") -> Iterator[str]:
    for key, value in node.items():
        yield f"{prefix}{key}"
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{key}.")


def _check_names(command: str, overrides: Sequence[str]) -> None:
    """Name a mistyped setting or choice, which Hydra would answer with advice to append it."""
    groups = {folder.name for folder in CONFIG_DIR.iterdir() if any(folder.glob("*.yaml"))}
    groups &= set(re.findall(r"- (\w+):", (CONFIG_DIR / f"{command}.yaml").read_text(encoding="utf-8")))
    pairs = [override.partition("=") for override in overrides if not override.startswith(("~", "hydra"))]
    chosen = []
    for key, equals, value in pairs:
        require(equals, f"{key} is not of the form SETTING=VALUE")
        if key in groups:
            options = sorted(path.stem for path in (CONFIG_DIR / key).glob("*.yaml"))
            for option in value.split(","):
                require(option in options, f"{key}={option} is not one of: {', '.join(options)}")
            chosen.append(f"{key}={value.split(',')[0]}")
    known = {*groups, *_keys(OmegaConf.to_container(hydra.compose(command, chosen)))}
    for key, _, _ in pairs:
        if key.lstrip("+") not in known and not re.match(r"\++(trainer\.|hydra)", key):
            close = difflib.get_close_matches(key.lstrip("+"), sorted(known), 1, 0.7)
            hint = f"did you mean {close[0]}?" if close else f"`{command} --cfg job` lists them"
            raise InputError(f"{command} has no setting {key}; {hint}")


def compose(command: str, overrides: Sequence[str]) -> DictConfig:
    try:
        with hydra.initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
            _check_names(command, overrides)
            return hydra.compose(command, [_protect(override, sweeping=False) for override in overrides])
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(f"cannot apply {' '.join(overrides)}: {first_line(error)}") from None


def _run(command: str, config: DictConfig, overrides: Sequence[str]) -> None:
    try:
        missing = sorted(OmegaConf.missing_keys(config))
        require(not missing, f"{command} needs {' and '.join(f'{key}=FILE' for key in missing)}")
        settings = OmegaConf.to_container(config, resolve=True)
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key or 'a setting'}: {first_line(error)}") from None
    import_module(f"unfolded_gamp.cli.{command}").run(settings, overrides)


def _run_job(command: str, config: DictConfig) -> None:
    guarded(lambda: _run(command, config, list(HydraConfig.get().overrides.task)))


def launch(command: str, arguments: Sequence[str]) -> None:
    """A plain run leaves no Hydra folder behind. Hydra's own flags, such as --multirun, go through its main."""
    if not any(argument.startswith(("-", "hydra.mode")) for argument in arguments):
        _run(command, compose(command, arguments), arguments)
        return
    sweeping = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(arguments))
    with hydra.initialize_config_dir(str(CONFIG_DIR), version_base="1.3"):
        _check_names(command, [argument for argument in arguments if "=" in argument and argument[0] != "-"])

    def job(config: DictConfig) -> None:
        _run_job(command, config)

    original, sys.argv = sys.argv, [Path(sys.argv[0]).name, *(_protect(item, sweeping) for item in arguments)]
    try:
        hydra.main(str(CONFIG_DIR), command, version_base="1.3")(job)()
    finally:
        sys.argv = original
