"""From a command line, through Hydra, to the command: once, or once for each job of a sweep."""

import os
import re
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfolded_gamp import slurm
from unfolded_gamp.cli.arguments import key_of, protect, read_arguments
from unfolded_gamp.cli.composition import AUTO, Composer, flatten, unresolved
from unfolded_gamp.cli.invocation import Invocation
from unfolded_gamp.cli.messages import guarded
from unfolded_gamp.cli.outputs import job_folder
from unfolded_gamp.cli.text_settings import text_setting
from unfolded_gamp.errors import InputError, first_line, require
from unfolded_gamp.hardware import standard_arithmetic
from unfolded_gamp.io.scenarios import CONFIG_DIR
from unfolded_gamp.model.saved.parts import CannotBuild
from unfolded_gamp.workers.cores import owning_process
from unfolded_gamp.workers.randomness import own_streams

_HYDRAS_RUN_DIR = "outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}"


def launch(command: str, arguments: Sequence[str]) -> None:
    """A plain run leaves no Hydra folder behind. One that asks anything of Hydra goes through its main."""
    flags, flag_words = read_arguments(arguments)
    composer = _composer(command, flags)
    config, overrides, sweeping = _compose_run_or_sweep(composer, flags)
    # Composing takes a while, and only these can lose a setting.
    removes = composer.config_name or any(item.startswith("~") or item.endswith("=[]") for item in overrides)
    defaults = Composer(command).compose([]) if removes else config
    composer.check(config, defaults)
    informs = flags.cfg or flags.info or flags.hydra_help or flags.shell_completion
    if not (informs or sweeping or flags.experimental_rerun or _asks_of_hydra(config)):
        # For ${hydra:...}. Left in place, it would make Lightning start its processes as Hydra jobs.
        with patch.object(HydraConfig.instance(), "cfg", None):
            HydraConfig.instance().set_config(config)
            config = _final(composer, config, defaults, overrides)
            settings = _resolve(command, config)
        _run(settings, Invocation(flags.overrides, composer, config, defaults, config.hydra))
        return
    if flags.cfg:
        composer.follow_checkpoint(config, overrides)  # leaves Hydra with what auto stands for
    parsed = OverridesParser.create().parse_overrides(overrides)
    swept = [item.key_or_group for item in parsed if item.is_sweep_override()]
    swept += map(key_of, config.hydra.sweeper.get("params") or ())
    argv = list(sys.argv)

    def job(config: DictConfig) -> Any:
        """One job under Hydra's main, in whatever process the launcher chose."""
        runtime = HydraConfig.get()
        try:
            # Lightning starts its other processes from the command line as it was typed.
            with patch.object(sys, "argv", argv):
                return guarded(lambda: _run_job(composer, config, defaults, swept, runtime))
        except SystemExit as stop:
            if runtime.mode == RunMode.MULTIRUN and stop.code == 2:
                # Hydra runs the other jobs, and raises this at the end.
                typed: Any = OmegaConf.to_container(runtime.overrides.task)
                raise InputError(f"job {runtime.job.num} of the sweep failed: {' '.join(typed)}") from None
            if (notice := slurm.submitits_signal()) and stop.code == 128 + notice:
                raise InputError(_out_of_time(command, runtime)) from None
            raise

    job.__module__ = f"unfolded_gamp.cli.{command}"  # Hydra names its log after this
    for_hydra = [*argv[:1], *overrides, *flag_words, *composer.flags(), f"--config-path={CONFIG_DIR}"]
    with (
        patch.object(sys, "argv", for_hydra),
        patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
        composer.explaining(overrides),
        _explaining_submitit(),
    ):
        hydra.main(str(CONFIG_DIR), command, version_base="1.3")(job)()


def _out_of_time(command: str, runtime: Any) -> str:
    """For the process that submitted a job, which submitit has not requeued."""
    advice = {"evaluate": "repeat the command", "train": "repeat the command with resume=auto"}
    go_on = f"To go on from what it saved, {advice[command]}. " if command in advice else ""
    return (
        f"job {runtime.job.num} of the sweep reached its time limit, and was not requeued. {go_on}"
        "hydra.launcher.timeout_min sets that limit, and on Slurm hydra.launcher.max_num_timeout the requeues"
    )


@contextmanager
def _explaining_submitit() -> Iterator[None]:
    """One line where it cannot submit a job, or the job is killed. A job's own exceptions come back as they are."""
    try:
        yield
    except RuntimeError as error:
        if 'Could not detect "srun"' in str(error):
            raise InputError(
                "srun was not found; away from a Slurm cluster, use hydra/launcher=submitit_local"
            ) from None
        if not type(error).__module__.startswith("submitit"):
            raise
        raise InputError(f"submitit: {_gist(str(error))}") from None


def _gist(report: str) -> str:
    """Submitit's ``report`` without the job's log or traceback, but for the error that ends that."""
    opening, *quoted = (part.strip().splitlines() for part in re.split(r"\n-{20,}\n", report.strip()))
    if "with trace" in report and len(quoted) > 1:
        return f"a job failed with {quoted[0][-1]}; its log is {quoted[-1][-2].strip(' -')}"
    return " ".join(line for line in opening if line != "Error stream produced:")


