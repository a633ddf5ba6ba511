"""`amp` against a transcription with loops, whose Onsager term comes from finite differences."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from baseline_cases import ANTENNAS, LENGTH, P_ACTIVE, USERS, arrays, drawn_problem, sigmoid

import unfolded_gamp as ug
from unfolded_gamp.detectors.baselines.amp import AmpDetector


def shrunk(r, threshold):
    return r * np.maximum(1 - threshold / np.linalg.norm(r, axis=1, keepdims=True), 0)


def onsager(r, threshold):
    """The divergence over the real and imaginary parts, for each real entry of Z."""
    total = 0.0
    for step in (*np.eye(ANTENNAS) * 1e-7, *np.eye(ANTENNAS) * 1e-7j):
        total += ((shrunk(r + step, threshold) - shrunk(r - step, threshold)) @ step.conj()).real.sum() / 2e-14
    return total / (2 * ANTENNAS * LENGTH)


def least_threshold(r):
    low, high = 0.0, np.linalg.norm(r)
    for _ in range(50):
        middle, norms = (low + high) / 2, np.linalg.norm(r, axis=1)
        b = sum(1 - middle / norm + middle / norm / (2 * ANTENNAS) for norm in norms if norm > middle) / LENGTH
        low, high = (middle, high) if b > 0.5 else (low, middle)
    return high


def textbook_amp(a, y, alpha, damping, iterations):
    """X, Z, and in how many iterations the bound on b raised the threshold."""
    x, z, raised = np.zeros((a.shape[1], ANTENNAS), complex), y, 0
    for _ in range(iterations):
        r = x + a.conj().T @ z
        threshold = alpha * np.linalg.norm(z) / np.sqrt(LENGTH)
        b = onsager(r, threshold)
        if b > 0.5:
            threshold, b, raised = least_threshold(r), 0.5, raised + 1
        new = shrunk(r, threshold)
        x, z = damping * new + (1 - damping) * x, damping * (y - a @ new + b * z) + (1 - damping) * z
    return x, z, raised


def evidence_and_mean(r, variance):
    """Of one link, whose gain over the variance is one of six."""
    snr = np.array([0.1, 0.3, 1, 3, 10, 100])
    logs = np.vdot(r, r).real * (1 / variance - 1 / (variance * (1 + snr))) - ANTENNAS * np.log(1 + snr)
    total = np.logaddexp.reduce(logs)
    return total - np.log(6), r * (np.exp(logs - total) @ (snr / (1 + snr)))


@pytest.mark.parametrize("n_aps", [pytest.param(1, marks=pytest.mark.quick), 3])
@pytest.mark.parametrize(("alpha", "damping", "bounded"), [(1.4, 1.0, False), (0.7, 0.7, True)])
def test_iterates_scores_and_estimates_are_the_transcriptions(n_aps, alpha, damping, bounded):
    problem, detector = drawn_problem(n_aps), AmpDetector(8, 0, soft_threshold=alpha, damping=damping)
    a, received, gains, _ = arrays(problem)
    last, (scores, estimates, *_) = detector.solve(problem)[0], detector.detect(problem)
    for frame, y in enumerate(received):
        expected, means = np.full(USERS, np.log(P_ACTIVE / (1 - P_ACTIVE))), np.zeros(estimates.shape[1:], complex)
        for u in range(n_aps):
            users = np.flatnonzero(gains[:, u])
            x, z, raised = textbook_amp(a[:, users], y[u], alpha, damping, 8)
            assert bool(raised) == bounded
            np.testing.assert_allclose(last.x[frame, u].T[users], x, atol=1e-5)
            np.testing.assert_allclose(last.residual[frame, u].T, z, atol=1e-5)
            for n, r in zip(users, x + a[:, users].conj().T @ z, strict=True):
                evidence, means[n, u] = evidence_and_mean(r, np.mean(abs(z) ** 2))
                expected[n] += evidence
        np.testing.assert_allclose(scores[frame], expected, rtol=1e-5, atol=1e-5)
        np.testing.assert_allclose(estimates[frame], means * sigmoid(expected)[:, None, None], atol=1e-4)


def test_gains_and_the_noise_variance_play_no_part():
    problem = drawn_problem(3)
    placeholders = replace(problem, gains=(problem.gains > 0).double(), noise_variance=torch.ones(3).double())
    for found, expected in zip(AmpDetector().detect(placeholders), AmpDetector().detect(problem), strict=True):
        assert torch.equal(found, expected)


def test_the_stopping_rule_waits_for_the_weak_users():
    problem = drawn_problem(1, spread_db=60)
    scores, _, _, converged = AmpDetector().detect(problem)
    assert converged.all() and torch.equal(scores > 0, AmpDetector(1000, 0).detect(problem)[0] > 0)


def test_divergence_on_pilots_with_a_mean_is_reported_and_raises_no_alarms():
    recording = ug.simulate("cell", 8, users_per_cell=100, pilot_length=24, pilots="binary", device="cpu")
    with pytest.warns(ug.DetectionWarning, match="did not converge"):
        result = ug.detect(recording, "amp")
    assert not result.converged.any() and not result.active.any()


@pytest.mark.parametrize("damping", [0, 1.5, float("nan")])
def test_a_damping_out_of_range_is_refused(damping):
    with pytest.raises(ug.InputError, match="damping must lie in"):
        ug.make_detector("amp", damping=damping)


def test_a_file_without_gains_needs_no_setting(tmp_path):
    recording = ug.simulate("cell", frames=8, users_per_cell=60, pilot_length=24, snr_db=5)
    arrays = {"pilots": recording.pilots, "received": np.stack(list(recording.received))}
    np.savez(tmp_path / "bare.npz", **arrays, noise_variance=recording.noise_variance)
    with pytest.warns(ug.DetectionWarning, match="has no gains"):
        result = ug.detect(tmp_path / "bare.npz", "amp")
    assert result.fit.ok and (result.active != np.stack(list(recording.activity))).mean() < 0.01
