"""The pilot correlation C by maximum likelihood, in turn with detection.

Given the users' probabilities w, an AP's samples have covariance Σ = C ⊙ K + ν·I, with K = A·diag(w·gains)·Aᴴ.
C is a sum of phase ramps with non-negative weights. ν is fitted for each AP and frame, so that noise and interference
of any level are not taken for drift.
"""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.detectors.robust import RobustDetector
from unfolded_gamp.errors import require_choice
from unfolded_gamp.hardware import CPU, require_memory, standard_arithmetic
from unfolded_gamp.layout.network import Network
from unfolded_gamp.receiver.drift.screening import screen, screened_frames
from unfolded_gamp.receiver.learning import learn_statistics
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.recording import Recording

MODES = ("auto", "learn", "none")
# The fit uses this many symbols' worth of AP-frames, which hold about a thousand active links.
_SYMBOLS = 4500
# Ramps reach this many cycles per pilot from the common one, and crowd around it, at first 0.001 apart.
_RAMPS, _REACH, _CROWDING = 201, 12.0, 0.02
# Most drift is within this many cycles per pilot, so the weights start there.
_FIRST_WIDTH = 0.1
# Rounds end when the number of columns has settled to within this share.
_MOST_ROUNDS, _STEPS, _SETTLED = 5, 24, 0.05
# Weights that should vanish do so slowly, and cost columns meanwhile. Momentum saves two thirds of the steps.
_MOMENTUM = 0.8
# The log-likelihood by which C must beat constant channels to be kept by ``auto``.
_SIGNIFICANT = 30.0
# And, for each pilot symbol, by which an unstructured C must beat the ramps. Overfitting alone gains it up to 11.
_UNSTRUCTURED = 18.0
# Probabilities that are nearly settled serve as well, and take half the time.
_ITERATIONS, _TOLERANCE = 30, 1e-2


@dataclass(frozen=True)
class Drift:
    """The ``correlation``, [L, L], that a job detects with, and the ``columns`` a link that it takes on average."""

    correlation: np.ndarray
    learned: bool
    columns: float

    def describe(self) -> str:
        changing = max(1 - np.linalg.eigvalsh(self.correlation)[-1] / len(self.correlation), 0)
        source = "learned" if self.learned else "given"
        return (
            f"Drift along the pilot ({source}): {100 * changing:.2g}% of a link's power changes along it; "
            f"{self.columns:.2f} columns a link"
        )


