"""95% intervals over independent trials, which may share deployments.

`rate_interval` is for one detector's rate, and `paired_ratio_interval` for the ratio of two detectors' errors. A
detector that fails in a few deployments has heavy-tailed counts, which a symmetric interval does not suit. So the
ratio's interval comes from a sign-flip test. That needs 6 deployments for one comparison, 7 for up to three and 8 for
up to six. No test can allow for a failure so rare that no drawn deployment shows it.

Between equal detectors, the ratio's interval leaves out 1 in at most 5.5% of 4,000 simulated runs (±0.7 points), with 2
to 16 deployments and with steady, heavy-tailed, failing or mostly zero counts. ``python
tests/scoring/test_intervals.py`` prints those shares.

``python -m unfolded_gamp.benchmark.reliability coverage`` measures how often a rate's interval holds the true rate.
"""

from functools import lru_cache

import numpy as np
from scipy.special import betaincinv, ndtri, stdtrit

# With fewer deployments, their spread says too little to widen an interval by.
FEWEST_DEPLOYMENTS = 4
# Subsets that a paired interval looks at: all of them up to 14 deployments. Its level is then right to about 0.1%.
_SUBSETS = 2**14
# More deployments are pooled into this many groups, which bounds the memory and costs no power to speak of.
_MOST_GROUPS = 256


def paired_ratio_interval(
    counts: np.ndarray, reference: np.ndarray, clusters: np.ndarray | None = None, comparisons: int = 1
) -> tuple[float, float]:
    """The interval of Σcounts/Σreference, for two detectors' errors in the same trials. It may reach 0 and infinity.

    It holds the ratios that a sign-flip test over the deployments does not reject, which are the central ratios of all
    their subsets (Hartigan's typical values). That is exact between equal detectors, however heavy the counts' tails.
    Where there are too few deployments for any such test to reject, it is a t-interval on their log ratios.

    Args:
        clusters: each trial's deployment. With none or one, the trials stand in, and it speaks of that one alone.
        comparisons: so many intervals hold together in 95% of runs (Bonferroni).
    """
    if clusters is None or len(np.unique(clusters)) < 2:
        groups = np.arange(len(counts))
    else:
        _, groups = np.unique(clusters, return_inverse=True)
    groups = groups % _MOST_GROUPS
    sums = np.stack([np.bincount(groups, counts), np.bincount(groups, reference)], 1)
    tail = 0.025 / comparisons
    if 2.0 ** -len(sums) > tail:
        return _log_ratio_interval(sums, tail)
    above, below = (_subsets(len(sums)) @ sums).T
    rank = max(int(tail * (len(above) + 1)), 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        # A subset without errors fits every ratio.
        lows = np.where(above + below > 0, above / below, 0)
        highs = np.where(above + below > 0, above / below, np.inf)
    return float(np.sort(lows)[rank - 1]), float(np.sort(highs)[-rank])


@lru_cache(maxsize=1)
def _subsets(size: int) -> np.ndarray:
    """[subsets, size] of 0 and 1."""
    if 2**size <= _SUBSETS:
        return ((np.arange(1, 2**size)[:, None] >> np.arange(size)) & 1).astype(float)
    return np.random.default_rng(0).integers(2, size=(_SUBSETS - 1, size)).astype(float)


def _log_ratio_interval(sums: np.ndarray, tail: float) -> tuple[float, float]:
    """From [groups, 2] counts. A few groups may agree by chance, so their spread counts as at least the counts' own."""
    if len(sums) < 2 or not sums.any():
        return 0.0, np.inf
    first_minus_second = (1, -1)
    logs = np.log(sums + 0.5) @ first_minus_second
    counting = (np.abs(sums @ first_minus_second) + 1) / (sums + 0.5).prod(1)
    half_width = stdtrit(len(logs) - 1, 1 - tail) * np.sqrt(max(logs.var(ddof=1), counting.mean()) / len(logs))
    with np.errstate(divide="ignore", over="ignore"):
        pooled = np.divide(*sums.sum(0))
        low, high = np.exp(logs.mean() + half_width * np.array([-1, 1]))
    return float(min(low, pooled)), float(max(high, pooled))


def ratio_half_width(counts: np.ndarray, totals: np.ndarray, clusters: np.ndarray | None = None) -> float:
    """Half the t-interval of Σcounts/Σtotals: over trials, or over their clusters if that is wider."""
    if len(counts) < 2 or not totals.sum():
        return float("inf")
    residuals = counts - totals * (counts.sum() / totals.sum())
    groups = [residuals]
    if clusters is not None and len(np.unique(clusters)) >= FEWEST_DEPLOYMENTS:
        _, cluster_numbers = np.unique(clusters, return_inverse=True)
        groups.append(np.bincount(cluster_numbers, residuals))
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
    rate = counts.sum() / size
    half_width = ratio_half_width(counts, totals, clusters)
    if 0 < half_width < np.inf and 0 < rate < 1:
        size = min(size, rate * (1 - rate) * (ndtri(0.975) / half_width) ** 2)
    size = min(size, largest_size)
    events = rate * size
    low = betaincinv(events, size - events + 1, 0.025) if rate > 0 else 0.0
    high = betaincinv(events + 1, size - events, 0.975) if rate < 1 else 1.0
    return float(low), float(high)
