"""What a run refuses before it writes anything: a setting that would have no effect, and a part that cannot learn."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import torch
from torch import Tensor

from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.trainable import TrainableDetector
from unfolded_gamp.errors import require
from unfolded_gamp.hardware import require_memory
from unfolded_gamp.layout.network import Network
from unfolded_gamp.model.activity.base import TrafficModel, Users
from unfolded_gamp.model.channel.per_layer import PerLayer
from unfolded_gamp.model.saved.weights import copy_of
from unfolded_gamp.training.draws import DrawSource
from unfolded_gamp.training.gradients import check_gradients
from unfolded_gamp.training.module import UnfoldedModule
from unfolded_gamp.training.outputs import Extent, count_layers, run_layers, shows_its_layers
from unfolded_gamp.training.settings import without_later_defaults
from unfolded_gamp.training.stretches import Stretch, smooths
from unfolded_gamp.training.trainee import Trainee
from unfolded_gamp.training.weights import is_own_traffic, runs_own_code, trained_stacks, weights_of
from unfolded_gamp.workers.randomness import own_streams

_RATES = ("learning_rate", "weights_learning_rate")
_TRIAL_FRAMES = 64


def require_only_traffic_settings(trainee: Trainee, training: Mapping[str, Any], *, devices: Any) -> None:
    """Where nothing but a traffic model is trained. A user's own takes a learning rate."""
    reason = "without input's activity" if trainee.has_parameters else f"as detector={trainee.name} has no parameters"
    why = f"{reason}, only the traffic model is trained"
    for name in without_later_defaults(dict(training)):
        require(name in _RATES and is_own_traffic(trainee.activity), f"training.{name} has no effect: {why}")
    _require_one_rate(training, why)
    require(devices == 1, f"trainer.devices has no effect: {why}, on one device")


def _require_one_rate(stated: Mapping[str, Any], why: str) -> None:
    both = all(name in stated for name in _RATES)
    require(not both, f"training.learning_rate has no effect beside training.weights_learning_rate: {why}")


def require_settings_apply(module: UnfoldedModule, stated: Mapping[str, Any], *, steps: int, own_traffic: bool) -> None:
    """``stated`` are the ``training`` settings that were given. With ``own_traffic``, a user's model is trained too."""
    detector, settings = module.detector, module.settings
    name, layered = f"detector={detector.name}", isinstance(detector, LayeredDetector)
    stops = isinstance(detector, TrainableDetector) and detector.tolerance
    require(not stops, "training runs every layer, so detector.tolerance must be 0")
    require(
        settings.weights_learning_rate is None or weights_of(detector) or own_traffic,
        "training.weights_learning_rate has no effect: it is for a part of your own, and none has weights to train",
    )
    if not trained_stacks(detector):
        why = f"{name} has no controls to train"
        require(settings.start == "auto", f"training.start has no effect: {why}")
        require(not settings.tied, f"training.tied has no effect: {why}")
        _require_one_rate(stated, why)
    if not layered:
        why = f"{name} has none of our layers"
        require(not module.window.streaming, f"window.streaming=true cannot be trained: {why}, and no state to stream")
        require(not settings.recompute, f"training.recompute has no effect: {why}")
    if not shows_its_layers(detector):
        why = f"{name} gives only its last result"
        require("early_layer_weight" not in stated, f"training.early_layer_weight has no effect: {why}")
        require(not settings.layer_by_layer, f"training.layer_by_layer has no effect: {why}")
    for setting in ("tied", "layer_by_layer"):
        require(
            module.source.has_one_stack or not getattr(settings, setting),
            f"training.{setting} is for one stack, and ranges of sizes reach several; vary only p_active and snr_db",
        )
    require(
        not (settings.tied and any(isinstance(each, PerLayer) for each in detector.modules())),
        "training.tied shares all of a layer, and PerLayer gives each its own weights; leave out one of them",
    )
    if settings.layer_by_layer:
        _require_room_for_stages(module, steps)


def _require_room_for_stages(module: UnfoldedModule, steps: int) -> None:
    require(not module.window.streaming, "training.layer_by_layer needs a loss for each layer, which a stream lacks")
    layers = count_layers(module.detector, *module.source.first_window(module.fronthaul))
    require(
        steps >= 2 * layers,
        f"training.layer_by_layer takes two steps for each of the {layers} layers, so trainer.max_steps={steps} must "
        f"be at least {2 * layers}",
    )


def try_detector(module: UnfoldedModule) -> None:
    """One window through a copy of a detector that runs a user's code, and the gradient back."""
    if not runs_own_code(module.detector):
        return
    source, loss = module.source, module.loss
    detector: Detector = copy_of(module.detector).to(source.simulator.device)
    _, network, draw = copy(source).draw("train", 0, range(1))

    def loss_of() -> Tensor:
        extent = Extent(estimates=loss.of_channels)
        outputs = run_layers(detector, network, draw.received, module.window, module.fronthaul, extent=extent)
        require(
            outputs.estimates.requires_grad or not loss.of_channels,
            f"training.loss={loss.kind} needs channel estimates that depend on the weights, and detector="
            f"{detector.name} returns none",
        )
        return loss.total(loss.means(outputs, network, activity=draw.activity, channels=draw.link_channels))

    with own_streams("trial"):
        kept = check_gradients(loss_of, weights_of(detector), of=detector, name=f"detector={detector.name}")
    what = "a training step (see training.batch_size and training.recompute)"
    require_memory(kept * module.settings.batch_size, what, network.device)


def try_traffic(given: TrafficModel, source: DrawSource) -> None:
    """The same for a user's traffic model, on invented evidence."""
    network = Network.build(source.simulator_for("train", 0).deployment("train", 0), source.dtype)
    model, users, name = copy_of(given).to(network.device).train(), Users.of(network), type(given).__name__
    weights = {f"{name}.{key}": values for key, values in model.named_parameters() if values.requires_grad}
    with own_streams("trial"):
        evidence = 4 * torch.randn(_TRIAL_FRAMES, len(users), device=network.device)
        stretch = Stretch.of(evidence, users, activity=None).opening()
        check_gradients(lambda: stretch.likelihood(model, smooths(model)), weights, of=model, name=name)
