"""The likelihood of a pilot correlation C, given who is probably active.

With the users' probabilities w, an AP's samples in a frame have covariance Σ = C ⊙ K + ν·I, where
K = A·diag(w·gains)·Aᴴ. ν is fitted for each AP and frame, so that noise and interference of any level are not taken
for drift. `Joint` is that likelihood, at L³ a step. `Separated` serves long pilots, at no cost in L for a step.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.hardware import CPU, require_memory
from unfolded_gamp.layout.network import Network

# Links and shapes with less power than this, over the noise, are as good as white noise, and count in ν.
_LEAST_POWER = 0.1
# ν stays above this share of the stated noise, and this share of the signal's energy, which rounding needs.
_LEAST_NOISE, _ROUNDING = 0.01, 1e-12
# Constant channels may have these shares of distortion that follows the signal's power, as clipping does.
_DISTORTIONS = (1e-4, 1e-3, 1e-2)
_NOISE_STEPS = 3

Total = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class CellFrame:
    """One AP and frame, in noise units.

    Attributes:
        samples: [L, M] complex128, zero on dead antennas. ``antennas`` counts the others.
        pilots, powers: [L, K] complex128 with unit norm, and [K], w·gain of the strongest links.
        stated_noise: with the interference from outside coverage.
        missing: how many symbols are. Their samples and pilots are zero, which leaves them a variance ν to take out.
    """

    samples: Tensor
    antennas: float
    pilots: Tensor
    powers: Tensor
    stated_noise: float
    missing: int = 0


def choose_cells(
    network: Network,
    received: Tensor,
    detection: Detection,
    count: int,
    *,
    least_probability: float = 0.0,
    filled: Tensor | None = None,
) -> list[CellFrame]:
    """Those held here of ``count`` AP-frames, which are spread over the APs and the frames of [1, T, U, L, M].

    ``filled`` has the values to take in place of those that were ``received``. Missing symbols stay missing.
    """
    seen, active = network.observe(received), detection.llr.sigmoid()
    values = seen.samples if filled is None else seen.weighted(network.observe(filled).samples)
    active = active * (active >= least_probability)
    if detection.delays is not None:
        by_delay = [active * (detection.delays == delay) for delay in range(network.max_delay + 1)]
        active = torch.cat([active, *by_delay], 2)
    draws = torch.rand(network.n_aps, active.shape[1], generator=torch.Generator().manual_seed(0), device=CPU)
    live = received[0].flatten(2).any(2).T.cpu()
    # Each frame gives an AP before any gives two.
    draws = (draws + (draws - live.float()).argsort(0).argsort(0)).where(live, torch.inf)
    chosen = (draws <= draws.flatten().sort().values[:count].max()) & live
    held = [(block, row) for block in network.blocks for row in range(len(block.counts))]
    cells = []
    for place, frame in chosen.to(network.device)[network.aps].nonzero().tolist():
        block, row = held[place]
        powers = (active[0, frame, block.users[row]] * block.gains[row].flatten()).double()
        powers, links = powers.topk(min(4 * network.pilot_length, int((powers > _LEAST_POWER).sum())))
        samples = torch.complex(*values[place, 0, frame].double()).T
        pilots = torch.complex(*block.pilots[row][:, links].double().chunk(2))
        antennas = seen.live_antennas[place, 0, frame].item()
        noise = 1 + block.interference[row].item()
        missing = 0
        if seen.weights is not None:
            present = seen.weights[place, 0, frame].flatten()
            pilots, missing = pilots * present[:, None], int((present == 0).sum())
        cells.append(CellFrame(samples, antennas, pilots, powers, noise, missing))
    return cells


class Likelihood(Protocol):
    """A likelihood of Qᴴ·C·Q, for some orthonormal basis Q, [L, r]."""

    def step(self, correlation: Tensor) -> tuple[float, Tensor]:
        """The log-likelihood, and the two terms of its gradient, [2, r, r]: as found, and as expected."""


class Joint:
    """The exact likelihood. Its basis is the identity, and each step refits ν."""

    def __init__(self, cells: list[CellFrame], network: Network, antennas: int) -> None:
        length, device = network.pilot_length, network.device
        self.total = network.sum_over_ranks
        require_memory(120 * len(cells) * length**2, "learning the drift", device)
        self.samples = torch.empty(len(cells), length, antennas, dtype=torch.complex128, device=device)
        self.kernels = self.samples.new_empty(len(cells), length, length)
        for cell, samples, kernel in zip(cells, self.samples, self.kernels, strict=True):
            samples.copy_(cell.samples)
            kernel.copy_((cell.pilots * cell.powers) @ cell.pilots.mH)
        self.antennas = torch.tensor([cell.antennas for cell in cells], dtype=torch.float64, device=device)
        self.missing = self.antennas.new_tensor([cell.missing for cell in cells])
        self.noise = torch.ones_like(self.antennas)

    def step(self, correlation: Tensor) -> tuple[float, Tensor]:
        covariances = correlation * self.kernels
        diagonals = covariances.diagonal(dim1=1, dim2=2)
        floors = torch.maximum(self.noise, _ROUNDING * diagonals.real.sum(1))
        diagonals += floors[:, None]
        factors = torch.linalg.cholesky(covariances)
        inverses = torch.cholesky_inverse(factors)
        scores = inverses @ self.samples
        expected = inverses * self.antennas[:, None, None]
        log_determinants = 2 * factors.diagonal(dim1=1, dim2=2).real.log().sum(1) - self.missing * floors.log()
        cost = self.antennas @ log_determinants + (self.samples.conj() * scores).real.sum()
        terms = torch.stack([(each * self.kernels.conj()).sum(0) for each in (scores @ scores.mH, expected)])
        traces = expected.diagonal(dim1=1, dim2=2).real.sum(1) - self.antennas * self.missing / floors
        ratios = scores.abs().square().sum((1, 2)) / traces
        self.noise = (self.noise * ratios).clamp(min=_LEAST_NOISE)
        return -self.total(cost[None]).item(), _complex_total(self.total, terms)


class Separated:
    """Each link alone, once the others are cancelled, as message passing has it.

    `separate` makes one linear MMSE estimate in each cell, and takes each link's own prior out of it. That leaves
    z = x + CN(0, τ·I) of the link's channel x in the ``basis``, [L, r]. It holds where L is large and each pilot's
    energy is spread over its symbols.

    Attributes:
        noise: ν of each cell.
    """

    def __init__(self, cells: list[CellFrame], basis: Tensor, antennas: int, total: Total) -> None:
        self.cells = cells
        self.basis = basis
        self.total = total
        self.noise = [cell.stated_noise for cell in cells]
        self.powers = torch.cat([basis.real.new_zeros(0), *(cell.powers for cell in cells)])
        self.antennas = self._by_link([cell.antennas for cell in cells])
        self.estimates = basis.new_zeros(0, antennas, basis.shape[1])
        self.variances = self.powers

    def separate(self, correlation: Tensor) -> float:
        """Estimate under ``correlation``, [r, r], and refit ν. Returns the exact log-likelihood."""
        length = len(self.basis)
        estimates, variances = [], []
        likelihood = 0.0
        shares, directions = torch.linalg.eigh(correlation / length)
        shapes = self.basis @ directions * length**0.5
        for number, cell in enumerate(self.cells):
            by_shape = cell.powers[:, None] * shares
            by_shape = by_shape * (by_shape > _LEAST_POWER * self.noise[number])
            links, orders = by_shape.nonzero().unbind(1)
            columns = cell.pilots[:, links] * shapes[:, orders] * by_shape[links, orders].sqrt()
            solved = _solve(cell, columns, self.noise[number])
            matched = torch.tensordot(cell.pilots.mH, solved.scores[..., None] * shapes.conj()[:, None], 1)
            estimates.append(torch.tensordot(matched * (by_shape + solved.level)[:, None], directions.T, 1))
            variances.append(solved.level * solved.misfit)
            self.noise[number] = max(self.noise[number] * solved.misfit, _LEAST_NOISE)
            likelihood += solved.likelihood
        if estimates:
            self.estimates, self.variances = torch.cat(estimates), self._by_link(variances)
        return self.total(self.powers.new_tensor([likelihood])).item()

    def step(self, correlation: Tensor) -> tuple[float, Tensor]:
        shares, directions = torch.linalg.eigh(correlation / len(self.basis))
        precisions = (self.powers[:, None] * shares.clamp(min=0) + self.variances[:, None]).reciprocal()
        turned = torch.tensordot(self.estimates, directions.conj(), 1)
        scores = turned * precisions[:, None]
        cost = (turned.conj() * scores).real.sum() - self.antennas @ precisions.log().sum(1)
        weighted = (scores * self.powers.sqrt()[:, None, None]).flatten(0, 1)
        expected = ((self.antennas * self.powers) @ precisions).diag().to(scores.dtype)
        terms = directions @ torch.stack([weighted.T @ weighted.conj(), expected]) @ directions.mH
        return -self.total(cost[None]).item(), _complex_total(self.total, terms)

    def _by_link(self, by_cell: list[float]) -> Tensor:
        values = []
        for value, cell in zip(by_cell, self.cells, strict=True):
            values += [value] * len(cell.powers)
        return self.powers.new_tensor(values)


def constant_likelihood(cells: list[CellFrame], network: Network) -> float:
    """The log-likelihood of constant channels, with the distortion that suits them best."""
    by_distortion = torch.zeros(1 + len(_DISTORTIONS), dtype=torch.float64, device=network.device)
    for cell in cells:
        columns, noise = cell.pilots * cell.powers.sqrt(), cell.stated_noise
        signal = columns.abs().square().sum(1, keepdim=True)
        for _ in range(_NOISE_STEPS):
            solved = _solve(cell, columns, noise)
            noise = max(noise * solved.misfit, _LEAST_NOISE)
        # Under pilots of constant modulus, distortion is only more noise.
        even = bool(signal.max() <= 1.01 * signal.min())
        distorted = [solved.likelihood if even else _distorted(cell, share * signal, noise) for share in _DISTORTIONS]
        by_distortion += by_distortion.new_tensor([solved.likelihood, *distorted])
    return network.sum_over_ranks(by_distortion).max().item()


def _distorted(cell: CellFrame, distortion: Tensor, noise: float) -> float:
    """The log-likelihood with ``distortion``, [L, 1], added to the noise of each symbol."""
    best = -torch.inf
    for _ in range(_NOISE_STEPS - 1):
        scale = (1 + distortion / noise).rsqrt()
        solved = _solve(replace(cell, samples=cell.samples * scale), cell.pilots * cell.powers.sqrt() * scale, noise)
        best = max(best, solved.likelihood + 2 * cell.antennas * scale.log().sum().item())
        noise = max(noise * solved.misfit, _LEAST_NOISE)
    return best


@dataclass(frozen=True)
class _Solution:
    """For Σ = B·Bᴴ + ν·I: Σ⁻¹·y, [L, M]; L/tr(Σ⁻¹); the scores' power over its expected value; and ln p(y)."""

    scores: Tensor
    level: float
    misfit: float
    likelihood: float


