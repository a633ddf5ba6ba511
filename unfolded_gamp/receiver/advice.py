"""What to try when windows did not settle."""

import inspect

from unfolded_gamp.detectors.catalogue import DETECTORS
from unfolded_gamp.receiver.fit.findings import Fit
from unfolded_gamp.receiver.receiver import Receiver

# These choose a form that is stable on the recording's pilots and array, so no other detector would do better.
_STABLE = ("robust", "ep")


def convergence_advice(receiver: Receiver, fit: Fit, diverged: bool) -> str:
    """More iterations are advised only below a detector's default: a window that is unsettled there oscillates."""
    detector = receiver.detector
    if not fit.ok:
        return "the data does not fit the model, so mend that first"
    if not diverged and _was_cut_short(receiver):
        return "raise detector.iterations"
    if detector.name not in _STABLE:
        return "try detector=robust"
    if diverged:
        return "try dtype=float64"
    return "more iterations seldom help, as the cell is near overload; trust those frames less"


def _was_cut_short(receiver: Receiver) -> bool:
    detector = receiver.detector
    if receiver.streams:
        return detector.name in _STABLE
    if detector.name == "unfolded" or detector.name not in DETECTORS:
        return False
    default = inspect.signature(DETECTORS[detector.name]).parameters["iterations"].default
    return isinstance(default, int) and detector.iterations < default
