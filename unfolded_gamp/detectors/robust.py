"""The detector that needs no training and no tuning."""

from typing import Any

import torch
from torch import Tensor

from unfolded_gamp.detectors.ep import untrained_stacks
from unfolded_gamp.detectors.layer_stack import LayerStack
from unfolded_gamp.detectors.regimes import second_try, steps_for, under_covariances
from unfolded_gamp.detectors.stopping import unsettled
from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.gamp.layer import cavity_step
from unfolded_gamp.gamp.state import State
from unfolded_gamp.gamp.steps.ep import cavity_pays
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation

WARM_UP = 8
# A window that has had fewer iterations was cut short, and has not failed.
_FAIR_TRIAL = 50


def robust_controls(depth: int) -> Controls:
    """The schedule of `RobustDetector` for the iteration after ``depth`` others."""
    if depth < WARM_UP:
        # Measured variances and the M×M Onsager term are stable while strong users are being cancelled.
        return Controls(residual_weight=1.0, cross_antenna=1.0)
    # Model variances have the better fixed point. Damping and a floor keep them from oscillating.
    return Controls(damping=0.6, residual_floor=0.75)


class RobustDetector(LayerStack):
    """The pooled form on a stable schedule, and EP where that cannot work or does not settle. It needs no training.

    Args:
        iterations: the most that a window gets.
        tolerance: a window stops when `stopping.unsettled` falls below this; 0 turns that off.
        learn_noise: correct the stated noise and interference where the residual contradicts them.
        cavity: allow EP, and end GAMP with `gamp.layer.cavity_step` where that pays. Off, it is GAMP alone.
        precision: of the pilot products; see `layout.precision`.
    """

    name = "robust"
    uses_covariances = True

    def __init__(
        self,
        iterations: int = 100,
        tolerance: float = 2e-3,
        learn_noise: bool = True,
        cavity: bool = True,
        precision: str = "auto",
    ) -> None:
        self.cavity = cavity
        schedule = [robust_controls(depth) for depth in range(iterations)]
        super().__init__(iterations, tolerance, learn_noise, "pooled", schedule, precision=precision)
        self.stacks = untrained_stacks(iterations, tolerance, learn_noise)

    def stack_for(self, network: Network, seen: Observation, streaming: bool = False) -> LayerStack:
        name = under_covariances(network, steps_for(network, seen, self.cavity))
        return self if name in ("gamp", "mixed") else self.named(name)

    def fallback(self, network: Network, seen: Observation) -> LayerStack | None:
        tried = self.cavity and self.tolerance and self.iterations >= _FAIR_TRIAL
        return self.named(name) if tried and (name := second_try(network, seen)) else None

    def controls_at(self, depth: int, dtype: torch.dtype) -> Controls:
        return robust_controls(depth)

    def change(self, network: Network, old: State, new: State, iteration: int) -> Tensor | None:
        return unsettled(network, old, new) if iteration > WARM_UP + 1 else None

    def finish(self, network: Network, seen: Observation, state: State) -> State:
        return cavity_step(network, seen, state) if self.cavity and cavity_pays(seen) else state

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "cavity": self.cavity, "precision": self.precision}
