"""A detector in a comparison, with what it is told and what is chosen for it."""

from collections.abc import Sequence
from copy import copy
from dataclasses import asdict, dataclass, replace
from itertools import product
from typing import Any

from torch import Tensor

from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.detectors.baselines.base import Baseline
from unfolded_gamp.evaluation.identity import own_digest
from unfolded_gamp.evaluation.oracle import Oracle
from unfolded_gamp.evaluation.tuning import SHIFT, Choice
from unfolded_gamp.model.activity.base import TrafficModel
from unfolded_gamp.receiver.calibration import AMP_DAMPINGS, with_damping
from unfolded_gamp.receiver.receiver import Receiver

# Raised when learning or a survey changes its results. Saved trials keep the choices that they began with.
_PREPARATION_REVISION = 3
# Likewise, when the same weights of a traffic model give other results.
_TRAFFIC_REVISION = 2


@dataclass
class Arm:
    """A detector in a comparison.

    Attributes:
        tune: ``damping`` or ``threshold``, to be chosen on validation draws. So are a `Baseline`'s free constants.
        false_alarm: a false-alarm rate that its threshold must meet on validation draws.
        learn: statistics that it is not told, but learns from 16 other frames of each deployment.
        predicted: also run state evolution for its window and fronthaul.
        told: the links' statistics that it gets in place of the scenario's; see `knowledge`.
        drift: how it treats drift, in place of the experiment's.
        fixed_depth: its number of iterations was asked for, so that it need not settle.
        traffic_chosen: its traffic model, or the lack of one, was asked for, so a learned site's does not replace it.
        top: in place of a threshold, so many users are active in each frame; ``known`` is the true number.
        checkpoints: the files of all its training seeds.
        seed_of: for all but the first of those, the first one's label, under which they are reported.
        decode: ``joint``, ``linear`` or ``none``, in place of the experiment's.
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
    top: int | str | None = None
    checkpoints: tuple[str, ...] = ()
    seed_of: str | None = None
    decode: str | None = None

    @property
    def is_bound(self) -> bool:
        """It is told who is active, so only its estimates and its bits count."""
        return isinstance(self.receiver.detector, Oracle)

    def at(self, false_alarm: float | None, top: int | str | None) -> "Arm":
        """At this operating point."""
        return self if self.is_bound else replace(self, false_alarm=false_alarm, top=top)

    @property
    def candidates(self) -> list[Choice]:
        """For its free constants."""
        detector = self.receiver.detector
        if self.tune == "damping":
            return AMP_DAMPINGS
        if self.tune and isinstance(detector, Baseline):
            names = detector.free_constants
            values = [detector.candidates[name] for name in names]
            return [dict(zip(names, each, strict=True)) for each in product(*values)]
        return [{}]

    def receiver_with(self, choice: Choice) -> Receiver:
        """With the chosen constants."""
        constants = {name: value for name, value in choice.items() if name != SHIFT}
        if not constants:
            return self.receiver
        if not isinstance(self.receiver.detector, Baseline):
            return with_damping(self.receiver, constants)
        detector = copy(self.receiver.detector)
        for name, value in constants.items():
            setattr(detector, name, value)
        return replace(self.receiver, detector=detector)

    def decisions(self, result: Detection, shift: float) -> tuple[Tensor, Tensor]:
        """The margins over the threshold plus its ``shift``, and who is declared active: by those, or by ``top``."""
        margin = result.llr - result.threshold - shift
        return margin, margin > 0 if self.top is None else result.active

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
            **present(told=self.told, revision=_PREPARATION_REVISION if prepared else None),
            **present(traffic=_describe_traffic(receiver.traffic), top=self.top),
            "detector": receiver.detector.describe() | present(digest=own_digest(receiver.detector)),
            "window": asdict(receiver.window),
            "fronthaul": asdict(receiver.fronthaul),
            "stream_iterations": receiver.stream_iterations,
        }


def _describe_traffic(model: TrafficModel | None) -> str | None:
    return None if model is None else f"{model.describe()} {own_digest(model) or _TRAFFIC_REVISION}"


def present(**entries: Any) -> dict[str, Any]:
    return {name: value for name, value in entries.items() if value}


def as_seeds(arms: Sequence[Arm], label: str) -> list[Arm]:
    """The ``arms``, reported together under ``label``. State evolution is the same for all."""
    first, *others = arms
    numbered = enumerate(others, start=2)
    later = [replace(arm, label=f"{label} #{number}", seed_of=label, predicted=False) for number, arm in numbered]
    return [replace(first, label=label), *later]
