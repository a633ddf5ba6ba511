"""Link covariances, laid out for detection. Shapes follow `layout.block`.

Each AP gets one orthonormal basis, its beams, in which its links' covariances are as nearly diagonal as possible.
Interference is a sum of such covariances, so one variance for each beam describes it. A link's own covariance is
not taken for diagonal: it is floor·I + F·Fᴴ, with as few columns in F as it needs. A steady part is a
multiple of F's first column, and the covariance is then that of the rest.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from unfolded_gamp.hardware import require_memory
from unfolded_gamp.layout.caching import DerivedOnce
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.links import Links, unit_spectrum

# The prior's cost grows with the square of the rank. Weaker directions of a link are averaged into its floor.
MOST_RANK = 8
# So are those that exceed its weakest by less than this share of that plus the noise, or by rounding alone.
_NEGLIGIBLE, _ROUNDING = 1e-3, 3e-7
# The steady part leaves at least this much of the strongest direction to F's first column.
_LEAST_FADING = 1e-3
# An AP's beams are fitted to this many of its strongest links.
_FITTED_LINKS, _FITTING_STEPS = 256, 25


class Spectra(NamedTuple):
    """Covariances as gain·(floor·I + F·Fᴴ), in noise units: [E], [E] and [E, M, rank] complex128.

    ``steady``, [E], is the steady part over F's first column.
    """

    gains: Tensor
    floors: Tensor
    factors: Tensor
    steady: Tensor | None = None


def link_spectra(deployment: Deployment, gains: Tensor) -> Spectra | None:
    """None if no link has a direction worth using, or a steady part. ``gains``, [E], are in noise units."""
    return spectra_of(deployment.links, gains, deployment.antennas)


def spectra_of(links: Links, gains: Tensor, antennas: int) -> Spectra | None:
    if antennas == 1:
        ones = torch.ones_like(gains)
        spectra = Spectra(gains, torch.zeros_like(gains), ones.to(torch.complex128)[:, None, None])
        return with_steady(spectra, links.steady) if links.steady is not None and links.steady.any() else None
    found = None if links.covariances is None else _directed_spectra(links.covariances, gains)
    return found if found is None or links.steady is None else with_steady(found, links.steady)


def with_steady(spectra: Spectra, shares: Tensor) -> Spectra:
    """With these ``shares``, [E], of the links' powers taken out of F's first column, as far as that holds them."""
    first, others = spectra.factors[..., :1], spectra.factors[..., 1:]
    taken = (shares / first.abs().square().mean((1, 2))).nan_to_num(0, 0).clamp(max=1 - _LEAST_FADING)
    factors = torch.cat([first * (1 - taken).sqrt()[:, None, None], others], -1)
    return spectra._replace(factors=factors, steady=(taken / (1 - taken)).sqrt())


def _directed_spectra(covariances: Tensor, gains: Tensor) -> Spectra | None:
    antennas = covariances.shape[-1]
    require_memory(64 * covariances.numel(), f"the covariances of {len(covariances):,} links", covariances.device)
    shares, directions = (part.flip(-1) for part in unit_spectrum(covariances))
    weakest = shares[:, -1:]
    kept = shares - weakest > _NEGLIGIBLE * (weakest + 1 / gains[:, None]) + _ROUNDING * antennas
    kept[:, MOST_RANK:] = False
    rank = int(kept.sum(1).max())
    if rank == 0:
        return None
    floors = (shares * ~kept).sum(1, keepdim=True) / (~kept).sum(1, keepdim=True)
    factors = directions * ((shares - floors) * kept).abs().sqrt()[:, None]
    return Spectra(gains, floors[:, 0], factors[..., :rank])


def fit_basis(factors: Tensor) -> Tensor:
    """The unitary [G, M, M] whose columns u maximise Σ_links Σ_u (uᴴ·F·Fᴴ·u)², for ``factors`` [G, E, M, rank].

    That sum is convex, so the unitary matrix nearest to its gradient never lowers it. For a line array the result
    is close to the DFT, but no geometry is assumed.
    """
    columns = factors.cpu().transpose(1, 2).flatten(2)
    links = factors.shape[1]
    basis = torch.linalg.eigh(columns @ columns.mH).eigenvectors
    for _ in range(_FITTING_STEPS):
        along = (basis.mH @ columns).unflatten(2, (links, -1))
        gradient = columns @ (along * (along * along.conj()).sum(-1, keepdim=True)).flatten(2).mH
        # Beams that no link reaches stay as they are.
        left, _, right = torch.linalg.svd(gradient + 1e-6 * basis)
        basis = left @ right
    return basis.to(factors.device)


@dataclass(frozen=True)
class Beams:
    """One block's covariances, in noise units and in each AP's beams.

    Attributes:
        basis: [G, 1, 1, 2M, 2M], the real matrix that takes beams to antennas.
        floors: [G, 1, 1, 1, 1, E].
        factors: [G, 1, 1, 2, M, rank, E].
        steady: [G, 1, 1, 1, E], the steady part over F's first column. None where all links fade.
    """

    basis: Tensor
    floors: Tensor
    factors: Tensor
    steady: Tensor | None = None

    @classmethod
    def of_links(cls, spectra: Spectra, spans: list[slice], dtype: torch.dtype) -> Self:
        """For the APs whose links are ``spans``."""

        def by_ap(values: Tensor) -> Tensor:
            return pad_sequence([values[span] for span in spans], batch_first=True)

        scale = by_ap(spectra.gains)
        floors = by_ap(spectra.floors)
        factors = by_ap(spectra.factors)
        strongest = scale.argsort(descending=True, stable=True)[:, :_FITTED_LINKS]
        whole = factors
        if spectra.steady is not None:
            first = factors[..., :1] * (1 + by_ap(spectra.steady).square()).sqrt()[..., None, None]
            whole = torch.cat([first, factors[..., 1:]], -1)
        basis = fit_basis(whole.take_along_dim(strongest[..., None, None], 1))
        turned = torch.view_as_real(basis.mH[:, None] @ factors * scale.sqrt()[..., None, None])
        real = torch.cat([torch.cat([basis.real, -basis.imag], 2), torch.cat([basis.imag, basis.real], 2)], 1)
        return cls(
            basis=real.to(dtype)[:, None, None],
            floors=(floors * scale).to(dtype)[:, None, None, None, None],
            factors=turned.permute(0, 4, 2, 3, 1).to(dtype).contiguous()[:, None, None],
            steady=None if spectra.steady is None else by_ap(spectra.steady).to(dtype)[:, None, None, None],
        )

    @property
    def rank(self) -> int:
        return self.factors.shape[-2]

    @DerivedOnce
    def powers(self) -> Tensor:
        """[G, 1, 1, 1, M, E]: each link's mean power in each beam."""
        squares = self.factors.square()
        powers = self.floors + squares.sum(-2).sum(3, keepdim=True)
        if self.steady is None:
            return powers
        return powers + (squares[..., 0, :].sum(3) * self.steady.square()).unsqueeze(3)

    @DerivedOnce
    def real_factors(self) -> Tensor:
        """[G, 1, 1, 2M, 2·rank, E]: F as the real matrix that acts the same way."""
        real, imaginary = self.factors.unbind(3)
        return torch.cat([torch.cat([real, -imaginary], -2), torch.cat([imaginary, real], -2)], -3)

    @DerivedOnce
    def row_products(self) -> Tensor:
        """[G, 1, 1, M, rank², E]: fᴴ·f of each row of F, as its real plus its imaginary part, which determines it."""
        rows = torch.complex(*self.factors.unbind(3))
        products = (rows.conj()[..., :, None, :] * rows[..., None, :, :]).flatten(-3, -2)
        return products.real + products.imag

    def on_antennas(self, alive: Tensor) -> Self:
        """For each frame, with no directed power on the antennas that are not ``alive``, [G, B, T, 1, M, 1]."""
        factors = self.from_antennas(self.to_antennas(self.factors.flatten(-2)) * alive)
        return replace(self, factors=factors.unflatten(-1, (self.rank, -1)))

    def from_antennas(self, values: Tensor) -> Tensor:
        return (self.basis.mT @ values.flatten(3, 4)).view(values.shape)

    def to_antennas(self, values: Tensor) -> Tensor:
        return (self.basis @ values.flatten(3, 4)).view(values.shape)
