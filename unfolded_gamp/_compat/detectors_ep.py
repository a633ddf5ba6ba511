"""The released stacks of untrained layers."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from unfolded_gamp._compat.detectors_layer_stack import LayerStack, default_iterations
from unfolded_gamp._compat.gamp_beam_layers import BeamEpLayer, BeamGampLayer
from unfolded_gamp._compat.gamp_ep_layer import EpLayer
from unfolded_gamp._compat.gamp_layer import Layer
from unfolded_gamp._compat.gamp_state import State
from unfolded_gamp.detectors.stopping import unsettled
from unfolded_gamp.detectors.table import BEAM_GAMP, EP, EP_ARRAY
from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation

EP_ITERATIONS, EP_TOLERANCE = 60, 2e-3
_WARM_UP = 6


def ep_array_controls(depth: int) -> Controls:
    return EP_ARRAY.controls(depth)


def ep_controls(depth: int) -> Controls:
    return EP.controls(depth)


def beam_gamp_controls(depth: int) -> Controls:
    return BEAM_GAMP.controls(depth)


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
