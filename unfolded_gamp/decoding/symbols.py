"""The denoiser of the joint decoder: a user's symbols and its channels, from r_j = s_j·x + CN(0, τ_j) at each AP.

It starts from the pilot's Gaussian belief about x, and folds the symbols in one by one. Each is a mixture over the
constellation, whose likelihood adds to the evidence of activity, and whose moments are the next belief. What is then
said of a symbol leaves out what that symbol added.

A vector is held as M + 1 entries: its coordinate along h, and what lies across h. Variances have these two *parts*.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Self

import torch
from torch import Tensor

from unfolded_gamp.decoding.candidates import Candidates
from unfolded_gamp.decoding.linear_step import squared
from unfolded_gamp.system.payload import Constellation


class Gaussian(NamedTuple):
    """``mean``, [..., F, U, K, M + 1], and ``variance`` in each dimension of a part, [..., F, U, K, 2]."""

    mean: Tensor
    variance: Tensor


class Folded(NamedTuple):
    """Of users who are taken to be active.

    Attributes:
        evidence: [F, C], ln p(data | active)/p(data | inactive).
        log_likelihoods: [J, F, C, Q], of each symbol's points.
        channels: x, given all the symbols.
        signals: each z_j = s_j·x.
    """

    evidence: Tensor
    log_likelihoods: Tensor
    channels: Gaussian
    signals: Gaussian


def split(vectors: Tensor, directions: Tensor) -> Tensor:
    """[..., M] to [..., M + 1]."""
    along = torch.linalg.vecdot(directions, vectors)[..., None]
    return torch.cat([along, torch.addcmul(vectors, along, directions, value=-1)], -1)


def joined(entries: Tensor, directions: Tensor) -> Tensor:
    """The inverse of `split`."""
    return torch.addcmul(entries[..., 1:], entries[..., :1], directions)


def by_part(entries: Tensor) -> Tensor:
    """Sums: [..., M + 1] to [..., 2]."""
    return entries @ _parts(entries.shape[-1], entries.dtype, entries.device)


@cache
@torch.inference_mode(False)
def _parts(count: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """[M + 1, 2]. A product is far quicker than a sum over so short an axis."""
    first = torch.arange(count, device=device) == 0
    return torch.stack([first, ~first], 1).to(dtype)


def scaled(entries: Tensor, factors: Tensor) -> Tensor:
    """Each part by its own of ``factors``, [..., 2]."""
    return torch.cat([entries[..., :1] * factors[..., :1], entries[..., 1:] * factors[..., 1:]], -1)


@dataclass(frozen=True)
class SymbolDenoiser:
    """The points of a constellation lie on R *rings*, and the points of a ring share most of the work.

    Attributes:
        dimensions: [F, U, 1, 2], of each part: 1, and one less than the live antennas.
        powers: [R], of the rings.
        on_ring: [Q, R], 1 where a point lies on a ring.
    """

    candidates: Candidates
    constellation: Constellation
    dimensions: Tensor
    powers: Tensor
    on_ring: Tensor

    @classmethod
    def of(cls, candidates: Candidates, constellation: Constellation, antennas: Tensor) -> Self:
        """``antennas``, [F, U], are the live ones."""
        powers = squared(constellation.points)
        on_ring = (powers.round(decimals=6)[:, None] == powers.round(decimals=6).unique()).double()
        dimensions = torch.stack([torch.ones_like(antennas), antennas - 1], -1)[:, :, None]
        return cls(candidates, constellation, dimensions, powers @ on_ring / on_ring.sum(0), on_ring)

    def __call__(self, prior: Gaussian, seen: Gaussian) -> Folded:
        """``prior`` is the pilot's belief about x, and ``seen`` holds each r_j and τ_j."""
        beliefs, evidence = [prior], torch.zeros_like(self.candidates.users, dtype=prior.variance.dtype)
        for mean, variance in zip(seen.mean, seen.variance, strict=True):
            mixture = _Mixture(self, beliefs[-1], Gaussian(mean, variance))
            evidence = evidence + mixture.log_likelihoods.logsumexp(-1) - math.log(len(self.on_ring))
            beliefs.append(mixture.channels())
        mixture = _Mixture(self, _leaving_each_out(beliefs), seen)
        return Folded(evidence, mixture.log_likelihoods, beliefs[-1], mixture.signals())


