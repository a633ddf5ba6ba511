"""The fit check beside a recording or a stream.

It judges pairs of adjacent frames, spread over the recording. A failing detector leaves as large a residual as bad data
does. So where the residual is large, `robust` detects those frames again, and the tests use its result. It also
supplies the estimates of a detector that returns none.

False warnings are likelier with structured pilots, a single frame, or coverage that leaves strong links out. ``python
-m unfolded_gamp.benchmark.reliability warnings`` counts them, and times the check.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.detectors.robust import RobustDetector
from unfolded_gamp.diagnostics import signatures
from unfolded_gamp.diagnostics.advice import SiteLearning
from unfolded_gamp.diagnostics.completion import completed
from unfolded_gamp.diagnostics.examination import SHORTEST_PILOTS, Context, Diagnosis
from unfolded_gamp.diagnostics.figures import Excerpt, Measurement
from unfolded_gamp.diagnostics.findings import UNCHECKED, Finding, Fit
from unfolded_gamp.diagnostics.guard import Guard, guarded_fit
from unfolded_gamp.diagnostics.links import wrong_links
from unfolded_gamp.diagnostics.load import changing_loads
from unfolded_gamp.diagnostics.moves import moved_devices
from unfolded_gamp.diagnostics.persistence import LinkHistory
from unfolded_gamp.diagnostics.pursuit import CellSignals, decibels
from unfolded_gamp.diagnostics.readings import misread_pilots
from unfolded_gamp.hardware import standard_arithmetic
from unfolded_gamp.layout.network import Network
from unfolded_gamp.model.output.clipping import Clipping
from unfolded_gamp.parts import is_built_in

# A stream is judged on its first 4 frames, and then on 4 of every 256. A recording has at most 4 such stretches,
# and gives more frames to each if it has few APs.
_EXAMINED_FRAMES, _MOST_FRAMES = 4, 16
_STRETCH, _MOST_STRETCHES = 256, 4
# These bound the cost in a large network: the APs whose residuals are tested, and those compared with simulations.
_TESTED_APS, _EXAMINED_APS = 4, 3
# Figures beyond these are unusual. That leads to a comparison with simulations, and never to a warning by itself.
_HIGH_RESIDUAL_DB, _LOW_RESIDUAL_DB = 3.0, -4.0
_LINK_ENERGY_DB = 5.0
# Under the model, `robust` leaves at most about 4 dB at the median AP, and that only with reused pilots.
_LARGE_RESIDUAL_DB = 6.0
# A learned p_active above this is no random access.
_EVERYONE_ACTIVE = 0.8
# Under these faults the estimates are not those of the links, so their history says nothing.
_OTHER_USERS = {"pilots", "axes", "ambiguity"}
# A stream's history is judged after so many frames, and each time as many more have been decided.
_HISTORY_GAP = 64
# The search for moved devices costs a detection. Unless the site's model is a saved one, a recording gets it only if it
# has this many times the examined frames.
_FRAMES_FOR_MOVES = 8
# Iterations and tolerance of `robust` where only averages are wanted, which need no fully settled decisions.
QUICK = (24, 1e-2)


class Checker(Protocol):
    """What a stream or a recording asks of a fit check. `FitCheck` says what each does."""

    @property
    def fit(self) -> Fit: ...

    def start(self, arrived: int = 0, decided: int = 0) -> None: ...

    def add_frame(self, frame: Tensor | np.ndarray) -> None: ...

    def add_result(self, result: Detection) -> list[Finding]: ...

    def finish(self) -> list[Finding]: ...


class GuardedCheck:
    """The `Checker` that ``build`` gives, until it fails. That is reported once, and its earlier findings stand."""

    def __init__(self, build: Callable[[], Checker]) -> None:
        self._guard = Guard()
        self._check: Checker | None = self._guard.run(build, None)
        self._reported: tuple[Finding, ...] = ()

    @property
    @guarded_fit
    def fit(self) -> Fit:
        so_far = Fit() if self._check is None else self._check.fit
        return so_far.with_findings((*self._reported, *self._guard.failures))

    def start(self, arrived: int = 0, decided: int = 0) -> None:
        self._run(lambda check: check.start(arrived, decided))

    def add_frame(self, frame: Tensor | np.ndarray) -> None:
        self._run(lambda check: check.add_frame(frame))

    def add_result(self, result: Detection) -> list[Finding]:
        return self._new(self._run(lambda check: check.add_result(result)))

    def finish(self) -> list[Finding]:
        return self._new(self._run(lambda check: check.finish()))

    def _run(self, stage: Callable[[Checker], list[Finding] | None]) -> list[Finding]:
        check = self._check
        if check is None:
            return list(self._guard.failures)
        return self._guard.findings(lambda: stage(check) or [])

    def _new(self, found: list[Finding]) -> list[Finding]:
        """Of the failures, only the first is new. It stays in `fit`, even if later frames can be checked."""
        if self._reported:
            return [finding for finding in found if finding.kind != UNCHECKED]
        self._reported = Fit(findings=tuple(found)).failures
        return found


class FitCheck:
    """Keeps a few frames and their results, and judges each set once it is complete. Memory is constant.

    Args:
        n_frames: the length of a recording; None for a stream.
    """

    def __init__(self, network: Network, n_frames: int | None = None, context: Context | None = None) -> None:
        self.network = network
        self.n_frames = n_frames
        self.context = context or Context()
        if n_frames is None and self.context.site_learning is None:
            self.context = replace(self.context, site_learning=SiteLearning(live=True))
        self._history = LinkHistory(network) if _could_learn_links(self.context) else None
        self._parts: list[Fit] = []
        enough = _MOST_FRAMES // max(len(network.aps), 1) * 2
        self._size = _EXAMINED_FRAMES if n_frames is None else int(np.clip(enough, _EXAMINED_FRAMES, _MOST_FRAMES))
        self.start()

    def start(self, arrived: int = 0, decided: int = 0) -> None:
        """Begin anew, in a stream that has come this far."""
        self._arrived = arrived
        self._decided = decided
        self._due = arrived
        self._waiting: dict[int, np.ndarray] = {}
        self._complete: list[tuple[int, np.ndarray, Detection]] = []
        self._taken = 0
        self._checksums: dict[int, complex] = {}

    @property
    def fit(self) -> Fit:
        """Of the frames judged so far. In a stream, the figures are the latest."""
        return Fit.merged(self._parts)

    def add_frame(self, frame: Tensor | np.ndarray) -> None:
        """The next frame, [U, L, M]. An all-zero one is passed over."""
        number = self._arrived
        self._arrived += 1
        if self._history is not None:
            self._checksums[number] = complex(frame.sum().item())
        if number >= self._due and frame.any():
            self._waiting[number] = np.array(frame.numpy(force=True) if isinstance(frame, Tensor) else frame, complex)
            self._taken += 1
            self._due = number + self._gap()

    @torch.no_grad()
    def add_result(self, result: Detection) -> list[Finding]:
        """The next decided frames, [B, frames, ...], of which row 0 counts. Returns findings of a new kind."""
        first = self._decided
        self._decided += result.llr.shape[1]
        new = []
        for number in [number for number in self._waiting if number < self._decided]:
            own = result.of_windows(slice(1)).of_frames(slice(number - first, number - first + 1))
            self._complete.append((number, self._waiting.pop(number), Detection.in_sequence([own])))  # a copy
            if len(self._complete) == self._size:
                new += self._judge_frames()
        if self._history is not None:
            self._history.add(result, [self._checksums.pop(number, math.nan) for number in range(first, self._decided)])
            if self.n_frames is None and first // _HISTORY_GAP < self._decided // _HISTORY_GAP:
                new += self._judge_history()
        return new

    @torch.no_grad()
    def finish(self) -> list[Finding]:
        """Judge the frames that are complete, however few, and the links so far. Returns findings of a new kind."""
        return [*self._judge_frames(), *self._judge_history()]

    def _judge_history(self) -> list[Finding]:
        """Beside any other fault, which must not hide that there is more to learn."""
        known = self.fit
        if self._history is None or not self._parts or _OTHER_USERS & set(known.kinds):
            return []
        learning = self.context.site_learning
        is_baseline = learning is not None and "links" in learning.beyond_detector
        energies_hold = known.ok and "detector" not in known.kinds and not is_baseline
        found = self._history.findings(self.context, energies_hold=energies_hold)
        new = [finding for finding in found if finding.kind not in known.kinds]
        if new:
            # The note on static channels says less.
            self._parts = [replace(known, findings=(*(old for old in known.findings if old.kind != "static"), *new))]
        return new

    def _judge_frames(self) -> list[Finding]:
        if not self._complete:
            return []
        numbers, frames, results = zip(*self._complete, strict=True)
        self._complete = []
        known = self.fit
        excerpt = Excerpt.of(list(numbers), np.stack(frames), Detection.in_sequence(results), self.network)
        part = judge(self.network, excerpt, self.context)
        if self._seeks_moves(excerpt) and len(part.aps) and not _OTHER_USERS & set(part.kinds):
            part = _with_moves(part, self.network, excerpt, self.context)
        new = [finding for finding in part.findings if finding.kind not in known.kinds]
        if self.n_frames is not None:
            self._parts.append(part)
        elif len(part.aps):
            self._parts = [Fit(part.aps, part.figures, (*known.findings, *new))]
        return new

    def _seeks_moves(self, excerpt: Excerpt) -> bool:
        learning = self.context.site_learning
        if learning is None or self.context.site_learned or "moved" in learning.beyond_detector:
            return False
        affordable = learning.has_site or self.n_frames is None or self.n_frames >= _FRAMES_FOR_MOVES * self._size
        return affordable and self.network.directional and excerpt.received.shape[3] > 1

    def _gap(self) -> int:
        """Frames until the next one to keep. They come in adjacent pairs, which show whether channels change."""
        if self._taken % 2:
            return 1
        if self.n_frames is None:
            return 1 if self._taken < _EXAMINED_FRAMES else _STRETCH // 2 - 1
        stretches = min(math.ceil(self.n_frames / _STRETCH), _MOST_STRETCHES)
        pairs = stretches * self._size // 2
        if self._taken >= 2 * pairs:
            return self.n_frames
        return max((self.n_frames - 2) // (pairs - 1) - 1, 1)


@torch.no_grad()
@standard_arithmetic()
def _with_moves(fit: Fit, network: Network, excerpt: Excerpt, context: Context) -> Fit:
    network = replace(network, sum_over_ranks=Network.sum_over_ranks)
    found = tuple(moved_devices(network, excerpt, RobustDetector(*QUICK).assuming(context.model), context))
    if not found:
        return fit
    # Moved devices also leave a large residual.
    return replace(fit, findings=(*(old for old in fit.findings if old.kind not in ("detector", "residual")), *found))


def _could_learn_links(context: Context) -> bool:
    """Whether anything could be done about what a `LinkHistory` finds."""
    if context.site_learning is None:
        return False
    return not context.site_learned or "steady" in context.site_learning.beyond_detector


@torch.no_grad()
@standard_arithmetic()
def judge(network: Network, excerpt: Excerpt, context: Context) -> Fit:
    """The figures of the detector's own result, and the findings, for which `robust` stands in if that is poor."""
    # A check that failed while something was learned is reported beside any finding, and hides none.
    failures = [doubt for doubt in context.ambiguity if doubt.kind == UNCHECKED]
    doubts = tuple(doubt for doubt in context.ambiguity if doubt.kind != UNCHECKED)
    return _judge(network, excerpt, replace(context, ambiguity=doubts)).with_findings(failures)


