"""Empirical Bayes: how far to trust each noisy estimate, learned from how all of them scatter."""

from collections.abc import Callable

import torch
from torch import Tensor

# A prior is fitted to about this many items, and items are estimated this many at a time.
_ITEMS = 4096
# Steps of expectation-maximisation. Stopping early keeps the prior smooth.
_FITTING_STEPS = 60
# The share of a prior that stays spread over the whole grid, so that clear data always wins.
_UNIFORM_SHARE = 1e-3
# The log-likelihood by which a fitted prior must beat "everything is as stated". Chance alone gives a few.
_CONVINCING = 12.0


def grid_posterior_mean(
    log_likelihood: Callable[[Tensor], Tensor], values: Callable[[Tensor], Tensor], items: Tensor
) -> Tensor | None:
    """Each item's mean value, under the prior on a grid of offsets that explains all ``items`` best.

    The two functions take item numbers to [items, grid]. The grid's middle is no offset, and the result is None if
    that explains the data as well.
    """
    if not len(items):
        return None
    likelihood = log_likelihood(items[:: -(-len(items) // _ITEMS)]).softmax(1)
    size = likelihood.shape[1]
    prior = likelihood.new_full((size,), 1 / size)
    for _ in range(_FITTING_STEPS):
        prior = prior * ((likelihood @ prior).reciprocal() @ likelihood) / len(likelihood)
        prior = (1 - _UNIFORM_SHARE) * prior + _UNIFORM_SHARE / size
    means, advantages = [], []
    for part in items.split(_ITEMS):
        own = log_likelihood(part)
        means.append(((own + prior.log()).softmax(1) * values(part)).sum(1))
        advantages.append((own + prior.log()).logsumexp(1) - own[:, size // 2])
    return torch.cat(means) if torch.cat(advantages).sum() > _CONVINCING else None


def linear_posterior_mean(vectors: Tensor, variances: Tensor, least_spread: float) -> Tensor | None:
    """The best linear estimate of each of ``vectors``, [items, D], whose entries have noise of ``variances``, [items].

    The prior's mean and covariance are those of the items, so it finds the subspace that they share. None if their
    mean square, less the noise, is not clearly above ``least_spread``.
    """
    size = vectors.shape[1]
    excess = vectors.square().mean(1) - variances
    spread = vectors.new_ones(())
    for _ in range(3):
        weights = (variances + spread.clamp(min=least_spread)).pow(-2)
        weights = weights / weights.sum()
        spread = weights @ excess
    error_bar = (weights.square() @ (2 / size * (variances + least_spread).square())).sqrt()
    if not spread > least_spread + 2 * error_bar:
        return None
    # Both are drawn towards their plainest value by the share that sampling error explains (Ledoit and Wolf).
    mean, identity = weights @ vectors, torch.eye(size, dtype=vectors.dtype, device=vectors.device)
    mean = mean * (1 - weights.square() @ vectors.square().sum(1) / mean.square().sum()).clamp(min=0).nan_to_num(0)
    centred = vectors - mean
    covariance = (centred.T * weights) @ centred - weights @ variances * identity
    plain = covariance.diagonal().mean() * identity
    error = weights.square() @ centred.square().sum(1).square() / (covariance - plain).square().sum()
    powers, directions = torch.linalg.eigh(covariance.lerp(plain, error.nan_to_num(1).clamp(max=1)))
    powers = powers.clamp(min=least_spread / 10)
    return mean + (centred @ directions * (powers / (powers + variances[:, None]))) @ directions.T
