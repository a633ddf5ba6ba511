"""A prior for gains that are wrong or blocked, in place of Lines 16-18.

An active link is CN(0, f·g·I), for its stated gain g and one of a few factors f, drawn anew for each link and frame.
Each factor is a Gaussian slab with the shrinkage s = f·g/(f·g + ν^r). The link's evidence is the logarithm of the
slabs' weighted likelihood ratios. Given activity, x̂ = E[s]·r̂, and Var[s]·|r̂|² adds to ν^x.

Where a link has a covariance, f scales that, and the slabs are those of `directional`.

A prior sees columns, not links. So where drift gives a link several columns, each draws a factor of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.errors import InputError, require
from unfolded_gamp.gamp.controls import Control, scaled
from unfolded_gamp.gamp.messages import Extrinsic
from unfolded_gamp.gamp.prior import ChannelPrior, probability_of
from unfolded_gamp.layout.block import ANTENNA, Block, power, total_power
from unfolded_gamp.model.channel.directional import CovariancePrior, DirectedSlab, directed_slab
from unfolded_gamp.model.channel.isotropic import Slab, SlabPosterior

# Smaller shares change nothing, and would be slow denormals.
_LOWEST_LOG_SHARE = -36.0
# Beyond this, a strong link's gain times the factor could leave single precision.
_MOST_DB = 100


@dataclass(frozen=True)
class MixedSlab(Slab):
    """A `Slab` whose shrinkage is E[s], over the factors' posterior. All are [G, B, T, 1, 1, E].

    Attributes:
        dispersion: Var[s]/E[s].
    """

    dispersion: Tensor


def slabs_by_factor(
    gains: Tensor, extrinsic: Extrinsic, energy: Tensor, factors_db: Sequence[float]
) -> tuple[Tensor, Tensor]:
    """The shrinkage and the evidence under each of K factors, both [K, G, B, T, 1, 1, E].

    Args:
        gains: [G, 1, 1, 1, 1, E], as stated.
        energy: [G, B, T, 1, 1, E], |r̂|² summed over the antennas.
    """
    powers = torch.stack([gains * 10 ** (factor / 10) for factor in factors_db])
    total = powers + extrinsic.variance
    shrinkage = powers / total
    penalty = (extrinsic.variance / total).log() * extrinsic.antennas
    return shrinkage, torch.addcmul(penalty, shrinkage, energy / extrinsic.variance)


def _directed_by_factor(block: Block, extrinsic: Extrinsic, factors_db: Sequence[float]) -> DirectedSlab:
    """With a leading axis of the K factors. To scale a covariance by f is to scale r̂ and its noise the other way."""
    assert block.beams is not None
    means, slopes, evidences = [], [], []
    for factor_db in factors_db:
        amplitude = 10 ** (factor_db / 20)
        slab = directed_slab(block.beams, extrinsic.mean / amplitude, extrinsic.variance / amplitude**2)
        means.append(slab.mean * amplitude)
        slopes.append(slab.slope)
        evidences.append(slab.evidence)
    return DirectedSlab(torch.stack(means), torch.stack(slopes), torch.stack(evidences))


def evidence_by_factor(block: Block, extrinsic: Extrinsic, factors_db: Sequence[float]) -> Tensor:
    """[K, G, B, T, 1, 1, E], for an r̂ that lies in the beams or by antenna."""
    if block.beams is not None and extrinsic.variance.shape[ANTENNA] > 1:
        return _directed_by_factor(block, extrinsic, factors_db).evidence
    return slabs_by_factor(block.gains, extrinsic, total_power(extrinsic.mean), factors_db)[1]


def _mix(evidences: Tensor, weights: Sequence[float]) -> tuple[Tensor, Tensor, Tensor]:
    """The factors' posterior odds, [K, ...], and their sum; and the mixture's evidence."""
    shape = (1,) * (evidences.ndim - 1)
    joint = evidences + torch.stack([evidences.new_full(shape, weight) for weight in weights]).log()
    best = joint.detach().amax(0)
    odds = (joint - best).clamp(min=_LOWEST_LOG_SHARE).exp()
    total = odds.sum(0)
    return odds, total, best + total.log()


class GainMixturePrior(ChannelPrior):
    """An active link's power is its stated gain times one of K factors, which an AP's antennas share.

    It holds plain numbers, so it serves any device and precision.

    Args:
        factors_db: [K], the true gain over the stated one.
        weights: [K], positive: how often each factor occurs. They are scaled to a sum of 1.
    """

    def __init__(self, factors_db: Sequence[float] | np.ndarray, weights: Sequence[float] | np.ndarray) -> None:
        try:
            factors, shares = np.ravel(factors_db).astype(float), np.ravel(weights).astype(float)
        except (TypeError, ValueError):
            raise InputError("factors_db and weights must be lists of numbers") from None
        require(
            0 < len(factors) == len(shares),
            f"give one weight for each factor, and one at least; got {len(factors)} factors and {len(shares)} weights",
        )
        require((abs(factors) <= _MOST_DB).all(), f"factors_db must lie within ±{_MOST_DB}, got {factors.tolist()}")
        require(
            (np.isfinite(shares) & (shares > 0)).all(), f"weights must be positive and finite, got {shares.tolist()}"
        )
        self.factors_db: tuple[float, ...] = tuple(factors.tolist())
        self.weights: tuple[float, ...] = tuple((shares / shares.sum()).tolist())

    def __repr__(self) -> str:
        return f"{type(self).__name__}(factors_db={self.factors_db}, weights={self.weights})"

    def in_words(self) -> str:
        pairs = zip(self.factors_db, self.weights, strict=True)
        return ", ".join(f"{factor:+g} dB {weight:.0%}" for factor, weight in pairs)

    @property
    def uses_covariances(self) -> bool:  # type: ignore[override]
        """A subclass's own methods expect r̂ by antenna."""
        return type(self) is GainMixturePrior

    def in_layer(self, index: int, recipes_own: ChannelPrior) -> ChannelPrior:
        in_beams = self.uses_covariances and isinstance(recipes_own, CovariancePrior)
        return _MixtureInBeams(self) if in_beams else self

    def likelihood(self, block: Block, extrinsic: Extrinsic, scale: Control) -> MixedSlab:
        # In the paper's form every antenna is a virtual AP, with a factor of its own.
        energy = power(extrinsic.mean) if extrinsic.antennas.shape[ANTENNA] > 1 else total_power(extrinsic.mean)
        shrinkages, evidences = slabs_by_factor(block.gains, extrinsic, energy, self.factors_db)
        odds, total, evidence = _mix(evidences, self.weights)
        shrinkage = (odds * shrinkages).sum(0) / total
        variance = (odds * (shrinkages - shrinkage).square()).sum(0) / total
        # Padding and missing frames have no evidence at all, however the weights' sum is rounded.
        heard = block.gains * extrinsic.antennas > 0
        return MixedSlab(
            shrinkage=shrinkage,
            explained=shrinkage * energy,
            evidence=scaled(torch.where(heard, evidence, 0), scale),
            dispersion=variance / torch.where(shrinkage > 0, shrinkage, 1),
        )

    def posterior(self, extrinsic: Extrinsic, slab: MixedSlab, log_odds: Tensor, scale: Control = 1.0) -> SlabPosterior:
        """Not knowing the factor moves x̂ along r̂, as not knowing the activity does. So their uncertainties add."""
        probability = probability_of(log_odds)
        weight = probability * slab.shrinkage
        by_activity = scaled(torch.addcmul(weight, weight, probability, value=-1), scale)
        return SlabPosterior(extrinsic, slab, weight, torch.addcmul(by_activity, probability, slab.dispersion))


class _MixtureInBeams(CovariancePrior):
    def __init__(self, mixture: GainMixturePrior) -> None:
        self.mixture = mixture

    def likelihood(self, block: Block, extrinsic: Extrinsic, scale: Control) -> DirectedSlab:
        slabs = _directed_by_factor(block, extrinsic, self.mixture.factors_db)
        odds, total, evidence = _mix(slabs.evidence, self.mixture.weights)
        shares = odds / total
        mean = (shares * slabs.mean).sum(0)
        spread = torch.stack([power(own - mean) for own in slabs.mean])
        return DirectedSlab(
            mean=mean,
            slope=(shares * (slabs.slope + spread / extrinsic.variance)).sum(0),
            evidence=scaled(torch.where(block.gains * extrinsic.antennas > 0, evidence, 0), scale),
        )
