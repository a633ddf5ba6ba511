"""Gains that are wrong link by link, and links that are blocked.

Given who is active, linear MMSE estimates each link with a known variance. On one antenna, an estimate's energy over
that variance is exponential under Rayleigh fading, however antennas and frames are correlated, and a direct path only
narrows it. Wrong gains and blocked links widen it. A device with many blocked links is not detected at all, as each
of them votes against it, so those are sought in what the detected users leave.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import torch
from scipy.linalg import solve_triangular

from unfolded_gamp.diagnostics.examination import Context
from unfolded_gamp.diagnostics.figures import Excerpt, Measurement
from unfolded_gamp.diagnostics.findings import Finding, listed
from unfolded_gamp.layout.network import Network

# These bound the cost: the AP-frames, their multiplications in all, and the strongest active links of each.
_MOST_CELLS = 256
_WORK = 1e8
_MOST_LINKS = 256
# A link is measured if its estimate leaves less than this share of its gain unknown.
_UNKNOWN = 0.2
# Nor if another user's pilot shares this much of its energy, as the two may have been mistaken for each other.
ALIKE = 0.5
# Pilots up to this length can look white although they are reused.
SHORT_PILOTS = 32
# ln(mean) - mean(ln) of exponential energies has this mean and standard deviation; their logarithm has this variance.
_EXPONENTIAL, _DEVIATION = np.euler_gamma, 0.8
_LOG_VARIANCE = np.pi**2 / 6
# Among the links that are measured, gains 3 dB wrong add 0.1 to 0.2 to it, and gains 6 dB wrong 0.35 to 0.7.
_WIDE = 0.27
_DEVIATIONS = 3.3
_FEWEST_LINKS = 6
# Energies count within this range of their geometric mean, so that no single link decides.
_RANGE = 2e-3, 40.0
# An AP hears an undetected user if that has this much more energy than chance leaves the loudest of them.
_HEARD = 6.0
# One AP alone may be misled by a user outside its coverage, or by correlated antennas.
_FEWEST_APS = 2


def wrong_links(network: Network, excerpt: Excerpt, seen: Measurement, context: Context) -> Iterator[Finding]:
    """Covariances may give each antenna a power of its own, so a network that has them is not judged."""
    if network.directional or context.allows_for_gain_errors:
        return
    links = LinkEnergies.of(network, excerpt, seen)
    excess, deviation = links.excess()
    vetoed = sorted({int(user) for (_, user), aps in links.heard.items() if aps >= _FEWEST_APS})
    if vetoed:
        what = (
            f"some users ({listed(vetoed)}) were decided inactive although several APs hear them clearly, as the "
            "other APs expect them too: links are blocked, or their gains are far too high"
        )
    elif excess > max(_WIDE, _DEVIATIONS * deviation):
        what = (
            "the links' powers scatter far more around their gains than fading explains: many gains are several dB "
            "wrong, or links are blocked, which costs misses and false alarms"
        )
    else:
        return
    yield wrong_gains(what, context)


def wrong_gains(what: str, context: Context) -> Finding:
    """The ``links`` finding, with the advice that suits this run."""
    advice = "learn the gains with `unfolded-gamp survey`, and give survey=FILE"
    if context.surveyed or context.site_learned:
        advice = "correct the gains"
    if context.could_learn_gain_errors:
        advice = f"give gain_errors=learn, or {advice}"
    return context.finding("links", what, advice)


@dataclass
class LinkEnergies:
    """What the examined AP-frames show of single links.

    Attributes:
        by_link: for each AP and user, the energies over their variance, of every frame and live antenna.
        heard: for each frame and user that was decided inactive, the APs that hear it clearly.
    """

    by_link: dict[tuple[int, int], list[float]] = field(default_factory=lambda: defaultdict(list))
    heard: Counter[tuple[int, int]] = field(default_factory=Counter)

    @classmethod
    def of(cls, network: Network, excerpt: Excerpt, seen: Measurement) -> Self:
        found = cls()
        work, cells = 0.0, 0
        active = excerpt.active_columns(network)
        white = network.white_pilots and network.pilot_length > SHORT_PILOTS
        rows = [(block, row) for block in network.blocks for row in range(len(block.counts))]
        for ap, (block, row) in zip(network.aps.tolist(), rows, strict=True):
            if ap not in seen.aps or work > _WORK or cells >= _MOST_CELLS:
                continue
            place, count = seen.aps.searchsorted(ap), block.counts[row]
            pilots = torch.complex(*block.pilots[row, :, :count].chunk(2)).cpu().numpy()
            gains, users = block.gains[row].flatten()[:count], block.users[row, :count]
            owners = users.cpu().numpy() % network.n_users
            cell = _Cell(ap, pilots, gains=gains.double().cpu().numpy(), users=owners, white=white)
            for frame, decided in enumerate(active[:, users].cpu().numpy()):
                alive = seen.alive[place, frame]
                if alive.any():
                    residual = np.square(abs(seen.residual[place, frame, alive])).mean()
                    noise = max(1 + seen.interference[place], residual)
                    estimate = _Estimate(cell, decided, seen.samples[place, frame, alive].T, noise)
                    found._add(estimate, frame)
                    work += len(pilots) * len(estimate.chosen) ** 2
                    cells += 1
        return found

    def _add(self, estimate: "_Estimate", frame: int) -> None:
        cell = estimate.cell
        for column, energies in estimate.energies():
            if cell.is_distinct(column):
                self.by_link[cell.ap, cell.users[column]].extend(energies)
        self.heard.update({(frame, cell.users[column]) for column in estimate.heard() if cell.is_distinct(column)})

    def excess(self) -> tuple[float, float]:
        """ln(mean) - mean(ln) of the energies, over that of fading alone, and its standard deviation by chance."""
        if len(self.by_link) < _FEWEST_LINKS:
            return 0.0, np.inf
        logs = [np.log(np.maximum(energies, 1e-300)) for energies in self.by_link.values()]
        centre = np.mean([own.mean() for own in logs])
        logs = [(own - centre).clip(*np.log(_RANGE)) for own in logs]
        excess = np.log(np.mean([np.exp(own).mean() for own in logs])) - np.mean([own.mean() for own in logs])
        # A link's energies are worth as many independent ones as they differ among themselves.
        counts = np.array([len(own) for own in logs])
        within = sum(own.var() * len(own) for own in logs) / max((counts - 1).sum(), 1)
        alike = np.clip(1 - within / _LOG_VARIANCE, 0.1, 1)
        return excess - _EXPONENTIAL, _DEVIATION * np.sqrt(np.mean(alike + (1 - alike) / counts) / len(logs))


@dataclass(frozen=True)
class _Cell:
    """One AP's columns: pilots [L, E] with unit norm, and gains and users [E]. No two ``white`` ones are alike."""

    ap: int
    pilots: np.ndarray
    gains: np.ndarray
    users: np.ndarray
    white: bool

    def is_distinct(self, column: int) -> bool:
        if self.white:
            return True
        overlaps = np.square(abs(self.pilots[:, column].conj() @ self.pilots))
        return not (overlaps[self.users != self.users[column]] > ALIKE).any()


