"""Sparse Bayesian learning for several measurement vectors: M-SBL (Wipf and Rao, 2007), with MacKay's update."""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from unfolded_gamp.detectors.baselines.base import Baseline
from unfolded_gamp.detectors.plain import Problem

# The least noise, as a share of the signals' power, with which Σ can be inverted in float64.
_LEAST_NOISE = 1e-12


class _State(NamedTuple):
    gamma: Tensor
    received: Tensor


class _Ap(NamedTuple):
    """The K users that it covers, their pilots [L, K] and gains [K], in float64, and its noise variance."""

    index: int
    users: Tensor
    pilots: Tensor
    gains: Tensor
    noise: Tensor


class SblDetector(Baseline):
    """Learns one γ for each user, shared by the APs, in the model x_nu ~ CN(0, γ_n·g_nu·I).

    At AP u, Σ = λ·I + Σ_n γ_n·g_n·a_n·a_nᴴ, S_n = a_nᴴΣ⁻¹a_n and Q_n = a_nᴴΣ⁻¹Y. From γ = p_active, an iteration is

        γ_n ← γ_n · Σ_u g_nu·‖Q_nu‖²/M / Σ_u g_nu·S_nu.

    The score is the log-odds of γ_n = 1 against γ_n = 0, with the other users' γ as learned and λ = σ². It misses
    fewer than a threshold on γ does. The estimate is the posterior mean of x_n in that same test.

    Args:
        tolerance: on the squared relative change of γ; 0 turns the stopping rule off.
        noise_scale: λ/σ² while γ is learned. More gives a sparser γ.
    """

    name = "sbl"
    candidates: ClassVar = {"noise_scale": (2.0, 1.0, 4.0, 16.0)}
    noise_scale: float

    def __init__(self, iterations: int = 100, tolerance: float = 1e-4, noise_scale: float | None = None) -> None:
        super().__init__(iterations, tolerance, noise_scale=noise_scale)

    def detect(self, problem: Problem) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        frames, _, _, antennas = problem.received.shape
        aps = _aps_with_users(problem)

        def step(state: _State) -> _State:
            found, expected = torch.zeros_like(state.gamma), torch.zeros_like(state.gamma)
            for ap in aps:
                sparsity, quality = _factors(ap, state, self.noise_scale)
                found.index_add_(1, ap.users, ap.gains * _energy(quality) / antennas)
                expected.index_add_(1, ap.users, ap.gains * sparsity)
            return state._replace(gamma=state.gamma * found / expected.where(expected > 0, 1))

        start = _State(problem.p_active.double().expand(frames, -1), problem.received.cdouble())
        state, iterations, converged = self.iterate(step, start)
        return *_test_each_user(problem, aps, state), iterations, converged

    def entries(self, problem: Problem) -> int:
        return max(super().entries(problem), len(problem.pilots) * max(problem.pilots.shape))

    def multiplications(self, problem: Problem) -> float:
        """At each AP: Σ and the whitened pilots, 2·L²·K; Σ's factor and its inverse, 2·L³/3; Q, L·M·(L + K)."""
        length, antennas = problem.received.shape[-2:]
        covered = [count for count in problem.gains.count_nonzero(0).tolist() if count]
        return sum(2 * length**2 * k + 2 * length**3 / 3 + length * antennas * (length + k) for k in covered)


def _aps_with_users(problem: Problem) -> list[_Ap]:
    aps = []
    for index, (gains, noise) in enumerate(zip(problem.gains.T, problem.noise_variance, strict=True)):
        users = gains.nonzero()[:, 0]
        if len(users):
            aps.append(_Ap(index, users, problem.pilots[:, users].cdouble(), gains[users].double(), noise.double()))
    return aps


def _factors(ap: _Ap, state: _State, noise_scale: float) -> tuple[Tensor, Tensor]:
    """S, [T, K], and Q, [T, K, M]: Tipping and Faul's factors of sparsity and quality."""
    powers = state.gamma[:, ap.users] * ap.gains
    noise = torch.maximum(noise_scale * ap.noise, _LEAST_NOISE * powers.sum(1))
    identity = torch.eye(len(ap.pilots), dtype=ap.pilots.dtype, device=ap.pilots.device)
    covariance = (ap.pilots * powers[:, None]) @ ap.pilots.mH + noise[:, None, None] * identity
    whitener = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(covariance).L, identity, upper=False)
    whitened = ap.pilots.T @ whitener.mT
    return _energy(whitened), (whitened @ (whitener @ state.received[:, ap.index]).conj()).conj_physical()


def _test_each_user(problem: Problem, aps: list[_Ap], state: _State) -> tuple[Tensor, Tensor]:
    """Scores [T, N] and estimates [T, N, U, M]."""
    frames, n_aps, _, antennas = problem.received.shape
    scores = problem.p_active.double().logit().repeat(frames, 1)
    means = problem.received.new_zeros(*scores.shape, n_aps, antennas)
    for ap in aps:
        sparsity, quality = _factors(ap, state, noise_scale=1.0)
        # Dividing S and Q by this takes the user's own term out of Σ.
        without_own = (1 - state.gamma[:, ap.users] * ap.gains * sparsity).clamp(min=_LEAST_NOISE)
        snr, quality = ap.gains * sparsity / without_own, quality / without_own[..., None]
        variance = ap.gains / (1 + snr)
        scores.index_add_(1, ap.users, variance * _energy(quality) - antennas * snr.log1p())
        means[:, ap.users, ap.index] = (variance[..., None] * quality).to(means.dtype)
    return scores, means * scores.sigmoid().to(problem.gains.dtype)[..., None, None]


def _energy(rows: Tensor) -> Tensor:
    """‖·‖² along the last axis."""
    return torch.view_as_real(rows).square().sum((-2, -1))
