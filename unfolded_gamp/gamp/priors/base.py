"""What a channel prior takes and gives."""

from typing import Any, NamedTuple, Protocol

from torch import Tensor

from unfolded_gamp.gamp.controls import Control
from unfolded_gamp.layout.block import Block


class Heard(NamedTuple):
    """r̂ = x + CN(0, ν^r) for every link. ``sharing`` counts the live antennas behind each ν^r; ``score`` is ŝ."""

    pseudo: Tensor
    variance: Tensor
    sharing: Tensor
    score: Tensor


class Posterior(Protocol):
    def variance(self) -> Tensor:
        """Line 16: ν^x of every link, averaged over the antennas that share a ν^r."""

    def total_variance(self) -> Tensor:
        """The sum of `variance` over an AP's links."""

    def cross_antenna(self, score: Tensor) -> Tensor:
        """The links' summed M×M covariance, less the mean of its diagonal, applied to ``score``."""

    def mean(self) -> Tensor:
        """Line 17: x̂. It may use up r̂, so it is called last."""


class Prior(Protocol):
    def weigh(self, block: Block, heard: Heard, scale: Control) -> Any:
        """Line 18, times ``scale``, as the result's ``evidence``. The rest of the result is for `denoise`."""

    def denoise(self, heard: Heard, weighed: Any, log_odds: Tensor, scale: Control) -> Posterior:
        """Lines 16 and 17, given each link's posterior ``log_odds`` of activity, which are used up."""
