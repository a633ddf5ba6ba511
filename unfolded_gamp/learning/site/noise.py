"""Each AP's noise level, from what detection leaves of the samples.

A frame's residual, over the power that the model expects of it, scales the level that it was detected under (MacKay's
step). It counts for as many samples as the noise has a share in, so a frame full of interference counts little.
The mean is that of the logarithms, which a few loud frames do not decide.

The result is the level that explains the samples best. It includes what the model lacks, such as drift that is too weak
to get a column, and detection is better under it than under the thermal noise.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_gamp.detectors.inference import Beliefs
from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.gamp.iteration import Layer
from unfolded_gamp.gamp.noise import KeptNoise
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.learning.base import Verdict
from unfolded_gamp.learning.site.held_out import LEAST_NATS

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


class NoiseSums(NamedTuple):
    """Of some frames at each AP, [U] float64, in the input's units.

    Attributes:
        samples: how many samples of pure noise the frames are worth.
        logs: their sum of ln(level). The level is the noise and the interference.
        interference: their sum of what was expected from outside coverage, and from shapes of drift without a column.
    """

    samples: Tensor
    logs: Tensor
    interference: Tensor

    @classmethod
    def none(cls, n_aps: int, device: torch.device) -> "NoiseSums":
        return cls(*torch.zeros(3, n_aps, dtype=torch.float64, device=device))

    @classmethod
    def of(cls, beliefs: Beliefs, counted: Tensor) -> "NoiseSums":
        """Of the frames that are ``counted``, [B, T] bool."""
        network, seen, state = beliefs.network, beliefs.seen, beliefs.state
        sums = cls.none(network.n_aps, network.device)
        if seen.compressed:
            return sums
        own, _ = beliefs.plan.layer(state.iterations)
        probe = _Measuring(own.step, own.recipe_prior, Controls(), model=own.model, index=own.index)
        for block, new in zip(network.blocks, probe(network, seen, state).blocks, strict=True):
            level, precision = (values.mean((4, 5), keepdim=True).double() for values in (new.noise, new.precision))
            share = (torch.minimum(level, block.stated_noise) * precision).clamp(max=1)
            samples = share * seen.live_antennas[block.rows] * network.pilot_length * counted[..., None, None, None]
            unit = network.noise_scale[block.rows].square().view(-1, 1, 1, 1, 1, 1)
            logs = samples * (level * unit).log()
            for total, values in zip(sums, (samples, logs, samples * block.interference * unit), strict=True):
                total[network.aps[block.rows]] = torch.where(logs.isfinite(), values, 0).flatten(1).sum(1)
        return sums

    def plus(self, other: "NoiseSums", times: float = 1.0) -> "NoiseSums":
        return NoiseSums(*(own + times * theirs for own, theirs in zip(self, other, strict=True)))

    def log_likelihood(self, level: Tensor) -> Tensor:
        """Up to a constant. A frame's ln(level) is about normal, with a variance of one over its samples."""
        return level.log() * (self.logs - self.samples * level.log() / 2)


def fit_noise(stretches: Sequence[NoiseSums], start: Tensor, is_stated: bool) -> tuple[Tensor, Verdict]:
    """[U]. A ``start`` that ``is_stated`` stands, unless the other stretches' level explains each clearly better."""
    total = reduce(NoiseSums.plus, stretches)
    interference = (total.interference / total.samples).nan_to_num(0)
    before = start + interference

    def level_of(sums: NoiseSums) -> Tensor:
        return torch.where(sums.samples >= _FEWEST_SAMPLES, (sums.logs / sums.samples).exp(), before)

    level = level_of(total)
    noise = torch.where(level == before, start, torch.maximum(level - interference, _LEAST_SHARE * level))
    if not is_stated:
        where = " (median over APs)" if len(noise) > 1 else ""
        return noise, Verdict("noise", True, f"{noise.median():.4g}{where}")
    nats = torch.zeros_like(level)
    for held in stretches:
        nats += held.log_likelihood(level_of(total.plus(held, -1))) - held.log_likelihood(before)
    wrong = (nats > LEAST_NATS) & (torch.maximum(level / before, before / level) > _NEAR)
    if not wrong.any():
        return start, Verdict("noise", False, "as stated", float(nats.sum()))
    change = 10 * (noise / start)[wrong].median().log10()
    where = f", at {int(wrong.sum())} of {len(wrong)} APs (median)" if len(wrong) > 1 else ""
    words = f"{change:+.1f} dB against the stated level{where}"
    return torch.where(wrong, noise, start), Verdict("noise", True, words, float(nats[wrong].sum()))
