"""Which step becomes best.ckpt, and so detector.ckpt."""

from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from unfolded_gamp.training.damage import BEST
from unfolded_gamp.training.trainee import load_like

_MONITOR = "loss/validation"


class KeepBest(ModelCheckpoint):
    """The lowest validation loss, the start's included. A loss of decisions alone also allows no more errors."""

    def __init__(self) -> None:
        super().__init__(filename="best", monitor=_MONITOR, save_on_train_epoch_end=False, enable_version_counter=False)
        self._resumed_loss: float | None = None

    @property
    def state_key(self) -> str:
        """As in the checkpoints of earlier releases, so that their runs resume with their best loss."""
        return super().state_key.replace(type(self).__qualname__, ModelCheckpoint.__qualname__, 1)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Lightning's own forgets the best loss once a run's folder has moved, as to another machine."""
        score = state_dict["best_model_score"]
        self._resumed_loss = None if score is None else float(score)

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        super().on_train_start(trainer, module)
        if self._resumed_loss is None:
            return
        loss = None
        if trainer.is_global_zero and self._path.is_file():
            loss = self._resumed_loss
            if module.had_other_draws:
                loss = module.validation_loss_of(load_like(self._path, module.detector))
        if (loss := trainer.strategy.broadcast(loss)) is not None:
            self._set_best(loss)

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
        self._set_best(loss)
        self._resumed_loss = None
        trainer.save_checkpoint(self._path, weights_only=False)

    @property
    def _path(self) -> Path:
        return Path(str(self.dirpath), BEST)

    def _set_best(self, loss: float) -> None:
        path, score = str(self._path), torch.tensor(loss)
        best = {"best_model_path": path, "best_model_score": score, "best_k_models": {path: score}}
        super().load_state_dict(self.state_dict() | best | {"kth_best_model_path": path, "kth_value": score})
