"""The released names of the Bernoulli-Gaussian prior."""

import torch
from torch import Tensor

from unfolded_gamp._compat.gamp_prior import Heard, WeighingPrior
from unfolded_gamp.gamp.controls import Control, scaled
from unfolded_gamp.gamp.messages import Extrinsic
from unfolded_gamp.gamp.prior import probability_of
from unfolded_gamp.layout.block import Block
from unfolded_gamp.model.channel.isotropic import Slab, SlabPosterior, gaussian_slab


def weigh_slab(
    pseudo: Tensor, variance: Tensor, gains: Tensor, antennas: Tensor | None = None, scale: Control = 1.0
) -> Slab:
    return gaussian_slab(pseudo, variance, gains, antennas, scale)


def posterior_weights(slab: Slab, log_odds: Tensor) -> tuple[Tensor, Tensor]:
    probability = probability_of(log_odds)
    weight = probability * slab.shrinkage
    return weight, torch.addcmul(weight, weight, probability, value=-1)


def posterior_variance(slab: Slab, variance: Tensor, weight: Tensor, doubt: Tensor) -> Tensor:
    return (weight * variance).addcmul_(doubt, slab.explained)


class IsotropicPosterior(SlabPosterior):
    def __init__(self, heard: Heard, slab: Slab, weight: Tensor, doubt: Tensor) -> None:
        super().__init__(Extrinsic(*heard), slab, weight, doubt)
        self.heard, self.doubt = heard, doubt


class JointPrior(WeighingPrior):
    def weigh(self, block: Block, heard: Heard, scale: Control) -> Slab:
        return weigh_slab(heard.pseudo, heard.variance, block.gains, heard.sharing, scale)

    def denoise(self, heard: Heard, weighed: Slab, log_odds: Tensor, scale: Control) -> IsotropicPosterior:
        weight, doubt = posterior_weights(weighed, log_odds)
        return IsotropicPosterior(heard, weighed, weight, scaled(doubt, scale))


class AntennaPrior(JointPrior):
    def weigh(self, block: Block, heard: Heard, scale: Control) -> Slab:
        return weigh_slab(heard.pseudo, heard.variance, block.gains * heard.sharing, scale=scale)
