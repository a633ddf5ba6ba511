"""The paper's Bernoulli-Gaussian prior, alike on all antennas: Lines 16-18 of Algorithm 1."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_gamp.gamp.controls import Control, is_neutral
from unfolded_gamp.gamp.priors.base import Heard
from unfolded_gamp.layout.block import ANTENNA, Block, mix_antennas, outer_products, power, sum_antennas

# Smaller probabilities change nothing, and would fill x̂ with slow denormals.
_LOWEST_LOG_ODDS = -36.0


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


def weigh_slab(
    pseudo: Tensor, variance: Tensor, gains: Tensor, antennas: Tensor | None = None, scale: Control = 1.0
) -> Slab:
    """Line 18 for r̂ ``pseudo`` with noise ν^r ``variance``, times ``scale``.

    Each antenna is weighed alone, unless ``antennas`` gives the number that share the variance. Then they are
    weighed as one vector, and the antenna axis of the result has size 1.
    """
    total = gains + variance
    shrinkage = gains / total
    penalty = (variance / total).log_()
    if antennas is None:
        explained = power(pseudo).mul_(shrinkage)
        evidence = torch.addcdiv(penalty, explained, variance)
        return Slab(shrinkage, explained, evidence if is_neutral(scale) else evidence.mul_(scale))
    explained = sum_antennas(power(pseudo)).mul_(shrinkage)
    return Slab(shrinkage, explained, penalty.mul_(antennas * scale).addcmul_(explained, scale / variance))


def posterior_weights(slab: Slab, log_odds: Tensor) -> tuple[Tensor, Tensor]:
    """The two factors of Lines 16 and 17, given the link's posterior ``log_odds``, logit ϖ, which is used up.

    Returns:
        ``weight`` = ϖ·shrinkage and ``doubt`` = (1 - ϖ)·weight, from which x̂ = weight·r̂ and
        ν^x = weight·ν^r + doubt·explained.
    """
    probability = log_odds.clamp_(min=_LOWEST_LOG_ODDS).sigmoid_()
    weight = probability * slab.shrinkage
    return weight, torch.addcmul(weight, weight, probability, value=-1)


def posterior_variance(slab: Slab, variance: Tensor, weight: Tensor, doubt: Tensor) -> Tensor:
    """Line 16, for antennas weighed alone."""
    return (weight * variance).addcmul_(doubt, slab.explained)


@dataclass(frozen=True)
class IsotropicPosterior:
    heard: Heard
    slab: Slab
    weight: Tensor
    doubt: Tensor

    def variance(self) -> Tensor:
        alone = self.weight.shape[ANTENNA] == self.heard.pseudo.shape[ANTENNA]
        doubt = self.doubt if alone else self.doubt / self._antennas
        return posterior_variance(self.slab, self.heard.variance, self.weight, doubt)

    def total_variance(self) -> Tensor:
        uncertain = (self.doubt * self.slab.explained).sum(-1, keepdim=True) / self._antennas
        return torch.addcmul(uncertain, self.weight.sum(-1, keepdim=True), self.heard.variance)

    def cross_antenna(self, score: Tensor) -> Tensor:
        matrix = outer_products(self.heard.pseudo, self.doubt * self.slab.shrinkage)
        trace = matrix.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None, None] / 2
        return mix_antennas(matrix, score) - trace / self._antennas * score

    def mean(self) -> Tensor:
        return self.heard.pseudo * self.weight if torch.is_grad_enabled() else self.heard.pseudo.mul_(self.weight)

    @property
    def _antennas(self) -> Tensor:
        return self.heard.sharing.clamp(min=1)


class JointPrior:
    """An AP's antennas weighed as one vector, so that the denoiser has the newest evidence of all of them."""

    def weigh(self, block: Block, heard: Heard, scale: Control) -> Slab:
        return weigh_slab(heard.pseudo, heard.variance, block.gains, heard.sharing, scale)

    def denoise(self, heard: Heard, weighed: Slab, log_odds: Tensor, scale: Control) -> IsotropicPosterior:
        weight, doubt = posterior_weights(weighed, log_odds)
        # The scale keeps ν^x/ν^r the denoiser's true derivative.
        return IsotropicPosterior(heard, weighed, weight, doubt if is_neutral(scale) else doubt.mul_(scale))


class AntennaPrior(JointPrior):
    """As published: every antenna is a virtual AP."""

    def weigh(self, block: Block, heard: Heard, scale: Control) -> Slab:
        return weigh_slab(heard.pseudo, heard.variance, block.gains * heard.sharing, scale=scale)
