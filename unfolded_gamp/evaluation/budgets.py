"""The memory that a worker needs for an experiment's trials, and for its choices on validation draws."""

import math

from unfolded_gamp.evaluation.experiment import Arm, Experiment
from unfolded_gamp.evaluation.packets import packet_bytes
from unfolded_gamp.hardware import NotEnoughMemory
from unfolded_gamp.layout.budgets import batch_bytes, drawn_bytes, layout_bytes, most_windows
from unfolded_gamp.receiver.calibration import false_alarm_bytes
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.simulator import Simulator
from unfolded_gamp.workers import count_workers

# Twice what a decoder's batch aims at on a CPU.
_DECODER_BYTES = 2**27


def bytes_for_trials(experiment: Experiment) -> float:
    """For `Experiment.run_batch`."""
    return _bytes_for(experiment, experiment.arms, experiment.trials_per_deployment)


def bytes_for_choices(experiment: Experiment, arms: list[Arm]) -> float:
    """For one deployment of `Experiment.choose`."""
    if not arms:
        return 0
    margins = max((false_alarm_bytes(arm.false_alarm) for arm in arms if arm.false_alarm), default=0)
    return _bytes_for(experiment, arms, None) + margins


def _bytes_for(experiment: Experiment, arms: list[Arm], trials: int | None) -> float:
    """The arms share a draw of up to ``trials``, and those that know the same share a network."""
    simulator, dtype = experiment.simulator, experiment.dtype
    receiver = arms[0].receiver
    if count_workers("auto", simulator.device) == 1:
        return 0
    stated, size = simulator.deployment(), receiver.window.size
    windows = receiver.batch_size or most_windows(stated, size)
    windows = min(windows, trials or windows)
    knowledge = {(arm.told, arm.learn, experiment.drift_of(arm)) for arm in arms}
    try:
        known = [_as_known(simulator, stated, told=told, drift=drift) for told, _, drift in knowledge]
        networks = sum(layout_bytes(each, dtype) for each in known)
        batch = max(batch_bytes(each, dtype, windows, size) for each in known)
    except NotEnoughMemory:
        return math.inf
    frames, _ = experiment.layout
    if any(map(experiment.decoding_of, arms)):
        batch = max(batch, _DECODER_BYTES)
    drawn = drawn_bytes(stated, windows * frames) + packet_bytes(simulator, stated, windows * frames)
    return networks + batch + drawn


def _as_known(simulator: Simulator, stated: Deployment, *, told: str | None, drift: str | None) -> Deployment:
    """What an arm will survey or learn is not known yet, so the truth stands in for it."""
    if told not in (None, "stated"):
        return simulator.told_the_truth(stated)
    return stated if drift in (None, "none") else simulator.told_the_drift(stated)
