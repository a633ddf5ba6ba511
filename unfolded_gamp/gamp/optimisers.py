"""Telling layers when a `torch.optim` optimiser moves their controls.

Nothing in a tensor says whether an optimiser or a hand has changed it, and torch has no hook on one parameter's step.
So this is a hook on all optimisers, which does nothing unless one holds a layer's controls.
"""

from typing import Any
from weakref import WeakSet

from torch.optim.optimizer import Optimizer, register_optimizer_step_post_hook, register_optimizer_step_pre_hook

TRAINABLE_LAYERS: WeakSet[Any] = WeakSet()


def _layers_of(optimiser: Optimizer) -> list[Any]:
    held = {id(values) for group in optimiser.param_groups for values in group["params"]}
    return [layer for layer in list(TRAINABLE_LAYERS) if id(layer.values) in held]


def _before_step(optimiser: Optimizer, *_: Any) -> None:
    for layer in _layers_of(optimiser):
        layer.before_optimiser_step()


def _after_step(optimiser: Optimizer, *_: Any) -> None:
    for layer in _layers_of(optimiser):
        layer.after_optimiser_step()


register_optimizer_step_pre_hook(_before_step)
register_optimizer_step_post_hook(_after_step)
