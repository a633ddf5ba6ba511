"""A run once its arguments are read: its detector, new or resumed, and then the stages that train it."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.checkpoints import read_checkpoint
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.errors import require
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.system.recording import Recording
from unfolded_gamp.training.checks import require_settings_apply, try_detector, try_traffic
from unfolded_gamp.training.draws import DrawSource
from unfolded_gamp.training.fitting import LayerFit
from unfolded_gamp.training.folders import Request
from unfolded_gamp.training.module import UnfoldedModule
from unfolded_gamp.training.placement import Placement
from unfolded_gamp.training.provenance import forget_training, note_origin, provenance_of
from unfolded_gamp.training.recorded import RecordedSource
from unfolded_gamp.training.settings import TrainingSettings
from unfolded_gamp.training.starts import START, begin, feature_stack
from unfolded_gamp.training.traffic_alone import train_traffic_alone
from unfolded_gamp.training.traffic_progress import is_before_layers, is_unfinished
from unfolded_gamp.training.traffic_stage import TrafficStage
from unfolded_gamp.training.trained import Trained
from unfolded_gamp.training.trainee import Trainee
from unfolded_gamp.training.weights import is_own_traffic, weights_of


@dataclass(frozen=True, kw_only=True)
class Job:
    """Nothing is written until all has been checked.

    Attributes:
        last: the last.ckpt that it resumes, if any.
        mark: by which its Slurm job finds the run after a requeue.
        read_input: gives the recording again, where ``source`` is of one.
    """

    trainee: Trainee
    request: Request
    placement: Placement
    last: Path | None
    mark: str | None
    source: DrawSource
    window: Window
    fronthaul: Fronthaul
    read_input: Callable[[], Recording]
    say: Callable[[str], Any]

    def train_traffic(self, output_dir: Path, command: str) -> Trained:
        """Where nothing else can be trained."""
        if self.last:
            alone = is_before_layers(read_checkpoint(self.last))
            require(alone, f"{self.last} has trained more than a traffic model; give the parts that it had")
            detector = self.trainee.resumed(self.last)
        else:
            detector = self.trainee.new(trains_layers=False)
            note_origin(detector, command, self.request.settings, self.request.recipe())
        logs = self.request.trainer.get("logger") in (None, True)
        stage = self._traffic_stage(detector)
        return train_traffic_alone(stage, output_dir, self.last, logs=logs, mark=self.mark)

    def train_detector(self, output_dir: Path, command: str) -> Trained | None:
        """After its traffic model, if the run trains one."""
        detector = self._resumed(self.last) if self.last else self._new(command)
        provenance = provenance_of(detector)
        module = UnfoldedModule(detector, self.source, _settings_of(detector), self.window, self.fronthaul)
        trainer = {"max_steps": provenance["recipe"]["trainer"]["max_steps"], **self.request.trainer}
        fit = LayerFit(module, trainer | self.placement.arguments, self.say)

        with_traffic = "traffic" in provenance["settings"]
        own_traffic = with_traffic and isinstance(detector, LayeredDetector) and is_own_traffic(detector.model.traffic)
        require_settings_apply(module, self.request.training, steps=trainer["max_steps"], own_traffic=own_traffic)
        if module.loss.of_channels and isinstance(self.source, RecordedSource):
            self.source.hold_channels(self.read_input(), first=0)
            held = self.source.channels is not None
            require(held, f"training.loss={module.loss.kind} needs the true channels, and input has none")
        try_detector(module)
        traffic_is_due = with_traffic and (self.last is None or self._unfinished is not None)
        stage = self._traffic_stage(detector) if traffic_is_due else None
        return fit.fit(output_dir, self.last, stage, mark=self.mark)

    def _new(self, command: str) -> Detector:
        detector = self.trainee.new(trains_layers=True)
        forget_training(detector)
        note_origin(detector, command, self.request.settings, self.request.recipe())
        settings, weights = _settings_of(detector), list(weights_of(detector))
        asked = START if self.trainee.built is not None and settings.start == "auto" else settings.start
        varied = isinstance(self.source, RecordedSource) or self.source.ranges is not None
        provenance_of(detector)["start"] = begin(
            detector,
            feature_stack(detector, self.source, self.window, self.fronthaul),
            asked,
            checkpoint=self.trainee.checkpoint,
            cautious=bool(weights) or settings.layer_by_layer or varied,
        )
        if weights:
            provenance_of(detector)["unmoved"] = weights
        return detector

    def _resumed(self, last: Path) -> Detector:
        detector = self.trainee.resumed(last)
        provenance = provenance_of(detector)
        provenance["recipe"] = self.request.resumed_recipe(provenance)
        self.source.knows_drift = "start" in provenance
        return detector

    @property
    def _unfinished(self) -> Path | None:
        """`last`, if it was cut short while its traffic model was trained."""
        return self.last if self.last and is_unfinished(read_checkpoint(self.last)) else None

    def _traffic_stage(self, detector: Detector) -> TrafficStage:
        assert isinstance(detector, LayeredDetector)
        if is_own_traffic(detector.model.traffic):
            try_traffic(detector.model.activity, self.source)
        return TrafficStage(
            detector,
            self.source,
            self.fronthaul,
            steps=provenance_of(detector)["settings"]["traffic"]["steps"],
            say=self.say,
            learning_rate=_settings_of(detector).rate_of_weights,
            resumed=self._unfinished,
        )


def _settings_of(detector: Detector) -> TrainingSettings:
    return TrainingSettings(**provenance_of(detector)["recipe"]["training"])
