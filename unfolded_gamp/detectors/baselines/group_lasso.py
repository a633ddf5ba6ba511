"""The group LASSO (Yuan and Lin, 2006), by accelerated proximal gradient (FISTA; Beck and Teboulle, 2009)."""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from unfolded_gamp.detectors.baselines.base import Baseline
from unfolded_gamp.detectors.plain import Problem

# Newton's method goes on from the last iteration's norms. With one AP, its first step is exact.
_NEWTON_STEPS = 2
_DEBIASING_STEPS = 30


class Iterate(NamedTuple):
    """Of T frames, in units of each AP's noise. The users come last, so that one product serves all frames and APs.

    Attributes:
        relative: x over the amplitude of its link and the noise, so that weak users count in the stopping rule.
        x, ahead: [T, U, M, N], the estimate, and the point that momentum carries it to.
        norms: [T, 1, N], each user's ‖x_n‖_w.
        age: [T, 1, 1, 1], the iterations since momentum was restarted.
        received: [T, U, M, L].
    """

    relative: Tensor
    x: Tensor
    ahead: Tensor
    norms: Tensor
    age: Tensor
    received: Tensor


class GroupLassoDetector(Baseline):
    """For each frame, with signals and gains g in units of each AP's noise and interference:

        minimise ½ Σ_u ‖Y_u − A X_u‖² + λ Σ_n ‖x_n‖_w,   ‖x_n‖_w² = Σ_u ‖x_nu‖² / w_nu,   w_nu = g_nu / Σ_v g_nv

    A group is a user, over its APs and antennas. With one AP, w is 1 and the norm is the usual one. Momentum restarts
    when it points uphill (O'Donoghue and Candès, 2015). The decision is a likelihood ratio test on the debiased
    solution. Unlike the norm of a row, that ranks the rows that are zero too, and weighs each link by its gain.

    Args:
        penalty: λ/√M. At 1, λ is the rms correlation of a pilot with the noise.
    """

    name = "group_lasso"
    candidates: ClassVar = {"penalty": (1.4, 0.6, 0.9, 2.2, 3.5)}
    penalty: float

    def __init__(self, iterations: int = 1000, tolerance: float = 1e-6, penalty: float | None = None) -> None:
        super().__init__(iterations, tolerance, penalty=penalty)

    def detect(self, problem: Problem) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        pilots, (received, gains) = problem.pilots, in_noise_units(problem)
        last, iterations, converged = self.solve(pilots, received, gains)
        residual = received - last.x @ pilots.T
        length, antennas = len(pilots), received.shape[2]
        weights = shares(gains)
        # The solution is also a linear estimate, for the prior variances w·‖x_n‖_w/λ.
        factor = _debiasing_factor(weights * last.norms / (self.penalty * antennas**0.5), weights, length, antennas)
        debiased = last.x + (factor[..., None] * residual) @ pilots.conj()
        variance = factor.square() * energy(residual).mean(-1, keepdim=True) / antennas
        return *likelihood_ratio_test(debiased, variance, gains, problem), iterations, converged

    def solve(self, pilots: Tensor, received: Tensor, gains: Tensor) -> tuple[Iterate, Tensor, Tensor]:
        """The minimiser, with each frame's iterations and whether it converged. See `in_noise_units`."""
        frames, n_aps, antennas, _ = received.shape
        weights, unit = shares(gains), (1 + gains).rsqrt()[:, None]
        # Each AP's step is 1/‖A‖², over the users that it covers.
        largest = torch.stack([torch.linalg.eigvalsh(pilots * (own > 0) @ pilots.mH)[-1:] for own in gains])
        step_size = largest.clamp(min=1).reciprocal()
        threshold = step_size * self.penalty * antennas**0.5

        def step(state: Iterate) -> Iterate:
            residual = state.received - state.ahead @ pilots.T
            descended = state.ahead + (step_size[..., None] * residual) @ pilots.conj()
            x, norms = _proximal(descended, weights, threshold, state.norms)
            move = x - state.x
            uphill = (torch.view_as_real(state.ahead - x) * torch.view_as_real(move)).flatten(1).sum(1) > 0
            age = torch.where(uphill[:, None, None, None], 1, state.age + 1)
            return Iterate(x * unit, x, x + (age - 1) / (age + 2) * move, norms, age, state.received)

        zero = received.new_zeros(frames, n_aps, antennas, pilots.shape[1])
        norms, age = gains.new_zeros(frames, 1, pilots.shape[1]), gains.new_zeros(frames, 1, 1, 1)
        return self.iterate(step, Iterate(zero, zero, zero, norms, age, received))

    def multiplications(self, problem: Problem) -> float:
        """Two products with the pilots of each AP's users."""
        length, antennas = problem.received.shape[-2:]
        return 2.0 * length * antennas * int(problem.gains.count_nonzero())


