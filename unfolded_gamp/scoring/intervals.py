"""95% intervals over independent trials, which may share deployments."""

import numpy as np
from scipy.special import betaincinv, ndtri, stdtrit

# With fewer deployments, their spread says too little to widen an interval by.
_FEWEST_CLUSTERS = 4


def ratio_half_width(counts: np.ndarray, totals: np.ndarray, clusters: np.ndarray | None = None) -> float:
    """Half the t-interval of Σcounts/Σtotals: over trials, or over their clusters if that is wider."""
    if len(counts) < 2 or not totals.sum():
        return float("inf")
    residuals = counts - totals * (counts.sum() / totals.sum())
    groups = [residuals]
    if clusters is not None and len(np.unique(clusters)) >= _FEWEST_CLUSTERS:
        groups.append(np.bincount(np.unique(clusters, return_inverse=True)[1], residuals))
    spreads = [stdtrit(len(group) - 1, 0.975) * np.sqrt(len(group) * group.var(ddof=1)) for group in groups]
    return float(max(spreads) / totals.sum())


def independent_frames(frames: int, memory: float) -> float:
    """What consecutive frames are worth, if those k apart have the correlation ``memory``^k."""
    lags = np.arange(1, frames)
    return frames / (1 + 2 * float(((1 - lags / frames) * max(memory, 0.0) ** lags).sum()))


def burst_size(count: float, total: float, frames: int, worth: float, actives: float, inactives: float) -> float:
    """The binomial sample size behind ``count``/``total``, where too few trials show how the errors spread.

    A user's errors may last as long as its burst, and all users' errors follow the number that is active: about
    as its ln(actives/count)-th power, because rare errors lie in a tail that the load moves.

    Args:
        frames, worth: the frames that were scored, and how many independent ones they are worth.
        actives, inactives: user-frames.
    """
    load_variance = inactives / max(actives * (actives + inactives), 1)
    elasticity = np.log(max(actives / max(count, 1), np.e))
    return total * worth / frames / (1 + elasticity**2 * load_variance * count * (1 - count / max(total, 1)))


def rate_interval(
    counts: np.ndarray, totals: np.ndarray, clusters: np.ndarray | None = None, largest_size: float = np.inf
) -> tuple[float, float]:
    """The interval of Korn and Graubard: Clopper-Pearson at the sample size that the trials' spread implies.

    Errors within a trial are not independent, so the binomial interval alone would be too narrow. With no
    errors, or a single trial, there is no spread to go by, and ``largest_size`` is the only limit.
    """
    size = float(totals.sum())
    if not size:
        return 0.0, 1.0
    rate, half_width = counts.sum() / size, ratio_half_width(counts, totals, clusters)
    if 0 < half_width < np.inf and 0 < rate < 1:
        size = min(size, rate * (1 - rate) * (ndtri(0.975) / half_width) ** 2)
    size = min(size, largest_size)
    events = rate * size
    low = betaincinv(events, size - events + 1, 0.025) if rate > 0 else 0.0
    high = betaincinv(events + 1, size - events, 0.975) if rate < 1 else 1.0
    return float(low), float(high)
