"""The detector that `train.py` makes: a short stack of trained layers for each regime."""

from functools import partial
from typing import Any

import torch

from unfolded_gamp.detectors.ep import EpDetector
from unfolded_gamp.detectors.stacks import Schedules, Stack, by_control
from unfolded_gamp.detectors.table import TABLE
from unfolded_gamp.detectors.trainable import TrainableDetector
from unfolded_gamp.detectors.unfolded import UnfoldedDetector, untrained_detector
from unfolded_gamp.errors import warn
from unfolded_gamp.gamp.prior import ChannelPrior
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation

# The most layers that a window or a stream's step gets. They take GAMP about as far as the 100 iterations of `robust`.
_MOST_LAYERS = 80
# The stacks for covariances and for dependent pilots. Hand-set, they come within 5% of `robust`'s errors.
_GOOD_BY_HAND = ("beam_", "ep_pilots")


class TrainedDetector(TrainableDetector):
    """A trained stack for each regime, in windows and in streams. The network decides which one runs.

    Args:
        schedules: the controls of the stacks; a stack that is left out has the hand-set ones.
        iterations: a fixed depth. By default a window gets the trained layers, and more until it has settled.
        tolerance: ε of the paper's stopping rule, within the trained layers; 0 turns it off.
        featured: the `main_stack`: the one that was last trained.

    The other arguments are those of `LayeredDetector`.
    """

    def __init__(
        self,
        schedules: Schedules | None = None,
        iterations: int | None = None,
        tolerance: float = 0.0,
        learn_noise: bool = True,
        cavity: bool = True,
        precision: str = "auto",
        featured: str = "mixed",
        prior: ChannelPrior | None = None,
    ) -> None:
        super().__init__(
            TABLE["unfolded"], iterations, tolerance, learn_noise, cavity, precision, prior, schedules=schedules
        )
        self.feature(featured)

    def trained_stack(self, name: str) -> Stack:
        return self.stacks[name]

    def feature(self, name: str) -> None:
        self.main_stack = self.recipes[name].name

    def _most_layers(self, stack: Stack) -> int:
        return len(stack.layers) if self.fixed_depth else max(_MOST_LAYERS, len(stack.layers))

    def _second_try(self) -> Any:
        if not self.cavity or self.fixed_depth is not None:
            return None
        return partial(EpDetector, learn_noise=self.learn_noise)

    def warn_if_untrained(self, network: Network, seen: Observation, streaming: bool) -> None:
        if torch.compiler.is_compiling():
            return
        name = self.stack_for(network, seen, streaming).name
        if name in self.untrained_stacks and not name.startswith(_GOOD_BY_HAND):
            how = "on such a network with window.streaming=true" if streaming else "on such a network"
            warn(f"the checkpoint has not trained stack {name}, which runs with hand-set controls; train {how}")

    def schedules(self) -> dict[str, Any]:
        """Each stack's controls, as plain data."""
        stacks = self.stacks.items()
        return {name: {"controls": by_control(each.layers), "ending": by_control(each.ending)} for name, each in stacks}

    def packed_layers(self) -> dict[str, Any]:
        """The trained stacks if there are any, and the depths of the others where those are not the recipes'."""
        stacks, schedules = dict(self.stacks.items()), self.schedules()
        held = {name: schedules[name] for name, stack in stacks.items() if stack.trained} or schedules
        depths = {name: len(stack.layers) for name, stack in stacks.items() if len(stack.layers) != stack.recipe.depth}
        return {"stacks": held, "depths": depths, "featured": self.main_stack}

    def describe(self) -> dict[str, Any]:
        return {
            **super().describe(),
            "cavity": self.cavity,
            "controls": self.schedules(),
            "settles": self.fixed_depth is None,
            "precision": self.precision,
        }


# Programs test for any kind of ``unfolded`` with the public class.
UnfoldedDetector.register(TrainedDetector)


def starting_detector(
    iterations: int | None = None,
    form: str | None = None,
    learn_noise: bool | None = None,
    cavity: bool | None = None,
    tolerance: float = 0.0,
    precision: str = "auto",
    prior: ChannelPrior | None = None,
) -> TrainableDetector:
    """Untrained layers: Algorithm 1 in the paper form, and the hand-set recipes in the pooled."""
    if form not in (None, "pooled"):
        return untrained_detector(
            iterations, form, learn_noise=learn_noise, cavity=cavity, tolerance=tolerance, prior=prior
        )
    return TrainedDetector(
        iterations=iterations,
        tolerance=tolerance,
        learn_noise=True if learn_noise is None else learn_noise,
        cavity=True if cavity is None else cavity,
        precision=precision,
        prior=prior,
    )
