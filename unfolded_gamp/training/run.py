"""The train command's work: what a run trains on, and where it starts."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import lightning
import torch

from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.checkpoints import read_checkpoint
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.traffic_choice import AUTO, MARKOV
from unfolded_gamp.errors import require
from unfolded_gamp.hardware import resolve_device, resolve_dtype
from unfolded_gamp.io.recordings import as_recording
from unfolded_gamp.io.scenarios import as_simulator, detector_keywords
from unfolded_gamp.keywords import checked
from unfolded_gamp.model.activity.base import TrafficModel
from unfolded_gamp.model.activity.markov import WindowedMarkov
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.system.recording import Recording
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.system.simulator import Simulator
from unfolded_gamp.training.checks import (
    require_only_traffic_settings,
    require_settings_apply,
    try_detector,
    try_traffic,
)
from unfolded_gamp.training.draws import DrawSource, Ranges
from unfolded_gamp.training.fitting import LayerFit
from unfolded_gamp.training.folders import Request
from unfolded_gamp.training.input_check import check_input
from unfolded_gamp.training.module import UnfoldedModule
from unfolded_gamp.training.process import own_settings
from unfolded_gamp.training.provenance import forget_training, note_origin, provenance_of
from unfolded_gamp.training.recorded import RecordedSource
from unfolded_gamp.training.settings import TrainingSettings
from unfolded_gamp.training.sources import recorded_source, simulated_source
from unfolded_gamp.training.starts import START, begin, feature_stack
from unfolded_gamp.training.traffic_alone import train_traffic_alone
from unfolded_gamp.training.traffic_progress import is_unfinished
from unfolded_gamp.training.traffic_stage import TrafficStage, can_learn, count_traffic_steps, is_own
from unfolded_gamp.training.trained import Trained
from unfolded_gamp.training.trainee import UNFOLDED, Trainee
from unfolded_gamp.training.weights import weights_of
from unfolded_gamp.workers import using_cores


@checked(
    detector_keywords,
    scenario=Scenario,
    detector=detector_keywords,
    window=Window,
    fronthaul=Fronthaul,
    ranges=Ranges,
    training=TrainingSettings,
    trainer=lightning.Trainer,
)
@own_settings()
def train(
    scenario: Simulator | Scenario | Recording | str = "antennas",
    *,
    detector: Detector | Mapping[str, Any] | str = UNFOLDED,
    recording: Recording | str | Path | None = None,
    output_dir: str | Path = "outputs/train",
    checkpoint: str | Path | None = None,
    resume: bool | str | Path = False,
    window: Window | None = None,
    fronthaul: Fronthaul | None = None,
    ranges: Ranges | None = None,
    training: Mapping[str, Any] | None = None,
    trainer: Mapping[str, Any] | None = None,
    seed: int = 0,
    device: str | torch.device = "auto",
    dtype: str | torch.dtype = "float32",
    workers: int | str = "auto",
    survey: str | Path | None = None,
    names: Mapping[str, Any] | None = None,
    axes: Mapping[str, Any] | None = None,
    traffic: TrafficModel | str = AUTO,
    traffic_steps: int | None = None,
    command: str = "unfolded_gamp.train",
    say: Callable[[str], Any] = print,
    **options: Any,
) -> Trained | None:
    """Train whatever a detector has of parameters. The arguments are the settings of conf/train.yaml.

    Parts and detectors that you give are copied, and stay as they are. The trained ones are in the result.

    Args:
        scenario: a `Simulator` brings its own ``seed`` and ``device``. A `Recording` is taken as ``recording``.
        detector: a name, the arguments of `make_detector`, or a built one, which starts from what it holds.
        recording: the command's ``input``. Its own samples and ``activity`` are trained on, in place of a scenario's.
            It gets the fit check of `detect`, and is refused if its signals contradict its model or its labels.
        traffic: ``learn`` trains a traffic model too, and ``markov`` does not. ``auto`` does where the scenario's
            traffic is not Markov, or a recording is long enough. A `TrafficModel` is trained in place of ours.
        command: how to repeat the run, for the checkpoint's provenance.
        say: gets what the command prints.
        options: the detector's, such as ``iterations=20``, ``prior=MyDenoiser()`` or ``model=Model(...)``.

    Returns:
        The result on rank 0, and None on the others.

    Raises:
        Interrupted: after SIGTERM or Ctrl-C, once last.ckpt is saved.
        InputError: also where a write fails. If that is the dashboard's, the training is finished and saved first.
    """
    window, fronthaul = window or Window(), fronthaul or Fronthaul()
    output_dir = Path(output_dir).expanduser()
    trainee = Trainee.of(detector, traffic, {**options, "checkpoint": checkpoint or None})
    trainer, dtype = _trainer_and_dtype(trainer, dtype)
    if isinstance(scenario, Recording):
        require(recording is None, "train was given a recording twice, by position and by name")
        scenario, recording = "antennas", scenario
    training = stated = {key: value for key, value in (training or {}).items() if value is not None}
    if recording is None:
        simulator = as_simulator(scenario, seed, device, survey=survey, names=names, axes=axes)
        source = simulated_source(simulator, window, dtype, ranges)
    else:
        require(scenario == "antennas" and not ranges, "input brings its own network; leave out scenario and ranges")
        reading: dict[str, Any] = {"survey": survey, "names": names, "axes": axes}
        source, training = recorded_source(
            recording, window, training, seed=seed, device=resolve_device(device), dtype=dtype, **reading
        )
    trains_layers = source.labelled and trainee.has_parameters
    if not trains_layers:
        traffic_steps = traffic_steps or (trainer.get("max_steps") if _may_learn(traffic, trainee, source) else None)
    steps = count_traffic_steps(traffic, traffic_steps, trainee=trainee, source=source, fronthaul=fronthaul)
    if not trains_layers:
        _require_traffic_to_train(trainee, source, steps, training=stated, trainer=trainer)
    settings = _settings(source, window, fronthaul) | ({"traffic": {"steps": steps}} if steps else {})
    request = Request(settings, training, trainee.described, trainee.checkpoint, trainer, load=trainee.resumed)
    last = request.resumable(resume, output_dir)
    if isinstance(source, RecordedSource):
        with using_cores(workers, source.simulator.device):
            check_input(source, trains_traffic=steps > 0, progress=trainer.get("enable_progress_bar", True))

    trained = trainee.resumed(last) if last else trainee.new(trains_layers)
    provenance = provenance_of(trained)
    if last is None:
        if trains_layers:
            forget_training(trained)
        note_origin(trained, command, settings, request.recipe())
        if isinstance(trained, LayeredDetector) and traffic == MARKOV:
            trained.model.activity = WindowedMarkov()
            provenance.pop("traffic", None)
    elif trains_layers:
        provenance["recipe"] = request.resumed_recipe(provenance)
        source.knows_drift = "start" in provenance
    chosen = TrainingSettings(**provenance.get("recipe", request.recipe())["training"])

    stage, unfinished = None, last if last and is_unfinished(read_checkpoint(last)) else None
    own_traffic = (
        isinstance(trained, LayeredDetector) and "traffic" in provenance["settings"] and is_own(trained.model.traffic)
    )
    if unfinished or not trains_layers or (steps and not last):
        assert isinstance(trained, LayeredDetector)
        steps = provenance["settings"]["traffic"]["steps"]
        stage = TrafficStage(trained, source, fronthaul, steps, say, chosen.rate_of_weights, resumed=unfinished)
        if own_traffic:
            try_traffic(trained.model.activity, source)
    if not trains_layers:
        assert stage is not None
        with using_cores(workers, source.simulator.device):
            return train_traffic_alone(stage, output_dir, last, logs=trainer.get("logger") in (None, True))

    if last is None:
        _begin(trained, trainee, chosen, source=source, window=window, fronthaul=fronthaul)
    module = UnfoldedModule(trained, source, chosen, window, fronthaul)
    trainer = {"max_steps": provenance["recipe"]["trainer"]["max_steps"], **trainer}
    if isinstance(source, RecordedSource) and recording is not None and module.loss.of_channels:
        source.hold_channels(as_recording(recording, names, axes, default_gains=None), first=0)
        require(source.channels is not None, f"training.loss={chosen.loss} needs the true channels, and input has none")
    with using_cores(workers, source.simulator.device):
        fit = LayerFit(module, trainer, say)
        require_settings_apply(module, stated, trainer["max_steps"], own_traffic)
        try_detector(module)
        return fit.fit(output_dir, last, stage)


def _trainer_and_dtype(given: Mapping[str, Any] | None, dtype: str | torch.dtype) -> tuple[dict[str, Any], torch.dtype]:
    trainer = {"devices": 1, "gradient_clip_val": 1.0, "log_every_n_steps": 5, **(given or {})}
    if trainer.get("max_steps") is None:
        trainer.pop("max_steps", None)
    if str(trainer.get("precision")).startswith("64"):
        # Lightning's own float64 changes torch's default dtype, and with it the draws.
        return trainer | {"precision": None}, torch.float64
    return trainer, resolve_dtype(dtype)


def _may_learn(traffic: Any, trainee: Trainee, source: DrawSource) -> bool:
    return traffic not in (AUTO, MARKOV) or source.has_own_traffic or can_learn(trainee.activity)


def _require_traffic_to_train(
    trainee: Trainee, source: DrawSource, steps: int, *, training: Mapping[str, Any], trainer: Mapping[str, Any]
) -> None:
    name = f"detector={UNFOLDED if trainee.built is None else trainee.built.name}"
    require(steps, f"{name} has nothing to train; use detector=unfolded, or give it a part with an nn.Parameter")
    why = f"as {name} has no parameters" if source.labelled else "without input's activity"
    require_only_traffic_settings(training, trainer, why, own=is_own(trainee.activity))


def _begin(
    detector: Detector,
    trainee: Trainee,
    settings: TrainingSettings,
    *,
    source: DrawSource,
    window: Window,
    fronthaul: Fronthaul,
) -> None:
    """Set the controls of a new run, and note what it starts from."""
    provenance, weights = provenance_of(detector), list(weights_of(detector))
    asked = START if trainee.built is not None and settings.start == "auto" else settings.start
    cautious = bool(weights) or settings.layer_by_layer or isinstance(source, RecordedSource)
    stack = feature_stack(detector, source, window, fronthaul)
    cautious = cautious or source.ranges is not None
    provenance["start"] = begin(detector, stack, asked, checkpoint=trainee.checkpoint, cautious=cautious)
    if weights:
        provenance["unmoved"] = weights


def _settings(source: DrawSource, window: Window, fronthaul: Fronthaul) -> dict[str, Any]:
    """What decides the draws, as plain data."""
    return {
        "seed": source.simulator.seed,
        "scenario": source.simulator.scenario.settings(),
        "window": asdict(window),
        "fronthaul": asdict(fronthaul),
        "ranges": source.ranges.settings() if source.ranges else None,
        "data": source.digest,
    }
