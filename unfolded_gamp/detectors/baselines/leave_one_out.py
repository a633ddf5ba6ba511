"""The likelihood ratio test of each user, given what a method has found of the others.

At each AP, the columns of Y are CN(0, Σ), with Σ = λ·I + Σ_n γ_n·g_n·a_n·a_nᴴ. So γ_n is 1 for an active user and 0 for
a silent one. All is in float64, since Σ is as ill-conditioned as the strongest user is loud.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_gamp.detectors.plain import Problem

# The least noise, as a share of the signals' power, with which Σ can be inverted.
_LEAST_NOISE = 1e-12


class Ap(NamedTuple):
    """Its number, the K users that it covers, their pilots [L, K] and their gains [K]."""

    number: int
    users: Tensor
    pilots: Tensor
    gains: Tensor

    def among(self, users: Tensor) -> "Ap":
        """With only these ``users``, [N] bool."""
        kept = users[self.users].nonzero()[:, 0]
        return Ap(self.number, self.users[kept], self.pilots[:, kept], self.gains[kept])

    def factors(self, received: Tensor, gamma: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """S_n = a_nᴴΣ⁻¹a_n, [T, K], and Q_n = a_nᴴΣ⁻¹Y, [T, K, M]: Tipping and Faul's sparsity and quality.

        ``received`` is [T, U, L, M], ``gamma`` [T, N], and ``noise``, which is λ, [T, U] or [U].
        """
        powers = gamma[:, self.users] * self.gains
        noise = torch.maximum(noise[..., self.number], _LEAST_NOISE * powers.sum(1))
        identity = torch.eye(len(self.pilots), dtype=self.pilots.dtype, device=self.pilots.device)
        covariance = (self.pilots * powers[:, None]) @ self.pilots.mH + noise[:, None, None] * identity
        whitener = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(covariance).L, identity, upper=False)
        whitened = self.pilots.T @ whitener.mT
        signals = whitener @ received[:, self.number].to(whitener.dtype)
        return row_energy(whitened), (whitened @ signals.conj()).conj_physical()


def aps_with_users(problem: Problem) -> list[Ap]:
    aps = []
    for number, gains in enumerate(problem.gains.T):
        users = gains.nonzero()[:, 0]
        if len(users):
            aps.append(Ap(number, users, problem.pilots[:, users].to(torch.complex128), gains[users].double()))
    return aps


def decide_each_user(problem: Problem, gamma: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The log-odds of γ_n = 1 against γ_n = 0, [T, N], and the mean of x_n in that test, [T, N, U, M].

    The other users keep their ``gamma``, [T, N]. ``noise`` is λ, [T, U] or [U].
    """
    frames, n_aps, _, antennas = problem.received.shape
    scores = problem.p_active.double().logit().repeat(frames, 1)
    means = problem.received.new_zeros(*scores.shape, n_aps, antennas)
    for ap in aps_with_users(problem):
        sparsity, quality = ap.factors(problem.received, gamma, noise)
        # Dividing S and Q by this takes the user's own term out of Σ.
        without_own = (1 - gamma[:, ap.users] * ap.gains * sparsity).clamp(min=_LEAST_NOISE)
        snr, quality = ap.gains * sparsity / without_own, quality / without_own[..., None]
        variance = ap.gains / (1 + snr)
        scores.index_add_(1, ap.users, variance * row_energy(quality) - antennas * snr.log1p())
        means[:, ap.users, ap.number] = (variance[..., None] * quality).to(means.dtype)
    return scores, means * scores.sigmoid().to(problem.gains.dtype)[..., None, None]


def row_energy(rows: Tensor) -> Tensor:
    """‖·‖² along the last axis."""
    return torch.view_as_real(rows).square().sum((-2, -1))
