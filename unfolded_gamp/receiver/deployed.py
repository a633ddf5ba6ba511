"""A receiver laid out for one recording: its network, its threshold and its place among the ranks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.detectors.checkpoints import warn_if_out_of_range
from unfolded_gamp.detectors.trainable import TrainableDetector
from unfolded_gamp.diagnostics.findings import listed
from unfolded_gamp.errors import require, warn
from unfolded_gamp.layout.columns import Columns
from unfolded_gamp.layout.network import Network
from unfolded_gamp.receiver.bootstrap import bootstrap_threshold, needs_bootstrap
from unfolded_gamp.receiver.calibration import ValidationSet
from unfolded_gamp.receiver.distributed import Share
from unfolded_gamp.receiver.false_alarms import require_rate
from unfolded_gamp.receiver.receiver import Progress, Receiver
from unfolded_gamp.receiver.top import require_top
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.recording import Frames
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.system.simulator import Simulator


@dataclass(kw_only=True)
class ThresholdOptions:
    """Where a decision's threshold lies.

    Attributes:
        threshold: added to the detector's LLR threshold.
        false_alarm: instead, a target false-alarm rate, met by simulating the recording's own network. Under another
            model than the paper's, the simulation replays what was detected in the recording; see `bootstrap`.
        seed: of that simulation.
        top: instead, so many users with the highest scores are active in each frame; ``known`` is the true number.
    """

    threshold: float | None = None
    false_alarm: float | None = None
    seed: int = 0
    top: int | str | None = None

    def __post_init__(self) -> None:
        require(self.threshold is None or self.false_alarm is None, "give threshold or false_alarm, not both")
        require(np.isfinite(self.threshold or 0), f"threshold must be finite, got {self.threshold}")
        if self.false_alarm is not None:
            require_rate(self.false_alarm)
        require_top(self.top, threshold=self.threshold, false_alarm=self.false_alarm)

    def reads_frames(self, receiver: Receiver) -> bool:
        """Whether the threshold depends on frames from all over the recording."""
        return self.false_alarm is not None and needs_bootstrap(receiver.model)

    def shift(
        self, receiver: Receiver, deployment: Deployment, network: Network, *, received: Frames, progress: bool
    ) -> float:
        """What to add to the detector's threshold."""
        if self.false_alarm is None:
            return self.threshold or 0.0
        require(not network.is_shared, "false_alarm needs the whole network; give threshold when distributed")
        require(
            receiver.learner is None,
            "false_alarm needs a model that stays as it is; learn one with model_output=FILE, and give model=FILE",
        )
        if self.reads_frames(receiver):
            return bootstrap_threshold(
                receiver,
                deployment,
                network,
                AsTensors(received),
                n_frames=received.shape[0],
                rate=self.false_alarm,
                seed=self.seed,
                progress=progress,
            )
        draws = ValidationSet(Simulator(Scenario(), self.seed, deployment.device), deployment, network)
        return draws.false_alarm_threshold(receiver, self.false_alarm)


@dataclass(frozen=True)
class DeployedReceiver:
    """Everything between a recording's frames and the decisions that are reported.

    Attributes:
        deployment: without its pilots. The ``network`` holds those that it needs.
        share: this rank's APs, if the process is one of a `torch.distributed` group.
        threshold_learned: the ``threshold_shift`` comes from frames all over the recording.
    """

    receiver: Receiver
    deployment: Deployment
    network: Network
    share: Share | None
    threshold_shift: float
    threshold_learned: bool

    @classmethod
    def of(
        cls,
        receiver: Receiver,
        deployment: Deployment,
        thresholds: ThresholdOptions,
        *,
        received: Frames,
        dtype: str | torch.dtype,
        shared: bool,
        progress: bool,
    ) -> Self:
        share = Share(deployment, dtype) if shared else None
        network = Network.build(deployment, dtype).without_deployment() if share is None else share.network
        if share is not None and receiver.batch_size is None:
            receiver = replace(receiver, batch_size=share.batch_size(receiver.window.size, deployment.antennas))
        uncovered = deployment.uncovered_users
        if len(uncovered):
            warn(f"no AP covers {len(uncovered)} of the users ({listed(uncovered.tolist())}); they get the prior")
        if isinstance(receiver.detector, TrainableDetector):
            warn_if_out_of_range(receiver.detector, deployment)
        shift = thresholds.shift(receiver, deployment, network, received=received, progress=progress)
        return cls(receiver, deployment.without_pilots(), network, share, shift, thresholds.reads_frames(receiver))

    @property
    def columns(self) -> Columns | None:
        """Those of all ranks, where a link may have several."""
        learner = self.receiver.learner
        if learner is not None and learner.revision is not None:
            return learner.revision.network.columns
        return self.network.columns if self.share is None else self.share.columns

    def decide(self, received: Frames, progress: Progress | None = None) -> Iterator[Detection]:
        """What each window decided, [1, frames, ...], at the detector's own threshold and on this rank's links."""
        return self.receiver.decide(self.network, AsTensors(received), received.shape[0], progress=progress)

    def at_threshold(self, part: Detection) -> Detection:
        """With the user's."""
        return replace(part, threshold=part.threshold + self.threshold_shift)

    def collected(self, part: Detection) -> Detection:
        """On the first rank, with the estimates of all ranks."""
        return part if self.share is None else self.share.collect(part)

    def responses(self, part: Detection) -> tuple[Tensor, Tensor]:
        """A result's active links: [K, 3] frame within it, user and AP; and [K, L, M] channels along the pilot."""
        links = self.deployment.links
        frames, active = part.active[0][:, links.users].nonzero().unbind(1)
        if self.columns is None or part.columns is None:
            values = part.estimates[0, frames, active, None].repeat(1, self.deployment.pilot_length, 1)
        else:
            by_frame = enumerate(part.columns[0])
            values = torch.cat([self.columns.responses(own, active[frames == frame]) for frame, own in by_frame])
        return torch.stack([frames, links.users[active], links.aps[active]], 1), values


@dataclass(frozen=True)
class AsTensors:
    """A recording's frames as [1, U, L, M]. They can be read more than once."""

    received: Frames

    def __iter__(self) -> Iterator[Tensor]:
        for frame in self.received:
            yield torch.from_numpy(np.array(frame, order="C"))[None]
