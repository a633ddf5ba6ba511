"""Released names."""

import numpy as np

from unfolded_gamp.diagnostics.examination import median_gap, z_score


def deviations(value: np.ndarray, twins: np.ndarray, least: float) -> float:
    return z_score(value, twins, least)


def gap(value: np.ndarray, twins: np.ndarray, otherwise: float = np.nan) -> float:
    return median_gap(value, twins, otherwise)
