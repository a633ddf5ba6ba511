"""One operating point: several detectors on the same draws."""

import hashlib
import json
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp import __version__
from unfolded_gamp.detectors.base import Progress
from unfolded_gamp.detectors.checkpoints import warn_if_out_of_range
from unfolded_gamp.detectors.layer_stack import LayerStack
from unfolded_gamp.detectors.unfolded import UnfoldedDetector
from unfolded_gamp.evaluation.identity import own_digest
from unfolded_gamp.evaluation.knowledge import as_told
from unfolded_gamp.evaluation.state_evolution import can_predict, evolve
from unfolded_gamp.hardware import clock, require_memory
from unfolded_gamp.layout.network import Network
from unfolded_gamp.receiver import calibration
from unfolded_gamp.receiver.learning import learn_statistics
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.scoring import metrics
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.recording import Recording
from unfolded_gamp.system.seeding import make_generator
from unfolded_gamp.system.simulator import Draw, Simulator

# State evolution varies little from one deployment to the next, so this many stand for all.
PREDICTED_DEPLOYMENTS = 8
# The release since which the same description gives the same counts. A detector that changes says so in `describe`.
_COUNTS_SINCE = "0.1.0"
_LEARNING_FRAMES = 16
# Trial numbers of the recordings that statistics are learned from, apart from those that tuning uses.
_LEARNING_TRIALS = 2**30


@dataclass
class Arm:
    """A detector in a comparison.

    Attributes:
        tune: ``damping`` or ``threshold``, to be chosen on validation draws.
        false_alarm: a false-alarm rate that its threshold must meet on validation draws.
        learn: statistics that it is not told, but learns from 16 other frames of each deployment.
        predicted: also run state evolution for its window and fronthaul.
        told: the links' statistics that it gets in place of the scenario's; see `knowledge`.
    """

    label: str
    receiver: Receiver
    tune: str | None = None
    false_alarm: float | None = None
    learn: tuple[str, ...] = ()
    predicted: bool = False
    told: str | None = None

    def describe(self) -> dict[str, Any]:
        receiver = self.receiver
        digest = own_digest(receiver.detector)
        return {
            **{name: value for name, value in vars(self).items() if name not in ("receiver", "told")},
            **({"told": self.told} if self.told else {}),
            "detector": receiver.detector.describe() | ({"digest": digest} if digest else {}),
            "window": asdict(receiver.window),
            "fronthaul": asdict(receiver.fronthaul),
            "stream_iterations": receiver.stream_iterations,
        }


