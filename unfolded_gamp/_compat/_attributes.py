"""The attributes that classes have lost, in terms of today's. `LOST` in the package lists them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from unfolded_gamp._compat._parts import as_prior, as_step
from unfolded_gamp._compat.gamp_form import FORMS, POOLED
from unfolded_gamp.detectors import layered, loop, regimes, stacks, stopping
from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.gamp.controls import Control, Controls, by_frame
from unfolded_gamp.gamp.messages import State
from unfolded_gamp.layout.observation import Observation


class Network:
    @property
    def mixed(self) -> Any:
        return self.in_bfloat16


class Examination:
    @property
    def twin(self) -> Any:
        return self.simulator

    @property
    def glance(self) -> Any:
        return self.first_look

    def agrees(self, twins: Any) -> bool:
        return self.agrees_with(twins)


class PilotMatrices:
    @property
    def rows(self) -> Tensor:
        return torch.complex(*self.factors[1].unbind(2))


class KeptNoise:
    def before(
        self, noise: Tensor, stated: Tensor, seen: Observation, prediction: Tensor, p_variance: Tensor
    ) -> Tensor:
        return self.checked(noise, stated, seen, seen.mean_power(seen.samples - prediction), p_variance)


class Layer:
    @property
    def form(self) -> Any:
        from unfolded_gamp._compat.gamp_beam_layers import BEAMS

        family = self.step.family
        return vars(self).get("_form") or (BEAMS if family.startswith("beam") else FORMS.get(family, POOLED))

    @form.setter
    def form(self, form: Any) -> None:
        self._form, self.step, self.prior = form, as_step(form, self.step), as_prior(form)

    def start_block(self, block: Any, seen: Observation) -> Any:
        return self.step.start(block, seen)


def _owner(self: Any) -> Any:
    return self.owner if isinstance(self, stacks.Stack) else self


def _stack(self: Any) -> Any:
    return self if isinstance(self, stacks.Stack) else self.stacks[self.main_stack]


def _settled(self: Any, network: Any, old: State, new: State, step: int | None) -> Tensor:
    # A program's own loop does not count the iterations.
    new = replace(new, iterations=new.iterations or len(_stack(self).layers))
    return _stack(self).recipe.stopping.settled(network, old, new, step, _owner(self).tolerance)


class LayeredDetector:
    """The hooks of ``LayerStack``. They serve a detector, for its featured stack, and a stack."""

    settled_below = stopping.SETTLED
    featured = property(lambda self: self.main_stack, lambda self, name: setattr(self, "main_stack", name))

    @property
    def form(self) -> Any:
        return vars(self).get("_form") or FORMS[_owner(self).form_name]

    @form.setter
    def form(self, form: Any) -> None:
        self._form = form

    @property
    def gamp_layers(self) -> list[Any]:
        return list(_stack(self).take_layers())

    @property
    def stream_most(self) -> int:
        owner, stack = _owner(self), _stack(self)
        return owner._most_layers(stack) if stack.recipe.stopping.prolongs_steps(owner.tolerance) else 0

    def depth_of(self, recipe: Any) -> int:
        return self.fixed_depth or self.stacks[recipe.name].own_depth

    def named(self, name: str) -> Any:
        owner = _owner(self)
        return owner.stacks[name if name in owner.stacks else owner.recipes[name].name]

    def fallback(self, network: Any, seen: Observation) -> Any:
        make = _owner(self)._second_try() if regimes.regime(network, seen) == "gamp" else None
        return make and make().stack_for(network, seen)

    def controls_at(self, depth: int, dtype: torch.dtype) -> Controls:
        return _stack(self).layer(depth, dtype)[1]

    def stream_iterations(self, lag: int, step: int, antennas: int) -> int:
        stack = _stack(self)
        budget = layered.default_iterations(lag, step, antennas, stack.recipe.stream_budget)
        return len(stack.layers) if stack.recipe.streams else budget

    def stream_layer(self, index: int, depths: Sequence[int], like: Tensor) -> tuple[Any, Controls]:
        if _stack(self).recipe.streams:
            return _stack(self).layer(index, like.dtype)
        return _stack(self).layers[0], by_frame([self.controls_at(depth, like.dtype) for depth in depths], like)

    def change(self, network: Any, old: State, new: State, iteration: int) -> Tensor | None:
        if (warm_up := getattr(_stack(self).recipe.stopping, "warm_up", None)) is None:
            return stopping.estimate_change(network, old.means, new.means)
        return stopping.unsettled(network, old, new) if iteration > warm_up + 1 else None

    def running(self, network: Any, old: State, new: State, iteration: int) -> Tensor | None:
        stack, tolerance = _stack(self), _owner(self).tolerance
        if iteration >= len(stack.layers):
            new = replace(new, iterations=iteration)
            return stack.recipe.stopping.going(network, old, new, len(stack.layers), tolerance)
        change = self.change(network, old, new, iteration) if tolerance else None
        return None if change is None else change >= tolerance

    def converged(self, network: Any, seen: Observation, old: State, new: State) -> Tensor:
        if self.settled_below != stopping.SETTLED and not _stack(self).recipe.depth:
            return stopping.unsettled(network, old, new) < self.settled_below
        return _settled(self, network, old, new, None)

    def step_settled(self, network: Any, old: State, new: State, frames: slice) -> Tensor:
        return _settled(self, network, old, new, frames.stop or new.llr.shape[1])

    def finish(self, network: Any, seen: Observation, state: State) -> State:
        for layer, _ in _owner(self)._ending(_stack(self), seen):
            state = self.apply_layer(layer, network, seen, state)
        return state

    def final_threshold(self, last: Controls, dtype: torch.dtype) -> Control:
        stack = _stack(self)
        return (stack.ending[-1].controls(dtype) if stack.ending and stack.recipe.depth else last).threshold

    def lay_out(self, network: Any) -> Any:
        return _owner(self)._lay_out(_stack(self), network)

    def apply_layer(self, layer: Any, network: Any, seen: Observation, state: State, controls: Any = None) -> State:
        if _owner(self).recompute and torch.is_grad_enabled():
            return loop.checkpoint(layer, network, seen, state, controls, use_reentrant=False)
        return layer(network, seen, state, controls)

    def iterate(
        self, network: Any, seen: Observation, prior: Any = None, observer: Any = None, most: int | None = None
    ) -> Detection:
        plan = _window_plan(self, network, seen, most)
        state, _, iterations, converged = loop.iterate(plan, seen, plan.start(seen, prior), observer)
        final, threshold = self.finish(plan.network, seen, state), plan.ending[0][1].threshold
        return self.conclude(plan.network, final, threshold, iterations, converged)

    def conclude(self, network: Any, state: State, threshold: Control, iterations: Any, converged: Tensor) -> Detection:
        outcome = {"threshold": threshold, "iterations": iterations, "converged": converged}
        return Detection.of_means(network, state.llr, state.evidence, network.unranked(state.means), **outcome)


class Stack(LayeredDetector):
    """A stack was a detector too."""

    depth = iterations = property(lambda self: len(self.layers))
    owner = property(lambda self: self.made_by)
    tolerance = property(lambda self: self.owner.tolerance)
    closing_layers = property(lambda self: list(self.ending))

    def forward(self, network: Any, received: Any, *, prior: Any = None, observer: Any = None) -> Detection:
        return self.iterate(network, network.observe(received), prior, observer)

    def schedules(self) -> dict[str, dict[str, list[float]]]:
        return {"controls": stacks.by_control(self.layers), "ending": stacks.by_control(self.ending)}


class _Applied:
    """A layer that runs through the hook ``apply_layer``."""

    def __init__(self, hooks: Any, layer: Any) -> None:
        self.hooks, self.layer, self.start, self.step = hooks, layer, layer.start, layer.step

    def __call__(self, network: Any, seen: Observation, state: State, controls: Any) -> State:
        return self.hooks.apply_layer(self.layer, network, seen, state, controls)


def _ending(hooks: Any, last: Controls, dtype: torch.dtype) -> list[Any]:
    def finish(network: Any, seen: Observation, state: State, _: Any) -> State:
        return hooks.finish(network, seen, state)

    finish.step = _stack(hooks).layers[-1].step
    return [(finish, Controls(threshold=hooks.final_threshold(last, dtype)))]


def _window_plan(hooks: Any, network: Any, seen: Observation, most: int | None = None) -> loop.Plan:
    owner, stack, network = _owner(hooks), _stack(hooks), hooks.lay_out(network)
    most = min(most or owner.fixed_depth or 10**6, owner._most_layers(stack))
    # One trainable stack may end with a layer of another kind.
    own = hasattr(owner, "provenance") and len(owner.recipes) == 1
    layers = super(Hooked, owner).plan(network, seen).layer if own and isinstance(owner, Hooked) else None

    def layer(index: int) -> Any:
        found, controls = layers(index) if layers else stack.layer(index, network.dtype)
        return _Applied(hooks, found), controls

    ending = _ending(hooks, layer(min(most, len(stack.layers)) - 1)[1], network.dtype)

    def going(old: State, new: State) -> Tensor | None:
        return hooks.running(network, old, new, new.iterations)

    return loop.Plan(network, layer, most, going, partial(hooks.converged, network), ending)


class Hooked:
    """Put first among the bases of a subclass that overrides a hook, so that its override takes effect."""

    def _hooks(self, network: Any, seen: Observation, streaming: bool = False) -> Any:
        chosen = self.stack_for(network, seen, streaming)
        own = isinstance(chosen, stacks.Stack) and chosen.name == self.main_stack and "mixed_stream" not in self.recipes
        return self if own else chosen

    def plan(self, network: Any, seen: Observation, fixed: bool = False) -> loop.Plan:
        hooks = self._hooks(network, seen)
        return _window_plan(hooks, network, seen, len(_stack(hooks).layers) if fixed else None)

    def stream_plan(
        self, network: Any, seen: Observation, depths: Sequence[int], step: int, iterations: int | None, fixed: bool
    ) -> loop.Plan:
        hooks = self._hooks(network, seen, True)
        fallback = None if iterations or fixed or not hooks.stream_most else self._fallback(network, seen)
        network = hooks.lay_out(network)
        least = iterations or hooks.stream_iterations(len(depths) - step, step, seen.samples.shape[4])

        def layer(index: int) -> Any:
            found, controls = hooks.stream_layer(index, [depth + index for depth in depths], seen.samples)
            return _Applied(hooks, found), controls

        return loop.Plan(
            network,
            layer,
            least if iterations or fixed else max(least, hooks.stream_most),
            lambda old, new: ~hooks.step_settled(network, old, new, slice(step)) if new.iterations >= least else None,
            lambda _, old, new: hooks.step_settled(network, old, new, slice(step)),
            _ending(hooks, layer(least - 1)[1], network.dtype),
            fallback,
            budget=least,
        )

    def forward(self, network: Any, received: Any, *, prior: Any = None, observer: Any = None) -> Detection:
        network = self.adapt(network)
        seen = network.observe(received)
        result = self._hooks(network, seen).iterate(network, seen, prior, observer)
        if (fallback := self.fallback(network, seen)) is None or result.converged.all():
            return result
        windows = (~result.converged).nonzero()[:, 0]
        second = fallback.iterate(network, seen.of_windows(windows), None if prior is None else prior[windows])
        return loop.better_of(result, windows, second)
