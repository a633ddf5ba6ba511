"""Each link's gain, covariance and steady part, from its sightings. Powers are over the link's stated gain.

Few sightings prove little, so each estimate is drawn towards something safer:

- A gain goes towards the others', under a distribution of errors that is fitted to all links.
- A covariance's shape goes towards the stated one or the mean of its AP's links, which counts as a few frames.
- A steady part leaves as much more to fading as its own estimate is unsure.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_gamp.learning.site.sightings import Sightings
from unfolded_gamp.learning.survey.estimates import grid_posterior_mean
from unfolded_gamp.system.arrays import outer
from unfolded_gamp.system.links import Links, unit_spectrum

# The grid of gain errors: wide enough for placeholders, and finer than most estimates.
_MOST_DB, _DB_STEP = 40, 0.5
# So many links show the errors' distribution, which is fitted anew for every fold.
_FITTED_LINKS = 400
# Less likely sightings are mostly noise, which has no direction.
_SURE = 0.7
# Entries of the M×M matrices that are held at once, where each sighting has one.
_ENTRIES = 2**21


@dataclass(frozen=True)
class LinkChoice:
    """What is learned of the links. The defaults keep what was stated.

    Attributes:
        gains: they are learned.
        by_burst: a burst counts as one frame, as it must where channels fade slowly.
        pooled: the mean shape of an AP's covariances takes the place of the stated ones.
        prior_frames: how many frames that shape counts for, against a link's own.
        rank: a covariance's directions beyond so many share one power.
        shares: [E] or one for all: the steady share of the power that stands out in a link's strongest direction.
    """

    gains: bool = False
    by_burst: bool = False
    pooled: bool = False
    prior_frames: float = math.inf
    rank: int | None = None
    shares: Tensor | float | None = None


class Channels(NamedTuple):
    """The distribution of E links' channels.

    Attributes:
        powers: [E, M], the covariances' eigenvalues, rising.
        directions: [E, M, M], their eigenvectors. None if any serve.
        steady: [E], how much of the last power is steady. None if all fade.
    """

    powers: Tensor
    directions: Tensor | None
    steady: Tensor | None


class StatedLinks:
    """What all estimates of these ``links`` share. ``sightings`` are over the stated gains."""

    def __init__(self, links: Links, sightings: Sightings) -> None:
        self.links, self._sightings = links, sightings
        self.antennas = sightings.estimates.shape[1]

    @cached_property
    def spectrum(self) -> tuple[Tensor, Tensor | None]:
        if self.links.covariances is None:
            return self.links.gains.new_ones(len(self.links), self.antennas), None
        return unit_spectrum(self.links.covariances)

    @cached_property
    def _overlaps(self) -> Tensor:
        """|uᴴ·v|² of the directions of two sure sightings of a link, which lie half of its sightings apart."""
        seen = self._sightings.only(self._sightings.weights > _SURE)
        places, counts = seen.ranks(seen.frames)
        order = (seen.links * len(seen) + places).argsort()
        first = ((places + counts // 2 < counts) & (counts > 1))[order].nonzero()[:, 0]
        units = torch.nn.functional.normalize(seen.estimates[order], dim=1)
        return (units[first].conj() * units[first + counts[order][first] // 2]).sum(1).abs().square()

    @property
    def degrees(self) -> Tensor:
        """How many independent powers a sighting holds: M on white links, and 1 where each has a single direction."""
        return ((len(self._overlaps) + 1) / (self._overlaps.sum() + 1 / self.antennas)).clamp(1, self.antennas)

    @property
    def may_have_directions(self) -> bool:
        """A quick test. On white links an overlap has the mean 1/M, and a smaller deviation."""
        excess = (self.antennas * self._overlaps - 1).sum()
        return self.links.covariances is not None or bool(excess > 2 * len(self._overlaps) ** 0.5)


class LinkEstimates:
    """From ``sightings`` that are over the ``stated`` gains."""

    def __init__(self, stated: StatedLinks, sightings: Sightings) -> None:
        self.stated, self._sightings = stated, sightings
        n_links = len(stated.links)
        # The inverse variance of r·rᴴ, as a frame under much interference tells less.
        precision = (1 + sightings.variances).pow(-2)
        weights = sightings.weights * precision
        total = sightings.by_link(weights, n_links)
        self.frames = (total.square() / sightings.by_link(weights * precision, n_links)).nan_to_num(0)
        self._shares = weights / total[sightings.links]
        self._noise = sightings.by_link(self._shares * sightings.variances, n_links)
        self._kept_gains: dict[bool, Tensor] = {}
        self._kept_shapes: dict[LinkChoice, tuple[Tensor, Tensor | None]] = {}

    def channels(self, choice: LinkChoice) -> Channels:
        frames = self._bursts if choice.by_burst else self.frames
        if choice.gains and choice.by_burst not in self._kept_gains:
            self._kept_gains[choice.by_burst] = self._gains(frames)
        gains = self._kept_gains[choice.by_burst] if choice.gains else torch.ones_like(frames)
        of_shapes = replace(choice, rank=None, shares=None)
        if of_shapes not in self._kept_shapes:
            self._kept_shapes = {of_shapes: self._shapes(self.worth(gains, frames), choice)}
        shapes, directions = self._kept_shapes[of_shapes]
        if choice.rank is not None and choice.rank < self.stated.antennas:
            weaker, stronger = shapes[:, : -choice.rank], shapes[:, -choice.rank :]
            shapes = torch.cat([weaker.mean(1, keepdim=True).expand_as(weaker), stronger], 1)
        powers = shapes * gains[:, None]
        return Channels(powers, directions, self._steady(powers, frames, choice.shares))

    def worth(self, gains: Tensor, frames: Tensor | None = None) -> Tensor:
        """[E]: how many frames without noise the sightings of links of these ``gains`` are worth."""
        return (self.frames if frames is None else frames) * gains / (gains + self._noise)

    def links(self, choice: LinkChoice) -> Links:
        """In the input's units."""
        stated, (powers, directions, steady) = self.stated.links, self.channels(choice)
        covariances = None
        if directions is not None and self.stated.antennas > 1:
            covariances = _matrices(powers * stated.gains[:, None], directions)
        return replace(
            stated,
            gains=stated.gains * powers.mean(1) if choice.gains else stated.gains,
            covariances=covariances,
            steady=None if steady is None else steady / powers.sum(1),
        )

    @cached_property
    def _bursts(self) -> Tensor:
        seen = self._sightings
        if not len(seen):
            return self.frames
        bursts = seen.bursts()
        return torch.minimum(seen.by_link(seen.weights / torch.bincount(bursts)[bursts], len(self.frames)), self.frames)

    def _gains(self, frames: Tensor) -> Tensor:
        """The mean power of r is Gamma distributed. A link that was never seen gets the others' median."""
        seen = self._sightings
        power = seen.by_link(self._shares * seen.estimates.abs().square().mean(1), len(self.frames)).clamp(min=1e-30)
        steps = 2 * round(_MOST_DB / _DB_STEP) + 1
        grid = 10 ** (torch.linspace(-_MOST_DB, _MOST_DB, steps, dtype=power.dtype, device=power.device) / 10)
        degrees = frames * self.stated.degrees

        def log_likelihood(links: Tensor) -> Tensor:
            ratio = power[links, None] / (grid + self._noise[links, None])
            return degrees[links, None] * (ratio.log() - ratio)

        known = self.frames > 0
        logs = grid_posterior_mean(log_likelihood, lambda _: grid.log(), known.nonzero()[:, 0], _FITTED_LINKS)
        if logs is None:
            return torch.ones_like(power)
        # The posterior's own mean would follow its far tail. This is that of a log-normal as wide as the frames leave.
        gains = (logs + 0.5 / (degrees[known] + 1)).exp()
        return logs.mean().exp().expand_as(power).masked_scatter(known, gains)

    @cached_property
    def _sample_spectrum(self) -> tuple[Tensor, Tensor]:
        seen, known = self._sightings, self.frames > 0
        identity = torch.eye(self.stated.antennas, dtype=seen.estimates.dtype, device=known.device)
        moments = _moments(seen, seen.estimates, self._shares, len(known))
        shapes, directions = torch.ones_like(moments[..., 0].real), identity.repeat(len(known), 1, 1)
        shapes[known], directions[known] = unit_spectrum(moments[known] - self._noise[known, None, None] * identity)
        return shapes, directions

    @cached_property
    def _pooled_spectrum(self) -> tuple[Tensor, Tensor]:
        """Of each link's AP. M white links are counted in, so that a few others decide nothing."""
        links, antennas = self.stated.links, self.stated.antennas
        weights = self.frames / (self.frames + 1 + self._noise)
        shapes = _matrices(*self._sample_spectrum) * weights[:, None, None]
        identity = torch.eye(antennas, dtype=shapes.dtype, device=shapes.device)
        pooled = (antennas * identity).repeat(len(links.counts), 1, 1).index_add_(0, links.aps, shapes)
        powers, directions = unit_spectrum(pooled)
        return powers[links.aps], directions[links.aps]

    def _shapes(self, frames: Tensor, choice: LinkChoice) -> tuple[Tensor, Tensor | None]:
        """The eigenvalues with mean 1, and the eigenvectors, where the sightings are worth so many ``frames``."""
        prior_shapes, prior_directions = self._pooled_spectrum if choice.pooled else self.stated.spectrum
        if choice.prior_frames == math.inf:
            return prior_shapes, prior_directions
        trust = (frames / (frames + choice.prior_frames))[:, None]
        shapes, directions = self._sample_spectrum
        if prior_directions is None:
            return trust * shapes + 1 - trust, directions
        return unit_spectrum(
            _matrices(trust * shapes, directions) + _matrices((1 - trust) * prior_shapes, prior_directions)
        )

    def _steady(self, powers: Tensor, frames: Tensor, shares: Tensor | float | None) -> Tensor | None:
        standing_out = powers[:, -1] - (powers[:, 0] if self.stated.antennas > 1 else 0)
        if shares is None:
            stated = self.stated.links.steady
            return None if stated is None else torch.minimum(stated * powers.sum(1), standing_out)
        fading = (1 - shares) * (1 + 1 / frames)
        return (1 - fading).clamp(min=0) * standing_out


def _matrices(powers: Tensor, directions: Tensor) -> Tensor:
    return (directions * powers[:, None]) @ directions.mH


def _moments(sightings: Sightings, vectors: Tensor, weights: Tensor, n_links: int) -> Tensor:
    """Each link's Σ weight·v·vᴴ, [E, M, M], for ``vectors`` [S, M]."""
    antennas = vectors.shape[1]
    total, rows = vectors.new_zeros(n_links, antennas, antennas), max(_ENTRIES // antennas**2, 1)
    for links, own in zip(sightings.links.split(rows), (vectors * weights.sqrt()[:, None]).split(rows), strict=True):
        total.index_add_(0, links, outer(own))
    return total


def powers_along(sightings: Sightings, directions: Tensor | None) -> Tensor:
    """[S, M]: |uᴴ·r|² for each of the links' ``directions``, [E, M, M]."""
    if directions is None:
        return sightings.estimates.abs().square()
    rows = max(_ENTRIES // directions.shape[-1] ** 2, 1)
    pieces = zip(sightings.links.split(rows), sightings.estimates.split(rows), strict=True)
    return torch.cat([(directions[links] * own.conj()[..., None]).sum(1).abs().square() for links, own in pieces])
