"""One stack of layers with trainable controls, for every network."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from unfolded_gamp.detectors.base import require_iterations
from unfolded_gamp.detectors.exporting import without_gradients
from unfolded_gamp.detectors.loop import Plan
from unfolded_gamp.detectors.regimes import ending_pays
from unfolded_gamp.detectors.stopping import Rule, distance
from unfolded_gamp.detectors.table import GAMP, PAPER
from unfolded_gamp.detectors.trainable import TrainableDetector
from unfolded_gamp.errors import require, require_choice
from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.gamp.iteration import Layer
from unfolded_gamp.gamp.messages import State
from unfolded_gamp.gamp.prior import ChannelPrior
from unfolded_gamp.gamp.steps.ep import LeaveOneOut
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation

_FORMS = {"paper": PAPER, "pooled": GAMP}


class UnfoldedDetector(TrainableDetector):
    """The same layers with trainable `Controls`: ten numbers a layer, whatever N, L, U and M are.

    With the default arguments the controls are neutral, and it equals `AnalyticDetector` at that depth, except that it
    models a network's drift and late devices.

    Args:
        iterations: the number of layers.
        tolerance: ε of the paper's stopping rule; 0 runs every layer.
        learn_noise: Line 19.
        form: the variances of GAMP: ``paper`` or ``pooled``.
        schedule: each layer's starting controls.
        cavity: the schedule's last layer is `LeaveOneOut` where that pays. Pooled form only.
        prior: in place of the Bernoulli-Gaussian one.
    """

    def __init__(
        self,
        iterations: int = 10,
        tolerance: float = 0.0,
        learn_noise: bool = True,
        form: str = "paper",
        schedule: Sequence[Controls] | None = None,
        cavity: bool = False,
        prior: ChannelPrior | None = None,
    ) -> None:
        require_choice("detector.form", form, _FORMS)
        require(not cavity or form == "pooled", "detector.cavity=true needs detector.form=pooled")
        require_iterations(iterations)
        schedule = [Controls()] * iterations if schedule is None else schedule
        # Trained layers are not meant to be repeated, so a stream's older frames go on with what is known to be stable.
        stable = {0: GAMP.controls(max(GAMP.schedule))}
        recipe = replace(_FORMS[form], schedule=stable, stopping=Rule(), ending=(), depth=1, bfloat16=False)
        cavity = cavity and iterations > 1 and iterations == len(schedule)
        schedules = {recipe.name: (schedule, ())}
        super().__init__(recipe, iterations, tolerance, learn_noise, cavity, prior=prior, schedules=schedules)
        self.form_name = form
        self._check_depth(iterations)

    def _check_depth(self, depth: int) -> None:
        super()._check_depth(depth)
        if hasattr(self, "stacks"):
            held = self._held_depth()
            require(depth <= held, f"detector.iterations={depth} exceeds the {held} layers")

    def _held_depth(self) -> int:
        return self.stacks[self.main_stack].own_depth

    def plan(self, network: Network, seen: Observation, fixed: bool = False) -> Plan:
        plan = super().plan(network, seen, fixed)
        if not self.cavity or not ending_pays(seen) or plan.most < self._held_depth():
            return plan
        last, own = plan.layer(plan.most - 1)
        controls = Controls(threshold=own.threshold, llr_scale=own.llr_scale)
        closing = Layer(LeaveOneOut(), last.recipe_prior, controls, model=self.model, index=last.index)
        closing.own_prior = last.own_prior

        @without_gradients
        def converged(seen: Observation, old: State, new: State) -> Tensor:
            # That step moves settled decisions too, and hides the interference level. One more ordinary layer tells.
            return distance(plan.network, old, plan.apply(*plan.layer(plan.most - 2), seen, old)) < 1

        return replace(
            plan,
            layer=lambda index: plan.layer(index) if index < plan.most - 1 else (closing, controls),
            converged=converged,
        )

    def packed_layers(self) -> dict[str, Any]:
        return {"controls": self.schedule()}

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "cavity": self.cavity, "controls": self.schedule()}


def untrained_detector(
    iterations: int | None = None,
    form: str | None = None,
    learn_noise: bool | None = None,
    cavity: bool | None = None,
    tolerance: float = 0.0,
    prior: ChannelPrior | None = None,
) -> UnfoldedDetector:
    """One stack: Algorithm 1 in the paper form, and the robust schedule in the pooled."""
    iterations = 10 if iterations is None else iterations
    require_iterations(iterations)
    pooled = form in (None, "pooled")
    return UnfoldedDetector(
        iterations,
        tolerance,
        learn_noise=not pooled if learn_noise is None else learn_noise,
        form=form or "pooled",
        schedule=[GAMP.controls(index) for index in range(iterations)] if pooled else None,
        cavity=pooled if cavity is None else cavity,
        prior=prior,
    )