def _run_job(composer: Composer, config: DictConfig, defaults: DictConfig, swept: Sequence[str], runtime: Any) -> Any:
    typed: Any = OmegaConf.to_container(runtime.overrides.task)
    final = _final(composer, config, defaults, typed)
    settings = _resolve(composer.command, final)
    invocation = Invocation(typed, composer, final, defaults, runtime)
    if not invocation.sweeping and settings.get("output_dir", "") in (None, f"outputs/{composer.command}"):
        settings["output_dir"] = runtime.runtime.output_dir
    # Training has a version folder for each job.
    elif "output_dir" in settings and invocation.sweeping and composer.command != "train":
        settings["output_dir"] = job_folder(settings, unresolved(config), invocation, swept, runtime.sweep.dir)
    return _run(settings, invocation)


def _composer(command: str, flags: Namespace) -> Composer:
    folder = flags.config_dir or flags.config_path
    path = Path(folder).expanduser().resolve() if folder else None
    require(path is None or path.is_dir(), f"--config-dir {folder} is not a folder")
    return Composer(command, flags.config_name, path)


def _compose_run_or_sweep(composer: Composer, flags: Namespace) -> tuple[DictConfig, list[str], bool]:
    """The config, its overrides, and whether it is a sweep, which ``hydra.mode`` can ask for in any config."""
    single = [protect(item, sweeping=False, command=composer.command) for item in flags.overrides]
    swept = [protect(item, sweeping=True, command=composer.command) for item in flags.overrides]
    if not (flags.multirun or any(item.lower() == "hydra.mode=multirun" for item in single)):
        try:
            config = composer.compose(single)
            if config.hydra.mode != RunMode.MULTIRUN:
                return config, single, False
        except InputError:
            # A list of values is an error, unless a config asks for a sweep.
            if composer.compose(swept, sweeping=True).hydra.mode != RunMode.MULTIRUN:
                raise
    config = composer.compose(swept, sweeping=True)
    return config, [_without_auto(composer, item, swept) for item in swept], True


def _without_auto(composer: Composer, override: str, overrides: Sequence[str]) -> str:
    """A sweep over ``glob(...)`` takes the files of a group. ``auto`` would repeat one of them."""
    if key_of(override) not in AUTO or "=glob(" not in override:
        return override
    pattern: Any = OverridesParser.create().parse_override(override).value()
    options = pattern.filter(composer.options(key_of(override), overrides))
    return f"{override.partition('=')[0]}=choice({','.join(options)})"


def _asks_of_hydra(config: DictConfig) -> bool:
    """Whether it changes what Hydra does around a single run."""
    node: Any = OmegaConf.to_container(config.hydra)
    asked = (node["job"]["chdir"], node["job"]["env_set"], node["callbacks"], node["verbose"])
    return any(asked) or node["run"]["dir"] != _HYDRAS_RUN_DIR


def _final(composer: Composer, config: DictConfig, defaults: DictConfig, overrides: Sequence[str]) -> DictConfig:
    """The config that a job runs with: checked, and with what its checkpoint brings."""
    try:
        config = composer.follow_checkpoint(config, overrides)
    finally:
        composer.loader()  # the next job of a sweep starts from the usual auto
    composer.check(config, defaults)
    return config


def _resolve(command: str, config: DictConfig) -> dict[str, Any]:
    """Plain settings. In the user's text, a number is text too, and so is a ``${name}`` that names no setting."""
    raw = dict(flatten(unresolved(config)))

    def escape_unless_setting(match: re.Match[str]) -> str:
        is_setting = match["name"] in raw or isinstance(raw.get(match["name"].rpartition(".")[0]), list)
        return match.group() if is_setting else "\\" + match.group()

    def escape(text: Any, keeps_numbers: bool) -> Any:
        if isinstance(text, str) or (type(text) in (int, float) and not keeps_numbers):
            return re.sub(r"(?<!\\)\$\{(?P<name>\w[\w.]*)\}", escape_unless_setting, str(text))
        return [escape(item, keeps_numbers) for item in text] if isinstance(text, list) else text

    try:
        for key, value in raw.items():
            setting = text_setting(key, command)
            if setting and (escaped := escape(value, keeps_numbers=setting.other_values)) != value:
                OmegaConf.update(config, key, escaped, merge=False)
        missing = sorted(key for key, value in raw.items() if value == "???")
        wanted = " and ".join(f"{key}={'FILE' if text_setting(key, command) else 'VALUE'}" for key in missing)
        require(not missing, f"{command} needs {wanted}")
        settings: Any = OmegaConf.to_container(OmegaConf.masked_copy(config, list(unresolved(config))), resolve=True)
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key or 'a setting'}: {first_line(error)}") from None
    return _Settings(settings)


class _Settings(dict[str, Any]):
    def __missing__(self, key: str) -> Any:
        raise InputError(f"the setting {key} is needed, but the config has none")


def _run(settings: dict[str, Any], invocation: Invocation) -> Any:
    if isinstance(settings.get("traffic"), dict):
        invocation.allow_imports()
    if "detector" in settings:
        settings["detector"] = invocation.named(settings["detector"])
        if "_target_" not in settings["detector"]:
            own = settings["detector"].pop("checkpoint", None)
            if own and not settings.get("checkpoint"):
                settings["checkpoint"] = own
    streams = own_streams(str(settings.get("seed")), os.environ.get("RANK", "0"))
    with slurm.requeueing(), owning_process(), streams, standard_arithmetic():
        try:
            return import_module(f"unfolded_gamp.cli.{invocation.composer.command}").run(settings, invocation)
        except CannotBuild as error:
            # Its own advice is for Python.
            advice = "give a config with its _target_, as in training: --config-dir FOLDER detector=NAME"
            raise InputError(f"{error.reason}; {advice}") from None
