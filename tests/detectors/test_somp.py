"""`somp` against transcriptions that solve the least squares anew in each iteration."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from baseline_cases import ANTENNAS, LENGTH, USERS, arrays, drawn_problem, likelihood_ratios

from unfolded_gamp.detectors.baselines.somp import SompDetector


def textbook_somp(a, y, noise, level, most):
    support, residual = [], y
    while len(support) < min(most, LENGTH):
        if np.linalg.norm(residual) ** 2 <= level * noise * ANTENNAS * (LENGTH - len(support)):
            break
        support.append(np.linalg.norm(a.conj().T @ residual, axis=1).argmax())
        residual = y - a[:, support] @ np.linalg.lstsq(a[:, support], y, rcond=None)[0]
    return support, residual


def projector(a, gains, support, u):
    heard = [n for n in support if gains[n, u] > 0]
    ridge = np.diag([1 / gains[n, u] - 1 / gains[n].max() for n in heard]).reshape(len(heard), len(heard))
    return (
        np.eye(LENGTH) - a[:, heard] @ np.linalg.inv(a[:, heard].conj().T @ a[:, heard] + ridge) @ a[:, heard].T.conj()
    )


def joint_somp(a, y, gains, level):
    """In units of each AP's noise. The support, and each AP's residual level and dimensions left."""
    support = []
    while True:
        log_odds, levels, left = np.zeros(USERS), np.zeros(len(y)), np.zeros(len(y))
        for u in range(len(y)):
            away = projector(a, gains, support, u)
            residual, left[u] = away @ y[u], np.trace(away).real
            levels[u] = np.vdot(y[u], residual).real / ANTENNAS / left[u] if left[u] > 0.5 else 0
            silent = max(np.mean(abs(residual) ** 2), 1e-12)
            for n in range(USERS):
                active = silent + gains[n, u] * (left[u] / LENGTH) ** 2
                correlation = np.linalg.norm(a[:, n].conj() @ residual) ** 2
                log_odds[n] += correlation * (1 / silent - 1 / active) - ANTENNAS * np.log(active / silent)
        new = []
        for u in np.flatnonzero(levels > level):
            own = [n for n in range(USERS) if gains[n, u] > 0 and gains[n].argmax() == u and n not in support]
            new += sorted(own, key=lambda n: log_odds[n])[-1:]
        if not new:
            return support, levels, left
        support += new


@pytest.mark.quick
@pytest.mark.parametrize(("level", "most"), [(1.15, 1000), (3.0, 1000), (1.15, 2), (1e-9, 1000)])
def test_equal_gains_at_one_ap_give_the_textbook_algorithm(level, most):
    problem = drawn_problem(1, spread_db=0)
    a, received, _, noise = arrays(problem)
    last, _, _ = SompDetector(most, residual_level=level).pursue(problem)
    for frame, y in enumerate(received):
        support, residual = textbook_somp(a, y[0], noise[0], level, most)
        assert last.selected[frame].nonzero()[:, 0].tolist() == sorted(support)
        np.testing.assert_allclose(last.residual[frame, 0].T * np.sqrt(noise[0]), residual, atol=1e-6)


@pytest.mark.parametrize("n_aps", [1, 3])
@pytest.mark.parametrize("level", [1.0, 2.0])
def test_support_scores_and_estimates_are_the_transcriptions(n_aps, level):
    problem, detector = drawn_problem(n_aps), SompDetector(residual_level=level)
    a, received, gains, noise = arrays(problem)
    selected, (scores, estimates, _, converged) = detector.pursue(problem)[0].selected, detector.detect(problem)
    assert converged.all() and selected.any()
    for frame, y in enumerate(received):
        support, levels, left = joint_somp(a, y / np.sqrt(noise)[:, None, None], gains / noise, level)
        assert selected[frame].nonzero()[:, 0].tolist() == sorted(support)
        raised = noise * np.maximum(levels, 1) * np.sqrt(LENGTH / np.maximum(left, 1))
        expected = likelihood_ratios(a, y, gains, raised, np.isin(np.arange(USERS), support))
        np.testing.assert_allclose(scores[frame], expected[0], rtol=1e-6, atol=1e-6)
        np.testing.assert_allclose(estimates[frame], expected[1], atol=1e-5)


def test_more_active_users_than_symbols_fill_the_support_and_all_are_still_ranked():
    problem, detector = drawn_problem(1, spread_db=60, p_active=0.9), SompDetector()
    scores, estimates, iterations, converged = detector.detect(problem)
    assert (detector.pursue(problem)[0].selected.sum(1) == LENGTH).all()
    assert converged.all() and (iterations == LENGTH + 1).all()
    assert scores.isfinite().all() and estimates.isfinite().all() and len(scores.unique()) == scores.numel()


def test_a_pilot_that_users_share_is_selected_once():
    problem = drawn_problem(1, spread_db=30, p_active=0.5)
    shared = replace(problem, pilots=problem.pilots[:, torch.arange(USERS) % 4])
    last, _, converged = SompDetector().pursue(shared)
    assert converged.all() and (last.selected.unflatten(1, (-1, 4)).sum(1) == 1).all()
