"""GAMP's linear step, Lines 8-15 of Algorithm 1, with the paper's variances or with pooled ones."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unfolded_gamp.gamp.controls import Controls, scaled
from unfolded_gamp.gamp.equivalent import Output, Prediction, by_frame
from unfolded_gamp.gamp.messages import Extrinsic
from unfolded_gamp.gamp.noise import KeptNoise, LearnedNoise
from unfolded_gamp.gamp.output import added_noise, output_step, residual_power
from unfolded_gamp.gamp.prior import Posterior
from unfolded_gamp.gamp.steps.base import Step
from unfolded_gamp.layout.block import ANTENNA, Block
from unfolded_gamp.layout.observation import Observation, TensorRecord

# An output channel is told at least this share of the last residual level, or too small a ν^p would make every sample
# an outlier. The level also holds what the channel itself has lost, so all of it would be too much.
_TOLD_LEVEL = 0.5


@dataclass(frozen=True)
class GampMessages(TensorRecord):
    """One block's messages. Pooled, the evidence has size 1 along M, and the variances along M and L.

    Attributes:
        mean: x̂, [G, B, T, 2, M, E].
        anchor: the x̂ that the last r̂ was built on.
        evidence: each link's log-likelihood ratio, [G, B, T, 1, M, E].
        score: ŝ, [G, B, T, 2, M, L].
        precision: ν^s, [G, B, T, 1, M, L].
        p_variance: ν^p for the next iteration, [G, B, T, 1, M, L].
        onsager: ν^p·ŝ for the next iteration, [G, B, T, 2, M, L].
        noise: the effective noise variance, [G, B, T, 1, M, 1].
    """

    mean: Tensor
    anchor: Tensor
    evidence: Tensor
    score: Tensor
    precision: Tensor
    p_variance: Tensor
    onsager: Tensor
    noise: Tensor

    def prediction(self, block: Block) -> Tensor:
        """Line 9: p̂. The first x̂ is one zero, broadcast, and needs no product."""
        return block.project(self.mean) - self.onsager if any(self.mean.stride()) else self.onsager

    def damped(self, controls: Controls, score: Tensor, precision: Tensor, noise: Tensor) -> "GampMessages":
        """ŝ, ν^s and the x̂ under r̂ move together: damping x̂ alone would break the Onsager term."""
        return replace(
            self,
            score=controls.damped(self.score, score),
            precision=controls.damped(self.precision, precision),
            anchor=controls.damped(self.anchor, self.mean),
            noise=noise,
        )


class PooledGamp(Step):
    """One variance per AP and frame, which drops both |A|² products, and known interference."""

    family = "pooled"

    def start(self, block: Block, seen: Observation) -> GampMessages:
        """Initialize: x̂ = 0, ν^x = p_a·g, no evidence, ŝ = 0."""
        p_variance, noise = self._first_variances(block, seen)
        zero, n_links = noise.new_zeros(()), block.users.shape[1]
        mean = zero.expand(*seen.samples.shape[:-1], n_links)
        score = zero.expand_as(seen.samples)
        return GampMessages(
            mean=mean,
            anchor=mean,
            evidence=zero.expand(*noise.shape[:-1], n_links),
            score=score,
            precision=seen.weighted_mean((p_variance + noise).reciprocal()),
            p_variance=p_variance,
            onsager=score,
            noise=noise,
        )

    def extrinsic(
        self, block: Block, seen: Observation, old: GampMessages, rule: KeptNoise, controls: Controls
    ) -> tuple[Extrinsic, GampMessages]:
        score, variance, noise = self._output(
            block, seen, old.prediction(block), old.p_variance, old.noise, rule, controls
        )
        new = old.damped(controls, score, variance.reciprocal(), noise)
        return self.recall(block, seen, new), new

    def sample_prediction(self, block: Block, seen: Observation, messages: Any) -> Prediction:
        return self._prediction(seen, messages.prediction(block), messages.p_variance, messages)

    def _prediction(self, seen: Observation, mean: Tensor, p_variance: Tensor, messages: Any) -> Prediction:
        model = (p_variance + messages.noise).mean(ANTENNA, keepdim=True) + added_noise(seen)
        level = seen.weighted_mean(messages.precision.mean((4, 5), keepdim=True).reciprocal())
        return Prediction(mean, torch.maximum(model, _TOLD_LEVEL * level))

    def gaussian_samples(self, block: Block, seen: Observation, messages: Any, output: Output | None) -> Observation:
        return seen if output is None else by_frame(seen, self.sample_prediction(block, seen, messages), output)

    def _output(
        self,
        block: Block,
        seen: Observation,
        prediction: Tensor,
        p_variance: Tensor,
        noise: Tensor,
        rule: KeptNoise,
        controls: Controls,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Lines 10-13 and 19: ŝ, 1/ν^s and the noise variance."""
        if seen.compressed:
            variance = self._residual_variance(seen, prediction, p_variance, noise, controls)
            score, precision = output_step(seen, prediction, variance)
            return score, seen.pool(precision).reciprocal(), noise
        residual = seen.weighted(seen.samples - prediction)
        measured = seen.residual_level(residual)
        noise = rule.checked(noise, block.stated_noise, seen, measured, p_variance)
        variance = p_variance + noise
        variance = variance * controls.variance_factor(measured, variance, noise)
        return residual / variance, seen.unweighted(variance), noise

    def recall(self, block: Block, seen: Observation, messages: GampMessages) -> Extrinsic:
        variance = messages.precision.reciprocal()  # Line 14
        mean = block.correlate(variance * messages.score, plus=messages.anchor)  # Line 15
        return Extrinsic(mean, variance, seen.live_antennas, messages.score)

    def update(
        self, block: Block, old: GampMessages, extrinsic: Extrinsic, posterior: Posterior, controls: Controls
    ) -> GampMessages:
        p_variance = self._p_variance(block, posterior)  # Line 8 of the next iteration
        onsager = self._onsager(p_variance, extrinsic.score, posterior, controls)  # for its Line 9
        return replace(
            old,
            p_variance=p_variance,
            onsager=self.by_antenna(block, onsager),
            mean=self.by_antenna(block, posterior.mean()),
        )

    def resume(
        self, block: Block, seen: Observation, other: GampMessages, extrinsic: Extrinsic, posterior: Posterior
    ) -> GampMessages:
        new = self.start(block, seen)
        score = self.by_antenna(block, extrinsic.score)
        total = posterior.variance().sum(-1, keepdim=True).mean(ANTENNA, keepdim=True)
        p_variance = (total / block.pilot_length).expand_as(new.p_variance)
        mean = self.by_antenna(block, posterior.mean())
        evidence = other.evidence.sum(ANTENNA, keepdim=True).expand_as(new.evidence) / new.evidence.shape[ANTENNA]
        precision = seen.weighted_mean((p_variance + new.noise).reciprocal())
        return GampMessages(
            mean=mean,
            anchor=mean,
            evidence=evidence,
            score=score,
            precision=precision,
            p_variance=p_variance,
            onsager=p_variance * score,
            noise=new.noise,
        )

    def _residual_variance(
        self, seen: Observation, prediction: Tensor, p_variance: Tensor, noise: Tensor, controls: Controls
    ) -> Tensor:
        """The variance of y - p̂: the model's ν^p + σ², moved towards what is measured."""
        noise = noise if seen.distortion is None else noise + seen.distortion
        variance = p_variance + noise
        if not controls.uses("residual_weight") and not controls.uses("residual_floor"):
            return scaled(variance, controls.variance_scale)
        measured = self._average(residual_power(seen, prediction, variance), seen)
        return variance * controls.variance_factor(measured, self._average(variance, seen), noise)

    def _onsager(self, p_variance: Tensor, score: Tensor, posterior: Posterior, controls: Controls) -> Tensor:
        """ν^p·ŝ, and where antennas share ν^p, what an M×M term adds to it."""
        term = p_variance * score
        if controls.uses("cross_antenna") and score.shape[ANTENNA] > p_variance.shape[ANTENNA]:
            term = term.add_(posterior.cross_antenna(score) * (controls.cross_antenna / score.shape[-1]))
        return scaled(term, controls.onsager_scale)

    def _p_variance(self, block: Block, posterior: Posterior) -> Tensor:
        return posterior.total_variance() / block.pilot_length

    def _first_variances(self, block: Block, seen: Observation) -> tuple[Tensor, Tensor]:
        p_variance = (block.p_active * block.gains).sum(-1, keepdim=True) / block.pilot_length
        return p_variance.expand_as(seen.live_antennas), block.stated_noise.expand_as(seen.live_antennas)

    def _average(self, by_sample: Tensor, seen: Observation) -> Tensor:
        """Over the samples that share a noise variance."""
        return seen.pool(by_sample)


