"""Several columns of the pilot matrix for one link, where its channel drifts or its device may be late.

With C = Σₖ λₖ·sₖ·sₖᴴ, a channel of covariance gain·C along the pilot is a sum of the shapes sₖ with independent
coefficients of variance gain·λₖ. So pilot ⊙ sₖ is a column like any other, and its evidence adds to its user's. A late
device has a copy of its columns for each delay.

If each symbol fades alone, the shapes are the single symbols. That serves sparse pilots, which use few of them.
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
# How far from the identity a C may be, if it was stored with few digits.
_ROUNDING = 1e-3


@dataclass(frozen=True)
class Columns:
    """X columns, by link, then by shape and then by delay. Every link has at least one shape.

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
        copies = deployment.max_delay + 1
        energy = _link_energies(deployment)
        least = _LEAST_POWER * _levels(deployment, energy)[deployment.links.aps] / energy
        if _fades_alone(deployment.pilot_correlation):
            shapes, shares, links, orders = _single_symbols(deployment, least)
        else:
            shapes, shares, links, orders = _strongest_shapes(deployment, least)
        require_memory(
            40 * len(links) * copies * deployment.received_length,
            f"modelling this drift and max_delay={deployment.max_delay}, "
            f"with {len(links) * copies / len(energy):.1f} columns a link,",
            deployment.device,
        )
        return cls(
            shapes=shapes,
            shares=shares,
            links=links.repeat_interleave(copies),
            orders=orders.repeat_interleave(copies),
            delays=torch.arange(copies, device=deployment.device).repeat(len(links)),
        )

    @property
    def leading(self) -> Tensor:
        """[X] bool: the columns of each link's first shape, which stands for the link."""
        return self.orders == self.orders[torch.searchsorted(self.links, self.links)]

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
                # An offset moves a link's other shapes from frame to frame, however steady its channel is.
                steady=None if links.steady is None else links.steady[self.links] * self.leading,
            ),
            chain=MarkovChain(p_active=p_column, p_stay=p_column, p_start=p_column),
        )
        if _fades_alone(deployment.pilot_correlation):
            shares = _symbol_shares(deployment)[links.users[self.links], self.orders]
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


def _strongest_shapes(deployment: Deployment, least: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The shapes and their shares; and a link and an order for each share above that link's ``least``, [E]."""
    length, device = deployment.pilot_length, deployment.device
    shapes = torch.ones(1, length, dtype=torch.complex128, device=device)
    shares = shapes.real[:, 0]
    if deployment.pilot_correlation is not None:
        values, vectors = torch.linalg.eigh(deployment.pilot_correlation.cpu())
        shares = values.flip(0).clamp(min=0).to(device) / length
        shapes = vectors.T.flip(0).to(device) * length**0.5
    kept = torch.searchsorted(-shares, -least).clamp(min=1)
    links = torch.repeat_interleave(kept)
    orders = torch.arange(len(links), device=device) - (kept.cumsum(0) - kept)[links]
    return shapes[: kept.max()], shares[: kept.max()], links, orders


def _fades_alone(correlation: Tensor | None) -> bool:
    """Whether C is the identity."""
    if correlation is None or len(correlation) == 1:
        return False
    identity = torch.eye(len(correlation), device=correlation.device)
    return bool((correlation - identity).abs().max() < _ROUNDING)


def _single_symbols(deployment: Deployment, least: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """As `_strongest_shapes`, where each symbol fades alone. A link gets only the symbols that its pilot uses."""
    length = deployment.pilot_length
    used = _symbol_shares(deployment)[deployment.links.users]
    kept = (used > least[:, None]).scatter_(1, used.argmax(1, keepdim=True), True)
    shapes = torch.eye(length, dtype=torch.complex128, device=deployment.device) * length**0.5
    links, orders = kept.nonzero().unbind(1)
    return shapes, torch.full_like(shapes[0].real, 1 / length), links, orders


def _symbol_shares(deployment: Deployment) -> Tensor:
    """[N, L] float64: the share of each pilot's energy on each symbol."""
    powers = deployment.pilots.T.detach().abs().double().square()
    return powers / powers.sum(1, keepdim=True).clamp(min=1e-300)


def _link_energies(deployment: Deployment) -> Tensor:
    """[E]: gain·‖a‖²."""
    links, energies = deployment.links, deployment.pilot_energies
    return links.gains if energies is None else links.gains * energies[links.users]


def _levels(deployment: Deployment, energy: Tensor) -> Tensor:
    """[U]: the power per sample that no detector cancels. It can cancel about L/2 active links, the strongest."""
    links, length = deployment.links, deployment.pilot_length
    p_active = deployment.chain.p_active.expand(deployment.n_users)[links.users]
    left = []
    # On the CPU: equal rates can add up to just L/2, and a GPU's rounding would then take another link.
    for powers, rates in zip(energy.cpu().split(links.counts), p_active.cpu().split(links.counts), strict=True):
        powers, order = powers.sort(descending=True)
        left.append((powers * rates[order] * (rates[order].cumsum(0) > length / 2)).sum())
    return deployment.noise_variance + deployment.interference + torch.stack(left).to(energy.device) / length