def _judge(network: Network, excerpt: Excerpt, context: Context) -> Fit:
    # Under torchrun each rank judges alone, as they need not all take the same steps.
    network = replace(network, sum_over_ranks=Network.sum_over_ranks)
    if excerpt.estimates is None:
        excerpt = replace(_detected_again(network, excerpt, context), active=excerpt.active)
    given, excerpt = excerpt, completed(network, excerpt, context.model)
    seen = Measurement.of(network, excerpt)
    if not len(seen.aps):
        return Fit()
    figures = seen.figures()
    clipped, shares = seen, figures["clipped_share"]
    if excerpt is not given:
        as_given = Measurement.of(network, given)
        figures["clipped_share"] = as_given.clipped_share()
        # What `Clipping` accounts for has been drawn anew. Any other output channel would only blur the ties.
        if context.model is None or not isinstance(context.model.output, Clipping):
            clipped, shares = as_given, figures["clipped_share"]
    if found := tuple(signatures.clipping(clipped, shares, context)):
        return Fit(seen.aps, figures, found)
    large = []
    own = np.median(figures["residual_db"])
    if own > _LARGE_RESIDUAL_DB:
        excerpt = completed(network, _detected_again(network, given, context), context.model)
        seen = Measurement.of(network, excerpt)
        large = [_large_residual(network, excerpt, seen, own, context)]
    for test in _tests(network, excerpt, seen, context, large):
        findings = tuple(test)
        if findings:
            return Fit(seen.aps, figures, findings)
    return Fit(seen.aps, figures)


