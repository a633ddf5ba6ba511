"""What strong links keep from one burst of activity to the next, beyond what the network states.

A sighting is the detector's estimate of a link in the first sure frame of a burst. Under the model, a link's sightings
are independent draws from its stated distribution. Three things show in pairs of them:

- a direction: they are more alike than each is to the stated direction, or to the AP's other links;
- an amplitude: their energies differ less than fading makes them;
- a wrong gain: their energies lie on the same side of it.

The detector pulls its estimates towards what is stated, which can only hide each of these.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.diagnostics.examination import Context
from unfolded_gamp.diagnostics.findings import Finding
from unfolded_gamp.diagnostics.links import wrong_gains
from unfolded_gamp.layout.block import Block
from unfolded_gamp.layout.network import Network

# These bound the memory and the time: the APs, the strongest links of all of them together, the latest sightings of
# each link, and the frames that wait to be searched for sightings.
_MOST_APS, _MOST_LINKS, _SIGHTINGS, _BATCH = 8, 512, 8, 64
# The LLR from which a user is surely active.
_SURE_LLR = 4.0
# A link is strong if its gain, summed over the antennas, is this many times the variance of an estimate's error.
_STRONG = 4.0
# A link with this many times that variance is detected, so above it fading shows as it is.
_DETECTED = 12.0
# No sighting counts as further from its gain, so that no single link decides.
_MOST_DB = 15.0
_FEWEST_LINKS, _DEVIATIONS = 8, 4.0
# From these sizes on, learning pays. The first two fall with √M, as more antennas measure a link more sharply: the
# `_direction_excess`, the variance of the gains' errors in dB², and the `_steadiness`.
_DIRECTION, _GAIN_VARIANCE, _AMPLITUDE = 0.25, 16.0, 0.38
# However many antennas there are, the weak links that were detected by luck add up to half of this.
_LEAST_GAIN_VARIANCE = 6.0
# And only if the LLRs expect this many errors, and this many for each detection.
_FEWEST_ERRORS, _ERROR_SHARE = 5.0, 0.01


@dataclass(frozen=True)
class _Watched:
    """E strong links, as the network states them.

    Attributes:
        links, users, aps: [E], the first among the links held.
        unit: [E], the amplitude of the gain, in the input's units.
        noise: [E], the variance of an estimate's error, over the gain.
        directions: [E, M] complex, each covariance's strongest, with unit norm. Zero for a link without one.
        steady: [E] bool, whether it has a steady part.
    """

    links: Tensor
    users: Tensor
    aps: np.ndarray
    unit: np.ndarray
    noise: np.ndarray
    directions: np.ndarray
    steady: np.ndarray

    @classmethod
    def of(cls, network: Network, antennas: int) -> Self:
        flat = network.flat
        places = [(number, row) for number, block in enumerate(flat.blocks) for row in range(len(block.counts))]
        starts = np.cumsum([0, *(flat.blocks[number].counts[row] for number, row in flat.link_order)])
        first_links = dict(zip(flat.link_order, starts.tolist(), strict=False))
        chosen = flat.link_order[:: math.ceil(len(places) / _MOST_APS)]
        parts = []
        for ap, (number, row) in enumerate(chosen):
            block = flat.blocks[number]
            gains = block.gains[row].flatten().double().cpu().numpy()
            noise = error_variance(network, number, row) / gains.clip(1e-100)
            own = np.argsort(noise, kind="stable")[: _MOST_LINKS // len(chosen)]
            own = own[noise[own] < antennas / _STRONG]
            directions, steady = _stated_shape(flat, number, row, own, antennas)
            parts.append(
                (own + first_links[number, row], np.full(len(own), ap), gains[own], noise[own], directions, steady)
            )
        numbers, aps, gains, noise, directions, steady = (np.concatenate(each) for each in zip(*parts, strict=True))
        links = torch.from_numpy(numbers).to(network.device)
        unit = np.sqrt(gains) * flat.link_scale[links].double().cpu().numpy()
        return cls(links, flat.link_users[links], aps, unit, noise, directions, steady)


def error_variance(network: Network, number: int, row: int) -> float:
    """Of a linear estimate at one AP that knows who is active, in noise units: the fixed point of Tse and Hanly."""
    block = network.blocks[number]
    gains, p_active = (values[row].flatten().double().cpu().numpy() for values in (block.gains, block.p_active))
    # Where links have a direction, the antennas separate them too.
    dimensions = network.pilot_length * _directivity(block, row)
    noise, shares = 1 + block.interference[row].item(), p_active * gains / dimensions
    variance = noise + shares.sum()
    for _ in range(30):
        before, variance = variance, noise + (shares * variance / (gains + variance)).sum()
        if variance > 0.95 * before:
            break
    # Under drift, each of a link's shapes brings an error of its own.
    return float(variance * network.n_columns / (network.n_links * (network.max_delay + 1)))


def _directivity(block: Block, row: int) -> float:
    """The power in a link's strongest direction over its gain, from 1 to M: the median of one AP's links."""
    if block.beams is None:
        return 1.0
    beams, gains = block.beams, block.gains[row].flatten()
    strongest = beams.factors[row, 0, 0, :, :, 0].square().sum((0, 1))
    if beams.steady is not None:
        strongest = strongest * (1 + beams.steady[row].flatten().square())
    return float(((beams.floors[row].flatten() + strongest) / gains).nanmedian().nan_to_num(1))


def _stated_shape(
    network: Network, number: int, row: int, links: np.ndarray, antennas: int
) -> tuple[np.ndarray, np.ndarray]:
    """`_Watched.directions` and `_Watched.steady` for some ``links`` of one AP, which are counted within it."""
    beams = network.blocks[number].beams
    if beams is None:
        return np.zeros((len(links), antennas), complex), np.zeros(len(links), bool)
    planar = (beams.basis[row, 0, 0] @ beams.factors[row, 0, 0, :, :, 0].flatten(0, 1)).double().cpu().numpy()[:, links]
    directions = (planar[:antennas] + 1j * planar[antennas:]).T
    directions /= np.linalg.norm(directions, axis=1, keepdims=True).clip(1e-300)
    steady = np.zeros(len(links)) if beams.steady is None else beams.steady[row].flatten().cpu().numpy()[links]
    return directions, steady > 0


class _Effect(NamedTuple):
    """A mean over the links, which is at most 0 under the model, and its standard error."""

    size: float = 0.0
    error: float = math.inf

    @classmethod
    def of(cls, by_link: np.ndarray, weights: np.ndarray) -> Self:
        by_link, weights = by_link[weights > 0], weights[weights > 0]
        if len(by_link) < _FEWEST_LINKS:
            return cls()
        shares = weights / weights.sum()
        mean = shares @ by_link
        return cls(float(mean), float(np.linalg.norm(shares * (by_link - mean)) / np.sqrt(1 - shares @ shares)))

    def exceeds(self, least: float) -> bool:
        return self.size > max(least, _DEVIATIONS * self.error)


class LinkHistory:
    """Takes the results in order, and keeps the latest few sightings of a bounded set of links."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._watched: _Watched | None = None
        self._waiting: list[tuple[Tensor, Tensor]] = []
        self._waiting_checksums: list[complex] = []
        self._expected_errors = self._detections = 0.0

    def add(self, result: Detection, checksums: Sequence[complex]) -> None:
        """The next frames, [B, frames, ...], of which row 0 counts. Equal ``checksums`` mark a replayed frame."""
        links, antennas = result.estimates.shape[2:]
        if links != self._network.n_links or not links or not antennas:
            return
        if self._watched is None:
            self._watched = _Watched.of(self._network, antennas)
            count = len(self._watched.links)
            self._sightings = np.zeros((count, _SIGHTINGS, antennas), complex)
            self._checksums = np.full((count, _SIGHTINGS), np.nan, complex)
            self._counts, self._in_burst = np.zeros(count, int), np.zeros(count, bool)
        margins = result.llr[0] - result.threshold[0]
        self._waiting.append((margins, result.estimates[0].index_select(1, self._watched.links)))
        self._waiting_checksums += checksums
        if len(self._waiting_checksums) >= _BATCH:
            self._take_sightings(self._watched)

    def _take_sightings(self, watched: _Watched) -> None:
        if not self._waiting:
            return
        margins, estimates = (torch.cat(each) for each in zip(*self._waiting, strict=True))
        checksums = np.array(self._waiting_checksums)
        self._waiting, self._waiting_checksums = [], []
        self._expected_errors += float((-margins.abs()).sigmoid().sum())
        self._detections += float((margins > 0).sum())
        own, channels = margins[:, watched.users].float().cpu().numpy(), estimates.numpy(force=True)
        # A burst lasts from a sure frame to a silent one. The first row holds what the earlier frames have left.
        sure = np.concatenate([self._in_burst[None], own > _SURE_LLR])
        numbers = np.arange(len(sure))[:, None]
        last_sure = np.maximum.accumulate(np.where(sure, numbers, -1))
        last_silent = np.maximum.accumulate(np.concatenate([~self._in_burst[None], own < 0]) * (numbers + 1) - 1)
        in_burst = last_sure > last_silent
        begins = in_burst[1:] & ~in_burst[:-1]
        frames, links = begins.nonzero()
        places = (self._counts[links] + begins.cumsum(0)[frames, links] - 1) % _SIGHTINGS
        self._sightings[links, places] = channels[frames, links]
        self._checksums[links, places] = checksums[frames]
        self._counts += begins.sum(0)
        self._in_burst = in_burst[-1]

    def findings(self, context: Context, *, energies_hold: bool) -> Iterator[Finding]:
        """``energies_hold``: no other fault or poor detector distorts the energies. The directions outlast both."""
        watched = self._watched
        if watched is None:
            return
        self._take_sightings(watched)
        has_errors = self._expected_errors > max(_FEWEST_ERRORS, _ERROR_SHARE * self._detections)
        if not has_errors or np.count_nonzero(self._counts > 1) < _FEWEST_LINKS:
            return
        replayed = np.tril(self._checksums[:, :, None] == self._checksums[:, None], -1).any(2)
        sightings = self._sightings * (~replayed / watched.unit[:, None])[..., None]
        sharpness = math.sqrt(sightings.shape[2])
        kept = []
        if sightings.shape[2] > 1 and _direction_excess(watched, sightings).exceeds(_DIRECTION / sharpness):
            kept.append("direction")
        if energies_hold and _steadiness(watched, sightings).exceeds(_AMPLITUDE):
            kept.append("amplitude")
        if kept:
            what = (
                f"strong links keep their {' and '.join(kept)} from one burst to the next, as those of fixed devices "
                "do, and the detector does not know that"
            )
            yield context.site_finding("steady", what)
        elif energies_hold:
            variance = _gain_variance(watched, sightings)
            if variance.exceeds(max(_GAIN_VARIANCE / sharpness, _LEAST_GAIN_VARIANCE)):
                what = (
                    f"strong links stay {variance.size**0.5:.0f} dB (rms) above or below their gains, burst after burst"
                )
                yield wrong_gains(what, context)


