"""The covariance baseline (Ganesan, Björnson and Larsson): maximum likelihood by coordinate descent."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_gamp.detectors.base import Detection, Detector, Observer
from unfolded_gamp.errors import require, require_positive
from unfolded_gamp.gamp.network import Network
from unfolded_gamp.gamp.observation import Observation
from unfolded_gamp.hardware import require_memory

# Users whose rank-one updates are gathered before they are applied to the L×L inverses.
_GROUP = 16
_STEP_FRACTIONS = (0.0, 0.25, 0.5, 1.0)
_SCORE_RANGE = 30.0
_SETTLED = 0.05


@dataclass(frozen=True)
class _Group:
    """K consecutive users, the P APs that cover any of them, their pilots [L, K] and gains [K, P]."""

    users: slice
    aps: Tensor
    pilots: Tensor
    gains: Tensor


class CovarianceDetector(Detector):
    """Minimises Σ_u [ln det Σ_u + tr(Σ_u⁻¹ Y_u Y_uᴴ/M)] over γ ≥ 0, frame by frame, in float64.

    It has no posterior: ``llr`` holds the score ln(γ/threshold). Estimates are the linear MMSE ones given γ.

    Args:
        iterations: the most sweeps over the users.
        tolerance: a frame stops when a sweep changes γ (cut at 1) by less than this share; 0 turns that off.
        threshold: the γ above which a user counts as active.
    """

    name = "covariance"
    framewise = True

    def __init__(self, iterations: int = 15, tolerance: float = 0.02, threshold: float = 0.3) -> None:
        super().__init__(iterations, tolerance)
        require_positive("detector.threshold", threshold)
        self.threshold = threshold

    def describe(self) -> dict[str, object]:
        return {**super().describe(), "threshold": self.threshold}

    @torch.no_grad()
    def forward(
        self,
        network: Network,
        received: Tensor | Observation,
        *,
        prior: Tensor | None = None,
        observer: Observer | None = None,
    ) -> Detection:
        require(not network.is_shared, "detector=covariance visits users one by one and cannot run distributed")
        seen = network.observe(received)
        n_aps, windows, frames, _, _, length = seen.samples.shape
        require_memory(48 * windows * frames * n_aps * length**2, "detector=covariance", network.device)
        problem = _Problem(network, seen)
        gamma = problem.noise.new_zeros(windows * frames, network.n_users)
        change = gamma.new_full((len(gamma),), math.inf)
        sweeps = torch.zeros_like(change, dtype=torch.int64)
        for _ in range(self.iterations):
            running = (change >= self.tolerance).nonzero()[:, 0]
            if not len(running):
                break
            before, after = gamma[running], problem.sweep(gamma[running], running)
            moved = (after.clamp(max=1) - before.clamp(max=1)).abs().sum(1)
            change[running] = moved / (1 + after.clamp(max=1).sum(1))
            gamma[running] = after
            sweeps[running] += 1
        score = (gamma / self.threshold).log().clamp(-_SCORE_RANGE, _SCORE_RANGE)
        score = score.to(network.dtype).view(windows, frames, -1)
        return Detection.checked(
            network,
            score,
            score,
            network.estimates(problem.means(gamma, windows)),
            threshold=0.0,
            iterations=sweeps.view(windows, frames).amax(1),
            converged=(change < _SETTLED).view(windows, frames).all(1),
        )


class _Problem:
    """The signals of F frames at P APs, as complex128."""

    def __init__(self, network: Network, seen: Observation) -> None:
        self.network = network
        real, imaginary = seen.samples.double().flatten(1, 2).transpose(0, 1).unbind(2)
        self.live = seen.alive.flatten(1, 2).sum((2, 3, 4)).T.double()  # [F, P] antennas
        self.signals = torch.complex(real, imaginary).mT  # [F, P, L, M]
        interference = torch.cat([block.interference.flatten() for block in network.blocks]).double()
        self.noise = (1 + interference).expand_as(self.live)
        if seen.distortion is not None:
            self.noise = self.noise + seen.distortion.flatten(1).T
        self.groups = self._group_users()

    def _group_users(self) -> list[_Group]:
        network = self.network
        pilots = self.signals.new_zeros(network.pilot_length, network.n_users)
        links = []
        for row, (users, own_pilots, gains) in enumerate(network.complex_pilots()):
            pilots[:, users] = own_pilots
            links.append((users, torch.full_like(users, row), gains))
        users, rows, gains = (torch.cat(column) for column in zip(*links, strict=True))
        counts = torch.bincount(users // _GROUP).tolist()
        groups = []
        for number, chosen in enumerate(users.argsort().split(counts)):
            if len(chosen):
                span = slice(number * _GROUP, min((number + 1) * _GROUP, network.n_users))
                aps, column = rows[chosen].unique(return_inverse=True)
                table = gains.new_zeros(span.stop - span.start, len(aps))
                table[users[chosen] - span.start, column] = gains[chosen]
                groups.append(_Group(span, aps, pilots[:, span], table))
        return groups

    def inverses(self, gamma: Tensor, frames: Tensor | slice) -> Tensor:
        """Σ_u⁻¹, [F, P, L, L], formed afresh so that rounding cannot pile up over sweeps."""
        identity = torch.eye(self.network.pilot_length, device=gamma.device)
        inverses = []
        for row, (users, pilots, gains) in enumerate(self.network.complex_pilots()):
            by_frame = []
            for powers in gamma[:, users] * gains:
                present = pilots[:, powers > 0]
                by_frame.append((present * powers[powers > 0]) @ present.mH)
            covariance = torch.stack(by_frame) + self.noise[frames, row, None, None] * identity
            inverses.append(torch.cholesky_inverse(torch.linalg.cholesky_ex(covariance).L))
        return torch.stack(inverses, 1)

    def sweep(self, gamma: Tensor, frames: Tensor) -> Tensor:
        """One pass over every user, for the chosen frames. ``gamma`` is [F', N]."""
        gamma, inverse, live = gamma.clone(), self.inverses(gamma, frames), self.live[frames]
        signals = self.signals[frames] / live.clamp(min=1).sqrt()[..., None, None]
        for group in self.groups:
            gains = group.gains[:, None] * (live[:, group.aps] > 0)  # [K, F, P]
            whitened = inverse[:, group.aps] @ group.pilots
            gram = group.pilots.mH @ whitened
            table = torch.cat([gram, whitened.mH @ signals[:, group.aps]], -1)
            steps = _descend(table, gains, gamma[:, group.users].T)
            gamma[:, group.users] += steps.T
            # Woodbury's identity applies the group's K rank-one updates at once.
            added = (gains * steps[..., None]).permute(1, 2, 0)[..., None]
            system = added * gram + torch.eye(len(steps), device=gamma.device)
            inverse[:, group.aps] -= whitened @ torch.linalg.solve_ex(system, added * whitened.mH).result
        return gamma.clamp(min=0)

    def means(self, gamma: Tensor, windows: int) -> list[Tensor]:
        """γ·g·aᴴΣ⁻¹Y for each block, laid out as in `gamp.block`."""
        whitened = self.inverses(gamma, slice(None)) @ self.signals
        scores = torch.view_as_real(whitened).permute(1, 0, 4, 3, 2).unflatten(1, (windows, -1))
        by_user = gamma.to(self.network.dtype).unflatten(0, (windows, -1))
        return [
            block.gather(by_user) * block.gains * block.correlate(scores[block.rows].to(self.network.dtype))
            for block in self.network.blocks
        ]


def _descend(table: Tensor, gains: Tensor, gamma: Tensor) -> Tensor:
    """Update K users in turn, and return their steps [K, F].

    ``table`` [F, P, K, K + M] holds AᴴΣ⁻¹[A, Y/√M], and is kept current for the users still to come. Along one
    coordinate the cost is Σ_u ln(1 + d·c_u) - d·b_u/(1 + d·c_u). Its minimum has no closed form for several
    APs, so the step d is the best of each AP's own minimum and of fractions of the Fisher scoring step.
    """
    size, fractions, steps = len(gains), gains.new_tensor(_STEP_FRACTIONS), []
    for user, (gain, current) in enumerate(zip(gains, gamma, strict=True)):
        row = table[:, :, 0]
        curvature = gain * row[..., user].real
        fit = gain * torch.view_as_real(row[..., size:]).square().sum((-1, -2))
        slope, fisher = fit - curvature, curvature.square().clamp(min=1e-200)
        joint = slope.sum(1, keepdim=True) / fisher.sum(1, keepdim=True)
        # Σ_u must stay positive definite in spite of rounding.
        lowest = torch.maximum(-current, (1e-6 - 1) / curvature.amax(1).clamp(min=1e-200))
        options = torch.cat([joint * fractions, slope / fisher], 1).clamp(min=lowest[:, None])
        growth = 1 + options[..., None] * curvature[:, None]
        cost = (growth.log() - options[..., None] * fit[:, None] / growth).sum(-1)
        step = options.gather(1, cost.argmin(1, keepdim=True))
        steps.append(step[:, 0])
        scaled = row * (step * gain / (1 + step * curvature))[..., None]
        table = torch.addcmul(table[:, :, 1:], table[:, :, 1:, user, None], scaled[:, :, None], value=-1)
    return torch.stack(steps)
