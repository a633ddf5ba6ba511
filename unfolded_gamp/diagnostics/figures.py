"""What a few frames and the detector's result for them show at each AP.

The fit check reports seven figures for each AP. An output file has them with the prefix ``fit_``.

Figures:
    power_db: the received power over the model's mean. It is below 0 while the strongest users are silent, often by 10
        dB.
    residual_db: the power of y - A·x̂ over the noise and the interference from outside coverage. It should be 0 or
        less. It falls below -10 where the active columns outnumber the symbols, as x̂ then fits the noise too.
    whiteness_db: the peak over the mean of the residual's spectrum along the symbols. It is usually 2 to 6, and more
        with structured pilots.
    link_energy_db: the energy over the gain of each frame's 4 strongest detected links, or 0 if there is none. It
        should be near 0.
    active_links, expected_active_links: in a frame, as detected and as p_active predicts. They should be alike.
    clipped_share: the samples that are tied with their antenna's largest. It should be 0.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from scipy.special import betainc
from torch import Tensor

from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.diagnostics.pursuit import CellSignals, decibels
from unfolded_gamp.layout.block import Block
from unfolded_gamp.layout.network import Network

# The links of an AP and frame whose energy is compared with their gain. Weaker ones are shrunk by the detector.
_STRONGEST = 4
# Samples this close to the largest, relatively, are tied with it.
_TIED = 1 - 1e-6


@dataclass(frozen=True)
class Excerpt:
    """F frames with their results.

    Attributes:
        numbers: when each frame arrived, ascending.
        received: [F, U, L, M] complex, in the input's units.
        active: [F, N] bool.
        estimates: [F, columns held, M] complex; None from a detector that gives none.
        result: all that the detector returned, as one window.
    """

    numbers: list[int]
    received: np.ndarray
    active: Tensor
    estimates: Tensor | None
    result: Detection | None = None

    @classmethod
    def of(cls, numbers: list[int], received: np.ndarray, result: Detection, network: Network) -> Self:
        """From one window's ``result``."""
        estimates = (result.estimates if result.columns is None else result.columns)[0].detach()
        given = estimates.shape[1] == network.n_columns and bool(estimates.any())
        return cls(numbers, received, result.active[0], estimates if given else None, result)

    def active_columns(self, network: Network) -> Tensor:
        """[F, ...] bool, by a `Block`'s ``users``: with late devices, active and at the decided delay."""
        if not network.max_delay:
            return self.active
        delays = 0 if self.result is None or self.result.delays is None else self.result.delays[0]
        return torch.cat([self.active, *(self.active & (delays == each) for each in range(network.max_delay + 1))], 1)


@dataclass(frozen=True)
class Measurement:
    """An excerpt in units of each AP's stated noise, for the P APs that hold a signal. K is up to 4.

    Of a link's columns, the first shape at the decided delay stands for it.

    Attributes:
        aps: [P].
        samples, residual: [P, F, M, L] complex; the second is y - A·x̂.
        alive: [P, F, M] bool, false for an antenna that gave only zeros.
        signal, interference: [P], the mean power per sample that the model expects from inside and outside coverage.
        expected, detected: [P], the active links in a frame by p_active, and by the detector.
        links: [P, F, K], the detected links of most energy, counted within their AP.
        energies, gains: [P, F, K], theirs. The energy is 0 where fewer were detected.
        pilots: [P, F, L] complex, that of the strongest.
    """

    aps: np.ndarray
    samples: np.ndarray
    residual: np.ndarray
    alive: np.ndarray
    signal: np.ndarray
    interference: np.ndarray
    expected: np.ndarray
    detected: np.ndarray
    links: np.ndarray
    energies: np.ndarray
    gains: np.ndarray
    pilots: np.ndarray

    @classmethod
    def of(cls, network: Network, excerpt: Excerpt) -> Self:
        held = np.array(network.aps.tolist())
        scale = network.noise_scale.cpu().numpy()[:, None, None, None]
        samples = np.ascontiguousarray(excerpt.received[:, held].transpose(1, 0, 3, 2), complex) / scale
        alive = samples.any(3)
        width = min(_STRONGEST, *(block.users.shape[1] for block in network.blocks))
        active, estimates = excerpt.active_columns(network), excerpt.estimates
        if estimates is None:
            estimates = active.new_zeros(len(active), network.n_columns, samples.shape[2], dtype=torch.complex64)
        leading = active.new_ones(network.n_links) if network.columns is None else network.columns.leading
        blocks = zip(network.blocks, network.means(estimates[None]), network.by_block(leading), strict=True)
        parts = [_measure_block(block, means, first, active, alive, width) for block, means, first in blocks]
        by_ap = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        residual = (samples - by_ap.pop("predicted")) * alive[..., None]
        by_ap |= {"aps": held, "samples": samples, "residual": residual, "alive": alive}
        order = held.argsort()
        with_signal = order[alive.any((1, 2))[order]]
        return cls(**{name: values[with_signal] for name, values in by_ap.items()})

    def residual_of(self, cell: CellSignals) -> np.ndarray:
        """[F', M', L]: the cell's frames, on the antennas that are alive in all of them."""
        place = self.aps.searchsorted(cell.ap)
        return self.residual[place, cell.frames][:, self.alive[place, cell.frames].all(0)]

    def figures(self) -> dict[str, np.ndarray]:
        """The stored figures, [P] each. The module's docstring defines them."""
        live, length = self.alive.any(2), self.samples.shape[3]

        def level(values: np.ndarray) -> np.ndarray:
            by_frame = np.square(values.view(float)).sum((2, 3)) / (length * self.alive.sum(2).clip(1))
            return (decibels(by_frame) * live).sum(1) / live.sum(1)

        found = self.energies > 0
        offsets = (decibels(self.energies / self.gains.clip(1e-100)) * found).sum((1, 2))
        return {
            "power_db": level(self.samples) - decibels(1 + self.interference + self.signal),
            "residual_db": level(self.residual) - decibels(1 + self.interference),
            "whiteness_db": decibels(spectrum(self.residual).max(1).clip(1)),
            "link_energy_db": offsets / found.sum((1, 2)).clip(1),
            "active_links": self.detected,
            "expected_active_links": self.expected,
            "clipped_share": self.clipped_share(),
        }

    def clipped_share(self) -> np.ndarray:
        """[P]: the samples tied with their antenna's largest in that frame, in real parts or in magnitude."""
        return np.maximum(self.tied_share(abs(self.samples.view(float))), self.tied_share(abs(self.samples)))

    def tied_share(self, sizes: np.ndarray) -> np.ndarray:
        """[P]: of ``sizes``, [P, F, M, any], those that are tied with the largest along the last axis."""
        ties = (sizes >= _TIED * sizes.max(3, keepdims=True)).sum(3) - 1
        return (ties * self.alive).sum((1, 2)) / (self.alive.sum((1, 2)) * max(sizes.shape[3] - 1, 1))


