"""The settings of an evaluation, and the folder that they lead to."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

from unfolded_gamp.atomic import prepare_folder
from unfolded_gamp.detectors.traffic_choice import AUTO, LEARN
from unfolded_gamp.errors import require, require_at_least, require_choice
from unfolded_gamp.evaluation.experiment import Experiment
from unfolded_gamp.evaluation.knowledge import DRIFT_ENDINGS
from unfolded_gamp.evaluation.monte_carlo import Budget, holds_trials, require_mergeable
from unfolded_gamp.hardware import resolve_dtype
from unfolded_gamp.receiver.false_alarms import require_rate
from unfolded_gamp.receiver.packets import require_method
from unfolded_gamp.receiver.top import require_top, require_top_fits

# With 16 deployments a paired comparison has its full power. More trials a deployment only make larger batches.
_DEPLOYMENTS, _RELEASED_DEPLOYMENTS = 16, 4
# They are not saved as they go, and each candidate damping runs them all.
_MOST_VALIDATION_TRIALS = 100_000
_OUTPUTS = Path("outputs")


@dataclass
class EvaluationOptions:
    """See conf/evaluate.yaml."""

    output_dir: str | None = None
    checkpoint: Any = None
    compare: list[Any] | None = None
    false_alarm: float | None = None
    learn: list[str] = field(default_factory=list)
    trials: int | None = None
    interval_width: float | None = None
    trials_per_deployment: int | None = None
    validation_trials: int = 4
    frames: int | None = None
    batch_size: int | None = None
    state_evolution: bool = True
    size: str = "quick"
    point: int | None = None
    shard: int = 0
    shards: int = 1
    merge: list[str] = field(default_factory=list)
    dtype: Any = "float32"
    drift: str = "auto"
    workers: int | str = "auto"
    traffic: Any = AUTO
    label: str | None = None
    labels: Any = None
    top: int | str | None = None
    decode: str | None = None

    def __post_init__(self) -> None:
        for name in ("trials_per_deployment", "validation_trials", "frames", "batch_size"):
            if getattr(self, name) is not None:
                require_at_least(name, getattr(self, name), 1)
        require(
            self.validation_trials <= _MOST_VALIDATION_TRIALS,
            f"validation_trials={self.validation_trials} is too many; the limit is {_MOST_VALIDATION_TRIALS:,}",
        )
        if self.false_alarm is not None:
            require_rate(self.false_alarm)
        require_top(self.top, false_alarm=self.false_alarm)
        require_method(self.decode)
        for name in self.learn:
            require_choice("learn", name, ("p_active", "p_stay", "noise_variance"))
        require(self.traffic != LEARN, "traffic=learn fits one recording; here, train with scenario.traffic instead")
        require_choice("drift", self.drift, ("auto", *DRIFT_ENDINGS.values()))

    def at_operating_point(self, experiment: Experiment) -> Experiment:
        require_top_fits(self.top, experiment.simulator.n_users)
        return replace(experiment, arms=[arm.at(self.false_alarm, self.top) for arm in experiment.arms])

    def budget(self, default_trials: int) -> Budget:
        trials = default_trials if self.trials is None else self.trials
        folders = [str(Path(each).expanduser()) for each in self.merge]
        return Budget(trials, self.interval_width, shard=self.shard, shards=self.shards, merge=folders)

    def sized(self, experiment: Experiment, trials: int, deployments: int = _DEPLOYMENTS) -> Experiment:
        return replace(
            experiment,
            dtype=resolve_dtype(self.dtype),
            trials_per_deployment=self.trials_per_deployment or min(max(trials // deployments, 1), 8),
            validation_trials=self.validation_trials,
            drift=self.drift,
            decode=self.decode,
        )

    def resumed(
        self, name: str, experiments: Sequence[Experiment], trials: int, earlier: Sequence[Experiment] = ()
    ) -> list[Experiment]:
        """`sized`. Trials that an earlier release saved are continued as they began.

        That may have been on fewer deployments, and with one of the ``earlier`` default comparisons.
        """
        forms = [experiments, *([each] for each in earlier)]
        for form, deployments in product(forms, (_DEPLOYMENTS, _RELEASED_DEPLOYMENTS)):
            sized = [self.sized(each, trials, deployments) for each in form]
            folders = [str(self._path(name, sized)), *self.budget(0).merge]
            if any(holds_trials(folder, sized) for folder in folders):
                return sized
        return [self.sized(each, trials) for each in experiments]

    def folder(self, name: str, experiments: Sequence[Experiment]) -> Path:
        require_mergeable(experiments, self.budget(0).merge)
        folder = self._path(name, experiments)
        prepare_folder(folder)
        return folder

    def related_folders(self, name: str) -> list[Path]:
        """A default folder's name changes with every detector and value, so their earlier trials lie beside it."""
        return [] if self.output_dir else sorted(_OUTPUTS.glob(f"{_safe(name)}-*"))

    def training_folder(self, name: str) -> Path:
        """For the detectors that are trained on the way, and a model that is learned."""
        return Path(self.output_dir or _OUTPUTS / name).expanduser() / "trained"

    def merged_training_folders(self) -> list[Path]:
        """Those of the runs to ``merge``. What they have trained or learned, this run takes too."""
        return [Path(folder) / "trained" for folder in self.budget(0).merge]

    def _path(self, name: str, experiments: Sequence[Experiment]) -> Path:
        digest = hashlib.sha256("".join(each.fingerprint for each in experiments).encode()).hexdigest()[:8]
        return Path(self.output_dir or _OUTPUTS / f"{_safe(name)}-{digest}").expanduser()


def _safe(name: str) -> str:
    return "".join(letter if letter.isalnum() else "_" for letter in name)