def _detected_again(network: Network, excerpt: Excerpt, context: Context) -> Excerpt:
    result = RobustDetector(*QUICK).assuming(context.model)(network, torch.from_numpy(excerpt.received)[None])
    return Excerpt.of(excerpt.numbers, excerpt.received, result, network)


def _cells(network: Network, excerpt: Excerpt, aps: list[int]) -> list[CellSignals]:
    cells = (CellSignals.of(network, ap, excerpt.received) for ap in aps)
    return [cell for cell in cells if cell is not None]


def _tests(
    network: Network, excerpt: Excerpt, seen: Measurement, context: Context, large: list[Finding]
) -> Iterator[Iterable[Finding]]:
    """In order: the faults of each would mislead those after it."""
    figures = seen.figures()
    yield context.ambiguity
    yield signatures.ambiguous_drift(network, torch.from_numpy(excerpt.received)[None], context.drift)
    yield signatures.tones(network.flat, excerpt, seen)
    tested = _TESTED_APS if network.pilot_length >= SHORTEST_PILOTS else 0
    worst = seen.aps[np.argsort(-figures["residual_db"])[:tested]].tolist()
    cells = _cells(network.flat, excerpt, worst)
    late = list(signatures.late_devices(network, seen, cells, context.drift))
    oddness = _oddness(figures, network.pilot_length)
    if not late:
        modelled = cells if network.columns is None else _cells(network, excerpt, worst)
        yield misread_pilots(network, excerpt, seen, modelled, RobustDetector(*QUICK).assuming(context.model))
        unusual = bool(context.learned) or oddness.max() > 1
        yield signatures.drift(network, excerpt, context.drift, unusual=unusual, context=context)
    causes = _causes(network, excerpt, seen, oddness, context)
    kinds = {finding.kind for finding in causes}
    # Where every device is late, the pilots as given explain nothing.
    if "pilots" in kinds:
        late = [replace(finding, kind="pilots") for finding in late]
    yield late
    # An output channel of the user's own may leave what it takes for impulses in the residual, on purpose.
    if "axes" not in kinds and (context.model is None or is_built_in(context.model.output)):
        yield signatures.impulses(network, seen, cells, context)
    yield causes
    if context.temporal and not large and not context.has_settled("memory"):
        yield signatures.wrong_memory(excerpt, network.chain, learned="p_stay" in context.learned, context=context)
    if any(wrong_links(network, excerpt, seen, context)):
        # A poor detector's mistakes look the same.
        again = excerpt if large else _detected_again(network, excerpt, context)
        yield wrong_links(network, again, Measurement.of(network, again), context)
    yield large
    if not (context.surveyed or context.site_learned):
        yield signatures.static_channels(seen, context)


