"""A group of APs that is processed as one batch, and its products with the pilots.

Tensors in `gamp` are real, with the axes [G, B, T, 2, M, X]: APs of the block, windows, frames, real and
imaginary part, antennas, and either links (X = E) or pilot symbols (X = L). An axis that a quantity does
not vary along has size 1. Pilots have unit norm, and powers are in units of each AP's noise variance.

Outside `layout` and `gamp`, samples are [B, T, U, L, M] complex, LLRs are [B, T, N], and estimates are [B, T, E, M]
complex.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import Any, Self

import torch
from torch import Tensor

from unfolded_gamp.layout.beams import Beams
from unfolded_gamp.layout.caching import DerivedOnce
from unfolded_gamp.layout.products import Matrices

FRAME, PART, ANTENNA = 2, 3, 4
_BY_LINK = ("users", "gains", "p_active", "nominal_energies", "weights")


def power(values: Tensor) -> Tensor:
    """|·|² of a complex quantity: [G, B, T, 2, M, X] to [G, B, T, 1, M, X]."""
    real, imaginary = values.chunk(2, PART)
    return (real * real).addcmul_(imaginary, imaginary)


def total_power(values: Tensor) -> Tensor:
    """`power`, summed over the antennas."""
    return power(values) if values.shape[ANTENNA] == 1 else (values * values).sum((PART, ANTENNA), keepdim=True)


def sum_antennas(values: Tensor) -> Tensor:
    return values if values.shape[ANTENNA] == 1 else values.sum(ANTENNA, keepdim=True)


def outer_products(vectors: Tensor, weights: Tensor) -> Tensor:
    """Σ_links weight·v·vᴴ over an AP's antennas, as the real [G, B, T, 2M, 2M] that acts the same way."""
    moments = (vectors * weights).flatten(3, 4) @ vectors.flatten(3, 4).mT
    # Each quarter meets the opposite one: added on the diagonal, and subtracted off it.
    quarters = moments.unflatten(-1, (2, -1)).unflatten(-3, (2, -1))
    return torch.addcmul(quarters, quarters.flip(-4, -2), _signs(moments)[:, None, :, None]).view(moments.shape)


def _signs(like: Tensor) -> Tensor:
    """[[1, -1], [-1, 1]]."""
    if torch.compiler.is_compiling():
        return 2 * torch.eye(2, dtype=like.dtype, device=like.device) - 1
    return _kept_signs(like.dtype, like.device)


@cache
@torch.inference_mode(False)
def _kept_signs(dtype: torch.dtype, device: torch.device) -> Tensor:
    return 2 * torch.eye(2, dtype=dtype, device=device) - 1


def mix_antennas(matrix: Tensor, samples: Tensor) -> Tensor:
    """Apply a matrix from `outer_products` to [G, B, T, 2, M, L]."""
    return (matrix @ samples.flatten(3, 4)).view(samples.shape)


class PilotMatrices(Matrices):
    """[G, 2L, E], real parts above imaginary parts."""

    @DerivedOnce
    def powers(self) -> Matrices:
        """|a|², [G, L, E]. Formed only for per-entry variances."""
        real, imaginary = self.values.chunk(2, 1)
        return Matrices(torch.addcmul(real * real, imaginary, imaginary), self.pack)

    @DerivedOnce
    def factors(self) -> tuple[Tensor, Tensor]:
        """`_factors` of the pilots. Formed only for EP."""
        return _factors(self.values)

    @DerivedOnce
    def double_factors(self) -> tuple[Tensor, Tensor]:
        return _factors(self.values.double())

    @DerivedOnce
    def outer_products(self) -> Tensor:
        """[G, E, L²]: each a·aᴴ as its real plus its imaginary part, which determines a Hermitian matrix."""
        left, right = _factors(self.values)
        return (left.mT @ right).flatten(2)

    @DerivedOnce
    def double_outer_products(self) -> Tensor:
        left, right = _factors(self.values.double())
        return (left.mT @ right).flatten(2)

    @DerivedOnce
    def span(self) -> tuple[Tensor, Tensor, Tensor]:
        """A = Q·R for fewer links than symbols, in double precision: Q, [G, L, E] complex, and `_factors` of R."""
        basis, within = torch.linalg.qr(torch.complex(*self.values.double().chunk(2, 1)))
        return basis, *_factors(torch.cat([within.real, within.imag], 1))


def _factors(pilots: Tensor) -> tuple[Tensor, Tensor]:
    """(1 - j)·a and a, each [G, E, 2, L]. The first's transpose times the second is Re(a·aᴴ) + Im(a·aᴴ)."""
    real, imaginary = pilots.mT.chunk(2, -1)
    return torch.stack([real + imaginary, imaginary - real], 2), torch.stack([real, imaginary], 2)


