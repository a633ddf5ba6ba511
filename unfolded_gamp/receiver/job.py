"""Detection on one recording: preparation, the frames in order, and the scores."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.detectors.checkpoints import warn_if_out_of_range
from unfolded_gamp.detectors.unfolded import UnfoldedDetector
from unfolded_gamp.errors import require, require_at_least, require_choice, warn
from unfolded_gamp.layout.network import Network
from unfolded_gamp.receiver.advice import convergence_advice
from unfolded_gamp.receiver.calibration import ValidationSet
from unfolded_gamp.receiver.distributed import Share
from unfolded_gamp.receiver.fit.check import FitCheck
from unfolded_gamp.receiver.fit.examination import Context
from unfolded_gamp.receiver.fit.findings import Fit, announce, listed
from unfolded_gamp.receiver.learning import learn_gain_scale, learn_statistics
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.scoring import metrics
from unfolded_gamp.system.recording import Recording
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.system.simulator import Simulator

_LEARN = "learn"
_MOST_SCALE_DB = 1000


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
        responses: whoever collects the results also wants `DetectionJob.responses`.
    """

    threshold: float | None = None
    false_alarm: float | None = None
    strongest_aps: int | None = None
    seed: int = 0
    gain_scale_db: Any = None
    drift: str = "auto"
    max_delay: int | None = None
    responses: bool = False

    def __post_init__(self) -> None:
        require(None in (self.threshold, self.false_alarm), "give threshold or false_alarm, not both")
        require(np.isfinite(self.threshold or 0), f"threshold must be finite, got {self.threshold}")
        if self.strongest_aps is not None:
            require_at_least("strongest_aps", self.strongest_aps, 1)
        require_choice("drift", self.drift, ("auto", "learn", "none"))
        require_at_least("max_delay", self.max_delay or 0, 0)
        scale = self.gain_scale_db
        in_range = isinstance(scale, Real) and not isinstance(scale, bool) and abs(float(scale)) <= _MOST_SCALE_DB
        require(
            in_range or scale is None or (isinstance(scale, str) and scale == _LEARN),
            f"gain_scale_db={scale} must be learn, or a number of dB within ±{_MOST_SCALE_DB}",
        )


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
        scale = learn_gain_scale(recording, device, options.strongest_aps) if learns_scale else options.gain_scale_db
        self.gain_scale_db = float(scale or 0)
        if self.gain_scale_db:
            recording = recording.scale_gains(10 ** (self.gain_scale_db / 10))
        learned = learn_statistics(recording, device, dtype, options.strongest_aps)
        self.learned = {name: getattr(learned, name) for name in recording.unknowns}
        if learns_scale:
            self.learned["gain_scale_db"] = self.gain_scale_db
        deployment = learned.deployment(device, options.strongest_aps)
        self.share = Share(deployment, dtype) if shared else None
        self.network = self.share.network if self.share else Network.build(deployment, dtype)
        if self.share and receiver.batch_size is None:
            receiver = replace(receiver, batch_size=self.share.batch_size(receiver.window.size, deployment.antennas))
        self.receiver, self.windows = receiver, WindowLog()
        if len(uncovered := deployment.uncovered_users):
            warn(f"no AP covers {len(uncovered)} of the users ({listed(uncovered.tolist())}); they get the prior")
        if isinstance(receiver.detector, UnfoldedDetector):
            warn_if_out_of_range(receiver.detector, deployment)
        self.threshold_shift = options.threshold or 0.0
        if options.false_alarm is not None:
            draws = ValidationSet(Simulator(Scenario(), options.seed, device), deployment, self.network)
            self.threshold_shift = draws.false_alarm_threshold(receiver, options.false_alarm)
        # The network holds the pilots that it needs, and under torchrun only this rank's.
        self.deployment = deployment.without_pilots()
        self.recording = replace(learned, pilots=learned.pilots[:, :0].copy())
        self._scores: list[dict[str, Tensor]] = []
        self._blank_frames: list[int] = []
        self._dead_signals, self.fit = 0, Fit()
        if recording.link_channels is not None and recording.link_channels.shape[1] != len(deployment.links):
            warn("link_channels does not match the links in coverage, so the estimates are not scored")
            self.recording.link_channels = None

    def run(self) -> Iterator[Detection]:
        """What each window decided, [1, frames, ...], in order. Warnings follow the last one."""
        recording, position = self.recording, 0
        activity = None if recording.activity is None else iter(recording.activity)
        channels = self._true_link_channels()
        surveyed = bool(recording.surveyed) or self.deployment.links.covariances is not None
        context = Context(tuple(self.learned), self.gain_scale_db, surveyed, recording.received)
        check = FitCheck(self.network, recording.n_frames, context)
        for part in self.receiver.decide(self.network, self._frames(check), recording.n_frames):
            check.add_result(part)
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
        self._warn()

    def scores(self) -> dict[str, Any]:
        """As `metrics.summarise_recording`. Empty without truth."""
        by_frame = {name: torch.cat([part[name][0] for part in self._scores]).cpu().numpy() for name in self._scores[0]}
        chain = self.deployment.chain
        return metrics.summarise_recording(by_frame, max((chain.p_stay - chain.p_start).mean().item(), self._memory()))

    def _memory(self) -> float:
        """The correlation of the true activity between neighbouring frames, in case p_stay understates it."""
        stayed, before, total, previous = 0, 0, 0, None
        for frame in () if self.recording.activity is None else self.recording.activity:
            if previous is not None:
                stayed, before, total = stayed + (frame & previous).sum(), before + previous.sum(), total + frame.size
            previous = frame
        return float((stayed / before - before / total) / (1 - before / total)) if 0 < before < total else 0.0

    def _take(self, frames: Iterator[np.ndarray], count: int) -> Tensor:
        return torch.from_numpy(np.stack(list(islice(frames, count))))[None].to(self.network.device)

    def _true_link_channels(self) -> Iterator[np.ndarray] | None:
        if self.recording.channels is not None:
            users, aps = self.deployment.links.pairs.cpu().numpy().T
            return (frame[users, aps] for frame in self.recording.channels)
        return None if self.recording.link_channels is None else iter(self.recording.link_channels)

    def _frames(self, check: FitCheck) -> Iterator[Tensor]:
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