@torch.no_grad()
@standard_arithmetic()
def learn_drift(
    recording: Recording,
    mode: str = "auto",
    device: torch.device = CPU,
    dtype: str | torch.dtype = torch.float32,
    strongest_aps: int | None = None,
    *,
    screened: bool = False,
    build: Callable[[Deployment, str | torch.dtype], Network] = Network.build,
) -> np.ndarray | None:
    """The C to detect with, [L, L], from at most the first 32 frames that hold a signal. None is constant channels.

    Args:
        recording: statistics that it lacks are learned along with C.
        mode: ``auto`` keeps the recording's own C, or learns one if there is drift; ``learn``; or ``none``.
        screened: the caller's `screen` has already found drift.
        build: lays out a deployment, or this rank's share of it.
    """
    require_choice("drift", mode, MODES)
    if mode == "none" or (mode == "auto" and recording.pilot_correlation is not None):
        return None if mode == "none" else recording.pilot_correlation
    (n_aps, length), size = recording.received.shape[1:3], len(recording.pilots)
    if not (frames := list(islice((frame for frame in recording.received if frame.any()), screened_frames(n_aps)))):
        return None
    received = torch.from_numpy(np.stack(frames))[None]

    def network_for(correlation: np.ndarray | None) -> Network:
        known = learn_statistics(replace(recording, pilot_correlation=correlation), device, dtype, strongest_aps)
        return build(known.deployment(device, strongest_aps), dtype)

    def detect(network: Network) -> Detection:
        network.batch_size(len(frames), received.shape[-1])
        return RobustDetector(_ITERATIONS, _TOLERANCE)(network, received)

    network = constant = network_for(None)
    detection = first = detect(constant)
    centre = screen(constant, received, detection, to_learn=True)
    if centre is None and mode == "auto" and not screened:
        return None
    ramps, count = _Ramps(length, centre or 0.0, device), -(-_SYMBOLS // length)
    if centre:
        detection = detect(network := network_for(ramps.correlation(size)))
    for number in range(_MOST_ROUNDS):
        likelihood = ramps.fit(sample := _Cells(constant, received, detection, count))
        columns, network = network.n_columns, network_for(ramps.correlation(size))
        before, after = network.sum_over_ranks(network.aps.new_tensor([columns, network.n_columns])).tolist()
        if number and (abs(after - before) <= _SETTLED * before or number + 1 == _MOST_ROUNDS):
            break
        detection = detect(network)
    # A ramp can turn one user's pilot into another's, so constant channels are then judged with their own users.
    found, rival = ramps.correlation(size), _Cells(constant, received, first, count) if centre else sample
    if mode == "auto" and likelihood - _likelihood_without_drift(rival) < _SIGNIFICANT:
        return None
    # Only a C that depends on l - l' alone is the same for a late device's samples as for the others'.
    return found if recording.max_delay else _unstructured(sample, found, likelihood)


class _Cells:
    """Up to ``count`` AP-frames, spread over the APs and frames: K, [P, L, L], and the samples, [P, L, M]."""

    def __init__(self, network: Network, received: Tensor, detection: Detection, count: int) -> None:
        seen, length, active = network.observe(received), network.pilot_length, detection.llr.sigmoid()
        if detection.delays is not None:
            by_delay = [active * (detection.delays == delay) for delay in range(network.max_delay + 1)]
            active = torch.cat([active, *by_delay], 2)
        require_memory(120 * count * length**2, "learning the drift", network.device)
        draws = torch.rand(network.n_aps, active.shape[1], generator=torch.Generator().manual_seed(0), device=CPU)
        draws += ~received[0].flatten(2).any(2).T.cpu()
        chosen = (draws <= draws.flatten().sort().values[:count].max()) & (draws < 1)
        rows, frames = chosen.to(network.device)[network.aps].nonzero().unbind(1)
        self.samples = torch.complex(*seen.samples[rows, 0, frames].double().unbind(1)).mT
        self.antennas = seen.live_antennas[rows, 0, frames].flatten().double()
        self.kernels = self.samples.new_empty(len(rows), length, length)
        held = [(block, row) for block in network.blocks for row in range(len(block.counts))]
        for kernel, place, frame in zip(self.kernels, rows.tolist(), frames.tolist(), strict=True):
            block, row = held[place]
            powers = active[0, frame, block.users[row]] * block.gains[row].flatten()
            # Weaker links are as good as white noise, and count in ν.
            powers, links = powers.double().topk(min(4 * length, len(powers)))
            pilots = torch.complex(*block.pilots[row][:, links].double().chunk(2))
            kernel.copy_((pilots * powers) @ pilots.mH)
        self.total, self.noise = network.sum_over_ranks, torch.ones_like(self.antennas)

    def step(self, correlation: Tensor) -> tuple[float, Tensor]:
        """Refit ν. Returns the log-likelihood, and the two terms of its gradient in C, [2, L, L]."""
        covariances = correlation * self.kernels
        diagonals = covariances.diagonal(dim1=1, dim2=2)
        diagonals += torch.maximum(self.noise, 1e-12 * diagonals.real.sum(1))[:, None]
        factors = torch.linalg.cholesky(covariances)
        inverses = torch.cholesky_inverse(factors)
        scores, expected = inverses @ self.samples, inverses * self.antennas[:, None, None]
        log_determinants = 2 * factors.diagonal(dim1=1, dim2=2).real.log().sum(1)
        cost = self.antennas @ log_determinants + (self.samples.conj() * scores).real.sum()
        terms = torch.stack([(each * self.kernels.conj()).sum(0) for each in (scores @ scores.mH, expected)])
        ratios = scores.abs().square().sum((1, 2)) / expected.diagonal(dim1=1, dim2=2).real.sum(1)
        self.noise = (self.noise * ratios).clamp(min=0.01)
        return -self.total(cost[None]).item(), torch.view_as_complex(self.total(torch.view_as_real(terms)))


def _likelihood_without_drift(cells: _Cells) -> float:
    """With constant channels, and some distortion that follows the signal's power, as clipping does."""
    cells, identity = copy(cells), torch.eye(cells.kernels.shape[1], dtype=torch.float64, device=cells.kernels.device)
    return max(cells.step(1 + share * identity)[0] for share in (0, 1e-4, 1e-3, 1e-2) for _ in range(3))


def _unstructured(cells: _Cells, start: np.ndarray, likelihood: float) -> np.ndarray:
    """Any C = F·Fᴴ, by damped scoring steps, if it is far likelier than ``start`` with its ``likelihood``.

    That serves pilots over both symbols and subcarriers, gaps in the band, and a receiver's filter.
    """
    powers, vectors = torch.linalg.eigh(torch.from_numpy(start))
    factor = (vectors * powers.clamp(min=0).sqrt()).to(cells.kernels.device)
    for _ in range(_STEPS // 2):
        reached, (found, expected) = cells.step(factor @ factor.mH)
        factor = (factor + torch.linalg.solve_ex(expected, found @ factor).result).nan_to_num(0, 0, 0) / 2
    factor = factor * len(start) ** 0.5 / factor.norm()
    return (factor @ factor.mH).cpu().numpy() if reached - likelihood > _UNSTRUCTURED * len(start) else start


class _Ramps:
    """C = Σⱼ cⱼ·eⱼ·eⱼᴴ over phase ramps eⱼ around ``centre`` cycles per pilot."""

    def __init__(self, length: int, centre: float, device: torch.device) -> None:
        reach = math.asinh(min(_REACH, length / 2) / _CROWDING)
        slopes = _CROWDING * torch.linspace(-reach, reach, _RAMPS, dtype=torch.float64, device=device).sinh()
        time = torch.arange(length, dtype=torch.float64, device=device) / length
        self.vectors = (2j * math.pi * time[:, None] * (centre + slopes)).exp()
        # The common ramp is known to half a cycle only.
        first = 1 / (1 + (slopes / (3 * _FIRST_WIDTH if centre else _FIRST_WIDTH)).square()).square()
        self.first = self.weights = first / first.sum()

    def fit(self, cells: _Cells) -> float:
        """Multiplicative updates of the weights. Returns the log-likelihood."""
        # A weight that an earlier round has all but lost can return.
        self.weights, change = self.weights + 1e-3 * self.first, torch.zeros_like(self.first)
        for _ in range(_STEPS):
            likelihood, terms = cells.step((self.vectors * self.weights) @ self.vectors.mH)
            found, expected = (self.vectors.conj() * (terms @ self.vectors)).real.sum(1)
            step = (found / expected).log().nan_to_num(0, 0, 0)
            change = (step + _MOMENTUM * change * (change * step > 0)).clamp(-3, 1)
            self.weights = self.weights * change.exp()
        return likelihood

    def correlation(self, length: int) -> np.ndarray:
        """With a unit diagonal: the weights' sum only tells how wrong the gains are."""
        vectors = self.vectors[:length]
        return ((vectors * self.weights / self.weights.sum()) @ vectors.mH).cpu().numpy()
