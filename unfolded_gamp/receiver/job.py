"""Detection on one recording: preparation, the frames in order, and the scores."""

import inspect
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice, pairwise
from numbers import Real
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.detectors.catalogue import DETECTORS
from unfolded_gamp.detectors.checkpoints import warn_if_out_of_range
from unfolded_gamp.detectors.unfolded import UnfoldedDetector
from unfolded_gamp.errors import require, require_at_least, require_choice, warn
from unfolded_gamp.layout.network import Network
from unfolded_gamp.receiver.calibration import ValidationSet
from unfolded_gamp.receiver.distributed import Exchange, Share
from unfolded_gamp.receiver.drift.learning import MODES, Drift, FirstLook, learn_drift
from unfolded_gamp.receiver.fit.check import FitCheck
from unfolded_gamp.receiver.fit.examination import Context
from unfolded_gamp.receiver.fit.findings import Finding, Fit, announce, listed
from unfolded_gamp.receiver.fit.load import Load
from unfolded_gamp.receiver.fit.signatures import ambiguous_drift
from unfolded_gamp.receiver.learning import learn_gain_scale, learn_statistics
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.receiver.sample import Sample
from unfolded_gamp.scoring import metrics
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.drift import StatedDrift
from unfolded_gamp.system.recording import Recording
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.system.selectivity import require_short_enough
from unfolded_gamp.system.simulator import Simulator

_LEARN = "learn"
# A factor of 1e100 covers any unit, and its square is still a float64.
_MOST_SCALE_DB = 1000
# These choose a form that is stable on the recording's pilots and array, so no other detector would do better.
_STABLE = ("robust", "ep")


@dataclass
class JobOptions:
    """Choices that a recording leaves open.

    Attributes:
        threshold: added to the detector's LLR threshold.
        false_alarm: instead, a target false-alarm rate, met by simulating the recording's own network.
        strongest_aps: cover each user by its K strongest APs, in place of the recording's coverage.
        gain_scale_db: added to every gain, or ``learn``.
        drift: of the channels along the pilot. ``auto`` uses the recording's ``pilot_correlation``, or learns one if
            the signals show drift; ``learn`` always learns one; ``none`` takes the channels for constant.
        max_delay: the most whole symbols that a device starts late; None for the recording's.
        responses: also keep `DetectionJob.responses` in the output.
        timing_offset, frequency_offset, delay_spread: a `StatedDrift`, which wins over the recording's correlation.
    """

    threshold: float | None = None
    false_alarm: float | None = None
    strongest_aps: int | None = None
    seed: int = 0
    gain_scale_db: Any = None
    drift: str = "auto"
    max_delay: int | None = None
    responses: bool = False
    timing_offset: Any = None
    frequency_offset: Any = None
    delay_spread: Any = None

    def __post_init__(self) -> None:
        require(None in (self.threshold, self.false_alarm), "give threshold or false_alarm, not both")
        require(np.isfinite(self.threshold or 0), f"threshold must be finite, got {self.threshold}")
        if self.strongest_aps is not None:
            require_at_least("strongest_aps", self.strongest_aps, 1)
        require_choice("drift", self.drift, MODES)
        stated = " and ".join(self.stated_drift.names)
        require(not stated or self.drift == "auto", f"give {stated} or drift={self.drift}, not both")
        require_at_least("max_delay", self.max_delay or 0, 0)
        scale = self.gain_scale_db
        in_range = isinstance(scale, Real) and not isinstance(scale, bool) and abs(float(scale)) <= _MOST_SCALE_DB
        require(
            in_range or scale is None or (isinstance(scale, str) and scale == _LEARN),
            f"gain_scale_db={scale} must be learn, or a number of dB within ±{_MOST_SCALE_DB}",
        )

    @property
    def stated_drift(self) -> StatedDrift:
        return StatedDrift(self.timing_offset, self.frequency_offset, self.delay_spread)

    def with_drift(self, recording: Recording) -> Recording:
        """A copy with the pilot correlation that is given, here or in the recording, if these options use one."""
        length = len(recording.pilots)
        if self.drift == "learn":
            require_short_enough(length)
        if self.stated_drift.names:
            return replace(recording, pilot_correlation=self.stated_drift.correlation(length))
        return recording if self.drift == "auto" else replace(recording, pilot_correlation=None)


