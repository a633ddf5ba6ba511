"""Expectation propagation, run until it settles."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from unfolded_gamp.detectors.layer_stack import LayerStack, default_iterations
from unfolded_gamp.detectors.regimes import ep_regime, under_covariances
from unfolded_gamp.detectors.stopping import unsettled
from unfolded_gamp.gamp.beam_layers import BeamEpLayer, BeamGampLayer
from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.gamp.ep_layer import EpLayer
from unfolded_gamp.gamp.layer import Layer
from unfolded_gamp.gamp.state import State
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation

EP_ITERATIONS, EP_TOLERANCE = 60, 2e-3
_WARM_UP, _PATIENCE = 6, 24


def ep_array_controls(depth: int) -> Controls:
    """Variances scaled by the measured residual allow large steps. Smaller ones then let a hard window settle."""
    damping = 0.9 if depth < 2 * _WARM_UP else 0.5 if depth < _PATIENCE else 0.25
    return Controls(damping=damping if depth else 1.0, residual_weight=1.0)


def ep_controls(depth: int) -> Controls:
    """With few antennas the model's variances have the better fixed point, so they follow the warm-up."""
    if depth < _WARM_UP:
        return ep_array_controls(depth)
    return Controls(damping=0.6 if depth < _PATIENCE else 0.25, residual_floor=0.8)


def beam_gamp_controls(depth: int) -> Controls:
    """With a variance for each beam and no M×M Onsager term, damping has to start early."""
    if depth < 4:
        return Controls(residual_weight=1.0)
    return Controls(damping=0.7 if depth < _PATIENCE else 0.4, residual_floor=0.75)


class ScheduledStack(LayerStack):
    """Layers of one kind whose controls follow a ``schedule`` by depth. It stops once it has settled.

    Args:
        layer: makes a layer from its controls, ``learn_noise`` and ``first``.
        stream_budget: the iterations that a frame gets over its stay in a stream.
    """

    name = "ep"

    def __init__(
        self,
        iterations: int,
        tolerance: float,
        learn_noise: bool,
        schedule: Callable[[int], Controls],
        layer: Callable[..., Layer] = EpLayer,
        stream_budget: int = 15,
    ) -> None:
        super().__init__(iterations, tolerance, learn_noise, "pooled", [])
        self.schedule, self.stream_budget = schedule, stream_budget
        self.layers.extend(
            layer(schedule(depth), learn_noise=learn_noise, first=depth == 0) for depth in range(iterations)
        )

    def controls_at(self, depth: int, dtype: torch.dtype) -> Controls:
        return self.schedule(depth)

    def stream_iterations(self, lag: int, step: int, antennas: int) -> int:
        return default_iterations(lag, step, antennas, self.stream_budget)

    def change(self, network: Network, old: State, new: State, iteration: int) -> Tensor | None:
        return unsettled(network, old, new) if iteration > _WARM_UP + 1 else None


class _EndedStack(ScheduledStack):
    """Beamwise GAMP that ends with one EP step."""

    def finish(self, network: Network, seen: Observation, state: State) -> State:
        return BeamEpLayer(Controls(residual_floor=0.75), 1.0, learn_noise=False, first=True)(network, seen, state)


def untrained_stacks(iterations: int, tolerance: float, learn_noise: bool) -> nn.ModuleDict:
    """A stack for each regime in which plain GAMP is not used."""
    options = iterations, tolerance, learn_noise
    return nn.ModuleDict(
        {
            "ep": ScheduledStack(*options, ep_controls),
            "ep_array": ScheduledStack(*options, ep_array_controls),
            "beam_ep": ScheduledStack(*options, ep_controls, BeamEpLayer),
            "beam_gamp": ScheduledStack(*options, beam_gamp_controls, BeamGampLayer, stream_budget=24),
            "beam_mixed": _EndedStack(*options, beam_gamp_controls, BeamGampLayer, stream_budget=24),
        }
    )


class EpDetector(ScheduledStack):
    """Exact EP steps throughout: the accuracy reference. A step costs up to L/M of GAMP's.

    Args:
        iterations: the most that a window gets.
        tolerance: a window stops when `stopping.unsettled` falls below this; 0 turns that off.
        learn_noise: correct the stated noise and interference where the residual contradicts them.
    """

    uses_covariances = True

    def __init__(
        self, iterations: int = EP_ITERATIONS, tolerance: float = EP_TOLERANCE, learn_noise: bool = True
    ) -> None:
        super().__init__(iterations, tolerance, learn_noise, ep_controls)
        self.stacks = untrained_stacks(iterations, tolerance, learn_noise)

    def stack_for(self, network: Network, seen: Observation, streaming: bool = False) -> LayerStack:
        return self if (name := under_covariances(network, ep_regime(seen))) == "ep" else self.named(name)
