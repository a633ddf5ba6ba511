"""Thresholds and damping chosen on validation draws, which no test ever sees."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_gamp.detectors.base import Detection, Observer
from unfolded_gamp.detectors.catalogue import make_detector
from unfolded_gamp.errors import require, warn
from unfolded_gamp.layout.network import Network
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.scoring.metrics import THRESHOLDS, count_above
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.simulator import Simulator

_AMP_DAMPINGS = [{"damping": value} for value in (1.0, 0.6)]
_GAMP_DAMPINGS = [
    {"damping": value, "evidence_damping": evidence} for value in (1.0, 0.8) for evidence in (1.0, 0.5, 0.3, 0.2, 0.1)
]
# False alarms that a calibration aims to see. That fixes the rate to about 10%.
_CALIBRATION_EVENTS = 150
_FEWEST_CALIBRATION_DECISIONS, _MOST_CALIBRATION_DECISIONS = 60_000, 20_000_000


def trial_frames(receiver: Receiver) -> tuple[int, slice]:
    """The frames of one trial, and those of them that are scored."""
    window = receiver.window
    if receiver.streams or (receiver.fronthaul.scheme == "df" and receiver.fronthaul.message == "evidence"):
        frames = max(24, 2 * window.size + 2 * window.step)
        return frames, scored_frames(receiver, frames)
    return window.size, window.targets


def scored_frames(receiver: Receiver, frames: int) -> slice:
    """Whole steps of a trial that have a full past behind them and a full window ahead."""
    window = receiver.window
    if frames == window.size:
        return window.targets
    steps = (frames - window.size - window.lag - window.step) // window.step
    shortest = window.size + window.lag + 2 * window.step
    require(steps > 0, f"frames={frames} must be the window's {window.size}, or at least {shortest}")
    return slice(window.size, window.size + steps * window.step)


def decide_trials(
    receiver: Receiver, network: Network, received: Tensor, scored: slice, observer: Observer | None = None
) -> Detection:
    """The ``scored`` frames' results for [B, T, U, L, M]. Frames that cannot affect them are not processed."""
    detector, start, stop = receiver.detector, 0, received.shape[1]
    if detector.framewise:
        start, stop = 0 if detector.sequential else scored.start, scored.stop
    kept, position = [], start
    for part in receiver.decide(network, received[:, start:stop].unbind(1), stop - start, observer):
        count = part.llr.shape[1]
        if position < scored.stop and position + count > scored.start:
            kept.append(part.of_frames(slice(max(scored.start - position, 0), scored.stop - position)))
        position += count
    return Detection.in_sequence(kept)


class ValidationSet:
    """Fixed validation draws of one deployment."""

    def __init__(self, simulator: Simulator, deployment: Deployment, network: Network) -> None:
        self.simulator, self.deployment, self.network = simulator, deployment, network

    def margins(self, receiver: Receiver, trials: int) -> Iterator[tuple[Tensor, Tensor]]:
        """LLR minus threshold, and the truth, batch by batch."""
        frames, scored = trial_frames(receiver)
        size = receiver.batch_size or self.network.batch_size(receiver.window.size, self.deployment.antennas)
        for first in range(0, trials, size):
            draw = self.simulator.trials(self.deployment, "validation", range(first, min(first + size, trials)), frames)
            result = decide_trials(receiver, self.network, draw.received, scored)
            yield result.llr - result.threshold, draw.activity[:, scored]

    def best_damping(self, receiver: Receiver, trials: int) -> dict[str, float]:
        def errors(damping: dict[str, float]) -> int:
            batches = self.margins(with_damping(receiver, damping), trials)
            return sum(int(((margin > 0) != activity).sum()) for margin, activity in batches)

        return min(_AMP_DAMPINGS if receiver.detector.framewise else _GAMP_DAMPINGS, key=errors)

    def best_threshold(self, receiver: Receiver, trials: int) -> float:
        """The shift of the detector's threshold that makes the fewest errors."""
        above = torch.stack([count_above(*batch) for batch in self.margins(receiver, trials)]).sum(0)
        errors = (above[0] - above[1]).tolist()
        return float(min(zip(errors, abs(THRESHOLDS), THRESHOLDS, strict=True))[2])

    def false_alarm_threshold(self, receiver: Receiver, rate: float) -> float:
        """The shift of the detector's threshold at which inactive users are declared active at ``rate``."""
        require(0 < rate < 1, f"false_alarm must lie strictly between 0 and 1, got {rate}")
        needed = max(_CALIBRATION_EVENTS / rate, _FEWEST_CALIBRATION_DECISIONS)
        lowest = _CALIBRATION_EVENTS / _MOST_CALIBRATION_DECISIONS
        require(rate >= lowest, f"false_alarm={rate:g} is too rare to calibrate; the lowest is {lowest:g}")
        scored, idle = trial_frames(receiver)[1], 1 - self.deployment.chain.p_active.mean().item()
        trials = math.ceil(needed / (idle * self.deployment.n_users * (scored.stop - scored.start)))
        inactive = torch.cat([margin[~activity] for margin, activity in self.margins(receiver, max(trials, 2))])
        threshold = inactive.kthvalue(max(math.ceil((1 - rate) * len(inactive)), 1)).values
        reached = (inactive > threshold).double().mean().item()
        if reached < rate / 2:
            warn(f"many users share one LLR, so the nearest false-alarm rate below {rate:g} is {reached:.2g}")
        return threshold.item()


def with_damping(receiver: Receiver, damping: dict[str, float]) -> Receiver:
    options = {key: value for key, value in receiver.detector.describe().items() if key != "form"}
    options.update(damping)
    return replace(receiver, detector=make_detector(**options))
