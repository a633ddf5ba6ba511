"""The pilot correlation C by maximum likelihood, in turn with detection.

C is a sum of phase ramps with non-negative weights, or unstructured where that is far likelier.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.detectors.inference import Beliefs, infer
from unfolded_gamp.detectors.regimes import regime
from unfolded_gamp.detectors.robust import RobustDetector
from unfolded_gamp.diagnostics.ramps import ap_stride, are_sparse, find_ramps, found_range, symbols_used
from unfolded_gamp.diagnostics.screening import screen, screened_frames
from unfolded_gamp.layout.network import Network
from unfolded_gamp.learning.drift.filling import filled_in
from unfolded_gamp.learning.drift.likelihood import CellFrame, Joint, choose_cells, constant_likelihood
from unfolded_gamp.learning.drift.mixture import RampMixture
from unfolded_gamp.learning.sample import Sample
from unfolded_gamp.model.model import Model
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.recording import Recording
from unfolded_gamp.system.selectivity import range_correlation, require_short_enough

# The exact likelihood uses this many symbols' worth of AP-frames, which hold about a thousand active links.
_SYMBOLS = 4500
# Beyond this length links are separated, and about this many active ones are enough, in a few AP-frames.
_LONG_PILOTS = 96
_LINKS = 150
_FEWEST_CELLS = 8
# Users less likely to be active than this then count as noise.
_LEAST_PROBABILITY = 0.2
# Rounds end when `_Search._changing_nats` has settled to within this share, or on long pilots the active users.
_MOST_ROUNDS = 5
_SETTLED, _SAME_USERS = 0.1, 0.15
# Steep ramps leave a sparse pilot's few symbols all but independent. Gentle ones within ± this many cycles for each
# symbol describe that as well. A fit would need more shapes than symbols, whose evidence the detector counts twice.
_SPANNING = 0.4
# The log-likelihood by which C must beat constant channels to be kept by ``auto``.
_SIGNIFICANT = 30.0
# And, for each pilot symbol, by which an unstructured C must beat the ramps. Overfitting alone gains it up to 11.
_UNSTRUCTURED = 18.0
# Its steps; and those after which it must have come a third of the way, and in which ν settles.
_STEPS, _TRIAL_STEPS = 12, 3
# On long pilots it is tried only where the ramps fail, as by leaving this many times the stated noise and interference.
_UNEXPLAINED = 1.5
# Probabilities that are nearly settled serve as well, and take half the time. Strong links settle sooner still.
_ITERATIONS, _FIRST_ITERATIONS = 30, 12
_TOLERANCE = 1e-2
# Every recording pays for the first look, so on a large network it takes fewer frames: so many products an iteration.
_FIRST_PRODUCTS = 4e7


@dataclass(frozen=True)
class FirstLook:
    """A part of the ``sample``, detected on a ``network`` with constant channels. ``centre`` is what `screen` says.

    ``filled`` is that part as `filled_in` gives it.
    """

    network: Network
    sample: Sample
    detection: Detection
    centre: float | None
    model: Model | None = None
    filled: Sample | None = None

    @classmethod
    @torch.no_grad()
    def of(cls, network: Network, sample: Sample, model: Model | None = None) -> Self:
        part = _first_part(sample, network.n_aps, network.most_columns)
        # Where GAMP works, an ending with EP would double the time for the sake of weak users.
        cavity = regime(network, network.observe(part.received[:1, :1])) != "gamp"
        beliefs = believe_sample(model, network, part, _FIRST_ITERATIONS, cavity=cavity)
        detection, filled = _in_sequence(beliefs), filled_in(part, beliefs)
        return cls(network, part, detection, screen(network, filled.frames, detection, to_learn=True), model, filled)

    @property
    def frames(self) -> Tensor:
        """[1, F, U, L, M], with Gaussian noise and no symbol missing."""
        return (self.filled or self.sample).frames

    def ramps(self) -> Tensor:
        return find_ramps(self.network, self.frames, together=True)

    def where_it_drifts(self) -> Self | None:
        """Only the quarters of the sample that show drift. None if all do, or none."""
        quarters = np.arange(self.sample.numbers.size)[self.sample.numbers.size % 4 :].reshape(4, -1)
        if self.centre is None or not quarters.size:
            return None
        looks = [self._of_frames(places[None]) for places in quarters]
        shown = [screen(self.network, look.frames, look.detection, to_learn=True) is not None for look in looks]
        return self._of_frames(quarters[shown]) if any(shown) and not all(shown) else None

    def thinned(self, count: int) -> Self:
        """As `Sample.thinned`."""
        part = self.sample.thinned(count)
        return replace(self._of_frames(self.sample.numbers.ravel().searchsorted(part.numbers)), sample=part)

    def _of_frames(self, places: np.ndarray) -> Self:
        frames = [self.detection.of_frames(slice(place, place + 1)) for place in places.ravel().tolist()]
        filled = None if self.filled is None else self.filled.part(places)
        return replace(self, sample=self.sample.part(places), detection=Detection.in_sequence(frames), filled=filled)


def _first_part(sample: Sample, n_aps: int, most_links: int) -> Sample:
    length, antennas = sample.received.shape[-2:]
    products = n_aps * most_links * length * antennas
    return sample.thinned(min(screened_frames(n_aps), int(_FIRST_PRODUCTS / products)))


def looks_constant_in_part(deployment: Deployment, sample: Sample, dtype: str | torch.dtype, model: Model) -> bool:
    """Whether the few APs that are screened in a large network show no drift, when only they detect.

    The test rests on each AP's strongest links, which need no help from the other APs. False in a small network.
    """
    counts = deployment.links.counts
    frames = _first_part(sample, deployment.n_aps, max(counts)).numbers.size
    stride = ap_stride(deployment.n_aps, frames, deployment.received_length)
    aps = [ap for ap in range(0, deployment.n_aps, stride) if counts[ap]]
    if stride == 1 or not aps:
        return False
    return FirstLook.of(Network.build(deployment, dtype, aps=aps), sample, model).centre is None


def search_correlation(
    recording: Recording,
    first: FirstLook,
    network_for: Callable[[np.ndarray, Sample], Network],
    *,
    only_if_significant: bool,
) -> np.ndarray | None:
    """The C to detect with, [L, L]. None is constant channels.

    Args:
        network_for: lays out the recording with a correlation, and with statistics learned from the given frames.
        only_if_significant: keep constant channels unless C is clearly likelier.
    """
    require_short_enough(len(recording.pilots), "; these signals seem to drift, and drift=none detects without")
    ramps, used = first.ramps(), symbols_used(recording.pilots)
    if are_sparse(recording.pilots) and len(ramps):
        _, half_width = found_range(ramps)
        if half_width > used / 4:
            return range_correlation(-_SPANNING * used, _SPANNING * used, len(recording.pilots)).numpy()
    search = _Search(recording, first, ramps, network_for)
    found = search.fit_ramps()
    significant = search.is_significant(found)
    # Frames with constant channels can outvote those that drift, which suffer far more from the wrong model.
    part = None if significant else first.where_it_drifts()
    if part is not None:
        again = _Search(recording, part, part.ramps(), network_for)
        found_again = again.fit_ramps()
        if again.is_significant(found_again):
            search, found = again, found_again
            significant = True
    if only_if_significant and not significant:
        return None
    mixture = search.ramps.correlation(len(recording.pilots))
    return search.unstructured(found, mixture) if search.may_be_unstructured(found) else mixture


@dataclass(frozen=True)
class _Round:
    """A fit of the ramps to ``count`` AP-frames, of which ``cells`` are held here. ``noise`` is each one's ν."""

    detection: Detection
    count: int
    cells: list[CellFrame]
    likelihood: float
    noise: list[float]


