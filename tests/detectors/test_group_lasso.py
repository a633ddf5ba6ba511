"""`group_lasso` against a transcription with loops, and against the conditions for a minimum."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from unfolded_gamp.detectors.baselines.group_lasso import GroupLassoDetector, in_noise_units
from unfolded_gamp.detectors.plain import Problem
from unfolded_gamp.io.scenarios import as_simulator
from unfolded_gamp.layout.network import Network

LENGTH, USERS, ANTENNAS, FRAMES = 10, 18, 3, 3


def drawn(n_aps, spread_db):
    """With several APs, user 0 is covered by none and user 1 by one."""
    random = np.random.default_rng(n_aps)

    def normal(*shape):
        return (random.normal(size=shape) + 1j * random.normal(size=shape)) / np.sqrt(2)

    pilots = normal(LENGTH, USERS)
    pilots /= np.linalg.norm(pilots, axis=0)
    gains = 10 ** (1 + random.uniform(0, spread_db, (USERS, n_aps)) / 10)
    if n_aps > 1:
        gains[0], gains[1, 1:] = 0, 0
    noise = 1.0 + np.arange(n_aps)
    x = (random.random((FRAMES, USERS, 1, 1)) < 0.2) * np.sqrt(gains)[..., None]
    received = np.einsum("ln,tnum->tulm", pilots, x * normal(FRAMES, USERS, n_aps, ANTENNAS))
    received += np.sqrt(noise)[:, None, None] * normal(*received.shape)
    p_active = np.full(USERS, 0.2)
    return Problem(*map(torch.from_numpy, (pilots, received, gains, noise, p_active, p_active)))


def textbook_fista(a, y, lam, iterations):
    step = 1 / np.linalg.norm(a, 2) ** 2
    x = ahead = np.zeros((USERS, ANTENNAS), complex)
    age = 0
    for _ in range(iterations):
        new = ahead + step * a.conj().T @ (y - a @ ahead)
        for n in range(USERS):
            new[n] *= max(1 - step * lam / np.linalg.norm(new[n]), 0)
        age = 1 if np.vdot(ahead - new, new - x).real > 0 else age + 1
        x, ahead = new, new + (age - 1) / (age + 2) * (new - x)
    return x


def reweighted_least_squares(a, y, weights, lam):
    """Another route to the minimiser, [U, N, M]: a linear estimate for the variances w‖x‖_w/λ, over and over."""
    norms = np.ones(USERS)
    for _ in range(4000):
        x = []
        for u, own in enumerate(weights):
            weighted = a * own * norms / lam
            x.append(weighted.conj().T @ np.linalg.solve(weighted @ a.conj().T + np.eye(LENGTH), y[u]))
        norms = np.sqrt((np.linalg.norm(x, axis=2) ** 2 / np.where(weights > 0, weights, 1)).sum(0))
    norms[norms < 1e-6] = 0
    return np.array(x), norms


def decided(a, y, x, norms, gains, lam):
    """The scores, [N], and the estimates, [N, U, M], of one frame."""
    scores, means = np.full(USERS, np.log(0.2 / 0.8)), np.zeros((USERS, len(y), ANTENNAS), complex)
    for u in range(len(y)):
        factor = 1.0
        for _ in range(30):
            degrees = 0.0
            for n in np.flatnonzero(norms * gains[u]):
                share = gains[u, n] / gains[:, n].sum()
                kept = share * norms[n] / (share * norms[n] + factor * lam)
                degrees += kept + (1 - kept) * share / (2 * ANTENNAS)
            factor = 1 + factor * min(degrees / LENGTH, 1)
        residual = y[u] - a @ x[u]
        tau = factor**2 * np.mean(np.abs(residual) ** 2)
        for n in range(USERS):
            r, total = x[u, n] + factor * a[:, n].conj() @ residual, gains[u, n] + tau
            scores[n] += np.vdot(r, r).real * (1 / tau - 1 / total) - ANTENNAS * np.log(total / tau)
            means[n, u] = gains[u, n] / total * r
    return scores, means * np.exp(-np.logaddexp(0, -scores))[:, None, None]


@pytest.mark.parametrize("iterations", [1, 7, 60])
def test_one_ap_runs_the_textbook_algorithm(iterations):
    problem, lam = drawn(1, 0), 1.2 * ANTENNAS**0.5
    scores, estimates, *_ = GroupLassoDetector(iterations, 0, penalty=1.2).detect(problem)
    a, gains = problem.pilots.numpy(), problem.gains.numpy().T
    for frame, y in enumerate(problem.received.numpy()):
        x = textbook_fista(a, y[0], lam, iterations)
        expected = decided(a, y, x[None], np.linalg.norm(x, axis=1), gains, lam)
        np.testing.assert_allclose(scores[frame], expected[0], rtol=1e-8, atol=1e-8)
        np.testing.assert_allclose(estimates[frame], expected[1], atol=1e-8)


def test_several_aps_reach_the_result_of_another_solver():
    problem, lam = drawn(3, 20), 2 * ANTENNAS**0.5
    scores, estimates, _, converged = GroupLassoDetector(5000, 1e-22, penalty=2).detect(problem)
    a, noise = problem.pilots.numpy(), problem.noise_variance.numpy()
    y, gains = problem.received[0].numpy() / np.sqrt(noise)[:, None, None], (problem.gains.numpy() / noise).T
    x, norms = reweighted_least_squares(a, y, gains / np.maximum(gains.sum(0), 1e-30), lam)
    expected = decided(a, y, x, norms, gains, lam)
    assert converged.all()
    np.testing.assert_allclose(scores[0], expected[0], rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(estimates[0], expected[1] * np.sqrt(noise)[:, None], atol=1e-3)


@pytest.mark.parametrize("n_aps", [1, 3])
def test_the_solution_is_a_minimum_under_gains_that_span_60_db(n_aps):
    problem, lam = drawn(n_aps, 60), 1.4 * ANTENNAS**0.5
    received, gains = in_noise_units(problem)
    last, _, converged = GroupLassoDetector(10_000, 1e-24).solve(problem.pilots, received, gains)
    x, weights = last.x.numpy(), (gains / gains.sum(0).clamp(min=1e-30)).numpy()[:, None]
    correlation = ((received - last.x @ problem.pilots.T) @ problem.pilots.conj()).numpy()
    norms = np.sqrt((np.abs(x) ** 2 / np.where(weights > 0, weights, 1)).sum((1, 2)))
    dual_norms = np.sqrt((weights * np.abs(correlation) ** 2).sum((1, 2)))
    assert converged.all() and (norms == 0).any() and (norms > 0).any()
    assert (dual_norms[norms == 0] <= lam).all()
    np.testing.assert_allclose(dual_norms[norms > 0], lam, rtol=1e-4)
    np.testing.assert_allclose(x, weights * norms[:, None, None] * correlation / lam, rtol=1e-3, atol=1e-4)


def test_the_default_stopping_rule_waits_for_the_weak_users():
    problem = drawn(1, 60)
    single = replace(problem, **{name: getattr(problem, name).to(torch.complex64) for name in ("pilots", "received")})
    single = replace(single, gains=problem.gains.float(), noise_variance=problem.noise_variance.float())
    scores, _, _, converged = GroupLassoDetector().detect(single)
    assert converged.all()
    assert torch.equal(scores > 0, GroupLassoDetector(10_000, 1e-24).detect(problem)[0] > 0)


def test_untuned_it_finds_the_users_of_a_cell_and_has_no_ties():
    simulator = as_simulator("cell", device="cpu", users_per_cell=100, pilot_length=32, p_stay=0.1)
    deployment = simulator.deployment()
    draw = simulator.trials(deployment, "test", range(10), 4)
    found = GroupLassoDetector()(Network.build(deployment, "float64"), draw.received)
    assert (found.active != draw.activity).float().mean() < 0.008
    assert len(found.llr.unique()) == found.llr.numel()
