import numpy as np
import pytest
from scipy import stats

from unfolded_gamp.scoring.intervals import independent_frames, paired_ratio_interval, rate_interval
from unfolded_gamp.scoring.metrics import summarise_recording

pytestmark = pytest.mark.quick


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


def equal_detectors(random, kind, deployments, detectors=2):
    """Errors by trial, two trials a deployment. Each detector has its own luck in each deployment."""
    clusters, shape = np.arange(deployments).repeat(2), (detectors, deployments)
    luck = {
        "steady": np.ones(shape),
        "heavy": 1 + random.pareto(1.1, shape),
        "failing": np.where(random.random(shape) < 0.15, 30, 1),
        "rare": np.full(shape, 0.005),
    }[kind]
    return random.poisson((60 * random.lognormal(0, 0.5, deployments) * luck)[:, clusters]), clusters


def false_verdicts(kind, deployments, detectors, runs):
    """The share of runs in which any interval leaves out 1."""
    random, wrong = np.random.default_rng(deployments), 0
    for _ in range(runs):
        (first, *others), clusters = equal_detectors(random, kind, deployments, detectors)
        intervals = [paired_ratio_interval(other, first, clusters, len(others)) for other in others]
        wrong += any(not low <= 1 <= high for low, high in intervals)
    return wrong / runs


@pytest.mark.parametrize("kind", ["steady", "heavy", "failing", "rare"])
@pytest.mark.parametrize(("deployments", "detectors"), [(2, 2), (4, 2), (8, 2), (10, 4)])
def test_equal_detectors_differ_in_at_most_one_run_of_twenty(kind, deployments, detectors):
    rate = false_verdicts(kind, deployments, detectors, 600)
    assert rate <= stats.binom.ppf(0.999, 600, 0.05) / 600
    assert rate > 0.02 or kind == "rare" or deployments < 8


@pytest.mark.parametrize(("deployments", "tolerance"), [(9, 0), (15, 0.006)])
def test_the_paired_interval_ends_where_a_sign_flip_test_starts_to_reject(deployments, tolerance):
    counts, reference = np.random.default_rng(0).lognormal(4, 1, (2, deployments))

    def p_value(ratio, side):
        options = {"permutation_type": "samples", "alternative": side, "n_resamples": np.inf}
        return stats.permutation_test([counts - ratio * reference], np.sum, **options).pvalue

    low, high = paired_ratio_interval(counts, reference)
    for end, outwards, side in ((low, 1 - 1e-6, "greater"), (high, 1 + 1e-6, "less")):
        assert p_value(end * outwards, side) - tolerance <= 0.025 < p_value(end / outwards, side) + tolerance


def test_one_disastrous_deployment_does_not_hide_a_loss_in_all():
    reference = np.full(8, 100)
    low, high = paired_ratio_interval(np.array([130, 150, 120, 160, 140, 125, 170, 9000]), reference)
    assert 1.2 < low < 12.5 < high


def test_zero_counts_and_single_trials_claim_nothing_and_give_no_nan():
    none, one = np.zeros(16, int), np.eye(16, dtype=int)[0]
    for counts, reference in ((none, none), (50 * one, none), (none, 50 * one), (none[:3], none[:3]), ([9], [900])):
        assert paired_ratio_interval(np.array(counts), np.array(reference)) == (0, np.inf)
    assert paired_ratio_interval(none, none + 3) == (0, 0)
    assert paired_ratio_interval(none[:4] + 90, none[:4])[0] > 1


if __name__ == "__main__":  # the shares that the docstring of scoring/intervals.py sums up
    for luck in ("steady", "heavy", "failing", "rare"):
        print(luck, [false_verdicts(luck, *sizes, 4000) for sizes in ((2, 2), (4, 2), (16, 2), (16, 4))])
