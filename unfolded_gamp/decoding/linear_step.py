"""Expectation propagation's linear step on y_j = Σₖ cₖ·zₖⱼ + noise, at each AP and for each symbol j.

zₖⱼ = sₖⱼ·xₖ is a user's symbol times its channel. Not knowing the channel spreads it over all antennas, but not knowing
the symbol spreads it only *along* the channel's direction h. So z has two variances: along h, and across it. The first
lets the antennas tell users apart whose codes do not. With α across and α + β along,

    Σ = (noise + Σₖ αₖ·cₖ·cₖᴴ) ⊗ I + Σₖ βₖ·(cₖ ⊗ hₖ)·(cₖ ⊗ hₖ)ᴴ.

The first term is whitened, and Woodbury's identity takes the second. Symbols that share their variances share Σ.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor, einsum

from unfolded_gamp.decoding.samples import Samples

# A factor moves this far in a round. Where the posterior's variance is above `_STEEPEST` of the extrinsic one, the
# factor would be very wide, and a crowd of users would overshoot together.
DAMPING, _STEEPEST = 0.5, 0.7
_TINY = 1e-30


class Factors(NamedTuple):
    """For each z's prior: ``mean`` [J, F, U, K, M], and ``variance`` [J or 1, F, U, K, 2], along and across."""

    mean: Tensor
    variance: Tensor

    def towards(self, other: Self) -> Self:
        return type(self)(self.mean.lerp(other.mean, DAMPING), self.variance.lerp(other.variance, DAMPING))


class Solved(NamedTuple):
    """Given a z's factor, the samples say that it is the factor's mean plus ``matched``/``information``, with noise τ.

    Attributes:
        matched: cᴴ·Σ⁻¹·residual, [J, F, U, K, M].
        information, tau: [J or 1, F, U, K, 2], along and across.
        alone: [J or 1, F, U, K, 1], the τ of a user without any other.
        score: Σ⁻¹·residual, [J, F, U, S, M].
        whitener: [J or 1, F, U, S, S], of Σ's first term.
        samples: for the next step, with the noise and the output channel's answer that this one suggests.
    """

    matched: Tensor
    information: Tensor
    tau: Tensor
    alone: Tensor
    score: Tensor
    whitener: Tensor
    samples: Samples


class Directions(NamedTuple):
    """h, [F, U, K, M], of unit norm or zero. At an AP, the ``most`` links with the largest β get theirs."""

    vectors: Tensor
    most: int


def squared(values: Tensor) -> Tensor:
    return torch.addcmul(values.real.square(), values.imag, values.imag)


def slope_and_variance(posterior_variance: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
    """a, and the variance of the factor that would give this posterior. Its mean is (posterior's - a·r)/(1 - a)."""
    slope = (posterior_variance / tau).clamp(max=_STEEPEST)
    return slope, tau * slope / (1 - slope)


def inverse_root(gram: Tensor) -> Tensor:
    """R, with Rᴴ·R the inverse of I + ``gram``."""
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    return torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gram + identity).L, identity, upper=False)


def whitener_of(samples: Samples, codes: Tensor, variances: Tensor) -> Tensor:
    """W, [J or 1, F, U, S, S], with Wᴴ·W the inverse of noise + Σₖ variance·c·cᴴ."""
    roots = (samples.weights / samples.noise[..., None]).sqrt()
    gram = einsum("jfusk,futk->jfust", codes * variances[..., None, :], codes.conj())
    return inverse_root(gram * (roots[..., None] * roots[..., None, :])) * roots[..., None, :]


