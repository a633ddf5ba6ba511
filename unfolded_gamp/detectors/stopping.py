"""How much an iteration changed. Each function returns [B], one number a window."""

from collections.abc import Sequence

import torch
from torch import Tensor

from unfolded_gamp.gamp.state import State
from unfolded_gamp.layout.network import Network

# A window counts as converged if `unsettled` is below this at its last iteration.
SETTLED = 0.01
# The interference level moves ten times as far as the decisions before it matters to them.
_LEVEL_WEIGHT = 0.1
_DOUBT_WEIGHT = 0.35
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
    return torch.maximum(decision_change(old.llr[:, frames], new.llr[:, frames]), _LEVEL_WEIGHT * level)


@torch.no_grad()
def worth_going_on(network: Network, old: State, new: State, level: float, frames: slice = slice(None)) -> Tensor:
    """For trained layers, which take large steps to the end. Above 1, more layers would still remove errors.

    Decisions may move in proportion to the errors that are expected anyway, and ν^s by the share ``level``.
    """
    after = new.llr[:, frames].sigmoid()
    doubt = torch.minimum(after, 1 - after).sum((1, 2)) / (1 + after.sum((1, 2)))
    moved = decision_change(old.llr[:, frames], new.llr[:, frames]) / (2 * SETTLED + _DOUBT_WEIGHT * doubt)
    return torch.maximum(moved, level_change(network, old, new, frames) / level)
