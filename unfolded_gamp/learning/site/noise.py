"""Each AP's noise level, from what detection leaves of the samples.

A frame's residual, over the power that the model expects of it, scales the level that it was detected under (MacKay's
step). It counts for as many samples as the noise has a share in, so a frame full of interference counts little.

The result is the level that explains the samples best. It includes what the model lacks, such as drift that is too weak
to get a column, and detection is better under it than under the thermal noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from unfolded_gamp.detectors.inference import Beliefs
from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.gamp.iteration import Layer
from unfolded_gamp.gamp.noise import KeptNoise
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.learning.base import Verdict
from unfolded_gamp.learning.site.held_out import LEAST_NATS
from unfolded_gamp.system.deployment import Deployment

# The most that one frame moves the level by, so that a window which has failed does not decide it.
_LARGEST_STEP = 4.0
# A stated level that is nearer than this factor changes hardly a decision, and the detector's own errors are as large.
_NEAR = 1.4
# With fewer samples' worth of noise, the level stays as it is.
_FEWEST_SAMPLES = 10.0
# Where interference from outside coverage hides the noise, the noise is put at this share of the two together.
_LEAST_SHARE = 0.02


class _Implied(KeptNoise):
    """Each frame's own level."""

    def checked(self, noise: Tensor, stated: Tensor, seen: Observation, measured: Tensor, p_variance: Tensor) -> Tensor:
        return self.rescaled(noise, stated, seen, measured / (noise + p_variance))

    def rescaled(self, noise: Tensor, stated: Tensor, seen: Observation, misfit: Tensor) -> Tensor:
        return noise * misfit.clamp(1 / _LARGEST_STEP, _LARGEST_STEP)


class _Measuring(Layer):
    def noise_rule(self, seen: Observation) -> KeptNoise:
        return _Implied()


@dataclass(frozen=True)
class NoiseSums:
    """[U] float64 each: how many ``samples`` of pure noise some frames are worth, and the ``energy`` of those."""

    samples: Tensor
    energy: Tensor

    @classmethod
    def none(cls, n_aps: int, device: torch.device) -> Self:
        return cls(*torch.zeros(2, n_aps, dtype=torch.float64, device=device))

    @classmethod
    def of(cls, beliefs: Beliefs, counted: Tensor) -> Self:
        """Of the frames that are ``counted``, [B, T] bool. The energy is in the input's units, with the interference."""
        network, seen, state = beliefs.network, beliefs.seen, beliefs.state
        sums = cls.none(network.n_aps, network.device)
        if seen.compressed:
            return sums
        own, _ = beliefs.plan.layer(state.iterations)
        probe = _Measuring(own.step, own.recipe_prior, Controls(), model=own.model, index=own.index)
        after = probe(network, seen, state)
        for block, new in zip(network.blocks, after.blocks, strict=True):
            share = (new.noise * new.precision).mean((4, 5), keepdim=True).clamp(max=1)
            samples = share * seen.live_antennas[block.rows] * network.pilot_length * counted[..., None, None, None]
            sound = (samples * new.noise).isfinite()
            aps, unit = network.aps[block.rows], network.noise_scale[block.rows].square()
            sums.samples[aps] = torch.where(sound, samples, 0).double().flatten(1).sum(1)
            sums.energy[aps] = torch.where(sound, samples * new.noise, 0).double().flatten(1).sum(1) * unit
        return sums

    def __add__(self, other: Self) -> Self:
        return type(self)(self.samples + other.samples, self.energy + other.energy)

    def log_likelihood(self, level: Tensor) -> Tensor:
        return -self.samples * level.log() - self.energy / level


def fit_noise(stretches: Sequence[NoiseSums], start: Deployment, is_stated: bool) -> tuple[Tensor, Verdict]:
    """[U]. A level that ``is_stated`` stands, unless the other stretches' explains each stretch clearly better."""
    total, before = sum(stretches[1:], stretches[0]), start.noise_variance + start.interference

    def level_of(sums: NoiseSums) -> Tensor:
        return torch.where(sums.samples >= _FEWEST_SAMPLES, sums.energy / sums.samples, before)

    level = level_of(total)
    noise = torch.maximum(level - start.interference, _LEAST_SHARE * level)
    if not is_stated:
        where = " (median over APs)" if len(noise) > 1 else ""
        return noise, Verdict("noise", True, f"{noise.median():.4g}{where}")
    nats = torch.zeros_like(level)
    for held in stretches:
        others = NoiseSums(total.samples - held.samples, total.energy - held.energy)
        nats += held.log_likelihood(level_of(others)) - held.log_likelihood(before)
    wrong = (nats > LEAST_NATS) & (torch.maximum(level / before, before / level) > _NEAR)
    if not wrong.any():
        return start.noise_variance, Verdict("noise", False, "as stated", float(nats.sum()))
    change = 10 * (noise / start.noise_variance)[wrong].median().log10()
    where = f", at {int(wrong.sum())} of {len(wrong)} APs (median)" if len(wrong) > 1 else ""
    words = f"{change:+.1f} dB against the stated level{where}"
    return torch.where(wrong, noise, start.noise_variance), Verdict("noise", True, words, float(nats[wrong].sum()))
