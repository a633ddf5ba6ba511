"""What the detector sees of the received signals."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, Self

from torch import Tensor

from unfolded_gamp.layout.block import ANTENNA, sum_antennas
from unfolded_gamp.layout.caching import DerivedOnce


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
    """

    samples: Tensor
    alive: Tensor
    lower: Tensor | None = None
    upper: Tensor | None = None
    distortion: Tensor | None = None

    @classmethod
    def of(cls, samples: Tensor) -> Self:
        """In which exact zeros are missing data."""
        alive = (samples != 0).any(3, keepdim=True).any(5, keepdim=True)
        return cls(samples, alive.to(samples.dtype))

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
