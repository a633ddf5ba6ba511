"""A detector with its window and fronthaul, run over recordings of any length in bounded memory."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice

import torch
from torch import Tensor

from unfolded_gamp.detectors.base import Detection, Detector, Observer
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.errors import require
from unfolded_gamp.layout.network import Network
from unfolded_gamp.receiver.fronthaul import CentralUnit, Fronthaul
from unfolded_gamp.receiver.streaming import StreamingDetector
from unfolded_gamp.receiver.windows import Window

# Frames that a segment runs before its first decision, to build up the forward message.
_LEAD_IN = 2
_MOST_SEGMENTS = 8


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
        size = min(window.size, n_frames)
        recent = deque(islice(frames, 1), maxlen=size)
        recordings, antennas = len(recent[0]), recent[0].shape[-1]
        central = CentralUnit(self.fronthaul, whole, antennas)
        per_batch = max((self.batch_size or network.batch_size(size, antennas)) // recordings, 1)
        placements, read, previous_start, prior = window.placements(n_frames), 1, 0, None
        while batch := list(islice(placements, 1 if detector.sequential else per_batch)):
            windows = []
            for placement in batch:
                recent.extend(islice(frames, placement.stop - read))
                read = placement.stop
                windows.append(torch.stack(list(recent), 1))
            seen = self.fronthaul.observe(network, torch.cat(windows))
            results = detector(network, seen, prior=prior, observer=observer)
            prior = detector.hand_over(network, results)
            for number, placement in enumerate(batch):
                local = results.of_windows(slice(number * recordings, (number + 1) * recordings))
                yield central.decide(local, placement.start - previous_start).of_frames(placement.targets)
                previous_start = placement.start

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
        recordings, blank = len(first), torch.zeros_like(first)
        held, read = {0: first}, 1
        at_once = (self.batch_size or network.batch_size(lag + step, first.shape[-1])) // recordings
        segments = iter(range(0, steps, span))
        while starts := list(islice(segments, max(min(at_once, _MOST_SEGMENTS), 1))):
            for frame in islice(frames, (starts[-1] + span) * step - read):
                held[read], read = frame, read + 1
            stream = self.open_stream(network)
            outputs = []
            for position in range(-lead * step, span * step):
                decided = stream.push(torch.cat([held.get(start * step + position, blank) for start in starts]))
                if decided is not None and position >= 0:
                    outputs.append((position + 1 - lag, decided))
            for number, start in enumerate(starts):
                for stop, decided in outputs:
                    begin = start * step + stop - decided.llr.shape[1]
                    if begin < n_frames and start * step + stop > 0:
                        own = decided.of_windows(slice(number * recordings, (number + 1) * recordings))
                        yield own.of_frames(slice(max(-begin, 0), n_frames - begin))
            held = {index: frame for index, frame in held.items() if index >= read - lead * step}
