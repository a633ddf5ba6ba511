"""A log of who sent when, and its frames."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from unfolded_gamp.errors import require

_MOST_FRAMES = 10**9


@dataclass(frozen=True, eq=False)
class FramedLog:
    """The frames in which each device is active.

    Attributes:
        frames, devices: [A] int64, each pair once, by frame and then by device.
    """

    frames: np.ndarray
    devices: np.ndarray
    n_devices: int

    @property
    def n_frames(self) -> int:
        return int(self.frames[-1]) + 1

    def stretch(self, split: str) -> range:
        """Training has the first half, validation the next fifth and test the rest. A recording has all frames."""
        half, seven_tenths = self.n_frames // 2, self.n_frames * 7 // 10
        return {
            "train": range(half),
            "validation": range(half, seven_tenths),
            "test": range(seven_tenths, self.n_frames),
            "recording": range(self.n_frames),
        }[split]

    def active_in(self, frame: int) -> np.ndarray:
        """[devices] bool."""
        first, last = np.searchsorted(self.frames, [frame, frame + 1])
        active = np.zeros(self.n_devices, bool)
        active[self.devices[first:last]] = True
        return active


@dataclass(frozen=True, eq=False)
class TrafficLog:
    """Reports by time and then by device, each once.

    Attributes:
        microseconds: [R] int64, since the first report.
        devices: [R] int64, positions in ``names``.
    """

    microseconds: np.ndarray
    devices: np.ndarray
    names: tuple[str, ...]
    _framed: dict[float, FramedLog] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def digest(self) -> str:
        """Of the reports, however the file spells or orders them."""
        content = np.stack([self.microseconds, self.devices]).astype("<i8")
        return hashlib.sha256(content.tobytes()).hexdigest()

    def framed(self, frame_s: float) -> FramedLog:
        """In frames of that length, of which the first begins with the first report."""
        if frame_s not in self._framed:
            seconds = self.microseconds[-1] / 1e6
            require(
                seconds / frame_s < _MOST_FRAMES,
                f"the log's {seconds:,.0f} s are over {_MOST_FRAMES:,} frames of scenario.frame_s={frame_s:g}; "
                "check its times, or use longer frames",
            )
            # The quarter keeps a report at a frame's very start in that frame, however the division rounds.
            frames = ((self.microseconds + 0.25) / (frame_s * 1e6)).astype(np.int64)
            n_devices = len(self.names)
            pairs = np.unique(frames * n_devices + self.devices)
            self._framed[frame_s] = FramedLog(pairs // n_devices, pairs % n_devices, n_devices)
        return self._framed[frame_s]
