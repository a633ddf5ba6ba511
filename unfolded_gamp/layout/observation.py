"""What the detector sees of the received signals.

A symbol that is zero on all antennas of an AP is missing from that frame. A coarse converter with few antennas also
rounds a whole symbol to zero now and then. Such zeros count as samples, unless a frame has far more of them than the
zeros among its other values explain.

Under GAMP, pooled variances take every pilot to lose the same share of its energy. EP and ``covariance`` run exactly on
the shorter pilots, and a `PlainDetector` gets the zeros, with a warning. Behind a fronthaul the central unit knows
which symbols are missing; transform coding pays L + 8 bits for that. The learners leave them out.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from torch import Tensor

from unfolded_gamp.layout.block import ANTENNA, PART, sum_antennas
from unfolded_gamp.layout.caching import DerivedOnce

# -ln of the chance that a coarse converter rounds so many symbols of a frame to zero, from which they are missing.
_TOO_MANY_ZEROS = 10.0


class TensorRecord:
    """A dataclass of tensors (or None) that share their leading axes [APs, B, T]."""

    def map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """Apply ``function`` field by field, to this record and to the same fields of ``others``."""
        changed: dict[str, Tensor | None] = {}
        for name, value in self.tensors().items():
            theirs = (getattr(other, name) for other in others)
            changed[name] = None if value is None else function(value, *theirs)
        return type(self)(**changed)

    def of_windows(self, windows: Tensor) -> Self:
        return self.map(lambda values: values[:, windows])

    def with_tensors(self, **tensors: Any) -> Self:
        """The inverse of `tensors`."""
        return type(self)(**tensors)

    def tensors(self) -> dict[str, Any]:
        record: Any = self
        return {field.name: getattr(self, field.name) for field in fields(record)}


@dataclass(frozen=True)
class Observation(TensorRecord):
    """Samples in noise units, with APs in the order of the network's blocks.

    Attributes:
        samples: [U, B, T, 2, M, L]. After quantisation, the middle of each cell.
        alive: [U, B, T, 1, M, 1], 0 where an antenna gave only zeros in a frame. That is missing data.
        lower, upper: like ``samples``; the quantiser cell that each real sample fell in.
        distortion: [U, B, T, 1, 1, 1], the variance of white noise that a compressor added.
        weights: [U, B, T, 1, 1, L], each symbol's precision over that of the usual noise. It is 0 for a missing
            symbol, and an output channel lowers it for a doubtful one. None is all ones.
    """

    samples: Tensor
    alive: Tensor
    lower: Tensor | None = None
    upper: Tensor | None = None
    distortion: Tensor | None = None
    weights: Tensor | None = None

    @classmethod
    def of(cls, samples: Tensor) -> Self:
        """In which exact zeros are missing data: an antenna that has only zeros, and a symbol that has."""
        nonzero = samples != 0
        by_sample = nonzero.any(PART, keepdim=True)
        alive = by_sample.any(5, keepdim=True)
        if _may_look(samples) and (by_sample == alive).all():
            return cls(samples, alive.to(samples.dtype))
        present = _present_symbols(nonzero, alive)
        return cls(samples, alive.to(samples.dtype), weights=present.to(samples.dtype))._without_unit_weights()

    def map(self, function: Callable[..., Tensor], *others: Self) -> Self:
        """Where only some have weights, as when a stream's window slides, the rest count as ones."""
        if not others or all(each.weights is None for each in (self, *others)):
            return super().map(function, *others)
        own, *theirs = (each._with_weights() for each in (self, *others))
        return TensorRecord.map(own, function, *theirs)._without_unit_weights()

    def _with_weights(self) -> Self:
        return (
            self if self.weights is not None else replace(self, weights=torch.ones_like(self.samples[..., :1, :1, :]))
        )

    def _without_unit_weights(self) -> Self:
        assert self.weights is not None
        return replace(self, weights=None) if _may_look(self.weights) and (self.weights == 1).all() else self

    @property
    def compressed(self) -> bool:
        return self.lower is not None or self.distortion is not None

    @DerivedOnce
    def live_antennas(self) -> Tensor:
        """[U, B, T, 1, 1, 1]."""
        return sum_antennas(self.alive)

    @DerivedOnce
    def has_signal(self) -> Tensor:
        return self.live_antennas > 0

    @DerivedOnce
    def all_alive(self) -> bool:
        """Kept, since the host must wait for a GPU to learn it."""
        return bool(self.alive.all())

    @DerivedOnce
    def mean_weight(self) -> Tensor | float:
        """[U, B, T, 1, 1, 1]: the share of a pilot's energy that counts."""
        return 1.0 if self.weights is None else self.weights.mean(-1, keepdim=True)

    @DerivedOnce
    def counted_antennas(self) -> Tensor:
        """`live_antennas`, each by its `mean_weight`."""
        return self.weighted_mean(self.live_antennas)

    def weighted(self, by_sample: Tensor) -> Tensor:
        return by_sample if self.weights is None else by_sample * self.weights

    def weighted_mean(self, by_frame: Tensor) -> Tensor:
        """The mean over the symbols of `weighted`, for values that they share."""
        return by_frame if self.weights is None else by_frame * self.mean_weight

    def unweighted(self, mean: Tensor) -> Tensor:
        """The inverse of `weighted_mean`."""
        return mean if self.weights is None else mean / self.mean_weight

    @DerivedOnce
    def _shares(self) -> Tensor:
        # Where every antenna is dead, any finite value serves.
        weights = self.alive + ~self.has_signal
        return weights / sum_antennas(weights)

    @DerivedOnce
    def _sample_shares(self) -> Tensor:
        return self._shares / self.samples.shape[-1]

    def mean_power(self, values: Tensor) -> Tensor:
        """`pool` of |·|², for ``values`` like the samples."""
        return (values * self._sample_shares * values).sum((3, 4, 5), keepdim=True)

    @DerivedOnce
    def _counted_shares(self) -> Tensor:
        return self.unweighted(self._sample_shares)

    def residual_level(self, residual: Tensor) -> Tensor:
        """The variance of a symbol of weight 1, from a ``residual`` that has been `weighted`."""
        return (residual * self._counted_shares * residual).sum((3, 4, 5), keepdim=True)

    def pool(self, by_sample: Tensor) -> Tensor:
        """The mean over each AP's samples in a frame, dead antennas aside."""
        by_antenna = by_sample if by_sample.shape[-1] == 1 else by_sample.mean(-1, keepdim=True)
        return by_antenna if by_antenna.shape[ANTENNA] == 1 else sum_antennas(by_antenna * self._shares)

    def of_aps(self, rows: slice) -> Self:
        """Kept, so that what is derived from it serves every layer."""
        kept = self._of_aps
        key = (rows.start, rows.stop)
        if key not in kept:
            kept[key] = self.map(lambda values: values[rows])
        return kept[key]

    @DerivedOnce
    def _of_aps(self) -> dict[tuple[int, int], Any]:
        return {}

    def of_frames(self, frames: slice) -> Self:
        return self.map(lambda values: values[:, :, frames])


