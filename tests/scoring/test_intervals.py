import numpy as np
import pytest
from scipy import stats

from unfolded_gamp.scoring.intervals import rate_interval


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
