import numpy as np
import pytest
from scipy import stats

from unfolded_gamp.scoring.intervals import independent_frames, rate_interval
from unfolded_gamp.scoring.metrics import summarise_recording


def test_intervals_cover_when_errors_cluster():
    random = np.random.default_rng(0)
    clusters, totals, covered = np.arange(8).repeat(4), np.full(32, 5000), 0
    for _ in range(400):
        rates = 0.01 * random.gamma(20, 1 / 20, 8)[clusters] * random.gamma(10, 1 / 10, 32)
        low, high = rate_interval(random.binomial(totals, rates), totals, clusters)
        covered += low <= 0.01 <= high
    assert 0.93 <= covered / 400 <= 0.99


@pytest.mark.parametrize("errors", [0, 7])
def test_one_trial_gets_the_exact_binomial_interval(errors):
    assert rate_interval(np.array([errors]), np.array([900])) == pytest.approx(
        tuple(stats.binomtest(errors, 900).proportion_ci())
    )


def test_independent_frames_follow_the_covariance_matrix():
    lags = abs(np.arange(9)[:, None] - np.arange(9))
    assert independent_frames(9, 0.8) == pytest.approx(81 / (0.8**lags).sum())
    assert independent_frames(9, 0.0) == independent_frames(9, -0.3) == 9


@pytest.mark.parametrize("frames", [4, 40, 600])
def test_intervals_cover_when_errors_last_a_burst(frames):
    """The worst case: a tenth of the bursts is missed from start to end. Intervals must not be vacuous either."""
    random, runs, users = np.random.default_rng(frames), 200, 1000
    missed, found, rows = *random.multinomial(users, [0.01, 0.09, 0.9], runs).T[:2], []
    for _ in range(frames):
        rows.append((missed, missed + found))
        starts = random.multinomial(users - missed - found, [1 / 900, 9 / 900, 890 / 900]).T
        missed, found = random.binomial(missed, 0.9) + starts[0], random.binomial(found, 0.9) + starts[1]
    intervals = []
    for misses, actives in np.transpose(rows, (2, 1, 0)):
        counts = {"misses": misses, "false_alarms": 0 * misses, "actives": actives, "inactives": users - actives}
        intervals.append(summarise_recording(counts, 0.9 - 1 / 90)["edr_interval"])
    low, high = np.transpose(intervals)
    assert np.mean((low <= 0.01) & (high >= 0.01)) >= 0.92
    assert np.median(high - low) < 2 * 4 * np.std(np.mean(rows, 0)[0] / users)
