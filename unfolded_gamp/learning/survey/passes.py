"""The survey itself: passes over a recording, a few frames at a time."""

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, repeat
from typing import Any

import numpy as np
import torch

from unfolded_gamp.diagnostics.findings import announce
from unfolded_gamp.diagnostics.signatures import ambiguous_drift
from unfolded_gamp.errors import require, require_at_least, warn
from unfolded_gamp.hardware import CPU, require_memory, standard_arithmetic
from unfolded_gamp.layout.network import Network
from unfolded_gamp.learning.base import Knowledge, LearningContext
from unfolded_gamp.learning.drift.parts import with_learned_drift
from unfolded_gamp.learning.options import LearningOptions
from unfolded_gamp.learning.statistics import with_statistics, without_learned_statistics
from unfolded_gamp.learning.survey.estimates import estimate_chain, estimate_links, links_to_detect_with, seen_links
from unfolded_gamp.learning.survey.expectation import Expectation
from unfolded_gamp.learning.survey.result import SAME, Sums, Survey, network_sizes, sketch_pilots
from unfolded_gamp.learning.table import learn
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.recording import Recording
from unfolded_gamp.workers import in_order

# Frames that are detected together: long enough for the Markov chain, and short enough for memory.
PIECE = 16
# Each stretch of the recording is detected with what the others have taught, or a false alarm would confirm itself.
STRETCHES = 4


@dataclass
class SurveyOptions:
    """Choices that a recording leaves open.

    Attributes:
        passes: over the recording. Each detects better than the last, and so learns better.
        use_truth: use the recording's ``activity``, and its true channels if it has them.
        strongest_aps: survey each user's K strongest APs, in place of the recording's coverage.
        drift: learn the pilot correlation if the recording shows drift (``auto``), always (``learn``), or never.
        workers: how many cores share the frames, or ``auto``.
        gain_scale_db: added to every stated gain first, or ``learn``. A continued survey keeps its own.
        timing_offset, frequency_offset, delay_spread: a `StatedDrift`, which wins over any other correlation.
    """

    passes: int = 2
    use_truth: bool = False
    strongest_aps: int | None = None
    drift: str = "auto"
    workers: int | str = "auto"
    gain_scale_db: Any = None
    timing_offset: Any = None
    frequency_offset: Any = None
    delay_spread: Any = None

    def __post_init__(self) -> None:
        require_at_least("passes", self.passes, 1)
        self.for_learning()

    def for_learning(self) -> LearningOptions:
        """The options that a detection has too, which checks them."""
        shared = ("strongest_aps", "gain_scale_db", "drift", "timing_offset", "frequency_offset", "delay_spread")
        return LearningOptions(**{name: getattr(self, name) for name in shared})


@torch.no_grad()
@standard_arithmetic()
def survey_recording(
    recording: Recording,
    options: SurveyOptions,
    earlier: Survey | None = None,
    device: torch.device = CPU,
    dtype: torch.dtype = torch.float32,
    progress: Callable[[int, int], object] = lambda done, total: None,
) -> Survey:
    """Survey a checked recording. Memory does not grow with its length, beyond eight bytes a frame.

    Args:
        earlier: a survey of the same network to continue from. Frames that it has seen are left out.
        progress: called with the frames detected so far, and those of all passes.
    """
    require(not options.use_truth or recording.activity is not None, "use_truth=true needs activity in the recording")
    digests = np.array([_digest(frame) for frame in recording.received], np.int64)
    require(digests.any(), "received is all zero, so there is nothing to survey")
    learning, fresh = options.for_learning(), np.ones(len(digests), bool)
    if earlier is not None:
        recording = _as_surveyed_before(recording, earlier)
        learning = replace(learning, gain_scale_db=None)
        fresh = _unseen_frames(digests, earlier)

    context = LearningContext(recording.received, learning, device, dtype)
    known = learn(Knowledge(recording), context)
    stated = known.recording.deployment(device, options.strongest_aps)
    keeps_correlation = options.drift == "auto" and recording.pilot_correlation is not None
    learns_drift = options.drift != "none" and not learning.stated_drift.names and not keeps_correlation
    if learns_drift:
        constant = Network.build(replace(stated, pilot_correlation=None), dtype)
        announce(ambiguous_drift(constant, context.sample_for("drift").frames, options.drift))
    recording = without_learned_statistics(known).recording

    has_channels = options.use_truth and recording.true_channels(stated.links) is not None
    passes = _Passes(recording, stated, fresh, earlier, options=options, dtype=dtype)
    count = 1 if has_channels else options.passes
    for number in range(count):
        if number > 0 and learns_drift:
            # Wrong gains blur the correlation, so it is learned again with the better ones.
            better = _conclude(recording, stated, passes.sums, digests).applied_to(recording)
            stated = replace(stated, pilot_correlation=_correlation_of(better, context))
        for done in passes.run(stated):
            progress(number * passes.frames + done, count * passes.frames)
    passes.report_divergence()

    surveyed = digests[fresh & (digests != 0)]
    if earlier is None:
        return replace(_conclude(recording, stated, passes.sums, surveyed), gain_scale_db=known.gain_scale_db)
    surveyed = np.concatenate([earlier.frame_digests, surveyed])
    return replace(_conclude(recording, stated, passes.sums, surveyed), gain_scale_db=earlier.gain_scale_db)