def _leaving_each_out(beliefs: list[Gaussian]) -> Gaussian:
    """For each symbol, the last of the J + 1 ``beliefs`` less what that symbol added."""
    means, variances = (torch.stack(each) for each in zip(*beliefs, strict=True))
    precisions = variances.reciprocal()
    weighted = scaled(means, precisions)
    rest = precisions[-1] - precisions.diff(dim=0)
    # Where later symbols have cast doubt on an earlier one, too little may be left. The belief before it then serves.
    sound = (rest > torch.minimum(precisions[0], precisions[-1]) / 2).double()
    variance = torch.lerp(precisions[:-1], rest, sound).reciprocal()
    without = scaled(weighted[-1] - weighted.diff(dim=0), sound * variance) + scaled(means[:-1], 1 - sound)
    return Gaussian(without, variance)


class _Mixture:
    """For x ~ CN(μ, v) and a point s of power ρ, r is CN(s·μ, D) with D = ρ·v + τ. The last axes are [R, 2]."""

    def __init__(self, denoiser: SymbolDenoiser, belief: Gaussian, seen: Gaussian) -> None:
        self.belief, self.seen, self.dimensions = belief, seen, denoiser.dimensions
        candidates, points, on_ring = denoiser.candidates, denoiser.constellation.points, denoiser.on_ring
        axis = seen.mean.ndim - 4
        self.power = denoiser.powers[:, None]
        self.variance, self.tau = belief.variance[..., None, :], seen.variance[..., None, :]
        self.own = by_part(squared(belief.mean))[..., None, :]
        self.received = by_part(squared(seen.mean))[..., None, :]
        self.product = by_part(belief.mean.conj() * seen.mean)[..., None, :]
        self.inverse = (self.power * self.variance + self.tau).reciprocal()
        explained = self.power * self.inverse * (self.received * self.variance / self.tau - self.own)
        level = (explained + self.dimensions[..., None, :] * (self.tau * self.inverse).log()).sum(-1)
        matched = torch.view_as_real((self.product * self.inverse).sum(-1))
        fused = candidates.fuse(torch.cat([level[..., None], 2 * matched], -1).flatten(-2), axis)
        # A point's log-likelihood, and a ring's moments, are linear in 1, Re s and Im s.
        terms = torch.stack([torch.ones_like(points.real), points.real, points.imag], -1)
        terms = (on_ring[..., None] * terms[:, None]).flatten(1)
        self.log_likelihoods = fused @ terms.T
        moments = candidates.spread(self.log_likelihoods.softmax(-1) @ terms, axis).unflatten(-1, (-1, 3))
        self.share, self.point = moments[..., :1], torch.complex(moments[..., 1:2], moments[..., 2:])

    def channels(self) -> Gaussian:
        """Given s, x has the mean (τ·μ + v·conj(s)·r)/D and the variance v·τ/D."""
        kept, taken = self.tau * self.inverse, self.variance * self.inverse
        mean = self._combined(self.share * kept, self.point.conj() * taken)
        return Gaussian(mean, self._variance(mean, self._second_moment(kept, taken)))

    def signals(self) -> Gaussian:
        """The same for s·x."""
        kept, taken = self.tau * self.inverse, self.variance * self.inverse
        mean = self._combined(self.point * kept, self.share * self.power * taken)
        return Gaussian(mean, self._variance(mean, self.power * self._second_moment(kept, taken)))

    def _combined(self, of_belief: Tensor, of_seen: Tensor) -> Tensor:
        return scaled(self.belief.mean, of_belief.sum(-2)) + scaled(self.seen.mean, of_seen.sum(-2))

    def _second_moment(self, kept: Tensor, taken: Tensor) -> Tensor:
        """Each ring's share of E‖x‖²."""
        apart = kept.square() * self.own + self.power * taken.square() * self.received
        within = self.dimensions[..., None, :] * taken * self.tau
        return self.share * (apart + within) + 2 * kept * taken * (self.point.conj() * self.product).real

    def _variance(self, mean: Tensor, second_moment: Tensor) -> Tensor:
        """Rounding cannot take it far below that of a known point. With one antenna, both parts are the first."""
        variance = (second_moment.sum(-2) - by_part(squared(mean))) / self.dimensions.clamp(min=1)
        least = (self.variance * self.tau * self.inverse * self.power.clamp(max=1)).amin(-2)
        variance = torch.maximum(variance, least)
        return variance.where(self.dimensions > 0, variance[..., :1])
