"""What every part that learns takes and returns."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, Self

import torch

from unfolded_gamp.detectors.robust import RobustDetector
from unfolded_gamp.diagnostics.findings import Finding
from unfolded_gamp.errors import InputError, require
from unfolded_gamp.hardware import CPU
from unfolded_gamp.layout.network import Network
from unfolded_gamp.learning.options import LearningOptions
from unfolded_gamp.learning.sample import Sample
from unfolded_gamp.model.model import Model
from unfolded_gamp.model.saved.weights import copy_of
from unfolded_gamp.receiver.distributed import Share
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.system.recording import Frames, Recording

# In the order in which they are reported.
PARTS = ("noise", "output", "drift", "gains", "gain errors", "covariances", "steady part", "activity", "traffic")


@dataclass(frozen=True)
class Verdict:
    """What became of one part that could be learned.

    Attributes:
        part: one of `PARTS`.
        kept: what was learned is in use. Otherwise what was stated, or the paper's model, stands.
        words: what was found, to follow the part's name in a line.
        nats: by how much it makes held-out frames likelier. None where there was nothing to compare.
    """

    part: str
    kept: bool
    words: str
    nats: float | None = None


@dataclass
class Knowledge:
    """A recording, with what has been found out about it.

    Attributes:
        recording: it holds the learned values in place of those that it lacked.
        receiver: the one that will detect, with the parts that were learned for it. Nothing is learned that its
            detector cannot use.
        learned: the values to report, by the names of their settings.
        gain_scale_db: what has been added to the gains.
        drift_searched: the pilot correlation, or its absence, is the outcome of a search.
        traffic_fitted: the receiver's traffic model was fitted to all of this recording's frames.
        verdicts: under ``model=learn``, on the parts that have been tried.
        doubts: what makes the learned values unsure, for the fit check to report.
    """

    recording: Recording
    receiver: Receiver = field(default_factory=lambda: Receiver(RobustDetector()))
    learned: dict[str, Any] = field(default_factory=dict)
    gain_scale_db: float = 0.0
    drift_searched: bool = False
    doubts: tuple[Finding, ...] = ()
    traffic_fitted: bool = False
    verdicts: tuple[Verdict, ...] = ()

    def with_verdict(self, verdict: Verdict) -> Self:
        """In place of an earlier one on the same part."""
        return replace(self, verdicts=(*(each for each in self.verdicts if each.part != verdict.part), verdict))

    def with_parts(self, **parts: Any) -> Self:
        """With a copy of the receiver's detector, whose model has these parts."""
        detector: Any = copy_of(self.receiver.detector)
        for name, part in parts.items():
            setattr(detector.model, name, part)
        return replace(self, receiver=replace(self.receiver, detector=detector))

    def release_pilots(self) -> None:
        """Once a network is laid out, it holds the pilots that it needs, and under torchrun only this rank's."""
        self.recording = replace(self.recording, pilots=self.recording.pilots[:, :0].copy())


@dataclass(frozen=True)
class LearningContext:
    """What the parts share while they learn from one recording.

    Attributes:
        received: the recording's frames.
        shared: this process is one rank of a `torch.distributed` group.
        progress: a part that takes long shows how far it is.
        model: the detector's, under which the samples are read.
        given: the statistics and the scale to which the user's settings give a value, which then stands.
    """

    received: Frames
    options: LearningOptions = field(default_factory=LearningOptions)
    device: torch.device = CPU
    dtype: str | torch.dtype = torch.float32
    shared: bool = False
    progress: bool = False
    model: Model = field(default_factory=Model)
    given: frozenset[str] = frozenset()

    def with_options(self, options: LearningOptions) -> Self:
        return self._with_same_sample(options=options)

    def with_parts(self, **parts: Any) -> Self:
        """With these parts in its model."""
        return self._with_same_sample(model=self.model.with_parts(**parts))

    def _with_same_sample(self, **changes: Any) -> Self:
        changed = replace(self, **changes)
        if "sample" in vars(self):
            vars(changed)["sample"] = self.sample
        return changed

    @cached_property
    def sample(self) -> Sample | None:
        """The frames that every part looks at. None if all are zero."""
        return Sample.of(self.received)

    def sample_for(self, wanted: str) -> Sample:
        """The sample, for a part that needs signals, and those of every AP, to learn what is ``wanted``."""
        require(not self.shared, f"learning {wanted} needs every AP's signals; give the values when distributed")
        if self.sample is None:
            raise InputError(f"received is all zero, so {wanted} cannot be learned")
        return self.sample

    def lay_out(self, recording: Recording) -> Network:
        """The recording's network, or this rank's share of it."""
        deployment = recording.deployment(self.device, self.options.strongest_aps)
        return Share(deployment, self.dtype).network if self.shared else Network.build(deployment, self.dtype)


class Learner(Protocol):
    def __call__(self, known: Knowledge, context: LearningContext, /) -> Knowledge:
        """What is ``known``, with one thing more. Where there is nothing to learn, it comes back as it is."""
