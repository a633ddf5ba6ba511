"""One operating point: several detectors on the same draws."""

import hashlib
import json
import math
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp import __version__
from unfolded_gamp.detectors.base import Progress
from unfolded_gamp.detectors.checkpoints import warn_if_out_of_range
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.trainable import TrainableDetector
from unfolded_gamp.evaluation.identity import own_digest
from unfolded_gamp.evaluation.knowledge import MODEL, as_learned, as_modelled, as_told
from unfolded_gamp.evaluation.layers import count_layers
from unfolded_gamp.evaluation.state_evolution import can_predict, evolve
from unfolded_gamp.hardware import clock, require_memory
from unfolded_gamp.io.site_models import digest_of_site
from unfolded_gamp.layout.network import Network
from unfolded_gamp.learning.site.result import SiteModel
from unfolded_gamp.model.activity.base import TrafficModel
from unfolded_gamp.parts import describe_part
from unfolded_gamp.receiver import calibration
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.scoring import metrics
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.own_pilots import OwnPilots
from unfolded_gamp.system.seeding import make_generator
from unfolded_gamp.system.simulator import Draw, Simulator

# State evolution varies little from one deployment to the next, so this many stand for all. Together their users
# times windows leave about 1.5% of sampling error in EDR. A study of convergence takes the default, which is more.
PREDICTED_DEPLOYMENTS, _PREDICTED_USER_WINDOWS = 8, 15_000
# The release since which the same description gives the same counts. A detector that changes says so in `describe`.
_COUNTS_SINCE = "0.1.0"
# Raised when learning, a survey or the choice of a threshold or of damping changes its results.
_PREPARATION_REVISION = 3
# Likewise, when the same weights of a traffic model give other results.
_TRAFFIC_REVISION = 2
# Of a recording, what the draws and the detectors depend on.
_RECORDED = ("pilots", "gains", "coverage", "noise_variance", "p_active", "p_stay", "covariances", "link_covariances")


@dataclass
class Arm:
    """A detector in a comparison.

    Attributes:
        tune: ``damping`` or ``threshold``, to be chosen on validation draws.
        false_alarm: a false-alarm rate that its threshold must meet on validation draws.
        learn: statistics that it is not told, but learns from 16 other frames of each deployment.
        predicted: also run state evolution for its window and fronthaul.
        told: the links' statistics that it gets in place of the scenario's; see `knowledge`.
        drift: how it treats drift, in place of the experiment's.
        fixed_depth: its number of iterations was asked for, so that it need not settle.
        traffic_chosen: its traffic model, or the lack of one, was asked for, so a learned site's does not replace it.
    """

    label: str
    receiver: Receiver
    tune: str | None = None
    false_alarm: float | None = None
    learn: tuple[str, ...] = ()
    predicted: bool = False
    told: str | None = None
    drift: str | None = None
    fixed_depth: bool = False
    traffic_chosen: bool = False

    @property
    def calibrated(self) -> bool:
        return bool(self.tune) or self.false_alarm is not None

    def describe(self) -> dict[str, Any]:
        """Newer entries appear only where they matter, so that stored batches keep their names."""
        receiver = self.receiver
        damped = self.tune == "damping" and not receiver.detector.framewise
        prepared = self.learn or damped or self.false_alarm is not None or "surveyed" in str(self.told)
        return {
            **{name: getattr(self, name) for name in ("label", "tune", "false_alarm", "learn", "predicted")},
            **_present(told=self.told, revision=_PREPARATION_REVISION if prepared else None),
            **_present(traffic=_describe_traffic(receiver.traffic)),
            "detector": receiver.detector.describe() | _present(digest=own_digest(receiver.detector)),
            "window": asdict(receiver.window),
            "fronthaul": asdict(receiver.fronthaul),
            "stream_iterations": receiver.stream_iterations,
        }


def _describe_traffic(model: TrafficModel | None) -> str | None:
    return None if model is None else f"{model.describe()} {own_digest(model) or _TRAFFIC_REVISION}"


def _present(**entries: Any) -> dict[str, Any]:
    return {name: value for name, value in entries.items() if value}