@dataclass
class WindowLog:
    """One item per window, in order."""

    first_frame: list[int] = field(default_factory=list)
    iterations: list[int] = field(default_factory=list)
    converged: list[bool] = field(default_factory=list)
    diverged: list[bool] = field(default_factory=list)


class DetectionJob:
    """Construction learns what is missing and lays out the network; `run` then detects.

    Args:
        recording: already checked by `io.cleaning.clean_recording`.
        shared: this process is one rank of a `torch.distributed` group.

    Attributes:
        learned: what the recording lacked, by name.
        gain_scale_db: what was added to the gains.
        drift: the pilot correlation in use, if any.
        fit: the fit check's outcome, once `run` has ended.
    """

    def __init__(
        self,
        recording: Recording,
        receiver: Receiver,
        options: JobOptions,
        device: torch.device,
        dtype: torch.dtype,
        shared: bool = False,
    ) -> None:
        learns_scale = options.gain_scale_db == _LEARN
        if shared:
            missing = " and ".join([*recording.unknowns, *["gain_scale_db"] * learns_scale])
            require(not missing, f"learning {missing} needs every AP's signals; give the values when distributed")
            require(options.false_alarm is None, "false_alarm needs the whole network; give threshold when distributed")
        detector, stated = receiver.detector, " and ".join(options.stated_drift.names)
        require(
            not stated or detector.models_drift,
            f"detector={detector.name} does not model drift, so it cannot use {stated}; detector=robust does",
        )
        recording = options.with_drift(recording)
        learns = options.drift != "none" and recording.pilot_correlation is None and detector.models_drift
        if options.drift == "learn" and not learns:
            warn(f"detector={detector.name} does not model drift, so drift=learn is not used")
        sample = Sample.of(recording.received) if learns or learns_scale or recording.unknowns else None
        scale = options.gain_scale_db
        if learns_scale:
            scale = learn_gain_scale(recording, device, options.strongest_aps, sample)
        self.gain_scale_db = float(scale or 0)
        if self.gain_scale_db:
            recording = recording.scale_gains(10 ** (self.gain_scale_db / 10))
        self._options, self._device, self._dtype, self._shared = options, device, dtype, shared
        self.receiver, self._batch_size, self.windows = receiver, receiver.batch_size, WindowLog()
        self.threshold_shift = options.threshold or 0.0
        self._scores: list[dict[str, Tensor]] = []
        self._blank_frames: list[int] = []
        self._dead_signals, self.fit = 0, Fit()
        if options.max_delay is not None:
            recording = replace(recording, max_delay=options.max_delay)
        self._drift_setting = options.drift if detector.models_drift else "ignored"
        self._ambiguity: tuple[Finding, ...] = ()
        deployment = self._lay_out(recording, sample)
        if learns and sample and (correlation := self._learn_drift(recording, sample)) is not None:
            deployment = self._lay_out(recording, sample, correlation)
        if len(uncovered := deployment.uncovered_users):
            warn(f"no AP covers {len(uncovered)} of the users ({listed(uncovered.tolist())}); they get the prior")
        if isinstance(receiver.detector, UnfoldedDetector):
            warn_if_out_of_range(receiver.detector, deployment)
        if options.false_alarm is not None:
            draws = ValidationSet(Simulator(Scenario(), options.seed, device), deployment, self.network)
            self.threshold_shift = draws.false_alarm_threshold(receiver, options.false_alarm)
        if recording.link_channels is not None and recording.true_channels(deployment.links) is None:
            warn("link_channels does not match the links in coverage, so the estimates are not scored")

    def _learn_drift(self, recording: Recording, sample: Sample) -> np.ndarray | None:
        """Starting from the network that is laid out, whose channels are constant."""

        def build(deployment: Deployment, dtype: str | torch.dtype) -> Network:
            return Share(deployment, dtype).network if self._shared else Network.build(deployment, dtype)

        mode, strongest_aps = self._options.drift, self._options.strongest_aps
        # What learning adds over the ranks is not part of the traffic that is reported.
        first = FirstLook.of(replace(self.network, sum_over_ranks=Exchange()) if self.share else self.network, sample)
        if first.centre is None and mode == "auto":
            return None
        self._drift_setting = "learn"
        self._ambiguity = tuple(ambiguous_drift(first.network, first.sample.frames, mode))
        return learn_drift(recording, mode, self._device, self._dtype, strongest_aps, first=first, build=build)

    def _lay_out(
        self, recording: Recording, sample: Sample | None, correlation: np.ndarray | None = None
    ) -> Deployment:
        """Learn the missing statistics and build the network, with the pilot ``correlation`` if one was learned."""
        options, device, dtype = self._options, self._device, self._dtype
        recording = recording if correlation is None else replace(recording, pilot_correlation=correlation)
        known = learn_statistics(recording, device, dtype, options.strongest_aps, sample)
        self.learned = {name: getattr(known, name) for name in recording.unknowns}
        if options.gain_scale_db == _LEARN:
            self.learned["gain_scale_db"] = self.gain_scale_db
        deployment = known.deployment(device, options.strongest_aps)
        self.share = Share(deployment, dtype) if self._shared else None
        self.network = self.share.network if self.share else Network.build(deployment, dtype)
        if self.share and self._batch_size is None:
            size = self.share.batch_size(self.receiver.window.size, deployment.antennas)
            self.receiver = replace(self.receiver, batch_size=size)
        self._columns = self.share.columns if self.share else self.network.columns
        self.drift = None
        if self._columns and deployment.pilot_correlation is not None and self.receiver.detector.models_drift:
            per_link = len(self._columns.links) / len(deployment.links)
            self.drift = Drift(deployment.pilot_correlation.cpu().numpy(), correlation is not None, per_link)
        # The network holds the pilots that it needs, and under torchrun only this rank's.
        self.deployment = deployment.without_pilots()
        self.recording = replace(known, pilots=known.pilots[:, :0].copy())
        return deployment

    def _fit_check(self) -> FitCheck:
        recording, detector, window = self.recording, self.receiver.detector, self.receiver.window
        context = Context(
            tuple(self.learned),
            self.gain_scale_db,
            bool(recording.surveyed) or self.deployment.links.covariances is not None,
            recording.received,
            drift=self._drift_setting,
            temporal=detector.sequential or not (detector.framewise or (window.size == 1 and not window.streaming)),
            ambiguity=self._ambiguity,
        )
        return FitCheck(self.network if detector.models_drift else self.network.flat, recording.n_frames, context)

    def run(self) -> Iterator[Detection]:
        """What each window decided, [1, frames, ...], in order. Warnings follow the last one."""
        check, load, position = self._fit_check(), Load(), 0
        parts = self.receiver.decide(self.network, self._frames(check), self.recording.n_frames)
        activity = None if self.recording.activity is None else iter(self.recording.activity)
        channels = self.recording.true_channels(self.deployment.links)
        for part in parts:
            check.add_result(part)
            load.add(part.active[0])
            part = replace(part, threshold=part.threshold + self.threshold_shift)
            if self.share:
                part = self.share.collect(part)
            count = part.llr.shape[1]
            scores: dict[str, Tensor] = {}
            if activity is not None:
                scores |= metrics.count_decisions(part.active, self._take(activity, count))
            if channels is not None and part.estimates.shape[2] == len(self.deployment.links):
                scores |= metrics.measure_estimates(self.deployment, part.estimates, self._take(channels, count))
            self._scores.append(scores)
            self.windows.first_frame.append(position)
            for name in ("iterations", "converged", "diverged"):
                getattr(self.windows, name).append(getattr(part, name).item())
            position += count
            yield part
        check.finish()
        fits = [check.fit] * (dist.get_world_size() if self.share else 1)
        if self.share:
            dist.all_gather_object(fits, check.fit)
        self.fit = Fit.merged(fits)
        # A fault, or a detector that fails, would explain any decisions.
        if "p_active" in self.learned and self.fit.ok and "detector" not in self.fit.kinds:
            contradictions = load.findings(self.learned["p_active"], self.deployment.n_users)
            self.fit = replace(self.fit, findings=(*self.fit.findings, *contradictions))
        self._warn()

    def responses(self, part: Detection) -> tuple[Tensor, Tensor]:
        """A result's active links: [K, 3] frame within it, user and AP; and [K, L, M] channels along the pilot."""
        links = self.deployment.links
        frames, active = part.active[0][:, links.users].nonzero().unbind(1)
        if self._columns is None or part.columns is None:
            values = part.estimates[0, frames, active, None].repeat(1, self.deployment.pilot_length, 1)
        else:
            by_frame = enumerate(part.columns[0])
            values = torch.cat([self._columns.responses(own, active[frames == frame]) for frame, own in by_frame])
        return torch.stack([frames, links.users[active], links.aps[active]], 1), values

    def scores(self) -> dict[str, Any]:
        """As `metrics.summarise_recording`. Empty without truth."""
        by_frame = {name: torch.cat([part[name][0] for part in self._scores]).cpu().numpy() for name in self._scores[0]}
        stated = self.deployment.chain.p_stay - self.deployment.chain.p_start
        return metrics.summarise_recording(by_frame, max(stated.mean().item(), self._memory()))

    def _memory(self) -> float:
        """The correlation of the true activity between neighbouring frames, in case p_stay understates it."""
        stayed, before, total = 0, 0, 0
        for previous, frame in pairwise(() if self.recording.activity is None else self.recording.activity):
            stayed, before, total = stayed + (frame & previous).sum(), before + previous.sum(), total + frame.size
        return float((stayed / before - before / total) / (1 - before / total)) if 0 < before < total else 0.0

    def _take(self, frames: Iterator[np.ndarray], count: int) -> Tensor:
        return torch.from_numpy(np.stack(list(islice(frames, count))))[None].to(self.network.device)

    def _frames(self, check: FitCheck) -> Iterator[Tensor]:
        self._blank_frames, self._dead_signals = [], 0
        for number, frame in enumerate(self.recording.received):
            check.add_frame(frame)
            alive = frame.any(1)
            if alive.any():
                self._dead_signals += int((~alive).sum())
            else:
                self._blank_frames.append(number)
            yield torch.from_numpy(np.array(frame, order="C"))[None]

    def _warn(self) -> None:
        windows = self.windows
        if self._blank_frames:
            warn(f"received is all zero in frames {listed(self._blank_frames)}; they count as missing data")
        if self._dead_signals:
            warn(f"an antenna gave only zeros in a frame {self._dead_signals} times; that counts as missing data")
        announce(self.fit.findings)
        for flags, verb, diverged in (
            ([not flag for flag in windows.converged], "did not converge", False),
            (windows.diverged, "diverged, and hold the prior", True),
        ):
            if frames := [frame for frame, flag in zip(windows.first_frame, flags, strict=True) if flag]:
                advice = convergence_advice(self.receiver, self.fit, diverged)
                warn(f"{len(frames)} of {len(flags)} windows {verb} (first frames {listed(frames)}); {advice}")


def convergence_advice(receiver: Receiver, fit: Fit, diverged: bool) -> str:
    """More iterations are advised only below a detector's default: a window that is unsettled there oscillates."""
    name = receiver.detector.name
    cut_short = receiver.streams and receiver.stream_iterations is not None and name in _STABLE
    if not receiver.streams and name in DETECTORS and name != "unfolded":
        default = inspect.signature(DETECTORS[name]).parameters["iterations"].default
        cut_short = isinstance(default, int) and receiver.detector.iterations < default
    if not fit.ok:
        return "the data does not fit the model, so mend that first"
    if cut_short and not diverged:
        return "raise detector.iterations"
    if name not in _STABLE:
        return "try detector=robust"
    if diverged:
        return "try dtype=float64"
    return "more iterations seldom help, as the cell is near overload; trust those frames less"
