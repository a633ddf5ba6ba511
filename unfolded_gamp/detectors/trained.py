"""The detector that `train.py` makes: a short stack of trained layers for each regime."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_gamp.detectors.ep import EP_ITERATIONS, EP_TOLERANCE, untrained_stacks
from unfolded_gamp.detectors.layer_stack import LayerStack
from unfolded_gamp.detectors.recipes import RECIPES, STREAM, recipe_name
from unfolded_gamp.detectors.regimes import second_try
from unfolded_gamp.detectors.stopping import unsettled, worth_going_on
from unfolded_gamp.detectors.unfolded import UnfoldedDetector, by_control, untrained_detector
from unfolded_gamp.gamp.beam_layers import BeamEpLayer
from unfolded_gamp.gamp.controls import Control, Controls
from unfolded_gamp.gamp.ep_layer import EpLayer
from unfolded_gamp.gamp.layer import Layer
from unfolded_gamp.gamp.state import State
from unfolded_gamp.gamp.steps.ep import EpStep
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation

# The most layers that a window gets, and the most that a stream's step gets, when they go on until settled.
_MOST_LAYERS, _MOST_IN_A_STEP = 40, 16
# A stream's step is short and has few frames, so its last layer may move this many times as far as a window's.
_STEP_ALLOWANCE = 2.0
_FOCUS = EpStep(focus=1.0)

# Each stack's trained layers, and then those of its ending.
Schedules = Mapping[str, tuple[Sequence[Controls], Sequence[Controls]]]


class TrainedStack(LayerStack):
    """One `Recipe`: its trained layers, untrained ones for a window that these have not settled, and its ending.

    Attributes:
        depth: the layers that every window gets.
    """

    name = "unfolded"

    def __init__(
        self,
        recipe: str,
        trained: Sequence[Controls],
        ending: Sequence[Controls],
        depth: int | None,
        tolerance: float,
        learn_noise: bool,
        precision: str,
    ) -> None:
        streams = recipe.endswith(STREAM)
        most = depth or max(_MOST_IN_A_STEP if streams else _MOST_LAYERS, len(trained))
        super().__init__(most, tolerance, learn_noise, "pooled", [], precision=precision)
        self.recipe, self.depth, self.stream_most = RECIPES[recipe], depth or len(trained), most
        for index in range(most):
            own = index < self.depth
            controls = trained[index] if index < len(trained) else self.recipe.controls(index)
            first = index == 0 and not streams
            self.layers.append(self.recipe.layer(index, controls, learn_noise=learn_noise, first=first, trainable=own))
        closing = partial(BeamEpLayer, focus=_FOCUS.focus) if self.recipe.directional else partial(EpLayer, step=_FOCUS)
        self.ending = nn.ModuleList(
            closing(controls, learn_noise=False, first=False, trainable=True) for controls in ending
        )

    @property
    def closing_layers(self) -> list[Layer]:
        return [layer for layer in self.ending if isinstance(layer, Layer)]

    def lay_out(self, network: Network) -> Network:
        return super().lay_out(network.ranked if self.recipe.ranked else network)

    def stream_iterations(self, lag: int, step: int, antennas: int) -> int:
        return self.depth

    def stream_layer(self, index: int, depths: Sequence[int], like: Tensor) -> tuple[Layer, Controls]:
        layer = self.gamp_layers[min(index, len(self.layers) - 1)]
        return layer, layer.controls(like.dtype) if index < len(self.layers) else self.recipe.controls(index)

    def running(self, network: Network, old: State, new: State, iteration: int) -> Tensor | None:
        if iteration < self.depth:
            return super().running(network, old, new, iteration)
        if not network.white_pilots:
            # Users who share a pilot are told apart slowly, long after the rest has come to rest.
            return unsettled(network, old, new) >= EP_TOLERANCE
        return worth_going_on(network, old, new, self.recipe.settled_level) >= 1

    def converged(self, network: Network, seen: Observation, old: State, new: State) -> Tensor:
        return worth_going_on(network, old, new, self.recipe.settled_level) < 1

    def step_settled(self, network: Network, old: State, new: State, frames: slice) -> Tensor:
        return worth_going_on(network, old, new, self.recipe.settled_level, frames) < _STEP_ALLOWANCE

    def finish(self, network: Network, seen: Observation, state: State) -> State:
        for layer in self.closing_layers:
            state = self.apply_layer(layer, network, seen, state)
        return state

    def final_threshold(self, last: Controls, dtype: torch.dtype) -> Control:
        return (self.closing_layers[-1].controls(dtype) if self.ending else last).threshold

    def schedules(self) -> dict[str, dict[str, list[float]]]:
        trained = [layer for layer in self.gamp_layers if layer.values is not None]
        return {"controls": by_control(trained), "ending": by_control(self.ending)}


class TrainedDetector(UnfoldedDetector):
    """A `TrainedStack` for each regime, in windows and in streams. The network decides which one runs.

    Args:
        schedules: the controls of the stacks; a stack that is left out is untrained.
        iterations: a fixed depth. By default a window gets the trained layers, and more until it has settled.
        tolerance: ε of the paper's stopping rule, within the trained layers; 0 turns it off.
        learn_noise: correct the stated noise and interference where the residual contradicts them.
        cavity: allow EP layers. Off, it is GAMP alone.
        precision: of the pilot products; see `layout.precision`.

    Attributes:
        featured: the stack that `layers`, `schedule` and ``iterations`` show: the one that was last trained.
    """

    uses_covariances = True

    def __init__(
        self,
        schedules: Schedules | None = None,
        iterations: int | None = None,
        tolerance: float = 0.0,
        learn_noise: bool = True,
        cavity: bool = True,
        precision: str = "auto",
        featured: str = "mixed",
    ) -> None:
        LayerStack.__init__(self, 1 if iterations is None else iterations, tolerance, learn_noise, "pooled", [])
        self.fixed_depth, self.cavity, self.precision, self.provenance = iterations, cavity, precision, {}
        for name, (trained, ending) in {**untrained_schedules(), **(schedules or {})}.items():
            self.stacks[name] = TrainedStack(name, trained, ending, iterations, tolerance, learn_noise, precision)
        self._fallbacks = untrained_stacks(EP_ITERATIONS, EP_TOLERANCE, learn_noise)
        self.feature(featured)

    def trained_stack(self, name: str) -> TrainedStack:
        stack = self.stacks[name]
        assert isinstance(stack, TrainedStack)
        return stack

    def feature(self, name: str) -> None:
        self.featured, self.iterations = name, self.trained_stack(name).depth

    @property
    def layers(self) -> nn.ModuleList:  # type: ignore[override]
        return self.trained_stack(self.featured).layers[: self.iterations]

    def stack_for(self, network: Network, seen: Observation, streaming: bool = False) -> TrainedStack:
        stack = self.trained_stack(recipe_name(network, seen, streaming, self.cavity))
        stack.recompute = self.recompute
        return stack

    def fallback(self, network: Network, seen: Observation) -> Any:
        may = self.cavity and self.fixed_depth is None
        return self._fallbacks[name] if may and (name := second_try(network, seen)) else None

    def schedules(self) -> dict[str, Any]:
        """Each stack's trained controls, as plain data."""
        return {name: self.trained_stack(name).schedules() for name in self.stacks}

    def describe(self) -> dict[str, Any]:
        own = {"settles": self.fixed_depth is None, "controls": self.schedules(), "precision": self.precision}
        return {**super().describe(), **own}


def untrained_schedules(depth: int | None = None) -> Schedules:
    """Where training starts, with ``depth`` layers in each stack or the recipes' own numbers."""
    return {
        name: ([recipe.controls(index) for index in range(depth or recipe.depth)], recipe.ending)
        for name, recipe in RECIPES.items()
    }


def starting_detector(
    iterations: int | None = None,
    form: str | None = None,
    learn_noise: bool | None = None,
    cavity: bool | None = None,
    tolerance: float = 0.0,
    precision: str = "auto",
) -> UnfoldedDetector:
    """Where training starts: from Algorithm 1 in the paper form, and from the recipes in the pooled."""
    if form not in (None, "pooled"):
        return untrained_detector(iterations, form, learn_noise, cavity, tolerance)
    schedules, learn_noise = untrained_schedules(iterations), learn_noise is None or learn_noise
    return TrainedDetector(schedules, iterations, tolerance, learn_noise, cavity is None or cavity, precision)
