"""The weights of impulses by maximum likelihood, from how far samples lie from their predictions.

A prediction's own variance is trusted only in its shape along the pilot. Its level is fitted for each AP and frame, so
that wrong gains, a wrong noise level and overload, which raise all residuals of a frame alike, are not impulses.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from unfolded_gamp.model.output.clipping import clipped_sides
from unfolded_gamp.model.output.impulses import Impulses
from unfolded_gamp.model.output.levels import ByLevel, by_level, by_row, level_shares, squared_norm

# Impulses start at this many times the usual residual, as weaker ones cannot be told from it. Their levels are this
# factor, 5 dB, apart, and stay within what `Impulses` takes.
_WEAKEST, _LEVEL_STEP, _MOST_EXCESS = 3.0, 10**0.5, 1e14
_FIRST_RATE = 0.05
# The frames' levels and the weights are fitted in turn. A step of the weights costs only two products.
_PASSES, _WEIGHT_STEPS = 3, 12
# Under clipping alone, the level starts far too high.
_CLIPPED_PASSES = 4
# A frame's level moves by at most this factor in a pass.
_LARGEST_STEP = 4.0
# Each level counts as seen this often beforehand, so that none is impossible in frames that were held out.
_PRIOR_COUNT = 0.05
# A level costs time in every layer, so it stays only if it adds this many nats.
_LEVEL_NATS = 4.0


@dataclass(frozen=True)
class Residuals:
    """F AP-frames as an output channel gets them, in noise units.

    Attributes:
        received, predicted: [F, L, M] complex128.
        variance: [F, L, 1].
        noise: [F], that unit, in the input's own.
        folds: [F] bool, which of two halves each belongs to.
    """

    received: Tensor
    predicted: Tensor
    variance: Tensor
    noise: Tensor
    folds: Tensor

    @property
    def live(self) -> Tensor:
        """[F, L, M] bool: not on a dead antenna, nor at a missing symbol."""
        return (self.received != 0) | (self.predicted != 0)

    @property
    def powers(self) -> Tensor:
        return squared_norm(torch.view_as_real(self.received - self.predicted))

    def in_units_of(self, noise: Tensor) -> Self:
        factor = (self.noise / noise)[:, None, None]
        received, predicted = self.received * factor.sqrt(), self.predicted * factor.sqrt()
        return replace(self, received=received, predicted=predicted, variance=self.variance * factor, noise=noise)

    def likelihood(self, clipped: bool = False) -> Tensor:
        """[F], ln p of the samples in the input's units, with no impulses and at each frame's likeliest level."""
        sides, live = clipped_sides(self.received) if clipped else None, self.live
        ratios = (self.powers / self.variance).sum((1, 2)) / live.sum((1, 2)).clamp(min=1)
        variance = self.variance * ratios.where(ratios > 0, 1)[:, None, None]
        found = by_level(self.received, self.predicted, variance[None], sides)
        for _ in range(_CLIPPED_PASSES if clipped else 0):
            variance = variance * _level_step(found, live[None], variance)
            found = by_level(self.received, self.predicted, variance[None], sides)
        return found.likelihood.sum((0, 2, 3)) - self.log_unit(sides)

    def log_unit(self, sides: Tensor | None) -> Tensor:
        """[F], what ln p is higher by in noise units. A clipped value has a probability, not a density, and no unit."""
        clipped = 0 if sides is None else sides.count_nonzero((1, 2, 3))
        return (self.live.sum((1, 2)) - clipped / 2) * self.noise.log()


@dataclass(frozen=True)
class ImpulseFit:
    """The likeliest impulses of one kind.

    Attributes:
        excess: [K], what each level adds to the noise, in noise units. The first is 0.
        likelihoods: [K, F, L, M or 1], ln p of each sample, or of each symbol if they are ``shared``, under each level.
        counted: [F, L, M or 1] bool.
        folds, log_unit: [F], those of the `Residuals`.
    """

    shared: bool
    excess: Tensor
    weights: Tensor
    likelihoods: Tensor
    counted: Tensor
    folds: Tensor
    log_unit: Tensor

    @classmethod
    def of(cls, residuals: Residuals, *, shared: bool, clipped: bool = False) -> Self:
        sides = clipped_sides(residuals.received) if clipped else None
        live, powers = residuals.live, residuals.powers
        counted = live.any(-1, keepdim=True) if shared else live
        variance = residuals.variance * _median_ratio(powers / residuals.variance, live, sides)
        excess = _grid(variance.mean((1, 2)).quantile(0.5).item(), powers.max().item(), like=variance)
        weights = _first_weights(excess)
        for number in range(1, _PASSES + 1):
            found = by_level(residuals.received, residuals.predicted, variance + by_row(excess, variance), sides)
            likelihoods = found.likelihood.sum(-1, keepdim=True) if shared else found.likelihood
            weights, _ = _fit_weights(likelihoods[:, counted], weights)
            if number < _PASSES:
                shares = level_shares(likelihoods, weights.log(), shared) * live
                variance = variance * _level_step(found, shares, variance)
        return cls(shared, excess, weights, likelihoods, counted, residuals.folds, residuals.log_unit(sides))

    def held_out_likelihood(self) -> Tensor:
        """[F], ln p of the samples in the input's units, under weights that were fitted to the other fold alone."""
        total, start = torch.zeros_like(self.log_unit), _first_weights(self.excess)
        for fold in (self.folds, ~self.folds):
            weights, _ = _fit_weights(self.likelihoods[:, self.counted & ~fold[:, None, None]], start)
            mixed = (self.likelihoods[:, fold] + by_row(weights.log(), self.likelihoods[0])).logsumexp(0)
            total[fold] = mixed.sum((1, 2))
        return total - self.log_unit

    def part(self) -> Impulses:
        """With only the levels that are needed."""
        table, kept = self.likelihoods[:, self.counted], list(range(len(self.weights)))
        weights, best = _fit_weights(table, self.weights)
        for level in (self.weights[1:].argsort() + 1).tolist():
            places = [place for place, other in enumerate(kept) if other != level]
            if len(places) < 2:
                break
            others = [kept[place] for place in places]
            fewer, likelihood = _fit_weights(table[others], weights[places])
            if likelihood > best - _LEVEL_NATS:
                kept, weights, best = others, fewer, likelihood
        return Impulses((10 * self.excess[kept].log1p() / math.log(10)).tolist(), weights.tolist(), self.shared)


