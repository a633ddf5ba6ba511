"""The equal error rate: that of misses and of false alarms, at the threshold where the two are the same."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.scoring.intervals import rate_interval

# Around a detector's threshold: 0.001 apart there, then a tenth of their distance, up to a distance of 10,000.
EDGES = 0.01 * np.sinh(np.linspace(-14.5, 14.5, 291))


def count_between(margin: Tensor, activity: Tensor, edges: np.ndarray = EDGES) -> Tensor:
    """[2, edges + 1]: how many inactive and how many active users have a ``margin`` in each bin."""
    bins = len(edges) + 1
    index = torch.bucketize(margin.contiguous(), margin.new_tensor(edges)) + bins * activity
    return torch.bincount(index.flatten(), minlength=2 * bins).view(2, bins)


def equal_error_rate(histograms: np.ndarray, worth: float = math.inf) -> dict[str, Any]:
    """The rate and its 95% interval. Between two bins' edges, and across tied scores, the ROC is a straight line.

    Args:
        histograms: [groups, 2, bins] of `count_between`, from independent groups of trials.
        worth: the most independent decisions that each is worth, where too few groups show their spread.
    """
    inactives, actives = histograms.sum(2).T
    if not inactives.any() or not actives.any():
        return {"equal_error_rate": None, "equal_error_rate_interval": None}
    below = np.pad(histograms.cumsum(2), ((0, 0), (0, 0), (1, 0)))
    false_alarms, misses = inactives[:, None] - below[:, 0], below[:, 1]
    gap = misses.sum(0) / actives.sum() - false_alarms.sum(0) / inactives.sum()  # it rises from -1 to 1
    edge = int(np.argmax(gap >= 0))
    weights = np.array([gap[edge], -gap[edge - 1]]) / (gap[edge] - gap[edge - 1])
    false_alarms, misses = (counts[:, edge - 1 : edge + 1] @ weights for counts in (false_alarms, misses))
    # Moving the threshold trades one rate for the other, so their crossing is no less sure than both.
    ends = [
        end
        for counts, totals in ((misses, actives), (false_alarms, inactives))
        for end in rate_interval(counts, totals, largest_size=worth * totals.sum())
    ]
    return {
        "equal_error_rate": float(misses.sum() / actives.sum()),
        "equal_error_rate_interval": [min(ends), max(ends)],
    }
