"""Phase ramps along the pilot: those that stand out in the samples, and pilots that differ only by one.

A ramp of f cycles per pilot is exp(j2π·f·l/L). A frequency offset f gives it, and so does a timing offset -f.
"""

import math

import numpy as np
import torch
from scipy.special import betaincinv
from torch import Tensor

from unfolded_gamp.hardware import standard_arithmetic
from unfolded_gamp.layout.network import Network

# Large networks are sampled: APs with about this many symbols in all, and this many links of each.
_MOST_SYMBOLS, _LINKS = 10_000, 64
# The samples' strongest directions across the antennas that are searched.
_DIRECTIONS = 2
# A ramp counts if any of the AP-frames, ten at least, shows such a match with this chance only,
# and if it passes every pilot without a ramp by this factor.
_CHANCE, _FEWEST_CELLS = 0.03, 10
_MARGIN = 1.5
# Ramps are believed if this share of the AP-frames that show any pilot show one, and two at least.
_LEAST_SHARE = 1 / 16
# The users whose pilots are compared with all others, and for each the likeliest aliases that are examined.
_PROBES, _CANDIDATES = 8, 32
# Pilots are aliases if a ramp makes them share this much of their energy. Half-cycle steps lose up to a fifth.
_ALIKE = 0.75
# A pilot's kurtosis is 2 if it is Gaussian or on-off, and 1 if its modulus is constant.
_SPARSE_KURTOSIS = 3.0


def ap_stride(n_aps: int, frames: int, length: int) -> int:
    """The APs whose number is a multiple of this are looked at."""
    return math.ceil(n_aps * frames * length / _MOST_SYMBOLS)


@torch.no_grad()
@standard_arithmetic()
def find_ramps(network: Network, received: Tensor, together: bool = False) -> Tensor:
    """[K], ascending, to half a cycle: from each AP-frame that a pilot explains far better with a ramp than without.

    Of ramps that match equally well, the gentlest is taken. Under the model the samples' span is a random subspace
    to any other sequence, so a match's share is Beta distributed however the antennas are correlated.

    Args:
        received: [1, T, U, L, M].
        together: every rank makes this call, and gets one answer for all their APs.
    """
    frames, length = received.shape[1], network.pilot_length
    seen = network.observe(received)
    stride = ap_stride(network.n_aps, frames, length)
    ramps = torch.fft.fftfreq(2 * length, 1 / length, dtype=network.dtype, device=network.device)
    # The first entry counts the AP-frames that need no ramp.
    counts = torch.zeros_like(ramps)
    rank = max(min(_DIRECTIONS, received.shape[-1], length // 4), 1)
    cells = max(math.ceil(network.n_aps / stride) * frames, _FEWEST_CELLS)
    for block in network.blocks:
        for row in (network.aps[block.rows] % stride == 0).nonzero().flatten().tolist():
            samples = torch.complex(*seen.samples[block.rows][row, 0].double().nan_to_num(0, 0, 0).unbind(1))
            _, sizes, spans = torch.linalg.svd(samples, full_matrices=False)
            pilots = torch.complex(*block.pilots[row, :, : block.counts[row]].chunk(2)).T.conj()
            spans = (spans * (sizes > 1e-6 * sizes[:, :1])[..., None])[:, :rank].to(pilots.dtype)
            # As one product: a batched one would copy the pilots for each frame.
            plain = powers(spans.flatten(0, 1) @ pilots.T).unflatten(0, spans.shape[:2]).sum(1).amax(1)
            likely = pilots[block.gains[row].flatten()[: len(pilots)].topk(min(_LINKS, len(pilots))).indices]
            shares = torch.stack([powers(_spectrum(likely * own[:, None])).sum(0).amax(0) for own in spans])
            best, places = (shares * (1 - 0.05 * ramps.abs() / length)).max(1)
            least = _chance_share(rank, length, 2 * length * len(likely) * cells)
            places = places * (best > _MARGIN * plain)
            counts.index_add_(0, places, (torch.maximum(best, plain) > least).to(counts.dtype))
    counts = (network.sum_over_ranks(counts) if together else counts).long()
    found = ramps[1:].repeat_interleave(counts[1:]).sort().values
    return found if len(found) >= max(_LEAST_SHARE * counts.sum().item(), min(frames, 2)) else found[:0]


def found_range(ramps: Tensor) -> tuple[float, float]:
    """The middle and the half-width of what `find_ramps` found, but for a few that may be astray."""
    lowest, highest = ramps[len(ramps) // 8].item(), ramps[-1 - len(ramps) // 8].item()
    return (lowest + highest) / 2, (highest - lowest) / 2


def alias_spacing(network: Network) -> float | None:
    """The cycles per pilot of a ramp that turns a typical user's pilot into another's. None if there is no such ramp.

    Aliases have the same products a[l + k]·conj(a[l]), up to a phase, so one product with all pilots finds them.
    """
    block, length = network.blocks[0], network.pilot_length
    pilots = torch.complex(*block.pilots[0, :, : block.counts[0]].chunk(2)).T
    ramps = torch.fft.fftfreq(2 * length, 1 / length, device=network.device).abs()
    spacings = []
    for probe in torch.linspace(0, len(pilots) - 1, _PROBES, device="cpu").long().unique().tolist():
        # A comb has no adjacent symbols.
        sizes = torch.fft.irfft(powers(torch.fft.rfft(pilots[probe].abs(), 2 * length)))
        lag = int(sizes[1:length].argmax()) + 1
        # A few symbols tell the candidates: those where the probe is strongest.
        places = (pilots[probe, lag:] * pilots[probe, :-lag]).abs().topk(min(_CANDIDATES, length - lag)).indices
        steps = pilots[:, places + lag] * pilots[:, places].conj()
        alike = (steps @ steps[probe].conj()).abs() / torch.linalg.vector_norm(steps, dim=1).clamp(min=1e-12)
        likely = alike.topk(min(_CANDIDATES, len(pilots))).indices
        shares = powers(_spectrum(pilots[likely] * pilots[probe].conj()))
        # Users who share one pilot are alike with or without drift.
        aliases = (shares[shares[:, 0] < _ALIKE] > _ALIKE).any(0)
        if aliases.any():
            spacings.append(ramps[aliases].min().item())
    return sorted(spacings)[len(spacings) // 2] if 4 * len(spacings) >= min(_PROBES, len(pilots)) else None


def symbols_used(pilots: np.ndarray) -> float:
    """How many symbols the energy of a typical one of [L, N] pilots is spread over."""
    energies = np.square(np.abs(pilots[:, :: max(pilots.shape[1] // _LINKS, 1)]), dtype=np.float64)
    shares = energies / energies.sum(0).clip(1e-300)
    return 1 / max(float(np.median(np.square(shares).sum(0))), 1 / len(pilots))


def are_sparse(pilots: np.ndarray) -> bool:
    """As hopping tones on a grid are."""
    return len(pilots) > _SPARSE_KURTOSIS * symbols_used(pilots)


def powers(values: Tensor) -> Tensor:
    return torch.addcmul(values.real.square(), values.imag, values.imag)


def _spectrum(products: Tensor) -> Tensor:
    """[..., L] to [..., 2L], for ramps half a cycle apart."""
    return torch.fft.fft(products, 2 * products.shape[-1])


def _chance_share(rank: int, length: int, tries: int) -> float:
    """The share of a sequence in a random span of ``rank`` that the best of ``tries`` seldom reaches."""
    return 1 - float(betaincinv(length - rank, rank, _CHANCE / tries))
