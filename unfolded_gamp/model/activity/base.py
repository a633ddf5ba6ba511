"""What a traffic model takes and gives."""

import hashlib
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from unfolded_gamp.errors import require
from unfolded_gamp.layout.network import Network
from unfolded_gamp.parts import Part
from unfolded_gamp.system.activity import MarkovChain

# No prior is surer than this, so that strong evidence can always overrule a model.
SUREST = 15.0


@dataclass(frozen=True)
class Users:
    """What is known of the users apart from their signals.

    Attributes:
        chain: their stated or learned Markov chain.
        cells: [N] int64, each user's strongest AP, from 0 to ``n_cells`` - 1.
    """

    chain: MarkovChain
    cells: Tensor
    n_cells: int

    @classmethod
    def of(cls, network: Network) -> Self:
        return cls(network.chain.to(network.device, torch.float32), network.strongest_aps, network.n_aps)

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def numbers(self) -> Tensor:
        """[N]: 0, 1, 2 and so on."""
        return torch.arange(len(self), device=self.cells.device)

    def only(self, chosen: Tensor) -> Self:
        return type(self)(self.chain.for_users(chosen), self.cells[chosen], self.n_cells)

    def cell_sums(self, values: Tensor) -> Tensor:
        """[N, ...] to [cells, ...]."""
        return values.new_zeros(self.n_cells, *values.shape[1:]).index_add_(0, self.cells, values)

    def by_cell(self) -> list[Tensor]:
        """The numbers of each cell's users, for the cells that have any."""
        sizes = torch.bincount(self.cells).tolist()
        return [members for members in self.cells.argsort(stable=True).split(sizes) if len(members)]


@dataclass(frozen=True)
class Past:
    """All that a model has of the frames before ``frame``, which counts from 0.

    Attributes:
        memory: what `TrafficModel.remember` has returned; before the first frame, what `TrafficModel.start` has.
    """

    frame: int
    users: Users
    memory: dict[str, Tensor] = field(default_factory=dict)


class TrafficModel(Part, nn.Module, ABC):
    """Lines 2-6 as a part. Evidence is ln p(signals | active)/p(signals | inactive) of one frame, in float32.

    Only `predict` is needed. A model that learns from the past also has `start` and `remember`, and one that can use
    later frames has `smooth`. With `revise`, a stream's frame can overrule the model before it is decided.

    Attributes:
        extends_chain: its log-odds are the Markov chain's plus a correction. A stream's layers then go on passing the
            chain's messages between the frames that are not yet decided.
    """

    extends_chain = False

    @abstractmethod
    def predict(self, past: Past) -> Tensor:
        """[N], each user's log-odds of being active in ``past.frame``."""

    def start(self, users: Users) -> dict[str, Tensor]:
        """The memory before the first frame. Its tensors are then moved to the users' device."""
        return {}

    def remember(self, past: Past, evidence: Tensor) -> dict[str, Tensor]:
        """The memory after a frame with this ``evidence``, [N]. It must leave ``past`` as it is."""
        return past.memory

    def revise(self, past: Past, predicted: Tensor, evidence: Tensor) -> Tensor:
        """In a stream: what was ``predicted``, once that frame's ``evidence`` is in. No user's may use its own."""
        return predicted

    def smooth(self, evidence: Tensor, users: Users) -> Tensor:
        """[T, N] log-odds for a stored recording's ``evidence``, [T, N]. None may use its own user's and frame's."""
        past, log_odds = self.before_first_frame(users), torch.empty_like(evidence)
        for frame, own in enumerate(evidence):
            log_odds[frame] = self.checked(self.predict(past), own)
            past = self.after_frame(past, own)
        return log_odds

    def describe(self) -> str:
        """Its class, and a digest of its weights. Saved streams and trials go on only with the same."""
        digest = hashlib.sha256()
        for values in self.state_dict().values():
            digest.update(values.numpy(force=True).tobytes())
        return f"{type(self).__qualname__} {digest.hexdigest()[:12]}"

    def before_first_frame(self, users: Users) -> Past:
        memory = tree_map_only(Tensor, lambda values: values.to(users.cells.device), self.start(users))
        return Past(0, users, memory)

    def after_frame(self, past: Past, evidence: Tensor) -> Past:
        return replace(past, frame=past.frame + 1, memory=self.remember(past, evidence))

    def checked(self, log_odds: Tensor, like: Tensor) -> Tensor:
        """What this model has returned, in the shape and precision of ``like``, and never certain."""
        log_odds, name = torch.as_tensor(log_odds, device=like.device).to(like), type(self).__name__
        require(
            log_odds.shape in (like.shape, ()),
            f"the traffic model {name} gave log-odds of shape {list(log_odds.shape)}; expected {list(like.shape)}",
        )
        require(not log_odds.isnan().any(), f"the traffic model {name} gave NaN")
        return log_odds.expand_as(like).clamp(-SUREST, SUREST)


def log_likelihood(log_odds: Tensor, evidence: Tensor) -> Tensor:
    """ln p(signals) under a prior of ``log_odds``, up to a constant. It needs no truth, since evidence is a ratio."""
    return nn.functional.softplus(log_odds + evidence) - nn.functional.softplus(log_odds)
