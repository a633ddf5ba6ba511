"""What the pilots say of the candidates' channels, under the model's channel prior."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from unfolded_gamp.decoding.candidates import Candidates
from unfolded_gamp.decoding.linear_step import Factors, Solved, slope_and_variance, solve, squared
from unfolded_gamp.decoding.samples import Samples
from unfolded_gamp.gamp.messages import Extrinsic
from unfolded_gamp.gamp.prior import ChannelPrior
from unfolded_gamp.layout.block import ANTENNA, PART, Block
from unfolded_gamp.model.channel.directional import CovariancePrior
from unfolded_gamp.model.channel.isotropic import IsotropicPrior
from unfolded_gamp.model.channel.rayleigh import is_rayleigh
from unfolded_gamp.model.model import Model

_LAST_LAYER = 2**31
_CERTAIN = 40.0
# Of a link that is no candidate's or is not heard, in the detector's precision.
_WIDEST = 1e12
_NARROWEST = 1e-12


class Channels(NamedTuple):
    """Of each link if its user is active: ``mean``, [F, U, K, M], and ``variance`` on an antenna, [F, U, K]."""

    mean: Tensor
    variance: Tensor


@dataclass(frozen=True)
class PilotLook:
    """One linear step on the pilots, and the prior's answer to it.

    Attributes:
        seen: r, [F, U, K, M], which is x plus noise of variance ``tau``, [F, U, K].
        evidence: [F, C], ln p(r | active)/p(r | inactive) of all of a candidate's links.
    """

    factors: Factors
    solved: Solved
    seen: Tensor
    tau: Tensor
    channels: Channels
    evidence: Tensor

    @classmethod
    def of(cls, samples: Samples, pilots: Tensor, factors: Factors, *, candidates: Candidates, model: Model) -> Self:
        solved = solve(samples, pilots, factors)
        seen, tau = (factors.mean + solved.matched / solved.information[..., :1])[0], solved.tau[0, ..., 0]
        channels, evidence = _under_prior(seen, tau, samples, candidates, model)
        return cls(factors, solved, seen, tau, channels, candidates.fuse(evidence))

    def next_factors(self, channels: Channels, probability: Tensor) -> Factors:
        """For these beliefs about the links, and this ``probability`` of activity, [F, U, K]."""
        power = squared(channels.mean).sum(-1) / self.solved.samples.antennas[..., None]
        slope, variance = slope_and_variance(probability * (channels.variance + (1 - probability) * power), self.tau)
        mean = (probability[..., None] * channels.mean - slope[..., None] * self.seen) / (1 - slope[..., None])
        return Factors(mean[None], torch.stack([variance, variance], -1)[None])


def _under_prior(
    seen: Tensor, tau: Tensor, samples: Samples, candidates: Candidates, model: Model
) -> tuple[Channels, Tensor]:
    """And each link's evidence. The prior gets whole blocks, as in a layer."""
    network = candidates.network
    means = candidates.to_blocks(torch.view_as_real(seen).permute(0, 1, 4, 3, 2), others=0.0)
    variances = candidates.to_blocks(tau.clamp(max=_WIDEST)[:, :, None, None], others=_WIDEST)
    by_block = []
    for block, *extrinsic in zip(network.blocks, means, variances, strict=True):
        mean, variance = (values.transpose(0, 1)[:, :, None].to(network.dtype).contiguous() for values in extrinsic)
        found = _denoise(block, mean, variance, samples, model)
        by_block.append([values[:, :, 0].transpose(0, 1) for values in found])
    mean, variance, evidence = (candidates.from_blocks(list(each)).double() for each in zip(*by_block, strict=True))
    mean = torch.complex(*mean.unbind(2)).mT * samples.alive[:, :, None]
    return Channels(mean, variance[:, :, 0, 0].clamp(min=_NARROWEST)), evidence[:, :, 0, 0]


def _denoise(block: Block, mean: Tensor, variance: Tensor, samples: Samples, model: Model) -> tuple[Tensor, ...]:
    """An active link's mean and variance, and the evidence, laid out as in `layout.block`."""
    seen = samples.seen.of_aps(block.rows)
    beams = block.beams if model.uses_covariances else None
    prior: ChannelPrior = IsotropicPrior() if beams is None else CovariancePrior()
    prior = prior if is_rayleigh(model.channel) else model.prior_in(_LAST_LAYER, prior)
    if beams is not None:
        beams = beams if samples.seen.all_alive or seen.alive.all() else beams.on_antennas(seen.alive)
        block, mean = replace(block, beams=beams), beams.from_antennas(mean)
        variance = variance.expand(-1, -1, -1, -1, mean.shape[ANTENNA], -1)
    extrinsic = Extrinsic(mean, variance, seen.live_antennas, torch.zeros_like(seen.samples))
    slab = prior.likelihood(block, extrinsic, 1.0)
    evidence = slab.evidence.sum((PART, ANTENNA), keepdim=True)
    posterior = prior.posterior(extrinsic, slab, torch.full_like(slab.evidence, _CERTAIN), 1.0)
    variance, mean = posterior.variance().mean(ANTENNA, keepdim=True), posterior.mean()
    return mean if beams is None else beams.to_antennas(mean), variance, evidence
