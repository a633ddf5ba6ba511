"""The users that are worth decoding in each frame, and their links."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_gamp.layout.network import Network

# The pilots leave no chance to a user below these log-odds.
LOWEST_LLR = -14.0
# Beside so many others, a frame has at most so many candidates for each user that its pilots suggest.
_SPARE, _FOR_EACH_ACTIVE = 256, 3


def count_candidates(llr: Tensor, active: Tensor) -> Tensor:
    """In each frame, from a detector's log-odds and decisions, [..., N] each."""
    likely = torch.minimum((llr > LOWEST_LLR).sum(-1), _SPARE + _FOR_EACH_ACTIVE * (llr > 0).sum(-1))
    return torch.maximum(likely, active.sum(-1))


@dataclass(frozen=True)
class Candidates:
    """The detected users come first, among the candidates and at each AP. Padding has gain 0, and the last number.

    Attributes:
        network: with one column a link.
        users: [F, C], and ``real``, [F, C], which is false for padding.
        numbers: [F, U, K], the candidate in each place.
        positions: [F, U, K], its link's position in the AP's block. Padding lies one beyond the widest block's end.
        gains: [F, U, K].
    """

    network: Network
    users: Tensor
    real: Tensor
    numbers: Tensor
    positions: Tensor
    gains: Tensor

    @classmethod
    def of(cls, network: Network, llr: Tensor, active: Tensor) -> Self:
        """From a detector's log-odds and decisions, [F, N] each."""
        order = llr.masked_fill(active, torch.inf).argsort(descending=True, stable=True)
        counts = count_candidates(llr, active)[:, None]
        padding = int(counts.max())
        number_of_user = order.argsort()
        number_of_user = number_of_user.where(number_of_user < counts, padding)
        widest = _widest(network)
        users = torch.cat([pad(block.users, (0, widest + 1 - block.users.shape[1])) for block in network.blocks])
        gains = _joined([block.gains.flatten(1)[None] for block in network.blocks], widest)[0]
        by_link = number_of_user[:, users].where(gains > 0, padding)
        numbers, positions = by_link.topk(max(int((by_link < padding).sum(2).max()), 1), largest=False)
        positions = positions.where(numbers < padding, widest)
        real = torch.arange(padding + 1, device=llr.device) < counts
        gains = gains.double().expand(len(llr), -1, -1).gather(2, positions)
        return cls(network, pad(order[:, :padding], (0, 1)), real, numbers, positions, gains)

    def of_users(self, by_user: Tensor) -> Tensor:
        """[F, N] to [F, C]."""
        return by_user.gather(1, self.users)

    def to_users(self, by_candidate: Tensor, others: Tensor) -> Tensor:
        """[F, C, ...] in place of the candidates' entries of ``others``, [F, N, ...]."""
        frames, numbers = self.real.nonzero(as_tuple=True)
        values = by_candidate[frames, numbers].to(others.dtype)
        return others.index_put((frames, self.users[frames, numbers]), values)

    def spread(self, by_candidate: Tensor, axis: int = 0) -> Tensor:
        """[..., F, C, ...] to [..., F, U, K, ...], where F is at ``axis``."""
        return by_candidate.flatten(axis, axis + 1).index_select(axis, self._flat).unflatten(axis, self.numbers.shape)

    def fuse(self, by_link: Tensor, axis: int = 0) -> Tensor:
        """The sum over each candidate's APs: [..., F, U, K, ...] to [..., F, C, ...], where F is at ``axis``."""
        shape = (*by_link.shape[:axis], self.users.numel(), *by_link.shape[axis + 3 :])
        total = by_link.new_zeros(shape).index_add_(axis, self._flat, by_link.flatten(axis, axis + 2))
        return self.network.sum_over_ranks(total).unflatten(axis, self.users.shape)

    @property
    def _flat(self) -> Tensor:
        frames, count = self.users.shape
        return (self.numbers + count * torch.arange(frames, device=self.users.device)[:, None, None]).flatten()

    def from_blocks(self, by_block: list[Tensor]) -> Tensor:
        """Each block's [F or 1, G, ..., E] to [F, U, ..., K], with zeros for padding."""
        whole = _joined(by_block, _widest(self.network))
        return whole.take_along_dim(self._positions_for(whole), -1)

    def to_blocks(self, by_place: Tensor, others: float) -> list[Tensor]:
        """The inverse of `from_blocks`. The links of users who are no candidates get ``others``."""
        whole = by_place.new_full((*by_place.shape[:-1], _widest(self.network) + 1), others)
        whole.scatter_(-1, self._positions_for(whole).expand_as(by_place), by_place)
        return [whole[:, block.rows, ..., : block.users.shape[1]] for block in self.network.blocks]

    def _positions_for(self, values: Tensor) -> Tensor:
        return self.positions.view(*self.positions.shape[:2], *(1,) * (values.ndim - 3), -1)

    @property
    def links(self) -> Tensor:
        """[F, U, K]: each one's number among the links that the network holds; 0 for padding."""
        numbers = torch.arange(self.network.n_links, device=self.network.device)
        return self.from_blocks([each[None] for each in self.network.by_block(numbers)])

    @property
    def pilots(self) -> Tensor:
        """[F, U, L, K] complex128."""
        parts = []
        for block in self.network.blocks:
            positions = self.positions[:, block.rows, None].clamp(max=block.users.shape[1] - 1)
            parts.append(torch.complex(*block.pilots[None].take_along_dim(positions, -1).double().chunk(2, 2)))
        return torch.cat(parts, 1) * (self.gains > 0)[:, :, None]


def _widest(network: Network) -> int:
    return max(block.users.shape[1] for block in network.blocks)


def _joined(by_block: list[Tensor], widest: int) -> Tensor:
    """With at least one zero after each AP's links."""
    return torch.cat([pad(values, (0, widest + 1 - values.shape[-1])) for values in by_block], 1)
