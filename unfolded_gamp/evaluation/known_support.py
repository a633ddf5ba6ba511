"""The channels of known senders at one AP, for F frames at once, in double precision and in units of the AP's noise.

With x_k ~ CN(0, R_k) on the antennas, a frame is Y = Σₖ a_k·x_kᵀ + noise, and the MMSE estimate is
x̂_k = R_k·(a_kᴴ·Σ⁻¹·Y)ᵀ, where Σ is the covariance of Y. Senders with R = gain·I need one L×L factorisation. The others
couple the antennas, and leave a system of M·min(L, senders) unknowns.

Two things are not Gaussian: the steady part of a link, whose phase alone is random, and samples that were quantised,
clipped or hit by impulses. Expectation propagation stands a Gaussian in for each, and solves again.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_gamp.hardware import require_memory

_ROUNDS, _DAMPING = 10, 0.7
# The least share of a prediction's variance that a sample counts as removing.
_LEAST_INFORMATION = 0.02
# Of a phase's posterior variance over that of what is seen of it. At 1 its Gaussian would be infinitely wide.
_STEEPEST = 0.9
# Noise this far below the senders' total power is lost in rounding, and would leave Σ singular.
_ROUNDING = 1e-14

# From the mean and variance of each Gaussian sample, [F, L, M], to those given what was observed of it.
Output = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class Isotropic(NamedTuple):
    """Senders with R = gain·I: ``pilots`` [F, L, K] and ``gains`` [F, K]. Padding has gain 0."""

    pilots: Tensor
    gains: Tensor


class Directed(NamedTuple):
    """Senders with ``pilots`` [F, L, X] and ``covariances`` [F, X, M, M], which are 0 for padding.

    ``steady``, [F, X, M], is m, if a channel is exp(jφ)·m plus fading. The covariance includes m·mᴴ.
    """

    pilots: Tensor
    covariances: Tensor
    steady: Tensor | None = None


class Samples(NamedTuple):
    """``values`` [F, L, M], and which are ``present``, [F, L, M or 1]. ``noise``, [F, 1, 1], is their Gaussian part."""

    values: Tensor
    present: Tensor
    noise: Tensor
    output: Output | None = None


def estimate_channels(samples: Samples, isotropic: Isotropic, directed: Directed | None) -> tuple[Tensor, Tensor]:
    """x̂ of the ``isotropic`` senders, [F, K, M], and of the ``directed`` ones, [F, X, M]."""
    pilots, gains = isotropic
    frames, length, antennas = samples.values.shape
    if directed is None:
        directed = Directed(pilots[..., :0], pilots.new_zeros(frames, 0, antennas, antennas))
    alike = samples.output is None and samples.present.shape[2] == 1
    size = working_entries(length, antennas, isotropic=gains.shape[1], directed=directed.pilots.shape[2], alike=alike)
    require_memory(64 * frames * size, "the oracle", pilots.device)
    shared = _gram(pilots, gains)
    powers = shared.diagonal(dim1=1, dim2=2).real[..., None]
    powers = powers + directed.pilots.abs().square() @ directed.covariances.diagonal(dim1=2, dim2=3).real
    noise = torch.maximum(samples.noise, _ROUNDING * powers.sum((1, 2), keepdim=True))

    values, excess = samples.values, torch.zeros_like(noise)
    if samples.output is not None:
        values, excess = _as_gaussian(samples.output, torch.zeros_like(values), powers + noise)
    steady = None if directed.steady is None else _SteadyParts.unknown(directed)
    rounds = 1 if samples.output is None and steady is None else _ROUNDS
    for remaining in reversed(range(rounds)):
        solved = _Solution(
            residual=values if steady is None else values - directed.pilots @ steady.means,
            precision=samples.present / (noise + excess),
            shared=shared,
            directed=directed if steady is None else steady.senders,
        )
        if remaining and samples.output is not None:
            spread = torch.where(samples.present, solved.diagonal, 1).reciprocal()
            predicted = values - solved.score * spread
            new_values, new_excess = _as_gaussian(samples.output, predicted, torch.maximum(spread - excess, noise))
            values, total = _damped((values, noise + excess), (new_values, noise + new_excess))
            excess = total - noise
        if remaining and steady is not None:
            steady = steady.after(solved)
    fading = (solved.directed.covariances @ solved.matched[..., None])[..., 0]
    return gains[..., None] * (pilots.mH @ solved.score), fading if steady is None else fading + steady.means


def working_entries(length: int, antennas: int, *, isotropic: int, directed: int, alike: bool) -> int:
    """About how many complex numbers one frame takes, with so many senders, if its antennas' noise is ``alike``."""
    unknowns = antennas * min(length, directed)
    return length * (isotropic + length * (1 if alike else antennas)) + unknowns * antennas * directed


def _gram(pilots: Tensor, gains: Tensor) -> Tensor:
    """A·diag(gains)·Aᴴ. Its real plus its imaginary part determines it, and takes half the products."""
    real, imaginary = pilots.real, pilots.imag
    packed = ((real + imaginary) * gains[:, None]) @ real.mT + ((imaginary - real) * gains[:, None]) @ imaginary.mT
    return torch.complex(packed + packed.mT, packed - packed.mT) / 2


