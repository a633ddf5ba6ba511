"""Which step becomes best.ckpt, and so detector.ckpt."""

from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

_MONITOR = "loss/validation"


class KeepBest(ModelCheckpoint):
    """The lowest validation loss, the start's included. A loss of decisions alone also allows no more errors."""

    def __init__(self) -> None:
        super().__init__(filename="best", monitor=_MONITOR, save_on_train_epoch_end=False, enable_version_counter=False)

    @property
    def state_key(self) -> str:
        """As in the checkpoints of earlier releases, so that their runs resume with their best loss."""
        return super().state_key.replace(type(self).__qualname__, ModelCheckpoint.__qualname__, 1)

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.sanity_checking and trainer.global_step == 0:
            self._keep_start(trainer, module.validation_loss)
            return
        vetoed = self.best_k_models and not module.loss.of_channels and module.errs_more_than_its_start
        # Each rank has its own batch statistics, and all must save together.
        if not trainer.strategy.broadcast(bool(vetoed)):
            super().on_validation_end(trainer, module)

    def _keep_start(self, trainer: Trainer, loss: float) -> None:
        """Lightning itself saves nothing at the validation before the first step."""
        path = str(Path(str(self.dirpath), "best.ckpt"))
        score = torch.tensor(loss)
        best = {"best_model_path": path, "best_model_score": score, "best_k_models": {path: score}}
        self.load_state_dict(self.state_dict() | best | {"kth_best_model_path": path, "kth_value": score})
        trainer.save_checkpoint(path, weights_only=False)