def _may_look(values: Tensor) -> bool:
    """On the CPU, looking costs less than weights of one. Elsewhere it would wait for the device."""
    return values.is_cpu and not torch.compiler.is_compiling()


def _present_symbols(nonzero: Tensor, alive: Tensor) -> Tensor:
    """[U, B, T, 1, 1, L] bool, from which real samples are ``nonzero``. A frame with no signal has dead antennas.

    A coarse converter rounds weak samples to zero, and with few antennas now and then a whole symbol. It shows in the
    zeros of the other symbols. So a frame's all-zero symbols are missing only if they are far more than those explain.
    """
    length = nonzero.shape[-1]
    present = nonzero.any(PART, keepdim=True).any(ANTENNA, keepdim=True)
    count, reals = present.sum(-1, keepdim=True), 2 * alive.sum(ANTENNA, keepdim=True)
    rounded = 1 - nonzero.sum((3, 4, 5), keepdim=True) / (count * reals).clamp(min=1)
    # With one antenna, the other symbols hide many of the zeros: a chance z shows there as z/(1 + z).
    rounded = torch.where(reals == 2, rounded / (1 - rounded), rounded)
    found, expected = length - count, length * rounded**reals
    surprise = found * ((found / expected).log() - 1) + expected
    return present | ~((found > expected) & (surprise > _TOO_MANY_ZEROS))
