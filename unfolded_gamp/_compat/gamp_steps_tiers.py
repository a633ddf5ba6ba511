"""Pooled GAMP on a serial schedule: an AP's links are updated in tiers, from the strongest down.

Each tier sees the residual that the tiers before it have just left. Strong links cause most of what is left to
cancel and are few, so visiting them more often reaches GAMP's fixed point in about half the products.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_gamp._compat.gamp_damping import Damping
from unfolded_gamp._compat.gamp_prior import Heard
from unfolded_gamp.gamp.noise import KeptNoise
from unfolded_gamp.gamp.output import output_step
from unfolded_gamp.gamp.prior import Posterior
from unfolded_gamp.layout.block import Block
from unfolded_gamp.layout.observation import Observation, TensorRecord


@dataclass(frozen=True)
class TierState(TensorRecord):
    """One block's messages. The first four are those of a pooled `BlockState`.

    Attributes:
        predictions: each tier's part in p̂, Onsager term included, side by side: [G, B, T, 2, M, tiers·L].
        p_variances: each tier's part in ν^p, [G, B, T, 1, 1, tiers].
    """

    mean: Tensor
    evidence: Tensor
    precision: Tensor
    noise: Tensor
    predictions: Tensor
    p_variances: Tensor


def start_tiers(block: Block, seen: Observation) -> TierState:
    pooled, noise = seen.live_antennas, 1 + block.interference
    sums = [(tier.p_active * tier.gains).sum(-1, keepdim=True) for tier in block.tiers]
    p_variances, zero = torch.cat(sums, -1) / block.pilot_length, noise.new_zeros(())
    links, symbols = block.users.shape[1], len(sums) * block.pilot_length
    return TierState(
        mean=zero.expand(*seen.samples.shape[:-1], links),
        evidence=zero.expand(*pooled.shape[:-1], links),
        precision=(noise + p_variances.sum(-1, keepdim=True)).reciprocal().expand_as(pooled),
        noise=noise.expand_as(pooled),
        predictions=zero.expand(*seen.samples.shape[:-1], symbols),
        p_variances=p_variances.expand(*pooled.shape[:-1], -1),
    )


class Sweep:
    """A `TierState` taken apart for one layer's visits."""

    def __init__(self, block: Block, seen: Observation, old: TierState, rule: KeptNoise, damping: Damping) -> None:
        self.tiers, self.seen, self.damping, self.precision = block.tiers, seen, damping, old.precision
        widths = [tier.users.shape[1] for tier in block.tiers]
        self.means, self.evidence = list(old.mean.split(widths, -1)), list(old.evidence.split(widths, -1))
        self.predictions = list(old.predictions.split(block.pilot_length, -1))
        self.p_variances = list(old.p_variances.split(1, -1))
        self.noise = rule.before(old.noise, 1 + block.interference, seen, *self._totals())

    def _totals(self) -> tuple[Tensor, Tensor]:
        """p̂ and ν^p: Lines 9 and 8."""
        return sum(self.predictions[1:], self.predictions[0]), sum(self.p_variances[1:], self.p_variances[0])

    def hear(self, links: Block, mean: Tensor) -> Heard:
        """Lines 10-15 for ``links``, whose x̂ is ``mean``."""
        seen, (prediction, p_variance) = self.seen, self._totals()
        variance = self.damping.variance(p_variance, self.noise, seen, prediction, lambda values, _: seen.pool(values))
        score, precision = output_step(seen, prediction, variance)
        self.precision = precision if seen.lower is None else seen.pool(precision)
        variance = self.precision.reciprocal()
        return Heard(links.correlate(variance * score, plus=mean), variance, seen.live_antennas, score)

    def absorb(self, number: int, heard: Heard, posterior: Posterior, evidence: Tensor) -> None:
        """Lines 8 and 9 for one tier."""
        tier, damping = self.tiers[number], self.damping
        p_variance = posterior.total_variance() / tier.pilot_length
        onsager, mean = damping.onsager(p_variance, heard.score, posterior), posterior.mean()
        self.p_variances[number] = damping.towards(self.p_variances[number], p_variance)
        self.predictions[number] = damping.towards(self.predictions[number], tier.project(mean) - onsager)
        self.means[number] = damping.towards(self.means[number], mean)
        self.evidence[number] = damping.evidence(self.evidence[number], evidence)

    def state(self) -> TierState:
        mean, evidence, predictions, p_variances = (
            torch.cat(parts, -1) for parts in (self.means, self.evidence, self.predictions, self.p_variances)
        )
        return TierState(mean, evidence, self.precision, self.noise, predictions, p_variances)