def _large_residual(network: Network, excerpt: Excerpt, seen: Measurement, own: float, context: Context) -> Finding:
    """Whose fault it is. ``own`` is what the detector left, and ``excerpt`` holds the result of `robust`."""
    what = f"the residual is {own:.0f} dB above the noise"
    robust = np.median(seen.figures()["residual_db"])
    if robust <= _LARGE_RESIDUAL_DB:
        return Finding("detector", f"{what}, where detector=robust, on exact samples, leaves {robust:+.0f} dB")
    # Even an overloaded cell lets the strongest L/4 active users be cancelled. A learned load excuses nothing.
    cells, length = _cells(network.flat, excerpt, seen.aps.tolist()), network.pilot_length
    load = float(network.chain.p_active.mean())
    left = [cell.gains[int(length / (4 * load)) :].sum() * load / length / (1 + cell.interference) for cell in cells]
    overloaded = "p_active" not in context.learned and robust < decibels(1 + np.median(left or 0)) + _LARGE_RESIDUAL_DB
    converged = excerpt.result is not None and bool(excerpt.result.converged)
    if overloaded or not (network.white_pilots or converged):
        return Finding("detector", f"{what}, as overload or alike pilots can cause; distrust the decisions")
    causes = "noise_variance or some gains may be far too low, or the signals hold something that the model lacks"
    if "noise_variance" in context.learned or (cure := context.site_cure("residual")) is None:
        return Finding("residual", f"{what}, so distrust the decisions; {causes}")
    return Finding("residual", f"{what}, so distrust the decisions; {causes}; {cure}")


