"""Phase ramps that only the data show. They last longer than the pilot, in which a small offset does no harm."""

import math

import torch
from torch import Tensor

from unfolded_gamp.decoding.frames import Frames
from unfolded_gamp.decoding.linear import Equalised
from unfolded_gamp.decoding.ramps import grid, log_likelihoods

# The standard deviations that are tried: in cycles per pilot, and for long data also as the radians at their end.
_CYCLES, _RADIANS = 0.08, 1.0
# Only so many radians of deviation are looked at, and at least so many symbols.
_REACH, _FEWEST_SYMBOLS = 3.0, 4
_RATES_EACH_SIDE, _PHASES = 12, 4
# The rates and phases that are tried lie apart, so no symbol counts as less noisy than this.
_COARSENESS = 0.05
# The nats by which a frame's symbols must favour ramps.
_EVIDENCE = 3.0


def unstated_ramps(frames: Frames, found: Equalised) -> Tensor:
    """[F]: the standard deviation of the rates, in radians a sample, that each frame's symbols suggest; or 0."""
    length = frames.pilots.shape[2]
    spreads = [2 * math.pi * _CYCLES / length]
    if (least := _RADIANS / (length / 2 + frames.payload.n_samples)) < spreads[0] / 2:
        spreads.append(least)
    evidence = [torch.full_like(found.misfit, _EVIDENCE), *(_evidence(frames, found, each) for each in spreads)]
    return found.misfit.new_tensor([0.0, *spreads])[torch.stack(evidence).nan_to_num(0).argmax(0)]


def _evidence(frames: Frames, found: Equalised, spread: float) -> Tensor:
    """[F], for ramps against none. The symbols' common phase is left open, as the pilot's error would pass for one."""
    step, constellation = spread * len(frames.payload.spreading), frames.constellation
    used = slice(max(math.ceil(_REACH / step), _FEWEST_SYMBOLS))
    energies = (found.variance[used, frames.active] + _COARSENESS).reciprocal()
    steps = grid(_RATES_EACH_SIDE, energies)
    times = torch.arange(len(energies), device=steps.device) - (len(energies) - 1) / 2
    symmetry = 2 * math.pi / min(len(constellation.points), 4)
    common = torch.arange(_PHASES, device=steps.device) * symmetry / _PHASES
    phases = (times[:, None, None] * step * steps[:, None] + common).flatten(1)[:, None]
    scores = log_likelihoods(found.symbols[used, frames.active] * energies, energies, phases, constellation)
    scores = scores.unflatten(1, (-1, _PHASES)).logsumexp(2)
    by_user = (scores + (-steps.square() / 2).log_softmax(0)).logsumexp(1) - scores[:, _RATES_EACH_SIDE]
    return torch.zeros_like(frames.llr).masked_scatter(frames.active, by_user).sum(1)