def in_noise_units(problem: Problem) -> tuple[Tensor, Tensor]:
    """The signals, [T, U, M, L], and the gains, [U, N], over each AP's noise and interference."""
    received = problem.received / problem.noise_variance.sqrt()[:, None, None]
    return received.mT.contiguous(), (problem.gains / problem.noise_variance).T.contiguous()


def shares(gains: Tensor) -> Tensor:
    """[U, N]: each link's share of its user's gain."""
    total = gains.sum(0)
    return gains / total.where(total > 0, 1)


def energy(values: Tensor) -> Tensor:
    """Summed over the antennas: [T, U, M, ·] to [T, U, ·]."""
    return (values.real.square() + values.imag.square()).sum(2)


def mean_power(values: Tensor) -> Tensor:
    """Of one entry, in each frame and at each AP: [T, U, M, L] to [T, U, 1]."""
    return energy(values).mean(-1, keepdim=True) / values.shape[2]


def _proximal(r: Tensor, weights: Tensor, threshold: Tensor, norms: Tensor) -> tuple[Tensor, Tensor]:
    """The group soft threshold, x_u = r_u·w_u ρ/(w_u ρ + θ_u), and its norms ρ, which start from ``norms``.

    ρ solves f(ρ) = Σ_u w_u‖r_u‖²/(w_u ρ + θ_u)² = 1, or is 0 if f(0) ≤ 1. Newton's method runs on 1/√f.
    """
    weighted = weights * energy(r)
    for _ in range(_NEWTON_STEPS if len(weights) > 1 else 1):
        inverse = (weights * norms + threshold).reciprocal()
        terms = weighted * inverse.square()
        f, slope = terms.sum(1, keepdim=True), (terms * weights * inverse).sum(1, keepdim=True)
        norms = torch.where(slope > 0, norms + f / slope * (f.sqrt() - 1), 0).clamp(min=0)
    return r * (weights * norms / (weights * norms + threshold))[:, :, None], norms


def _debiasing_factor(variances: Tensor, weights: Tensor, length: int, antennas: int) -> Tensor:
    """[T, U, 1]: c = 1/(1 − df/L), for which x + c·Aᴴ(Y − Ax) is the truth plus noise.

    df, the degrees of freedom, is the sum over the users of the mean derivative of the threshold at cλ.
    """
    radial = (variances > 0) * weights / (2 * antennas)
    factor = torch.ones_like(variances[..., :1])
    for _ in range(_DEBIASING_STEPS):
        kept = variances / (variances + factor)
        degrees = (kept + (1 - kept) * radial).sum(-1, keepdim=True)
        factor = 1 + factor * (degrees / length).clamp(max=1)
    return factor


def likelihood_ratio_test(r: Tensor, variance: Tensor, gains: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
    """The log-odds, [T, N], and the mean of x, [T, N, U, M], if r is x plus noise of that ``variance``, [T, U, 1]."""
    variance = variance.clamp(min=1e-6)
    wiener = gains / (gains + variance)
    evidence = wiener * energy(r) / variance - r.shape[2] * (gains / variance).log1p()
    scores = evidence.sum(1) + problem.p_active.logit()
    scale = scores.sigmoid()[:, None] * wiener * problem.noise_variance.sqrt()[:, None]
    return scores, (r * scale[:, :, None]).permute(0, 3, 1, 2)
