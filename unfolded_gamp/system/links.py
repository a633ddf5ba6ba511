"""The user-AP pairs in coverage."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import torch
from torch import Tensor

# Maps a range of APs to an [N, APs] table, so that N×U is never formed at once.
ApTable = Callable[[slice], Tensor]
_APS_AT_ONCE = 8


def ap_ranges(n_aps: int, width: int = _APS_AT_ONCE) -> Iterator[slice]:
    return (slice(first, min(first + width, n_aps)) for first in range(0, n_aps, width))


@dataclass(frozen=True)
class Links:
    """E links, sorted by AP and then by user.

    Attributes:
        users, aps: [E] int64.
        gains: [E] float64, the variance of an active user's entry of X, as the detector is told it.
        starts: U+1 offsets; AP u has the links ``starts[u]:starts[u + 1]``.
        covariances: [E, M, M] complex128, E[x·xᴴ] of an active user's row of X in the unit of the gains, which are
            the means of their diagonals. None stands for gain·I.
        steady: [E] float64, the share of each link's power that keeps its amplitude from frame to frame, and changes
            only its phase. It lies along the covariance's strongest direction. None stands for links that fade.
    """

    users: Tensor
    aps: Tensor
    gains: Tensor
    starts: tuple[int, ...]
    covariances: Tensor | None = None
    steady: Tensor | None = None

    @classmethod
    def collect(cls, n_aps: int, gains: ApTable, covered: ApTable) -> Self:
        user_parts, ap_parts, gain_parts = [], [], []
        for aps in ap_ranges(n_aps):
            ap, user = covered(aps).T.nonzero().unbind(1)
            user_parts.append(user)
            ap_parts.append(ap + aps.start)
            gain_parts.append(gains(aps)[user, ap])
        link_aps = torch.cat(ap_parts)
        ends = torch.bincount(link_aps, minlength=n_aps).cumsum(0).tolist()
        return cls(users=torch.cat(user_parts), aps=link_aps, gains=torch.cat(gain_parts), starts=(0, *ends))

    def with_covariances(self, covariances: Tensor) -> Self:
        """These links with ``covariances`` [E, M, M] and the gains that they imply. All zeros stand for gain·I."""
        covariances = covariances.to(self.gains.device, torch.complex128, copy=True)
        diagonals = covariances.diagonal(dim1=1, dim2=2)
        diagonals += torch.where(diagonals.real.sum(1) > 0, 0, self.gains)[:, None]
        return replace(self, gains=diagonals.real.mean(1), covariances=covariances)

    def __len__(self) -> int:
        return len(self.users)

    def of_aps(self, aps: slice) -> slice:
        return slice(self.starts[aps.start], self.starts[aps.stop])

    def among(self, users: Tensor, aps: slice) -> tuple[Tensor, Tensor, Tensor]:
        """The links of ascending ``users`` to a range of APs, and their rows and columns in a [users, APs] table."""
        span = self.of_aps(aps)
        chosen = torch.isin(self.users[span], users).nonzero()[:, 0] + span.start
        return chosen, torch.searchsorted(users, self.users[chosen]), self.aps[chosen] - aps.start

    @property
    def counts(self) -> list[int]:
        """|N_u| for each AP."""
        return [stop - start for start, stop in pairwise(self.starts)]

    @property
    def pairs(self) -> Tensor:
        """[E, 2]: user and AP, from 0."""
        return torch.stack([self.users, self.aps], dim=1)


def unit_spectrum(covariances: Tensor) -> tuple[Tensor, Tensor]:
    """Of [E, M, M]: the eigenvalues, [E, M], rising, not negative and with mean 1, and the eigenvectors."""
    # On the CPU: CUDA's batched eigh and svd are reported to fail on many matrices, and on those of low rank.
    powers, directions = (part.to(covariances.device) for part in torch.linalg.eigh(covariances.cpu()))
    return (powers.clamp(min=0) / powers.clamp(min=0).mean(1, keepdim=True)).nan_to_num(1.0), directions


def best_aps(n_aps: int, merit: ApTable, count: int) -> Tensor:
    """[N, count]: each user's APs of highest merit. The lower index wins a tie."""
    values: list[Tensor] = []
    indices: list[Tensor] = []
    for aps in ap_ranges(n_aps):
        table = merit(aps)
        numbers = torch.arange(aps.start, aps.stop, device=table.device).expand_as(table)
        ranked, order = torch.cat([*values, table], 1).sort(dim=1, descending=True, stable=True)
        values = [ranked[:, :count]]
        indices = [torch.cat([*indices, numbers], 1).gather(1, order[:, :count])]
    return indices[0]


def strongest_coverage(n_aps: int, gains: ApTable, count: int, noise_variance: Tensor | None = None) -> ApTable:
    """Each user is covered by its ``count`` strongest APs: by gain over ``noise_variance`` [U], where that differs."""

    def merit(aps: slice) -> Tensor:
        return gains(aps) if noise_variance is None else gains(aps) / noise_variance[aps]

    best = best_aps(n_aps, merit, count)

    def covered(aps: slice) -> Tensor:
        numbers = torch.arange(aps.start, aps.stop, device=best.device)
        return (best[:, :, None] == numbers).any(1) & (gains(aps) > 0)

    return covered
