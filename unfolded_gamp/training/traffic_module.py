"""The objective of a traffic model's parameters: the likelihood of the labels, or without any that of the signals."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import lightning
import torch
from torch import Tensor

from unfolded_gamp.model.activity.base import TrafficModel
from unfolded_gamp.model.activity.examples import Examples
from unfolded_gamp.model.saved.weights import copy_of
from unfolded_gamp.training.objective import Objective, make_trainer, scheduled
from unfolded_gamp.training.stretches import Stretch, smooths
from unfolded_gamp.workers.randomness import own_streams

CORRECTORS = ("stored", "live")
_BATCH, _MOST_VALIDATED, _VALIDATIONS = 2048, 60_000, 10

Data = Mapping[str, Examples | Stretch]


class TrafficModule(Objective):
    """Keeps the weights of the best validation, the start's included.

    Args:
        training, validation: for our neural model, the examples of each of its `CORRECTORS`. For any other, one
            `Stretch`, under one of those names.

    Attributes:
        advantages: by name, the best nats a user-frame over the Markov chain on validation.
        at_start: the same at step 0.
    """

    def __init__(
        self, model: TrafficModel, training: Data, validation: Data, *, learning_rate: float, generator: torch.Generator
    ) -> None:
        super().__init__()
        self.model, self.examples = model.train(), training
        self.learning_rate, self.generator = learning_rate, generator
        self.held_out = {
            name: each.held_out() if isinstance(each, Stretch) else each.at_most(_MOST_VALIDATED, generator)
            for name, each in validation.items()
        }
        self.advantages: dict[str, float] = {}
        self.at_start: dict[str, float] = {}
        self.latest: dict[str, float] = {}
        self._best: dict[str, dict[str, Tensor]] = {}

    def val_dataloader(self) -> range:
        return range(1)

    def _scored_by(self, name: str) -> Any:
        """The module whose weights those data judge."""
        return self.model if isinstance(self.examples[name], Stretch) else getattr(self.model, name)

    def _gain(self, name: str) -> Tensor:
        data = self.examples[name]
        if isinstance(data, Stretch):
            return data.batch(self.generator).likelihood(self.model, smooths(self.model))
        return data.batch(_BATCH, self.generator).advantage(self._scored_by(name))

    def training_step(self, *_: Any) -> Tensor:
        with own_streams(self.generator.initial_seed(), "traffic", self.global_step):
            loss = -torch.stack([self._gain(name) for name in self.examples]).sum()
        # A model whose only weights are in `start` has no gradient after a lead-in.
        return loss if loss.requires_grad else loss.requires_grad_()

    def validation_step(self, *_: Any) -> None:
        for name in self.held_out:
            scored = self._scored_by(name)
            self.latest[name] = self._advantage(name, scored)
            self.at_start.setdefault(name, self.latest[name])
            if name not in self._best or self.latest[name] > self.advantages[name]:
                self.advantages[name], self._best[name] = self.latest[name], deepcopy(scored.state_dict())

    @torch.no_grad()
    def _advantage(self, name: str, scored: Any) -> float:
        with own_streams(self.generator.initial_seed(), "traffic validation"):
            return self.held_out[name].advantage(scored).item()

    def take_best_weights(self) -> None:
        for name, weights in self._best.items():
            self._scored_by(name).load_state_dict(weights)
        self.model.eval().zero_grad()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint |= {"generator": self.generator.get_state(), "advantages": self.advantages, "best": self._best}
        checkpoint |= {"at_start": self.at_start, "skipped_steps": self.skipped_steps}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.generator.set_state(checkpoint["generator"])
        self.advantages, self._best = checkpoint["advantages"], checkpoint["best"]
        self.at_start, self.skipped_steps = checkpoint.get("at_start", {}), checkpoint.get("skipped_steps", 0)
        if self.had_other_draws:
            # Lightning has yet to load the weights, so these are still the start's.
            for name, weights in self._best.items():
                scored = copy_of(self._scored_by(name)).to(self.trainer.strategy.root_device).eval()
                self.at_start[name] = self._advantage(name, scored)
                scored.load_state_dict(weights)
                self.advantages[name] = self._advantage(name, scored)

    def configure_optimizers(self) -> Any:
        steps = self.trainer.max_steps

        def factor(step: int) -> float:
            """Up over the first twentieth of the steps, and then down to nothing."""
            return min(20 * (step + 1) / steps, 1 - step / steps)

        return scheduled(torch.optim.AdamW(self.parameters(), self.learning_rate), [factor])


def validation_interval(steps: int) -> int:
    return max(steps // _VALIDATIONS, 1)


def traffic_trainer(steps: int, device: torch.device, callbacks: list[lightning.Callback]) -> lightning.Trainer:
    """A model this small trains on one device. Only its ``callbacks`` write checkpoints."""
    silent = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    given = {"max_steps": steps, "gradient_clip_val": 1.0, "callbacks": callbacks, **silent}
    return make_trainer(device, validation_interval(steps), given)
