"""The controls that a run starts from, and those that it is compared with.

A run on simulated windows starts from neutral controls, and ends about level with one from the hand-set controls. The
neutral start is less sure where gains are as spread as in ``urban``, since errors are then rare. A stream can fail from
it there. Beside a user's own weights the controls start hand-set, so that the steps go to those.
"""

from copy import copy
from dataclasses import replace
from typing import Any

from unfolded_gamp.detectors.analytic import AnalyticDetector
from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.baselines.tied import TiedBaseline
from unfolded_gamp.detectors.checkpoints import NEUTRAL, UNTRAINED
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.robust import RobustDetector
from unfolded_gamp.detectors.stacks import Stack
from unfolded_gamp.detectors.trainable import TrainableDetector
from unfolded_gamp.model.saved.weights import copy_of
from unfolded_gamp.receiver.calibration import ValidationSet
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.training.draws import DrawSource, as_drawn
from unfolded_gamp.training.provenance import provenance_of
from unfolded_gamp.training.weights import trained_stacks

HAND_SET, CHECKPOINT = "hand_set", "checkpoint"
# The detector as it was given. Where more than its controls are trained, or those are tied, no other start compares.
START = "start"
# The detector that is being trained, of whatever class.
TRAINED = "unfolded"
# The windows on which `damped` is tuned, as in evaluate.
_TRIALS = 4
# What tables and legends call each detector that a run validates. The keys are TensorBoard's runs, which scripts read.
LABELS = {
    NEUTRAL: "neutral controls",
    HAND_SET: "hand-set controls",
    CHECKPOINT: "the checkpoint's controls",
    START: "the start",
    TRAINED: "trained controls",
    "robust": "robust",
    "damped": "damped",
    "analytic_same_depth": "analytic, same depth",
    "analytic_converged": "analytic, full depth",
}


def start_name(detector: Detector) -> str | None:
    """Under which a run validates its detector of step 0. The first releases' runs have none."""
    provenance = provenance_of(detector)
    tied = provenance.get("recipe", {}).get("training", {}).get("tied")
    return START if tied or "unmoved" in provenance else provenance.get("start")


def labels_for(detector: Detector) -> dict[str, str]:
    return LABELS | {TRAINED: "trained"} if start_name(detector) == START else LABELS


def feature_stack(detector: Detector, source: DrawSource, window: Window, fronthaul: Fronthaul) -> Stack | None:
    """The stack whose controls a run trains, which the detector then shows. None where there are none, or several."""
    if not (isinstance(detector, LayeredDetector) and trained_stacks(detector) and source.has_one_stack):
        return None
    stack = detector.stack_for(*source.first_window(fronthaul), window.streaming)
    detector.main_stack = stack.name
    return stack


def begin(detector: Detector, stack: Stack | None, asked: str, *, checkpoint: str | None, cautious: bool) -> str:
    """Set the controls of a new run, and say which start that is.

    Args:
        asked: ``training.start``, or `START` to leave them as they are.
        cautious: the run has better use for its steps or its frames than to find what the hand-set controls have.
    """
    stacks = [stack] if stack else trained_stacks(detector)
    if asked == START or not stacks:
        return START
    if asked == "auto" and checkpoint not in (None, NEUTRAL, UNTRAINED) and any(each.trained for each in stacks):
        return CHECKPOINT
    if detector.form_name == "paper":
        asked = NEUTRAL
    elif asked == "auto":
        # Neutral controls need all of a run's steps, and a loss for each layer, which a stream does not have.
        asked = HAND_SET if checkpoint or cautious or not stack or stack.recipe.streams else NEUTRAL
    for each in stacks:
        each.restart(neutral=asked == NEUTRAL)
    return asked


def untrained_copies(detector: TrainableDetector) -> dict[str, TrainableDetector]:
    """The same layers with neutral and with hand-set controls. A detector of one stack has no hand-set ones."""
    starts = (NEUTRAL, HAND_SET) if len(detector.stacks) > 1 else (NEUTRAL,)
    copies = {start: copy_of(detector) for start in starts}
    for start, untrained in copies.items():
        for stack in untrained.stacks.values():
            stack.restart(neutral=start == NEUTRAL)
    return copies


def baselines(detector: Detector, source: DrawSource, window: Window, fronthaul: Fronthaul) -> dict[str, Detector]:
    """Our detectors that have nothing to train, on the paper's model. No one damping suits all of ``ranges``."""
    if isinstance(detector, TiedBaseline):
        # It is no form of the paper's algorithm, and tuning that would take longer than its own training.
        return {"robust": RobustDetector()}
    found: dict[str, Detector] = {}
    if isinstance(detector, LayeredDetector) and not detector.tolerance:
        found["analytic_same_depth"] = AnalyticDetector(detector.iterations, tolerance=0)
    found |= {"analytic_converged": AnalyticDetector(), "robust": RobustDetector()}
    if source.ranges is None:
        deployment, network, _ = copy(source).draw("validation", 0, range(1))
        receiver = Receiver(AnalyticDetector(), replace(window, streaming=False), fronthaul, workers=1)
        # The draws keep their drift and delays, but `damped` models neither.
        draws = ValidationSet(source.simulator, as_drawn(deployment), network.flat)
        damping: dict[str, Any] = draws.best_damping(receiver, _TRIALS)
        found["damped"] = AnalyticDetector(**damping)
    return found
