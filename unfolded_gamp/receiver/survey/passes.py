"""The survey itself: passes over a recording, a few frames at a time."""

import hashlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, repeat
from typing import Any

import numpy as np
import torch

from unfolded_gamp.errors import require, require_at_least, warn
from unfolded_gamp.hardware import CPU, require_memory, standard_arithmetic
from unfolded_gamp.layout.network import Network
from unfolded_gamp.receiver.drift.learning import learn_drift
from unfolded_gamp.receiver.fit.findings import announce
from unfolded_gamp.receiver.fit.signatures import ambiguous_drift
from unfolded_gamp.receiver.job import JobOptions
from unfolded_gamp.receiver.learning import learn_gain_scale, learn_statistics
from unfolded_gamp.receiver.sample import Sample
from unfolded_gamp.receiver.survey.estimates import estimate_chain, estimate_links, links_to_detect_with, seen_links
from unfolded_gamp.receiver.survey.expectation import Expectation
from unfolded_gamp.receiver.survey.result import SAME, Sums, Survey, network_sizes, sketch_pilots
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
        self.for_detection()

    def for_detection(self) -> JobOptions:
        """The options that a detection has too, which checks them."""
        shared = ("strongest_aps", "gain_scale_db", "drift", "timing_offset", "frequency_offset", "delay_spread")
        return JobOptions(**{name: getattr(self, name) for name in shared})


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
    if earlier is not None and recording.pilot_correlation is None:
        earlier.check_network(recording)
        recording = replace(recording, pilot_correlation=earlier.pilot_correlation)
    recording = options.for_detection().with_drift(recording)
    digests = np.array([_digest(frame) for frame in recording.received], np.int64)
    require(digests.any(), "received is all zero, so there is nothing to survey")
    old_digests = digests[:0] if earlier is None else earlier.frame_digests
    fresh = ~np.isin(digests, old_digests)
    sample = Sample.of(recording.received)
    assert sample is not None
    if earlier is None:
        scale = options.gain_scale_db or 0.0
        scale = float(learn_gain_scale(recording, device, options.strongest_aps, sample) if scale == "learn" else scale)
        recording = recording.scale_gains(10 ** (scale / 10)) if scale else recording
    else:
        recording, scale = earlier.check_network(recording), earlier.gain_scale_db
        require(digests[fresh].any(), "the earlier survey has already seen every frame of this recording")
        if not fresh.all():
            warn(f"the earlier survey has seen {(~fresh).sum():,} of the {len(fresh):,} frames; they are left out")
    learns = options.drift != "none" and recording.pilot_correlation is None
    how = device, dtype, options.strongest_aps
    if learns:
        recording = replace(recording, pilot_correlation=learn_drift(recording, options.drift, *how, sample=sample))
    stated = learn_statistics(recording, *how, sample).deployment(device, options.strongest_aps)
    if learns:
        constant = replace(stated, pilot_correlation=None)
        announce(ambiguous_drift(Network.build(constant, dtype), sample.frames, options.drift))
    links, antennas = stated.links, stated.antennas
    require_memory(16 * (STRETCHES + 12) * len(links) * antennas**2, f"a survey of {len(links):,} links", device)
    nothing = Sums.empty(len(links), stated.n_users, antennas, device)
    start = nothing if earlier is None else _continued(earlier, stated)

    frames = int(fresh.sum())
    pieces = math.ceil(frames / PIECE)
    sizes = [len(part) for part in np.array_split(range(pieces), min(STRETCHES, pieces))]
    passes = 1 if options.use_truth and recording.true_channels(stated.links) is not None else options.passes
    stretches, done = [nothing] * len(sizes), 0
    for round_number in range(passes):
        if round_number and learns:
            # Wrong gains blur the correlation, so it is learned again with the better ones.
            better = _conclude(recording, stated, sum(stretches, start), digests).applied_to(recording)
            matrix = learn_drift(replace(better, pilot_correlation=None), options.drift, *how, sample=sample)
            stated = replace(stated, pilot_correlation=None if matrix is None else torch.tensor(matrix, device=device))
        reader, diverged = _pieces(recording, stated, fresh, options.use_truth), 0
        for number, size in enumerate(sizes):
            stretches[number] = nothing
            current = links_to_detect_with(links, sum(stretches, start))
            network = Network.build(replace(stated, links=current), dtype)
            network.batch_size(PIECE, antennas)
            task = partial(_piece_sums, Expectation(network, links.gains))
            # A detection, the links' sums in double precision with their copies, and the piece itself.
            needed = 2 * network.window_bytes(PIECE, antennas) + _piece_bytes(network, antennas)
            for count, sums in in_order(task, islice(reader, size), options.workers, device, needed):
                stretches[number] += sums or nothing
                diverged += count * (sums is None)
                progress(done := done + count, passes * frames)
    require(diverged < frames, "detection diverged in every frame; check the units of gains and noise_variance")
    if diverged:
        warn(f"detection diverged in {diverged:,} of the {frames:,} frames; the survey learned nothing from those")
    new_digests = digests[fresh & (digests != 0)]
    found = _conclude(recording, stated, sum(stretches, start), np.concatenate([old_digests, new_digests]))
    return replace(found, gain_scale_db=scale)


def _piece_sums(step: Expectation, piece: list[Any]) -> tuple[int, Sums | None]:
    return len(piece[0]), step.sums(*piece)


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
    truth = (recording.activity, recording.true_channels(stated.links)) if use_truth else (None, None)
    columns = (repeat(None) if column is None else column for column in (recording.received, *truth))
    frames = (frame for new, *frame in zip(fresh, *columns, strict=False) if new)
    while piece := list(zip(*islice(frames, PIECE), strict=True)):
        yield [None if own[0] is None else torch.from_numpy(np.stack(own)).to(stated.device) for own in piece]


def _conclude(recording: Recording, stated: Deployment, sums: Sums, digests: np.ndarray) -> Survey:
    seen = seen_links(stated.links, sums)
    links, chain = estimate_links(stated.links, sums, seen), estimate_chain(stated.chain, sums)
    factors = links.gains / stated.links.gains
    error = 10 / math.log(10) * (1 + sums.means()[1] / factors) * (sums.frames * stated.antennas).rsqrt()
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
