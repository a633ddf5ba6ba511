"""The Lightning module that trains a `TrainableDetector`.

The loss is the logarithm of the decisions' cross-entropy: the last layer's, plus ``early_layer_weight`` times the mean
of the earlier layers'. That second term keeps a stack usable when it is cut to fewer layers.

Adam runs on a cosine schedule over ``trainer.max_steps``, so raising that on a resumed run stretches the schedule. A
step whose gradients are not finite is skipped and counted. Every step has new windows, and validation has fixed ones.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from unfolded_gamp.detectors import checkpoints
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.trainable import TrainableDetector
from unfolded_gamp.errors import require, require_at_least, require_choice, require_positive
from unfolded_gamp.hardware import require_memory
from unfolded_gamp.layout.network import Network
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.scoring.metrics import count_decisions, decibels, measure_estimates
from unfolded_gamp.system.simulator import Draw
from unfolded_gamp.training.budgets import validation_bytes
from unfolded_gamp.training.draws import DrawSource
from unfolded_gamp.training.memory import require_room_for_draws, step_bytes
from unfolded_gamp.training.outputs import run_layers
from unfolded_gamp.training.starts import HAND_SET, NEUTRAL, baselines, feature_stack, untrained_copies
from unfolded_gamp.training.threads import SideBySide
from unfolded_gamp.workers import in_order

# Margins are squashed to this, so that a few wild LLRs cannot own the loss.
_MARGIN_LIMIT = 12.0
# The loss is a logarithm, so that easy and hard deployments weigh alike. Below this it stops caring.
_NEGLIGIBLE_ENTROPY = 3e-3
# Neutral layers are unstable, so the gradient through several is noise. From there each layer first learns from its
# own loss alone, for these steps.
_LAYERWISE_STEPS = 20
# They also have far to go: the learning rate starts this many times higher, and falls to its own over these steps.
_BOOST, _BOOSTED_STEPS = 10.0, 60
# Adam's momentum. From neutral controls the gradient soon turns, and the usual one overshoots.
_MOMENTUM, _MOMENTUM_FROM_NEUTRAL = 0.9, 0.7
# A thread needs this many channel entries, or it spends its time waiting for the interpreter.
_THREAD_ENTRIES = 120_000
# Windows are drawn one by one, so a larger batch would only stall. Memory usually limits it far sooner.
_MOST_DRAWS = 10_000


@dataclass
class TrainingSettings:
    """See conf/train.yaml."""

    batch_size: int = 2
    steps_per_deployment: int = 2
    learning_rate: float = 0.01
    early_layer_weight: float = 0.2
    validation_deployments: int = 4
    validation_windows: int = 4
    validate_every: int = 10
    recompute: bool = False
    start: str = "auto"

    def __post_init__(self) -> None:
        for name in (
            "batch_size",
            "steps_per_deployment",
            "validation_deployments",
            "validation_windows",
            "validate_every",
        ):
            require_at_least(f"training.{name}", getattr(self, name), 1)
        for name in ("batch_size", "validation_deployments", "validation_windows"):
            count = getattr(self, name)
            require(count <= _MOST_DRAWS, f"training.{name}={count:,} is beyond the limit of {_MOST_DRAWS:,}")
        require_positive("training.learning_rate", self.learning_rate)
        require_choice("training.start", self.start, ("auto", NEUTRAL, HAND_SET))
        require_at_least("training.early_layer_weight", self.early_layer_weight, 0)


@dataclass
class Validation:
    """One detector's results on the validation draws, one list item per deployment."""

    scores: list[dict[str, Tensor]] = field(default_factory=list)
    errors_by_layer: list[Tensor] = field(default_factory=list)
    losses: list[float] = field(default_factory=list)
    margins: list[Tensor] = field(default_factory=list)
    activity: list[Tensor] = field(default_factory=list)

    def metrics(self) -> dict[str, float]:
        total = {name: sum(part[name].sum().item() for part in self.scores) for name in self.scores[0]}
        error, energy = (torch.cat([part[name].flatten() for part in self.scores]) for name in ("error", "energy"))
        by_frame = [decibels(*pair) for pair in zip(error.tolist(), energy.tolist(), strict=True)]
        defined = [value for value in by_frame if value is not None]
        return {
            "edr": (total["misses"] + total["false_alarms"]) / (total["actives"] + total["inactives"]),
            "miss_rate": total["misses"] / max(total["actives"], 1),
            "false_alarm_rate": total["false_alarms"] / max(total["inactives"], 1),
            **({"nmse_db": sum(defined) / len(defined)} if defined else {}),
        }

    def errors_by_window(self) -> list[list[int]]:
        """[deployments, windows]."""
        return [(part["misses"] + part["false_alarms"]).sum(1).tolist() for part in self.scores]

    def edr_by_layer(self) -> list[float]:
        """A stack with fewer layers than others keeps its last result."""
        depth = max(map(len, self.errors_by_layer))
        padded = [torch.cat([errors, errors[-1:].expand(depth - len(errors))]) for errors in self.errors_by_layer]
        return (torch.stack(padded).sum(0) / sum(map(len, self.activity))).tolist()


