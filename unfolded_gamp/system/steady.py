"""Devices that stay put: a link is exp(jφ)·m plus fading, with m fixed and φ uniform for each link and frame.

Everything here is at unit mean power on an antenna. Where the channel varies along the pilot, m is steady at the
pilot's middle. Its other shapes have m's direction with a Gaussian weight, so all shapes have one covariance.
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from unfolded_gamp.system.arrays import mean_diagonal, outer, phasors
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.links import Links, unit_spectrum
from unfolded_gamp.system.seeding import normal, uniform


@dataclass(frozen=True)
class DrawnSteady:
    """The steady parts of a scenario, of every user at every AP. The rest fades as the whole link otherwise would.

    Attributes:
        shares: [N] float64, of each user's power.
        parts: m, [N, U, M] complex64.
    """

    shares: Tensor
    parts: Tensor

    @classmethod
    def along(cls, fading: Tensor, shares: Tensor) -> Self:
        """In the directions of one draw of the ``fading``, [N, U, M]."""
        power = fading.abs().square().mean(-1, keepdim=True)
        return cls(shares, fading * torch.where(power > 0, shares[:, None, None] / power, 0).sqrt().float())

    def mixed_with(self, fading: Tensor, users: Tensor, aps: slice, generator: torch.Generator) -> Tensor:
        """``fading`` is [K, users, APs, M], for the K shapes along the pilot, and so is the result."""
        rest = (1 - self.shares[users, None, None]).sqrt().float()
        return rest * fading + _weights(fading, generator) * self.parts[users, aps]

    def of_links(self, links: Links, fading: Tensor | None) -> tuple[Tensor, Tensor]:
        """Each link's covariance, [E, M, M], and its `Links.steady`. ``fading`` is the covariance without m, or I."""
        parts = self.parts[links.users, links.aps].to(torch.complex128)
        antennas = parts.shape[-1]
        if fading is None:
            fading = torch.eye(antennas, dtype=parts.dtype, device=parts.device)[None]
        power, rest = mean_diagonal(fading), 1 - self.shares[links.users]
        covariances = outer(parts) + fading * torch.where(power > 0, rest / power, 0)[:, None, None]
        # Correlated fading can turn the strongest direction a little away from m.
        strongest = unit_spectrum(covariances)[1][..., -1]
        return covariances, ((strongest.conj() * parts).sum(-1).abs().square() / antennas).clamp(max=1)


@dataclass(frozen=True)
class StatedSteady:
    """The steady parts that a deployment's own links have. They are taken out of its covariances, which stay as stated.

    Attributes:
        directions: [E, M] complex64 of unit norm, each link's strongest.
        amplitudes: [E], the norm of m.
        rest: [E], the factor on the fading in that direction.
    """

    links: Links
    directions: Tensor
    amplitudes: Tensor
    rest: Tensor

    @classmethod
    def of(cls, deployment: Deployment) -> Self | None:
        """None if all links fade. Several antennas need covariances to give the direction."""
        links, antennas = deployment.links, deployment.antennas
        if links.steady is None or (antennas > 1 and links.covariances is None):
            return None
        if antennas == 1:
            strongest = torch.ones(len(links), 1, dtype=torch.complex64, device=deployment.device)
        else:
            strongest = deployment.fading_roots[..., -1]
        length = torch.linalg.vector_norm(strongest, dim=1)
        taken = (antennas * links.steady.float() / length.square()).clamp(max=1)
        return cls(links, strongest / length[:, None], amplitudes=length * taken.sqrt(), rest=(1 - taken).sqrt())

    def mixed_with(self, fading: Tensor, users: Tensor, aps: slice, generator: torch.Generator) -> Tensor:
        """As `DrawnSteady.mixed_with`. Outside coverage there are no links, and all of the channel fades."""
        chosen, rows, columns = self.links.among(users, aps)
        on_links, directions = fading[:, rows, columns], self.directions[chosen]
        along = (directions.conj() * on_links).sum(-1, keepdim=True)
        change = (self.rest[chosen, None] - 1) * along + self.amplitudes[chosen, None] * _weights(on_links, generator)
        mixed = fading.clone()
        mixed[:, rows, columns] += change * directions
        return mixed


def _weights(fading: Tensor, generator: torch.Generator) -> Tensor:
    """[K, ..., 1] for ``fading`` [K, ..., M]: exp(jφ) for the first shape, and CN(0, 1) for the others."""
    shapes, *pairs, _ = fading.shape
    turn = phasors(2 * math.pi * uniform(generator, 1, *pairs, 1)).to(torch.complex64)
    return torch.cat([turn, normal(generator, shapes - 1, *pairs, 1, dtype=torch.complex64)])
