"""What a command knows about how it was called, beyond its settings."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from unfolded_gamp.cli.arguments import key_of, quoted
from unfolded_gamp.cli.composition import Composer, flatten, is_ours, unresolved


class Invocation(list[str]):
    """The overrides of one job, and the configs that it can reach. ``runtime`` is its ``hydra`` node."""

    def __init__(
        self, overrides: Sequence[str], composer: Composer, config: DictConfig, defaults: DictConfig, runtime: Any
    ) -> None:
        super().__init__(overrides)
        self.composer = composer
        self._config, self._runtime = config, runtime
        self._detectors: dict[str, dict[str, Any]] = {}

    @property
    def sweeping(self) -> bool:
        return self._runtime.mode == RunMode.MULTIRUN

    def given(self) -> set[str]:
        """What was typed, or differs from the command's own files. For reports: no behaviour may depend on it."""
        ours = Composer(self.composer.command).load([])
        choices, usual = self._runtime.runtime.choices, ours.hydra.runtime.choices
        defaults = dict(flatten(unresolved(ours)))
        values = dict(flatten(unresolved(self._config)))
        changed = {key for key, value in values.items() if not isinstance(value, dict) and value != defaults.get(key)}
        chosen = {group for group in usual if choices.get(group) != usual[group]}
        typed = {key_of(override) for override in self}
        return typed | changed | chosen

    def scenario_changes(self) -> set[str]:
        """The scenario's keys that the command line or an experiment sets, over its own and the study's files."""
        keys = {key_of(override) for override in self if not override.startswith("~")}
        typed = {key.removeprefix("scenario.") for key in keys if key.startswith("scenario.")}
        choices, config = self._runtime.runtime.choices, unresolved(self._config)
        follows_checkpoint = choices.get("scenario") == "auto" and config.get("checkpoint")
        if not choices.get("scenario") or follows_checkpoint:
            return typed
        chosen = [f"{group}={choices[group]}" for group in ("scenario", "study") if choices.get(group)]
        composer = Composer(self.composer.command, config_dir=self.composer.config_dir)
        in_files = unresolved(composer.compose([*self._searched(), *chosen]))["scenario"]
        # As text, since a number in a text setting has become text by now.
        return typed | {key for key, value in config["scenario"].items() if str(value) != str(in_files.get(key))}

    def allow_imports(self) -> None:
        """Let a ``_target_`` be found in the working folder or beside the user's configs, after everything else."""
        runtime = self._runtime.runtime
        own = [each.path for each in runtime.config_sources if each.schema == "file" and each.provider != "main"]
        for folder in (".", *own):
            path = str(Path(runtime.cwd, folder))
            if path not in sys.path:
                sys.path.append(path)

    def named(self, detector: dict[str, Any], name: str | None = None) -> dict[str, Any]:
        """A detector with a ``_target_`` goes by the name of its file, or by its class's if that file is ours."""
        if any(key.rpartition(".")[2] == "_target_" for key, _ in flatten(detector)):
            self.allow_imports()
        if "_target_" not in detector:
            return detector
        return {**detector, "name": self.own_detector_file(name) or str(detector["_target_"]).rpartition(".")[2]}

    def own_detector_file(self, name: str | None = None) -> str | None:
        """That ``name``, by default the chosen detector's, unless its file is one of ours."""
        name = name or str(self._runtime.runtime.choices.get("detector"))
        ours = name == "auto" or is_ours(f"detector/{name}", self.composer.config_dir)
        return None if ours else name

    def detector_names(self) -> list[str]:
        return self.composer.options("detector", self._searched())

    def detector_config(self, name: str) -> dict[str, Any]:
        """The config that ``detector=name`` would give. Its interpolations see this job's settings."""
        if name in self._detectors:
            return dict(self._detectors[name])
        # Not through the command's own file, whose detector block is for the chosen detector alone.
        composer = Composer(self.composer.command, "common", self.composer.config_dir)
        chosen = unresolved(composer.compose([*self._searched(), f"+detector={name}"]))["detector"]
        with composer.explaining([f"detector={name}"]):
            config = OmegaConf.create({**unresolved(self._config), "detector": chosen})
            composer.check(config, OmegaConf.create())
            plain: Any = OmegaConf.to_container(config.detector, resolve=True)
        return dict(self._detectors.setdefault(name, self.named(plain, name)))

    def _searched(self) -> list[str]:
        cwd, sources = self._runtime.runtime.cwd, self._runtime.runtime.config_sources
        added = (each for each in sources if "searchpath" in each.provider)
        places = (f"file://{Path(cwd, each.path)}" if each.schema == "file" else f"pkg://{each.path}" for each in added)
        return [f"hydra.searchpath=[{','.join(map(quoted, places))}]"]