def _entropies(margins: list[Tensor], activity: Tensor) -> Tensor:
    """The decisions' mean cross-entropy, by layer."""
    squashed = _MARGIN_LIMIT * (torch.stack(margins) / _MARGIN_LIMIT).tanh()
    truth = activity.expand_as(squashed).to(squashed)
    return binary_cross_entropy_with_logits(squashed, truth, reduction="none").mean((1, 2, 3))


class UnfoldedModule(lightning.LightningModule):
    """Minimises the cross-entropy of every layer's decisions, the last layer's above all.

    A batch is only a step number: windows are drawn here, on the module's device.
    """

    def __init__(
        self,
        detector: TrainableDetector,
        source: DrawSource,
        settings: TrainingSettings,
        window: Window,
        fronthaul: Fronthaul,
    ) -> None:
        super().__init__()
        self.detector = detector
        self.source, self.settings = source, settings
        self.window, self.fronthaul = window, fronthaul
        self.from_neutral = detector.provenance.get("start") == NEUTRAL
        detector.recompute = settings.recompute
        detector.untrained_stacks.clear()  # or a stream would warn of the stack that is being trained
        self.skipped_steps = 0
        self.validations: dict[str, Validation] = {}

    @property
    def validation_loss(self) -> float:
        """Of the latest validation."""
        losses = self.validations["unfolded"].losses
        loss = sum(losses) / len(losses)
        return loss if math.isfinite(loss) else math.inf

    @property
    def errs_more_than_its_start(self) -> bool:
        """At the latest validation. False where the start was not validated on the same draws."""
        provenance = self.detector.provenance
        errors = provenance.get("validation", {}).get("errors", {})
        return provenance.get("start") in errors and np.sum(errors["unfolded"]) > np.sum(errors[provenance["start"]])

    def setup(self, stage: str) -> None:
        self.source.simulator = replace(self.source.simulator, device=self.trainer.strategy.root_device)
        feature_stack(self.detector, self.source, self.window, self.fronthaul)
        require_room_for_draws(self.source, self.settings.batch_size, "training.batch_size")
        require_room_for_draws(self.source, self.settings.validation_windows, "training.validation_windows")

    def train_dataloader(self) -> range:
        return range(self.trainer.max_steps * self.trainer.accumulate_grad_batches)

    def val_dataloader(self) -> range:
        return range(self.settings.validation_deployments)

    def training_draws(self, step: int, part: int = 0) -> tuple[int, range]:
        """The deployment and the trials of this rank for one accumulated part of a step. No trial is used twice."""
        ranks, rank = self.trainer.world_size, self.global_rank
        size = self.settings.batch_size
        first = ((step * self.trainer.accumulate_grad_batches + part) * ranks + rank) * size
        deployment = step // self.settings.steps_per_deployment * ranks + rank
        return deployment, range(first, first + size)

    def _loss(self, entropies: Tensor) -> Tensor:
        by_layer = (1 + entropies / _NEGLIGIBLE_ENTROPY).log()
        return by_layer[-1] + self.settings.early_layer_weight * by_layer[:-1].sum() / max(len(by_layer) - 1, 1)

    def loss_on(self, network: Network, draw: Draw) -> Tensor:
        layerwise = self.from_neutral and self.global_step < _LAYERWISE_STEPS

        def entropies(windows: Tensor) -> Tensor:
            """These windows' share of the batch's."""
            outputs = run_layers(self.detector, network, draw.received[windows], self.window, self.fronthaul, layerwise)
            share = len(windows) / len(draw.received)
            return share * _entropies(outputs.margins, draw.activity[windows][:, outputs.frames])

        # The pieces do not depend on the workers, so neither does the rounding, which training would amplify.
        most = min(len(draw.received), draw.link_channels.numel() // _THREAD_ENTRIES) if draw.received.is_cpu else 1
        pieces = torch.arange(len(draw.received), device=network.device).tensor_split(max(most, 1))
        if len(pieces) == 1:
            return self._loss(entropies(pieces[0]))
        return self._loss(SideBySide.apply(entropies, pieces, *self.detector.parameters()).sum(0))

    def training_step(self, batch: int, batch_index: int) -> Tensor:
        part = batch_index % self.trainer.accumulate_grad_batches
        deployment, network, draw = self.source.draw("train", *self.training_draws(self.global_step, part))
        needed = step_bytes(self.detector, network, self.fronthaul.observe(network, draw.received), self.window)
        require_memory(needed, "a training step (see training.batch_size and training.recompute)", network.device)
        ranges = self.detector.provenance.setdefault("ranges", {})
        for name, value in checkpoints.operating_point(deployment).items():
            values = [value, *ranges.get(name, [])]
            ranges[name] = [min(values), max(values)]
        loss = self.loss_on(network, draw)
        if loss.isfinite():
            self.log("loss/train", loss.detach(), batch_size=len(draw.activity))
        if self.trainer.world_size > 1:
            # DDP wants a gradient for every parameter, though a step runs only one stack.
            return loss + 0 * torch.stack(list(self.parameters())).sum()
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # Gradients are already averaged over the ranks, so all of them skip together.
        gradients = [parameter.grad for parameter in self.parameters() if parameter.grad is not None]
        if not torch.cat(gradients).norm().isfinite():
            optimizer.zero_grad(set_to_none=True)
            self.skipped_steps += 1
        else:
            # Without a gradient, Adam leaves the layers that did not run as they are.
            used = [parameter for parameter in self.parameters() if parameter.grad is not None]
            for parameter, moves in zip(used, torch.stack(gradients).any(1).tolist(), strict=True):
                if not moves:
                    parameter.grad = None
        self.log("health/skipped_steps", float(self.skipped_steps))

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        trained = self.detector.provenance.setdefault("stacks", [])
        for name, stack in self.detector.stacks.items():
            moved = [layer for layer in stack.trained_layers if layer.values.grad is not None]
            if moved and name not in trained:
                trained.append(name)

    def on_train_batch_end(self, *_: Any) -> None:
        # Asking to stop makes Lightning validate, so that the last step can become the best checkpoint.
        if self.global_step == self.trainer.max_steps:
            self.trainer.should_stop = True

    def on_validation_epoch_start(self) -> None:
        # The references cannot change, so they run only the first time.
        due: dict[str, LayeredDetector] = {"unfolded": self.detector}
        if not self.validations:
            due |= untrained_copies(self.detector) | baselines(self.detector, self.source, self.window, self.fronthaul)
        self.validations |= {name: Validation() for name in due}
        needed = validation_bytes(self.source, self.settings.validation_deployments, self.settings.validation_windows)
        self._found = in_order(partial(self._validate, due), self.val_dataloader(), "auto", self.device, needed)

    @torch.no_grad()
    def _validate(self, detectors: dict[str, LayeredDetector], index: int) -> dict[str, Validation]:
        size = self.settings.validation_windows
        results = {}
        deployment, network, draw = self.source.draw("validation", index, range(index * size, (index + 1) * size))
        for name, detector in detectors.items():
            margins, estimates, frames, targets = run_layers(
                detector, network, draw.received, self.window, self.fronthaul
            )
            activity = draw.activity[:, frames][:, targets]
            channels = draw.link_channels[:, frames][:, targets]
            decided = torch.stack(margins)[:, :, targets].nan_to_num(-_MARGIN_LIMIT)
            scores = count_decisions(decided[-1] > 0, activity)
            results[name] = Validation(
                scores=[scores | measure_estimates(deployment, estimates[:, targets], channels)],
                errors_by_layer=[((decided > 0) != activity).sum((1, 2, 3))],
                losses=[self._loss(_entropies(margins, draw.activity[:, frames])).item()],
                margins=[decided[-1].flatten()],
                activity=[activity.flatten()],
            )
        return results

    def validation_step(self, index: int, batch_index: int) -> None:
        for name, result in next(self._found).items():
            for key, items in vars(result).items():
                getattr(self.validations[name], key).extend(items)

    def on_validation_epoch_end(self) -> None:
        del self._found  # ends its workers
        # Every rank validates on the same draws, so there is nothing to average.
        metrics = {"loss/validation": self.validation_loss}
        for name, result in self.validations.items():
            metrics |= {f"{metric}/{name}": value for metric, value in result.metrics().items()}
        for key, value in metrics.items():
            self.log(key, value, logger=False)
        # Lightning would drop the validation at step 0, and count the others one step early.
        for logger in self.loggers:
            logger.log_metrics(metrics, self.global_step)
        self._record_validation()

    def _record_validation(self) -> None:
        """In the provenance, where the closing lines find it. The start is validated at step 0."""
        provenance, own = self.detector.provenance, self.validations["unfolded"]
        errors = {name: result.errors_by_window() for name, result in self.validations.items()}
        decisions = sum(map(len, own.activity))
        earlier = provenance.get("validation", {})
        if self.global_step == 0 and "start" in provenance:
            errors[provenance["start"]] = errors["unfolded"]
        elif earlier and np.shape(earlier["errors"]["unfolded"]) == np.shape(errors["unfolded"]):
            errors = earlier["errors"] | errors
        provenance["validation"] = {"step": self.global_step, "decisions": decisions, "errors": errors}

    def configure_optimizers(self) -> Any:
        momentum = _MOMENTUM_FROM_NEUTRAL if self.from_neutral else _MOMENTUM
        boost = _BOOST if self.from_neutral else 1.0
        optimizer = torch.optim.Adam(self.parameters(), self.settings.learning_rate, betas=(momentum, 0.98))
        steps = self.trainer.max_steps

        def factor(step: int) -> float:
            cosine = 0.02 + 0.49 * (1 + math.cos(math.pi * min(step / steps, 1)))
            return cosine * (1 + (boost - 1) * max(1 - step / _BOOSTED_STEPS, 0))

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        provenance = self.detector.provenance
        validated = provenance.get("validation", {}).get("step") == self.global_step
        edr = self.validations["unfolded"].metrics()["edr"] if validated and self.validations else None
        provenance |= {"steps": self.global_step, "skipped_steps": self.skipped_steps, "validation_edr": edr}
        checkpoint[checkpoints.ENTRY] = checkpoints.pack(self.detector)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.skipped_steps = checkpoint[checkpoints.ENTRY]["provenance"]["skipped_steps"]
