"""A detector that is a column of the table: it picks a stack for the network, and hands the loop a plan."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from unfolded_gamp.detectors.base import Detection, Detector, Observer, require_iterations
from unfolded_gamp.detectors.loop import Plan, run
from unfolded_gamp.detectors.regimes import ending_pays, regime, table_row
from unfolded_gamp.detectors.stacks import Schedules, Stack
from unfolded_gamp.detectors.stopping import REVISION, PaperRule, distance
from unfolded_gamp.detectors.table import STREAM, Recipe
from unfolded_gamp.errors import require, require_choice, warn
from unfolded_gamp.gamp.controls import Controls, by_frame
from unfolded_gamp.gamp.iteration import Layer
from unfolded_gamp.gamp.messages import State
from unfolded_gamp.gamp.prior import ChannelPrior
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.layout.precision import PRECISIONS, uses_bfloat16
from unfolded_gamp.model.channel.per_layer import PerLayer
from unfolded_gamp.model.channel.rayleigh import RayleighPrior, is_rayleigh
from unfolded_gamp.model.model import Model
from unfolded_gamp.parts import describe_part, is_built_in

# The fewest iterations that a frame of a stream gets over its stay in the window. Several antennas settle more slowly.
_ONE_ANTENNA_BUDGET, _ANTENNAS_BUDGET = 12, 24


def default_iterations(lag: int, step: int, antennas: int, budget: int | None = None) -> int:
    """A stream's fewest iterations for each step."""
    budget = budget or (_ONE_ANTENNA_BUDGET if antennas == 1 else _ANTENNAS_BUDGET)
    return max(budget * step // (lag + step), budget // 3)


class LayeredDetector(Detector):
    """One `Layer` per iteration.

    Args:
        recipes: the recipe for each of `table.REGIMES`, or one for all.
        iterations: the most layers that a window gets. None leaves that to trained recipes.
        tolerance: for the recipes' stopping rules; 0 turns them off.
        learn_noise: the steps' rules for the noise, on or off.
        cavity: allow EP. Off, it is GAMP alone.
        precision: of the pilot products; see `layout.precision`.
        prior: the model's channel, in place of the recipes' own.
        schedules: controls for the stacks, in place of the hand-set ones.

    Attributes:
        model: what it assumes. Its layers, their fallback, the learners and the fit check all use this one.
        stacks: a `Stack` for each recipe, by its name.
        main_stack: the name of the one that `layers` and `iterations` refer to.
        takes_traffic: a receiver may give it priors from a traffic model other than the Markov chain.
        recompute: keep only each layer's state for the backward pass, and compute the rest again.
    """

    name = "layered"
    form_name = "pooled"
    models_drift = True
    takes_traffic = True
    recompute = False

    def __init__(
        self,
        recipes: Mapping[str, Recipe] | Recipe,
        iterations: int | None = 50,
        tolerance: float = 0.0,
        learn_noise: bool = True,
        cavity: bool = True,
        precision: str = "full",
        prior: ChannelPrior | None = None,
        *,
        schedules: Schedules | None = None,
    ) -> None:
        super().__init__(1 if iterations is None else iterations, tolerance)
        require_choice("detector.precision", precision, PRECISIONS)
        self.recipes = dict(recipes) if isinstance(recipes, Mapping) else {"gamp": recipes}
        self.main_stack = self.recipes["gamp"].name
        self.cavity, self.precision = cavity, precision
        self.stacks: Any = nn.ModuleDict()
        self.model = Model()
        self._replace_prior(prior)
        self.learn_noise, self.fixed_depth = learn_noise, iterations
        with torch.inference_mode(False), torch.device("cpu"):
            for name, recipe in {recipe.name: recipe for recipe in self.recipes.values()}.items():
                saved = (schedules or {}).get(name)
                self.stacks[name] = Stack(recipe, self.model, depth=iterations, learn_noise=learn_noise, saved=saved)

    def __setattr__(self, name: str, value: Any) -> None:
        """What the stacks hold is set there."""
        stacks = self.stacks.values() if "stacks" in vars(self).get("_modules", ()) else None
        if stacks is not None and name == "layers":
            self._replace_layers(nn.ModuleList(value))
        elif name == "iterations":
            self._check_depth(value)
            self.fixed_depth = value
        elif stacks is not None and name == "prior":
            self._replace_prior(value)
        else:
            require(name != "model" or isinstance(value, Model), f"a detector's model must be a Model, got {value!r}")
            super().__setattr__(name, value)
            for stack in stacks or ():
                if name == "model":
                    stack.follow(value)
                elif name == "learn_noise":
                    stack.set_learn_noise(value)
                elif name == "fixed_depth":
                    with torch.inference_mode(False):
                        stack.resize(value)

    def assuming(self, model: Model | None) -> Self:
        """This detector, which now shares that ``model``. None leaves it its own."""
        if model is not None:
            self.model = model
        return self

    @property
    def prior(self) -> ChannelPrior | None:
        """The model's channel; None while that is the recipes' own."""
        channel = self.model.channel
        return None if type(channel) is RayleighPrior or channel is self.recipes["gamp"].prior else channel

    def _replace_prior(self, prior: ChannelPrior | None) -> None:
        own = {id(recipe.prior): recipe.prior for recipe in self.recipes.values()}
        if prior is None and len(own) == 1 and not is_rayleigh(*own.values()):
            (prior,) = own.values()
        self.model.channel = prior  # type: ignore[assignment]
        for stack in self.stacks.values():
            for layer in (*stack.layers, *stack.ending):
                layer.prior = None

    @property
    def uses_covariances(self) -> bool:
        return vars(self).get("uses_covariances", "beam_ep" in self.recipes and self.model.uses_covariances)

    @uses_covariances.setter
    def uses_covariances(self, value: bool) -> None:
        vars(self)["uses_covariances"] = value

    @property
    def layers(self) -> nn.ModuleList:
        """Those of the main stack. Once you change or replace them, they run on every network, and nothing else."""
        return self.stacks[self.main_stack].take_layers()

    @property
    def iterations(self) -> int:  # type: ignore[override]
        """The main stack's depth. Setting it fixes the depth of every stack."""
        return len(self.stacks[self.main_stack].layers)

    def _replace_layers(self, layers: nn.ModuleList) -> None:
        require(len(layers), "a detector needs at least one layer")
        stack = self.stacks[self.main_stack]
        stack.layers = layers
        stack.follow(self.model)
        stack.take_layers()

    def _check_depth(self, depth: int) -> None:
        require_iterations(depth)

    def stack_for(self, network: Network, seen: Observation, streaming: bool = False) -> Stack:
        """The stack that runs on these pilots and antennas: the table's choice, unless a user has edited `layers`."""
        row = table_row(network, seen, with_ep=self.cavity, with_covariances=self.uses_covariances)
        name = self._recipe_for(row, streaming).name
        main = self.stacks[self.main_stack]
        if name == main.name or not main.was_edited():
            return self.stacks[name]
        require(network.directional or "beam" not in main.name, "the layers that were changed need covariances")
        warn(f"the layers of stack {main.name} were changed, so they run in place of stack {name}")
        return main

    def _recipe_for(self, row: str, streaming: bool) -> Recipe:
        if streaming and row + STREAM in self.recipes:
            return self.recipes[row + STREAM]
        return self.recipes.get(row, self.recipes["gamp"])

    def plan(self, network: Network, seen: Observation, fixed: bool = False) -> Plan:
        """For windows. With ``fixed`` they get the stack's own layers and its ending, and no more."""
        stack = self.stack_for(network, seen)
        fixed = stack.was_edited() or fixed
        depth, rule = len(stack.layers), stack.recipe.stopping
        laid_out = self._lay_out(stack, network)
        return Plan(
            network=laid_out,
            layer=partial(stack.layer, dtype=network.dtype),
            most=depth if fixed else self._most_layers(stack),
            going=partial(rule.going, laid_out, depth=depth, tolerance=self.tolerance),
            converged=lambda _, old, new: rule.settled(laid_out, old, new, step=None, tolerance=self.tolerance),
            ending=self._ending(stack, seen),
            fallback=None if fixed else self._fallback(network, seen),
            recompute=self.recompute,
        )

    def stream_plan(
        self, network: Network, seen: Observation, depths: Sequence[int], step: int, iterations: int | None, fixed: bool
    ) -> Plan:
        """For a stream's step, which decides the first ``step`` frames. The frames have had ``depths`` iterations.

        The step spends its budget, and then goes on as a window does until it has settled. With ``iterations`` or
        ``fixed`` it gets no more.
        """
        stack = self.stack_for(network, seen, streaming=True)
        recipe, dtype = stack.recipe, network.dtype
        laid_out = self._lay_out(stack, network)
        rule = recipe.stopping
        by_index = recipe.streams or recipe.step(0).ranked
        lag = len(depths) - step
        usual = default_iterations(lag, step, antennas=seen.samples.shape[4], budget=recipe.stream_budget)
        budget = iterations or (len(stack.layers) if by_index else usual)
        fixed = fixed or bool(iterations) or stack.was_edited() or not rule.prolongs_steps(self.tolerance)

        def layer(index: int) -> tuple[Layer, Controls]:
            if by_index:
                own, controls = stack.layer(index, dtype)
                if index >= budget:
                    _, last_in_budget = stack.layer(budget - 1, dtype)
                    controls = controls._replace(threshold=last_in_budget.threshold)
                return own, controls
            # Each frame goes on in the schedule from where it has got to.
            controls_by_frame = [stack.layer(depth + index, dtype)[1] for depth in depths]
            # One layer serves all frames. Where layers have their own weights, it is the newest frame's.
            shared, _ = stack.layer(index if isinstance(self.model.channel, PerLayer) else 0, dtype)
            return shared, by_frame(controls_by_frame, seen.samples)

        def going(old: State, new: State) -> Tensor | None:
            if new.iterations < budget:
                return None
            return distance(laid_out, old, new, rule.rest(self.tolerance)) >= 1

        return Plan(
            network=laid_out,
            layer=layer,
            most=budget if fixed else max(budget, self._most_layers(stack)),
            going=going,
            converged=lambda _, old, new: rule.settled(laid_out, old, new, step=step, tolerance=self.tolerance),
            ending=self._ending(stack, seen),
            fallback=None if fixed else self._fallback(network, seen),
            recompute=self.recompute,
            budget=budget,
        )

    def _fallback(self, network: Network, seen: Observation) -> Callable[[Observation], Plan] | None:
        make_detector = self._second_try()
        if make_detector is None or regime(network, seen) != "gamp":
            return None
        return lambda hard: make_detector().assuming(self.model).plan(network, hard)

    def _lay_out(self, stack: Stack, network: Network) -> Network:
        network = network.ranked if any(layer.step.ranked for layer in stack.layers) else network
        return network.in_bfloat16 if self._rounds(stack, network) else network

    def _rounds(self, stack: Stack, network: Network) -> bool:
        entries = network.most_columns * network.pilot_length
        return stack.recipe.bfloat16 and uses_bfloat16(self.precision, entries, network.dtype, network.device)

    def _ending(self, stack: Stack, seen: Observation) -> list[tuple[Layer, Controls]]:
        layers = stack.ending if self.cavity and ending_pays(seen) else []
        return [(layer, layer.controls(seen.samples.dtype)) for layer in layers]

    def _most_layers(self, stack: Stack) -> int:
        return len(stack.layers)

    def _second_try(self) -> Any:
        """What makes the detector that starts again on windows that GAMP has not settled, if there is one."""
        return None

    def forward(
        self,
        network: Network,
        received: Tensor | Observation,
        *,
        prior: Tensor | None = None,
        observer: Observer | None = None,
    ) -> Detection:
        network = self.adapt(network)
        seen = network.observe(received)
        self.warn_if_untrained(network, seen, streaming=False)
        return run(self.plan(network, seen), seen, prior, observer)

    def warn_if_untrained(self, network: Network, seen: Observation, streaming: bool) -> None:
        """Only a checkpoint can lack a stack."""

    def own_parts(self) -> list[Any]:
        """The steps and priors that are not those of our recipes."""
        parts: list[Any] = [] if type(self.model.channel) is RayleighPrior else [self.model.channel]
        for stack in self.stacks.values():
            parts += [step for step in stack.recipe.steps if not is_built_in(step)]
            if stack.changed_parts():
                for layer in stack.layers:
                    parts += [layer.step, layer.prior]
        return parts

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """Earlier releases held a prior's weights at the top, and again in every layer."""
        for key in [key for key in state if key.startswith(prefix)]:
            name = key.removeprefix(prefix)
            if name.startswith("prior."):
                state[f"{prefix}model.channel.{name.removeprefix('prior.')}"] = state.pop(key)
            elif re.match(r"stacks\.\w+\.\w+\.\d+\.prior\.", name):
                layer, _, weight = name.partition(".prior.")
                values = state.pop(key)
                for held in ("own_prior", "recipe_prior"):
                    if isinstance(getattr(self.get_submodule(layer), held), nn.Module):
                        state[f"{prefix}{layer}.{held}.{weight}"] = values
        super()._load_from_state_dict(state, prefix, *arguments)

    def describe(self) -> dict[str, Any]:
        description = {**super().describe(), "learn_noise": self.learn_noise, "form": self.form_name}
        if self.prior is not None:
            description["prior"] = describe_part(self.prior)
        if self.model.output_in_layers is not None:
            description["output"] = describe_part(self.model.output)
        changed = {stack.name: stack.changed_parts() for stack in self.stacks.values() if stack.changed_parts()}
        if changed:
            description["changed layers"] = changed
        if not isinstance(self.recipes["gamp"].stopping, PaperRule):
            description["revision"] = REVISION
        return description
