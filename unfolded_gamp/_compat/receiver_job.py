"""Detection on one recording as one object."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import torch

from unfolded_gamp.api.detection_run import DetectionRun
from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.diagnostics.findings import Fit
from unfolded_gamp.errors import require_at_least
from unfolded_gamp.learning.base import Knowledge, LearningContext
from unfolded_gamp.learning.options import LearningOptions
from unfolded_gamp.learning.table import learn
from unfolded_gamp.receiver.convergence import WindowLog, convergence_advice
from unfolded_gamp.receiver.deployed import ThresholdOptions
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.system.recording import Recording


@dataclass
class JobOptions:
    threshold: float | None = None
    false_alarm: float | None = None
    strongest_aps: int | None = None
    seed: int = 0
    gain_scale_db: Any = None
    drift: str = "auto"
    max_delay: int | None = None
    responses: bool = False

    def __post_init__(self) -> None:
        _share_of(self, ThresholdOptions)
        _share_of(self, LearningOptions)
        require_at_least("max_delay", self.max_delay or 0, 0)


def _share_of(options: JobOptions, kind: type) -> Any:
    return kind(**{each.name: getattr(options, each.name) for each in fields(kind) if hasattr(options, each.name)})


class DetectionJob:
    """Construction learns what is missing and lays out the network; `run` then detects."""

    def __init__(
        self,
        recording: Recording,
        receiver: Receiver,
        options: JobOptions,
        device: torch.device,
        dtype: torch.dtype,
        shared: bool = False,
    ) -> None:
        if options.max_delay is not None:
            recording = replace(recording, max_delay=options.max_delay)
        learning = _share_of(options, LearningOptions)
        self._context = LearningContext(recording.received, learning, device, dtype, shared)
        known = learn(Knowledge(recording, receiver), self._context)
        self._detected = DetectionRun.before_any_frame(known, self._context, _share_of(options, ThresholdOptions))
        self.recording, self.learned, self.gain_scale_db = known.recording, known.learned, known.gain_scale_db
        self.windows, self.drift, self.fit = self._detected.windows, self._detected.drift, Fit()
        vars(self).update(vars(self._detected.deployed))

    def run(self) -> Iterator[Detection]:
        # A program may have changed the attributes, and may run again.
        own = {name: getattr(self, name) for name in vars(self._detected.deployed)}
        deployed = replace(self._detected.deployed, **own)
        known = replace(self._detected.known, recording=self.recording)
        self._detected = DetectionRun.of(known, self._context, deployed)
        self.windows = self._detected.windows
        for part in deployed.decide(self.recording.received):
            yield self._detected.add(part)
        self.fit = self._detected.conclude()

    def responses(self, part: Detection) -> tuple[torch.Tensor, torch.Tensor]:
        return self._detected.deployed.responses(part)

    def scores(self) -> dict[str, Any]:
        return self._detected.scorer.summary()