@dataclass
class Experiment:
    """Trial i is drawn in test deployment i // ``trials_per_deployment``.

    Attributes:
        frames: per trial; None for what the arms need.
        score_all_frames: score a trial's first and last frames too.
        trace_estimates: record the channel error after every iteration.
    """

    simulator: Simulator
    arms: list[Arm]
    dtype: torch.dtype = torch.float32
    trials_per_deployment: int = 8
    validation_trials: int = 4
    frames: int | None = None
    score_all_frames: bool = False
    trace_estimates: bool = False
    _choices: dict[str, dict[str, float]] = field(default_factory=dict)

    @cached_property
    def layout(self) -> tuple[int, slice]:
        """The frames of a trial, and those that are scored."""
        frames = self.frames or max(calibration.trial_frames(arm.receiver)[0] for arm in self.arms)
        if self.score_all_frames:
            return frames, slice(0, frames)
        return frames, calibration.scored_frames(self.arms[0].receiver, frames)

    def describe(self) -> dict[str, Any]:
        return self._description

    @cached_property
    def _description(self) -> dict[str, Any]:
        """Taken once, since a user's detector may change its attributes as it runs."""
        simulator = self.simulator
        return {
            "version": __version__,
            "seed": simulator.seed,
            "device": simulator.device.type,
            "dtype": str(self.dtype).removeprefix("torch."),
            "scenario": simulator.scenario.describe(),
            "trials_per_deployment": self.trials_per_deployment,
            "validation_trials": self.validation_trials,
            "frames": self.layout[0],
            "scored_frames": [self.layout[1].start, self.layout[1].stop],
            "trace_estimates": self.trace_estimates,
            "arms": [arm.describe() for arm in self.arms],
        }

    @cached_property
    def fingerprint(self) -> str:
        """Changes with anything that changes a count, the content of the user's files included."""
        digest = hashlib.sha256(json.dumps(self.describe() | {"version": _COUNTS_SINCE}, sort_keys=True).encode())
        simulator = self.simulator
        arrays = [sites.positions.numpy() for sites in (simulator.sites, simulator.users) if sites is not None]
        for recording in filter(None, (simulator.recording, simulator.unsurveyed)):
            names = (
                "pilots",
                "gains",
                "coverage",
                "noise_variance",
                "p_active",
                "p_stay",
                "covariances",
                "link_covariances",
            )
            arrays += [getattr(recording, name) for name in names if getattr(recording, name) is not None]
        for array in arrays:
            digest.update(np.ascontiguousarray(array).tobytes())
        return digest.hexdigest()[:12]

    def choices(self, arm: Arm) -> dict[str, float]:
        """What the arm takes from validation draws."""
        if arm.label not in self._choices:
            chosen: dict[str, float] = {}
            if arm.tune or arm.false_alarm is not None:
                deployment = self.simulator.deployment("validation")
                network = Network.build(as_told(self.simulator, deployment, arm.told, self.dtype), self.dtype)
                draws = calibration.ValidationSet(self.simulator, deployment, network)
                receiver = arm.receiver
                if arm.tune == "damping":
                    chosen |= draws.best_damping(receiver, self.validation_trials)
                    receiver = calibration.with_damping(receiver, chosen)
                if arm.false_alarm is not None:
                    chosen["threshold_shift"] = draws.false_alarm_threshold(receiver, arm.false_alarm)
                elif arm.tune == "threshold":
                    chosen["threshold_shift"] = draws.best_threshold(receiver, self.validation_trials)
            self._choices[arm.label] = chosen
        return self._choices[arm.label]

    def tuned(self, arm: Arm) -> tuple[Receiver, float]:
        """The arm's receiver with its chosen damping, and the shift of its threshold."""
        damping = dict(self.choices(arm))
        shift = damping.pop("threshold_shift", 0.0)
        return calibration.with_damping(arm.receiver, damping) if damping else arm.receiver, shift

    def predict(self, deployment: Deployment, index: int) -> dict[str, Any]:
        """State evolution for the arms that ask for it."""
        predictions = {}
        for arm in self.arms:
            if arm.predicted and can_predict(arm.receiver.fronthaul):
                generator = make_generator(deployment.device, self.simulator.seed, "test", "evolution", index)
                predictions[arm.label] = asdict(
                    evolve(deployment, generator, arm.receiver.window, arm.receiver.fronthaul)
                )
        return predictions

    @torch.no_grad()
    def run_batch(self, index: int, count: int) -> dict[str, Any]:
        """The first ``count`` trials of deployment ``index``, as plain data."""
        device, (frames, scored) = self.simulator.device, self.layout
        started = clock(device)
        deployment = self.simulator.deployment("test", index)
        _ = deployment.pilots
        simulation_seconds = clock(device) - started
        network = Network.build(deployment, self.dtype)
        networks = {
            (told, learn): self._network(deployment, index, told, learn) if told or learn else network
            for told, learn in {(arm.told, arm.learn) for arm in self.arms}
        }
        first_arm = self.arms[0].receiver
        size = first_arm.batch_size or network.batch_size(first_arm.window.size, deployment.antennas)
        size = min(size, count)
        require_memory(
            64 * size * frames * network.n_links * deployment.antennas, f"a batch of {frames}-frame trials", device
        )
        trials = range(index * self.trials_per_deployment, index * self.trials_per_deployment + count)
        parts: dict[str, list[dict[str, Any]]] = {arm.label: [] for arm in self.arms}
        for first in range(0, count, size):
            started = clock(device)
            draw = self.simulator.trials(deployment, "test", trials[first : first + size], frames)
            simulation_seconds += clock(device) - started
            for arm in self.arms:
                parts[arm.label].append(self._measure(arm, deployment, networks[arm.told, arm.learn], draw, scored))
        return {
            "deployment": index,
            "trials": count,
            "simulation_seconds": simulation_seconds,
            "most_links": network.most_links,
            "predictions": self.predict(deployment, index) if index < PREDICTED_DEPLOYMENTS else {},
            "choices": {arm.label: self.choices(arm) for arm in self.arms},
            "arms": {
                label: {name: torch.cat([part[name] for part in batches]).tolist() for name in batches[0]}
                for label, batches in parts.items()
            },
        }

    def _network(self, deployment: Deployment, index: int, told: str | None, unknown: tuple[str, ...]) -> Network:
        known = as_told(self.simulator, deployment, told, self.dtype)
        if not unknown:
            return Network.build(known, self.dtype)
        draw = self.simulator.trials(deployment, "validation", [_LEARNING_TRIALS + index], _LEARNING_FRAMES)
        recording = Recording.of_deployment(known, draw.received[0].cpu().numpy())
        hidden: dict[str, Any] = dict.fromkeys(unknown)
        learned = learn_statistics(replace(recording, **hidden), deployment.device, self.dtype)
        return Network.build(learned.deployment(deployment.device), self.dtype)

    def _measure(
        self, arm: Arm, deployment: Deployment, network: Network, draw: Draw, scored: slice
    ) -> dict[str, Tensor]:
        """Tensors whose first axis is the trials, or has size 1 for sums over them."""
        receiver, shift = self.tuned(arm)
        if isinstance(receiver.detector, UnfoldedDetector):
            warn_if_out_of_range(receiver.detector, deployment)
        activity, channels = draw.activity[:, scored], draw.link_channels[:, scored]
        one_window = draw.activity.shape[1] == receiver.window.size and not receiver.streams
        traced = one_window and isinstance(receiver.detector, LayerStack) and receiver.fronthaul.scheme != "df"
        trace = _Trace(deployment, network, draw, scored, receiver.detector.iterations, self.trace_estimates)

        started = clock(network.device)
        result = calibration.decide_trials(receiver, network, draw.received, scored, trace if traced else None)
        seconds = clock(network.device) - started - trace.seconds

        margin = result.llr - result.threshold - shift
        return {
            **metrics.count_decisions(margin > 0, activity),
            **metrics.measure_estimates(deployment, result.estimates, channels),
            "iterations": result.iterations,
            "converged": result.converged,
            "diverged": result.diverged,
            "seconds": torch.tensor([seconds], dtype=torch.float64),
            "above": metrics.count_above(margin, activity)[None],
            **(trace.totals() if traced else {}),
        }