def _as_surveyed_before(recording: Recording, earlier: Survey) -> Recording:
    """With the earlier survey's scale of the gains, and its correlation if the recording has none."""
    recording = earlier.check_network(recording)
    if recording.pilot_correlation is not None:
        return recording
    return replace(recording, pilot_correlation=earlier.pilot_correlation)


def _unseen_frames(digests: np.ndarray, earlier: Survey) -> np.ndarray:
    """[T] bool."""
    fresh = ~np.isin(digests, earlier.frame_digests)
    require(digests[fresh].any(), "the earlier survey has already seen every frame of this recording")
    if not fresh.all():
        warn(f"the earlier survey has seen {(~fresh).sum():,} of the {len(fresh):,} frames; they are left out")
    return fresh


def _correlation_of(recording: Recording, context: LearningContext) -> torch.Tensor | None:
    known = with_statistics(Knowledge(replace(recording, pilot_correlation=None)), context)
    correlation = with_learned_drift(known, context).recording.pilot_correlation
    return None if correlation is None else torch.tensor(correlation, device=context.device)


class _Passes:
    """The `Sums` of each stretch of the ``fresh`` frames, which every pass replaces with better ones."""

    def __init__(
        self,
        recording: Recording,
        stated: Deployment,
        fresh: np.ndarray,
        earlier: Survey | None,
        *,
        options: SurveyOptions,
        dtype: torch.dtype,
    ) -> None:
        self._recording = recording
        self._fresh = fresh
        self._options = options
        self._dtype = dtype
        n_links, antennas = len(stated.links), stated.antennas
        require_memory(16 * (STRETCHES + 12) * n_links * antennas**2, f"a survey of {n_links:,} links", stated.device)
        self._nothing = Sums.empty(n_links, stated.n_users, antennas, stated.device)
        self._earlier = self._nothing if earlier is None else _continued(earlier, stated)
        self.frames, self._diverged = int(fresh.sum()), 0
        pieces = math.ceil(self.frames / PIECE)
        self._pieces_by_stretch = [len(part) for part in np.array_split(range(pieces), min(STRETCHES, pieces))]
        self._stretches = [self._nothing] * len(self._pieces_by_stretch)

    @property
    def sums(self) -> Sums:
        return sum(self._stretches, self._earlier)

    def run(self, stated: Deployment) -> Iterator[int]:
        """One pass. Yields the frames that it has detected so far."""
        reader = _pieces(self._recording, stated, self._fresh, self._options.use_truth)
        done = self._diverged = 0
        for number, pieces in enumerate(self._pieces_by_stretch):
            self._stretches[number] = self._nothing
            network = Network.build(replace(stated, links=links_to_detect_with(stated.links, self.sums)), self._dtype)
            network.batch_size(PIECE, stated.antennas)
            task = partial(_piece_sums, Expectation(network, stated.links.gains))
            # A detection, the links' sums in double precision with their copies, and the piece itself.
            needed = 2 * network.window_bytes(PIECE, stated.antennas) + _piece_bytes(network, stated.antennas)
            for count, sums in in_order(task, islice(reader, pieces), self._options.workers, stated.device, needed):
                if sums is None:
                    self._diverged += count
                else:
                    self._stretches[number] += sums
                done += count
                yield done

    def report_divergence(self) -> None:
        """Of the last pass."""
        diverged, frames = self._diverged, self.frames
        require(diverged < frames, "detection diverged in every frame; check the units of gains and noise_variance")
        if diverged:
            warn(f"detection diverged in {diverged:,} of the {frames:,} frames; the survey learned nothing from those")


