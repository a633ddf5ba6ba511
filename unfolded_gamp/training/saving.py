"""How a run's checkpoints reach the disk, and what it keeps and says when a write fails."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from unfolded_gamp.atomic import write_torch
from unfolded_gamp.detectors.checkpoints import ENTRY, read_checkpoint
from unfolded_gamp.errors import InputError
from unfolded_gamp.training.events import EventFiles
from unfolded_gamp.training.interruption import stop_after_this_step

_FAILED = "failed_write: "


class LayerCheckpoints(TorchCheckpointIO):
    """Lightning's own writes go through the system's temporary folder, and pass over a denied permission.

    Attributes:
        failure: the message of the first write that failed. It is not raised, or the other ranks would be left waiting.
            Later checkpoints are dropped: a last.ckpt must not count on a best.ckpt that was never written.
    """

    failure: str | None = None

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if self.failure is not None:
            return
        try:
            write_torch(Path(path), checkpoint)
        except InputError as error:
            self.failure = str(error)
            if ENTRY in checkpoint:
                _keep_detector(Path(path), checkpoint[ENTRY])

    def load_checkpoint(self, path: Any, *arguments: Any, **options: Any) -> dict[str, Any]:
        if Path(path).exists():
            return super().load_checkpoint(path, *arguments, **options)
        # Only the weights that ddp_spawn hands back to its parent can be missing.
        self.failure = f"cannot write {path}"
        return {}


def _keep_detector(failed: Path, entry: dict[str, Any]) -> None:
    """Without the optimiser's state a checkpoint is far smaller, so the best layers so far may still fit."""
    best = failed.with_name("best.ckpt")
    with suppress(InputError):
        if failed != best and best.is_file():
            entry = read_checkpoint(best)[ENTRY]
        write_torch(failed.with_name("detector.ckpt"), {ENTRY: entry})


class FailedWrites(Callback):
    """Ends the training once a checkpoint cannot be written, and tells the caller's process of any failed write."""

    def __init__(self, checkpoints: LayerCheckpoints, events: EventFiles) -> None:
        self.checkpoints, self.events = checkpoints, events

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.strategy.reduce_boolean_decision(self.checkpoints.failure is not None, all=False):
            stop_after_this_step(trainer, validate=False)

    def teardown(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        # Only the metrics come back from ddp_spawn, and their values must be numbers.
        for kind, files in (("checkpoints", self.checkpoints), ("events", self.events)):
            if files.failure:
                trainer.callback_metrics[f"{kind}{_FAILED}{files.failure}"] = torch.tensor(1)

    def collect(self, trainer: Trainer) -> None:
        """After ``trainer.fit``, take over the failures of the process that trained."""
        for kind, files in (("checkpoints", self.checkpoints), ("events", self.events)):
            for name in trainer.callback_metrics:
                if name.startswith(kind + _FAILED):
                    files.failure = name.removeprefix(kind + _FAILED)
