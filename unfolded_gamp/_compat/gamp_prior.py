"""A prior with the methods ``weigh`` and ``denoise``."""

from typing import Any, NamedTuple, Protocol

from torch import Tensor

from unfolded_gamp.gamp.controls import Control
from unfolded_gamp.gamp.messages import Extrinsic
from unfolded_gamp.gamp.prior import ChannelPrior, Posterior
from unfolded_gamp.layout.block import Block


class Heard(NamedTuple):
    pseudo: Tensor
    variance: Tensor
    sharing: Tensor
    score: Tensor


class Prior(Protocol):
    def weigh(self, block: Block, heard: Heard, scale: Control) -> Any: ...

    def denoise(self, heard: Heard, weighed: Any, log_odds: Tensor, scale: Control) -> Posterior: ...


class WeighingPrior(ChannelPrior):
    """Today's methods, by way of the released ones."""

    def likelihood(self, block: Block, extrinsic: Extrinsic, scale: Control) -> Any:
        return self.weigh(block, Heard(*extrinsic), scale)

    def posterior(self, extrinsic: Extrinsic, slab: Any, log_odds: Tensor, scale: Control) -> Posterior:
        return self.denoise(Heard(*extrinsic), slab, log_odds, scale)


class AsPrior(WeighingPrior):
    """For an object that has the released methods, and no base class of ours."""

    def __init__(self, prior: Prior) -> None:
        self.released = prior

    def weigh(self, block: Block, heard: Heard, scale: Control) -> Any:
        return self.released.weigh(block, heard, scale)

    def denoise(self, heard: Heard, weighed: Any, log_odds: Tensor, scale: Control) -> Posterior:
        return self.released.denoise(heard, weighed, log_odds, scale)
