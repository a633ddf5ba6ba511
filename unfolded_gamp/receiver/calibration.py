"""Thresholds and damping chosen on validation draws, which no test ever sees."""

import hashlib
import json
import math
import os
from collections.abc import Generator
from contextlib import closing, suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path

import platformdirs
import torch
from torch import Tensor

from unfolded_gamp import __version__
from unfolded_gamp.atomic import write_json
from unfolded_gamp.detectors.base import Detection, Observer
from unfolded_gamp.detectors.catalogue import make_detector
from unfolded_gamp.errors import InputError, require
from unfolded_gamp.layout.budgets import detection_bytes, drawn_bytes
from unfolded_gamp.layout.network import Network
from unfolded_gamp.receiver.false_alarms import LOWEST_RATE, require_rate, warn_if_far_below
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.scoring.metrics import THRESHOLDS, count_above
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.simulator import Simulator
from unfolded_gamp.workers import count_workers, in_order
from unfolded_gamp.workers.randomness import own_streams

# The candidates of `best_damping`. Each costs a pass over the validation draws.
AMP_DAMPINGS = [
    {"damping": 1.0},
    {"damping": 0.6},
    {"damping": 0.6, "onsager_damping": 0.3},
    {"damping": 0.3, "onsager_damping": 0.0},
]
_GAMP_DAMPINGS = [
    {"damping": value, "evidence_damping": evidence} for evidence in (0.3, 0.2, 0.5, 0.1, 1.0) for value in (0.8, 1.0)
]
# A few windows seldom show that little damping fails now and then. So of those within so many errors of the best, the
# earliest of `_GAMP_DAMPINGS` is taken: they run from moderate damping to none.
_TIED_ERRORS = 2
# The relative standard error at which a false-alarm calibration stops, and the fewest trials that can show it.
_PRECISION, _FEWEST_TRIALS = 0.1, 5
# The frames of a trial in which a traffic model sees a timer's period several times.
LONG_TRIAL = 192


def trial_frames(receiver: Receiver) -> tuple[int, slice]:
    """The frames of one trial, and those of them that are scored."""
    window = receiver.window
    if receiver.traffic is not None:
        return LONG_TRIAL, scored_frames(receiver, LONG_TRIAL)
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
    """The ``scored`` frames' results for [B, T, U, L, M]. Frames that cannot affect them are not processed.

    A trial's iterations are the mean of its windows'.
    """
    start, stop = 0, received.shape[1]
    if receiver.detector.framewise:
        start = 0 if receiver.detector.sequential else scored.start
        stop = scored.stop
    kept, position = [], start
    for part in receiver.decide(network, received[:, start:stop].unbind(1), stop - start, observer):
        count = part.llr.shape[1]
        if position < scored.stop and position + count > scored.start:
            kept.append(part.of_frames(slice(max(scored.start - position, 0), scored.stop - position)))
        position += count
    iterations = torch.stack([part.iterations for part in kept]).double().mean(0)
    return replace(Detection.in_sequence(kept), iterations=iterations)