@dataclass
class Experiment:
    """Trial i is drawn in test deployment i // ``trials_per_deployment``.

    Attributes:
        frames: per trial; None for what the arms need.
        score_all_frames: score a trial's first and last frames too.
        trace_estimates: record the channel error after every iteration.
        drift: ``auto``, ``learn``, ``none`` or ``known``, for the detectors that can model it.
        site: a learned model, for the arms that are told it; see `learned_site`.
        not_from_site: the statistics that they are told by the scenario instead.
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
    drift: str = "auto"
    site: SiteModel | None = None
    not_from_site: tuple[str, ...] = ()

    @cached_property
    def layout(self) -> tuple[int, slice]:
        """The frames of a trial, and those that are scored."""
        frames = self.frames or max(calibration.trial_frames(arm.receiver)[0] for arm in self.arms)
        most = self.simulator.most_frames("test")
        if self.frames is None and self.has_traffic_model and most is not None:
            frames = min(frames, most)
        if self.score_all_frames:
            return frames, slice(0, frames)
        return frames, calibration.scored_frames(self.arms[0].receiver, frames)

    @property
    def has_traffic_model(self) -> bool:
        """Then its trials are long by default."""
        return any(arm.receiver.traffic is not None for arm in self.arms)

    def drift_of(self, arm: Arm) -> str | None:
        """None where there is nothing to decide. On flat channels ``auto`` changes no decision, so it is not run."""
        mode = arm.drift or ("known" if arm.told == "true" else self.drift)
        recording = self.simulator.recording
        stated = recording is not None and (recording.pilot_correlation is not None or recording.max_delay)
        stated = stated or (arm.told == MODEL and self.site is not None and self.site.pilot_correlation is not None)
        matters = self.simulator.scenario.drifts or stated or mode == "learn"
        return mode if matters and arm.receiver.detector.models_drift else None

    def describe(self) -> dict[str, Any]:
        return self._description

    @cached_property
    def _description(self) -> dict[str, Any]:
        """Taken once, since a user's detector may change its attributes as it runs."""
        simulator, receiver = self.simulator, self.arms[0].receiver
        replaceable = (simulator, simulator.scenario, receiver.window, receiver.fronthaul)
        frames, scored = self.layout
        return {
            "version": __version__,
            "seed": simulator.seed,
            "device": simulator.device.type,
            "dtype": str(self.dtype).removeprefix("torch."),
            "scenario": simulator.scenario.describe(),
            "trials_per_deployment": self.trials_per_deployment,
            "validation_trials": self.validation_trials,
            "frames": frames,
            "scored_frames": [scored.start, scored.stop],
            "trace_estimates": self.trace_estimates,
            "arms": [arm.describe() | _present(drift=self.drift_of(arm)) for arm in self.arms],
            **_present(digest="".join(filter(None, map(own_digest, replaceable)))),
            **_present(model=self._describe_site()),
        }

    def _describe_site(self) -> list[str] | None:
        """Its channel and its output bear on a recording's draws, also where no arm has them."""
        if self.site is None:
            return None
        parts = (self.site.model.channel, self.site.model.output)
        return [digest_of_site(self.site), *map(describe_part, parts), *self.not_from_site]

    @cached_property
    def fingerprint(self) -> str:
        """Changes with anything that changes a count, the content of the user's files included."""
        digest = hashlib.sha256(json.dumps(self.describe() | {"version": _COUNTS_SINCE}, sort_keys=True).encode())
        simulator = self.simulator
        arrays: list[Any] = [sites.positions.numpy() for sites in (simulator.sites, simulator.users) if sites]
        if type(simulator) is not Simulator:
            # Some releases passed over a subclass's `frames`, and saved the base class's counts under its digest.
            digest.update(b"with its overrides")
        if simulator.log is not None:
            digest.update(simulator.log.digest.encode())
        if isinstance(simulator.scenario.pilots, OwnPilots):
            digest.update(simulator.scenario.pilots.digest.encode())
        names = [*_RECORDED, "pilot_correlation", "link_steady"]
        if simulator.scenario.is_directional:
            # Positions give the bearings.
            names += ["ap_positions", "user_positions"]
        for recording in filter(None, (simulator.recording, simulator.unsurveyed)):
            arrays += [getattr(recording, name) for name in names if getattr(recording, name) is not None]
            if recording.max_delay:
                arrays.append((recording.max_delay, recording.received.shape[2]))
        if simulator.own_front_end is not None and simulator.own_front_end.limits is not None:
            arrays.append(simulator.own_front_end.limits.cpu())
        for array in arrays:
            digest.update(np.ascontiguousarray(array).tobytes())
        return digest.hexdigest()[:12]

    def network(self, arm: Arm, deployment: Deployment) -> Network:
        """The deployment as the arm knows it."""
        if arm.told == MODEL and self.site is not None:
            known = as_modelled(self.simulator, deployment, self.site, keep=self.not_from_site)
        else:
            known = as_told(self.simulator, deployment, arm.told, self.dtype)
        drift = self.drift_of(arm)
        known = as_learned(self.simulator, deployment, known, unknown=arm.learn, drift=drift, dtype=self.dtype)
        return Network.build(known, self.dtype)

    def adopt(self, choices: dict[str, dict[str, float]]) -> None:
        """Take `choices` that were made elsewhere, by their arms' labels."""
        self._choices = self._choices | choices

    @property
    def unchosen(self) -> list[Arm]:
        """The arms whose `choices` are still to be made."""
        return [arm for arm in self.arms if arm.calibrated and arm.label not in self._choices]

    def choices(self, arm: Arm) -> dict[str, float]:
        """What the arm takes from validation draws."""
        if arm.calibrated and arm.label not in self._choices:
            deployment = self.simulator.deployment("validation")
            receiver, trials = arm.receiver, self.validation_trials
            network = self.network(replace(arm, learn=()), deployment)
            draws = calibration.ValidationSet(self.simulator, deployment, network, long_trial=self.layout)
            chosen = dict(draws.best_damping(receiver, trials)) if arm.tune == "damping" else {}
            receiver = calibration.with_damping(receiver, chosen) if chosen else receiver
            if arm.false_alarm is not None:
                chosen["threshold_shift"] = draws.false_alarm_threshold(receiver, arm.false_alarm)
            elif arm.tune == "threshold":
                chosen["threshold_shift"] = draws.best_threshold(receiver, trials)
            self._choices[arm.label] = chosen
        return self._choices.get(arm.label, {})

    def tuned(self, arm: Arm) -> tuple[Receiver, float]:
        """The arm's receiver with its chosen damping, and the shift of its threshold."""
        damping = dict(self.choices(arm))
        shift = damping.pop("threshold_shift", 0.0)
        receiver = calibration.with_damping(arm.receiver, damping) if damping else arm.receiver
        return receiver, shift

    def predict(self, deployment: Deployment, index: int, windows: int | None = None) -> dict[str, Any]:
        """State evolution for the arms that ask for it, as means over so many ``windows``."""
        predictions = {}
        for arm in self.arms:
            window, fronthaul = arm.receiver.window, arm.receiver.fronthaul
            if arm.predicted and can_predict(fronthaul):
                generator = make_generator(deployment.device, self.simulator.seed, "test", "evolution", index)
                predictions[arm.label] = asdict(evolve(deployment, generator, window, fronthaul, windows=windows))
        return predictions

    @torch.no_grad()
    def run_batch(self, index: int, count: int) -> dict[str, Any]:
        """The first ``count`` trials of deployment ``index``, as plain data."""
        device = self.simulator.device
        frames, scored = self.layout
        started = clock(device)
        deployment = self.simulator.deployment("test", index)
        _ = deployment.pilots
        simulation_seconds = clock(device) - started
        knowledge = {arm.label: (arm.told, arm.learn, self.drift_of(arm)) for arm in self.arms}
        alike = {knowledge[arm.label]: arm for arm in self.arms}
        networks = {key: self.network(arm, deployment) for key, arm in alike.items()}
        network_of = {label: networks[key] for label, key in knowledge.items()}
        network = max(networks.values(), key=lambda each: each.n_columns)
        first_arm = self.arms[0].receiver
        size = min(first_arm.batch_size or network.batch_size(first_arm.window.size, deployment.antennas), count)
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
                parts[arm.label].append(self._measure(arm, deployment, network_of[arm.label], draw, scored))
        windows = None if self.trace_estimates else math.ceil(_PREDICTED_USER_WINDOWS / deployment.n_users)
        return {
            "deployment": index,
            "trials": count,
            "simulation_seconds": simulation_seconds,
            "most_links": network.most_links,
            "predictions": self.predict(deployment, index, windows) if index < PREDICTED_DEPLOYMENTS else {},
            "layers": {arm.label: count_layers(arm.receiver, network_of[arm.label], draw) for arm in self.arms},
            "choices": {arm.label: self.choices(arm) for arm in self.arms},
            "arms": {label: _joined(measured) for label, measured in parts.items()},
        }

    def _measure(
        self, arm: Arm, deployment: Deployment, network: Network, draw: Draw, scored: slice
    ) -> dict[str, Tensor]:
        """Tensors whose first axis is the trials, or has size 1 for sums over them."""
        receiver, shift = self.tuned(arm)
        receiver = replace(receiver, workers=1)  # so that the time is one worker's, however many there are
        if isinstance(receiver.detector, TrainableDetector):
            warn_if_out_of_range(receiver.detector, deployment)
        activity, channels = draw.activity[:, scored], draw.link_channels[:, scored]
        one_window = draw.activity.shape[1] == receiver.window.size and not receiver.streams
        traced = one_window and isinstance(receiver.detector, LayeredDetector) and receiver.fronthaul.scheme != "df"
        iterations = receiver.detector.iterations
        trace = _Trace(deployment, network, draw, scored, iterations=iterations, estimates=self.trace_estimates)

        started = clock(network.device)
        result = calibration.decide_trials(receiver, network, draw.received, scored, observer=trace if traced else None)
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


def _joined(parts: list[dict[str, Tensor]]) -> dict[str, list[Any]]:
    return {name: torch.cat([part[name] for part in parts]).tolist() for name in parts[0]}


class _Trace:
    """Errors after each iteration. A window that has stopped keeps its last value."""

    def __init__(
        self, deployment: Deployment, network: Network, draw: Draw, scored: slice, iterations: int, estimates: bool
    ) -> None:
        self.deployment, self.network = deployment, network
        self.draw, self.scored = draw, scored
        self.seconds = 0.0
        names = ("errors_by_iteration", "mse_by_iteration") if estimates else ("errors_by_iteration",)
        shape = (len(draw.activity), iterations)
        self.values = {name: torch.zeros(shape, dtype=torch.float64, device=network.device) for name in names}

    def __call__(self, progress: Progress) -> None:
        started = clock(self.network.device)
        windows, scored = progress.windows, self.scored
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
