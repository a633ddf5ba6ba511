"""Sparse Bayesian learning for several measurement vectors: M-SBL (Wipf and Rao, 2007), with MacKay's update."""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from unfolded_gamp.detectors.baselines.base import Baseline
from unfolded_gamp.detectors.baselines.leave_one_out import aps_with_users, decide_each_user, row_energy
from unfolded_gamp.detectors.plain import Problem

# A user whose γ_n·Σ_u g_nu·S_nu is below this, and falling, adds nothing to Σ. Its γ becomes 0, which saves work.
_PRUNED = 1e-3


class _State(NamedTuple):
    gamma: Tensor
    received: Tensor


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
        gamma, iterations, converged = self.learn(problem)
        return *decide_each_user(problem, gamma, problem.noise_variance.double()), iterations, converged

    def learn(self, problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
        """γ, [T, N], with each frame's iterations and whether it converged."""
        frames, _, _, antennas = problem.received.shape
        aps, noise = aps_with_users(problem), problem.noise_variance.double()

        def step(state: _State) -> _State:
            found, expected = torch.zeros_like(state.gamma), torch.zeros_like(state.gamma)
            left = state.gamma.any(0)
            for ap in (each.among(left) for each in aps):
                sparsity, quality = ap.factors(state.received, state.gamma, self.noise_scale * noise)
                found.index_add_(1, ap.users, ap.gains * row_energy(quality) / antennas)
                expected.index_add_(1, ap.users, ap.gains * sparsity)
            gamma = state.gamma * found / expected.where(expected > 0, 1)
            kept = (gamma > state.gamma) | (gamma * expected > _PRUNED)
            return state._replace(gamma=gamma.where(kept, 0))

        start = _State(problem.p_active.double().expand(frames, -1), problem.received)
        state, iterations, converged = self.iterate(step, start)
        return state.gamma, iterations, converged

    def entries(self, problem: Problem) -> int:
        return max(super().entries(problem), len(problem.pilots) * max(problem.pilots.shape))

    def multiplications(self, problem: Problem) -> float:
        """At each AP: Σ and the whitened pilots, 2·L²·K; Σ's factor and its inverse, 2·L³/3; Q, L·M·(L + K)."""
        length, antennas = problem.received.shape[-2:]
        covered = [count for count in problem.gains.count_nonzero(0).tolist() if count]
        return sum(2 * length**2 * k + 2 * length**3 / 3 + length * antennas * (length + k) for k in covered)
