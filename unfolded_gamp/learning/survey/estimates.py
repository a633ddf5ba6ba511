"""A survey's maximisation step: from `Sums` to statistics, drawn towards what was stated.

How far to trust each noisy estimate is learned from how all of them scatter (empirical Bayes).
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from unfolded_gamp.learning.survey.result import FEWEST_FRAMES, Sums
from unfolded_gamp.system.activity import MarkovChain
from unfolded_gamp.system.arrays import mean_diagonal
from unfolded_gamp.system.links import Links, unit_spectrum

# If this share of the links has under this share of its stated gain, unseen users are sought at the third.
_MANY = 0.05
_TOO_HIGH = 0.5
_UNSEEN_GAIN = 0.3
# The grids of gain errors and of log-odds errors: wide enough for placeholders, and finer than any estimate.
_MOST_DB, _DB_STEP = 40, 0.25
_MOST_LOG_ODDS, _LOG_ODDS_STEP = 6, 0.1
# Entries of R/gain that differ from the stated ones by a smaller mean square are not worth a directional prior.
_LEAST_SPREAD = 0.005
# A link's own sample counts half at this gain over the noise, and the pooled estimate as this many of its frames.
_STRONG, _POOLED_FRAMES = 10.0, 2.0
# Learned probabilities stay this far from 0 and 1, so that their log-odds are finite.
_NEVER = 1e-4
# A prior is fitted to about this many items, and items are estimated this many at a time.
_ITEMS = 4096
# Steps of expectation-maximisation. Stopping early keeps the prior smooth.
_FITTING_STEPS = 60
# The share of a prior that stays spread over the whole grid, so that clear data always wins.
_UNIFORM_SHARE = 1e-3
# The log-likelihood by which a fitted prior must beat "everything is as stated". Chance alone gives a few.
_CONVINCING = 12.0


def _grid(most: float, step: float, like: Tensor) -> Tensor:
    return torch.linspace(-most, most, 2 * round(most / step) + 1, dtype=torch.float64, device=like.device)


def seen_links(stated: Links, sums: Sums) -> Tensor:
    """[E] bool: the links that the survey has seen often enough to learn."""
    return (sums.sure_frames[stated.users] >= FEWEST_FRAMES) & (sums.frames > 1)


def links_to_detect_with(stated: Links, sums: Sums) -> Links:
    """What the survey's own detector is told.

    A user who is much weaker than stated is missed in every frame, and so would never be corrected. Where the stated
    gains have proved too high for many, the unseen users are sought at a lower gain, and uncertain frames count.
    """
    seen = seen_links(stated, sums)
    sure = estimate_links(stated, sums, seen)
    if (sure.gains < _TOO_HIGH * stated.gains).sum() <= _MANY * seen.sum():
        return sure
    uncertain = estimate_links(stated, sums, sums.frames > 1)
    lowered = torch.where(seen, 1.0, _UNSEEN_GAIN)
    if sure.covariances is None or uncertain.covariances is None:
        return replace(uncertain, gains=uncertain.gains * lowered, covariances=None)
    return uncertain.with_covariances(uncertain.covariances * lowered[:, None, None])


def estimate_links(stated: Links, sums: Sums, seen: Tensor) -> Links:
    """With learned gains on the links ``seen``, [E] bool, and with covariances unless all are gain·I."""
    sample, noise = sums.means()
    frames, antennas = sums.frames, sample.shape[-1]
    identity = torch.eye(antennas, dtype=torch.float64, device=sample.device)
    # Of K = R + S, taking S for white: its mean power, and the share of (tr K)² that tr K² makes up.
    power = torch.maximum(mean_diagonal(sample) + noise, 1e-3 * noise).clamp(min=1e-30)
    squares = torch.view_as_real(sample + noise[:, None, None] * identity).square().sum((1, 2, 3))
    purity = (squares / (antennas * power).square()).clamp(1 / antennas, 1)
    factors = _gain_factors(power, noise, frames / purity, seen)
    learned = replace(stated, gains=stated.gains * factors)
    if antennas == 1:
        return replace(learned, covariances=None)

    # The sample's own gain where the link is strong, so that a sample of rank one keeps that rank.
    scale = factors * power / (factors + noise)
    variances = (1 - purity).clamp(min=1e-12) * antennas / (antennas - 1) * (power / scale).square()
    variances = variances * frames / (frames.square() - 1)
    shapes = identity.to(sample.dtype).repeat(len(sample), 1, 1)
    if stated.covariances is not None:
        shapes = torch.where(stated.gains[:, None, None] > 0, stated.covariances / stated.gains[:, None, None], shapes)
    departures = (sample - mean_diagonal(sample)[:, None, None] * identity) / scale[:, None, None] + identity - shapes
    # Pooling errs by a small share of the gain in every direction, which for a strong link is far above the noise.
    # Its own sample errs in each direction only in proportion to the power there.
    trust = factors / (factors + _STRONG * noise) * frames / (frames + _POOLED_FRAMES)
    changed = stated.covariances is not None
    for links in torch.arange(len(seen), device=seen.device).split(stated.counts):
        chosen = links[seen[links]]
        if not len(chosen):
            continue
        shift = _shrink_hermitian(departures[chosen], variances[chosen])
        if shift is not None:
            pooled = _nearest_shape(shapes[chosen] + shift)
            own = _nearest_shape(shapes[chosen] + departures[chosen])
            shapes[chosen] = pooled + trust[chosen, None, None] * (own - pooled)
            changed = True
    return replace(learned, covariances=shapes * learned.gains[:, None, None] if changed else None)


def _gain_factors(power: Tensor, noise: Tensor, degrees: Tensor, seen: Tensor) -> Tensor:
    """Learned over stated gains. The mean ``power`` of r is Gamma distributed with ``degrees`` degrees of freedom."""
    grid = 10 ** (_grid(_MOST_DB, _DB_STEP, power) / 10)

    def log_likelihood(links: Tensor) -> Tensor:
        ratio = power[links, None] / (grid + noise[links, None])
        return degrees[links, None] * (ratio.log() - ratio)

    learned = grid_posterior_mean(log_likelihood, lambda _: grid, seen.nonzero()[:, 0])
    return torch.ones_like(power) if learned is None else torch.ones_like(power).masked_scatter(seen, learned)


def _shrink_hermitian(matrices: Tensor, variances: Tensor) -> Tensor | None:
    """`linear_posterior_mean` of matrices with no trace, in M² - 1 real coordinates that keep their norm."""
    antennas = matrices.shape[-1]
    trace = torch.eye(antennas, dtype=torch.float64, device=matrices.device).view(-1, 1)
    basis = torch.linalg.qr(trace, mode="complete").Q[:, 1:]
    shrunk = linear_posterior_mean((matrices.real + matrices.imag).flatten(1) @ basis, variances, _LEAST_SPREAD)
    if shrunk is None:
        return None
    packed = (shrunk @ basis.T).view(matrices.shape)
    return torch.complex(packed + packed.mT, packed - packed.mT) / 2


def _nearest_shape(matrices: Tensor) -> Tensor:
    """Positive semi-definite, with a mean diagonal of 1."""
    powers, directions = unit_spectrum(matrices)
    return (directions * powers[:, None]) @ directions.mH


def estimate_chain(stated: MarkovChain, sums: Sums) -> MarkovChain | None:
    """Each user's chain, or None if the stated ones explain the transitions as well."""
    seen, n_users = sums.sure_frames >= FEWEST_FRAMES, len(sums.sure_frames)
    given = [rate.expand(n_users) for rate in (stated.p_start, stated.p_stay)]
    learned = [_rates(rate, counts) for rate, counts in zip(given, sums.transitions.unbind(1), strict=True)]
    if all(rate is None for rate in learned):
        return None
    start, stay = (old if new is None else new for old, new in zip(given, learned, strict=True))
    active = (start / (start + 1 - stay)).nan_to_num(0.5).clamp(_NEVER, 1 - _NEVER)
    active = torch.where(seen, active, stated.p_active)
    stay = torch.where(seen, stay, stated.p_stay)
    return MarkovChain.steady(active.cpu(), torch.maximum(stay, 2 - 1 / active).cpu()).to(active.device)


