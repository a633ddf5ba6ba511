"""Channels that change along the pilot, and devices that start late: what a detector may be told of them."""

from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.errors import require

# How far a matrix that was typed or stored with few digits may be from a true correlation.
_ROUNDING = 1e-3


def checked_correlation(matrix: Any, length: int) -> Tensor:
    """``matrix`` as a Hermitian [L, L] complex128 on the CPU, or an error that says why it is no correlation."""
    given = np.asarray(matrix)
    require(
        given.shape == (length, length),
        f"pilot_correlation has shape {list(given.shape)}; expected [L, L] = [{length}, {length}]",
    )
    require(given.dtype.kind in "biufc" and np.isfinite(given).all(), "pilot_correlation must hold finite numbers")
    values = torch.from_numpy(given.astype(np.complex128))
    power = values.diagonal().real.mean().item()
    require(
        (values - values.mH).abs().max() <= _ROUNDING * abs(power),
        "pilot_correlation is not Hermitian, so not positive semidefinite: C[l, l'] must be conj(C[l', l])",
    )
    values = (values + values.mH) / 2
    least = torch.linalg.eigvalsh(values)[0].item()
    require(
        least >= -_ROUNDING * abs(power) * length**0.5,
        f"pilot_correlation is not positive semidefinite: it has the eigenvalue {least:.3g}",
    )
    require(
        abs(power - 1) < 0.1,
        f"pilot_correlation must have a unit diagonal, as the gains carry the power; its mean is {power:.3g}",
    )
    return values / power


def check_delay(max_delay: Any, length: int, received: int) -> None:
    """Refuse a ``max_delay`` that does not suit ``length`` pilot symbols and ``received`` received ones."""
    whole = isinstance(max_delay, Integral) and not isinstance(max_delay, bool)
    require(
        whole and 0 <= max_delay < length,
        f"max_delay must be a whole number below the pilots' length, 0 to {length - 1}; got {max_delay}",
    )
    require(
        length <= received <= length + max_delay,
        f"received has {received} symbols and the pilots have {length}, but max_delay={max_delay} allows "
        f"{length} to {length + max_delay}",
    )