class ValidationSet:
    """Fixed validation draws of one deployment, for a receiver under the Markov chain."""

    def __init__(self, simulator: Simulator, deployment: Deployment, network: Network) -> None:
        self.simulator = simulator
        self.deployment = deployment
        self.network = network

    def margins(self, receiver: Receiver, trials: int, likely: int = 0) -> Generator[tuple[Tensor, Tensor], None, None]:
        """LLR minus threshold, and the truth, batch by batch. Every worker gets some of the first ``likely`` trials."""
        frames, scored = trial_frames(receiver)
        device = self.network.device
        parts = receiver.count_parts(count_workers(receiver.workers, device), device)
        size = min(self._batch_size(receiver), math.ceil((likely or trials) / parts))

        def decide(first: int) -> tuple[Tensor, Tensor]:
            return self._decide(receiver, range(trials)[first : first + size], frames, scored)

        yield from in_order(decide, range(0, trials, size), receiver.workers, device, self._bytes_for(receiver, size))

    def _batch_size(self, receiver: Receiver) -> int:
        return receiver.batch_size or self.network.batch_size(receiver.window.size, self.deployment.antennas)

    def _bytes_for(self, receiver: Receiver, trials: int) -> int:
        """What a worker needs to draw and decide so many at once."""
        working = detection_bytes(self.network, trials, receiver.window.size, self.deployment.antennas)
        frames, _ = trial_frames(receiver)
        return working + drawn_bytes(self.deployment, trials * frames)

    def _decide(self, receiver: Receiver, trials: range, frames: int, scored: slice) -> tuple[Tensor, Tensor]:
        with own_streams(self.simulator.seed, "validation", trials[0]):
            draw = self.simulator.trials(self.deployment, "validation", trials, frames)
            result = decide_trials(receiver, self.network, draw.received, scored)
        return result.llr - result.threshold, draw.activity[:, scored]

    def best_damping(self, receiver: Receiver, trials: int) -> dict[str, float]:
        def errors(damping: dict[str, float]) -> int:
            batches = self.margins(with_damping(receiver, damping), trials)
            return sum(int(((margin > 0) != activity).sum()) for margin, activity in batches)

        if receiver.detector.framewise:
            return min(AMP_DAMPINGS, key=errors)
        # The workers share the candidates: each candidate has too few windows to repay starting them.
        needed = self._bytes_for(receiver, min(trials, self._batch_size(receiver)))
        counts = list(in_order(errors, _GAMP_DAMPINGS, receiver.workers, self.network.device, needed))
        most_errors = min(counts) + _TIED_ERRORS
        return next(each for each, count in zip(_GAMP_DAMPINGS, counts, strict=True) if count <= most_errors)

    def best_threshold(self, receiver: Receiver, trials: int) -> float:
        """The shift of the detector's threshold that makes the fewest errors."""
        false_alarms, hits = torch.stack([count_above(*batch) for batch in self.margins(receiver, trials)]).sum(0)
        errors = (false_alarms - hits).tolist()
        # Of equally good shifts, the smallest wins.
        _, _, shift = min(zip(errors, abs(THRESHOLDS), THRESHOLDS, strict=True))
        return float(shift)

    def false_alarm_threshold(self, receiver: Receiver, rate: float) -> float:
        """The shift of the detector's threshold at which inactive users are declared active at ``rate``.

        It is kept in the user's cache folder. An entry that is damaged, or cannot be written, is simply not used.
        """
        require_rate(rate)
        folder = os.environ.get("UNFOLDED_GAMP_CACHE") or platformdirs.user_cache_path("unfolded_gamp")
        path = Path(folder).expanduser() / "thresholds" / f"{self._fingerprint(receiver, rate)}.json"
        try:
            (shift, reached), seal = json.loads(path.read_bytes())
            require(seal == _digest(path.name, shift, reached), "damaged")
        except (OSError, ValueError, TypeError):
            shift, reached = self._calibrate(receiver, rate)
            with suppress(InputError, OSError):
                write_json(path, [[shift, reached], _digest(path.name, shift, reached)])
        warn_if_far_below(rate, reached)
        return shift

    def _fingerprint(self, receiver: Receiver, rate: float) -> str:
        """The settings, and one window's LLRs, which change with anything in the network or the detector's code."""
        settings = (receiver.detector.describe(), receiver.window, receiver.fronthaul, receiver.stream_iterations)
        frames = max(receiver.window.size, 2)
        margins, _ = self._decide(receiver, range(1), frames, slice(0, frames))
        llr_bytes = margins.numpy(force=True).tobytes()
        return _digest(__version__, rate, settings, self.simulator.scenario, self.simulator.seed, llr_bytes)

    def _calibrate(self, receiver: Receiver, rate: float) -> tuple[float, float]:
        """The shift, and the rate reached. False alarms come in bursts, so the trials' spread says when to stop."""
        _, scored = trial_frames(receiver)
        idle = 1 - self.deployment.chain.p_active.mean().item()
        each = rate * idle * self.deployment.n_users * (scored.stop - scored.start)
        fewest = due = max(math.ceil(_PRECISION**-2 / each), _FEWEST_TRIALS)
        rows: list[Tensor] = []
        with closing(self.margins(receiver, 4 * fewest, fewest)) as batches:
            inactive_margins = (margin.masked_fill(active, -math.inf).flatten(1) for margin, active in batches)
            for row in chain.from_iterable(inactive_margins):
                rows.append(row)
                if len(rows) < due:
                    continue
                due = min(math.ceil(1.1 * due), 4 * fewest)
                margins = torch.stack(rows)
                inactive = margins[margins > -math.inf]
                # Not `kthvalue`, which torch 2.6 refuses on CUDA in deterministic mode.
                rank = max(math.ceil((1 - rate) * len(inactive)), 1)
                shift = inactive.topk(len(inactive) - rank + 1).values[-1]
                alarms = (margins > shift).sum(1).double()
                # With n - 3 for n, which allows for a spread that is itself estimated.
                if alarms.var() / (len(rows) - 3) <= (_PRECISION * alarms.mean()).square():
                    break
        return shift.item(), alarms.sum().item() / len(inactive)


def false_alarm_bytes(rate: float) -> float:
    """The most memory that the margins of a calibration take: four copies of 4/(precision²·rate) numbers."""
    return 4 * 4 * torch.float32.itemsize / (_PRECISION**2 * max(rate, LOWEST_RATE))


def _digest(*values: object) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()[:32]


def with_damping(receiver: Receiver, damping: dict[str, float]) -> Receiver:
    options = {key: value for key, value in receiver.detector.describe().items() if key != "form"}
    options.update(damping)
    return replace(receiver, detector=make_detector(**options))
