"""A training run, from its folder to its checkpoints."""

import logging
import shlex
import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger

from unfolded_gamp import __version__
from unfolded_gamp.atomic import prepare_folder
from unfolded_gamp.detectors.catalogue import make_detector
from unfolded_gamp.detectors.checkpoints import UNTRAINED, load_checkpoint, read_checkpoint, save_checkpoint
from unfolded_gamp.detectors.unfolded import UnfoldedDetector
from unfolded_gamp.errors import InputError, first_line, require, warn
from unfolded_gamp.hardware import resolve_device, resolve_dtype
from unfolded_gamp.io.scenarios import load_scenario, make_simulator
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.system.simulator import Simulator
from unfolded_gamp.training.dashboard import Dashboard
from unfolded_gamp.training.draws import DrawSource, Ranges
from unfolded_gamp.training.module import TrainingSettings, UnfoldedModule

# Lightning's advice about data loaders and synchronised logging does not apply: there is no loader,
# and every rank validates on the same draws.
_IRRELEVANT = (
    ".*sync_dist",
    ".*exists and is not empty",
    ".*resuming from a checkpoint that ended",
    ".*is smaller than the logging interval",
    ".*LeafSpec",
    ".*dirpath has changed",
    ".*GPU available but not used",
)


def train(
    scenario: Simulator | Scenario | str = "antennas",
    *,
    output_dir: str | Path = "outputs/train",
    checkpoint: str | Path | None = None,
    resume: bool | str | Path = False,
    window: Window | None = None,
    fronthaul: Fronthaul | None = None,
    ranges: Ranges | None = None,
    training: Mapping[str, Any] | None = None,
    trainer: Mapping[str, Any] | None = None,
    seed: int = 0,
    device: str | torch.device = "auto",
    dtype: str | torch.dtype = "float32",
    command: str = "unfolded_gamp.train",
    say: Callable[[str], Any] = print,
    **options: Any,
) -> Path | None:
    """Train the unfolded detector. The arguments are the settings of conf/train.yaml.

    Args:
        scenario: a `Simulator` brings its own ``seed`` and ``device``.
        command: how to repeat the run, for the checkpoint's provenance.
        say: gets what the command prints.
        options: the detector's, such as ``iterations=20``.
    """
    window, fronthaul, output_dir = window or Window(), fronthaul or Fronthaul(), Path(output_dir).expanduser()
    require(not options.get("tolerance"), "training runs every layer, so detector.tolerance must be 0")
    require(not window.streaming, "training uses single windows; set window.streaming only in detect and evaluate")
    settings = TrainingSettings(**training or {})
    trainer = {"max_steps": 300, "devices": 1, "gradient_clip_val": 1.0, "log_every_n_steps": 5, **(trainer or {})}
    scenario = load_scenario(scenario) if isinstance(scenario, str) else scenario
    simulator = make_simulator(scenario, seed, resolve_device(device)) if isinstance(scenario, Scenario) else scenario
    # What decides the draws and the loss. A resumed run must agree on all of it.
    groups = {"scenario": simulator.scenario, "window": window, "fronthaul": fronthaul, "ranges": ranges}
    defining = {"seed": simulator.seed, **{name: group and asdict(group) for name, group in groups.items()}}

    last = find_resumable(resume, output_dir)
    if last is not None:
        detector = load_checkpoint(last)
        for key, value in detector.provenance["settings"].items():
            require(
                _agrees(value, defining[key]),
                f"{last} was trained with another {key}; repeat the overrides of: {detector.provenance['command']}",
            )
    else:
        start = make_detector("unfolded", checkpoint or UNTRAINED, **options)
        assert isinstance(start, UnfoldedDetector)
        detector = start
        detector.provenance = {"command": command, "version": __version__, "settings": defining}

    hyperparameters = {
        **{key: value for key, value in defining.items() if value is not None},
        "training": vars(settings),
        "layers": detector.iterations,
        "form": detector.form.name,
        "max_steps": trainer["max_steps"],
    }
    module = UnfoldedModule(
        detector, DrawSource(simulator, window.size, resolve_dtype(dtype), ranges), settings, window, fronthaul
    )
    folder = fit(module, output_dir, simulator.device, trainer, hyperparameters, last)
    if folder is None:
        return None
    if module.skipped_steps:
        warn(f"{module.skipped_steps} steps had non-finite gradients and were skipped")
    for name, result in module.validations.items():
        say(f"Validation EDR after the last step, {name.replace('_', ' ')}: {result.metrics()['edr']:.4g}")
    say(f"Wrote last.ckpt, best.ckpt and the small detector.ckpt (the best) in {folder}")
    say(f"Dashboard: tensorboard --logdir {shlex.quote(str(output_dir))}")
    return folder


