"""A detector that is a column of the table: it picks a stack for the network, and hands the loop a plan."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from functools import partial
from typing import Any

from torch import Tensor, nn

from unfolded_gamp.detectors.base import Detection, Detector, Observer, require_iterations
from unfolded_gamp.detectors.edits import describe_part
from unfolded_gamp.detectors.loop import Plan, run
from unfolded_gamp.detectors.regimes import ending_pays, regime, table_row
from unfolded_gamp.detectors.stacks import LayerOptions, Schedules, Stack, Stacks
from unfolded_gamp.detectors.stopping import REVISION, PaperRule, distance
from unfolded_gamp.detectors.table import STREAM, Recipe
from unfolded_gamp.errors import require, require_choice, warn
from unfolded_gamp.gamp.controls import Controls, by_frame
from unfolded_gamp.gamp.iteration import Layer
from unfolded_gamp.gamp.messages import State
from unfolded_gamp.gamp.priors.base import ChannelPrior
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.layout.precision import PRECISIONS, uses_bfloat16

# The fewest iterations that a frame of a stream gets over its stay in the window. Several antennas settle more slowly.
_ONE_ANTENNA_BUDGET, _ANTENNAS_BUDGET = 12, 24
_LAYER_OPTIONS = tuple(option.name for option in fields(LayerOptions))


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
        prior: in place of the recipes' own. The links' covariances are then not used.

    Attributes:
        stacks: a `Stack` for each recipe, by its name.
        featured: the name of the one stack that `layers` and `iterations` refer to.
        saved: controls for the stacks, in place of the hand-set ones.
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
    ) -> None:
        super().__init__(1 if iterations is None else iterations, tolerance)
        require_choice("detector.precision", precision, PRECISIONS)
        require(
            prior is None or hasattr(prior, "likelihood"),
            f"prior={prior} must be a ChannelPrior, such as IsotropicPrior()",
        )
        self.recipes = dict(recipes) if isinstance(recipes, Mapping) else {"gamp": recipes}
        self.stacks = Stacks(self.recipes.values(), LayerOptions())
        self.fixed_depth = iterations
        self.learn_noise = learn_noise
        self.prior = prior
        self.saved: Schedules = {}
        self.cavity, self.precision = cavity, precision
        self.uses_covariances = "beam_ep" in self.recipes and prior is None
        self.featured = self.recipes["gamp"].name

    @property
    def layers(self) -> nn.ModuleList:
        """Those of the featured stack. Once you change or replace them, they run on every network, and nothing else."""
        return self.stacks[self.featured].hand_out_layers()

    @property
    def iterations(self) -> int:  # type: ignore[override]
        """The featured stack's depth. Setting it fixes the depth of every stack."""
        stack = self.stacks.if_built(self.featured)
        return self.stacks.options.depth_of(self.stacks.recipes[self.featured]) if stack is None else len(stack.layers)

    def __setattr__(self, name: str, value: Any) -> None:
        """Options that the layers hold reach the stacks."""
        if name == "layers":
            self._replace_layers(nn.ModuleList(value))
        elif name == "iterations":
            self._check_depth(value)
            self.fixed_depth = value
        else:
            super().__setattr__(name, value)
            if name in _LAYER_OPTIONS and hasattr(self, "stacks"):
                self.stacks.set_option(name, value)

    def _replace_layers(self, layers: nn.ModuleList) -> None:
        require(len(layers), "a detector needs at least one layer")
        stack = self.stacks[self.featured]
        stack.hand_out_layers()
        stack.layers = layers

    def _check_depth(self, depth: int) -> None:
        require_iterations(depth)

    def stack_for(self, network: Network, seen: Observation, streaming: bool = False) -> Stack:
        """The stack that runs on these pilots and antennas: the table's choice, unless a user has edited `layers`."""
        row = table_row(network, seen, with_ep=self.cavity, with_covariances=self.uses_covariances)
        name = self._recipe_for(row, streaming).name
        featured = self.stacks.if_built(self.featured)
        if name == self.featured or featured is None or not featured.was_edited():
            return self.stacks[name]
        require(network.directional or "beam" not in self.featured, "the layers that were changed need covariances")
        warn(f"the layers of stack {self.featured} were changed, so they run in place of stack {name}")
        return featured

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
            first_layer, _ = stack.layer(0, dtype)
            return first_layer, by_frame(controls_by_frame, seen.samples)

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
        return lambda hard: make_detector().plan(network, hard)

    def _lay_out(self, stack: Stack, network: Network) -> Network:
        layers: Any = stack.layers
        network = network.ranked if any(layer.step.ranked for layer in layers) else network
        return network.in_bfloat16 if self._rounds(stack, network) else network

    def _rounds(self, stack: Stack, network: Network) -> bool:
        entries = network.most_columns * network.pilot_length
        return stack.recipe.bfloat16 and uses_bfloat16(self.precision, entries, network.dtype, network.device)

    def _ending(self, stack: Stack, seen: Observation) -> list[tuple[Layer, Controls]]:
        layers: Any = stack.ending if self.cavity and ending_pays(seen) else []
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
        """The steps and priors that are not the recipes' own."""
        parts: list[Any] = [] if self.prior is None else [self.prior]
        for stack in self.stacks.built():
            if stack.changed_parts():
                for layer in stack.layers:
                    parts += [layer.step, layer.prior]
        return parts

    def describe(self) -> dict[str, Any]:
        description = {**super().describe(), "learn_noise": self.learn_noise, "form": self.form_name}
        if self.prior is not None:
            description["prior"] = describe_part(self.prior)
        changed = {stack.name: stack.changed_parts() for stack in self.stacks.built() if stack.changed_parts()}
        if changed:
            description["changed layers"] = changed
        if not isinstance(self.recipes["gamp"].stopping, PaperRule):
            description["revision"] = REVISION
        return description
