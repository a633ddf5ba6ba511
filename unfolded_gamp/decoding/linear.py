"""The usual receiver: one LMMSE estimate of the detected users' symbols from the samples of all APs.

The error of each channel estimate counts as noise along that user's code, and so does a user who may have been missed.
"""

from typing import NamedTuple

import torch
from torch import Tensor, einsum

from unfolded_gamp.decoding.frames import Frames, Pilots
from unfolded_gamp.decoding.linear_step import inverse_root, solve, squared, whitener_of
from unfolded_gamp.decoding.samples import Samples
from unfolded_gamp.hardware import require_memory

# Linear steps that learn the data's noise. An output channel needs more.
_ROUNDS, _LONGER_ROUNDS = 2, 5
_TINY = 1e-30


class Equalised(NamedTuple):
    """Each of ``symbols`` is what was sent plus noise of that ``variance``, [J, F, C]. It is huge for an inactive user.

    Attributes:
        misfit: see `Frames.misfit`.
    """

    symbols: Tensor
    variance: Tensor
    misfit: Tensor

    def log_likelihoods(self, points: Tensor) -> Tensor:
        """[J, F, C, Q]."""
        return -squared(self.symbols[..., None] - points) / self.variance[..., None]


def equalise(frames: Frames, pilots: Pilots) -> Equalised:
    codes, ramps = frames.codes_under(pilots.ramps), pilots.ramps
    data = _with_learned_noise(frames, pilots, codes)
    symbols, variance = _lmmse(frames, pilots, data, codes)
    if ramps is not None:
        ramps = ramps.from_symbols(symbols / variance, variance.reciprocal(), frames.constellation, frames.searched)
        # An error in the phase shrinks the symbol's mean, and turns the rest of its power into noise.
        kept = (-ramps.phase_variances).exp().clamp(min=_TINY)
        symbols, variance = symbols * ramps.phases.conj() / kept.sqrt(), (variance + 1 - kept) / kept
    return Equalised(symbols, variance, frames.misfit(data.noise, pilots))


def _with_learned_noise(frames: Frames, pilots: Pilots, codes: Tensor) -> Samples:
    factors = frames.unknown_symbols(pilots.channels, frames.candidates.spread(frames.probability))
    data = frames.data_at_first(pilots, factors)
    directions = frames.directions(pilots.channels) if data.alive.shape[-1] > 1 else None
    for _ in range(_ROUNDS if data.output is None else _LONGER_ROUNDS):
        data = solve(data, codes, factors, directions).samples
    return data


def _lmmse(frames: Frames, pilots: Pilots, data: Samples, codes: Tensor) -> tuple[Tensor, Tensor]:
    """Without its bias, and the variance of its error."""
    candidates, (mean, variance) = frames.candidates, pilots.channels
    detected = candidates.spread(frames.active)
    missed = candidates.spread(frames.probability) * (variance + squared(mean).sum(-1) / data.antennas[..., None])
    whitener = whitener_of(data, codes, torch.where(detected, variance, missed)[None])
    # The detected users come first.
    places, count = int(detected.sum(-1).max()), int(frames.active.sum(-1).max())
    whitened, channels = whitener @ codes[..., :places], (mean * detected[..., None])[:, :, :places]
    numbers = candidates.numbers[..., :places].clamp(max=max(count - 1, 0))
    systems, n_frames = whitened.shape[:2]
    require_memory(64 * systems * n_frames * count**2, f"decoding {count:,} users at once", codes.device)

    received = einsum("jfuts,jfusm->jfutm", whitener, data.values)
    by_link = torch.linalg.vecdot(channels, einsum("jfusk,jfusm->jfukm", whitened.conj(), received)).flatten(2)
    matched = by_link.new_zeros(*by_link.shape[:2], count)
    matched.scatter_add_(2, numbers.flatten(1).expand_as(by_link), by_link)
    by_pair = ((whitened.mH @ whitened) * (channels.conj() @ channels.mT)).flatten(2)
    pairs = (numbers[..., None] * count + numbers[..., None, :]).flatten(1)
    gram = by_pair.new_zeros(systems, n_frames, count * count).scatter_add_(2, pairs.expand_as(by_pair), by_pair)
    matched, gram = (
        torch.view_as_complex(candidates.network.sum_over_ranks(torch.view_as_real(each))) for each in (matched, gram)
    )

    root = inverse_root(gram.view(systems, n_frames, count, count))
    estimates = einsum("jfyx,jfy->jfx", root.conj(), einsum("jfyx,jfx->jfy", root, matched))
    others = (0, frames.active.shape[1] - count)
    error = torch.nn.functional.pad(squared(root).sum(-2), others, value=1.0)
    bias = (1 - error).clamp(min=_TINY)
    symbols = torch.nn.functional.pad(estimates, others) / bias
    return symbols, (error / bias).expand_as(symbols)
