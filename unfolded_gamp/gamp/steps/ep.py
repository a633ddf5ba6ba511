"""One exact leave-one-out step after GAMP has settled.

GAMP gives all of an AP's links the same ν^r. With short pilots, the interference along one user's pilot
differs from that mean by tens of percent, and all antennas share the difference, so more antennas do not
average it out. This step forms each link's own r̂ and ν^r, as expectation propagation does.
"""

import torch
from torch import Tensor

from unfolded_gamp.gamp.block import PART, Block
from unfolded_gamp.gamp.observation import Observation
from unfolded_gamp.gamp.priors.base import Heard, Posterior

# The step costs about L/M iterations' worth of products.
_MOST_SYMBOLS_PER_ANTENNA = 40
# Bounds on the denoiser's slope ν^x/ν^r. At 1 the equivalent Gaussian prior would be infinitely wide.
_DOUBTFUL_SLOPE, _STRONG_SLOPE = 0.7, 0.995
_ENTRIES_AT_ONCE = 4_000_000


def cavity_pays(seen: Observation) -> bool:
    """With one antenna GAMP already reaches state evolution, and quantiser cells are not Gaussian."""
    antennas, length = seen.samples.shape[-2:]
    return antennas > 1 and length <= _MOST_SYMBOLS_PER_ANTENNA * antennas and seen.lower is None


def leave_one_out(block: Block, seen: Observation, heard: Heard, posterior: Posterior, noise: Tensor) -> Heard:
    """Each link's r̂ and ν^r, given the others' posteriors."""
    pseudo, level = heard.pseudo.clone(), heard.variance
    shrinkage = block.gains / (block.gains + level)
    slope = torch.minimum(posterior.variance() / level, shrinkage.clamp(_DOUBTFUL_SLOPE, _STRONG_SLOPE))
    # The Gaussian prior that, given r̂, has the denoiser's posterior mean and variance.
    mean, variance = (posterior.mean() - slope * pseudo) / (1 - slope), level * slope / (1 - slope)
    scores, information = gaussian_scores(block, seen.samples - block.project(mean), variance, noise)
    own_pseudo, own_level = mean + scores / information, information.reciprocal() - variance
    # Where rounding has won, GAMP's values stand.
    sound = (own_level > 1e-3 * level) & own_level.isfinite()
    return heard._replace(pseudo=torch.where(sound, own_pseudo, pseudo), variance=torch.where(sound, own_level, level))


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