def _median_ratio(ratios: Tensor, live: Tensor, sides: Tensor | None) -> Tensor:
    """[F, 1, 1]: the mean of exponential ``ratios`` from their median, which few impulses move."""
    usable = live if sides is None else live & (sides == 0).all(-1)
    median = ratios.where(usable, torch.nan).flatten(1).nanquantile(0.5, 1) / math.log(2)
    return median.where(median > 0, 1)[:, None, None]


def _grid(usual: float, strongest: float, like: Tensor) -> Tensor:
    """[K]: 0, and levels from a little above the ``usual`` residual power to about the ``strongest``."""
    levels = [0.0, min(_WEAKEST * usual, _MOST_EXCESS)]
    while levels[-1] * _LEVEL_STEP < min(strongest, _MOST_EXCESS):
        levels.append(levels[-1] * _LEVEL_STEP)
    return like.new_tensor(levels)


def _first_weights(excess: Tensor) -> Tensor:
    return torch.where(excess > 0, _FIRST_RATE / (len(excess) - 1), torch.full_like(excess, 1 - _FIRST_RATE))


def _fit_weights(likelihoods: Tensor, weights: Tensor) -> tuple[Tensor, float]:
    """EM from these ``weights``, [K], on ln p of S samples under each level, [K, S]. Also returns ln p of them all."""
    best = likelihoods.amax(0)
    table = (likelihoods - best).clamp(min=-100).exp()
    for _ in range(_WEIGHT_STEPS):
        counts = weights * (table @ (weights @ table).reciprocal()) + _PRIOR_COUNT
        weights = counts / counts.sum()
    return weights, ((weights @ table).log() + best).sum().item()


def _level_step(found: ByLevel, shares: Tensor, variance: Tensor) -> Tensor:
    """[F, 1, 1]: the factor on each frame's ``variance``. At the likeliest, |ŝ|² and ν^s agree in the mean."""
    seen, expected = ((shares * each * variance).sum((0, 2, 3)) for each in (squared_norm(found.score), found.slope))
    return (seen / expected).nan_to_num(1, 1, 1).clamp(1 / _LARGEST_STEP, _LARGEST_STEP)[:, None, None]
