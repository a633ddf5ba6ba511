"""Simultaneous orthogonal matching pursuit (Tropp, Gilbert and Strauss, 2006)."""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from unfolded_gamp.detectors.baselines.base import Baseline
from unfolded_gamp.detectors.baselines.group_lasso import energy, in_noise_units
from unfolded_gamp.detectors.baselines.leave_one_out import decide_each_user, row_energy
from unfolded_gamp.detectors.plain import Problem

# It keeps the projection finite where selected pilots are linearly dependent.
_LEAST_RIDGE = 1e-10
# A squared correlation below this share of the residual's power is rounding: that pilot has been projected out.
_ROUNDING = 1e-6


class Pursuit(NamedTuple):
    """Of T frames, in units of each AP's noise.

    Attributes:
        residual, received: [T, U, M, L].
        projector: [T, U, L, L], away from the selected pilots.
        selected: [T, N] bool.
    """

    residual: Tensor
    received: Tensor
    projector: Tensor
    selected: Tensor


class SompDetector(Baseline):
    """Selects the user whose pilot correlates best with the residual R, projects that pilot out of Y, and repeats.

    A correlation ‖a_nᴴR‖ is ranked by the log-odds that it gives a user of that gain. With equal gains, that is the
    published order, under the ℓ₂ norm over the antennas. The score is `decide_each_user` on the selected users, with
    what is left of R as noise. Unlike the order of selection, that ranks all users, and can undo an early mistake.
    The noise is raised by √(L/dimensions left), or the frames with the least sure supports would get the surest scores.

    Several APs share one support, and add their log-odds. In an iteration, each selects one of the users whose
    strongest AP it is. An AP may cover more than L active users, so a weaker link is projected out only in part: its
    least squares have the ridge 1/g_nu − 1/max_v g_nv.

    Args:
        iterations: the most users that an AP selects. It never selects more than L.
        tolerance: on the squared relative change of R, which is 0 once nobody is selected.
        residual_level: an AP selects while R's power, in each dimension that is left, is above this times its noise.
    """

    name = "somp"
    candidates: ClassVar = {"residual_level": (1.15, 1.0, 1.4, 2.0, 4.0)}
    residual_level: float

    def __init__(self, iterations: int = 1000, tolerance: float = 1e-12, residual_level: float | None = None) -> None:
        super().__init__(iterations, tolerance, residual_level=residual_level)

    def detect(self, problem: Problem) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        last, iterations, converged = self.pursue(problem)
        overfit = (len(problem.pilots) / _dimensions(last).clamp(min=1)).sqrt()
        noise = problem.noise_variance * _level(last).clamp(min=1) * overfit
        return *decide_each_user(problem, last.selected.double(), noise), iterations, converged

    def pursue(self, problem: Problem) -> tuple[Pursuit, Tensor, Tensor]:
        """The last state, with each frame's iterations and whether it had stopped selecting."""
        received, gains = in_noise_units(problem)
        frames, n_aps, _, length = received.shape
        covered = gains > 0
        own = covered & (gains.argmax(0) == torch.arange(n_aps, device=gains.device)[:, None])
        ridges = (1 / gains.double() - 1 / gains.double().amax(0)).where(covered, 1) + _LEAST_RIDGE
        # Many projections in a row need float64. The search for the best correlation does not.
        received, pilots = received.to(torch.complex128), problem.pilots.to(torch.complex128)

        def step(state: Pursuit) -> Pursuit:
            log_odds, correlated = _log_odds(state, problem, gains)
            eligible = own & correlated & ~state.selected[:, None] & (_level(state) > self.residual_level)[..., None]
            best, users = torch.where(eligible, log_odds[:, None], -torch.inf).max(-1)
            found = best > -torch.inf
            # [T, U, L, U]: at each AP, the new users' pilots, or zeros for those that it does not cover.
            new = pilots.T[users].mT[:, None] * (covered[:, users].transpose(0, 1) & found[:, None])[:, :, None]
            projected = state.projector @ new
            gram = new.mH @ projected + ridges[:, users].transpose(0, 1).diag_embed()
            projector = state.projector - projected @ torch.linalg.solve_ex(gram, projected.mH).result
            selected = state.selected.int().scatter_add(1, users, found.int()) > 0
            return Pursuit(state.received @ projector.mT, state.received, projector, selected)

        identity = torch.eye(length, dtype=pilots.dtype, device=pilots.device).repeat(frames, n_aps, 1, 1)
        return self.iterate(step, Pursuit(received, received, identity, covered.new_zeros(frames, gains.shape[1])))

    def entries(self, problem: Problem) -> int:
        length, (users, n_aps) = len(problem.pilots), problem.gains.shape
        return max(super().entries(problem), length * users, n_aps * max(length, n_aps) ** 2)

    def multiplications(self, problem: Problem) -> float:
        """At each AP: the correlations, L·M·K; the residual, L²·M; and 2·L² for each new user that it covers."""
        length, antennas = problem.received.shape[-2:]
        covered = problem.gains.count_nonzero(0)
        links, n_aps = int(covered.sum()), int(covered.count_nonzero())
        aps_per_user = links / max(int(problem.gains.any(1).sum()), 1)
        return length * antennas * links + n_aps * length**2 * (antennas + 2 * aps_per_user)


def _dimensions(state: Pursuit) -> Tensor:
    """[T, U]: how many of the L are left. With one AP, L less the selected users."""
    return state.projector.diagonal(0, -2, -1).real.sum(-1)


def _level(state: Pursuit) -> Tensor:
    """[T, U]: the residual's power on an antenna, in each dimension that is left; 0 if none is."""
    dimensions = _dimensions(state)
    power = (state.residual * state.received.conj()).real.sum(-1).mean(-1)
    return torch.where(dimensions > 0.5, power / dimensions, 0)


def _log_odds(state: Pursuit, problem: Problem, gains: Tensor) -> tuple[Tensor, Tensor]:
    """Of each user, [T, N]; and whether its pilot still correlates with each AP's residual, [T, U, N].

    With the share d of the dimensions left, a_nᴴR is about d·x_n, plus noise of the power of an entry of R.
    """
    antennas, length = state.residual.shape[2:]
    residual = state.residual.to(problem.pilots.dtype)
    power = (row_energy(residual).mean(-1, keepdim=True) / length).clamp(min=_ROUNDING**2)
    correlation = energy(residual @ problem.pilots.conj()) / power
    snr = gains * (_dimensions(state)[..., None] / length).square().to(gains.dtype) / power
    evidence = snr / (1 + snr) * correlation - antennas * snr.log1p()
    return evidence.sum(1) + problem.p_active.logit(), correlation > _ROUNDING
