"""The controls that a run starts from, and those that it is compared with.

A run on simulated windows starts from neutral controls, and ends about level with one from the hand-set controls. The
neutral start is less sure where gains are as spread as in ``urban``, since errors are then rare. A stream can fail from
it there.
"""

from copy import copy, deepcopy
from dataclasses import replace
from typing import Any

from unfolded_gamp.detectors.analytic import AnalyticDetector
from unfolded_gamp.detectors.checkpoints import NEUTRAL, UNTRAINED
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.robust import RobustDetector
from unfolded_gamp.detectors.stacks import Stack
from unfolded_gamp.detectors.trainable import TrainableDetector
from unfolded_gamp.receiver.calibration import ValidationSet
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.training.draws import DrawSource, as_drawn

HAND_SET, CHECKPOINT = "hand_set", "checkpoint"
# The windows on which `damped` is tuned, as in evaluate.
_TRIALS = 4
# What tables and legends call each detector that a run validates. The keys are TensorBoard's runs, which scripts read.
LABELS = {
    NEUTRAL: "neutral controls",
    HAND_SET: "hand-set controls",
    CHECKPOINT: "the checkpoint's controls",
    "unfolded": "trained controls",
    "robust": "robust",
    "damped": "damped",
    "analytic_same_depth": "analytic, same depth",
    "analytic_converged": "analytic, full depth",
}


def feature_stack(
    detector: TrainableDetector, source: DrawSource, window: Window, fronthaul: Fronthaul
) -> Stack | None:
    """The stack that a run trains, which the detector then shows. None where the draws reach several."""
    if source.ranges:
        return None
    # A copy, or the source would keep this network when it moves to its rank's process and device.
    _, network, draw = copy(source).draw("validation", 0, range(1))
    network = fronthaul.detection_network(network)
    stack = detector.stack_for(network, fronthaul.observe(network, draw.received), window.streaming)
    detector.main_stack = stack.name
    return stack


def begin(
    detector: TrainableDetector, stack: Stack | None, asked: str, checkpoint: str | None, recorded: bool = False
) -> str:
    """Set the controls of a new run, and say which start that is. ``asked`` is ``training.start``.

    A ``recorded`` run has only a recording's frames, which are better spent on what the hand-set controls lack.
    """
    stacks = [stack] if stack else detector.stacks.values()
    if asked == "auto" and checkpoint not in (None, NEUTRAL, UNTRAINED) and any(each.trained for each in stacks):
        return CHECKPOINT
    if detector.form_name == "paper":
        asked = NEUTRAL
    elif asked == "auto":
        # Neutral controls need all of a run's steps, and a loss for each layer, which a stream does not have.
        asked = HAND_SET if checkpoint or recorded or not stack or stack.recipe.streams else NEUTRAL
    for each in stacks:
        each.restart(neutral=asked == NEUTRAL)
    return asked


def untrained_copies(detector: TrainableDetector) -> dict[str, TrainableDetector]:
    """The same layers with neutral and with hand-set controls. A detector of one stack has no hand-set ones."""
    starts = (NEUTRAL, HAND_SET) if len(detector.stacks) > 1 else (NEUTRAL,)
    copies = {start: deepcopy(detector) for start in starts}
    for start, untrained in copies.items():
        for stack in untrained.stacks.values():
            stack.restart(neutral=start == NEUTRAL)
    return copies


def baselines(
    detector: TrainableDetector, source: DrawSource, window: Window, fronthaul: Fronthaul
) -> dict[str, LayeredDetector]:
    """The detectors that have nothing to train. No one damping suits all of a run's ``ranges``."""
    found: dict[str, LayeredDetector] = {
        "analytic_same_depth": AnalyticDetector(detector.iterations, tolerance=0),
        "analytic_converged": AnalyticDetector(),
        "robust": RobustDetector(),
    }
    if source.ranges is None:
        deployment, network, _ = copy(source).draw("validation", 0, range(1))
        receiver = Receiver(AnalyticDetector(), replace(window, streaming=False), fronthaul, workers=1)
        # The draws keep their drift and delays, but `damped` models neither.
        draws = ValidationSet(source.simulator, as_drawn(deployment), network.flat)
        damping: dict[str, Any] = draws.best_damping(receiver, _TRIALS)
        found["damped"] = AnalyticDetector(**damping)
    return found
