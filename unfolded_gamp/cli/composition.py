"""Hydra composes, from our configs and the user's. What it cannot compose, or we cannot use, is explained here."""

import codecs
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import JobRuntime, setup_globals
from hydra.errors import HydraException, MissingConfigException
from hydra.plugins.config_source import ConfigResult
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from unfolded_gamp.cli.arguments import key_of
from unfolded_gamp.cli.text_settings import declared_types
from unfolded_gamp.detectors.checkpoints import NEUTRAL, UNTRAINED, read_checkpoint
from unfolded_gamp.errors import InputError, did_you_mean, first_line, require
from unfolded_gamp.io.checkpoint_files import checkpoint_files
from unfolded_gamp.io.lookup import KEYS
from unfolded_gamp.io.scenarios import CONFIG_DIR, applied_settings
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.windows import Window

# The choice GROUP=auto follows the checkpoint. Without one, it is this.
AUTO = {"scenario": "antennas", "window": "default", "fronthaul": "ideal", "detector": "robust"}
# Our files hide the user's of the same name, but for these. Users may have had such files before we did.
_YIELDING = (
    *(f"detector/{name}" for name in ("somp", "group_lasso", "sbl", "amp", "lista")),
    *(f"study/{name}" for name in ("baselines", "packets")),
)


def _yielded_to(config_dir: Path | None) -> frozenset[str]:
    """Those of `_YIELDING` that the user has."""
    return frozenset(name for name in _YIELDING if config_dir and Path(config_dir, f"{name}.yaml").is_file())


def is_ours(name: str, config_dir: Path | None) -> bool:
    """Whether a config such as detector/robust is taken from our files."""
    return (CONFIG_DIR / f"{name}.yaml").exists() and name not in _yielded_to(config_dir)


