"""What makes two of a user's parts the same, for resuming: their class and settings, but not their weights."""

import hashlib
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor, nn

from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.model.model import Model
from unfolded_gamp.parts import BUILT_WITH, attributes_of, describe_part

_PLAIN = (bool, int, float, complex, str, type(None))
# What training itself writes, or has no bearing on it.
_NO_SETTINGS = ("provenance", "configured_with", "recompute")
_DEPTH = 12


def identity_of(part: Any) -> str:
    """The same for a new instance with other random weights, in any process."""
    if isinstance(part, Model):
        return f"Model({', '.join(map(identity_of, (part.activity, part.channel, part.output)))})"
    with_modules = isinstance(part, nn.Module) and (part.state_dict() or list(part.children()))
    if not (with_modules or isinstance(part, Detector)):
        return describe_part(part)  # as earlier releases recorded a prior
    shown = [f"{name}={value!r}" for name, value in _arguments(part).items() if isinstance(value, _PLAIN)]
    settings = _layered_settings(part) if isinstance(part, LayeredDetector) else _settings(part, _DEPTH)
    return f"{type(part).__qualname__}({', '.join(shown)}) {hashlib.sha256(repr(settings).encode()).hexdigest()[:8]}"


def _layered_settings(detector: LayeredDetector) -> Any:
    described = {key: value for key, value in detector.describe().items() if isinstance(value, _PLAIN)}
    # These hold digests of the weights, and the main stack's depth, which changes with the main stack.
    plain = {key: value for key, value in described.items() if key not in ("prior", "output", "iterations")}
    parts = {
        name: [(layer.step, layer.own_prior or layer.recipe_prior) for layer in (*stack.layers, *stack.ending)]
        for name, stack in detector.stacks.items()
    }
    shapes = [(name, list(values.shape), values.requires_grad) for name, values in detector.named_parameters()]
    return plain, identity_of(detector.model), _settings([detector.recipes, parts], _DEPTH), shapes


def _arguments(part: Any) -> dict[str, Any]:
    """Those of its constructor, by name and with the defaults, if it has kept them."""
    if BUILT_WITH not in vars(part):
        return {}
    arguments, options = vars(part)[BUILT_WITH]
    try:
        bound = inspect.signature(part.__init__).bind(*arguments, **options)
    except TypeError:
        return {}
    bound.apply_defaults()
    return bound.arguments


def _settings(value: Any, depth: int) -> Any:
    """As plain data. ``depth`` ends a cycle."""
    if isinstance(value, _PLAIN):
        return value
    if isinstance(value, Tensor):
        return list(value.shape), str(value.dtype), value.requires_grad
    if isinstance(value, np.ndarray | np.generic):
        return value.shape if value.ndim else value.item()
    if inspect.isroutine(value) or isinstance(value, type):
        return getattr(value, "__qualname__", "")
    if depth and isinstance(value, Mapping):
        return {str(key): _settings(each, depth - 1) for key, each in value.items()}
    if depth and isinstance(value, list | tuple):
        return [_settings(each, depth - 1) for each in value]
    if not depth or not hasattr(value, "__dict__") or inspect.ismodule(value):
        return type(value).__qualname__
    held = {name: each for name, each in attributes_of(value).items() if name not in _NO_SETTINGS}
    if isinstance(value, nn.Module):
        held |= {**value._parameters, **value._buffers, **value._modules, BUILT_WITH: _arguments(value)}
    return type(value).__qualname__, _settings(held, depth - 1)
