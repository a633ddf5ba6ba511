"""Expectation propagation (EP): a linear step that holds for any pilots and any array.

GAMP gives all of an AP's links the same ν^r. With short or structured pilots, the interference along one user's
pilot is far from that mean, and all antennas share the difference, so more antennas do not average it out.
EP stands a Gaussian, the site, in for each link's prior, and forms each link's own r̂ and ν^r from the others' sites.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from unfolded_gamp._compat.gamp_damping import Damping
from unfolded_gamp._compat.gamp_prior import Heard
from unfolded_gamp._compat.gamp_steps_whitening import whiten
from unfolded_gamp.detectors.regimes import ending_pays as cavity_pays
from unfolded_gamp.gamp.noise import KeptNoise
from unfolded_gamp.gamp.output import added_noise
from unfolded_gamp.gamp.prior import Posterior
from unfolded_gamp.layout.block import Block, power
from unfolded_gamp.layout.observation import Observation, TensorRecord

# Bounds on the denoiser's slope ν^x/ν^r. At 1 the site would be infinitely wide.
DOUBTFUL_SLOPE, STRONG_SLOPE = 0.7, 0.995
# A first site is no wider than this many times the interference, as later ones are by the bound on the slope.
_WIDEST_START = 300.0


@dataclass(frozen=True)
class SiteState(TensorRecord):
    """One block's messages under EP. The first four are those of a pooled `BlockState`.

    Attributes:
        site_mean: [G, B, T, 2, M, E].
        site_variance: [G, B, T, 1, 1, E].
    """

    mean: Tensor
    evidence: Tensor
    precision: Tensor
    noise: Tensor
    site_mean: Tensor
    site_variance: Tensor

    @classmethod
    def without_sites(cls, gamp: Any) -> Self:
        """From a GAMP step's record. Its sites only have the right shapes: an undamped `EpStep.absorb` sets them."""
        return cls(gamp.mean, gamp.evidence, gamp.precision, gamp.noise, gamp.mean, gamp.evidence)


@dataclass(frozen=True)
class EpStep:
    """In place of Lines 8-15.

    Attributes:
        focus: the links of each AP and frame that are treated exactly, over those expected to be active. None is all.
    """

    focus: float | None = None
    # What today's loop asks of a step.
    family, ranked, fuses_first = "released ep", False, True

    def exact_links(self, block: Block) -> int | None:
        return None if self.focus is None else max(round(self.focus * block.most_active), 2 * block.pilot_length)

    def start(self, block: Block, seen: Observation) -> SiteState:
        """Sites of mean 0 and variance p_a·g, so that the first step is the linear MMSE estimate."""
        length, variance, pooled = block.pilot_length, block.p_active * block.gains, seen.live_antennas
        weaker = variance.sort(descending=True).values[..., length // 2 :].sum(-1, keepdim=True)
        noise = 1 + block.interference
        level, zero = noise + weaker / length, noise.new_zeros(())
        variance = torch.minimum(variance, _WIDEST_START * level).expand(*pooled.shape[:-1], -1)
        mean = zero.expand(*seen.samples.shape[:-1], variance.shape[-1])
        precision = level.reciprocal().expand_as(pooled)
        return SiteState(mean, zero.expand_as(variance), precision, noise.expand_as(pooled), mean, variance)

    def hear(
        self, block: Block, seen: Observation, old: SiteState, rule: KeptNoise, damping: Damping
    ) -> tuple[Heard, SiteState]:
        noise = old.noise + added_noise(seen)
        residual = seen.samples - block.project(old.site_mean)
        score, information, own, precision = whiten(block, residual, old.site_variance, noise, self.exact_links(block))
        information = torch.maximum(information, 0.1 * _inverse_of_all(old.site_variance, noise))
        spread, level = information.reciprocal(), precision.reciprocal()
        measured = seen.pool(power(score)) * level.square()
        factor = damping.trust(measured, level, noise)
        pseudo = block.correlate(score).mul_(spread).add_(old.site_mean)
        heard = Heard(pseudo, torch.maximum(spread - own, noise) * factor, seen.live_antennas, score)
        learned = rule.rescaled(old.noise, 1 + block.interference, seen, measured / level)
        return heard, replace(old, precision=precision / factor, noise=learned)

    def absorb(self, block: Block, state: SiteState, heard: Heard, posterior: Posterior, damping: Damping) -> SiteState:
        """Move each site towards the Gaussian prior that, given r̂, has the denoiser's mean and variance."""
        weight, slope = damping.controls.damping, _slope(block, heard, damping.slope(posterior.variance()))
        gain = weight / (1 - slope)
        kept = (heard.pseudo * -(gain * slope)).addcmul_(state.site_mean, torch.ones_like(state.noise) - weight)
        variance = torch.addcmul(state.site_variance * (1 - weight), gain * slope, heard.variance)
        mean = posterior.mean()
        return replace(state, mean=mean, site_mean=kept.addcmul_(mean, gain), site_variance=variance)


def _inverse_of_all(variance: Tensor, noise: Tensor) -> Tensor:
    """A lower bound on aᴴΣ⁻¹a."""
    return (noise + variance.sum(-1, keepdim=True)).reciprocal()


def _slope(block: Block, heard: Heard, variance: Tensor) -> Tensor:
    shrinkage = block.gains / (block.gains + heard.variance)
    return torch.minimum(variance / heard.variance, shrinkage.clamp(DOUBTFUL_SLOPE, STRONG_SLOPE))


def leave_one_out(block: Block, seen: Observation, heard: Heard, posterior: Posterior, noise: Tensor) -> Heard:
    """One undamped step from a settled GAMP: each link's r̂ and ν^r, given the others' posteriors."""
    pseudo, level, slope = heard.pseudo.clone(), heard.variance, _slope(block, heard, posterior.variance())
    mean, variance = (posterior.mean() - slope * pseudo) / (1 - slope), level * slope / (1 - slope)
    score, information, *_ = whiten(block, seen.samples - block.project(mean), variance, noise)
    own_pseudo, own_level = mean + block.correlate(score) / information, information.reciprocal() - variance
    # Where rounding has won, GAMP's values stand.
    sound = (own_level > 1e-3 * level) & own_level.isfinite()
    return heard._replace(pseudo=torch.where(sound, own_pseudo, pseudo), variance=torch.where(sound, own_level, level))