def _as_gaussian(output: Output, predicted: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The sample, and the variance of added Gaussian noise, that would give the ``output``'s posterior."""
    mean, left = output(predicted, variance)
    removed = (1 - left / variance).clamp(_LEAST_INFORMATION, 1)
    return predicted + (mean - predicted) / removed, variance / removed - variance


def _damped(old: tuple[Tensor, Tensor], new: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    """A Gaussian's mean and variance, blended by precision, so that the variance can fall by orders in one round."""
    (old_mean, old_variance), (new_mean, new_variance) = old, new
    kept, taken = (1 - _DAMPING) / old_variance, _DAMPING / new_variance
    return (kept * old_mean + taken * new_mean) / (kept + taken), 1 / (kept + taken)


def _inverse_root(matrix: Tensor) -> Tensor:
    """W with Wᴴ·W = (I + ``matrix``)⁻¹."""
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return torch.linalg.solve_triangular(torch.linalg.cholesky(matrix + identity), identity, upper=False)


class _Solution:
    """Σ⁻¹ applied to a ``residual``, [F, L, M].

    Each antenna is whitened against its noise, of ``precision`` [F, L, M or 1], and the isotropic senders, whose
    covariance is ``shared``, [F, L, L]. The whitened pilots of the directed senders are then Q·T, and only the span of
    Q couples the antennas.

    Attributes:
        score: Σ⁻¹·residual, [F, L, M].
        matched: aᴴ·score for each directed sender, [F, X, M].
    """

    def __init__(self, *, residual: Tensor, precision: Tensor, shared: Tensor, directed: Directed) -> None:
        self.directed = directed
        antennas = residual.shape[2]
        roots = precision.sqrt().mT
        self._whitener = _inverse_root(shared[:, None] * roots[..., None] * roots[..., None, :]) * roots[..., None, :]
        whitened = torch.einsum("fmil,flm->fmi", self._whitener, residual)
        self._basis, within = torch.linalg.qr(self._whitener @ directed.pilots[:, None])
        self._within = within.expand(-1, antennas, -1, -1)
        coupling = torch.einsum("fmix,fxmn->fminx", self._within, directed.covariances)
        coupling = torch.einsum("fminx,fnjx->fminj", coupling, self._within.conj()).flatten(3).flatten(1, 2)
        coupling.diagonal(dim1=1, dim2=2).add_(1)
        self._factor = torch.linalg.cholesky(coupling)
        inside = torch.einsum("fmli,fml->fmi", self._basis.conj(), whitened)
        solved = torch.cholesky_solve(inside.flatten(1)[..., None], self._factor).view(inside.shape)
        whitened = whitened + torch.einsum("fmli,fmi->fml", self._basis, solved - inside)
        self.score = torch.einsum("fmil,fmi->flm", self._whitener.conj(), whitened)
        # Not from the score, whose rounding a strong sender's covariance would magnify.
        self.matched = torch.einsum("fmix,fmi->fxm", self._within.conj(), solved)

    @cached_property
    def diagonal(self) -> Tensor:
        """Of Σ⁻¹, [F, L, M]."""
        antennas, rank = self._within.shape[1:3]
        inside = self._basis.mH @ self._whitener
        outside = (self._whitener - self._basis @ inside).abs().square().sum(2)
        inverse = torch.cholesky_inverse(self._factor).reshape(len(inside), antennas, rank, antennas, rank)
        by_antenna = inverse.diagonal(dim1=1, dim2=3).permute(0, 3, 1, 2)
        return (outside + (inside.conj() * (by_antenna @ inside)).real.sum(2)).mT

    def information(self, directions: Tensor) -> Tensor:
        """vᴴ·Σ⁻¹·v, [F, X], for the signal v of each directed sender's channel ``directions``, [F, X, M]."""
        signals = (self._within * directions.mT[:, :, None]).flatten(1, 2)
        return torch.linalg.solve_triangular(self._factor, signals, upper=False).abs().square().sum(1)


@dataclass(frozen=True)
class _SteadyParts:
    """CN(``mean``, ``variance``), [F, X] each, in place of every steady part's exp(jφ)."""

    stated: Directed
    parts: Tensor
    mean: Tensor
    variance: Tensor

    @classmethod
    def unknown(cls, stated: Directed) -> "_SteadyParts":
        assert stated.steady is not None
        zero = torch.zeros_like(stated.steady[..., 0])
        return cls(stated, stated.steady, mean=zero, variance=zero.real + 1)

    @property
    def means(self) -> Tensor:
        """Of the channels, [F, X, M]."""
        return self.mean[..., None] * self.parts

    @property
    def senders(self) -> Directed:
        """With the covariances about those means."""
        along = self.parts[..., None] * self.parts[..., None, :].conj()
        return Directed(self.stated.pilots, self.stated.covariances + (self.variance - 1)[..., None, None] * along)

    def after(self, solved: _Solution) -> "_SteadyParts":
        """Seen as r = exp(jφ) + CN(0, τ), a phase has the von Mises posterior of concentration 2|r|/τ."""
        information = solved.information(self.parts)
        heard = information > _ROUNDING
        spread = torch.where(heard, information, 1).reciprocal()
        seen = self.mean + (self.parts.conj() * solved.matched).sum(-1) * spread
        noise = torch.maximum(spread - self.variance, _ROUNDING * spread)
        concentration = 2 * seen.abs() / noise
        length = torch.special.i1e(concentration) / torch.special.i0e(concentration)
        slope = ((1 - length.square()).clamp(min=_ROUNDING) / noise).clamp(max=_STEEPEST)
        mean = (length * seen.sgn() - slope * seen) / (1 - slope)
        mean, variance = _damped((self.mean, self.variance), (mean, noise * slope / (1 - slope)))
        return _SteadyParts(self.stated, self.parts, mean.where(heard, 0), variance.where(heard, 1))
