"""Whether the signals hold the pilots conjugated or reversed, and not as they were given.

An active user's pilot takes far more than its share of a frame's energy. So the sum of all pilots' squared shares
rises with each one, also where none stands out alone. That sum needs no gains, no noise level and no detector, which
may all have been misled. Random phases on the symbols show what it is by chance.

Among short pilots, chance is too large for that. If the given ones are not borne out, each reading is detected.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.diagnostics.explanation import log_joint
from unfolded_gamp.diagnostics.figures import Excerpt, Measurement
from unfolded_gamp.diagnostics.findings import Finding
from unfolded_gamp.diagnostics.pursuit import CellSignals
from unfolded_gamp.layout.network import Network


class Reading(NamedTuple):
    """``undo`` acts on samples with the axes [..., L, M]. The words say ``what`` explains them, and what to give."""

    undo: Callable[[np.ndarray], np.ndarray]
    what: str
    advice: str

    @property
    def finding(self) -> Finding:
        message = f"these pilots do not explain the signal, but {self.what} do; give {self.advice} as pilots"
        return Finding("pilots", message)


READINGS = (
    Reading(np.conj, "their complex conjugates", "conj(pilots)"),
    Reading(lambda samples: samples[..., ::-1, :], "the same symbols in reverse order", "those"),
    Reading(lambda samples: samples[..., ::-1, :].conj(), "their complex conjugates in reverse order", "those"),
)
# Where the given pilots match this many times as well as any other reading, nothing more is tried.
_PLAIN = 1.25
_SCRAMBLES = 12
# Of the sum, which phases do not change at all where each column is a single symbol.
_ROUNDING = 1e-4
# Another reading must pass the given one by so many standard deviations, and be this many times as far above chance.
_DEVIATIONS, _FACTOR = 6.0, 2.0
# Pilots up to this length are detected under each reading, unless they lie so many standard deviations above chance.
_SHORT_PILOTS, _BORNE_OUT = 64, 3.0
# The likeliest reading must then pass the next by so many nats, and by this many times the range of the others.
_NATS, _RANGES = 80.0, 3.0


def misread_pilots(
    network: Network, excerpt: Excerpt, seen: Measurement, cells: Sequence[CellSignals], detector: Detector
) -> Iterator[Finding]:
    frames = [seen.samples[seen.aps.searchsorted(cell.ap), cell.frames].swapaxes(1, 2) for cell in cells]
    frames = [(own / np.linalg.norm(own, axis=(1, 2), keepdims=True)).astype(np.complex64) for own in frames]
    readings = [frames, *([reading.undo(own) for own in frames] for reading in READINGS)]
    given, *others = matches = [_squared_shares(read, cells) for read in readings]
    short = network.pilot_length <= _SHORT_PILOTS
    if given >= max(others) * (_PLAIN if short else 1):
        return
    # Reversed, the symbols' powers meet other entries of the pilots, so each reading has a chance of its own.
    by_chance = np.array([_by_chance(read, cells) for read in readings])
    deviation = max(by_chance.var(1, ddof=1).mean() ** 0.5, _ROUNDING * given)
    given, *others = (matches - by_chance.mean(1)).clip(0) / deviation
    if max(others) > max(given + _DEVIATIONS, _FACTOR * given):
        yield READINGS[np.argmax(others)].finding
    elif short and given < _BORNE_OUT:
        yield from _by_detection(network, excerpt.received, detector)


def _squared_shares(frames: Sequence[np.ndarray], cells: Sequence[CellSignals]) -> float:
    """Summed over each cell's pilots and its [F, L, M] ``frames``, which have unit energy."""
    total = 0.0
    for own, cell in zip(frames, cells, strict=True):
        count, length, antennas = own.shape
        matched = own.swapaxes(1, 2).reshape(-1, length).conj() @ cell.pilots
        shares = np.square(abs(matched)).reshape(count, antennas, -1).sum(1)
        total += np.square(shares, dtype=np.float64).sum()
    return total


def _by_chance(frames: Sequence[np.ndarray], cells: Sequence[CellSignals]) -> list[float]:
    """`_squared_shares` under random phases. All frames get the same ones, since they may repeat one signal."""
    turns = np.random.default_rng(0).random((_SCRAMBLES, frames[0].shape[1], 1))
    scrambles = np.exp(2j * np.pi * turns).astype(np.complex64)
    return [_squared_shares([own * phases for own in frames], cells) for phases in scrambles]


def _by_detection(network: Network, received: np.ndarray, detector: Detector) -> Iterator[Finding]:
    def explained(samples: np.ndarray) -> float:
        """In nats over noise alone. Below 0 it found no users, and fewer wrong guesses are all that score higher."""
        window = torch.from_numpy(samples.copy())[None]
        found = detector(network, window)
        nobody = replace(found, heard=torch.zeros_like(found.active))
        return log_joint(network, window, found) - log_joint(network, window, nobody)

    given, others = explained(received), [explained(reading.undo(received)) for reading in READINGS]
    worst, _, second, best = sorted([given, *others])
    if best > max(given, 0) and best - second > max(_NATS, _RANGES * (second - worst)):
        yield READINGS[np.argmax(others)].finding
