"""A detector with its window and fronthaul, run over recordings of any length in bounded memory."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from unfolded_gamp.detectors.base import Detection, Detector, Observer
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.errors import require
from unfolded_gamp.layout.network import Network
from unfolded_gamp.receiver.fronthaul import CentralUnit, Fronthaul
from unfolded_gamp.receiver.streaming import StreamingDetector
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.workers import count_workers, in_order

# Frames that a segment runs before its first decision, to build up the forward message.
_LEAD_IN = 2
# More segments side by side gain nothing in the products, and their results wait in memory.
_MOST_SEGMENTS = 8
# Pilot entries times samples' columns, below which a job takes less than half a second and is not worth sharing.
_SHORT_JOB = 2e7


@dataclass
class Receiver:
    """Everything between the received samples and the decisions.

    Attributes:
        stream_iterations: iterations per step when streaming; None for the default budget.
        batch_size: windows processed at once; None to choose from the cache and free memory.
        workers: how many cores share the windows, or a stream's segments.
    """

    detector: Detector
    window: Window = field(default_factory=Window)
    fronthaul: Fronthaul = field(default_factory=Fronthaul)
    stream_iterations: int | None = None
    batch_size: int | None = None
    workers: int | str = "auto"

    def __post_init__(self) -> None:
        require(
            self.fronthaul.scheme != "df" or self.detector.name != "covariance",
            "fronthaul=df forwards LLRs, and detector=covariance has none",
        )

    @property
    def streams(self) -> bool:
        return self.window.streaming and isinstance(self.detector, LayeredDetector)

    @property
    def mean_latency(self) -> float:
        return 0.0 if self.detector.framewise else self.window.mean_latency

    @torch.no_grad()
    def decide(
        self, network: Network, frames: Iterable[Tensor], n_frames: int, observer: Observer | None = None
    ) -> Iterator[Detection]:
        """Decide every frame once, in order. Each item is what one window decided, [B, frames, ...].

        Args:
            frames: ``n_frames`` tensors [B, U, L, M], for B recordings side by side. Read once, in order.
            observer: passed to the detector, unless it streams.
        """
        if not self.streams:
            yield from self._slide(network, iter(frames), n_frames, observer)
        elif 0 < 2 * self.window.segment <= n_frames:
            yield from self._stream_segments(network, iter(frames), n_frames)
        else:
            yield from self._stream(network, frames)

    def _slide(
        self, whole: Network, frames: Iterator[Tensor], n_frames: int, observer: Observer | None
    ) -> Iterator[Detection]:
        detector, window = self.detector, self.window
        detector.warn_about_unused(whole)
        whole = detector.adapt(whole)
        network = self.fronthaul.detection_network(whole)
        if detector.framewise:
            window = Window(1, 1, 0)
        size, first = min(window.size, n_frames), next(frames)
        recordings, antennas = len(first), first.shape[-1]
        central, prior = CentralUnit(self.fronthaul, whole, antennas), None
        placements = list(window.placements(n_frames))
        in_turn = detector.sequential or observer is not None
        workers = 1 if in_turn else self._count_workers(network, len(placements) * size * first[:, 0, 0].numel())
        at_once = 1 if detector.sequential else (self.batch_size or network.batch_size(size, antennas)) // recordings
        batches = _even_groups(placements, at_once, workers)

        def windows() -> Iterator[Tensor]:
            recent, read = deque([first], maxlen=size), 1
            for batch in batches:
                stacked = []
                for placement in batch:
                    recent.extend(islice(frames, placement.stop - read))
                    read = placement.stop
                    stacked.append(torch.stack(list(recent), 1))
                yield torch.cat(stacked)

        def detect(received: Tensor) -> Detection:
            return detector(network, self.fronthaul.observe(network, received), prior=prior, observer=observer)

        previous_start, shape = 0, (len(batches[0]) * recordings, size, antennas)
        for results, batch in zip(self._shared(detect, windows(), workers, network, *shape), batches, strict=True):
            prior = detector.hand_over(network, results)
            for number, placement in enumerate(batch):
                local = results.of_windows(slice(number * recordings, (number + 1) * recordings))
                yield central.decide(local, placement.start - previous_start).of_frames(placement.targets)
                previous_start = placement.start

    def _count_workers(self, network: Network, columns: int) -> int:
        """By default, a short job stays in this process. So does a user's own class, which may keep notes on itself."""
        ours = type(self.detector).__module__.startswith("unfolded_gamp.")
        long = network.n_columns * network.pilot_length * columns > _SHORT_JOB
        count = count_workers(self.workers, network.device)
        return count if not network.is_shared and (self.workers != "auto" or (ours and long)) else 1

    def _shared(
        self,
        task: Callable[[Any], Any],
        items: Iterator[Any],
        workers: int,
        network: Network,
        batch: int,
        frames: int,
        antennas: int,
    ) -> Iterator[Any]:
        if workers == 1:
            return map(task, items)
        return in_order(task, items, workers, network.device, 2 * batch * network.window_bytes(frames, antennas))

    def open_stream(self, network: Network) -> StreamingDetector:
        """Without a fit check: whoever has the whole recording makes that."""
        lag, step = self.window.lag, self.window.step
        return StreamingDetector(self.detector, network, lag, step, self.stream_iterations, self.fronthaul, False)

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
        steps = -(-(n_frames + lag) // step)
        count = n_frames // self.window.segment
        lead, span = -(-(_LEAD_IN + lag) // step), -(-steps // count)
        first = next(frames)
        recordings, antennas, blank = len(first), first.shape[-1], torch.zeros_like(first)
        workers = self._count_workers(network, n_frames * recordings * antennas)
        at_once = (self.batch_size or network.batch_size(lag + step, antennas)) // recordings
        groups = _even_groups(list(range(0, steps, span)), min(at_once, _MOST_SEGMENTS), workers)
        positions = range(-lead * step, span * step)

        def stretches() -> Iterator[list[Tensor]]:
            held, read = {0: first}, 1
            for starts in groups:
                for frame in islice(frames, (starts[-1] + span) * step - read):
                    held[read], read = frame, read + 1
                yield [torch.cat([held.get(start * step + place, blank) for start in starts]) for place in positions]
                held = {index: frame for index, frame in held.items() if index >= read - lead * step}

        def stream(stretch: list[Tensor]) -> list[tuple[int, Detection]]:
            """What was decided after the lead-in, each with the position of the frame that follows it."""
            decided = zip(positions, map(self.open_stream(network).push, stretch), strict=True)
            return [(place + 1 - lag, part) for place, part in decided if part is not None and place >= 0]

        if workers > 1:
            # One short step derives the copies of the pilots that the layers need, which the workers then share.
            replace(self, window=Window(1, 1, 0), stream_iterations=1).open_stream(network).push(first[:1])
        shape = len(groups[0]) * recordings, lag + step, antennas
        for outputs, starts in zip(self._shared(stream, stretches(), workers, network, *shape), groups, strict=True):
            for number, start in enumerate(starts):
                for stop, decided in outputs:
                    begin = start * step + stop - decided.llr.shape[1]
                    if begin < n_frames and start * step + stop > 0:
                        own = decided.of_windows(slice(number * recordings, (number + 1) * recordings))
                        yield own.of_frames(slice(max(-begin, 0), n_frames - begin))


def _even_groups(items: list[Any], most: int, workers: int) -> list[list[Any]]:
    """Consecutive groups of up to ``most`` items, the larger first, and as many for each worker if items allow."""
    count = min(-(-len(items) // (max(most, 1) * workers)) * workers, len(items))
    size, larger = divmod(len(items), count)
    rest = iter(items)
    return [list(islice(rest, size + (number < larger))) for number in range(count)]
