"""A detector with its window and fronthaul, run over recordings of any length in bounded memory."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import Any

import torch
from torch import Tensor

from unfolded_gamp.detectors.base import Detection, Detector, Observer
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.traffic_choice import MARKOV, require_traffic_support
from unfolded_gamp.errors import require
from unfolded_gamp.layout.budgets import detection_bytes, transit_bytes
from unfolded_gamp.layout.network import Network
from unfolded_gamp.model.activity.base import TrafficModel, Users
from unfolded_gamp.model.model import Model
from unfolded_gamp.parts import is_built_in
from unfolded_gamp.receiver.fronthaul import CentralUnit, Fronthaul
from unfolded_gamp.receiver.stream_learner import StreamLearner
from unfolded_gamp.receiver.streaming import StreamingDetector
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.workers import count_fitting, count_workers, in_order

# Frames that a segment runs before its first decision, to build up the forward message.
_LEAD_IN = 2
# More segments side by side gain nothing in the products, and their results wait in memory.
_MOST_SEGMENTS = 8
# Pilot entries times samples' columns, below which a job takes less than half a second and is not worth sharing.
_SHORT_JOB = 2e7
# A user's detector may draw random numbers, so its work is cut for this many workers, however many there are.
_FOREIGN_PARTS = 8
# Better priors give better evidence, so a second round with a traffic model helps. A third hardly does.
ROUNDS = 2
# The pass before them decides nothing, so by default its windows do not overlap.
_FIRST_PASS, _ONE_FRAME = Window(size=8, step=8, offset=0), Window(size=1, step=1, offset=0)

Progress = Callable[[int], object]


@dataclass
class Receiver:
    """Everything between the received samples and the decisions.

    Attributes:
        stream_iterations: iterations per step when streaming; None for the default budget.
        batch_size: windows processed at once; None to choose from the cache and free memory.
        workers: how many cores share the windows, or a stream's segments.
        traffic: a model in place of the Markov chain. A stream gives it the past. Otherwise it gets all frames, in
            `ROUNDS` that follow a first pass with the chain: each detects every frame again, under the model's prior.
        learner: it learns beside a stream, which is then one, and can run only once.
    """

    detector: Detector
    window: Window = field(default_factory=Window)
    fronthaul: Fronthaul = field(default_factory=Fronthaul)
    stream_iterations: int | None = None
    batch_size: int | None = None
    workers: int | str = "auto"
    traffic: TrafficModel | None = None
    learner: StreamLearner | None = None

    def __post_init__(self) -> None:
        in_one_stream = not self.streams or self.window.segment in (0, Window.segment)
        if self.learner is not None:
            require(in_one_stream, "model=learn needs the whole past, so it cannot stream in a window.segment")
        if self.traffic is not None:
            require_traffic_support(self.detector, self.fronthaul.scheme)
            require(in_one_stream, "a traffic model needs the whole past, so it cannot stream in a window.segment")
        require(
            self.fronthaul.scheme != "df" or self.detector.gives_posterior,
            f"fronthaul=df forwards LLRs, and detector={getattr(self.detector, 'name', 'given')} has none",
        )

    @property
    def model(self) -> Model:
        """The detector's, with this receiver's traffic. Detectors without layers assume the paper's."""
        model = self.detector.model if isinstance(self.detector, LayeredDetector) else Model()
        return model.with_parts(activity=self.traffic)

    @property
    def streams(self) -> bool:
        return self.window.streaming and isinstance(self.detector, LayeredDetector)

    @property
    def mean_latency(self) -> float:
        return 0.0 if self.detector.framewise else self.window.mean_latency

    @property
    def uses_all_frames(self) -> bool:
        """Every decision waits for the last frame, so there is no `mean_latency`."""
        return self.traffic is not None and not self.streams

    @torch.no_grad()
    def decide(
        self,
        network: Network,
        frames: Iterable[Tensor],
        n_frames: int,
        observer: Observer | None = None,
        progress: Progress | None = None,
    ) -> Iterator[Detection]:
        """Decide every frame once, in order. Each item is what one window decided, [B, frames, ...].

        Args:
            frames: ``n_frames`` tensors [B, U, L, M], for B recordings side by side. Read in order, and only once
                unless it `uses_all_frames`.
            observer: passed to the detector, unless it streams or has a traffic model.
            progress: told of the frames that are detected in the passes before the deciding one.
        """
        if self.uses_all_frames:
            yield from self._in_rounds(network, frames, n_frames, progress)
        elif not self.streams:
            yield from self._slide(network, iter(frames), n_frames, self.window, observer=observer)
        else:
            receiver = replace(self, window=self.window.no_longer_than(n_frames))
            if self.traffic is None and self.learner is None and receiver.window.count_segments(n_frames) > 1:
                yield from receiver._stream_segments(network, iter(frames), n_frames)
            else:
                yield from receiver._stream(network, frames)

    @torch.no_grad()
    def best_evidence(
        self, network: Network, frames: Iterable[Tensor], n_frames: int, progress: Progress | None = None
    ) -> Tensor:
        """[B, T, N], after all rounds with the traffic model."""
        return _evidence_of(self._in_rounds(network, frames, n_frames, progress), n_frames, progress)

    def _in_rounds(
        self, network: Network, frames: Iterable[Tensor], n_frames: int, progress: Progress | None
    ) -> Iterator[Detection]:
        assert self.traffic is not None and not isinstance(frames, Iterator)
        model, users = self.traffic.to(network.device), Users.of(network)
        first_pass = _FIRST_PASS if self.window == Window() else self.window
        # Frames pass no messages under the model's priors, but a window's frames still share the estimate of the noise.
        side_by_side = Window(self.window.size, self.window.size, offset=0)
        parts = self._slide(network, iter(frames), n_frames, first_pass)
        for _ in range(ROUNDS):
            priors = _evidence_of(parts, n_frames, progress)
            for own in priors:  # in place, so that one array of this size is held between the rounds
                own.copy_(model.checked(model.smooth(own, users), own))
            parts = self._slide(network, iter(frames), n_frames, side_by_side, priors=priors)
        return parts

    def _slide(
        self,
        whole: Network,
        frames: Iterator[Tensor],
        n_frames: int,
        window: Window,
        *,
        observer: Observer | None = None,
        priors: Tensor | None = None,
    ) -> Iterator[Detection]:
        """``priors``, [B, T, N], are each frame's log-odds, in place of the Markov chain's."""
        detector = self.detector
        if priors is None:
            detector.warn_about_unused(whole)
        whole = detector.adapt(whole)
        network = self.fronthaul.detection_network(whole)
        if detector.framewise:
            window = _ONE_FRAME
        size, first = min(window.size, n_frames), next(frames)
        recordings, antennas = len(first), first.shape[-1]
        central, handed_over = CentralUnit(self.fronthaul, whole, antennas), None
        placements = list(window.placements(n_frames))
        in_turn = detector.sequential or observer is not None
        workers = 1 if in_turn else self._count_workers(network, len(placements) * size * first[:, 0, 0].numel())
        at_once = 1 if detector.sequential else (self.batch_size or network.batch_size(size, antennas)) // recordings
        batches, workers = self._divide(
            placements,
            network,
            workers=workers,
            most=at_once,
            bytes_for=lambda windows: detection_bytes(network, windows * recordings, size, antennas),
        )

        def windows() -> Iterator[tuple[Tensor, list[int]]]:
            recent, read = deque([first], maxlen=size), 1
            for batch in batches:
                stacked = []
                for placement in batch:
                    recent.extend(islice(frames, placement.stop - read))
                    read = placement.stop
                    stacked.append(torch.stack(list(recent), 1))
                yield torch.cat(stacked), [placement.start for placement in batch]

        def detect(item: tuple[Tensor, list[int]]) -> Detection:
            received, starts = item
            prior = handed_over
            if priors is not None:
                prior = torch.cat([priors[:, start : start + size] for start in starts]).to(network.dtype)
            seen = self.fronthaul.observe(network, received)
            found = replace(detector(network, seen, prior=prior, observer=observer), heard=whole.heard(seen))
            return found if priors is None else found.without_unheard_forecasts(whole)

        previous_start = 0
        for results, batch in zip(self._shared(detect, windows(), workers), batches, strict=True):
            handed_over = detector.hand_over(network, results)
            for number, placement in enumerate(batch):
                local = results.of_windows(slice(number * recordings, (number + 1) * recordings))
                yield central.decide(local, placement.start - previous_start).of_frames(placement.targets)
                previous_start = placement.start

    def _count_workers(self, network: Network, columns: int) -> int:
        """By default, a short job stays in this process. So does a user's own class, which may keep notes on itself."""
        long = network.n_columns * network.pilot_length * columns > _SHORT_JOB
        count = count_workers(self.workers, network.device)
        if network.is_shared:
            return 1
        if self.workers == "auto" and not (is_built_in(self.detector) and long):
            return 1
        return count

    def count_parts(self, workers: int, device: torch.device) -> int:
        """Into how many parts to cut work that would fit in one batch."""
        if is_built_in(self.detector):
            return workers
        # Streams, and anything on a GPU, are far quicker side by side.
        stays_whole = self.batch_size is not None or self.streams or device.type != "cpu"
        return 1 if stays_whole else _FOREIGN_PARTS

    def _divide(
        self, items: list[Any], network: Network, *, workers: int, most: int, bytes_for: Callable[[int], int]
    ) -> tuple[list[list[Any]], int]:
        """Batches of up to ``most`` items, and the workers that fit if a batch of n items needs ``bytes_for(n)``."""
        while True:
            batches = _even_groups(items, most, self.count_parts(workers, network.device))
            if workers == 1:
                return batches, 1
            # Fewer workers get larger batches, so they are counted again.
            fitting = count_fitting(workers, bytes_for(len(batches[0])), network.device)
            if fitting == workers:
                return batches, workers
            workers = fitting

    def _shared(self, task: Callable[[Any], Any], items: Iterator[Any], workers: int) -> Iterator[Any]:
        """Alone, a built-in detector needs nothing of `in_order`.

        A user's gets its random streams there, and in a command one thread, on which it can invert any batch.
        """
        return map(task, items) if workers == 1 and is_built_in(self.detector) else in_order(task, items, workers)

    def open_stream(self, network: Network) -> StreamingDetector:
        """Without a fit check: whoever has the whole recording makes that."""
        stream = StreamingDetector(
            self.detector,
            network,
            lag=self.window.lag,
            step=self.window.step,
            iterations=self.stream_iterations,
            fronthaul=self.fronthaul,
            check_fit=False,
            traffic=MARKOV if self.traffic is None else self.traffic.to(network.device),
        )
        stream.learner = self.learner
        return stream

    def _stream(self, network: Network, frames: Iterable[Tensor]) -> Iterator[Detection]:
        stream = self.open_stream(network)
        for frame in frames:
            if (decided := stream.push(frame)) is not None:
                yield decided
        if (decided := stream.flush()) is not None:
            yield decided

    def _stream_segments(self, network: Network, frames: Iterator[Tensor], n_frames: int) -> Iterator[Detection]:
        """Stream several stretches of a stored recording side by side.

        One stream multiplies the pilots by so few columns that it waits for memory. Each stretch is decided at
        the same lag as in one stream, and differs only in remembering a shorter past.
        """
        step, lag = self.window.step, self.window.lag
        steps = math.ceil((n_frames + lag) / step)
        count = self.window.count_segments(n_frames)
        lead = math.ceil((_LEAD_IN + lag) / step)
        span = math.ceil(steps / count)
        first = next(frames)
        recordings, antennas = len(first), first.shape[-1]
        blank = torch.zeros_like(first)
        workers = self._count_workers(network, n_frames * recordings * antennas)
        at_once = (self.batch_size or network.batch_size(lag + step, antennas)) // recordings
        positions = range(-lead * step, span * step)

        def bytes_for(segments: int) -> int:
            held = segments * recordings * len(positions)
            working = detection_bytes(network, segments * recordings, lag + step, antennas)
            return working + transit_bytes(network, held, antennas)

        most = min(at_once, _MOST_SEGMENTS)
        groups, workers = self._divide(
            list(range(0, steps, span)), network, workers=workers, most=most, bytes_for=bytes_for
        )

        def stretches() -> Iterator[list[Tensor]]:
            held, read = {0: first}, 1
            for starts in groups:
                for frame in islice(frames, (starts[-1] + span) * step - read):
                    held[read] = frame
                    read += 1
                yield [torch.cat([held.get(start * step + place, blank) for start in starts]) for place in positions]
                held = {index: frame for index, frame in held.items() if index >= read - lead * step}

        def stream(stretch: list[Tensor]) -> list[tuple[int, Detection]]:
            """What was decided after the lead-in, each with the position of the frame that follows it."""
            decided = zip(positions, map(self.open_stream(network).push, stretch), strict=True)
            return [(place + 1 - lag, part) for place, part in decided if part is not None and place >= 0]

        if workers > 1:
            # One short step derives the copies of the pilots that the layers need, which the workers then share.
            shortest = replace(self, window=_ONE_FRAME, stream_iterations=1)
            shortest.open_stream(network).push(first[:1])
        for outputs, starts in zip(self._shared(stream, stretches(), workers), groups, strict=True):
            for number, start in enumerate(starts):
                for stop, decided in outputs:
                    begin = start * step + stop - decided.llr.shape[1]
                    if begin < n_frames and start * step + stop > 0:
                        own = decided.of_windows(slice(number * recordings, (number + 1) * recordings))
                        yield own.of_frames(slice(max(-begin, 0), n_frames - begin))


def _evidence_of(parts: Iterator[Detection], n_frames: int, progress: Progress | None) -> Tensor:
    """[B, T, N] in float32."""
    first, done = next(parts), 0
    evidence = first.evidence.new_empty(len(first.evidence), n_frames, first.evidence.shape[2], dtype=torch.float32)
    for part in chain([first], parts):
        count = part.evidence.shape[1]
        evidence[:, done : done + count] = part.evidence
        done += count
        if progress is not None:
            progress(count)
    return evidence


def _even_groups(items: list[Any], most: int, workers: int) -> list[list[Any]]:
    """Consecutive groups of up to ``most`` items, the larger first, and as many for each worker if items allow."""
    per_worker = math.ceil(len(items) / (max(most, 1) * workers))
    count = min(per_worker * workers, len(items))
    size, larger = divmod(len(items), count)
    sizes = [size + 1] * larger + [size] * (count - larger)
    rest = iter(items)
    return [list(islice(rest, each)) for each in sizes]