def _rates(stated: Tensor, counts: Tensor) -> Tensor | None:
    """[N] probabilities from ``counts`` [N, 2] of failures and successes."""
    centre = stated.logit(_NEVER)[:, None]
    grid = _grid(_MOST_LOG_ODDS, _LOG_ODDS_STEP, stated)

    def log_likelihood(users: Tensor) -> Tensor:
        log_odds = centre[users] + grid
        return counts[users, :1] * logsigmoid(-log_odds) + counts[users, 1:] * logsigmoid(log_odds)

    everyone = torch.arange(len(counts), device=counts.device)
    return grid_posterior_mean(log_likelihood, lambda users: (centre[users] + grid).sigmoid(), everyone)


def grid_posterior_mean(
    log_likelihood: Callable[[Tensor], Tensor], values: Callable[[Tensor], Tensor], items: Tensor, most: int = _ITEMS
) -> Tensor | None:
    """Each item's mean value, under the prior on a grid of offsets that explains all ``items`` best.

    The two functions take item numbers to [items, grid]. The grid's middle is no offset, and the result is None if
    that explains the data as well. The prior is fitted to at ``most`` so many.
    """
    if not len(items):
        return None
    stride = math.ceil(len(items) / most)
    likelihood = log_likelihood(items[::stride]).softmax(1)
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
    identity = torch.eye(size, dtype=vectors.dtype, device=vectors.device)
    mean = weights @ vectors
    mean = mean * (1 - weights.square() @ vectors.square().sum(1) / mean.square().sum()).clamp(min=0).nan_to_num(0)
    centred = vectors - mean
    covariance = (centred.T * weights) @ centred - weights @ variances * identity
    plain = covariance.diagonal().mean() * identity
    error = weights.square() @ centred.square().sum(1).square() / (covariance - plain).square().sum()
    powers, directions = torch.linalg.eigh(covariance.lerp(plain, error.nan_to_num(1).clamp(max=1)))
    powers = powers.clamp(min=least_spread / 10)
    return mean + (centred @ directions * (powers / (powers + variances[:, None]))) @ directions.T