def _solve(cell: CellFrame, columns: Tensor, noise: float) -> _Solution:
    """By the smaller of BᴴB and B·Bᴴ, for ``columns`` B, [L, R]."""
    length, count = columns.shape
    gram = columns.mH @ columns if count < length else columns @ columns.mH
    floor = max(noise, _ROUNDING * gram.diagonal().real.sum().item())
    gram.diagonal().add_(floor)
    factor, rest = torch.linalg.cholesky(gram), length - len(gram) - cell.missing
    inverse = torch.cholesky_inverse(factor)
    if count < length:
        scores = (cell.samples - columns @ torch.cholesky_solve(columns.mH @ cell.samples, factor)) / floor
    else:
        scores = inverse @ cell.samples
    trace = rest / floor + inverse.diagonal().real.sum()
    log_determinant = rest * math.log(floor) + 2 * factor.diagonal().real.log().sum()
    cost = cell.antennas * log_determinant + (cell.samples.conj() * scores).real.sum()
    misfit = scores.abs().square().sum() / (cell.antennas * trace)
    return _Solution(scores, *torch.stack([length / trace, misfit, -cost]).tolist())


def _complex_total(total: Total, values: Tensor) -> Tensor:
    return torch.view_as_complex(total(torch.view_as_real(values.contiguous())))
