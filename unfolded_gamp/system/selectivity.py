"""How a channel varies along the pilot. Correlations are [L, L] complex128, and settings are in cycles per pilot."""

import math

import torch
from torch import Tensor

from unfolded_gamp.errors import require

# Fading this far below a link's gain is left out of the draws. The nearest users are 100 dB above the noise.
_WEAKEST_SHARE = 1e-13
# A correlation of this length takes 270 MB, and about a minute to factor.
LONGEST_PILOTS = 4096


def require_short_enough(length: int, advice: str = "") -> None:
    """Call it before any L×L correlation is formed."""
    require(
        length <= LONGEST_PILOTS,
        "drift along the pilot (delay_spread, offsets, pilot_correlation, drift=learn) takes an L×L matrix; "
        f"the limit is {LONGEST_PILOTS:,} pilot symbols, and these pilots have {length:,}{advice}",
    )


def _lags(length: int) -> Tensor:
    require_short_enough(length)
    position = torch.arange(length, dtype=torch.float64, device="cpu") / length
    return position[:, None] - position


def offset_correlation(largest: float, length: int) -> Tensor:
    """Of a phase ramp whose slope is uniform within ±``largest``."""
    return torch.sinc(2 * largest * _lags(length)).to(torch.complex128)


def range_correlation(lowest: float, highest: float, length: int) -> Tensor:
    """Of the ramp exp(j2π·f·l/L), with f uniform in that range."""
    middle = (1j * math.pi * (lowest + highest) * _lags(length)).exp()
    return middle * offset_correlation((highest - lowest) / 2, length)


def delay_correlation(spread: float, length: int) -> Tensor:
    """Across subcarriers, of paths whose delays are exponential with the mean (and the rms spread) ``spread``."""
    return 1 / (1 + 2j * math.pi * spread * _lags(length))


def fading_shapes(correlation: Tensor, pilot_length: int | None = None) -> Tensor:
    """[K, L] with Σₖ sₖsₖᴴ = ``correlation``: a response is their sum, weighted by independent fading.

    Only the first is not zero at the pilot's middle, so its weight alone decides the channel there.

    Args:
        pilot_length: where the ``correlation`` goes on beyond the pilot. The shapes then do so too.
    """
    towards = at_middle(correlation[:, :pilot_length])
    first = towards / at_middle(towards[:pilot_length]).real.clamp(min=_WEAKEST_SHARE).sqrt()
    powers, rest = torch.linalg.eigh(correlation - first[:, None] * first.conj())
    kept = powers > _WEAKEST_SHARE * len(powers)
    return torch.cat([first[None], (rest[:, kept] * powers[kept].sqrt()).T.flip(0)])


def at_middle(response: Tensor) -> Tensor:
    """[..., L] to [...]: the middle symbol, or the mean of the middle two."""
    length = response.shape[-1]
    return (response[..., (length - 1) // 2] + response[..., length // 2]) / 2
