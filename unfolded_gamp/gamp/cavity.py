"""One exact leave-one-out step after GAMP has settled. Shapes follow `gamp.block`.

GAMP gives all of an AP's links the same ν^r. With short pilots, the interference along one user's pilot
differs from that mean by tens of percent, and all antennas share the difference, so more antennas do not
average it out. This step forms each link's own r̂ and ν^r, as expectation propagation does. Repeating it is
unstable with many antennas, and the first step brings nearly all of the gain.
"""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_gamp.gamp.block import PART, Block, power
from unfolded_gamp.gamp.controls import Control, Controls
from unfolded_gamp.gamp.denoiser import posterior_weights
from unfolded_gamp.gamp.forms import PooledForm
from unfolded_gamp.gamp.layer import GampLayer
from unfolded_gamp.gamp.network import Network
from unfolded_gamp.gamp.observation import Observation
from unfolded_gamp.gamp.refinement import refine_activity
from unfolded_gamp.gamp.state import BlockState, State

_POOLED = PooledForm()
# The step costs about L/M iterations' worth of products.
_MOST_SYMBOLS_PER_ANTENNA = 40
# Bounds on the denoiser's slope ν^x/ν^r. At 1 the equivalent Gaussian prior would be infinitely wide.
_DOUBTFUL_SLOPE, _STRONG_SLOPE = 0.7, 0.995
_ENTRIES_AT_ONCE = 4_000_000


def cavity_pays(seen: Observation) -> bool:
    """With one antenna GAMP already reaches state evolution, and quantiser cells are not Gaussian."""
    antennas, length = seen.samples.shape[-2:]
    return antennas > 1 and length <= _MOST_SYMBOLS_PER_ANTENNA * antennas and seen.lower is None


def cavity_step(network: Network, seen: Observation, state: State, llr_scale: Control = 1.0) -> State:
    """New estimates, evidence and LLRs from a state of the pooled form. Do not iterate on the result."""
    weighed = []
    for block, old in zip(network.blocks, state.blocks, strict=True):
        own = seen.of_aps(block.rows)
        pseudo, r_variance = _leave_one_out(block, own, old, block.gather(state.llr))
        weighed.append((pseudo, _POOLED.weigh(block, pseudo, r_variance, own.alive, llr_scale)))
    evidence = network.fuse((slab.evidence for _, slab in weighed), *state.llr.shape[:2])
    llr = refine_activity(evidence, network.chain, state.prior)
    blocks = tuple(
        replace(old, mean=posterior_weights(slab, block.gather(llr))[0] * pseudo, evidence=slab.evidence)
        for block, old, (pseudo, slab) in zip(network.blocks, state.blocks, weighed, strict=True)
    )
    return State(blocks, state.prior, evidence, llr)


class CavityLayer(GampLayer):
    """A last layer that is `cavity_step` where that pays, and an ordinary layer elsewhere."""

    def forward(self, network: Network, seen: Observation, state: State, controls: Controls | None = None) -> State:
        if not cavity_pays(seen):
            return super().forward(network, seen, state, controls)
        return cavity_step(network, seen, state, self.controls(network.dtype).llr_scale)


def _leave_one_out(block: Block, seen: Observation, old: BlockState, llr: Tensor) -> tuple[Tensor, Tensor]:
    level = old.precision.reciprocal()
    pseudo = _POOLED.pseudo_observation(block, old.anchor, level, old.score)
    slab = _POOLED.weigh(block, pseudo, level, seen.alive)
    weight, doubt = posterior_weights(slab, llr)
    slope = weight + doubt * slab.explained / (level * _POOLED.sharing(seen.alive).clamp(min=1))
    slope = torch.minimum(slope, slab.shrinkage.clamp(_DOUBTFUL_SLOPE, _STRONG_SLOPE))
    # The Gaussian prior that, given r̂, has the denoiser's posterior mean and variance.
    mean, variance = pseudo * ((weight - slope) / (1 - slope)), level * slope / (1 - slope)
    noise = torch.maximum(old.noise, level - old.p_variance)
    scores, information = gaussian_scores(block, seen.samples - block.project(mean), variance, noise)
    own_pseudo, own_level = mean + scores / information, information.reciprocal() - variance
    # Where rounding has won, GAMP's values stand.
    sound = (own_level > 1e-3 * level) & own_level.isfinite() & power(own_pseudo).isfinite().all(4, keepdim=True)
    return torch.where(sound, own_pseudo, pseudo), torch.where(sound, own_level, level)


def gaussian_scores(block: Block, residual: Tensor, variance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """aᴴΣ⁻¹·residual and aᴴΣ⁻¹a for every link, with Σ = noise·I + A·diag(variance)·Aᴴ."""
    pilots = torch.complex(*block.pilots.chunk(2, 1))[:, None]
    identity = torch.eye(pilots.shape[2], dtype=pilots.dtype, device=pilots.device)
    count = max(_ENTRIES_AT_ONCE // pilots.numel(), 1)
    by_frame = (torch.complex(*residual.unbind(PART)), variance.squeeze(PART), noise.squeeze(PART))
    solved, information = [], []
    for signals, powers, floor in zip(*(values.flatten(1, 2).split(count, 1) for values in by_frame), strict=True):
        factor, failed = torch.linalg.cholesky_ex((pilots * powers) @ pilots.mH + floor * identity)
        whitener = torch.linalg.solve_triangular(factor, identity, upper=False)
        solved.append(signals @ whitener.mT @ whitener.conj())
        whitened = torch.view_as_real(whitener @ pilots).square().sum(2).sum(-1)
        information.append(torch.where(failed[..., None] == 0, whitened, torch.nan))
    weights = torch.cat(solved, 1).unflatten(1, residual.shape[1:3])
    scores = block.correlate(torch.stack([weights.real, weights.imag], PART))
    return scores, torch.cat(information, 1).view(variance.shape)
