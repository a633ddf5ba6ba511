"""One operating point: several detectors on the same draws."""

import hashlib
import json
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp import __version__
from unfolded_gamp.decoding.decoder import JOINT, LINEAR, Decoder
from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.detectors.checkpoints import warn_if_out_of_range
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.trainable import TrainableDetector
from unfolded_gamp.evaluation.arm import Arm, present
from unfolded_gamp.evaluation.complexity import complexity_of
from unfolded_gamp.evaluation.identity import own_digest
from unfolded_gamp.evaluation.knowledge import MODEL, as_learned, as_modelled, as_told
from unfolded_gamp.evaluation.layers import count_layers
from unfolded_gamp.evaluation.oracle import Oracle
from unfolded_gamp.evaluation.packets import (
    DECODER_REVISION,
    JointlyDecoded,
    decoded,
    decoded_by_oracle,
    method_of,
    packet_bytes,
)
from unfolded_gamp.evaluation.state_evolution import can_predict, evolve
from unfolded_gamp.evaluation.timing import hardware_name
from unfolded_gamp.evaluation.tracing import Trace
from unfolded_gamp.evaluation.tuning import SHIFT, Choice, Scores, Tunable, Tuning
from unfolded_gamp.hardware import clock, require_memory
from unfolded_gamp.io.site_models import digest_of_site
from unfolded_gamp.layout.network import Network
from unfolded_gamp.learning.site.result import SiteModel
from unfolded_gamp.parts import describe_part
from unfolded_gamp.receiver import calibration
from unfolded_gamp.receiver.false_alarms import require_rate
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.receiver.top import KNOWN
from unfolded_gamp.scoring import metrics
from unfolded_gamp.scoring.equal_error import count_between
from unfolded_gamp.scoring.packets import count_packets
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.own_pilots import OwnPilots
from unfolded_gamp.system.seeding import host_generator
from unfolded_gamp.system.simulator import Draw, Simulator
from unfolded_gamp.workers import in_order
from unfolded_gamp.workers.randomness import own_streams

# State evolution varies little from one deployment to the next, so this many stand for all. Together their users
# times windows leave about 1.5% of sampling error in EDR. A study of convergence takes the default, which is more.
PREDICTED_DEPLOYMENTS, _PREDICTED_USER_WINDOWS = 8, 15_000
# The release since which the same description gives the same counts. A detector that changes says so in `describe`.
_COUNTS_SINCE = "0.1.0"
# The ``device`` of every description: the CPU draws for all. Earlier releases drew on ``cuda`` too, and other numbers.
DRAWN_BY = "cpu"
# The fewest validation deployments behind a false-alarm rate. A long trial is dear, and shows more by itself.
_SHORT_DEPLOYMENTS, _LONG_DEPLOYMENTS = 8, 4
_TINY = 1e-9
# Of a recording, what the draws and the detectors depend on.
_RECORDED = ("pilots", "gains", "coverage", "noise_variance", "p_active", "p_stay", "covariances", "link_covariances")


