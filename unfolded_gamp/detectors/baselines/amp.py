"""Approximate message passing (Donoho, Maleki and Montanari, 2009) with a group soft threshold. It needs no gains."""

import math
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from unfolded_gamp.detectors.baselines.base import Baseline
from unfolded_gamp.detectors.baselines.group_lasso import energy, mean_power
from unfolded_gamp.detectors.plain import Problem
from unfolded_gamp.errors import require

# AMP diverges as its Onsager coefficient nears 1. This bound lets one threshold serve any N/L and M.
_MOST_ONSAGER = 0.5
# In units of the noise variance. An all-zero frame has no residual at all.
_LEAST_RESIDUAL = 1e-6
# A residual with so many times the signal's power has diverged. It is held before it overflows, and gives no evidence.
_DIVERGED = 100
# What an active link's gain over τ² may be, each as likely as the others.
_SNRS = (0.1, 0.3, 1.0, 3.0, 10.0, 100.0)


class Iterate(NamedTuple):
    """Of T frames: Z, [T, U, M, L], on which they stop because weak users count in it; X, [T, U, M, N]; and Y."""

    residual: Tensor
    x: Tensor
    received: Tensor


class AmpDetector(Baseline):
    """At each AP, over the users that it covers, from X = 0 and Z = Y:

        R = X + AᴴZ,   τ² = ‖Z‖²/(L·M),   θ = α·τ·√M,   x_n ← r_n·(1 − θ/‖r_n‖)₊,   Z ← Y − A·X + b·Z

    The Onsager coefficient b is the sum over the users of the threshold's mean derivative, over L. Where b would
    exceed ½, θ rises until it does not. In the end, r_n is the truth plus noise of variance τ². The score is the
    log-odds of that for a link of unknown gain, added over the user's APs; with one AP, it rises with ‖r_n‖/τ. Only
    the score joins the APs. One threshold over all of a user's links misses more, as it keeps the faint ones too.

    Like any AMP, it needs pilots whose entries are nearly independent, with mean 0. On others it does not converge.

    Args:
        tolerance: on the squared relative change of Z; 0 turns the stopping rule off.
        soft_threshold: α. At 1, θ is the rms norm of a silent user's row of R.
        damping: weight of the new X and Z against their previous values. The published algorithm has 1, which has the
            same fixed points, but swings around them when pilots are short.
    """

    name = "amp"
    needs_gains = False
    candidates: ClassVar = {"soft_threshold": (1.1, 0.8, 0.95, 1.3, 1.8)}
    soft_threshold: float

    def __init__(
        self, iterations: int = 200, tolerance: float = 1e-4, soft_threshold: float | None = None, damping: float = 0.7
    ) -> None:
        super().__init__(iterations, tolerance, soft_threshold=soft_threshold)
        require(0 < damping <= 1, f"detector.damping must lie in (0, 1], got {damping}")
        self.damping = damping

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"damping": self.damping}

    def detect(self, problem: Problem) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        last, iterations, converged = self.solve(problem)
        r, diverged = last.x + last.residual @ problem.pilots.conj(), _has_diverged(last)
        links = (problem.gains.T > 0) & ~diverged[..., None]
        return *_decide(r, _power(last.residual), links, problem.p_active), iterations, converged & ~diverged.any(1)

    def solve(self, problem: Problem) -> tuple[Iterate, Tensor, Tensor]:
        """The last iterate, with each frame's iterations and whether it had stopped moving."""
        pilots, received, covered = problem.pilots, problem.received.mT.contiguous(), problem.gains.T > 0
        antennas, length = received.shape[2:]

        def step(state: Iterate) -> Iterate:
            r = state.x + state.residual @ pilots.conj()
            norms = energy(r).sqrt() * covered
            threshold = self.soft_threshold * (antennas * _power(state.residual)).sqrt()
            derivatives = torch.where(norms > threshold, 1 - (1 - 0.5 / antennas) * threshold / norms, 0)
            onsager = (derivatives.sum(-1, keepdim=True) / length).clamp(max=_MOST_ONSAGER)
            threshold = threshold.maximum(_least_threshold(norms, length, antennas))
            x = r * (1 - threshold / norms).clamp(min=0)[:, :, None]
            residual = state.received - x @ pilots.T + onsager[..., None] * state.residual
            weight = self.damping * (~_has_diverged(state)).to(norms.dtype)[..., None, None]
            residual, x = state.residual + weight * (residual - state.residual), state.x + weight * (x - state.x)
            return Iterate(residual, x, state.received)

        zero = received.new_zeros(*received.shape[:3], pilots.shape[1])
        return self.iterate(step, Iterate(received, zero, received))

    def multiplications(self, problem: Problem) -> float:
        """Two products with the pilots of each AP's users."""
        length, antennas = problem.received.shape[-2:]
        return 2.0 * length * antennas * int(problem.gains.count_nonzero())


def _power(values: Tensor) -> Tensor:
    return mean_power(values).clamp(min=_LEAST_RESIDUAL)


def _has_diverged(state: Iterate) -> Tensor:
    """[T, U] bool."""
    return (_power(state.residual) > _DIVERGED * _power(state.received))[..., 0]


def _least_threshold(norms: Tensor, length: int, antennas: int) -> Tensor:
    """[T, U, 1]: the least θ at which b is within its bound. While the k largest rows are kept, b is linear in θ."""
    norms = norms.sort(descending=True).values
    kept = torch.arange(1, norms.shape[-1] + 1, dtype=norms.dtype, device=norms.device)
    # In deterministic mode, CUDA may refuse a cumulative sum.
    inverses = norms.reciprocal().cpu() if torch.are_deterministic_algorithms_enabled() else norms.reciprocal()
    at_bound = (kept - _MOST_ONSAGER * length) / ((1 - 0.5 / antennas) * inverses.cumsum(-1).to(norms.device))
    return at_bound.minimum(norms).amax(-1, keepdim=True)


def _decide(r: Tensor, variance: Tensor, links: Tensor, p_active: Tensor) -> tuple[Tensor, Tensor]:
    """The log-odds, [T, N], and the mean of x, [T, N, U, M], if r is x plus noise of that ``variance``, [T, U, 1].

    Only the ``links``, [T, U, N] bool, count.
    """
    snr = variance.new_tensor(_SNRS)[:, None, None, None]
    wiener = snr / (1 + snr)
    by_snr = wiener * energy(r) / variance - r.shape[2] * snr.log1p()
    scores = ((by_snr.logsumexp(0) - math.log(len(_SNRS))) * links).sum(1) + p_active.logit()
    scale = scores.sigmoid()[:, None] * (by_snr.softmax(0) * wiener).sum(0) * links
    return scores, (r * scale[:, :, None]).permute(0, 3, 1, 2)