class _Trace:
    """Errors after each iteration. A window that has stopped keeps its last value."""

    def __init__(
        self, deployment: Deployment, network: Network, draw: Draw, scored: slice, iterations: int, estimates: bool
    ) -> None:
        self.deployment, self.network, self.draw, self.scored = deployment, network, draw, scored
        self.seconds = 0.0
        names = ("errors_by_iteration", "mse_by_iteration") if estimates else ("errors_by_iteration",)
        shape = (len(draw.activity), iterations)
        self.values = {name: torch.zeros(shape, dtype=torch.float64, device=network.device) for name in names}

    def __call__(self, progress: Progress) -> None:
        started, windows, scored = clock(self.network.device), progress.windows, self.scored
        wrong = (progress.llr[:, scored] > progress.threshold) != self.draw.activity[windows, scored]
        onwards = (windows, slice(progress.iteration - 1, None))
        self.values["errors_by_iteration"][onwards] = wrong.sum((1, 2)).double()[:, None]
        if "mse_by_iteration" in self.values:
            estimates = self.network.estimates([mean[:, :, scored] for mean in progress.means]).nan_to_num(0, 0, 0)
            mse = metrics.measure_estimates(self.deployment, estimates, self.draw.link_channels[windows, scored])["mse"]
            self.values["mse_by_iteration"][onwards] = mse.mean(1, keepdim=True)
        self.seconds += clock(self.network.device) - started

    def totals(self) -> dict[str, Tensor]:
        return {name: values.sum(0, keepdim=True) for name, values in self.values.items()}