def _over_pairs(values: np.ndarray, taken: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each link's mean of ``values``, [E, K, K], over the pairs of its sightings that are ``taken``, and its weight."""
    pairs = taken[:, :, None] & taken[:, None] & ~np.eye(taken.shape[1], dtype=bool)
    return (values * pairs).sum((1, 2)) / pairs.sum((1, 2)).clip(1), (taken.sum(1) - 1).clip(0)


def _direction_excess(watched: _Watched, sightings: np.ndarray) -> _Effect:
    """1 if each link keeps a direction which nothing foretells, and 0 or less under the model."""
    norms = np.linalg.norm(sightings, axis=2)
    taken, units = norms > 0, sightings / norms.clip(1e-300)[..., None]
    units = units.astype(np.complex64)
    alike, weights = _over_pairs(np.square(abs(units @ units.conj().swapaxes(1, 2))), taken)
    counts = taken.sum(1)
    along_stated = np.square(abs(units @ watched.directions.conj()[..., None])).sum((1, 2)) / counts.clip(1)
    # A direction that all links share, as under correlated or dead antennas, tells no user from another.
    along_others = np.zeros(len(units))
    for ap in np.unique(watched.aps):
        own = watched.aps == ap
        rows = units[own].reshape(-1, units.shape[2])
        with_all = ((rows @ (rows.conj().T @ rows)) * rows.conj()).real.reshape(own.sum(), -1).sum(1)
        with_itself = counts[own] * (1 + alike[own] * (counts[own] - 1))
        along_others[own] = (with_all - with_itself) / (counts[own] * (counts[own].sum() - counts[own])).clip(1)
    antennas = units.shape[2]
    foretold = np.maximum(along_stated, along_others).clip(1 / antennas)
    return _Effect.of((alike - foretold) / (1 - 1 / antennas), weights)


def _steadiness(watched: _Watched, sightings: np.ndarray) -> _Effect:
    """1 if the energy along each link's direction is constant, and 0 under Rayleigh fading.

    Deep fades are missed. But what an exponential energy has above a threshold is exponential too, and for two such,
    the squared difference over the squared sum has the mean 1/3.
    """
    directions = watched.directions if sightings.shape[2] > 1 else np.ones((len(sightings), 1))
    threshold = _DETECTED * watched.noise[:, None]
    above = np.square(abs(sightings @ directions.conj()[..., None]))[..., 0] - threshold
    sums = (above[:, :, None] + above[:, None]).clip(1e-100)
    contrast, weights = _over_pairs(np.square((above[:, :, None] - above[:, None]) / sums), above > 0)
    clear = threshold[:, 0] < sightings.shape[2] / 2
    size, error = _Effect.of(1 - 3 * contrast, weights * (clear & ~watched.steady))
    # An overloaded cell misses stronger links too, which gives up to 0.35. So this is the lower end of its interval.
    return _Effect(size - 2 * error, error / 2)


def _gain_variance(watched: _Watched, sightings: np.ndarray) -> _Effect:
    """The variance of the gains' errors, in dB², as the covariance between a link's sightings."""
    antennas = sightings.shape[2]
    # An estimate is shrunk to the mean energy 1 / (1 + noise). Along a stated direction, all antennas lower that noise.
    dilution = 1 + np.where(watched.directions.any(1), watched.noise / antennas, watched.noise)[:, None]
    energies = np.square(abs(sightings)).mean(2) * dilution
    taken = (energies > 0) & (watched.noise < min(antennas / (1.5 * _DETECTED), 1))[:, None]
    if not taken.any():
        return _Effect()
    offsets = 10 * np.log10(energies.clip(1e-100))
    # Noise adds to an estimate's energy, which shrinks an error in dB.
    offsets = ((offsets - np.median(offsets[taken])) * dilution).clip(-_MOST_DB, _MOST_DB)
    offsets -= offsets[taken].mean()
    covariances, weights = _over_pairs(offsets[:, :, None] * offsets[:, None], taken)
    size, error = _Effect.of(covariances, weights)
    # Wrong gains raise the links' own scatter, so it counts for less. What independent sightings give counts in full.
    pairs = (weights * (weights + 1)).sum() / 2
    return _Effect(size, max(0.75 * error, offsets[taken].var() / math.sqrt(max(pairs, 1))))