def _agrees(saved: object, current: object) -> bool:
    """Settings that a later release adds do not count as a difference."""
    if isinstance(saved, dict) and isinstance(current, dict):
        return all(current.get(key) == value for key, value in saved.items())
    return saved == current


def find_resumable(resume: bool | str | Path, output_dir: Path) -> Path | None:
    if resume is False:
        return None
    if resume is True:
        found = sorted(output_dir.glob("version_*/last.ckpt"), key=lambda path: path.stat().st_mtime)
        require(found, f"resume=true, but {output_dir} holds no version_*/last.ckpt")
        path = found[-1]
    else:
        path = Path(str(resume)).expanduser()
    require("optimizer_states" in read_checkpoint(path), f"{path} has no optimiser state; use it as checkpoint=")
    return path


def fit(
    module: UnfoldedModule,
    output_dir: Path,
    device: torch.device,
    trainer_arguments: dict[str, Any],
    hyperparameters: dict[str, Any],
    resume: Path | None = None,
) -> Path | None:
    """Train, and write last.ckpt, best.ckpt and the small detector.ckpt. Returns their folder on rank 0."""
    steps = trainer_arguments["max_steps"]
    require(type(steps) is int and steps >= 1, f"trainer.max_steps must be a whole number from 1, got {steps}")
    require(
        "16" not in str(trainer_arguments.get("precision", "")),
        "half precision is refused: gains span more than 100 dB",
    )
    prepare_folder(output_dir)
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
    for message in _IRRELEVANT:
        warnings.filterwarnings("ignore", message)
    in_place = resume is not None and resume.resolve().parent.parent == output_dir.resolve()
    version = resume.resolve().parent.name if resume is not None and in_place else None
    logger = TensorBoardLogger(output_dir, name="", version=version, default_hp_metric=False)
    folder = Path(logger.log_dir)
    callbacks: list[lightning.Callback] = [
        Dashboard(logger, None if in_place else hyperparameters),
        *(
            ModelCheckpoint(folder, name, monitor, save_on_train_epoch_end=False, enable_version_counter=False)
            for name, monitor in (("best", "loss/validation"), ("last", None))
        ),
    ]
    if trainer_arguments.get("enable_progress_bar", True):
        callbacks.append(TQDMProgressBar())
    arguments = {
        "accelerator": device.type,
        "val_check_interval": min(module.settings.validate_every, steps),
        "check_val_every_n_epoch": None,
        "num_sanity_val_steps": 0,
        "enable_model_summary": False,
        "use_distributed_sampler": False,
        **trainer_arguments,
    }
    if device.type == "cuda" and arguments.get("devices") == 1:
        arguments["devices"] = [device.index]
    try:
        trainer = lightning.Trainer(logger=logger, callbacks=callbacks, **arguments)
    except (TypeError, ValueError, MisconfigurationException) as error:
        raise InputError(f"trainer: {first_line(error)}") from None
    validation = range(module.settings.validation_deployments)
    trainer.fit(module, range(steps), validation, ckpt_path=resume, weights_only=True)
    if not trainer.is_global_zero:
        return None
    for name in ("best.ckpt", "last.ckpt"):
        if (folder / name).exists():
            save_checkpoint(folder / "detector.ckpt", load_checkpoint(folder / name))
            break
    return folder
