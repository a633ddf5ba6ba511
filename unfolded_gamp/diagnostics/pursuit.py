"""A greedy sparse fit that is told no gains and no noise level, on received and on simulated signals alike.

Whatever it gets wrong with given pilots and load, it gets wrong on both, so a difference is the recording's.
Everything is NumPy, in units of each AP's stated noise.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields
from typing import Self

import numpy as np

from unfolded_gamp.layout.network import Network

# These bound the cost; the strongest users, on a few antennas, tell enough.
_MOST_PICKS, _MOST_ANTENNAS = 32, 4
# Antennas may be correlated, so no more than this many count as independent.
_INDEPENDENT_ANTENNAS = 2
# A pilot with less of its energy outside the span of those picked is not picked.
_LEAST_NOVELTY = 1e-3
# Interference from outside coverage is known only as a mean. This is its spread in the simulation.
_INTERFERENCE_SPREAD_DB = 2.5
# Stands in for an energy of zero, so that ratios and logarithms stay finite in float32.
_TINY = 1e-30


def decibels(power: np.ndarray | np.floating) -> np.ndarray:
    return 10 * np.log10(np.maximum(power, 1e-300))


@dataclass(frozen=True)
class CellSignals:
    """One AP's model and some of its frames.

    Attributes:
        users, gains: [E], for the columns with a positive gain, strongest first. ``users`` is as in `Block`.
        pilots: [L, E] complex64, unit norm.
        interference: mean power per sample from outside coverage.
        frames: [F], which of the examined frames hold a signal here.
        signals: [F, L, M'] complex, from up to 4 live antennas.
    """

    ap: int
    users: np.ndarray
    gains: np.ndarray
    pilots: np.ndarray
    interference: float
    frames: np.ndarray
    signals: np.ndarray

    @classmethod
    def of(cls, network: Network, ap: int, received: np.ndarray) -> Self | None:
        """From [F, U, L, M] in the input's units. None if the AP has no usable signal or link."""
        place = network.aps.tolist().index(ap)
        block = next(block for block in network.blocks if place < block.rows.stop)
        row = place - block.rows.start
        signals = received[:, ap].astype(complex) / network.noise_scale[place].item()
        frames = np.flatnonzero(signals.any((1, 2)))
        antennas = np.flatnonzero(signals[frames].any(1).all(0))[:_MOST_ANTENNAS]
        gains = block.gains[row].flatten().double().cpu().numpy()
        order = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains)]
        if not (len(frames) and len(antennas) and len(order)):
            return None
        real, imaginary = np.split(block.pilots[row].float().cpu().numpy()[:, order], 2)
        return cls(
            ap=ap,
            users=block.users[row].cpu().numpy()[order],
            gains=gains[order],
            pilots=real + 1j * imaginary,
            interference=block.interference[row].item(),
            frames=frames,
            signals=signals[frames][..., antennas],
        )

    @property
    def steps(self) -> int:
        return min(self.pilots.shape[0] // 2, self.pilots.shape[1], _MOST_PICKS)


def pursue(pilots: np.ndarray, signals: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Orthogonal least squares on [B, L, M] signals: each step picks the pilot that removes the most energy.

    Of equal pilots the first is picked.

    Returns the picks [B, steps], their channels' energies [B, steps], and the energy that is left before the
    first step and after each, [B, steps + 1]. Energies are per antenna.
    """
    count, length, antennas = signals.shape
    norms = np.linalg.norm(signals, axis=(1, 2), keepdims=True).clip(1e-120)
    residual = (signals / norms).astype(np.complex64).transpose(0, 2, 1).copy()
    conjugates, everyone = pilots.conj(), np.arange(count)
    matched = (residual.reshape(-1, length) @ conjugates).reshape(count, antennas, -1)
    novelty = np.ones((count, pilots.shape[1]), np.float32)
    basis = np.zeros((count, steps, length), np.complex64)
    picks = np.zeros((count, steps), int)
    energies = np.zeros((count, steps))
    left = np.ones((count, steps + 1))
    preference = np.linspace(1 + 1e-4, 1, pilots.shape[1], dtype=np.float32)
    for step in range(steps):
        power = np.square(matched.view(np.float32)).sum(1)
        merit = (power[:, ::2] + power[:, 1::2]) * (novelty > _LEAST_NOVELTY) / novelty.clip(_LEAST_NOVELTY)
        pick = picks[:, step] = (merit * preference).argmax(1)
        own = novelty[everyone, pick]
        energies[:, step] = merit[everyone, pick] / own.clip(_LEAST_NOVELTY)
        chosen, earlier = pilots.T[pick][:, None], basis[:, :step]
        fresh = (chosen - (chosen @ earlier.conj().transpose(0, 2, 1)) @ earlier)[:, 0]
        fresh *= ((own > _LEAST_NOVELTY) / np.linalg.norm(fresh, axis=1).clip(_TINY))[:, None]
        basis[:, step] = fresh
        overlap = fresh @ conjugates
        along = residual @ fresh.conj()[..., None]
        residual -= along * fresh[:, None]
        matched -= along * overlap[:, None]
        novelty -= np.square(overlap.real) + np.square(overlap.imag)
        left[:, step + 1] = np.square(residual.view(np.float32)).sum((1, 2))
    scale = np.square(norms[:, 0]) / antennas
    return picks, energies.clip(_TINY) * scale, left.clip(_TINY) * scale


def _evidence(left: np.ndarray, cell: CellSignals, antennas: int) -> np.ndarray:
    """[B, steps + 1]: the log-likelihood that the first picks gain over white noise, less the cost of naming them."""
    length, n_links = cell.pilots.shape
    free = length - np.arange(left.shape[1])
    level = left / free
    picked = np.log(np.maximum(-np.diff(left), level[:, 1:])).cumsum(1)
    cost = free * np.log(level) + np.pad(picked, ((0, 0), (1, 0)))
    return min(antennas, _INDEPENDENT_ANTENNAS) * (cost[:, :1] - cost) - (length - free) * (np.log(n_links) + 1)


@dataclass(frozen=True)
class Traits:
    """What the pursuit found in R recordings, [R] each. A pick is clear if it raises the evidence.

    Attributes:
        power_db: per sample, before any pick.
        floor_db: per sample, after all picks. No single strong user moves it.
        noise_db: per sample, after the clear picks: noise, and the users too weak to be picked.
        evidence: nats per AP and frame by which the pilots explain the signal better than white noise.
        users: how many different users were clear picks.
        offset_db, spread_db: median and robust deviation of the clear picks' energy over gain. NaN without any.
        rank: where their gains lie among the AP's, from 0 to 1, weighted by energy. 0.5 is chance.
    """

    power_db: np.ndarray
    floor_db: np.ndarray
    noise_db: np.ndarray
    evidence: np.ndarray
    users: np.ndarray
    offset_db: np.ndarray
    spread_db: np.ndarray
    rank: np.ndarray

    def __getitem__(self, recordings: int | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[recordings] for field in fields(self)))

    def __add__(self, other: Self) -> Self:
        return type(self)(*(np.concatenate(pair) for pair in zip(astuple(self), astuple(other), strict=True)))


def measure(cells: Sequence[CellSignals], signals: Sequence[np.ndarray], scale_db: float = 0.0) -> Traits:
    """``signals`` holds [R, F, L, M] for each cell. Energies are compared with the gains raised by ``scale_db``."""
    by_frame, by_pick = [], []
    for cell, own in zip(cells, signals, strict=True):
        count, _, length, antennas = own.shape
        picks, energies, left = pursue(cell.pilots, own.reshape(-1, length, antennas), cell.steps)
        evidence = _evidence(left, cell, antennas)
        clear = evidence.argmax(1)
        levels = decibels(left / (length - np.arange(cell.steps + 1)))
        noise = levels[np.arange(len(clear)), clear]
        by_frame.append(np.stack([levels[:, 0], levels[:, -1], noise, evidence.max(1)]).reshape(4, count, -1))
        weights = (np.arange(cell.steps) < clear[:, None]) * (1 - left[:, 1:] / left[:, :-1]).clip(1e-6, 0.5)
        gains, ordered = cell.gains[picks], cell.gains[::-1]
        ranks = (ordered.searchsorted(gains) + ordered.searchsorted(gains, "right")) / (2 * len(ordered))
        shares = (weights > 0) * -np.diff(left) / left[:, :1]
        columns = [weights, cell.users[picks], decibels(energies / gains) - scale_db, ranks, shares]
        by_pick.append(np.stack(columns).reshape(5, count, -1))
    pooled = []
    for of_recording in np.concatenate(by_pick, 2).swapaxes(0, 1):
        weights, *_ = of_recording
        pooled.append(_pool(*of_recording[:, weights > 0]))
    power_db, floor_db, noise_db, evidence = np.concatenate(by_frame, 2).mean(2)
    users, offset_db, spread_db, rank = np.array(pooled).T
    return Traits(power_db, floor_db, noise_db, evidence, users, offset_db, spread_db, rank)


def _pool(
    weights: np.ndarray, users: np.ndarray, offsets: np.ndarray, ranks: np.ndarray, shares: np.ndarray
) -> tuple[float, float, float, float]:
    if not len(weights):
        return 0, np.nan, np.nan, np.nan

    def median(values: np.ndarray) -> float:
        order = values.argsort()
        return values[order[weights[order].cumsum().searchsorted(weights.sum() / 2)]]

    centre = median(offsets)
    return len(np.unique(users)), centre, 1.48 * median(abs(offsets - centre)), ranks @ shares / shares.sum()


class CellSimulator:
    """Draws the cells' frames from the stated model. The draws are seeded, so a verdict can be repeated.

    Args:
        numbers: [F], when the examined frames arrived; activity is correlated between them accordingly.
        loads: [F], factors on p_active where the load changes; the frames are then independent.
    """

    def __init__(
        self, network: Network, cells: Sequence[CellSignals], numbers: Sequence[int], loads: np.ndarray | None = None
    ) -> None:
        self._loads = loads
        self.cells = cells
        self._gaps = np.diff(numbers)
        self._random = np.random.default_rng(0)
        self._n_users, self._max_delay = network.n_users, network.max_delay
        chain = network.chain
        self._users = np.unique(np.concatenate([cell.users for cell in cells]) % network.n_users)
        self._p_active, self._memory = (
            values.double().expand(network.n_users).cpu().numpy()[self._users]
            for values in (chain.p_active, chain.p_stay - chain.p_start)
        )

    def traits(self, count: int, scale_db: float = 0.0, noise_db: float = 0.0) -> Traits:
        """Of ``count`` recordings whose gains and noise are that much above the stated ones."""
        activity, signals = self._activity(count), []
        delays = self._random.integers(self._max_delay + 1, size=(count, 1, len(self._users)))
        for cell in self.cells:
            places = self._users.searchsorted(cell.users % self._n_users)
            on_time = delays[..., places] == (cell.users // self._n_users - 1).clip(0)
            active = activity[:, cell.frames][..., places] & on_time
            length, n_links = cell.pilots.shape
            antennas = cell.signals.shape[2]
            swing = 10 ** (self._random.normal(0, _INTERFERENCE_SPREAD_DB, (count, 1, 1, 1)) / 10)
            recordings, frames, links = active.nonzero()
            channels = np.zeros((count, len(cell.frames), antennas, n_links), np.complex64)
            amplitudes = np.sqrt(cell.gains / cell.gains.max())
            channels[recordings, frames, :, links] = self._normal(len(links), antennas) * amplitudes[links, None]
            inside = (channels.reshape(-1, n_links) @ cell.pilots.T).reshape(*channels.shape[:3], length)
            white = 10 ** (noise_db / 10) + 10 ** (scale_db / 10) * cell.interference * swing
            strongest = np.sqrt(cell.gains.max() * 10 ** (scale_db / 10))
            both = inside.astype(complex) * strongest + np.sqrt(white) * self._normal(*inside.shape)
            signals.append(both.swapaxes(2, 3))
        return measure(self.cells, signals, scale_db)

    def scrambled(self, signals: np.ndarray) -> np.ndarray:
        """[F, L, M] with a random phase on each symbol: the same powers, but no pilot in it."""
        return signals * np.exp(2j * np.pi * self._random.random((*signals.shape[:2], 1)))

    def _activity(self, count: int) -> np.ndarray:
        if self._loads is not None:
            chances = self._loads[:, None] * self._p_active
            return self._random.random((count, *chances.shape)) < chances
        frames = [self._random.random((count, len(self._users))) < self._p_active]
        for gap in self._gaps:
            chance = self._p_active + self._memory**gap * (frames[-1] - self._p_active)
            frames.append(self._random.random(chance.shape) < chance)
        return np.stack(frames, 1)

    def _normal(self, *shape: int) -> np.ndarray:
        return self._random.normal(0, 0.5**0.5, (*shape, 2)).view(complex)[..., 0]