def solve(samples: Samples, codes: Tensor, factors: Factors, directions: Directions | None = None) -> Solved:
    """For ``codes`` [F, U, S, K]. Without ``directions``, a z's two variances count as their mean."""
    antennas = samples.antennas[..., None]
    along, across = factors.variance.unbind(-1)
    energies, excess = squared(codes).sum(2), torch.zeros_like(along)
    if directions is not None:
        chosen = ((along - across) * energies).sum(0).topk(min(directions.most, along.shape[-1])).indices
        excess = (along - across).clamp(min=0) * excess[0].scatter(-1, chosen, 1)
    across = across + (along - across - excess) / antennas
    whitener = whitener_of(samples, codes, across)
    whitened = whitener @ codes
    residual = samples.values - einsum("fusk,jfukm->jfusm", codes, factors.mean)
    residual = einsum("jfuts,jfusm->jfutm", whitener, residual)
    information = squared(whitened).sum(-2)[..., None].expand(-1, -1, -1, -1, 2)
    diagonal = squared(whitener).sum(-2)
    if directions is not None:
        term = _Directed.of(whitened, directions.vectors, chosen=chosen, excess=excess)
        residual = term.applied_to(residual)
        lost_along, lost = term.along(whitened, directions.vectors), term.in_all(whitened)
        information = information - torch.stack([lost_along, (lost - lost_along) / (antennas - 1).clamp(min=1)], -1)
        diagonal = diagonal - term.in_all(whitener) / antennas
    # Rounding aside, the information is at least that of one user among all the power, and τ at least the noise.
    power = samples.noise + (torch.maximum(along, across) * energies).sum(-1)
    heard = (samples.weights[..., None, :] @ squared(codes))[..., 0, :, None].clamp(min=_TINY)
    information = torch.maximum(information, 0.1 * heard / power[..., None, None])
    own = torch.stack([across + excess, across], -1)
    alone = samples.noise[..., None, None] / heard
    tau = torch.maximum(information.reciprocal() - own, alone)
    score = einsum("jfuts,jfutm->jfusm", whitener.conj(), residual)
    found, expected = squared(score).sum((3, 4)).mean(0), diagonal.sum(3).mean(0) * antennas[..., 0]
    following = samples.after(score, diagonal).with_noise_scaled(torch.where(expected > 0, found / expected, 1))
    matched = einsum("fusk,jfusm->jfukm", codes.conj(), score)
    return Solved(matched, information, tau, alone, score, whitener, following)


class _Directed(NamedTuple):
    """Σ's second term after whitening, V·Vᴴ, for X links. A column of V is b ⊗ h, with b the whitened code times √β.

    Attributes:
        codes: b, [J or 1, F, U, S, X].
        directions: h, [F, U, X, M].
        inverse: (I + Vᴴ·V)⁻¹, [J or 1, F, U, X, X].
    """

    codes: Tensor
    directions: Tensor
    inverse: Tensor

    @classmethod
    def of(cls, whitened: Tensor, directions: Tensor, *, chosen: Tensor, excess: Tensor) -> Self:
        amplitudes = excess.take_along_dim(chosen[None], -1).sqrt()
        codes = whitened.take_along_dim(chosen[None, :, :, None], -1) * amplitudes[..., None, :]
        directions = directions.take_along_dim(chosen[..., None], 2)
        root = inverse_root((codes.mH @ codes) * (directions.conj() @ directions.mT))
        return cls(codes, directions, root.mH @ root)

    def applied_to(self, residual: Tensor) -> Tensor:
        """(I + V·Vᴴ)⁻¹·residual."""
        matched = (einsum("jfusx,jfusm->jfuxm", self.codes.conj(), residual) * self.directions.conj()).sum(-1)
        weights = einsum("jfuxy,jfuy->jfux", self.inverse, matched)
        return residual - einsum("jfusx,jfuxm->jfusm", self.codes, weights[..., None] * self.directions)

    def along(self, columns: Tensor, directions: Tensor) -> Tensor:
        """The information that it takes from each whitened column along that column's direction."""
        overlaps = (columns.mH @ self.codes) * (directions.conj() @ self.directions.mT)
        return torch.linalg.vecdot(overlaps, overlaps @ self.inverse).real

    def in_all(self, columns: Tensor) -> Tensor:
        """The same, summed over M orthogonal directions."""
        overlaps = columns.mH @ self.codes
        return torch.linalg.vecdot(overlaps, overlaps @ (self.inverse * (self.directions @ self.directions.mH))).real