def flatten(node: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Every group and setting under its dotted name."""
    for key, value in node.items():
        yield f"{prefix}{key}", value
        if isinstance(value, dict):
            yield from flatten(value, f"{prefix}{key}.")


def unresolved(config: DictConfig) -> dict[str, Any]:
    plain: Any = OmegaConf.to_container(config)
    return {key: value for key, value in plain.items() if key != "hydra"}


class FileConfigSource(file_config_source.FileConfigSource):
    """Hydra's own, which misses ``# @package`` behind a byte-order mark or ``---``. Its registry demands this name."""

    # Of the class, since Hydra builds the sources itself.
    yielded: frozenset[str] = frozenset()

    def is_config(self, config_path: str) -> bool:
        yields = self.provider == "main" and config_path.removesuffix(".yaml") in self.yielded
        return not yields and super().is_config(config_path)

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        raw = path.read_bytes()
        try:
            text = raw.decode("utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
        except UnicodeError:
            raise InputError(f"{path} is in a legacy code page; save it as UTF-8") from None
        stream = io.StringIO(text)
        stream.name = str(path)  # for YAML's messages
        header = self._get_header_dict(text.removeprefix("---"))
        return ConfigResult(self.provider, f"file://{self.path}", OmegaConf.load(stream), header)


@dataclass(frozen=True)
class Composer:
    """Hydra's own loader, on the search path of one command line. It pickles, so launchers can send it to a job.

    Attributes:
        config_name: the primary config, if it is not the command's.
        config_dir: as given by --config-dir.
        auto: by group, the config that ``auto`` stands for, where a checkpoint has changed that.
    """

    command: str
    config_name: str | None = None
    config_dir: Path | None = None
    auto: dict[str, dict[str, Any]] = field(default_factory=dict)

    def flags(self) -> list[str]:
        """Those that make a command line compose as this does."""
        flags = {"--config-name": self.config_name, "--config-dir": self.config_dir}
        return [f"{flag}={value}" for flag, value in flags.items() if value]

    def loader(self) -> ConfigLoaderImpl:
        version.setbase("1.3")
        setup_globals()
        JobRuntime().set("name", self.command)
        SourcesRegistry.instance().types["file"] = FileConfigSource
        FileConfigSource.yielded = _yielded_to(self.config_dir)
        for group, usual in AUTO.items():
            ConfigStore.instance().store("auto", {"defaults": [usual, "_self_"], **self.auto.get(group, {})}, group)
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
        searched = [item for item in overrides if key_of(item) == "hydra.searchpath"]
        found = self.loader().get_group_options(group, config_name=self.config_name or self.command, overrides=searched)
        return [option for option in found if option != "auto"]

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

    def follow_checkpoint(self, config: DictConfig, overrides: Sequence[str]) -> DictConfig:
        """Compose again with the checkpoint's values as the content of ``auto``, beneath whatever the user has set."""
        choices = (config.hydra if "hydra" in config else HydraConfig.get()).runtime.choices
        groups = [group for group in AUTO if choices.get(group) == "auto"]
        keys = ("checkpoint", "detector.checkpoint")
        found = (OmegaConf.select(config, key, throw_on_resolution_failure=False) for key in keys)
        # Most studies bring a scenario of their own.
        own_scenario = config.get("study") and not OmegaConf.select(config, "study.as_given")
        if not groups:
            return config
        checkpoint = next(filter(None, found), None)
        if checkpoint is None or own_scenario:
            return config
        auto: dict[str, Any] = {"detector": {"defaults": ["unfolded"]}}
        if groups != ["detector"] and checkpoint not in (NEUTRAL, UNTRAINED):
            # A config can be shown before its checkpoint exists. The command then says what is wrong with that.
            with suppress(InputError):
                given = list(map(str, checkpoint)) if OmegaConf.is_list(checkpoint) else str(checkpoint)
                auto |= _as_trained(checkpoint_files(given)[0], unresolved(config))
        followed = replace(self, auto=auto).compose(overrides)
        OmegaConf.copy_cache(config, followed)  # the same ${now:...}
        return followed

    def _explain(self, error: Exception, overrides: Sequence[str]) -> str:
        if isinstance(error, MissingConfigException) and error.options:
            group, _, option = str(error.missing_cfg_file).rpartition("/")
            if (group, option) == ("detector", "oracle"):
                return "the oracle is told who is active, so it runs only beside others: evaluate compare=[oracle]"
            hint = did_you_mean(option, error.options)
            message = f"{group}={option} is not one of: {', '.join(error.options)}"
            return f"{message}; {hint}" if hint else message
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

    def _known(self) -> set[str]:
        """What the command's code reads. No config file can say that, since users edit them all."""
        return set(declared_types(self.command))

    def _no_setting(self, key: str, overrides: Sequence[str] = ()) -> str:
        known = self._known()
        group, _, variable = key.partition(".")
        if any(key_of(item) == key for item in overrides) and self.options(key, overrides):
            return f"{self.command} does not load {key} by itself; write +{key}=..."
        if key in known:
            where = f"the chosen {group}" if variable else "the config"
            return f"{where} has no {key}; if it takes one, write +{key}=..."
        if group in ("names", "axes") and not did_you_mean(variable, KEYS):
            return f"{key}: after {group}. comes our key, not the file's variable: {', '.join(KEYS)}"
        if group == "labels":
            return f"labels takes a list or a mapping, such as 'labels={{{variable}:LABEL}}'"
        hint = did_you_mean(key, known) or f"`{self.command} --cfg job` lists them, and --config-dir adds your own"
        return f"{self.command} has no setting {key}; {hint}"

    def check(self, config: DictConfig, defaults: DictConfig) -> None:
        """Refuse a setting that nothing reads, wherever it was written, and one of ``defaults`` that was removed."""
        given = unresolved(config)
        known = self._known()
        text = OmegaConf.to_yaml(config)
        groups = {key.partition(".")[0] for key in known if "." in key}
        for key, value in given.items():
            inner = value if isinstance(value, dict) else {}
            parent, dot, child = str(key).partition(".")
            require(not dot, f"{key} is not read from a config file; write {child}: on its own line under {parent}:")
            if key in groups:
                advice = f"; in a config file, choose it under defaults: with - {key}: {value}" if key in AUTO else ""
                valid = isinstance(value, dict) or (value is None and key in ("study", "ranges"))
                require(valid, f"{key}={value} is not valid: {key} is a group of settings{advice}")
                if "_target_" in inner:
                    continue
                names = [f"{key}.{name}" for name in inner]
            else:
                # A key of the user's own is fine if an interpolation reads it.
                if key in known or re.search(r"\$\{" + re.escape(parent) + r"\b", text):
                    continue
                names = [f"{key}.{name}" for name in inner] or [str(key)]
            for name in names:
                if name not in known:
                    raise InputError(self._no_setting(name))
        removed = unresolved(defaults).keys() - given.keys()
        for key in known & removed:
            # A whole config of the user's own may be older than a setting.
            if not self.config_name or key in groups:
                raise InputError(f"{self.command} needs the setting {key}, so it cannot be removed")
            OmegaConf.update(config, key, unresolved(defaults)[key], force_add=True)


def _as_trained(checkpoint: str, composed: dict[str, Any]) -> dict[str, Any]:
    """A window or fronthaul setting that was edited in the group's usual file is the user's too, and stays."""
    trained = read_checkpoint(checkpoint)["unfolded_gamp"].get("provenance", {}).get("settings", {})
    usual = {"window": vars(Window()), "fronthaul": vars(Fronthaul())}
    groups = {}
    for group in {"scenario", *usual} & trained.keys() & composed.keys():
        edited = {key for key, value in usual.get(group, {}).items() if composed[group].get(key, value) != value}
        stored = applied_settings(trained[group]) if group == "scenario" else trained[group]
        # Stored text is never an interpolation.
        groups[group] = {
            key: value.replace("${", "\\${") if isinstance(value, str) else value
            for key, value in stored.items()
            if key not in edited
        }
    return groups
