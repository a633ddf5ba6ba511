"""A training run, from its folder to its checkpoints."""

import logging
import warnings
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger

from unfolded_gamp.atomic import prepare_folder
from unfolded_gamp.detectors.checkpoints import load_checkpoint, read_checkpoint, save_checkpoint
from unfolded_gamp.errors import InputError, first_line, require
from unfolded_gamp.training.dashboard import Dashboard
from unfolded_gamp.training.module import UnfoldedModule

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


def find_resumable(resume: bool | str, output_dir: Path) -> Path | None:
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
