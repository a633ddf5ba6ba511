"""Several columns of the pilot matrix for one link, where its channel drifts or its device may be late.

With C = Σₖ λₖ·sₖ·sₖᴴ, a channel of covariance gain·C along the pilot is a sum of the shapes sₖ with independent
coefficients of variance gain·λₖ. So pilot ⊙ sₖ is a column like any other, and its evidence adds to its user's. A late
device has a copy of its columns for each delay.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_gamp.hardware import require_memory
from unfolded_gamp.system.activity import MarkovChain
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.links import Links

# A shape gets a column where its power exceeds this share of the AP's noise and interference. The rest count as noise.
_LEAST_POWER = 0.2


@dataclass(frozen=True)
class Columns:
    """X columns, by link, then by shape and then by delay. Every link has the first shape.

    Attributes:
        shapes: sₖ, [K, L] complex128, orthogonal, with mean power 1.
        shares: λₖ, [K], falling.
        links, orders, delays: [X] int64, each column's link, its k and its delay.
    """

    shapes: Tensor
    shares: Tensor
    links: Tensor
    orders: Tensor
    delays: Tensor

    @classmethod
    def choose(cls, deployment: Deployment) -> Self:
        length, device = deployment.pilot_length, deployment.device
        copies = deployment.max_delay + 1
        shapes = torch.ones(1, length, dtype=torch.complex128, device=device)
        shares = shapes.real[:, 0]
        if deployment.pilot_correlation is not None:
            values, vectors = torch.linalg.eigh(deployment.pilot_correlation.cpu())
            shares = values.flip(0).clamp(min=0).to(device) / length
            shapes = vectors.T.flip(0).to(device) * length**0.5
        energy = _link_energies(deployment)
        least = _LEAST_POWER * _levels(deployment, energy)[deployment.links.aps] / energy
        kept = torch.searchsorted(-shares, -least).clamp(min=1)
        count = int(kept.sum()) * copies
        require_memory(
            40 * count * deployment.received_length,
            f"modelling this drift and max_delay={deployment.max_delay}, with {count / len(kept):.1f} columns a link,",
            device,
        )
        links = torch.repeat_interleave(kept * copies)
        places = torch.arange(count, device=device) - ((kept.cumsum(0) - kept) * copies)[links]
        return cls(
            shapes=shapes[: kept.max()],
            shares=shares[: kept.max()],
            links=links,
            orders=places // copies,
            delays=places % copies,
        )

    def of_links(self, numbers: Tensor) -> Self:
        """Those of the links ``numbers``, which ascend and are counted anew."""
        held = torch.isin(self.links, numbers)
        links = torch.searchsorted(numbers, self.links[held])
        return replace(self, links=links, orders=self.orders[held], delays=self.delays[held])

    def as_deployment(self, deployment: Deployment) -> Deployment:
        """The same signals as a deployment with constant channels: a link for each column, a user for each pilot."""
        links, n_users = deployment.links, deployment.n_users
        copies = deployment.max_delay + 1
        kinds = (self.orders * copies + self.delays) * n_users + links.users[self.links]
        kinds, column_pilots = kinds.unique(return_inverse=True)
        users = kinds % n_users
        delays = kinds // n_users % copies
        orders = kinds // (n_users * copies)
        shaped = deployment.pilots.T[users] * self.shapes.to(deployment.pilots.dtype)[orders]
        pilots = shaped.new_zeros(len(shaped), deployment.received_length)
        for delay in range(copies):
            pilots[delays == delay] = pad(shaped[delays == delay], (delay, deployment.extra_symbols - delay))
        shares, aps = self.shares[self.orders], links.aps[self.links]
        starts = torch.searchsorted(self.links, self.links.new_tensor(links.starts)).tolist()
        covariances = None if links.covariances is None else links.covariances[self.links] * shares[:, None, None]
        p_active = deployment.chain.p_active.expand(n_users)
        p_column = p_active[users] / copies
        result = replace(
            deployment,
            n_users=len(pilots),
            pilot_length=deployment.received_length,
            make_pilots=lambda: pilots.T,
            links=Links(
                users=column_pilots,
                aps=aps,
                gains=links.gains[self.links] * shares,
                starts=tuple(starts),
                covariances=covariances,
            ),
            chain=MarkovChain(p_active=p_column, p_stay=p_column, p_start=p_column),
        )
        dropped = (1 - torch.zeros_like(links.gains).index_add_(0, self.links, shares / copies)).clamp(min=0)
        lost = p_active[links.users] * _link_energies(deployment) * dropped
        outside = deployment.interference * deployment.pilot_length
        result.interference = outside.index_add(0, links.aps, lost) / deployment.received_length
        return result

    def at_middle(self, coefficients: Tensor, n_links: int) -> Tensor:
        """From the columns' [B, T, X, M] to each link's channel at the pilot's middle, [B, T, E, M]."""
        length = self.shapes.shape[1]
        middle = self.shapes[:, [(length - 1) // 2, length // 2]].mean(1).to(coefficients.dtype)
        total = coefficients.new_zeros(*coefficients.shape[:2], n_links, coefficients.shape[3])
        return total.index_add(2, self.links, coefficients * middle[self.orders, None])

    def responses(self, coefficients: Tensor, links: Tensor) -> Tensor:
        """From one frame's [X, M] to the channels along the pilot, [links, L, M], of ``links``, which ascend."""
        own = self.of_links(links)
        chosen = coefficients[torch.isin(self.links, links)]
        by_shape = chosen.new_zeros(len(links), len(self.shapes), chosen.shape[1])
        return self.shapes.T.to(chosen.dtype) @ by_shape.index_put_((own.links, own.orders), chosen, accumulate=True)


def _link_energies(deployment: Deployment) -> Tensor:
    """[E]: gain·‖a‖²."""
    links, energies = deployment.links, deployment.pilot_energies
    return links.gains if energies is None else links.gains * energies[links.users]


def _levels(deployment: Deployment, energy: Tensor) -> Tensor:
    """[U]: the power per sample that no detector cancels. It can cancel about L/2 active links, the strongest."""
    links, length = deployment.links, deployment.pilot_length
    p_active = deployment.chain.p_active.expand(deployment.n_users)[links.users]
    left = []
    for powers, rates in zip(energy.split(links.counts), p_active.split(links.counts), strict=True):
        powers, order = powers.sort(descending=True)
        left.append((powers * rates[order] * (rates[order].cumsum(0) > length / 2)).sum())
    return deployment.noise_variance + deployment.interference + torch.stack(left) / length
