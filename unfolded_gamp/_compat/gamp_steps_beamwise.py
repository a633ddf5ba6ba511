"""GAMP's and EP's linear steps with a variance for each of an AP's beams, since interference is directional too.

What is `Heard` lies in the beams. Complex messages are kept by antenna, so a stored state does not depend on the
arbitrary phase of a beam. A dead antenna's residual counts as zero.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unfolded_gamp._compat.gamp_damping import Damping
from unfolded_gamp._compat.gamp_prior import Heard
from unfolded_gamp._compat.gamp_state import BlockState
from unfolded_gamp._compat.gamp_steps_ep import DOUBTFUL_SLOPE, STRONG_SLOPE, EpStep, SiteState
from unfolded_gamp._compat.gamp_steps_gamp import PooledGampStep
from unfolded_gamp._compat.gamp_steps_whitening import whiten
from unfolded_gamp.gamp.noise import KeptNoise
from unfolded_gamp.gamp.output import added_noise, output_step
from unfolded_gamp.gamp.prior import Posterior
from unfolded_gamp.layout.beams import Beams
from unfolded_gamp.layout.block import ANTENNA, FRAME, Block, power
from unfolded_gamp.layout.observation import Observation

# No beam is measured to be further below the model than this, relative to the others.
_LEAST_SHAPE = 1e-3


def _beams(block: Block) -> Beams:
    assert block.beams is not None
    return block.beams


def _misfit(ratios: Tensor, seen: Observation) -> tuple[Tensor, Tensor]:
    """Each beam's measured power over the model's, smoothed into a level for each frame and a shape for the window."""
    live = seen.live_antennas
    mean = ratios.mean(ANTENNA, keepdim=True)
    shapes = ratios / mean.clamp(min=_LEAST_SHAPE**4) * (live > 0)
    shape = shapes.sum(FRAME, keepdim=True) / (live > 0).sum(FRAME, keepdim=True).clamp(min=1)
    return torch.where(live > 0, mean * ratios.shape[ANTENNA] / live.clamp(min=1), 1), shape.clamp(min=_LEAST_SHAPE)


class BeamGampStep(PooledGampStep):
    """Lines 8-15. In its `BlockState`, ``precision`` and ``p_variance`` are [G, B, T, 1, M, 1], by beam."""

    def start(self, block: Block, seen: Observation) -> BlockState:
        state = super().start(block, seen)
        total = (block.p_active * _beams(block).powers).sum(-1, keepdim=True)
        p_variance = (total / block.pilot_length).expand_as(seen.alive)
        return replace(state, p_variance=p_variance, precision=(p_variance + state.noise).reciprocal())

    def hear(
        self, block: Block, seen: Observation, old: BlockState, rule: KeptNoise, damping: Damping, initial: bool
    ) -> tuple[Heard, BlockState]:
        beams, pooled = _beams(block), old.p_variance.mean(ANTENNA, keepdim=True)
        prediction = old.onsager if initial else block.project(old.mean) - old.onsager  # Line 9
        noise = rule.before(old.noise, 1 + block.interference, seen, prediction, pooled)
        residual, added = self._residual(seen, prediction, pooled, noise, damping)
        residual, model = beams.from_antennas(residual * seen.alive), old.p_variance + noise + added
        level, shape = _misfit(power(residual).mean(-1, keepdim=True) / model, seen)
        precision = (model * damping.trust(model * level * shape, model, noise + added)).reciprocal()
        new = damping.blend(old, score=beams.to_antennas(residual * precision), precision=precision, anchor=old.mean)
        return self.recall(block, seen, new), replace(new, noise=noise)

    def recall(self, block: Block, seen: Observation, state: BlockState) -> Heard:
        beams, variance = _beams(block), state.precision.reciprocal()
        score = beams.from_antennas(state.score)
        pseudo = block.correlate(variance * score, plus=beams.from_antennas(state.anchor))  # Line 15
        return Heard(pseudo, variance, seen.live_antennas, score)

    def absorb(self, block: Block, state: BlockState, posterior: Posterior, damping: Damping) -> BlockState:
        beams, p_variance = _beams(block), posterior.total_variance() / block.pilot_length  # Line 8
        onsager = beams.to_antennas(damping.slope(p_variance * beams.from_antennas(state.score)))
        return replace(state, p_variance=p_variance, onsager=onsager, mean=beams.to_antennas(posterior.mean()))

    def _residual(
        self, seen: Observation, prediction: Tensor, p_variance: Tensor, noise: Tensor, damping: Damping
    ) -> tuple[Tensor, Tensor | float]:
        """y - p̂ and the noise that compression added; behind a quantiser, those that give its ŝ and ν^s."""
        if seen.lower is None:
            return seen.samples - prediction, added_noise(seen)
        variance = damping.variance(p_variance, noise, seen, prediction, self._average)
        score, precision = output_step(seen, prediction, variance)  # Lines 10-13
        level = seen.pool(precision).reciprocal()
        return score * level, (level - variance).clamp(min=0)


@dataclass(frozen=True)
class BeamEpStep(EpStep):
    """`EpStep` in each beam. In its `SiteState`, ``precision`` and ``site_variance`` are by beam."""

    def start(self, block: Block, seen: Observation) -> SiteState:
        state, shape = super().start(block, seen), _beams(block).powers / block.gains.clamp(min=_LEAST_SHAPE)
        return replace(
            state, precision=state.precision.expand_as(seen.alive), site_variance=state.site_variance * shape
        )

    def hear(
        self, block: Block, seen: Observation, old: SiteState, rule: KeptNoise, damping: Damping
    ) -> tuple[Heard, SiteState]:
        beams, noise, sites = _beams(block), old.noise + added_noise(seen), old.site_variance
        residual = beams.from_antennas((seen.samples - block.project(old.site_mean)) * seen.alive)
        floor = _as_frames(noise.expand_as(seen.alive))
        whitened = whiten(block, _as_frames(residual), _as_frames(sites), floor, self.exact_links(block))
        score, information, own, precision = (_as_beams(values, sites.shape[ANTENNA]) for values in whitened)
        spread = torch.minimum(information.reciprocal(), 10 * (noise + sites.sum(-1, keepdim=True)))
        level, shape = _misfit(power(score).mean(-1, keepdim=True) / precision, seen)
        factor = damping.trust(level * shape / precision, precision.reciprocal(), noise)
        pseudo = torch.addcmul(beams.from_antennas(old.site_mean), block.correlate(score), spread)
        heard = Heard(pseudo, torch.maximum(spread - own, noise) * factor, seen.live_antennas, score)
        learned = rule.rescaled(old.noise, 1 + block.interference, seen, level)
        return heard, replace(old, precision=precision / factor, noise=learned)

    def absorb(self, block: Block, state: SiteState, heard: Heard, posterior: Any, damping: Damping) -> SiteState:
        beams, mean = _beams(block), posterior.mean()
        steepest = posterior.slab.slope.clamp(DOUBTFUL_SLOPE, STRONG_SLOPE)
        slope = torch.minimum(damping.slope(posterior.variance()) / heard.variance, steepest)
        site_mean = beams.to_antennas(torch.addcmul(mean, slope, heard.pseudo, value=-1) / (1 - slope))
        return replace(
            state,
            mean=beams.to_antennas(mean),
            site_mean=damping.towards(state.site_mean, site_mean),
            site_variance=damping.towards(state.site_variance, heard.variance * slope / (1 - slope)),
        )


def _as_frames(values: Tensor) -> Tensor:
    """Each beam as a frame of its own with one antenna: [G, B, T, P, M, X] to [G, B, T·M, P, 1, X]."""
    return values.transpose(3, 4).flatten(2, 3).unsqueeze(ANTENNA)


def _as_beams(values: Tensor, beams: int) -> Tensor:
    return values.squeeze(ANTENNA).unflatten(FRAME, (-1, beams)).transpose(3, 4)