def _piece_sums(step: Expectation, piece: list[Any]) -> tuple[int, Sums | None]:
    received, activity, channels = piece
    return len(received), step.sums(received, activity, channels)


def _piece_bytes(network: Network, antennas: int) -> int:
    by_column = 6 * PIECE * antennas + 6 * antennas**2
    return 16 * (network.n_columns * by_column + 3 * PIECE * network.n_aps * network.pilot_length * antennas)


def _digest(frame: np.ndarray) -> int:
    """The same in either precision, and 0 for a frame that is missing."""
    if not frame.any():
        return 0
    mantissas = np.frexp(np.ascontiguousarray(frame, np.complex128).view(np.float64))[0].astype(np.float32)
    return int.from_bytes(hashlib.blake2b(mantissas.tobytes(), digest_size=8).digest(), "little", signed=True)


def _continued(earlier: Survey, stated: Deployment) -> Sums:
    links = stated.links
    require(
        np.array_equal(earlier.links, links.pairs.cpu().numpy()),
        "the earlier survey covers other links; continue with the same coverage and strongest_aps",
    )
    require(
        np.allclose(earlier.stated_gains, links.gains.cpu().numpy(), rtol=SAME, atol=0),
        "to continue a survey, the recording must state the gains that it stated before, not the learned ones",
    )
    return earlier.sums.to(stated.device)


def _pieces(recording: Recording, stated: Deployment, fresh: np.ndarray, use_truth: bool) -> Iterator[list[Any]]:
    """The arguments of `Expectation.sums`, for one `PIECE` of the ``fresh`` frames at a time."""

    def or_nones(frames: Iterable[Any] | None) -> Iterable[Any]:
        return repeat(None) if frames is None else frames

    def stacked(frames: Sequence[Any]) -> torch.Tensor | None:
        return None if frames[0] is None else torch.from_numpy(np.stack(frames)).to(stated.device)

    activity = recording.activity if use_truth else None
    channels = recording.true_channels(stated.links) if use_truth else None
    by_frame = zip(fresh, recording.received, or_nones(activity), or_nones(channels), strict=False)
    fresh_frames = (arrays for is_fresh, *arrays in by_frame if is_fresh)
    while piece := list(islice(fresh_frames, PIECE)):
        yield [stacked(frames) for frames in zip(*piece, strict=True)]


def _conclude(recording: Recording, stated: Deployment, sums: Sums, digests: np.ndarray) -> Survey:
    seen = seen_links(stated.links, sums)
    links = estimate_links(stated.links, sums, seen)
    chain = estimate_chain(stated.chain, sums)
    factors = links.gains / stated.links.gains
    _, noise = sums.means()
    error = 10 / math.log(10) * (1 + noise / factors) * (sums.frames * stated.antennas).rsqrt()
    return Survey(
        sizes=network_sizes(recording),
        links=links.pairs.cpu().numpy(),
        stated_gains=stated.links.gains.cpu().numpy(),
        gains=links.gains.cpu().numpy(),
        covariances=None if links.covariances is None else links.covariances.cpu().numpy(),
        seen=seen.cpu().numpy(),
        gain_error_db=torch.where(seen, error, math.inf).cpu().numpy(),
        p_active=None if chain is None else chain.p_active.cpu().numpy(),
        p_stay=None if chain is None else chain.p_stay.cpu().numpy(),
        sums=sums.to(CPU),
        frame_digests=digests,
        pilot_sketch=sketch_pilots(recording.pilots),
        pilot_correlation=None if stated.pilot_correlation is None else stated.pilot_correlation.cpu().numpy(),
    )
