"""The learned, unfolded group LASSO (LISTA; Gregor and LeCun, 2010, with the groups of Shi et al., 2022)."""

from dataclasses import replace
from typing import Self

import torch
from torch import Tensor, nn

from unfolded_gamp.detectors.baselines.group_lasso import energy, in_noise_units, likelihood_ratio_test, mean_power
from unfolded_gamp.detectors.baselines.tied import TiedBaseline
from unfolded_gamp.detectors.plain import Problem

_TINY = 1e-12


class ListaDetector(TiedBaseline):
    """Layers of accelerated proximal gradient. With signals and gains g in units of each AP's noise, layer k is

        v = x + momentum_k (x − x_before),   r = v + step_k Wᴴ(Y − A v),   x = the group soft threshold of r

    The weight matrix W = FᴴF·A is trained too, and is scaled to diag(WᴴA) = 1. A step shrinks as the support fills the
    pilot's length, which keeps it stable. A threshold follows the residual's rms, and falls for the users that the
    layer before found strong (support selection; Chen et al., 2018). As in `group_lasso`, a group is a
    user over its APs and antennas, weighted by the gains, and the decision is a likelihood ratio test.

    Attributes:
        iterations: the depth. If it is raised after training, the last layer repeats.
        knees: by layer, half the logarithm of the SNR above which a user's links weigh alike.
        whitening: L·F, so that the layers' learning rate suits it.
        readout: corrections to the test's debiasing and variance, and a third of that to the prior's log-odds.
    """

    name = "lista"

    def __init__(self, iterations: int = 12, tolerance: float = 0.0) -> None:
        super().__init__(iterations, tolerance)
        self.log_steps = nn.Parameter(torch.full((iterations,), -0.1))
        self.log_thresholds = nn.Parameter(torch.full((iterations,), 0.2))
        self.momenta = nn.Parameter(torch.full((iterations,), 0.3))
        self.log_selections = nn.Parameter(torch.full((iterations,), -1.2))
        self.knees = nn.Parameter(torch.full((iterations,), 1.0))
        self.readout = nn.Parameter(torch.zeros(5))

    def tie(self, pilots: Tensor) -> Self:
        """F starts half way to making the rows of A orthogonal."""
        pilots = super().tie(pilots).pilots
        length, n_users = pilots.shape
        powers, directions = torch.linalg.eigh(pilots @ pilots.mH * (length / n_users))
        start = directions * ((1 + powers) / 2).rsqrt() @ directions.mH
        self.whitening = nn.Parameter(length * torch.view_as_real(start).to(self.readout))
        return self

    def detect(self, problem: Problem) -> tuple[Tensor, Tensor]:
        received, gains = in_noise_units(problem)
        _, _, antennas, length = received.shape
        whitening = torch.view_as_complex(self.whitening).to(received) / length
        pilots, received = whitening @ problem.pilots, received @ whitening.T
        energies = torch.view_as_real(pilots).square().sum((0, 2))
        weights = pilots.conj() / energies

        x = before = received.new_zeros(*received.shape[:3], len(energies))
        norms, load = gains.new_zeros(1), gains.new_zeros(1)
        for number in range(self.iterations):
            k = min(number, len(self.momenta) - 1)
            ahead = x + self.momenta[k] * (x - before)
            residual = received - ahead @ pilots.T
            variance = mean_power(residual) / energies.mean() + 1e-6
            step = self.log_steps[k].exp() / (1 + load)
            r = ahead + (step[..., None] * residual) @ weights
            threshold = step * self.log_thresholds[k].exp() / (1 + self.log_selections[k].exp() * norms)
            trust = gains / (gains + variance * (2 * self.knees[k]).exp())
            kept, norms = _soft_threshold(energy(r) / (antennas * variance), trust, threshold)
            before, x, load = x, r * kept[:, :, None], kept.sum(-1, keepdim=True) / length

        # The factor makes r the truth plus noise. It is about 1/(1 − load), as in `group_lasso`, but has no pole.
        factor_offset, factor_slope, variance_offset, variance_slope, prior_offset = self.readout
        residual, load = received - x @ pilots.T, load.clamp(max=1.5)
        factor = (factor_offset + (1 + factor_slope) * load).exp()
        r = x + (factor[..., None] * residual) @ weights
        variance = factor.square() * mean_power(residual) / energies * (variance_offset + variance_slope * load).exp()
        p_active = (problem.p_active.logit() + 3 * prior_offset).sigmoid()
        return likelihood_ratio_test(r, variance, gains, replace(problem, p_active=p_active))

    def multiplications(self, problem: Problem) -> float:
        """Two products with the pilots of each AP's users, and a layer's share of F·Y."""
        _, n_aps, length, antennas = problem.received.shape
        return length * antennas * (2 * int(problem.gains.count_nonzero()) + n_aps * length / self.iterations)


def _soft_threshold(powers: Tensor, trust: Tensor, threshold: Tensor) -> tuple[Tensor, Tensor]:
    """The share of r that is kept, [T, U, N], and the users' norms ρ after it, [T, 1, N], from r's ``powers``.

    With one AP, that is the usual (1 − θ/‖r‖)₊. With several, it is one Newton step to `group_lasso`'s.
    """
    shares = trust / (trust.sum(1, keepdim=True) + _TINY)
    weighted = shares * powers
    total, slope = weighted.sum(1, keepdim=True) + _TINY, (shares * weighted).sum(1, keepdim=True) + _TINY
    excess = (total.sqrt() - threshold).relu() * (total / slope)
    return shares * excess / (shares * excess + threshold), (shares * excess).sum(1, keepdim=True)
