"""What a channel prior takes and gives."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

from torch import Tensor

from unfolded_gamp.gamp.controls import Control
from unfolded_gamp.gamp.messages import Extrinsic
from unfolded_gamp.layout.block import Block
from unfolded_gamp.parts import Part

# Smaller probabilities change nothing, and would fill x̂ with slow denormals.
_LOWEST_LOG_ODDS = -36.0


def probability_of(log_odds: Tensor) -> Tensor:
    """In place."""
    return log_odds.clamp_(min=_LOWEST_LOG_ODDS).sigmoid_()


class Posterior(Protocol):
    """Of a block's links, whether they are active or not. Shapes follow `Extrinsic`."""

    def variance(self) -> Tensor:
        """Line 16: ν^x of every link, averaged over the antennas that share a ν^r."""

    def total_variance(self) -> Tensor:
        """The sum of `variance` over an AP's links."""

    def cross_antenna(self, score: Tensor) -> Tensor:
        """The links' summed M×M covariance, less the mean of its diagonal, applied to ``score``."""

    def mean(self) -> Tensor:
        """Line 17: x̂. It may overwrite r̂, so it is called last."""


class ChannelPrior(Part, ABC):
    """The distribution of an active link's channel. One with weights to train must be an `nn.Module` too.

    Attributes:
        uses_covariances: where the network has covariances, it can run in the layers that work in an AP's beams.
    """

    uses_covariances = False

    def in_layer(self, index: int, recipes_own: "ChannelPrior") -> "ChannelPrior":
        """What runs in the layer ``index``, where the recipe would run ``recipes_own``."""
        return self

    @abstractmethod
    def likelihood(self, block: Block, extrinsic: Extrinsic, scale: Control) -> Any:
        """Line 18, times ``scale``, as the result's ``evidence``. The rest of the result is for `posterior`."""

    @abstractmethod
    def posterior(self, extrinsic: Extrinsic, slab: Any, log_odds: Tensor, scale: Control) -> Posterior:
        """Lines 16 and 17, given each link's posterior ``log_odds`` of activity, which it may overwrite."""
