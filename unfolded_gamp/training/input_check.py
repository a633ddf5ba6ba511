"""Whether a recording is fit to train on: the fit check of `detect`, and its labels against its signals.

`robust` decides the frames, since the layers that a run starts from may be far poorer.

A recording is refused if its pilots do not explain its signals, or if its samples are over 20 dB off their gains. Its
labels are refused if the decisions clearly contradict them. Noisy or incomplete labels pass. So may wrong ones in a
hard cell, in a few bursts, or for only some users.
"""

import numpy as np

from unfolded_gamp.detectors.robust import RobustDetector
from unfolded_gamp.diagnostics.examination import SHORTEST_PILOTS, Context
from unfolded_gamp.diagnostics.findings import Fit, announce
from unfolded_gamp.diagnostics.guard import Guard
from unfolded_gamp.diagnostics.labels import confirm, contradiction
from unfolded_gamp.diagnostics.recorded import RecordingCheck
from unfolded_gamp.errors import InputError, require
from unfolded_gamp.layout.network import Network
from unfolded_gamp.learning.base import LearningContext
from unfolded_gamp.learning.gain_errors import gain_errors_obstacle
from unfolded_gamp.learning.scale import estimate_scale
from unfolded_gamp.progress import progress_bar
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.training.recorded import RecordedSource

# Layers can learn to live with gains that are some dB off. Beyond this, they are in another unit than the samples.
_MOST_SCALE_DB = 20.0


def check_input(source: RecordedSource, *, trains_traffic: bool, progress: bool) -> None:
    """Warn as `detect` does, and refuse what no training can mend."""
    fit, margins = _detect(source, trains_traffic=trains_traffic, progress=progress)
    of_signals, of_labels = Guard(), Guard()
    if reason := of_signals.run(lambda: _meaningless(source, fit, margins > 0), None):
        raise InputError(f"input cannot be trained on: {reason}. Mend that in the recording itself")
    fault = of_labels.run(lambda: _fault_of_labels(source, fit, margins), None)
    require(fault is None, f"input's labels {fault}")
    if not fit.failures:
        announce(of_signals.failures or of_labels.failures)


def _fault_of_labels(source: RecordedSource, fit: Fit, margins: np.ndarray) -> str | None:
    if source.activity is None:
        return None
    # In a crowded cell, a fault that the fit check cannot see makes the detector sure of the wrong users.
    _, n_aps, length, _ = source.received.shape
    crowded = (margins > 0).sum(1).mean() / n_aps > length / 2
    return contradiction(source.activity.numpy(), margins, believable=not (fit.findings or crowded))


def _detect(source: RecordedSource, *, trains_traffic: bool, progress: bool) -> tuple[Fit, np.ndarray]:
    """The outcome of the fit check, and each LLR less its threshold, [T, N]."""
    network, received = Network.build(source.simulator.deployment(), source.dtype), source.received
    check = RecordingCheck(network, received.numpy(), lambda: _context_for_advice(source, trains_traffic))
    margins = []
    with progress_bar(len(received), "frame", "check input", progress) as bar:
        for part in Receiver(RobustDetector()).decide(network, received[:, None].unbind(), len(received)):
            check.add(part)
            margins.append((part.llr - part.threshold)[0].float().numpy(force=True))
            bar.update(part.llr.shape[1])
    heard = np.array([frame.any() for frame in received.numpy()])
    return check.conclude(), np.where(heard[:, None], np.concatenate(margins), np.nan)


def _context_for_advice(source: RecordedSource, trains_traffic: bool) -> Context:
    known = source.known
    return Context(
        learned=tuple(known.learned),
        surveyed=bool(known.recording.surveyed) or known.recording.has_covariances,
        received=source.received.numpy(),
        drift="learn" if known.drift_searched else "auto",
        ambiguity=known.doubts,
        could_take_traffic=not trains_traffic,
        could_learn_gain_errors=gain_errors_obstacle(known, shared=False) is None,
    )


def _meaningless(source: RecordedSource, fit: Fit, decided: np.ndarray) -> str | None:
    """Why the layers could learn nothing of use. A fault of one AP leaves the others to learn from."""
    kinds = {finding.kind for finding in fit.findings if finding.is_fault and not finding.message.startswith("at AP")}
    # Whatever the fit check says of them, pilots serve if they find the labelled users.
    pilots_serve = source.activity is not None and confirm(source.activity.numpy(), decided)
    if kinds & {"pilots", "axes"} and not pilots_serve:
        return "its pilots do not explain its signals"
    recording = source.known.recording
    if kinds and len(recording.pilots) >= SHORTEST_PILOTS:
        scale_db = estimate_scale(recording, LearningContext(source.received.numpy(), device=source.simulator.device))
        if abs(scale_db) > _MOST_SCALE_DB:
            return f"its samples are {abs(scale_db):.0f} dB too {'large' if scale_db > 0 else 'small'} for its gains"
    return None