def spectrum(values: np.ndarray) -> np.ndarray:
    """[P, F, M, L] to [P, 2L]: the periodogram along the symbols, with mean 1. Every frame counts alike."""
    power = np.square(abs(np.fft.fft(values, 2 * values.shape[3]))).sum(2)
    pooled = (power / power.mean(2, keepdims=True).clip(1e-300)).sum(1)
    return pooled / pooled.mean(1, keepdims=True).clip(1e-300)


def span(values: np.ndarray) -> np.ndarray:
    """[..., M, L] to orthonormal rows that span up to L/4 antennas, which leaves a sequence room to stand out."""
    return np.linalg.qr(values[..., : values.shape[-1] // 4, :].swapaxes(-1, -2))[0].swapaxes(-1, -2)


def surprise(shares: np.ndarray, part: float | np.ndarray, whole: float | np.ndarray) -> np.ndarray:
    """-ln of the chance that ``part`` of ``whole`` complex dimensions hold these shares of a random vector, or more."""
    return -np.log(betainc(whole - part, part, 1 - shares.astype(float).clip(max=1)).clip(1e-300))


def _measure_block(
    block: Block, planar: Tensor, leading: Tensor, active: Tensor, alive: np.ndarray, width: int
) -> dict[str, np.ndarray]:
    """A·x̂ as ``predicted``, and the fields of `Measurement` from ``signal`` on.

    ``leading``, [G, E], marks the first shapes.
    """
    predicted = torch.complex(*block.project(planar)[:, 0].unbind(2))
    alive = alive[block.rows]
    gains, p_active = block.gains.flatten(1).double(), block.p_active.flatten(1)
    counted = leading & (gains > 0)
    decided = active[:, block.users].transpose(0, 1) & counted[:, None]
    energies, links = (planar.square().sum((1, 3, 4)).nan_to_num(0) * decided).topk(width)
    rows = torch.arange(len(gains), device=gains.device)[:, None]
    values = {
        "predicted": predicted.nan_to_num(0, 0, 0),
        "signal": (gains * p_active).sum(1) / block.pilot_length,
        "interference": block.interference.flatten().double(),
        "expected": (p_active * counted).sum(1).double(),
        "detected": decided.sum(2),
        "links": links,
        "energies": energies.double(),
        "gains": gains[rows[..., None], links],
        "pilots": torch.complex(*block.pilots[rows, :, links[..., 0]].chunk(2, 2)),
    }
    arrays = {name: value.cpu().numpy() for name, value in values.items()}
    live = alive.any(2)
    arrays["detected"] = (arrays["detected"] * live).sum(1) / live.sum(1).clip(1)
    arrays["energies"] = arrays["energies"] * (live / alive.sum(2).clip(1))[..., None]
    return arrays
