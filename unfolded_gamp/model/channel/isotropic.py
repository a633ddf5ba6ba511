"""The paper's Bernoulli-Gaussian prior, alike on all antennas: Lines 16-18 of Algorithm 1."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_gamp.gamp.controls import Control, scaled
from unfolded_gamp.gamp.messages import Extrinsic
from unfolded_gamp.gamp.prior import ChannelPrior, probability_of
from unfolded_gamp.layout.block import ANTENNA, Block, mix_antennas, outer_products, power, total_power
from unfolded_gamp.layout.caching import DerivedOnce


@dataclass(frozen=True)
class Slab:
    """What r̂ = x + CN(0, ν^r) says about a link, supposing that its user is active.

    Attributes:
        shrinkage: g/(g + ν^r), so that γ = shrinkage·r̂ and ν^γ = shrinkage·ν^r.
        explained: shrinkage·|r̂|², which is Ξ·ν^r.
        evidence: Line 18, ln p(r̂ | active)/p(r̂ | inactive).
    """

    shrinkage: Tensor
    explained: Tensor
    evidence: Tensor


def gaussian_slab(
    mean: Tensor, variance: Tensor, gains: Tensor, antennas: Tensor | None = None, scale: Control = 1.0
) -> Slab:
    """Line 18, times ``scale``, for r̂ ``mean`` with noise ν^r ``variance`` and x ~ CN(0, ``gains``).

    Each antenna counts alone, unless ``antennas`` gives the number that share the variance. Then they count as one
    vector, and the antenna axis of the result has size 1. In the paper's form none share it, and ``antennas`` says
    which are alive.
    """
    if antennas is not None and antennas.shape[ANTENNA] > 1:
        gains, antennas = gains * antennas, None
    total = gains + variance
    shrinkage, penalty = gains / total, (variance / total).log_()
    if antennas is None:
        explained = power(mean).mul_(shrinkage)
        return Slab(shrinkage, explained, scaled(torch.addcdiv(penalty, explained, variance), scale))
    explained = total_power(mean).mul_(shrinkage)
    return Slab(shrinkage, explained, scaled(penalty.mul_(antennas).addcdiv_(explained, variance), scale))


@dataclass(frozen=True)
class SlabPosterior:
    """x̂ = weight·r̂ and ν^x = weight·ν^r + uncertainty·explained, with ϖ the probability of activity.

    Attributes:
        weight: ϖ·shrinkage.
        uncertainty: (1 - ϖ)·weight, times the scale of the evidence, which keeps ν^x/ν^r the denoiser's derivative.
    """

    extrinsic: Extrinsic
    slab: Slab
    weight: Tensor
    uncertainty: Tensor

    def variance(self) -> Tensor:
        alone = self.weight.shape[ANTENNA] == self.extrinsic.mean.shape[ANTENNA]
        uncertainty = self.uncertainty if alone else self.uncertainty / self._antennas
        return (self.weight * self.extrinsic.variance).addcmul_(uncertainty, self.slab.explained)

    def total_variance(self) -> Tensor:
        return torch.addcmul(self._by_activity, self.weight.sum(-1, keepdim=True), self.extrinsic.variance)

    def cross_antenna(self, score: Tensor) -> Tensor:
        matrix = outer_products(self.extrinsic.mean, self.uncertainty * self.slab.shrinkage)
        return mix_antennas(matrix, score).addcmul_(self._by_activity, score, value=-1)

    def mean(self) -> Tensor:
        return self.extrinsic.mean * self.weight if torch.is_grad_enabled() else self.extrinsic.mean.mul_(self.weight)

    @DerivedOnce
    def _by_activity(self) -> Tensor:
        """The part of `total_variance` that comes from not knowing who is active."""
        return (self.uncertainty * self.slab.explained).sum(-1, keepdim=True) / self._antennas

    @property
    def _antennas(self) -> Tensor:
        return self.extrinsic.antennas.clamp(min=1)


class IsotropicPrior(ChannelPrior):
    """An AP's antennas as one vector, so that the denoiser has the newest evidence of all of them."""

    def likelihood(self, block: Block, extrinsic: Extrinsic, scale: Control) -> Slab:
        return gaussian_slab(extrinsic.mean, extrinsic.variance, block.gains, extrinsic.antennas, scale)

    def posterior(self, extrinsic: Extrinsic, slab: Slab, log_odds: Tensor, scale: Control = 1.0) -> SlabPosterior:
        probability = probability_of(log_odds)
        weight = probability * slab.shrinkage
        uncertainty = scaled(torch.addcmul(weight, weight, probability, value=-1), scale)
        return SlabPosterior(extrinsic, slab, weight, uncertainty)


class PaperPrior(IsotropicPrior):
    """As published: every antenna is a virtual AP."""

    def likelihood(self, block: Block, extrinsic: Extrinsic, scale: Control) -> Slab:
        return gaussian_slab(extrinsic.mean, extrinsic.variance, block.gains * extrinsic.antennas, scale=scale)
