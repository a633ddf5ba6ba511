"""The covariance baseline (Ganesan, Björnson and Larsson): maximum likelihood by coordinate descent."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_gamp.detectors.base import Detection, Detector, Observer
from unfolded_gamp.errors import require, require_positive
from unfolded_gamp.hardware import require_memory
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation

# Users whose rank-one updates are gathered before they are applied to the L×L inverses.
_GROUP = 64
# Most users stay at γ = 0, so this many are tried at once, and those before the first that moves are done.
_LOOK_AHEAD = 12
# Of the Fisher scoring step, which can overshoot.
_STEP_FRACTIONS = (0.0, 0.25, 0.5, 1.0)
# γ = 0 would give an infinite score.
_SCORE_RANGE = 30.0
# A frame has converged if its last sweep changed γ by less than this share.
_SETTLED = 0.05


@dataclass(frozen=True)
class _Group:
    """K consecutive users, the P APs that cover any of them, their pilots [K, L] and gains [P, K].

    ``covered`` holds, for each of those APs, its users among the K.
    """

    users: slice
    aps: list[int]
    covered: list[Tensor]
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
    gives_posterior = False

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
        self.present = (
            None if seen.weights is None else seen.weights.flatten(1, 4).transpose(0, 1).double()
        )  # [F, P, L]
        planar = seen.samples.new_zeros(network.n_users, 2 * network.pilot_length)
        self.links: list[tuple[Tensor, Tensor]] = []  # each AP's users and gains
        for block in network.blocks:
            for row, count in enumerate(block.counts):
                planar[block.users[row, :count]] = block.pilots[row, :, :count].T
                self.links.append((block.users[row, :count], block.gains[row].flatten()[:count].double()))
        self.pilots = torch.complex(*planar.double().chunk(2, 1))  # [N, L]
        self.groups = self._group_users()

    def _group_users(self) -> list[_Group]:
        network = self.network
        users = torch.cat([own for own, _ in self.links])
        rows = torch.cat([torch.full_like(own, row) for row, (own, _) in enumerate(self.links)])
        gains = torch.cat([own for _, own in self.links])
        counts = torch.bincount(users // _GROUP).tolist()
        groups = []
        for number, chosen in enumerate(users.argsort().split(counts)):
            if len(chosen):
                span = slice(number * _GROUP, min((number + 1) * _GROUP, network.n_users))
                aps, column = rows[chosen].unique(return_inverse=True)
                table = gains.new_zeros(len(aps), span.stop - span.start)
                table[column, users[chosen] - span.start] = gains[chosen]
                covered = [own.nonzero()[:, 0] for own in table]
                groups.append(_Group(span, aps=aps.tolist(), covered=covered, pilots=self.pilots[span], gains=table))
        return groups

    def inverses(self, gamma: Tensor, frames: Tensor | slice) -> list[Tensor]:
        """Σ_u⁻¹ of each AP, [F, L, L], formed afresh so that rounding cannot pile up over sweeps."""
        identity = torch.eye(self.network.pilot_length, device=gamma.device)
        inverses = []
        for row, (users, gains) in enumerate(self.links):
            by_frame = []
            for powers in gamma[:, users] * gains:
                present = self.pilots[users[powers > 0]].T
                by_frame.append((present * powers[powers > 0]) @ present.mH)
            signal = self._without_missing(torch.stack(by_frame), frames, row)
            factor = torch.linalg.cholesky_ex(signal + self.noise[frames, row, None, None] * identity).L
            inverses.append(self._without_missing(torch.cholesky_inverse(factor), frames, row).contiguous())
        return inverses

    def _without_missing(self, matrices: Tensor, frames: Tensor | slice, row: int) -> Tensor:
        """[F, L, L] of one AP, with zeros in the rows and columns of missing symbols."""
        if self.present is None:
            return matrices
        present = self.present[frames, row]
        return matrices * present[:, None] * present[..., None]

    def sweep(self, gamma: Tensor, frames: Tensor) -> Tensor:
        """One pass over every user, for the chosen frames. ``gamma`` is [F', N]."""
        inverse = self.inverses(gamma, frames)
        gamma = gamma.clone()
        live = self.live[frames]
        signals = self.signals[frames] / live.clamp(min=1).sqrt()[..., None, None]
        for group in self.groups:
            size, whitened = group.gains.shape[1], []
            gains = group.gains * (live[:, group.aps, None] > 0)  # [F, P, K]
            gram = signals.new_zeros(*gains.shape, size)
            matched = signals.new_zeros(*gains.shape, signals.shape[-1])
            for place, (ap, own) in enumerate(zip(group.aps, group.covered, strict=True)):
                pilots = group.pilots.index_select(0, own).T
                whitened.append(inverse[ap] @ pilots)
                gram[:, place, own[:, None], own] = pilots.mH @ whitened[-1]
                matched[:, place, own] = (signals[:, ap].mH @ whitened[-1]).mH
            steps = _descend(torch.cat([gram, matched], -1), gains, gamma[:, group.users])
            gamma[:, group.users] += steps
            moved = steps.any(0)
            for place, (ap, own) in enumerate(zip(group.aps, group.covered, strict=True)):
                kept = moved[own]
                users = own[kept]
                if len(users):
                    # Woodbury's identity applies the rank-one updates of the users that moved at once.
                    added = (gains[:, place] * steps)[:, users, None]
                    columns = whitened[place][..., kept]
                    system = added * gram[:, place, users[:, None], users] + torch.eye(len(users), device=gamma.device)
                    inverse[ap].baddbmm_(columns, torch.linalg.inv_ex(system).inverse * added.mT @ columns.mH, alpha=-1)
        return gamma.clamp(min=0)

    def means(self, gamma: Tensor, windows: int) -> list[Tensor]:
        """γ·g·aᴴΣ⁻¹Y for each block, laid out as in `layout.block`."""
        whitened = torch.stack(self.inverses(gamma, slice(None)), 1) @ self.signals
        scores = torch.view_as_real(whitened).permute(1, 0, 4, 3, 2).unflatten(1, (windows, -1))
        by_user = gamma.to(self.network.dtype).unflatten(0, (windows, -1))
        return [
            block.gather(by_user) * block.gains * block.correlate(scores[block.rows].to(self.network.dtype))
            for block in self.network.blocks
        ]


def _descend(table: Tensor, gains: Tensor, gamma: Tensor) -> Tensor:
    """Update K users in turn, and return their steps [F, K].

    ``table`` [F, P, K, K + M] holds AᴴΣ⁻¹[A, Y/√M], and is kept current for the users still to come.
    """
    size = gamma.shape[1]
    fractions = gains.new_tensor(_STEP_FRACTIONS)
    steps = torch.zeros_like(gamma)
    # Views that follow the table, with the users first and the APs last.
    diagonal = table.real.diagonal(dim1=2, dim2=3).permute(2, 0, 1)
    matched = torch.view_as_real(table[..., size:]).flatten(-2).permute(2, 0, 1, 3)
    gains, least = gains.permute(2, 0, 1), -gamma.T[..., None]
    user = 0
    while user < size:
        ahead = slice(user, user + _LOOK_AHEAD)
        gain = gains[ahead]
        curvature = gain * diagonal[ahead]
        step = _best_steps(curvature, gain * matched[ahead].square().sum(-1), least[ahead], fractions)
        moves = step.any(1)[:, 0].tolist()
        if not any(moves):
            user += _LOOK_AHEAD
            continue
        first = moves.index(True)
        user, step = user + first + 1, step[first]
        steps[:, user - 1 : user] = step
        weight = step * gain[first] / (1 + step * curvature[first])
        row = table[:, :, user - 1 : user, user:] * weight[..., None, None]
        table[:, :, user:, user:].addcmul_(table[:, :, user:, user - 1 : user], row, value=-1)
    return steps


def _best_steps(curvature: Tensor, fit: Tensor, least: Tensor, fractions: Tensor) -> Tensor:
    """[..., 1] from c and b, [..., P]. Along one coordinate the cost is Σ_u ln(1 + d·c_u) - d·b_u/(1 + d·c_u).

    Its minimum has no closed form for several APs, so the step d is the best of each AP's own minimum and of
    fractions of the Fisher scoring step.
    """
    slope, fisher = fit - curvature, curvature.square().clamp_(min=1e-200)
    joint = slope.sum(-1, keepdim=True) / fisher.sum(-1, keepdim=True)
    # Σ_u must stay positive definite in spite of rounding.
    lowest = torch.maximum(least, (1e-6 - 1) / curvature.amax(-1, keepdim=True).clamp_(min=1e-200))
    options = torch.cat([joint * fractions, slope / fisher], -1).clamp_(min=lowest)
    growth = (options[..., None] * curvature[..., None, :]).add_(1)
    cost = growth.log().addcdiv_(options[..., None] * fit[..., None, :], growth, value=-1).sum(-1)
    return options.gather(-1, cost.argmin(-1, keepdim=True))