class _Estimate:
    """Linear MMSE from ``samples``, [L, M], on the columns that are ``decided`` active. The weakest count as noise."""

    def __init__(self, cell: _Cell, decided: np.ndarray, samples: np.ndarray, noise: float) -> None:
        self.cell, self.decided = cell, decided
        length = len(samples)
        active = np.flatnonzero(decided & (cell.gains > 0))
        self.chosen, rest = np.split(active[np.argsort(-cell.gains[active])], [min(2 * length, _MOST_LINKS)])
        self.noise = max(noise + cell.gains[rest].sum() / length, 1e-12 * cell.gains[active].sum())
        columns = cell.pilots[:, self.chosen] * np.sqrt(cell.gains[self.chosen] / self.noise)
        identity = np.eye(len(self.chosen))
        factor = np.linalg.cholesky(columns.conj().T @ columns + identity)
        # Nobody may be active, and SciPy before 1.14 refuses a 0×0 matrix.
        root = solve_triangular(factor, identity, lower=True) if len(factor) else factor
        # Σ⁻¹ = (I - WᴴW)/ν, and the links' posterior covariance over their gains is rootᴴ·root.
        self.whitener = root @ columns.conj().T
        self.unknown = np.square(abs(root)).sum(0)
        turned = self.whitener @ samples
        self.means = root.conj().T @ turned
        self.left = samples - self.whitener.conj().T @ turned

    def energies(self) -> Iterator[tuple[int, list[float]]]:
        """A column of each well measured link, and the link's energy on each antenna over what its gain predicts.

        A link's columns are added, as an offset gives them no fading of their own.
        """
        gains = self.cell.gains[self.chosen]
        _, first, links = np.unique(self.cell.users[self.chosen], return_index=True, return_inverse=True)
        whole = np.bincount(links, gains)
        known = np.bincount(links, gains * (1 - self.unknown))
        energies = np.zeros((len(first), self.means.shape[1]))
        np.add.at(energies, links, np.square(abs(self.means)) * gains[:, None] / self.noise)
        for link in np.flatnonzero(known > (1 - _UNKNOWN) * whole):
            yield self.chosen[first[link]], (energies[link] / known[link]).tolist()

    def heard(self) -> list[int]:
        """The inactive columns that stand far out in what is left."""
        pilots = self.cell.pilots
        matched = np.square(abs(self.left.conj().T.astype(pilots.dtype) @ pilots)).mean(0) * ~self.decided
        likely = np.argsort(-matched)[:8]
        novelty = 1 - np.square(abs(self.whitener @ pilots[:, likely])).sum(0)
        energies = matched[likely] / (self.noise * novelty.clip(0.05))
        return likely[energies > _HEARD * (1 + np.log(len(matched)) / self.left.shape[1])].tolist()
