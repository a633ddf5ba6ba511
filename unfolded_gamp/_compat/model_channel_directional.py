"""The released names of the covariance prior."""

from torch import Tensor

from unfolded_gamp._compat.gamp_prior import Heard, WeighingPrior
from unfolded_gamp.gamp.controls import Control
from unfolded_gamp.gamp.messages import Extrinsic
from unfolded_gamp.layout.block import Block
from unfolded_gamp.model.channel.directional import BeamPosterior, CovariancePrior, DirectedSlab, directed_slab

weigh_directions = directed_slab


class DirectedPosterior(BeamPosterior):
    def __init__(self, heard: Heard, slab: DirectedSlab, probability: Tensor, doubt: Tensor) -> None:
        super().__init__(Extrinsic(*heard), slab, probability, doubt)
        self.heard, self.doubt = heard, doubt


class DirectionalPrior(WeighingPrior):
    def weigh(self, block: Block, heard: Heard, scale: Control) -> DirectedSlab:
        return CovariancePrior().likelihood(block, Extrinsic(*heard), scale)

    def denoise(self, heard: Heard, weighed: DirectedSlab, log_odds: Tensor, scale: Control) -> DirectedPosterior:
        found = CovariancePrior().posterior(Extrinsic(*heard), weighed, log_odds.clone(), scale)
        return DirectedPosterior(heard, weighed, found.probability, found.uncertainty)
