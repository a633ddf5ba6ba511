"""The train command's work: what a run trains on, and where it starts."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, cast

import lightning
import torch

from unfolded_gamp import __version__
from unfolded_gamp.detectors.catalogue import make_detector
from unfolded_gamp.detectors.checkpoints import UNTRAINED, load_checkpoint, read_checkpoint
from unfolded_gamp.detectors.traffic_choice import AUTO, MARKOV
from unfolded_gamp.detectors.trainable import TrainableDetector
from unfolded_gamp.errors import require
from unfolded_gamp.hardware import resolve_device, resolve_dtype, standard_arithmetic
from unfolded_gamp.io.scenarios import as_simulator, detector_keywords
from unfolded_gamp.keywords import checked
from unfolded_gamp.model.activity.markov import WindowedMarkov
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.system.recording import Recording
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.system.simulator import Simulator
from unfolded_gamp.training.draws import DrawSource, Ranges
from unfolded_gamp.training.fitting import LayerFit, Trained, train_traffic_alone
from unfolded_gamp.training.folders import Request
from unfolded_gamp.training.input_check import check_input
from unfolded_gamp.training.module import TrainingSettings, UnfoldedModule
from unfolded_gamp.training.recorded import RecordedSource
from unfolded_gamp.training.sources import recorded_source, simulated_source
from unfolded_gamp.training.starts import begin, feature_stack
from unfolded_gamp.training.traffic_progress import is_unfinished
from unfolded_gamp.training.traffic_stage import TrafficStage, count_traffic_steps
from unfolded_gamp.workers import using_cores


@contextmanager
def _own_torch_settings() -> Iterator[None]:
    """Whatever the caller has set does not reach the run, and what Lightning sets does not reach the caller."""
    mode, benchmark = torch.get_deterministic_debug_mode(), torch.backends.cudnn.benchmark
    try:
        with standard_arithmetic(), torch.enable_grad():
            yield
    finally:
        torch.set_deterministic_debug_mode(mode)
        torch.backends.cudnn.benchmark = benchmark


@checked(
    detector_keywords,
    scenario=Scenario,
    window=Window,
    fronthaul=Fronthaul,
    ranges=Ranges,
    training=TrainingSettings,
    trainer=lightning.Trainer,
)
@_own_torch_settings()
def train(
    scenario: Simulator | Scenario | Recording | str = "antennas",
    *,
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
    traffic: str = AUTO,
    traffic_steps: int | None = None,
    command: str = "unfolded_gamp.train",
    say: Callable[[str], Any] = print,
    **options: Any,
) -> Trained | None:
    """Train the unfolded detector. The arguments are the settings of conf/train.yaml.

    Args:
        scenario: a `Simulator` brings its own ``seed`` and ``device``. A `Recording` is taken as ``recording``.
        recording: the command's ``input``. Its own samples and ``activity`` are trained on, in place of a scenario's.
            It gets the fit check of `detect`, and is refused if its signals contradict its model or its labels.
        traffic: ``learn`` trains a traffic model too, and ``markov`` does not. ``auto`` does where the scenario's
            traffic is not Markov, or a recording is long enough.
        command: how to repeat the run, for the checkpoint's provenance.
        say: gets what the command prints.
        options: the detector's, such as ``iterations=20``.

    Returns:
        The result on rank 0, and None on the others.

    Raises:
        Interrupted: after SIGTERM or Ctrl-C, once last.ckpt is saved.
        InputError: also where a write fails. If that is the dashboard's, the training is finished and saved first.
    """
    window, fronthaul = window or Window(), fronthaul or Fronthaul()
    output_dir = Path(output_dir).expanduser()
    require(not options.get("tolerance"), "training runs every layer, so detector.tolerance must be 0")
    trainer = {"devices": 1, "gradient_clip_val": 1.0, "log_every_n_steps": 5, **(trainer or {})}
    if trainer.get("max_steps") is None:
        trainer.pop("max_steps", None)
    if str(trainer.get("precision")).startswith("64"):
        # Lightning's own float64 changes torch's default dtype, and with it the draws.
        dtype = "float64"
        trainer["precision"] = None
    if isinstance(scenario, Recording):
        require(recording is None, "train was given a recording twice, by position and by name")
        scenario, recording = "antennas", scenario
    training, dtype = _stated(training), resolve_dtype(dtype)
    if recording is None:
        simulator = as_simulator(scenario, seed, device, survey=survey, names=names, axes=axes)
        source = simulated_source(simulator, window, dtype, ranges)
    else:
        require(scenario == "antennas" and not ranges, "input brings its own network; leave out scenario and ranges")
        reading: dict[str, Any] = {"survey": survey, "names": names, "axes": axes}
        source, training = recorded_source(
            recording, window, training, seed=seed, device=resolve_device(device), dtype=dtype, **reading
        )
    settings = _settings(source, window, fronthaul)
    if not source.labelled:
        _require_no_layer_settings(training, trainer)
        traffic_steps = traffic_steps or trainer.get("max_steps")
    steps = count_traffic_steps(traffic, traffic_steps, source, fronthaul)
    if steps:
        settings["traffic"] = {"steps": steps}
    request = Request(
        settings=settings,
        training=training,
        detector=_stated(options),
        checkpoint=str(checkpoint) if checkpoint else None,
        trainer=trainer,
    )
    last = request.resumable(resume, output_dir)
    if isinstance(source, RecordedSource):
        with using_cores(workers, source.simulator.device):
            check_input(source, trains_traffic=steps > 0, progress=trainer.get("enable_progress_bar", True))
    unfinished = last if last and is_unfinished(read_checkpoint(last)) else None
    if not source.labelled:
        if last:
            detector = load_checkpoint(last, prior=options.get("prior"))
        else:
            detector = cast(TrainableDetector, make_detector("unfolded", checkpoint, **options))
            origin = _origin(command, detector.provenance, settings)
            detector.provenance = detector.provenance | origin | {"recipe": request.recipe()}
            # Its validation was of other data.
            detector.provenance.pop("validation", None)
        with using_cores(workers, source.simulator.device):
            alone = TrafficStage(detector, source, fronthaul, steps, say, resumed=unfinished)
            return train_traffic_alone(alone, output_dir, last, logs=trainer.get("logger") in (None, True))
    stage = None
    if last:
        detector = load_checkpoint(last, prior=options.get("prior"))
        recipe = detector.provenance["recipe"] = request.resumed_recipe(detector.provenance)
        source.knows_drift = "start" in detector.provenance
        if unfinished:
            steps = detector.provenance["settings"]["traffic"]["steps"]
            stage = TrafficStage(detector, source, fronthaul, steps, say, resumed=unfinished)
    else:
        detector = cast(TrainableDetector, make_detector("unfolded", checkpoint or UNTRAINED, **options))
        recipe, earlier = request.recipe(), detector.provenance
        stack = feature_stack(detector, source, window, fronthaul)
        detector.provenance = {
            **_origin(command, earlier, settings),
            "recipe": recipe,
            "start": begin(
                detector, stack, recipe["training"]["start"], request.checkpoint, recorded=recording is not None
            ),
        }
        if steps:
            stage = TrafficStage(detector, source, fronthaul, steps, say)
        elif traffic == MARKOV:
            detector.model.activity = WindowedMarkov()
    module = UnfoldedModule(detector, source, TrainingSettings(**recipe["training"]), window, fronthaul)
    trainer = {"max_steps": recipe["trainer"]["max_steps"], **trainer}
    with using_cores(workers, source.simulator.device):
        return LayerFit(module, trainer, say).fit(output_dir, last, stage)


def _require_no_layer_settings(training: Mapping[str, Any], trainer: Mapping[str, Any]) -> None:
    why = "without input's activity, only the traffic model is trained"
    require(not training, f"training.{next(iter(training), '')} has no effect: {why}")
    require(trainer["devices"] == 1, f"trainer.devices has no effect: {why}, on one device")


def _origin(command: str, earlier: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """For the provenance of a new run, which starts from a detector with the ``earlier`` one."""
    commands = [*earlier.get("earlier_commands", []), earlier.get("command")]
    earlier_commands = [each for each in commands if each]
    return {"command": command, "earlier_commands": earlier_commands, "version": __version__, "settings": settings}


def _settings(source: DrawSource, window: Window, fronthaul: Fronthaul) -> dict[str, Any]:
    """What decides the draws, as plain data."""
    return {
        "seed": source.simulator.seed,
        "scenario": source.simulator.scenario.settings(),
        "window": asdict(window),
        "fronthaul": asdict(fronthaul),
        "ranges": asdict(source.ranges) if source.ranges else None,
        "data": source.digest,
    }


def _stated(settings: Mapping[str, Any] | None) -> dict[str, Any]:
    return {key: value for key, value in (settings or {}).items() if value is not None}
