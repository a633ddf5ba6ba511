"""Expectation propagation (EP): a linear step that holds for any pilots and any array.

GAMP gives all of an AP's links the same ν^r. With short or structured pilots, the interference along one user's
pilot is far from that mean, and all antennas share the difference, so more antennas do not average it out.
EP stands a Gaussian factor in for each link's prior, and forms each link's own r̂ and ν^r from the others' factors.

That takes one L×L factorisation for each AP and frame (`whitening`). The evidence is fused over APs and frames before
the denoiser uses it. The first step is the linear MMSE estimate, and each factor then moves by a damped step. Large
steps are stable while ν^r is scaled by the whitened residual's measured power over the model's. The model's own
variances have the better fixed point, but oscillate if L ≤ 4·M. `detectors.table` has the schedules that follow.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unfolded_gamp.gamp.controls import Controls, scaled
from unfolded_gamp.gamp.equivalent import Output, Prediction, by_symbol
from unfolded_gamp.gamp.messages import Extrinsic
from unfolded_gamp.gamp.noise import KeptNoise
from unfolded_gamp.gamp.output import added_noise
from unfolded_gamp.gamp.prior import Posterior
from unfolded_gamp.gamp.steps.base import Step
from unfolded_gamp.gamp.steps.whitening import solve_lmmse
from unfolded_gamp.layout.block import ANTENNA, Block
from unfolded_gamp.layout.observation import Observation, TensorRecord

# The denoiser's slope ν^x/ν^r is held to the slab's own, within these bounds. At 1 a factor would be infinitely wide.
_STEEPEST = 0.7, 0.995
# A first factor is no wider than this many times the interference, as later ones are by the bound on the slope.
_WIDEST_START = 300.0
# A symbol's weight, or a pilot's weighted energy, counts as none below this.
_LEAST_WEIGHT = 1e-12


@dataclass(frozen=True)
class EpMessages(TensorRecord):
    """One block's messages. The first four are those of pooled `GampMessages`.

    Attributes:
        factor_mean: [G, B, T, 2, M, E].
        factor_variance: [G, B, T, 1, 1, E].
        sample_mean, sample_variance: the `Prediction` of the last step. Kept only under an output channel.
    """

    mean: Tensor
    evidence: Tensor
    precision: Tensor
    noise: Tensor
    factor_mean: Tensor
    factor_variance: Tensor
    sample_mean: Tensor | None = None
    sample_variance: Tensor | None = None


@dataclass(frozen=True)
class PooledEp(Step):
    """In place of Lines 8-15.

    Attributes:
        truncation: the links of each AP and frame that count one by one, over those expected to be active. The rest,
            whose factors are the narrowest, count as white noise. None is exact.
    """

    truncation: float | None = None
    family = "ep"
    fuses_first = True

    def exact_links(self, block: Block) -> int | None:
        if self.truncation is None:
            return None
        return max(round(self.truncation * block.most_active), 2 * block.pilot_length)

    def start(self, block: Block, seen: Observation) -> EpMessages:
        """Factors of mean 0 and variance p_a·g, so that the first step is the linear MMSE estimate."""
        length = block.pilot_length
        variance = block.p_active * block.gains
        pooled = seen.live_antennas
        weaker = variance.sort(descending=True).values[..., length // 2 :].sum(-1, keepdim=True)
        noise = block.stated_noise
        level = noise + weaker / length
        zero = noise.new_zeros(())
        variance = torch.minimum(variance, _WIDEST_START * level).expand(*pooled.shape[:-1], -1)
        mean = zero.expand(*seen.samples.shape[:-1], variance.shape[-1])
        precision = seen.weighted_mean(level.reciprocal()).expand_as(pooled)
        return EpMessages(
            mean=mean,
            evidence=zero.expand_as(variance),
            precision=precision,
            noise=noise.expand_as(pooled),
            factor_mean=mean,
            factor_variance=variance,
        )

    def extrinsic(
        self, block: Block, seen: Observation, old: EpMessages, rule: KeptNoise, controls: Controls
    ) -> tuple[Extrinsic, EpMessages]:
        noise = old.noise + added_noise(seen)
        residual = seen.samples - block.project(old.factor_mean)
        score, information, own, diagonal = solve_lmmse(
            block, residual, old.factor_variance, noise, exact=self.exact_links(block), weights=seen.weights
        )
        precision = diagonal if seen.weights is None else diagonal.mean(-1, keepdim=True)
        # aᴴΣ⁻¹a is at least the inverse of all the power. Only rounding takes it to a tenth of that.
        least = 0.1 * self._energies(block, seen) * (noise + old.factor_variance.sum(-1, keepdim=True)).reciprocal()
        spread = torch.maximum(information, least).reciprocal()
        level = precision.reciprocal()
        measured = seen.mean_power(score) * level.square()
        correction = controls.variance_factor(measured, level, noise)
        mean = block.correlate(score).mul_(spread).add_(old.factor_mean)
        extrinsic = Extrinsic(mean, torch.maximum(spread - own, noise) * correction, seen.live_antennas, score)
        learned = rule.rescaled(old.noise, block.stated_noise, seen, measured / level)
        new = replace(old, precision=precision / correction, noise=learned)
        return extrinsic, self._predict_samples(block, seen, new, score, diagonal, noise, correction, controls)

    def _energies(self, block: Block, seen: Observation) -> Tensor | float:
        """Of the pilots, with each symbol by its weight. A sparse pilot may have none left."""
        if seen.weights is None:
            return 1.0
        return block.correlate_variances(seen.weights).clamp(min=_LEAST_WEIGHT)

    def _predict_samples(
        self,
        block: Block,
        seen: Observation,
        old: EpMessages,
        score: Tensor,
        diagonal: Tensor,
        noise: Tensor,
        correction: Tensor,
        controls: Controls,
    ) -> EpMessages:
        """Each sample from all the others: y - ŝ/(Σ⁻¹)ₗₗ, with the variance 1/(Σ⁻¹)ₗₗ less what its weight adds."""
        if old.sample_mean is None or old.sample_variance is None or seen.weights is None:
            return old
        present = seen.weights > _LEAST_WEIGHT
        spread, weights = torch.where(present, diagonal, 1).reciprocal(), torch.where(present, seen.weights, 1)
        mean = seen.samples - self.by_antenna(block, score * spread)
        variance = torch.maximum(spread - noise * (1 / weights - 1), noise) * correction
        return replace(
            old,
            sample_mean=controls.damped(old.sample_mean, mean),
            sample_variance=controls.damped(old.sample_variance, variance.mean(ANTENNA, keepdim=True)),
        )

    def sample_prediction(self, block: Block, seen: Observation, messages: Any) -> Prediction:
        if messages.sample_mean is not None:
            return Prediction(messages.sample_mean, messages.sample_variance)
        power = messages.factor_variance.sum(-1, keepdim=True).mean(ANTENNA, keepdim=True) / block.pilot_length
        return Prediction(block.project(messages.factor_mean), power + messages.noise + added_noise(seen))

    def with_sample_prediction(self, messages: Any, prediction: Prediction) -> Any:
        variance = prediction.variance.expand(*prediction.variance.shape[:-1], prediction.mean.shape[-1])
        return replace(messages, sample_mean=prediction.mean, sample_variance=variance)

    def gaussian_samples(self, block: Block, seen: Observation, messages: Any, output: Output | None) -> Observation:
        if output is None:
            return seen
        prediction = self.sample_prediction(block, seen, messages)
        return by_symbol(seen, prediction, output, noise=messages.noise + added_noise(seen))

    def update(
        self, block: Block, old: EpMessages, extrinsic: Extrinsic, posterior: Posterior, controls: Controls
    ) -> EpMessages:
        """Move each factor towards the Gaussian prior that, given r̂, has the denoiser's mean and variance."""
        slope = scaled(posterior.variance(), controls.onsager_scale) / extrinsic.variance
        slope = torch.minimum(slope, self._slab_slope(block, extrinsic, posterior).clamp(*_STEEPEST))
        gain = (1 - slope).reciprocal()
        odds = gain * slope
        echo = extrinsic.mean * -odds
        mean = posterior.mean()
        return replace(
            old,
            mean=self.by_antenna(block, mean),
            factor_mean=controls.damped(old.factor_mean, self.by_antenna(block, echo.addcmul_(mean, gain))),
            factor_variance=controls.damped(old.factor_variance, odds * extrinsic.variance),
        )

    def resume(self, block: Block, seen: Observation, other: Any, extrinsic: Extrinsic, posterior: Posterior) -> Any:
        # An undamped update sets the mean and the factors.
        blank = EpMessages(
            mean=extrinsic.mean,
            evidence=other.evidence,
            precision=other.precision,
            noise=other.noise,
            factor_mean=extrinsic.mean,
            factor_variance=other.evidence,
        )
        return PooledEp.update(self, block, blank, extrinsic, posterior, Controls())

    def _slab_slope(self, block: Block, extrinsic: Extrinsic, posterior: Any) -> Tensor:
        return block.gains / (block.gains + extrinsic.variance)