class PaperGamp(PooledGamp):
    """As published: a variance for every entry, and Line 19."""

    family = "paper"
    noise = LearnedNoise()

    def extrinsic(
        self, block: Block, seen: Observation, old: GampMessages, rule: KeptNoise, controls: Controls
    ) -> tuple[Extrinsic, GampMessages]:
        prediction = old.prediction(block)  # Line 9
        variance = self._residual_variance(seen, prediction, old.p_variance, old.noise, controls)
        score, precision = output_step(seen, prediction, variance)  # Lines 10-13
        noise = rule.after(old.noise, score, old.p_variance, seen.weighted(seen.alive))  # Line 19
        new = old.damped(controls, score, precision, noise)
        return self.recall(block, seen, new), new

    def recall(self, block: Block, seen: Observation, messages: GampMessages) -> Extrinsic:
        variance = block.correlate_variances(messages.precision).reciprocal()  # Line 14
        mean = torch.addcmul(messages.anchor, variance, block.correlate(messages.score))  # Line 15
        return Extrinsic(mean, variance, seen.alive, messages.score)

    def _p_variance(self, block: Block, posterior: Posterior) -> Tensor:
        return block.project_variances(posterior.variance())

    def _first_variances(self, block: Block, seen: Observation) -> tuple[Tensor, Tensor]:
        p_variance = block.project_variances(block.p_active * block.gains)
        return p_variance.expand(*seen.alive.shape[:-1], -1), torch.ones_like(seen.alive)

    def _average(self, by_sample: Tensor, seen: Observation) -> Tensor:
        return by_sample.mean(-1, keepdim=True)
