"""Impulsive noise, as a mixture of Gaussian noise levels."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from unfolded_gamp.errors import InputError, require
from unfolded_gamp.model.output.base import OutputChannel
from unfolded_gamp.model.output.levels import by_level, by_row, level_shares, mixed_posterior

# Beyond this, a level's square could leave single precision.
_MOST_DB = 150


class Impulses(OutputChannel):
    """Each sample's noise has one of a few levels, drawn anew. Training moves their weights.

    Args:
        levels_db: [K], the noise's power over the stated one. 0 is a sample with no impulse.
        weights: [K], how often each level occurs, in any unit.
        shared: all antennas of a symbol have the same level, as under a burst of interference.
    """

    def __init__(
        self,
        levels_db: Sequence[float] | np.ndarray = (0, 10, 20, 30, 40),
        weights: Sequence[float] | np.ndarray = (92, 2, 2, 2, 2),
        shared: bool = False,
    ) -> None:
        super().__init__()
        try:
            levels, shares = (np.asarray(values, float) for values in (levels_db, weights))
        except (TypeError, ValueError):
            raise InputError("the impulses' levels_db and weights must be lists of numbers") from None
        require(
            levels.ndim == 1 and len(levels) and levels.shape == shares.shape,
            f"impulses need one weight for each level, got shapes {list(shares.shape)} and {list(levels.shape)}",
        )
        require(((levels >= 0) & (levels <= _MOST_DB)).all(), f"the impulses' levels_db must lie in [0, {_MOST_DB}]")
        require(((shares > 0) & np.isfinite(shares)).all(), "the impulses' weights must be positive and finite")
        self.levels_db, self.shared = tuple(levels.tolist()), bool(shared)
        with torch.inference_mode(False), torch.device("cpu"):
            self.log_weights = nn.Parameter(torch.tensor(np.log(shares / shares.sum()), dtype=torch.float32))
            self.excess: Tensor
            self.register_buffer("excess", torch.tensor(10 ** (levels / 10) - 1, dtype=torch.float32))

    @property
    def weights(self) -> tuple[float, ...]:
        """The levels' probabilities."""
        return tuple(self.log_weights.softmax(0).tolist())

    def forward(
        self, received: Tensor, predicted: Tensor, variance: Tensor, sides: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """``sides`` tells what was clipped after the impulses, as in `levels.by_level`."""
        found = by_level(received, predicted, variance + by_row(self.excess, variance), sides)
        shares = level_shares(found.likelihood, self.log_weights, self.shared)
        return mixed_posterior(found, shares, predicted, variance)
