"""A detector's parameters are of two kinds: its layers' controls, and the *weights* of a user's own parts."""

from collections.abc import Mapping

from torch import nn

from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.stacks import Stack
from unfolded_gamp.model.activity.base import TrafficModel
from unfolded_gamp.model.activity.neural import NeuralTraffic
from unfolded_gamp.parts import Part, is_built_in


def trained_stacks(detector: Detector) -> list[Stack]:
    """Those whose controls are trained."""
    stacks = detector.stacks.values() if isinstance(detector, LayeredDetector) else ()
    return [stack for stack in stacks if any(layer.values.requires_grad for layer in stack.trained_layers)]


def weights_of(detector: Detector) -> dict[str, nn.Parameter]:
    """All parameters that are trained, apart from the controls, by names such as ``Mine.net.0.bias``."""
    controls = {id(layer.values) for stack in trained_stacks(detector) for layer in stack.trained_layers}
    modules = dict(detector.named_modules())
    weights: dict[str, nn.Parameter] = {}
    for path, values in detector.named_parameters():
        if values.requires_grad and id(values) not in controls:
            name = _name_in_part(path, modules)
            weights[path if name in weights else name] = values
    return weights


def _name_in_part(path: str, modules: Mapping[str, nn.Module]) -> str:
    """From the outermost part within a detector of layers, or else from the detector."""
    steps = path.split(".")
    depths = [depth for depth in range(1, len(steps)) if isinstance(modules.get(".".join(steps[:depth])), Part)]
    depth = depths[0] if depths and isinstance(modules[""], LayeredDetector) else 0
    return ".".join([type(modules[".".join(steps[:depth])]).__name__, *steps[depth:]])


def can_learn(model: TrafficModel | None) -> bool:
    return model is not None and any(values.requires_grad for values in model.parameters())


def is_own_traffic(model: TrafficModel | None) -> bool:
    """A user's model with weights to train, and not our neural one."""
    return can_learn(model) and not isinstance(model, NeuralTraffic)


def has_own_modules(detector: Detector) -> bool:
    """Whether it holds modules that may draw random numbers or keep statistics, as dropout and batch norm do."""
    containers = (nn.ModuleList, nn.ModuleDict)
    return any(not is_built_in(each) and type(each) not in containers for each in detector.modules())


def runs_own_code(detector: Detector) -> bool:
    parts = detector.own_parts() if isinstance(detector, LayeredDetector) else []
    return has_own_modules(detector) or not all(map(is_built_in, parts))
