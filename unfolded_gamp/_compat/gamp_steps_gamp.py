"""GAMP's linear step, Lines 8-15 of Algorithm 1, with the paper's variances or with pooled ones."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_gamp._compat.gamp_damping import Damping
from unfolded_gamp._compat.gamp_prior import Heard
from unfolded_gamp._compat.gamp_state import BlockState
from unfolded_gamp.gamp.noise import KeptNoise
from unfolded_gamp.gamp.output import output_step
from unfolded_gamp.gamp.prior import Posterior
from unfolded_gamp.layout.block import Block
from unfolded_gamp.layout.observation import Observation


class GampStep:
    """As published: a variance for every entry."""

    def start(self, block: Block, seen: Observation) -> BlockState:
        """Initialize: x̂ = 0, ν^x = p_a·g, no evidence, ŝ = 0."""
        p_variance, noise = self._first_variances(block, seen)
        zero, n_links = noise.new_zeros(()), block.users.shape[1]
        mean, evidence = (zero.expand(*like.shape[:-1], n_links) for like in (seen.samples, noise))
        score, precision = zero.expand_as(seen.samples), (p_variance + noise).reciprocal()
        return BlockState(mean, mean, evidence, score, precision, p_variance, score, noise)

    def hear(
        self, block: Block, seen: Observation, old: BlockState, rule: KeptNoise, damping: Damping, initial: bool
    ) -> tuple[Heard, BlockState]:
        prediction = old.onsager if initial else block.project(old.mean) - old.onsager  # Line 9; zero at first
        noise = rule.before(old.noise, 1 + block.interference, seen, prediction, old.p_variance)
        variance = damping.variance(old.p_variance, noise, seen, prediction, self._average)
        score, precision = output_step(seen, prediction, variance)  # Lines 10-13
        new = damping.blend(old, score=score, precision=self._kept(precision, seen), anchor=old.mean)
        noise = rule.after(noise, score, old.p_variance, seen.alive)  # Line 19
        return self.recall(block, seen, new), replace(new, noise=noise)

    def recall(self, block: Block, seen: Observation, state: BlockState) -> Heard:
        variance = block.correlate_variances(state.precision).reciprocal()  # Line 14
        pseudo = torch.addcmul(state.anchor, variance, block.correlate(state.score))  # Line 15
        return Heard(pseudo, variance, seen.alive, state.score)

    def absorb(self, block: Block, state: BlockState, posterior: Posterior, damping: Damping) -> BlockState:
        p_variance = self._p_variance(block, posterior)  # Line 8 of the next iteration
        onsager = damping.onsager(p_variance, state.score, posterior)  # for its Line 9
        return replace(state, p_variance=p_variance, onsager=onsager, mean=posterior.mean())

    def _p_variance(self, block: Block, posterior: Posterior) -> Tensor:
        return block.project_variances(posterior.variance())

    def _first_variances(self, block: Block, seen: Observation) -> tuple[Tensor, Tensor]:
        p_variance = block.project_variances(block.p_active * block.gains)
        return p_variance.expand(*seen.alive.shape[:-1], -1), torch.ones_like(seen.alive)

    def _average(self, by_sample: Tensor, seen: Observation) -> Tensor:
        return by_sample.mean(-1, keepdim=True)

    def _kept(self, precision: Tensor, seen: Observation) -> Tensor:
        return precision


class PooledGampStep(GampStep):
    """One variance per AP and frame, which drops both |A|² products, and known interference."""

    def recall(self, block: Block, seen: Observation, state: BlockState) -> Heard:
        variance = state.precision.reciprocal()
        pseudo = block.correlate(variance * state.score, plus=state.anchor)
        return Heard(pseudo, variance, seen.live_antennas, state.score)

    def _p_variance(self, block: Block, posterior: Posterior) -> Tensor:
        return posterior.total_variance() / block.pilot_length

    def _first_variances(self, block: Block, seen: Observation) -> tuple[Tensor, Tensor]:
        p_variance = (block.p_active * block.gains).sum(-1, keepdim=True) / block.pilot_length
        return p_variance.expand_as(seen.live_antennas), (1 + block.interference).expand_as(seen.live_antennas)

    def _average(self, by_sample: Tensor, seen: Observation) -> Tensor:
        return seen.pool(by_sample)

    def _kept(self, precision: Tensor, seen: Observation) -> Tensor:
        return seen.pool(precision)
