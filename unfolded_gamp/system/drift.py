"""Channels that change along the pilot, and devices that start late: what a detector may be told of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.errors import require
from unfolded_gamp.system.selectivity import delay_correlation, range_correlation, require_short_enough

# How far a matrix that was typed or stored with few digits may be from a true correlation.
_ROUNDING = 1e-3


@dataclass(frozen=True)
class StatedDrift:
    """Drift in a scenario's units, cycles per pilot. None is not stated.

    Attributes:
        timing_offset: t, or a range [a, b], within which it is uniform; t alone is [-t, t]. A device that is t late
            has the response exp(-j2π·t·l/L).
        frequency_offset: likewise, with the response exp(j2π·f·l/L).
        delay_spread: the rms spread of exponential delays.
    """

    timing_offset: Any = None
    frequency_offset: Any = None
    delay_spread: Any = None

    def __post_init__(self) -> None:
        for name in ("timing_offset", "frequency_offset"):
            self._range(name)
        spread = self.delay_spread
        require(
            spread is None or (_is_number(spread) and spread >= 0),
            f"delay_spread={spread} must be one number from 0, in cycles per pilot",
        )

    @property
    def names(self) -> list[str]:
        """Of what is stated."""
        return [name for name, value in vars(self).items() if value is not None]

    def correlation(self, length: int) -> np.ndarray:
        """C, [L, L] complex128: the product of each one's factor."""
        for name in self.names:
            value = getattr(self, name)
            require(
                np.abs(value).max() <= length,
                f"{name}={value} is in cycles per pilot, and cannot exceed the pilots' {length} symbols",
            )
        earliest, latest = self._range("timing_offset")
        lowest, highest = self._range("frequency_offset")
        ramps = range_correlation(-latest, -earliest, length) * range_correlation(lowest, highest, length)
        return (ramps * delay_correlation(float(self.delay_spread or 0), length)).numpy()

    def _range(self, name: str) -> tuple[float, float]:
        value = getattr(self, name)
        if value is None:
            return 0.0, 0.0
        ends: Any = value.tolist() if isinstance(value, np.ndarray | Tensor) else value
        ends = (-ends, ends) if _is_number(ends) else ends
        pair = isinstance(ends, Sequence) and len(ends) == 2 and all(map(_is_number, ends))
        require(
            pair and ends[0] <= ends[1],
            f"{name}={value} must be a number from 0, which stands for ± that, or a range [a,b] with a ≤ b",
        )
        return float(ends[0]), float(ends[1])


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def checked_correlation(matrix: Any, length: int) -> Tensor:
    """``matrix`` as a Hermitian [L, L] complex128 on the CPU, or an error that says why it is no correlation."""
    require_short_enough(length)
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
    allowed = _ROUNDING * abs(power) * length**0.5
    # Factoring costs a tenth of the eigenvalues.
    if torch.linalg.cholesky_ex(values + allowed * torch.eye(length, device=values.device)).info:
        least = torch.linalg.eigvalsh(values)[0].item()
        require(least >= -allowed, f"pilot_correlation is not positive semidefinite: it has the eigenvalue {least:.3g}")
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
