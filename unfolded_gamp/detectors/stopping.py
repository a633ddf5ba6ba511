"""How much an iteration changed, and when to stop. Everything returns [B], one value a window."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_gamp.gamp.messages import State
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation

# A window counts as converged if `unsettled` is below this at its last iteration.
SETTLED = 0.01
# The default tolerance for `unsettled`, low enough that going on removes no more errors.
TOLERANCE = 2e-3
# The interference level moves ten times as far as the decisions before it matters to them.
_LEVEL_WEIGHT = 0.1
# Trained layers may move the decisions by this share of the errors that are expected anyway.
_ERROR_WEIGHT = 0.35
_ALL_BUT_WINDOWS = (0, 2, 3, 4, 5)


@torch.no_grad()
def estimate_change(network: Network, old: Sequence[Tensor], new: Sequence[Tensor]) -> Tensor:
    """The paper's rule, ‖X̂ⁱ - X̂ⁱ⁻¹‖²/‖X̂ⁱ⁻¹‖². Infinite at first, when X̂ⁱ⁻¹ is zero."""

    def energy(values: Tensor, weights: Tensor) -> Tensor:
        by_antenna = values.square().flatten(1, -2) @ weights.flatten(1)[..., None]
        return by_antenna.view(*values.shape[:-1], 1).sum(_ALL_BUT_WINDOWS)

    sums = [
        torch.stack([energy(after - before, block.weights), energy(before, block.weights)])
        for block, before, after in zip(network.blocks, old, new, strict=True)
    ]
    moved, size = network.sum_over_ranks(torch.stack(sums).sum(0))
    return torch.where(moved == 0, 0, moved / size)


@torch.no_grad()
def decision_change(old_llr: Tensor, new_llr: Tensor) -> Tensor:
    """Σ|Δ Pr(active)| over the expected number of active users. A weak user counts as much as a strong one."""
    after = new_llr.sigmoid()
    return (after - old_llr.sigmoid()).abs().sum((1, 2)) / (1 + after.sum((1, 2)))


@torch.no_grad()
def level_change(network: Network, old: State, new: State, frames: slice = slice(None)) -> Tensor:
    """The mean relative change of ν^s. It shows weak users who rest only because strong ones still drown them."""
    levels = [
        (after.precision[:, :, frames] / before.precision[:, :, frames]).log().abs().mean((2, 3, 4, 5)).sum(0)
        for before, after in zip(old.blocks, new.blocks, strict=True)
    ]
    level = torch.stack(levels).sum(0)
    moved, n_aps = network.sum_over_ranks(torch.stack([level, torch.full_like(level, len(network.aps))]))
    return moved / n_aps


def unsettled(network: Network, old: State, new: State, frames: slice = slice(None)) -> Tensor:
    """The larger of `decision_change` and a tenth of `level_change`."""
    level = level_change(network, old, new, frames)
    return torch.maximum(decision_change(*_decisions(network, old, new, frames)), _LEVEL_WEIGHT * level)


@torch.no_grad()
def worth_going_on(network: Network, old: State, new: State, level: float, frames: slice = slice(None)) -> Tensor:
    """For trained layers, which take large steps to the end. Above 1, more layers would still remove errors.

    Decisions may move in proportion to the errors that are expected anyway, and ν^s by the share ``level``.
    """
    decisions = _decisions(network, old, new, frames)
    after = decisions[1].sigmoid()
    errors = torch.minimum(after, 1 - after).sum((1, 2)) / (1 + after.sum((1, 2)))
    moved = decision_change(*decisions) / (2 * SETTLED + _ERROR_WEIGHT * errors)
    return torch.maximum(moved, level_change(network, old, new, frames) / level)


def _decisions(network: Network, old: State, new: State, frames: slice) -> tuple[Tensor, Tensor]:
    return network.by_user(old.llr)[:, frames], network.by_user(new.llr)[:, frames]


@dataclass(frozen=True)
class PaperRule:
    """Stop when `estimate_change` falls below the tolerance. Comparisons are written so that NaN stops too."""

    def going(
        self, network: Network, old: State, new: State, iteration: int, depth: int, tolerance: float
    ) -> Tensor | None:
        """The windows that go on after ``iteration``, of a stack of ``depth`` layers. None is all of them."""
        return estimate_change(network, old.means, new.means) >= tolerance if tolerance else None

    def converged(self, network: Network, seen: Observation, old: State, new: State) -> Tensor:
        return unsettled(network, old, new) < SETTLED

    def step_settled(self, network: Network, old: State, new: State, frames: slice) -> Tensor:
        """A stream's step spends a fixed budget, so it is flagged only if its decided ``frames`` are far from rest."""
        return unsettled(network, old, new, frames) < 10 * SETTLED


@dataclass(frozen=True)
class SettledRule(PaperRule):
    """Stop when `unsettled` falls below the tolerance, once the controls of the warm-up have been left behind."""

    warm_up: int

    def going(
        self, network: Network, old: State, new: State, iteration: int, depth: int, tolerance: float
    ) -> Tensor | None:
        return unsettled(network, old, new) >= tolerance if tolerance and iteration > self.warm_up + 1 else None


@dataclass(frozen=True)
class TrainedRule(PaperRule):
    """After the trained layers, go on while that is `worth_going_on` at this ``level``."""

    level: float

    def going(
        self, network: Network, old: State, new: State, iteration: int, depth: int, tolerance: float
    ) -> Tensor | None:
        if iteration < depth:
            return super().going(network, old, new, iteration, depth, tolerance)
        if not network.white_pilots:
            # Users who share a pilot are told apart slowly, long after the rest has come to rest.
            return unsettled(network, old, new) >= TOLERANCE
        return worth_going_on(network, old, new, self.level) >= 1

    def converged(self, network: Network, seen: Observation, old: State, new: State) -> Tensor:
        return worth_going_on(network, old, new, self.level) < 1

    def step_settled(self, network: Network, old: State, new: State, frames: slice) -> Tensor:
        """A step is short and has few frames, so its last layer may move twice as far as a window's."""
        return worth_going_on(network, old, new, self.level, frames) < 2
