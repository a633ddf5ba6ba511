"""Hydra composes, from our configs and the user's. What it cannot compose, or we cannot use, is explained here."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.utils import JobRuntime, setup_globals
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from unfolded_gamp.cli.arguments import key_of
from unfolded_gamp.errors import InputError, did_you_mean, first_line, require
from unfolded_gamp.io.scenarios import CONFIG_DIR


def flatten(node: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Every group and setting under its dotted name."""
    for key, value in node.items():
        yield f"{prefix}{key}", value
        if isinstance(value, dict):
            yield from flatten(value, f"{prefix}{key}.")


def unresolved(config: DictConfig) -> dict[str, Any]:
    plain: Any = OmegaConf.to_container(config)
    return {key: value for key, value in plain.items() if key != "hydra"}


@dataclass(frozen=True)
class Composer:
    """Hydra's own loader, on the search path of one command line. It pickles, so launchers can send it to a job.

    Attributes:
        config_name: the primary config, if it is not the command's.
        config_dir: as given by --config-dir.
    """

    command: str
    config_name: str | None = None
    config_dir: Path | None = None

    def flags(self) -> list[str]:
        """Those that make a command line compose as this does."""
        flags = {"--config-name": self.config_name, "--config-dir": self.config_dir}
        return [f"{flag}={value}" for flag, value in flags.items() if value]

    def loader(self) -> ConfigLoaderImpl:
        version.setbase("1.3")
        setup_globals()
        JobRuntime().set("name", self.command)
        path = create_config_search_path(str(CONFIG_DIR))
        if self.config_dir is not None:
            path.prepend("command-line", f"file://{self.config_dir}", SearchPathQuery(provider="schema"))
        return ConfigLoaderImpl(path)

    def load(self, overrides: Sequence[str], sweeping: bool = False) -> DictConfig:
        """The config with its ``hydra`` node. In a sweep, the swept settings keep their defaults."""
        mode = RunMode.MULTIRUN if sweeping else RunMode.RUN
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "provider=hydra.searchpath")
            return self.loader().load_configuration(self.config_name or self.command, list(overrides), mode)

    def options(self, group: str, overrides: Sequence[str]) -> list[str]:
        name = self.config_name or self.command
        return self.loader().get_group_options(group, config_name=name, overrides=search_path(overrides))

    @contextmanager
    def explaining(self, overrides: Sequence[str], also: tuple[type[Exception], ...] = ()) -> Iterator[None]:
        """Turn what Hydra raises into one line."""
        kinds: tuple[type[Exception], ...] = (HydraException, OmegaConfBaseException, YAMLError, *also)
        try:
            yield
        except InputError:
            raise
        except kinds as error:
            raise InputError(self._explain(error, overrides)) from None

    def compose(self, overrides: Sequence[str], sweeping: bool = False) -> DictConfig:
        with self.explaining(overrides, (ValueError, OSError, UserWarning)):
            return self.load(overrides, sweeping)

    def _explain(self, error: Exception, overrides: Sequence[str]) -> str:
        if isinstance(error, MissingConfigException) and error.options:
            group, _, option = str(error.missing_cfg_file).rpartition("/")
            hint = did_you_mean(option, error.options)
            return f"{group}={option} is not one of: {', '.join(error.options)}" + (hint and f"; {hint}")
        if unknown := re.match(r"Could not override '([^']+)'", str(error)):
            return self._no_setting(unknown[1], overrides)
        if whole := re.match(r"Error merging override \+*(names|axes)=", str(error)):
            return f"{whole[1]} is set key by key, such as {whole[1]}.received=..."
        if isinstance(error, UserWarning):
            return f"hydra.searchpath: {str(error).partition('path=')[2]}"
        if isinstance(error, YAMLError):
            return f"a config is not valid YAML: {' '.join(str(error).split())}"
        culprit = getattr(error, "override", None) or " ".join(overrides) or "the config"
        lines = [first_line(each) for each in (error, error.__cause__) if each and str(each).strip()]
        advice = "; a list takes [brackets], and a sweep --multirun" if "Ambiguous value" in str(error) else ""
        return f"cannot apply {culprit}: {': '.join(dict.fromkeys(lines))}{advice}"

    def _no_setting(self, key: str, overrides: Sequence[str]) -> str:
        groups = [
            item for item in overrides if re.fullmatch(r"\+?\w+=.*", item) and self.options(key_of(item), overrides)
        ]
        if any(key_of(item) == key for item in groups):
            return f"{self.command} does not load {key} by itself; write +{key}=..."
        defaults = dict(flatten(unresolved(Composer(self.command).load([]))))
        known = {*defaults, *(["study"] if self.command == "evaluate" else [])}
        with suppress(HydraException, ValueError):
            known = {*known, *dict(flatten(unresolved(self.load([*search_path(overrides), *groups], True))))}
        if key in known:
            return f"the chosen {key.partition('.')[0]} has no {key}; if it takes one, write +{key}=..."
        group, _, variable = key.partition(".")
        if group in ("names", "axes"):
            ours = [name.partition(".")[2] for name in defaults if name.startswith(f"{group}.")]
            if not did_you_mean(variable, ours):
                return f"{key}: after {group}. comes our key, not the file's variable: {', '.join(ours)}"
        hint = did_you_mean(key, known) or f"`{self.command} --cfg job` lists them, and --config-dir adds your own"
        return f"{self.command} has no setting {key}; {hint}"

    def check(self, config: DictConfig, defaults: DictConfig) -> None:
        """Refuse a setting that was removed, and one that nothing reads. Groups are checked as they are built."""
        given, needed = unresolved(config), unresolved(defaults)
        for key, default in needed.items():
            require(key in given, f"{self.command} needs the setting {key}, so it cannot be removed")
            if isinstance(default, dict):
                require(isinstance(given[key], dict), f"{key}={given[key]} is not valid: {key} is a group of settings")
        text, groups = OmegaConf.to_yaml(config), {*defaults.hydra.runtime.choices, "trainer", "hydra"}
        known = dict(flatten(needed))
        for key, value in flatten({key: value for key, value in given.items() if key not in groups}):
            # A key of the user's own is fine if an interpolation reads it.
            own = re.search(r"\$\{" + re.escape(key.partition(".")[0]) + r"\b", text)
            if key not in known and not isinstance(value, dict) and not own:
                hint = did_you_mean(key, known) or "if it is a config group of yours, give its --config-dir"
                raise InputError(f"{self.command} has no setting {key}; {hint}")


def search_path(overrides: Sequence[str]) -> list[str]:
    return [item for item in overrides if key_of(item) == "hydra.searchpath"]
