"""The measure by which dc70a85 judged trained layers."""

import torch
from torch import Tensor

from unfolded_gamp.detectors.stopping import SETTLED, decision_change, level_change
from unfolded_gamp.gamp.messages import State
from unfolded_gamp.layout.network import Network

_ERROR_WEIGHT = 0.35


@torch.no_grad()
def worth_going_on(network: Network, old: State, new: State, level: float, frames: slice = slice(None)) -> Tensor:
    """Above 1, the last layer still took a large step. `stopping.distance` also sees a slow approach.

    Decisions may move in proportion to the errors that are expected anyway, and ν^s by the share ``level``.
    """
    decisions = network.by_user(old.llr)[:, frames], network.by_user(new.llr)[:, frames]
    after = decisions[1].sigmoid()
    errors = torch.minimum(after, 1 - after).sum((1, 2)) / (1 + after.sum((1, 2)))
    moved = decision_change(*decisions) / (2 * SETTLED + _ERROR_WEIGHT * errors)
    return torch.maximum(moved, level_change(network, old, new, frames) / level)
