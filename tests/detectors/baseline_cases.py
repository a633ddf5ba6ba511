"""Small problems for the baselines, and their shared test of each user with a determinant for each hypothesis."""

import numpy as np
import torch
from drawn import gaussian

from unfolded_gamp.detectors.plain import Problem

LENGTH, USERS, ANTENNAS, FRAMES, P_ACTIVE = 10, 24, 3, 4, 0.2


def drawn_problem(n_aps, spread_db=15, p_active=P_ACTIVE):
    """With several APs, each covers only some of the users: none covers user 0, and one covers user 1."""
    random = np.random.default_rng(n_aps)
    pilots = gaussian(random, LENGTH, USERS)
    pilots /= np.linalg.norm(pilots, axis=0)
    gains = 10 ** (1 + random.uniform(0, spread_db, (USERS, n_aps)) / 10)
    if n_aps > 1:
        gains *= random.random(gains.shape) < 0.8
        gains[0], gains[1] = 0, 20 * np.eye(n_aps)[0]
    noise = 1.5 + np.arange(n_aps)
    x = (random.random((FRAMES, USERS, 1, 1)) < p_active) * np.sqrt(gains)[..., None]
    received = np.einsum("ln,tnum->tulm", pilots, x * gaussian(random, FRAMES, USERS, n_aps, ANTENNAS))
    received += np.sqrt(noise)[:, None, None] * gaussian(random, *received.shape)
    prior = np.full(USERS, P_ACTIVE)
    return Problem(*map(torch.from_numpy, (pilots, received, gains, noise, prior, prior)))


def arrays(problem):
    """The pilots [L, N], the signals [T, U, L, M], the gains [N, U] and the noise [U]."""
    return (values.numpy() for values in (problem.pilots, problem.received, problem.gains, problem.noise_variance))


def sigmoid(log_odds):
    return np.exp(-np.logaddexp(0, -log_odds))


def likelihood_ratios(a, y, gains, noise, gamma):
    """One frame's scores, [N], and estimates, [N, U, M], where the other users keep their ``gamma``."""
    scores = np.full(USERS, np.log(P_ACTIVE / (1 - P_ACTIVE)))
    means = np.zeros((USERS, len(y), ANTENNAS), complex)
    for n, u in zip(*gains.nonzero(), strict=True):
        for own, sign in ((0, -1), (1, 1)):
            powers = np.where(np.arange(USERS) == n, own, gamma) * gains[:, u]
            covariance = a @ np.diag(powers) @ a.conj().T + noise[u] * np.eye(LENGTH)
            solved = np.linalg.solve(covariance, y[u])
            scores[n] -= sign * (np.vdot(y[u], solved).real + ANTENNAS * np.linalg.slogdet(covariance)[1])
        means[n, u] = gains[n, u] * a[:, n].conj() @ solved
    return scores, means * sigmoid(scores)[:, None, None]