class _Search:
    """Detection in turn with the fit of the ramps. ``network_for`` lays out a correlation, given the sample."""

    def __init__(
        self,
        recording: Recording,
        first: FirstLook,
        ramps: Tensor,
        network_for: Callable[[np.ndarray, Sample], Network],
    ) -> None:
        self.recording = recording
        self.network_for = network_for
        self.constant, self.model = first.network, first.model
        self.length, self.antennas = len(recording.pilots), recording.received.shape[3]
        self.long = self.length > _LONG_PILOTS and not are_sparse(recording.pilots)
        self.ramps = RampMixture(self.constant.pilot_length, first.centre or 0.0, ramps)
        if self.long:
            first = first.thinned(self._count(first.detection) // self.constant.n_aps)
        self.sample, self.plain = first.sample, first.detection
        self.frames = first.frames

    def fit_ramps(self) -> _Round:
        found = self._fit(self._detect(_FIRST_ITERATIONS) if self.ramps.displaced else self.plain)
        for _ in range(_MOST_ROUNDS - 1):
            detection, shares = self._detect(_ITERATIONS), self.ramps.shares()
            old, new = (each.llr.sigmoid() for each in (found.detection, detection))
            if self.long and (new - old).abs().sum() <= _SAME_USERS * new.sum():
                break  # `fit_separately` has settled for these users
            found = self._fit(detection)
            before, after = (self._changing_nats(found, each) for each in (shares, self.ramps.shares()))
            if abs(after - before) <= _SETTLED * before:
                break
        return found

    def is_significant(self, found: _Round) -> bool:
        """A ramp can turn one user's pilot into another's, so constant channels then get their own users."""
        cells = self._cells(self.plain, found.count) if self.ramps.displaced else found.cells
        return found.likelihood - constant_likelihood(cells, self.constant) >= _SIGNIFICANT

    def may_be_unstructured(self, found: _Round) -> bool:
        # Only a C that depends on l - l' alone is the same for a late device's samples as for the others'.
        if self.recording.max_delay:
            return False
        if not self.long or "noise_variance" in self.recording.unknowns:
            return True
        pairs = list(zip(found.cells, found.noise, strict=True))
        outermost = self.ramps.outermost_share()
        excess = self._total(math.log(noise / (_UNEXPLAINED * cell.stated_noise)) for cell, noise in pairs)
        votes = self._total((cell.powers * outermost - noise).sign().sum().item() for cell, noise in pairs)
        # The ramps leave too much, or most links need the furthest of them.
        return excess > 0 or votes > 0

    def unstructured(self, found: _Round, mixture: np.ndarray) -> np.ndarray:
        """Any C, if it is far likelier than the ramps' ``mixture``, which is otherwise returned.

        That serves pilots over both symbols and subcarriers, gaps in the band, and a receiver's filter. But with few
        AP-frames it can hold their very noise. So a fit to half of them must also explain the other half better.
        """
        cells = self._cells(found.detection, math.ceil(_SYMBOLS / self.length))
        fitted = _fit_unstructured(self._joint(cells), mixture, _UNSTRUCTURED * self.length)
        if fitted is None:
            return mixture
        of_half = _fit_unstructured(self._joint(cells[::2]), mixture, 0.0)
        if of_half is None:
            return mixture
        unseen, of_ramps = (_likelihood(self._joint(cells[1::2]), each) for each in (of_half, mixture))
        return fitted if unseen > of_ramps else mixture

    def _joint(self, cells: list[CellFrame]) -> Joint:
        return Joint(cells, self.constant, self.antennas)

    def _detect(self, iterations: int) -> Detection:
        network = self.network_for(self.ramps.correlation(self.length), self.sample)
        beliefs = believe_sample(self.model, network, self.sample, iterations)
        self.frames = filled_in(self.sample, beliefs).frames
        return _in_sequence(beliefs)

    def _fit(self, detection: Detection) -> _Round:
        count = self._count(detection)
        cells = self._cells(detection, count)
        fit = self.ramps.fit_separately if self.long else self.ramps.fit_jointly
        likelihood, noise = fit(cells, self.constant, self.antennas)
        return _Round(detection, count, cells, likelihood, noise)

    def _count(self, detection: Detection) -> int:
        if not self.long:
            return math.ceil(_SYMBOLS / self.length)
        active = max(detection.llr.sigmoid().sum(2).mean().item(), 1)
        return max(math.ceil(_LINKS * self.constant.n_aps / active), _FEWEST_CELLS)

    def _cells(self, detection: Detection, count: int) -> list[CellFrame]:
        least = _LEAST_PROBABILITY if self.long else 0.0
        return choose_cells(
            self.constant, self.sample.frames, detection, count, least_probability=least, filled=self.frames
        )

    def _changing_nats(self, found: _Round, shares: Tensor) -> float:
        """What the active links' shapes but the first take to describe, and a nat for each link."""
        return self._total(
            ((cell.powers[:, None] * shares[1:] / noise).log1p().sum() + cell.powers.clamp(max=1).sum()).item()
            for cell, noise in zip(found.cells, found.noise, strict=True)
        )

    def _total(self, by_cell: Iterable[float]) -> float:
        return self.constant.sum_over_ranks(self.constant.noise_scale.new_tensor([sum(by_cell)])).item()


def detect_sample(
    model: Model | None, network: Network, sample: Sample, iterations: int = _ITERATIONS, cavity: bool = True
) -> Detection:
    """Each run is a window. The results are those of `Sample.frames`."""
    return _in_sequence(believe_sample(model, network, sample, iterations, cavity))


def believe_sample(
    model: Model | None, network: Network, sample: Sample, iterations: int = _ITERATIONS, cavity: bool = True
) -> Beliefs:
    network.batch_size(sample.numbers.size, sample.received.shape[-1])
    robust = RobustDetector(iterations, _TOLERANCE, cavity=cavity).assuming(model)
    return infer(robust, network, sample.received)


def _in_sequence(beliefs: Beliefs) -> Detection:
    result = beliefs.detection()
    return Detection.in_sequence([result.of_windows(slice(run, run + 1)) for run in range(len(result.llr))])


def _likelihood(joint: Joint, correlation: np.ndarray) -> float:
    """Once ν has settled."""
    held = torch.from_numpy(correlation).to(joint.kernels.device)
    return max(joint.step(held)[0] for _ in range(_TRIAL_STEPS))


def _fit_unstructured(joint: Joint, start: np.ndarray, needed: float) -> np.ndarray | None:
    """C = F·Fᴴ, by damped scoring steps. None unless it is ``needed`` nats likelier than ``start``."""
    likelihood = _likelihood(joint, start)
    powers, vectors = torch.linalg.eigh(torch.from_numpy(start).to(joint.kernels.device))
    factor = vectors * powers.clamp(min=0).sqrt()
    for number in range(_STEPS):
        reached, (found, expected) = joint.step(factor @ factor.mH)
        if number == _TRIAL_STEPS and reached - likelihood < needed / 3:
            return None
        factor = (factor + torch.linalg.solve_ex(expected, found @ factor).result).nan_to_num(0, 0, 0) / 2
    factor = factor * len(start) ** 0.5 / factor.norm()
    return (factor @ factor.mH).cpu().numpy() if reached - likelihood > needed else None
