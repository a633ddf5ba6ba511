"""Algorithm 1 of the paper, DCS-MMV-GAMP, in complex torch: a line for each of the paper's.

`detector=analytic` gives the same numbers faster. Probabilities are held as log-odds, so the paper's products of
them are sums here. Each antenna is a virtual AP.
"""

from collections.abc import Sequence
from itertools import count
from typing import NamedTuple

import torch
from torch import Tensor


class AccessPoint(NamedTuple):
    """Powers share any one unit that the precision can hold.

    Attributes:
        users: [E], the detection set N_u.
        pilots: [L, E] complex, their columns of A.
        gains: [E], the variance of an active user's x on one antenna.
        received: [..., T, M, L] complex, y.
        noise: σ², to start from.
    """

    users: Tensor
    pilots: Tensor
    gains: Tensor
    received: Tensor
    noise: Tensor


def refine_activity(pi_left: Tensor, p_a: Tensor, beta: Tensor) -> Tensor:
    """Lines 2-6: what all other frames say about each frame, from the fused evidence [..., T, N]."""

    def mixture(log_odds: Tensor, if_active: Tensor, if_idle: Tensor) -> Tensor:
        return log_odds.sigmoid() * if_active + (-log_odds).sigmoid() * if_idle

    alpha, frames = p_a * (1 - beta) / (1 - p_a), pi_left.unbind(-2)
    psi_right, varphi_right = [p_a.logit().expand_as(frames[0])], [torch.zeros_like(frames[0])]
    for evidence in frames[:-1]:
        varphi_left = evidence + psi_right[-1]  # Line 3
        psi_right.append(
            (mixture(varphi_left, beta, alpha) / mixture(varphi_left, 1 - beta, 1 - alpha)).log()
        )  # Line 2
    for evidence in frames[:0:-1]:
        psi_left = evidence + varphi_right[0]  # Line 4
        varphi_right.insert(
            0, (mixture(psi_left, beta, 1 - beta) / mixture(psi_left, alpha, 1 - alpha)).log()
        )  # Line 5
    return torch.stack(psi_right, -2) + torch.stack(varphi_right, -2)  # Line 6


def algorithm_1(
    aps: Sequence[AccessPoint], p_a: Tensor, beta: Tensor, iterations: int = 50, tolerance: float = 0.0
) -> tuple[Tensor, list[Tensor]]:
    """Posterior log-odds of activity [..., T, N], and each AP's x̂ [..., T, M, E]. ``p_a`` and ``beta`` are [N]."""
    # Initialize
    x = [ap.received.new_zeros(*ap.received.shape[:-1], len(ap.users)) for ap in aps]
    nu_x = [(p_a[ap.users] * ap.gains).expand(own.shape) for ap, own in zip(aps, x, strict=True)]
    phi_left = [torch.zeros_like(own) for own in nu_x]
    s, sigma2 = [torch.zeros_like(ap.received) for ap in aps], [ap.noise for ap in aps]
    powers, change = [ap.pilots.abs().square() for ap in aps], torch.inf

    for i in count():
        pi_left = p_a.new_zeros(*x[0].shape[:-2], len(p_a))
        for ap, own in zip(aps, phi_left, strict=True):
            pi_left.index_add_(-1, ap.users, own.sum(-2))  # Line 1
        pi_right = refine_activity(pi_left, p_a, beta)  # Lines 2-6
        if i == iterations or change < tolerance:
            break
        previous = list(x)
        for u, (users, a, g, y, _) in enumerate(aps):
            phi_right = (pi_right + pi_left)[..., None, users] - phi_left[u]  # Line 7
            nu_p = nu_x[u] @ powers[u].T  # Line 8
            p = x[u] @ a.T - nu_p * s[u]  # Line 9
            nu_z = nu_p * sigma2[u] / (nu_p + sigma2[u])  # Line 10
            z = (nu_p * y + sigma2[u] * p) / (nu_p + sigma2[u])  # Line 11
            nu_s = 1 / (nu_p + sigma2[u])  # Line 12: (1 - ν^z/ν^p)/ν^p, without its cancellation
            s[u] = (y - p) * nu_s  # Line 13: (ẑ - p̂)/ν^p, likewise
            nu_r = 1 / (nu_s @ powers[u])  # Line 14
            r = x[u] + nu_r * (s[u] @ a.conj())  # Line 15
            gamma, nu_gamma = g / (g + nu_r) * r, g / (g + nu_r) * nu_r
            evidence = (r.abs() / nu_r).square() * nu_gamma - torch.log1p(g / nu_r)
            varpi = torch.sigmoid(phi_right + evidence)
            nu_x[u] = varpi * ((1 - varpi) * gamma.abs().square() + nu_gamma)  # Line 16
            x[u] = varpi * gamma  # Line 17
            phi_left[u] = evidence  # Line 18
            sigma2[u] = ((y - z).abs().square() + nu_z).mean((-3, -1), keepdim=True)  # Line 19
        if tolerance:
            moved = sum((new - old).abs().square().sum() for new, old in zip(x, previous, strict=True))
            change = float(moved / sum(old.abs().square().sum() for old in previous))
    return pi_left + pi_right, x  # Line 20
