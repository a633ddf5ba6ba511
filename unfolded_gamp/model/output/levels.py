"""The likelihood of a sample under each of K noise levels, and the posterior under their mixture.

A sample is y = u + CN(0, excess), for u ~ CN(p̂, v) and the excess of one level. A real or imaginary part that has been
clipped says only that it lay beyond y. Lines 10-13 are derivatives of ln p(y) in p̂, so under a mixture ŝ is the
levels' mean score, and ν^s is their mean slope less the variance of their scores.

The axes are [K, ..., L, M], and then the real and the imaginary part where there are two.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# In deviations. Further inside its open cell a prediction learns nothing, and further outside the slope is Gaussian.
_INSIDE, _OUTSIDE = 8.0, 30.0
# Smaller shares change nothing, and would be slow denormals.
_LOWEST_LOG_SHARE = -36.0


class ByLevel(NamedTuple):
    """Under each level.

    Attributes:
        likelihood: ln p(y), [K, ..., L, M]. It is 0 on a dead antenna and at a missing symbol.
        score: ŝ, [K, ..., L, M, 2].
        slope: ν^s, [K, ..., L, M or 1].
    """

    likelihood: Tensor
    score: Tensor
    slope: Tensor


def by_level(received: Tensor, predicted: Tensor, totals: Tensor, sides: Tensor | None = None) -> ByLevel:
    """For complex [..., L, M] samples and predictions, whose difference has the variances ``totals``, [K, ..., L, 1].

    ``sides``, [..., L, M, 2], is 1 where a part was clipped from above, -1 from below, and otherwise 0.
    """
    residual, precision = torch.view_as_real(received - predicted), totals.reciprocal()
    live = (received != 0) | (predicted != 0)
    if sides is None:
        likelihood = (precision / math.pi).log() - squared_norm(residual) * precision
        return ByLevel(likelihood * live, residual * precision[..., None], precision)
    precision, clipped = precision[..., None], sides != 0
    scale = (2 * precision).sqrt()
    shortfall = sides * residual * scale  # by which p̂ stays below the limit, in deviations
    bounded = shortfall.clamp(min=-_INSIDE)
    mills = torch.special.erfcx(bounded / math.sqrt(2))
    hazard = math.sqrt(2 / math.pi) / mills
    steepness = torch.where(bounded < _OUTSIDE, hazard * (hazard - bounded), 1).clamp(0, 1)
    density = (precision / math.pi).log() / 2 - residual.square() * precision
    likelihood = torch.where(clipped, (mills / 2).log() - bounded.square() / 2, density)
    score = torch.where(clipped, sides * hazard * scale / 2, residual * precision)
    slope = torch.where(clipped, steepness, 1) * precision
    return ByLevel(_both(likelihood) * live, score, _both(slope) / 2)


def squared_norm(parts: Tensor) -> Tensor:
    return _both(parts.square())


def _both(parts: Tensor) -> Tensor:
    """The sum over the last axis, which is too short for a quick reduction."""
    return parts[..., 0] + parts[..., 1]


def level_shares(likelihood: Tensor, log_weights: Tensor, shared: bool) -> Tensor:
    """The levels' posterior, [K, ..., L, M]; or [K, ..., L, 1] if a symbol's antennas have one, ``shared`` level."""
    likelihood = likelihood.sum(-1, keepdim=True) if shared else likelihood
    return (likelihood + by_row(log_weights, likelihood[0])).log_softmax(0).clamp(min=_LOWEST_LOG_SHARE).exp()


def by_row(values: Tensor, like: Tensor) -> Tensor:
    """[K] as [K, 1, ...], to go before the axes of ``like``."""
    return values.to(like).view(-1, *(1,) * like.ndim)


def mixed_posterior(found: ByLevel, shares: Tensor, predicted: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of u, [..., L, M], as `OutputChannel.forward` returns them."""
    score = (shares[..., None] * found.score).sum(0)
    slope = (shares * (found.slope - squared_norm(found.score - score))).sum(0)
    mean = predicted + variance * torch.complex(*score.unbind(-1))
    return mean, (variance * (1 - variance * slope)).clamp(min=0)