@dataclass(frozen=True)
class Block:
    """APs padded to a common number of links. Padding has gain 0, so it adds no signal and no evidence.

    Attributes:
        rows: where these APs lie along the first axis of an `Observation`.
        counts: each AP's true number of links.
        users: [G, E] int64.
        matrices: the pilots, and what is derived from them once. Empty for state evolution.
        gains: [G, 1, 1, 1, 1, E].
        p_active: [G, 1, 1, 1, 1, E].
        nominal_energies: [G, 1, 1, 1, 1, E], the squared pilot norms that the AMP baselines take for 1.
        weights: [G, 1, 1, 1, 1, E], turns |x|² into the input's units, up to one common factor.
        interference: [G, 1, 1, 1, 1, 1], mean power per sample from outside coverage.
        white_pilots: the network's pilots are like independent zero-mean entries, as GAMP assumes.
        tabulate: the network is small enough to keep `PilotMatrices.outer_products`.
        most_active: the expected number of active links at the deployment's busiest AP.
        most_strong: the most links of one AP here that `layout.precision` keeps exact.
        tiers: in a `ranked` block, its links as consecutive blocks.
        places: in a `ranked` block, [G, E], where each link of the original went.
        beams: the links' covariances, where any link of the network has one that is not gain·I.
    """

    rows: slice
    counts: tuple[int, ...]
    users: Tensor
    matrices: PilotMatrices
    gains: Tensor
    p_active: Tensor
    nominal_energies: Tensor
    weights: Tensor
    interference: Tensor
    white_pilots: bool = True
    tabulate: bool = False
    most_active: float = 0.0
    most_strong: int = 0
    tiers: tuple["Block", ...] = ()
    places: Tensor | None = None
    beams: Beams | None = None

    @property
    def pilots(self) -> Tensor:
        """[G, 2L, E], real parts above imaginary parts."""
        return self.matrices.values

    @property
    def pilot_length(self) -> int:
        return self.pilots.shape[1] // 2

    @DerivedOnce
    def stated_noise(self) -> Tensor:
        """Thermal noise plus `interference`."""
        return 1 + self.interference

    def ranked(self, cuts: list[int]) -> Self:
        """With each AP's links in order of falling gain, and in tiers that end at ``cuts``. Padding stays last."""
        order = self.gains.flatten(1).argsort(descending=True, stable=True)
        whole = self._with_links(lambda values: _reorder(values, order))
        edges = sorted({0, order.shape[1], *(min(cut, order.shape[1]) for cut in cuts)})
        tiers = [whole._span(start, stop) for start, stop in pairwise(edges)]
        return replace(whole, tiers=tuple(tiers), places=order.argsort())

    def _span(self, start: int, stop: int) -> Self:
        strong = max(min(self.most_strong, stop) - start, 0)
        return replace(self._with_links(lambda values: values[..., start:stop]), most_strong=strong)

    def _with_links(self, pick: Callable[[Tensor], Tensor]) -> Self:
        picked: dict[str, Any] = {name: pick(getattr(self, name)) for name in _BY_LINK}
        return replace(self, matrices=replace(self.matrices, values=pick(self.pilots)), **picked)

    def unranked(self, by_link: Tensor) -> Tensor:
        """[G, ..., E] in the original order of the links."""
        return by_link if self.places is None else _reorder(by_link, self.places)

    def project(self, channels: Tensor) -> Tensor:
        """A·x: [G, B, T, 2, M, E] to [G, B, T, 2, M, L]."""
        by_real, by_imaginary = self.matrices.times(channels, transposed=True).contiguous().chunk(2, -1)
        return torch.addcmul(by_real, by_imaginary.flip(PART), _signs(by_real)[1, :, None, None])

    def correlate(self, samples: Tensor, plus: Tensor | None = None) -> Tensor:
        """plus + Aᴴ·s: [G, B, T, 2, M, L] to [G, B, T, 2, M, E]."""
        rows = torch.cat([samples, samples.flip(PART).mul_(_signs(samples)[0, :, None, None])], -1)
        product = self.matrices.times(rows).contiguous()
        return product if plus is None else product.add_(plus)

    def project_variances(self, variances: Tensor) -> Tensor:
        """|A|²·ν: [G, B, T, 1, M, E] to [G, B, T, 1, M, L]."""
        return self.matrices.powers.times(variances, transposed=True).contiguous()

    def correlate_variances(self, variances: Tensor) -> Tensor:
        """(|A|²)ᵀ·ν: [G, B, T, 1, M, L] to [G, B, T, 1, M, E]."""
        return self.matrices.powers.times(variances).contiguous()

    def gather(self, by_user: Tensor) -> Tensor:
        """[B, T, N] to [G, B, T, 1, 1, E]."""
        windows, frames, _ = by_user.shape
        picked = by_user.gather(2, self.users.flatten().expand(windows, frames, -1))
        return picked.view(windows, frames, len(self.counts), 1, 1, -1).permute(2, 0, 1, 3, 4, 5)

    def add_to_users(self, by_user: Tensor, by_link: Tensor) -> None:
        """Add [G, B, T, 1, M or 1, E] into [B, T, N], in place."""
        flat = sum_antennas(by_link).permute(1, 2, 0, 3, 4, 5).flatten(2)
        by_user.scatter_add_(2, self.users.flatten().expand_as(flat), flat)


def _reorder(values: Tensor, order: Tensor) -> Tensor:
    """[G, ..., E] by ``order``, [G, E]."""
    return values.gather(-1, order.view(len(order), *(1,) * (values.ndim - 2), -1).expand_as(values))
