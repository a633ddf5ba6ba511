"""The generalised sliding window (Section III of the paper)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from unfolded_gamp.errors import require, require_at_least


class Placement(NamedTuple):
    """A window over the frames ``start:stop`` of a recording, which decides ``first:last``."""

    start: int
    stop: int
    first: int
    last: int

    @property
    def targets(self) -> slice:
        """The decided frames, counted from the window's start."""
        return slice(self.first - self.start, self.last - self.start)


@dataclass
class Window:
    """Which frames are processed together, and which of them are decided.

    Attributes:
        size: T_w, frames processed together.
        step: Δ_w, frames decided by each window, and how far it then moves.
        offset: t_1 - t_0, frames in the window before the first decided one.
        streaming: carry the state and the forward Markov message from window to window.
        segment: a stored recording is streamed in parallel segments of this many frames; 0 for one stream.
    """

    size: int = 4
    step: int = 2
    offset: int = 1
    streaming: bool = False
    segment: int = 16

    def __post_init__(self) -> None:
        require_at_least("window.size", self.size, 1)
        require_at_least("window.step", self.step, 1)
        require_at_least("window.offset", self.offset, 0)
        require_at_least("window.segment", self.segment, 0)
        require(
            self.lag >= 0,
            f"the target frames lie outside the window: window.offset={self.offset} plus "
            f"window.step={self.step} exceeds window.size={self.size}",
        )

    @property
    def lag(self) -> int:
        """Frames in the window after the last decided one."""
        return self.size - self.offset - self.step

    @property
    def mean_latency(self) -> float:
        """Frames between a frame's arrival and its decision, on average."""
        return self.lag + (self.step - 1) / 2

    @property
    def targets(self) -> slice:
        return slice(self.offset, self.offset + self.step)

    def no_longer_than(self, n_frames: int) -> Self:
        """For a stream of ``n_frames``, in which a longer lag or step would only wait for frames that never come."""
        step = min(self.step, n_frames)
        return replace(self, size=self.offset + step + min(self.lag, n_frames), step=step)

    def count_segments(self, n_frames: int) -> int:
        """Of a stored recording that is streamed. Each also runs over the lag, so none is shorter than that."""
        return max(n_frames // max(self.segment, self.lag), 1) if self.segment else 1

    def placements(self, n_frames: int) -> Iterator[Placement]:
        """Windows of equal size that decide every frame exactly once.

        The first and last windows also decide the frames that no target reaches.
        """
        last_start, first = max(n_frames - self.size, 0), 0
        for start in range(0, last_start, self.step):
            last = start + self.offset + self.step
            yield Placement(start, start + self.size, first, last)
            first = last
        yield Placement(last_start, n_frames, first, n_frames)