@dataclass(frozen=True)
class LeaveOneOut(PooledEp):
    """One exact step after pooled GAMP has settled, which brings most of EP's gain. Repeating it is unstable.

    Until the step, its messages hold GAMP's r̂ as their mean and GAMP's ν^s.
    """

    family = "leave-one-out"

    def resume(self, block: Block, seen: Observation, other: Any, extrinsic: Extrinsic, posterior: Posterior) -> Any:
        mean = extrinsic.mean.clone()
        noise = torch.maximum(other.noise, seen.weighted_mean(extrinsic.variance) - other.p_variance)
        return replace(super().resume(block, seen, other, extrinsic, posterior), mean=mean, noise=noise)

    def extrinsic(
        self, block: Block, seen: Observation, old: EpMessages, rule: KeptNoise, controls: Controls
    ) -> tuple[Extrinsic, EpMessages]:
        residual = seen.samples - block.project(old.factor_mean)
        level = old.precision.reciprocal()
        score, information, *_ = solve_lmmse(block, residual, old.factor_variance, old.noise, weights=seen.weights)
        mean = old.factor_mean + block.correlate(score) / information
        variance = information.reciprocal() - old.factor_variance
        # Where rounding has won, GAMP's values stand.
        sound = (variance > 1e-3 * level) & variance.isfinite()
        mean = torch.where(sound, mean, old.mean)
        variance = torch.where(sound, variance, level)
        return Extrinsic(mean, variance, seen.live_antennas, score), old

    def update(self, block: Block, old: Any, extrinsic: Extrinsic, posterior: Posterior, controls: Controls) -> Any:
        return replace(old, mean=posterior.mean())
