"""Which windows of a recording settled, and what to tell the user of those that did not."""

import inspect
from dataclasses import dataclass, field

from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.detectors.catalogue import DETECTORS
from unfolded_gamp.diagnostics.findings import Fit, listed
from unfolded_gamp.errors import warn
from unfolded_gamp.receiver.receiver import Receiver

# These choose a form that is stable on the recording's pilots and array, so no other detector would do better.
_STABLE = ("robust", "ep")


@dataclass
class WindowLog:
    """One item per window, in order, and the ``frames`` that they have decided."""

    first_frame: list[int] = field(default_factory=list)
    iterations: list[int] = field(default_factory=list)
    converged: list[bool] = field(default_factory=list)
    diverged: list[bool] = field(default_factory=list)
    frames: int = 0

    def add(self, part: Detection) -> None:
        """What the next window decided, [1, frames, ...]."""
        self.first_frame.append(self.frames)
        self.iterations.append(int(part.iterations))
        self.converged.append(bool(part.converged))
        self.diverged.append(bool(part.diverged))
        self.frames += part.llr.shape[1]

    def warn_of_failures(self, receiver: Receiver, fit: Fit) -> None:
        unsettled = [not converged for converged in self.converged]
        self._warn(unsettled, "did not converge", convergence_advice(receiver, fit, diverged=False))
        self._warn(self.diverged, "diverged, and hold the prior", convergence_advice(receiver, fit, diverged=True))

    def _warn(self, failed: list[bool], what: str, advice: str) -> None:
        frames = [frame for frame, flag in zip(self.first_frame, failed, strict=True) if flag]
        if frames:
            share = f"{len(frames):,} of {len(failed):,} windows"
            warn(f"{share} {what} (first frames {listed(frames)}); {advice}")


def convergence_advice(receiver: Receiver, fit: Fit, diverged: bool) -> str:
    if fit.disagrees:
        return "the data does not fit the model, so mend that first"
    if _was_cut_short(receiver) and not diverged:
        return "raise detector.iterations"
    if receiver.detector.name not in _STABLE:
        return "try detector=robust"
    if diverged:
        return "try dtype=float64"
    return "more iterations seldom help, as the cell is near overload; trust those frames less"


def _was_cut_short(receiver: Receiver) -> bool:
    """Only below a detector's default: a window that is unsettled there oscillates."""
    name = receiver.detector.name
    if receiver.streams:
        return receiver.stream_iterations is not None and name in _STABLE
    if name not in DETECTORS or name == "unfolded":
        return False
    default = inspect.signature(DETECTORS[name]).parameters["iterations"].default
    return isinstance(default, int) and receiver.detector.iterations < default