@dataclass
class Experiment:
    """Trial i is drawn in test deployment i // ``trials_per_deployment``.

    Attributes:
        frames: per trial; None for what the arms need.
        score_all_frames: score a trial's first and last frames too.
        trace_estimates: it is a study of the channel error by iteration, whose state evolution must be precise.
        drift: ``auto``, ``learn``, ``none`` or ``known``, for the detectors that can model it.
        site: a learned model, for the arms that are told it; see `learned_site`.
        not_from_site: the statistics that they are told by the scenario instead.
        decode: ``joint``, ``linear`` or ``none``. None is ``joint`` wherever data reach the central unit.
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
    decode: str | None = None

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
    def reported(self) -> dict[str, list[Arm]]:
        """The arms under each label of the report: one, or several training seeds."""
        groups: dict[str, list[Arm]] = {}
        for arm in self.arms:
            groups.setdefault(arm.seed_of or arm.label, []).append(arm)
        return groups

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

    def decoding_of(self, arm: Arm) -> str | None:
        """``joint``, ``linear``, or None if it decodes nothing."""
        return method_of(arm, self.simulator, self.decode)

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
            "device": DRAWN_BY,
            "dtype": str(self.dtype).removeprefix("torch."),
            "scenario": simulator.scenario.describe(),
            "trials_per_deployment": self.trials_per_deployment,
            "validation_trials": self.validation_trials,
            "frames": frames,
            "scored_frames": [scored.start, scored.stop],
            "trace_estimates": self.trace_estimates,
            "arms": [self._describe_arm(arm) for arm in self.arms],
            **present(digest="".join(filter(None, map(own_digest, replaceable)))),
            **present(model=self._describe_site()),
        }

    @property
    def is_recognisable(self) -> bool:
        """Whether the same command would have the same `fingerprint` again; see `own_digest`."""
        return replace(self).fingerprint == replace(self).fingerprint

    def _describe_arm(self, arm: Arm) -> dict[str, Any]:
        method = self.decoding_of(arm)
        decoding = present(decode=method, decoder_revision=method and DECODER_REVISION)
        decoding |= present(ignores_ramps=method and not self._seeks_ramps(arm))
        return arm.describe() | present(drift=self.drift_of(arm)) | decoding

    def _seeks_ramps(self, arm: Arm) -> bool:
        return (arm.drift or self.drift) != "none"

    def _describe_site(self) -> list[str] | None:
        """Its channel and its output bear on a recording's draws, also where no arm has them."""
        if self.site is None:
            return None
        parts = (self.site.model.channel, self.site.model.output)
        return [digest_of_site(self.site), *map(describe_part, parts), *self.not_from_site]

    @cached_property
    def fingerprint(self) -> str:
        """Changes with anything that changes a count, the content of the user's files included."""
        return self.fingerprint_with(self.describe()["arms"])

    def fingerprint_with(self, arms: Sequence[Mapping[str, Any]], drawn_by: str = DRAWN_BY) -> str:
        """That of the same draws with other arms, as they describe themselves."""
        described = self.describe() | {"version": _COUNTS_SINCE, "device": drawn_by, "arms": arms}
        digest = hashlib.sha256(json.dumps(described, sort_keys=True).encode())
        simulator = self.simulator
        arrays: list[Any] = [sites.positions.cpu() for sites in (simulator.sites, simulator.users) if sites]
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
            if recording.data is not None:
                digest.update(f"{recording.modulation} on {recording.data.shape[2]} samples".encode())
                arrays += [] if recording.spreading is None else [recording.spreading]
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
            self.choose([arm])
        return self._choices.get(arm.label, {})

    def choose(self, arms: Sequence[Arm], bytes_each: float = 0) -> None:
        """Make the `choices` of several arms, on the same draws. ``bytes_each`` is the memory that a worker needs."""
        if not arms:
            return
        deployment = self.simulator.deployment("validation")
        frames, scored = self._validation_layout
        users = deployment.n_users * (scored.stop - scored.start)
        p_active = deployment.chain.p_active.mean().item()
        for rate in dict.fromkeys(arm.false_alarm for arm in arms):
            if rate is not None:
                require_rate(rate)
            tuning = Tuning(
                partial(self._validate, {arm.label: arm for arm in arms}, bytes_each),
                actives=max(users * p_active, _TINY),
                inactives=max(users * (1 - p_active), _TINY),
                fewest_trials=self.validation_trials,
                fewest_deployments=_LONG_DEPLOYMENTS if frames > calibration.LONG_TRIAL / 2 else _SHORT_DEPLOYMENTS,
                false_alarm=rate,
            )
            self.adopt(tuning.choose([self._tunable(arm, deployment) for arm in arms if arm.false_alarm == rate]))

    def _tunable(self, arm: Arm, deployment: Deployment) -> Tunable:
        candidates = arm.candidates
        if arm.tune == "damping" and not arm.receiver.detector.framewise:
            # Its many candidates are dear, and `best_damping` has a rule for choosing from few windows.
            network = self.network(replace(arm, learn=()), deployment)
            draws = calibration.ValidationSet(self.simulator.without_data(), deployment, network)
            if self.decoding_of(arm) == JOINT:
                draws = JointlyDecoded(self.simulator, deployment, network)
            candidates = [dict(draws.best_damping(arm.receiver, self.validation_trials))]
        return Tunable(arm.label, candidates, moves_threshold=arm.tune == "threshold" and arm.top is None)

    @property
    def _validation_layout(self) -> tuple[int, slice]:
        """`layout`, unless a log's validation stretch is shorter than a test's trial."""
        frames, scored = self.layout
        most = self.simulator.most_frames("validation")
        return (frames, scored) if most is None or most >= frames else (most, slice(0, most))

    def _validate(
        self,
        arms: Mapping[str, Arm],
        bytes_each: float,
        runs: Sequence[tuple[str, Choice]],
        deployments: range,
        trials: int,
        share: float,
    ) -> Iterator[list[Scores]]:
        """A `tuning.Measure`. The workers share the deployments."""
        frames, scored = self._validation_layout
        tried = [replace(arms[label], receiver=arms[label].receiver_with(choice)) for label, choice in runs]

        @torch.no_grad()
        def measure(index: int) -> list[Scores]:
            with own_streams(self.simulator.seed, "validation", index):
                deployment = self.simulator.deployment("validation", index)
                networks = self._networks(tried, deployment)
                parts: list[list[Scores]] = [[] for _ in tried]
                for numbers in self._chunks(range(index * trials, (index + 1) * trials), deployment, networks):
                    draw = self.simulator.trials(deployment, "validation", numbers, frames)
                    for arm, found in zip(tried, parts, strict=True):
                        with own_streams(self.simulator.seed, "validation", index, numbers[0]):
                            result = self.decide(arm, deployment, networks[arm.label], draw, scored)
                        found.append(Scores.of(result, draw.activity[:, scored]))
            return [Scores.join(found).highest(share) for found in parts]

        return in_order(measure, deployments, "auto", self.simulator.device, bytes_each)

    def tuned(self, arm: Arm) -> tuple[Receiver, float]:
        """The arm's receiver with its chosen constants, and the shift of its threshold."""
        choice = self.choices(arm)
        return arm.receiver_with(choice), choice.get(SHIFT, 0.0)

    def only(self, labels: Collection[str]) -> "Experiment":
        """With these arms alone, on the same draws and with the choices made so far."""
        fewer = replace(self, arms=[arm for arm in self.arms if arm.label in labels])
        vars(fewer)["layout"] = self.layout
        return fewer

    def predict(self, deployment: Deployment, index: int, windows: int | None = None) -> dict[str, Any]:
        """State evolution for the arms that ask for it, as means over so many ``windows``."""
        predictions = {}
        for arm in self.arms:
            window, fronthaul = arm.receiver.window, arm.receiver.fronthaul
            if arm.predicted and can_predict(fronthaul):
                generator = host_generator(deployment.device, self.simulator.seed, "test", "evolution", index)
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
        networks = self._networks(self.arms, deployment)
        first = index * self.trials_per_deployment
        parts: dict[str, list[dict[str, Any]]] = {arm.label: [] for arm in self.arms}
        for numbers in self._chunks(range(first, first + count), deployment, networks):
            started = clock(device)
            draw = self.simulator.trials(deployment, "test", numbers, frames)
            simulation_seconds += clock(device) - started
            for arm in self.arms:
                # A user's random code then draws the same, whichever detectors are beside it.
                with own_streams(self.simulator.seed, "test", index, numbers[0]):
                    parts[arm.label].append(self._measure(arm, deployment, networks[arm.label], draw, scored))
        windows = None if self.trace_estimates else math.ceil(_PREDICTED_USER_WINDOWS / deployment.n_users)
        return {
            "deployment": index,
            "trials": count,
            "simulation_seconds": simulation_seconds,
            "most_links": max(networks.values(), key=lambda each: each.n_columns).most_links,
            "predictions": self.predict(deployment, index, windows) if index < PREDICTED_DEPLOYMENTS else {},
            "layers": {arm.label: count_layers(arm.receiver, networks[arm.label], draw) for arm in self.arms},
            "complexity": {arm.label: complexity_of(arm.receiver, networks[arm.label], draw) for arm in self.arms},
            "choices": {arm.label: self.choices(arm) for arm in self.arms},
            "hardware": {arm.label: hardware_name(device) for arm in self.arms},
            "arms": {label: _joined(measured) for label, measured in parts.items()},
        }

    def _networks(self, arms: Sequence[Arm], deployment: Deployment) -> dict[str, Network]:
        """By label. Arms that know the same share one."""
        knowledge = {arm.label: (arm.told, arm.learn, self.drift_of(arm)) for arm in arms}
        alike = {knowledge[arm.label]: arm for arm in arms}
        networks = {key: self.network(arm, deployment) for key, arm in alike.items()}
        return {label: networks[key] for label, key in knowledge.items()}

    def _chunks(self, trials: range, deployment: Deployment, networks: Mapping[str, Network]) -> list[range]:
        """The trials that are drawn and decided at once."""
        network, receiver = max(networks.values(), key=lambda each: each.n_columns), self.arms[0].receiver
        size = min(receiver.batch_size or network.batch_size(receiver.window.size, deployment.antennas), len(trials))
        frames, _ = self.layout
        needed = 64 * size * frames * network.n_links * deployment.antennas
        needed += packet_bytes(self.simulator, deployment, size * frames)
        require_memory(needed, f"a batch of {frames}-frame trials", self.simulator.device)
        return [trials[first : first + size] for first in range(0, len(trials), size)]

    def decide(
        self, arm: Arm, deployment: Deployment, network: Network, draw: Draw, scored: slice, trace: Trace | None = None
    ) -> Detection:
        """The ``scored`` frames, at the detector's own threshold or the arm's ``top``, and after ``joint``."""
        found = self._detect(arm, deployment, network, draw, scored, trace)
        if self.decoding_of(arm) != JOINT:
            return found
        return self._decode(found, arm, deployment, network=network, draw=draw, scored=scored)

    def _decode(
        self, found: Detection, arm: Arm, deployment: Deployment, *, network: Network, draw: Draw, scored: slice
    ) -> Detection:
        decoder = Decoder.of(deployment, str(self.decoding_of(arm)), seeks_ramps=self._seeks_ramps(arm))
        by_oracle = partial(decoded_by_oracle, simulator=self.simulator, deployment=deployment)
        decode = by_oracle if arm.is_bound else decoded
        return decode(found, decoder, arm.receiver, network=network, draw=draw, scored=scored)

    def _detect(
        self, arm: Arm, deployment: Deployment, network: Network, draw: Draw, scored: slice, trace: Trace | None
    ) -> Detection:
        receiver = replace(arm.receiver, workers=1)  # so that the time is one worker's, however many there are
        activity = draw.activity[:, scored]
        if isinstance(receiver.detector, Oracle):
            # Local decisions leave the samples as they are.
            fronthaul = Fronthaul() if receiver.fronthaul.scheme == "df" else receiver.fronthaul
            seen = fronthaul.observe(network, draw.received[:, scored])
            return receiver.detector.estimate(self.simulator, deployment, network, seen, activity)
        result = calibration.decide_trials(receiver, network, draw.received, scored, observer=trace)
        if arm.top is None:
            return result
        return result.with_top(activity.sum(-1, keepdim=True) if arm.top == KNOWN else int(arm.top))

    def _measure(
        self, arm: Arm, deployment: Deployment, network: Network, draw: Draw, scored: slice
    ) -> dict[str, Tensor]:
        """Tensors whose first axis is the trials, or has size 1 for sums over them."""
        receiver, shift = self.tuned(arm)
        if isinstance(receiver.detector, TrainableDetector):
            warn_if_out_of_range(receiver.detector, deployment)
        activity, channels = draw.activity[:, scored], draw.link_channels[:, scored]
        one_window = draw.activity.shape[1] == receiver.window.size and not receiver.streams
        trace = None
        if one_window and isinstance(receiver.detector, LayeredDetector) and receiver.fronthaul.scheme != "df":
            trace = Trace(deployment, network, draw, scored, iterations=receiver.detector.iterations)

        started = clock(network.device)
        arm = replace(arm, receiver=receiver)
        result = self.decide(arm, deployment, network, draw, scored, trace)
        if self.decoding_of(arm) == LINEAR:
            # It changes no decision, and decodes the users that are finally declared.
            declared = replace(result, threshold=result.threshold + shift)
            declared = self._decode(declared, arm, deployment, network=network, draw=draw, scored=scored)
            result = replace(result, bit_llr=declared.bit_llr)
        seconds = clock(network.device) - started - (trace.seconds if trace else 0)

        margin, active = arm.decisions(result, shift)
        counts = metrics.count_decisions(active, activity)
        if result.bit_llr is not None and draw.bits is not None:
            counts |= count_packets(active, result.bit_llr, activity=activity, bits=draw.bits[:, scored])
        return {
            **counts,
            **metrics.measure_estimates(deployment, result.estimates, channels),
            "iterations": result.iterations,
            "converged": result.converged,
            "diverged": result.diverged,
            "seconds": torch.tensor([seconds], dtype=torch.float64),
            "above": metrics.count_above(margin, activity)[None],
            "between": count_between(margin, activity)[None],
            **(trace.totals() if trace else {}),
        }


def _joined(parts: list[dict[str, Tensor]]) -> dict[str, list[Any]]:
    return {name: torch.cat([part[name] for part in parts]).tolist() for name in parts[0]}