def _oddness(figures: dict[str, np.ndarray], length: int) -> np.ndarray:
    """[P]: above 1 where an AP's figures are not those of a good detection under the model."""
    residual = figures["residual_db"]
    detected, expected = figures["active_links"], figures["expected_active_links"]
    # With as many active links as pilot symbols a detector fits the noise too, and rightly leaves users undecided.
    sparse = detected < length / 2
    surplus = np.sqrt(detected) - np.sqrt(expected)
    oddness = (
        residual / _HIGH_RESIDUAL_DB,
        sparse * residual / _LOW_RESIDUAL_DB,
        abs(figures["link_energy_db"]) / _LINK_ENERGY_DB,
        np.minimum(surplus / 1.2, detected / (1.5 * expected).clip(1e-9)),
        sparse * np.minimum(-surplus / 1.5, expected / (3 * detected).clip(1e-9)),
    )
    return np.max(oddness, 0)


def _causes(network: Network, excerpt: Excerpt, seen: Measurement, odd: np.ndarray, context: Context) -> list[Finding]:
    """The `Diagnosis` of the one AP whose `_oddness`, ``odd``, stands out, and of a few typical ones."""
    crowding = float(seen.detected.sum() / max(seen.expected.sum(), 1e-9))
    # The first pair of frames and the last.
    frames = range(len(excerpt.numbers))
    ends = sorted({*frames[:2], *frames[-2:]})
    received, numbers = excerpt.received[ends], [excerpt.numbers[end] for end in ends]
    expected = network.chain.p_active.mean().item() * network.n_users
    # Under a learned noise level, frames in which nobody shows may as well have the wrong pilots.
    trusted = "noise_variance" not in context.learned or excerpt.active.sum(1).max() >= expected
    loads = changing_loads(excerpt.active[ends], expected) if "p_active" in context.learned and trusted else None

    def examine(places: np.ndarray, alone: bool = False) -> list[Finding]:
        aps = sorted(seen.aps[places].tolist())
        return Diagnosis(network, received, numbers, aps, context, loads).findings(crowding, alone)

    found: list[Finding] = []
    if network.pilot_length >= SHORTEST_PILOTS:
        order = odd.argsort()
        typical = order[max(len(order) - _EXAMINED_APS + 1, 0) // 2 :][:_EXAMINED_APS]
        oddest, middle = order[-1], order[(len(order) - 1) // 2]
        if odd[oddest] > 1.5 * max(1, odd[middle]):
            found = examine(order[-1:], alone=True)
            if found:
                typical = typical[typical != oddest]
        # Learning makes the figures agree with almost anything, so then they excuse nothing.
        if found or context.learned or 3 * (odd > 1).sum() >= len(odd):
            found = examine(typical) or found
    if not found and "p_active" in context.learned and network.chain.p_active.mean() > _EVERYONE_ACTIVE:
        what = "nearly every user was learned to be active, as when the gains are placeholders or on too low a scale"
        found = [context.finding("activity", what, "check them, or give gain_scale_db=learn")]
    return found
