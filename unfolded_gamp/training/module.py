"""The objective of a detector's parameters: its decisions, its channel estimates, or both. See `losses`.

Adam runs on a cosine schedule over ``trainer.max_steps``, so raising that on a resumed run stretches the schedule.
Every step has new windows, and validation has fixed ones.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.detectors import checkpoints
from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.trainable import TrainableDetector
from unfolded_gamp.hardware import require_memory
from unfolded_gamp.layout.network import Network
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.system.simulator import Draw
from unfolded_gamp.training.ablations import LayerByLayer, tie
from unfolded_gamp.training.budgets import validation_bytes
from unfolded_gamp.training.draws import DrawSource
from unfolded_gamp.training.losses import Loss
from unfolded_gamp.training.memory import require_room_for_draws, step_bytes
from unfolded_gamp.training.objective import Objective, scheduled
from unfolded_gamp.training.outputs import Extent, count_layers, run_layers
from unfolded_gamp.training.provenance import provenance_of
from unfolded_gamp.training.settings import TrainingSettings
from unfolded_gamp.training.starts import (
    NEUTRAL,
    START,
    TRAINED,
    baselines,
    feature_stack,
    start_name,
    untrained_copies,
)
from unfolded_gamp.training.threads import SideBySide
from unfolded_gamp.training.validation import Validation, record_of
from unfolded_gamp.training.weights import has_own_modules, trained_stacks, weights_of
from unfolded_gamp.workers import in_order
from unfolded_gamp.workers.randomness import own_streams

# Neutral layers are unstable, so the gradient through several is noise. From there each layer first learns from its
# own loss alone, for these steps.
_LAYERWISE_STEPS = 20
# They also have far to go: the learning rate starts this many times higher, and falls to its own over these steps.
_BOOST, _BOOSTED_STEPS = 10.0, 60
# Adam's momentum. From neutral controls the gradient soon turns, and the usual one overshoots.
_MOMENTUM, _MOMENTUM_FROM_NEUTRAL = 0.9, 0.7
# Adam's first steps move every weight by the whole rate, which upsets a wide network. So that rate rises over these.
_WARM_UP_STEPS = 10
# A thread needs this many channel entries, or it spends its time waiting for the interpreter.
_THREAD_ENTRIES = 120_000


class UnfoldedModule(Objective):
    """Trains any detector: the controls of its layers, and the weights of a user's own parts."""

    def __init__(
        self,
        detector: Detector,
        source: DrawSource,
        settings: TrainingSettings,
        window: Window,
        fronthaul: Fronthaul,
    ) -> None:
        super().__init__()
        self.detector = detector.train()
        self.source, self.settings = source, settings
        self.window, self.fronthaul = window, fronthaul
        self.loss = Loss(settings.loss, settings.early_layer_weight)
        self.from_neutral = provenance_of(detector).get("start") == NEUTRAL
        # Threads would share a user's dropout and batch statistics in no fixed order.
        self._bears_threads = not has_own_modules(detector)
        self.greedy: LayerByLayer | None = None
        if isinstance(detector, LayeredDetector):
            detector.recompute = settings.recompute
        if isinstance(detector, TrainableDetector):
            detector.untrained_stacks.clear()  # or a stream would warn of the stack that is being trained
        self.validations: dict[str, Validation] = {}

    @property
    def validation_loss(self) -> float:
        """Of the latest validation."""
        return _mean_loss(self.validations[TRAINED].losses)

    def validation_loss_of(self, detector: Detector) -> float:
        """Of another detector, on the same draws."""
        due = {TRAINED: detector.to(self.device).eval()}
        return _mean_loss([self._validate(due, index)[TRAINED].losses[0] for index in self.val_dataloader()])

    @property
    def errs_more_than_its_start(self) -> bool:
        """At the latest validation. False where the start was not validated on the same draws."""
        errors, start = provenance_of(self.detector).get("validation", {}).get("errors", {}), start_name(self.detector)
        return start in errors and np.sum(errors[TRAINED]) > np.sum(errors[start])

    def setup(self, stage: str) -> None:
        self.source.simulator = replace(self.source.simulator, device=self.trainer.strategy.root_device)
        stack = feature_stack(self.detector, self.source, self.window, self.fronthaul)
        if self.settings.tied:
            assert stack is not None
            tie(stack)
        if self.settings.layer_by_layer:
            layers = count_layers(self.detector, *self.source.first_window(self.fronthaul))
            self.greedy = LayerByLayer(layers, self.trainer.max_steps)
        require_room_for_draws(self.source, self.settings.batch_size, "training.batch_size")
        require_room_for_draws(self.source, self.settings.validation_windows, "training.validation_windows")

    def val_dataloader(self) -> range:
        return range(self.settings.validation_deployments)

    def training_draws(self, step: int, part: int = 0) -> tuple[int, range]:
        """The deployment and the trials of this rank for one accumulated part of a step. No trial is used twice."""
        ranks, rank = self.trainer.world_size, self.global_rank
        size = self.settings.batch_size
        first = ((step * self.trainer.accumulate_grad_batches + part) * ranks + rank) * size
        deployment = step // self.settings.steps_per_deployment * ranks + rank
        return deployment, range(first, first + size)

    def loss_on(self, network: Network, draw: Draw) -> Tensor:
        loss, extent = self.loss, Extent(estimates=self.loss.of_channels)
        layerwise = self.from_neutral and self.global_step < _LAYERWISE_STEPS
        if self.greedy is not None:
            stage = self.greedy.stage(self.global_step)
            extent, layerwise = extent._replace(depth=stage.depth), stage.newest_alone
            loss = replace(loss, early_layer_weight=0) if stage.newest_alone else loss

        def means(windows: Tensor) -> Tensor:
            """These windows' share of the batch's."""
            received, share = draw.received[windows], len(windows) / len(draw.received)
            outputs = run_layers(self.detector, network, received, self.window, self.fronthaul, layerwise, extent)
            channels = draw.link_channels[windows] if loss.of_channels else None
            return share * loss.means(outputs, network, activity=draw.activity[windows], channels=channels)

        # The pieces do not depend on the workers, so neither does the rounding, which training would amplify.
        in_threads = draw.received.is_cpu and self._bears_threads
        most = min(len(draw.received), draw.link_channels.numel() // _THREAD_ENTRIES) if in_threads else 1
        pieces = torch.arange(len(draw.received), device=network.device).tensor_split(max(most, 1))
        if len(pieces) == 1:
            return loss.total(means(pieces[0]))
        return loss.total(SideBySide.apply(means, pieces, *self._trained_parameters()).sum(0))

    def _trained_parameters(self) -> list[torch.nn.Parameter]:
        return [values for values in self.parameters() if values.requires_grad]

    def training_step(self, batch: int, batch_index: int) -> Tensor:
        part = batch_index % self.trainer.accumulate_grad_batches
        index, trials = self.training_draws(self.global_step, part)
        deployment, network, draw = self.source.draw("train", index, trials)
        needed = step_bytes(self.detector, network, self.fronthaul.observe(network, draw.received), self.window)
        require_memory(needed, "a training step (see training.batch_size and training.recompute)", network.device)
        ranges = provenance_of(self.detector).setdefault("ranges", {})
        for name, value in checkpoints.operating_point(deployment).items():
            values = [value, *ranges.get(name, [])]
            ranges[name] = [min(values), max(values)]
        # A user's code, such as dropout, then draws in a resumed run what it draws in an unbroken one.
        with own_streams(self.source.simulator.seed, "train", trials.start):
            loss = self.loss_on(network, draw)
        if loss.isfinite():
            self.log("loss/train", loss.detach(), batch_size=len(draw.activity))
        if self.trainer.world_size > 1 or not loss.requires_grad:
            # DDP wants a gradient for every parameter, though a step runs only one stack.
            return loss + 0 * sum(values.sum().real for values in self._trained_parameters())
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        super().on_before_optimizer_step(optimizer)
        # Without a gradient, Adam leaves the layers that did not run as they are.
        gradients = {values: values.grad for values in self.parameters() if values.grad is not None}
        if gradients:
            moving = torch.stack([gradient.any() for gradient in gradients.values()]).tolist()
            for values, moves in zip(gradients, moving, strict=True):
                if not moves:
                    values.grad = None

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        provenance = provenance_of(self.detector)
        trained = provenance.setdefault("stacks", [])
        for stack in trained_stacks(self.detector):
            moved = any(layer.values.grad is not None for layer in stack.trained_layers)
            if moved and stack.name not in trained:
                trained.append(stack.name)
        if provenance.get("unmoved"):
            still = [name for name, values in weights_of(self.detector).items() if values.grad is None]
            provenance["unmoved"] = [name for name in provenance["unmoved"] if name in still]

    def on_validation_epoch_start(self) -> None:
        # The references cannot change, so they run only the first time.
        due: dict[str, Detector] = {TRAINED: self.detector}
        if not self.validations:
            if isinstance(self.detector, TrainableDetector) and start_name(self.detector) != START:
                due |= untrained_copies(self.detector)
            due |= baselines(self.detector, self.source, self.window, self.fronthaul)
        self.validations |= {name: Validation() for name in due}
        needed = validation_bytes(self.source, self.settings.validation_deployments, self.settings.validation_windows)
        self._found = in_order(partial(self._validate, due), self.val_dataloader(), "auto", self.device, needed)

    @torch.no_grad()
    def _validate(self, detectors: dict[str, Detector], index: int) -> dict[str, Validation]:
        size, extent = self.settings.validation_windows, Extent(estimates=self.loss.of_channels)
        results = {}
        deployment, network, draw = self.source.draw("validation", index, range(index * size, (index + 1) * size))
        for name, detector in detectors.items():
            with own_streams(self.source.simulator.seed, "validation", index):
                outputs = run_layers(detector, network, draw.received, self.window, self.fronthaul, extent=extent)
            means = self.loss.means(outputs, network, activity=draw.activity, channels=draw.link_channels)
            results[name] = Validation.of(outputs, deployment, draw, loss=self.loss.total(means).item())
        return results

    def validation_step(self, index: int, batch_index: int) -> None:
        for name, result in next(self._found).items():
            self.validations[name].extend(result)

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
        provenance = provenance_of(self.detector)
        provenance["validation"] = record_of(
            self.validations,
            provenance.get("validation", {}),
            step=self.global_step,
            start=start_name(self.detector),
            nmse=self.loss.of_channels,
        )

    def configure_optimizers(self) -> Any:
        """A group for the controls and one for the weights, if there are any of each."""
        weights = list(weights_of(self.detector).values())
        controls = [values for values in self._trained_parameters() if not any(values is each for each in weights)]
        momentum = _MOMENTUM_FROM_NEUTRAL if self.from_neutral else _MOMENTUM
        boost = _BOOST if self.from_neutral else 1.0
        steps, greedy = self.trainer.max_steps, self.greedy

        def cosine(step: int) -> float:
            progress = min(step / steps, 1) if greedy is None else greedy.stage(step).progress
            return 0.02 + 0.49 * (1 + math.cos(math.pi * progress))

        groups: list[dict[str, Any]] = []
        factors: list[Any] = []
        if controls:
            groups.append({"params": controls, "betas": (momentum, 0.98)})
            factors.append(lambda step: cosine(step) * (1 + (boost - 1) * max(1 - step / _BOOSTED_STEPS, 0)))
        if weights:
            groups.append({"params": weights, "betas": (_MOMENTUM, 0.98), "lr": self.settings.rate_of_weights})
            factors.append(lambda step: cosine(step) * min((step + 1) / _WARM_UP_STEPS, 1))
        return scheduled(torch.optim.Adam(groups, self.settings.learning_rate), factors)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        provenance = provenance_of(self.detector)
        validated = provenance.get("validation", {}).get("step") == self.global_step
        edr = self.validations[TRAINED].metrics()["edr"] if validated and self.validations else None
        provenance |= {"steps": self.global_step, "skipped_steps": self.skipped_steps, "validation_edr": edr}
        checkpoint[checkpoints.ENTRY] = checkpoints.pack(self.detector)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.skipped_steps = checkpoint[checkpoints.ENTRY]["provenance"]["skipped_steps"]
        if self.had_other_draws:
            provenance_of(self.detector).pop("validation", None)


def _mean_loss(losses: list[float]) -> float:
    loss = sum(losses) / len(losses)
    return loss if math.isfinite(loss) else math.inf
