"""The Bernoulli-Gaussian denoiser: Lines 16-18 of Algorithm 1. Shapes follow `gamp.block`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_gamp.gamp.block import power, sum_antennas
from unfolded_gamp.gamp.controls import Control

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
        return Slab(shrinkage, explained, evidence.mul_(scale) if isinstance(scale, Tensor) or scale != 1 else evidence)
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
