"""GAMP's and EP's linear steps with a variance for each of an AP's beams, since interference is directional too.

Their `Extrinsic` lies in the beams. Complex messages are kept by antenna, so a stored state does not depend on the
arbitrary phase of a beam. A dead antenna's residual counts as zero.

With one variance for all beams, the iteration diverges on directional channels.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.gamp.messages import Extrinsic
from unfolded_gamp.gamp.noise import KeptNoise
from unfolded_gamp.gamp.output import added_noise, output_step
from unfolded_gamp.gamp.steps.base import Step
from unfolded_gamp.gamp.steps.ep import EpMessages, PooledEp
from unfolded_gamp.gamp.steps.gamp import GampMessages, PooledGamp
from unfolded_gamp.gamp.steps.whitening import solve_lmmse
from unfolded_gamp.layout.beams import Beams
from unfolded_gamp.layout.block import ANTENNA, FRAME, Block, power
from unfolded_gamp.layout.network import Network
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
    level = torch.where(live > 0, mean * ratios.shape[ANTENNA] / live.clamp(min=1), 1)
    return level, shape.clamp(min=_LEAST_SHAPE)


class _InBeams(Step):
    def adapt(self, network: Network, seen: Observation) -> Network:
        """A dead antenna's zeros would contradict the covariances of the strong links, so it leaves them."""
        # On the CPU, looking costs less than a covariance for each frame. Elsewhere it would wait for the device.
        if seen.alive.is_cpu and (seen.alive == seen.alive[..., :1, :]).all():
            return network
        blocks = (replace(block, beams=_beams(block).on_antennas(seen.alive[block.rows])) for block in network.blocks)
        return replace(network, blocks=tuple(blocks))

    def by_antenna(self, block: Block, values: Tensor) -> Tensor:
        return _beams(block).to_antennas(values)


class BeamGamp(_InBeams, PooledGamp):
    """Lines 8-15. In its messages, ``precision`` and ``p_variance`` are [G, B, T, 1, M, 1], by beam."""

    family = "beam gamp"

    def _first_variances(self, block: Block, seen: Observation) -> tuple[Tensor, Tensor]:
        p_variance = (block.p_active * _beams(block).powers).sum(-1, keepdim=True) / block.pilot_length
        return p_variance.expand_as(seen.alive), block.stated_noise.expand_as(seen.live_antennas)

    def extrinsic(
        self, block: Block, seen: Observation, old: GampMessages, rule: KeptNoise, controls: Controls
    ) -> tuple[Extrinsic, GampMessages]:
        beams = _beams(block)
        pooled = old.p_variance.mean(ANTENNA, keepdim=True)
        prediction = old.prediction(block)
        measured = seen.residual_level(seen.weighted(seen.samples - prediction))
        noise = rule.checked(old.noise, block.stated_noise, seen, measured, pooled)
        residual, added = self._residual(seen, prediction, pooled, noise, controls)
        residual = beams.from_antennas(residual * seen.alive)
        model = old.p_variance + noise + added
        level, shape = _misfit(seen.unweighted(power(residual).mean(-1, keepdim=True)) / model, seen)
        precision = (model * controls.variance_factor(model * level * shape, model, noise + added)).reciprocal()
        new = old.damped(controls, beams.to_antennas(residual * precision), seen.weighted_mean(precision), noise)
        return self.recall(block, seen, new), new

    def recall(self, block: Block, seen: Observation, messages: GampMessages) -> Extrinsic:
        score, anchor = map(_beams(block).from_antennas, (messages.score, messages.anchor))
        return super().recall(block, seen, replace(messages, score=score, anchor=anchor))

    def _residual(
        self, seen: Observation, prediction: Tensor, p_variance: Tensor, noise: Tensor, controls: Controls
    ) -> tuple[Tensor, Tensor | float]:
        """The weighted y - p̂, and the noise that compression added; behind a quantiser, those of its ŝ and ν^s."""
        if seen.lower is None:
            return seen.weighted(seen.samples - prediction), added_noise(seen)
        variance = self._residual_variance(seen, prediction, p_variance, noise, controls)
        score, precision = output_step(seen, prediction, variance)  # Lines 10-13
        level = seen.weighted_mean(seen.pool(precision).reciprocal())
        return score * level, (level - variance).clamp(min=0)


@dataclass(frozen=True)
class BeamEp(_InBeams, PooledEp):
    """`PooledEp` in each beam. In its messages, ``precision`` and ``factor_variance`` are by beam."""

    family = "beam ep"

    def start(self, block: Block, seen: Observation) -> EpMessages:
        new = super().start(block, seen)
        shape = _beams(block).powers / block.gains.clamp(min=_LEAST_SHAPE)
        return replace(new, precision=new.precision.expand_as(seen.alive), factor_variance=new.factor_variance * shape)

    def extrinsic(
        self, block: Block, seen: Observation, old: EpMessages, rule: KeptNoise, controls: Controls
    ) -> tuple[Extrinsic, EpMessages]:
        beams = _beams(block)
        noise = old.noise + added_noise(seen)
        factors = old.factor_variance
        residual = beams.from_antennas((seen.samples - block.project(old.factor_mean)) * seen.alive)
        floor = _as_frames(noise.expand_as(seen.alive))
        weights = None if seen.weights is None else _as_frames(seen.weights.expand(*seen.alive.shape[:-1], -1))
        solved = solve_lmmse(
            block, _as_frames(residual), _as_frames(factors), floor, exact=self.exact_links(block), weights=weights
        )
        score, information, own, diagonal = (_as_beams(values, factors.shape[ANTENNA]) for values in solved)
        precision = diagonal if weights is None else diagonal.mean(-1, keepdim=True)
        widest = 10 / self._energies(block, seen) * (noise + factors.sum(-1, keepdim=True))
        spread = torch.minimum(information.reciprocal(), widest)
        level, shape = _misfit(power(score).mean(-1, keepdim=True) / precision, seen)
        correction = controls.variance_factor(level * shape / precision, precision.reciprocal(), noise)
        mean = torch.addcmul(beams.from_antennas(old.factor_mean), block.correlate(score), spread)
        extrinsic = Extrinsic(mean, torch.maximum(spread - own, noise) * correction, seen.live_antennas, score)
        learned = rule.rescaled(old.noise, block.stated_noise, seen, level)
        new = replace(old, precision=precision / correction, noise=learned)
        return extrinsic, self._predict_samples(block, seen, new, score, diagonal, noise, correction, controls)

    def _slab_slope(self, block: Block, extrinsic: Extrinsic, posterior: Any) -> Tensor:
        return posterior.slab.slope


def _as_frames(values: Tensor) -> Tensor:
    """Each beam as a frame of its own with one antenna: [G, B, T, P, M, X] to [G, B, T·M, P, 1, X]."""
    return values.transpose(3, 4).flatten(2, 3).unsqueeze(ANTENNA)


def _as_beams(values: Tensor, beams: int) -> Tensor:
    return values.squeeze(ANTENNA).unflatten(FRAME, (-1, beams)).transpose(3, 4)
