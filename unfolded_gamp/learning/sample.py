"""The frames that are learned from: a few short runs, spread over a recording.

Half of the runs are spaced evenly in time, from the first frames to the last. The other half follow the power above
its median, so that a short burst in a long silence is seen. Weights undo that preference wherever frames are counted.
"""

from dataclasses import dataclass
from itertools import islice
from typing import Self

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.system.recording import Frames

# Eight runs follow a load that rises and falls. Their adjacent frames show how long users stay active.
_RUNS, _RUN_FRAMES = 8, 4
# A network of more APs has users enough in runs of half that length.
_FEW_APS = 4
# ln of the most power over the median that draws runs, so that one spike does not outweigh a burst.
_LOUDEST = 2.0


@dataclass(frozen=True)
class Sample:
    """B runs of T consecutive frames. Frames without any signal are passed over.

    Attributes:
        received: [B, T, U, L, M] complex, in the input's units.
        numbers: [B, T], each frame's place in the recording, ascending.
        weights: [B], the share of the recording that each run stands for.
    """

    received: Tensor
    numbers: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, received: Frames) -> Self | None:
        """A short recording is one run, and None stands for one that is all zero. It is read twice, frame by frame."""
        levels = np.fromiter(map(_level, received), float)
        live = np.flatnonzero(~np.isnan(levels))
        if not len(live):
            return None
        length = _RUN_FRAMES if received.shape[1] <= _FEW_APS else _RUN_FRAMES // 2
        if len(live) <= _RUNS * length:
            numbers, weights = live[None], np.ones(1)
        elif len(live) <= 2 * _RUNS * length:
            # The gaps are too short to hide a burst, and equal weights count best.
            numbers, weights = _runs(live, _RUNS, length), np.ones(_RUNS) / _RUNS
        else:
            runs = _runs(live, len(live) // length, length)
            chosen, weights = _choose(levels[runs])
            numbers = runs[chosen]
        wanted = set(numbers.ravel().tolist())
        frames = [frame for number, frame in enumerate(islice(received, max(wanted) + 1)) if number in wanted]
        return cls(torch.from_numpy(np.stack(frames)).unflatten(0, numbers.shape), numbers, weights)

    @property
    def frames(self) -> Tensor:
        """All runs as one, [1, B·T, U, L, M]."""
        return self.received.flatten(0, 1)[None]

    def thinned(self, count: int) -> Self:
        """About ``count`` of its frames, as widely spread, and one of each run at least."""
        runs, length = self.numbers.shape
        shorter = max(count // _RUNS, 1)
        if runs * length <= max(count, _RUNS):
            return self
        if runs > 1:
            return type(self)(self.received[:, -shorter:], self.numbers[:, -shorter:], self.weights)
        return self.part(_runs(np.arange(length), _RUNS, shorter))

    def part(self, places: np.ndarray) -> Self:
        """Runs of equal weight, from [B, T] places in `frames`."""
        weights = np.ones(len(places)) / len(places)
        return type(self)(self.frames[0, torch.from_numpy(places)], self.numbers.ravel()[places], weights)


def _level(frame: np.ndarray) -> float:
    """The mean ln of the live APs' powers, which no one receiver's gain or near user decides. NaN without any."""
    powers = np.square(np.abs(frame), dtype=np.float64).mean((1, 2))
    return np.log(powers[powers > 0]).mean() if powers.any() else np.nan


def _runs(numbers: np.ndarray, count: int, length: int) -> np.ndarray:
    """[count, length]: evenly spaced runs of ``numbers``, from its start to its end."""
    starts = np.arange(count) * (len(numbers) - length) // (count - 1)
    return numbers[starts[:, None] + np.arange(length)]


def _choose(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Systematic sampling of the runs, from their frames' levels [runs, T]. Returns those chosen, and their weights."""
    loudness = np.square((levels - np.median(levels)).clip(0, _LOUDEST)).sum(1)
    # Powers that hardly differ draw no runs.
    density = 1 / len(levels) + loudness / max(loudness.sum(), 1)
    edges = density.cumsum()
    hits = edges.searchsorted(np.linspace(density[0] / 2, edges[-1] - density[-1] / 2, _RUNS))
    # The trapezoid rule, as the first and the last run are always taken.
    shares = np.r_[0.5, np.ones(_RUNS - 2), 0.5] / density[hits]
    chosen, places = np.unique(hits, return_inverse=True)
    return chosen, np.bincount(places, shares) / shares.sum()
