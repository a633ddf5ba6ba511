"""The Lightning module that trains a neural traffic model."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import lightning
import torch
from torch import Tensor

from unfolded_gamp.model.activity.examples import Examples
from unfolded_gamp.model.activity.neural import NeuralTraffic

CORRECTORS = ("stored", "live")
_BATCH, _MOST_VALIDATED, _VALIDATIONS = 2048, 60_000, 10


class TrafficModule(lightning.LightningModule):
    """Maximises the likelihood of the labels, or without any that of the signals.

    Args:
        training, validation: the examples for each of the `CORRECTORS`.

    Attributes:
        advantages: by corrector, the best nats a user-frame over the Markov chain on validation, the start's included.
    """

    def __init__(
        self,
        model: NeuralTraffic,
        training: Mapping[str, Examples],
        validation: Mapping[str, Examples],
        *,
        learning_rate: float,
        generator: torch.Generator,
    ) -> None:
        super().__init__()
        self.model, self.examples = model, training
        self.learning_rate, self.generator = learning_rate, generator
        self.held_out = {name: each.at_most(_MOST_VALIDATED, generator) for name, each in validation.items()}
        self.advantages: dict[str, float] = {}
        self.latest: dict[str, float] = {}
        self._best: dict[str, dict[str, Tensor]] = {}

    def train_dataloader(self) -> range:
        return range(self.trainer.max_steps)

    def val_dataloader(self) -> range:
        return range(1)

    def training_step(self, *_: Any) -> Tensor:
        batches = {name: self.examples[name].batch(_BATCH, self.generator) for name in CORRECTORS}
        return -torch.stack([batch.advantage(getattr(self.model, name)) for name, batch in batches.items()]).sum()

    def validation_step(self, *_: Any) -> None:
        for name in CORRECTORS:
            corrector = getattr(self.model, name)
            self.latest[name] = self.held_out[name].advantage(corrector).item()
            if name not in self._best or self.latest[name] > self.advantages[name]:
                self.advantages[name], self._best[name] = self.latest[name], deepcopy(corrector.state_dict())

    def on_train_batch_end(self, *_: Any) -> None:
        # Asking to stop makes Lightning validate, so that the last step is a candidate too.
        if self.global_step == self.trainer.max_steps:
            self.trainer.should_stop = True

    def take_best_weights(self) -> None:
        for name, weights in self._best.items():
            getattr(self.model, name).load_state_dict(weights)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint |= {"generator": self.generator.get_state(), "advantages": self.advantages, "best": self._best}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.generator.set_state(checkpoint["generator"])
        self.advantages, self._best = checkpoint["advantages"], checkpoint["best"]

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(self.parameters(), self.learning_rate)
        steps = self.trainer.max_steps

        def factor(step: int) -> float:
            """Up over the first twentieth of the steps, and then down to nothing."""
            return min(20 * (step + 1) / steps, 1 - step / steps)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def validation_interval(steps: int) -> int:
    return max(steps // _VALIDATIONS, 1)


def traffic_trainer(steps: int, device: torch.device, callbacks: list[lightning.Callback]) -> lightning.Trainer:
    """A model this small trains on one device. Only its ``callbacks`` write checkpoints."""
    return lightning.Trainer(
        accelerator=device.type,
        devices=[device.index] if device.type == "cuda" else 1,
        max_steps=steps,
        val_check_interval=validation_interval(steps),
        check_val_every_n_epoch=None,
        num_sanity_val_steps=-1,
        gradient_clip_val=1.0,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        callbacks=callbacks,
    )
