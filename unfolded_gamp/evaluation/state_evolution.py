"""State evolution (Section IV-D of the paper): what message passing reaches in a large system.

The noise variance is tracked for each AP and frame. Behind a uniform quantiser it is tracked for each drawn frame and
antenna, since the quantiser's range follows their power.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_gamp.errors import require, warn
from unfolded_gamp.gamp.messages import Extrinsic
from unfolded_gamp.gamp.output import output_step
from unfolded_gamp.gamp.refinement import refine_activity, steady_prior
from unfolded_gamp.hardware import require_memory, standard_arithmetic
from unfolded_gamp.layout.block import Block, power
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.layout.planning import plan_blocks
from unfolded_gamp.model.channel.isotropic import IsotropicPrior, gaussian_slab
from unfolded_gamp.receiver.fronthaul import Fronthaul, quantise
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.system.activity import markov_activity
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.seeding import normal

# Users times windows behind each expectation, by default. That leaves about 2% of sampling error in EDR.
_USER_WINDOWS = 60_000
_QUANTISER_SAMPLES = 256
# The curves end in their last value once all remaining iterations, at the present pace, would move them by this share.
_SETTLED = 2e-3


@dataclass(frozen=True)
class Prediction:
    """One value per iteration, over the window's decided frames.

    Attributes:
        edr: the share of users decided wrongly, at threshold 0.
        mse: the paper's MSE, the mean over APs of their links' mean |x̂ - x|², in units of the noise variance.
        nmse_db: Σ|x̂ - x|² over the expected Σ|x|².
    """

    edr: list[float]
    mse: list[float]
    nmse_db: list[float]


def can_predict(fronthaul: Fronthaul) -> bool:
    return fronthaul.scheme == "ideal" or (fronthaul.scheme == "qf" and fronthaul.quantiser == "uniform")


@torch.no_grad()
@standard_arithmetic()
def evolve(
    deployment: Deployment,
    generator: torch.Generator,
    window: Window,
    fronthaul: Fronthaul,
    iterations: int = 50,
    windows: int | None = None,
) -> Prediction:
    """Run the detector's denoiser and activity refinement on r̂ = x + CN(0, ν^r), with ν^r tracked per AP.

    The effective noise is the known σ² plus interference. No pilot matrix is formed. The expectations are
    means over ``windows`` drawn windows. Channels are the paper's, and a warning names what else the deployment has.
    """
    require(can_predict(fronthaul), "state evolution covers fronthaul=ideal and uniform fronthaul=qf")
    uncovered = [f"scenario.{name}" for name in deployment.departures]
    if deployment.links.covariances is not None:
        uncovered.append("link covariances")
    if deployment.links.steady is not None and "steady_share" not in deployment.departures:
        uncovered.append("steady links")
    deployment = replace(deployment, links=replace(deployment.links, covariances=None, steady=None))
    if not uncovered and (deployment.pilot_correlation is not None or deployment.max_delay):
        uncovered.append("the recording's drift")
    if uncovered:
        warn(f"state evolution does not cover {' or '.join(uncovered)}; its prediction is for the paper's model")
    network = Network.build(deployment, with_pilots=False)
    windows = windows or math.ceil(_USER_WINDOWS / network.n_users)
    antennas, length = deployment.antennas, deployment.pilot_length
    targets = window.targets
    require_memory(48 * windows * window.size * network.n_links * antennas, "state evolution", network.device)
    chains = [markov_activity(deployment.chain, network.n_users, generator) for _ in range(windows)]
    activity = torch.stack([torch.stack([next(chain) for _ in range(window.size)]) for chain in chains])
    units = _draw_units(deployment, network, (windows, window.size, 2, antennas), generator)
    parts = [_DrawnBlock(block, activity.float(), length, next(units)) for block in network.blocks]
    bits = fronthaul.bits_in(network, antennas) if fronthaul.scheme == "qf" else None

    prior = steady_prior(network.chain, windows, network.n_users)
    llr = refine_activity(prior.new_zeros(activity.shape), network.chain, prior)
    energy = sum((block.p_active * block.gains * block.weights).sum() for block in network.blocks)
    prediction = Prediction([], [], [])
    for left in reversed(range(iterations)):
        errors = [part.iterate(llr, bits, fronthaul.range_rms)[:, :, targets] for part in parts]
        evidence = network.fuse((part.evidence for part in parts), windows, window.size)
        llr = refine_activity(evidence, network.chain, prior)
        by_link = [(part.block, error.mean((1, 2, 4), keepdim=True)) for part, error in zip(parts, errors, strict=True)]
        by_ap = [error.sum(-1).flatten() / error.new_tensor(block.counts) for block, error in by_link]
        total = torch.stack([(error * block.weights).sum() for block, error in by_link]).sum()
        # The LLR is the true posterior here, so a decision is wrong with probability sigmoid(-|LLR|).
        prediction.edr.append((-llr[:, targets].abs()).sigmoid().mean().item())
        prediction.mse.append(torch.cat(by_ap).mean().item())
        prediction.nmse_db.append(10 * (total / energy).log10().item())
        if _has_settled(prediction.edr, left) and _has_settled(prediction.mse, left):
            for curve in (prediction.edr, prediction.mse, prediction.nmse_db):
                curve.extend([curve[-1]] * left)
            break
    return prediction


def _has_settled(curve: list[float], iterations_left: int) -> bool:
    return len(curve) > 2 and iterations_left * np.ptp(curve[-3:]) / 2 <= _SETTLED * curve[-1]


class _Units(NamedTuple):
    """Unit normal numbers for some APs: [G, B, T, 2, M, E] twice, and [G, 2, B, T, 2, M, samples]."""

    channels: Tensor
    noise: Tensor
    samples: Tensor


def _draw_units(
    deployment: Deployment, network: Network, shape: tuple[int, ...], generator: torch.Generator
) -> Iterator[_Units]:
    """For each block; ``shape`` is [B, T, 2, M]. They are drawn in the CPU's blocks, however this device groups APs."""
    on_cpu = replace(deployment, noise_variance=deployment.noise_variance.cpu())
    groups, _ = plan_blocks(on_cpu, list(range(deployment.n_aps)), network.dtype, entries=None, with_pilots=False)
    by_ap: dict[int, tuple[Tensor, ...]] = {}
    for group in groups:
        width = deployment.links.counts[group[0]]
        channels, noise = (normal(generator, len(group), *shape, width) for _ in range(2))
        samples = normal(generator, 2, len(group), *shape, _QUANTISER_SAMPLES // shape[-1] + 1).transpose(0, 1)
        by_ap |= dict(zip(group, zip(channels, noise, samples, strict=True), strict=True))

    def stacked(rows: Sequence[Tensor], width: int) -> Tensor:
        return torch.stack([pad(row, (0, width - row.shape[-1])) for row in rows])

    for block in network.blocks:
        of_channels, of_noise, of_samples = zip(*map(by_ap.pop, network.aps[block.rows].tolist()), strict=True)
        width = block.gains.shape[-1]
        yield _Units(stacked(of_channels, width), stacked(of_noise, width), torch.stack(of_samples))


class _DrawnBlock:
    """The drawn channels and noise of one block of APs, and its ν^p. Shapes follow `layout.block`."""

    def __init__(self, block: Block, activity: Tensor, length: int, units: _Units) -> None:
        powers = block.gather(activity) * block.gains
        self.block, self.length = block, length
        self.channels = (powers / 2).sqrt() * units.channels
        self.unit_noise = 0.5**0.5 * units.noise
        self.unit_samples = 0.5**0.5 * units.samples.transpose(0, 1)
        self.signal_power = power(self.channels).sum(-1, keepdim=True) / length
        self.p_variance = (block.p_active * block.gains).sum(-1, keepdim=True) / length
        self.evidence = powers.new_zeros(())

    def iterate(self, llr: Tensor, bits: int | None, range_rms: float) -> Tensor:
        """Lines 7-18 in the large-system limit. Returns ν^x."""
        noise = 1 + self.block.interference
        if bits is None:
            r_variance = self.p_variance.mean(1, keepdim=True) + noise
        else:
            r_variance = self._quantised_variance(noise, bits, range_rms)
        r = torch.addcmul(self.channels, r_variance.sqrt(), self.unit_noise)
        slab = gaussian_slab(r, r_variance, self.block.gains)
        log_odds = self.block.gather(llr) - self.evidence + slab.evidence
        extrinsic = Extrinsic(mean=r, variance=r_variance, antennas=r.new_ones(()), score=r)
        x_variance = IsotropicPrior().posterior(extrinsic, slab, log_odds).variance()
        self.evidence = slab.evidence
        self.p_variance = x_variance.sum(-1, keepdim=True) / self.length
        if bits is None:
            self.p_variance = self.p_variance.mean(4, keepdim=True)
        return x_variance

    def _quantised_variance(self, noise: Tensor, bits: int, range_rms: float) -> Tensor:
        """1/E[ν^s] for each drawn frame and antenna, since the quantiser's range follows their own power."""
        unknown = torch.minimum(self.p_variance, self.signal_power)
        prediction = (self.signal_power - unknown).sqrt() * self.unit_samples[0]
        samples = prediction + (unknown + noise).sqrt() * self.unit_samples[1]
        limit = range_rms * ((self.signal_power + noise) / 2).sqrt()
        levels, lower, upper = quantise(samples.double(), limit.double(), bits)
        seen = Observation(levels, torch.ones_like(limit), lower, upper)
        s_variance = output_step(seen, prediction, unknown + noise)[1]
        return s_variance.mean(-1, keepdim=True).reciprocal()
