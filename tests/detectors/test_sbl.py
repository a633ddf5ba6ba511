"""`sbl` against MacKay's update as it is published, from the posterior of X."""

import numpy as np
import pytest
import torch
from baseline_cases import ANTENNAS, LENGTH, P_ACTIVE, USERS, arrays, drawn_problem, likelihood_ratios

from unfolded_gamp.detectors.baselines.sbl import SblDetector


def textbook_sbl(a, y, gains, noise, iterations, pruned=1e-3):
    """γ_n ← (‖μ_n‖²/M) / (1 − Σ_nn/γ_n), with each link in units of its gain, and both summed over the APs."""
    gamma = np.where(gains.any(1), P_ACTIVE, 0)
    for _ in range(iterations):
        left = np.flatnonzero(gamma)
        power, determined = np.zeros(len(left)), np.zeros(len(left))
        for u in range(len(y)):
            phi = a[:, left] * np.sqrt(gains[left, u])
            posterior = np.linalg.inv(phi.conj().T @ phi / noise[u] + np.diag(1 / gamma[left]))
            mean = posterior @ phi.conj().T @ y[u] / noise[u]
            power += np.linalg.norm(mean, axis=1) ** 2 / ANTENNAS
            determined += 1 - posterior.diagonal().real / gamma[left]
        new = power / determined
        gamma[left] = np.where((new < gamma[left]) & (power / gamma[left] < pruned), 0, new)
    return gamma


@pytest.mark.parametrize("n_aps", [pytest.param(1, marks=pytest.mark.quick), 3])
@pytest.mark.parametrize("iterations", [1, 25])
def test_gamma_scores_and_estimates_are_the_transcriptions(n_aps, iterations):
    problem, detector = drawn_problem(n_aps), SblDetector(iterations, 0, noise_scale=1.5)
    a, received, gains, noise = arrays(problem)
    learned, (scores, estimates, *_) = detector.learn(problem)[0], detector.detect(problem)
    for frame, y in enumerate(received):
        gamma = textbook_sbl(a, y, gains, 1.5 * noise, iterations)
        np.testing.assert_allclose(learned[frame], gamma, rtol=1e-6)
        expected = likelihood_ratios(a, y, gains, noise, gamma)
        np.testing.assert_allclose(scores[frame], expected[0], rtol=1e-6, atol=1e-6)
        np.testing.assert_allclose(estimates[frame], expected[1], atol=1e-5)


@pytest.mark.parametrize("n_aps", [1, 3])
def test_gamma_is_a_maximum_of_the_likelihood(n_aps):
    problem = drawn_problem(n_aps)
    a, received, gains, noise = arrays(problem)

    def log_likelihood(gamma):
        total = 0.0
        for u, y in enumerate(received[0]):
            covariance = a * gamma * gains[:, u] @ a.conj().T + noise[u] * np.eye(LENGTH)
            total -= np.vdot(y, np.linalg.solve(covariance, y)).real + ANTENNAS * np.linalg.slogdet(covariance)[1]
        return total

    gamma = SblDetector(2000, 1e-16, noise_scale=1).learn(problem)[0][0].numpy()
    assert 0 < np.count_nonzero(gamma) < USERS - 1
    for step in (*np.eye(USERS) * 0.02, *np.eye(USERS) * -0.02):
        assert log_likelihood(np.maximum(gamma + step, 0)) <= log_likelihood(gamma) + 1e-9


def test_the_stopping_rule_waits_for_the_weak_users():
    problem = drawn_problem(1, spread_db=60)
    scores, _, _, converged = SblDetector().detect(problem)
    assert converged.all() and torch.equal(scores > 0, SblDetector(500, 0).detect(problem)[0] > 0)
