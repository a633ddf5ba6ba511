"""A training run, from its folder to its checkpoints."""

import shlex
import signal
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, cast

import lightning
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure

from unfolded_gamp import __version__
from unfolded_gamp.detectors.catalogue import make_detector
from unfolded_gamp.detectors.checkpoints import UNTRAINED, load_checkpoint, read_checkpoint, save_checkpoint
from unfolded_gamp.detectors.robust import RobustDetector
from unfolded_gamp.detectors.traffic_choice import AUTO, LEARN, MARKOV, traffic_obstacle
from unfolded_gamp.detectors.trainable import TrainableDetector
from unfolded_gamp.errors import InputError, Interrupted, first_line, require, require_at_least, require_choice, warn
from unfolded_gamp.hardware import resolve_device, resolve_dtype, standard_arithmetic
from unfolded_gamp.io.scenarios import as_simulator, detector_keywords
from unfolded_gamp.keywords import checked
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.system.recording import Recording
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.system.simulator import Simulator
from unfolded_gamp.training.best import KeepBest
from unfolded_gamp.training.dashboard import Dashboard, PrintedProgress, ProgressBar, plot_controls
from unfolded_gamp.training.draws import DrawSource, Ranges
from unfolded_gamp.training.folders import Request, claim_version
from unfolded_gamp.training.interruption import KeepLast
from unfolded_gamp.training.module import TrainingSettings, UnfoldedModule
from unfolded_gamp.training.quiet import Quiet, quieten
from unfolded_gamp.training.ranks import starting_ranks
from unfolded_gamp.training.sources import recorded_source, simulated_source
from unfolded_gamp.training.starts import begin, feature_stack
from unfolded_gamp.training.summary import closing_lines, data_lines, opening_line, validation_lines, write_schedule
from unfolded_gamp.training.traffic_stage import DEFAULT_STEPS as TRAFFIC_STEPS
from unfolded_gamp.training.traffic_stage import TrafficStage, traffic_lines
from unfolded_gamp.workers import using_cores

_MOST_TRAFFIC_STEPS = 1_000_000


@dataclass(frozen=True)
class Trained:
    """A finished run.

    Attributes:
        detector: the best by `KeepBest`; the last where there was no validation or no checkpoint.
        folder: None if nothing was written.
        edr: that detector's, on the validation draws.
    """

    detector: TrainableDetector
    folder: Path | None
    edr: float | None

    def __repr__(self) -> str:
        step, where = self.detector.provenance.get("steps"), f", in {self.folder}" if self.folder else ""
        return "\n".join(
            [f"Trained detector of step {step}{where}", *validation_lines(self.detector), *traffic_lines(self.detector)]
        )

    def plot(self) -> Figure:
        """The trained damping and thresholds, by layer."""
        return plot_controls(self.detector.schedule(ending=True))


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
        traffic: ``learn`` trains a traffic model too, and ``markov`` does not. ``auto`` does where the scenario's
            traffic is not Markov, or a recording is long enough.
        command: how to repeat the run, for the checkpoint's provenance.
        say: gets what the command prints.
        options: the detector's, such as ``iterations=20``.

    Returns:
        The result on rank 0, and None on the others.

    Raises:
        Interrupted: after SIGTERM or Ctrl-C, once last.ckpt is saved.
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
        require(not training, f"training.{next(iter(training), '')} needs the layers, and they need input's activity")
        traffic_steps = traffic_steps or trainer.get("max_steps")
    steps = _traffic_steps(traffic, traffic_steps, source, fronthaul)
    if steps:
        settings["traffic"] = {"steps": steps}
    if not source.labelled:
        require(resume in (False, AUTO), "a run without labels trains only the traffic model, and cannot be resumed")
        detector = cast(TrainableDetector, make_detector("unfolded", checkpoint, **options))
        detector.provenance = detector.provenance | _origin(command, detector.provenance, settings)
        with using_cores(workers, source.simulator.device):
            stage = TrafficStage(detector, source, fronthaul, steps, say)
            return _train_traffic_alone(stage, output_dir, logs=trainer.get("logger") in (None, True))
    stage = None
    request = Request(
        settings=settings,
        training=training,
        detector=_stated(options),
        checkpoint=str(checkpoint) if checkpoint else None,
        trainer=trainer,
    )
    if last := request.resumable(resume, output_dir):
        detector = load_checkpoint(last, prior=options.get("prior"))
        recipe = detector.provenance["recipe"] = request.resumed_recipe(detector.provenance)
        source.knows_drift = "start" in detector.provenance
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
            detector.packed_traffic = None
    module = UnfoldedModule(detector, source, TrainingSettings(**recipe["training"]), window, fronthaul)
    with using_cores(workers, source.simulator.device):
        return _Run(module, {"max_steps": recipe["trainer"]["max_steps"], **trainer}, say).fit(output_dir, last, stage)


def _traffic_steps(traffic: str, steps: int | None, source: DrawSource, fronthaul: Fronthaul) -> int:
    """0 where the run trains no traffic model."""
    require_choice("traffic", traffic, (AUTO, LEARN, MARKOV))
    obstacle = source.traffic_obstacle() or traffic_obstacle(RobustDetector(), fronthaul.scheme)
    if not source.labelled:
        require(
            traffic != MARKOV and obstacle is None,
            "training the layers on a recording's samples needs its true activity; give its name as "
            f"names.activity=NAME. Without labels only a traffic model is trained, but {obstacle or 'traffic=markov'}",
        )
    require(traffic != LEARN or obstacle is None, f"traffic=learn: {obstacle}")
    if traffic == LEARN or (traffic == AUTO and source.has_own_traffic and obstacle is None):
        steps = TRAFFIC_STEPS if steps is None else steps
        require_at_least("traffic_steps", steps, 1)
        require(steps <= _MOST_TRAFFIC_STEPS, f"traffic_steps={steps:,} is beyond the limit of {_MOST_TRAFFIC_STEPS:,}")
        return steps
    require(steps is None, "traffic_steps has no effect, since this run trains no traffic model; give traffic=learn")
    return 0


def _origin(command: str, earlier: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """For the provenance of a new run, which starts from a detector with the ``earlier`` one."""
    commands = [*earlier.get("earlier_commands", []), earlier.get("command")]
    earlier_commands = [each for each in commands if each]
    return {"command": command, "earlier_commands": earlier_commands, "version": __version__, "settings": settings}


def _train_traffic_alone(stage: TrafficStage, output_dir: Path, *, logs: bool) -> Trained:
    """Without labels. The layers stay as they are."""
    folder, detector = claim_version(output_dir), stage.detector
    stage.say("\n".join(data_lines(stage.source)))
    quieten()
    stage.run(folder if logs else None)
    # Its validation was of other data.
    detector.provenance.pop("validation", None)
    save_checkpoint(folder / "detector.ckpt", detector)
    stage.say("\n".join(traffic_lines(detector)))
    stage.say(f"Wrote detector.ckpt in {folder}, with the traffic model and the layers as they were")
    if logs:
        stage.say(f"Dashboard: tensorboard --logdir {shlex.quote(str(output_dir))}")
    return Trained(detector, folder, None)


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


class _Run:
    """Lightning's trainer with our callbacks. Results are read from its files, since ddp_spawn trains a copy."""

    def __init__(self, module: UnfoldedModule, given: Mapping[str, Any], say: Callable[[str], Any]) -> None:
        self.module, self.say = module, say
        device = module.source.simulator.device
        for name in ("max_steps", "accumulate_grad_batches"):
            value = given.get(name, 1)
            require(type(value) is int and value >= 1, f"trainer.{name} must be a whole number from 1, got {value}")
        require("16" not in str(given.get("precision", "")), "half precision is refused: gains span more than 100 dB")
        quieten()
        every = min(module.settings.validate_every, given["max_steps"])
        arguments = {
            "accelerator": device.type,
            "val_check_interval": every * given.get("accumulate_grad_batches", 1),
            "check_val_every_n_epoch": None,
            # The validation at step 0.
            "num_sanity_val_steps": -1,
            "enable_model_summary": False,
            "use_distributed_sampler": False,
            **given,
        }
        if device.type == "cuda" and arguments["devices"] == 1:
            arguments["devices"] = [device.index]
        self.keeper, self.dashboard = KeepLast(every), Dashboard()
        self.savers: list[ModelCheckpoint] = []
        if given.get("enable_checkpointing", True) and not given.get("fast_dev_run"):
            last = ModelCheckpoint(filename="last", save_on_train_epoch_end=False, enable_version_counter=False)
            self.savers = [KeepBest(), last]
        callbacks = [self.dashboard, Quiet(), self.keeper, *self.savers]
        if arguments.get("enable_progress_bar", True):
            arguments["enable_progress_bar"] = sys.stdout.isatty()
            callbacks.append(ProgressBar() if sys.stdout.isatty() else PrintedProgress())
        own = given.get("callbacks") or []
        arguments["callbacks"] = [*callbacks, *(own if isinstance(own, list) else [own])]
        arguments["enable_checkpointing"] = bool(self.savers)
        self.logs = given.get("logger") in (None, True) and not given.get("fast_dev_run")
        arguments["logger"] = False if self.logs else given.get("logger", False)
        require(not isinstance(arguments["logger"], str), "trainer.logger must be true, false or a logger's _target_")
        try:
            self.trainer = lightning.Trainer(**arguments)
        except (TypeError, ValueError, AttributeError, RuntimeError, MisconfigurationException) as error:
            raise InputError(f"trainer: {first_line(error)}") from None

    def fit(self, output_dir: Path, last: Path | None, stage: TrafficStage | None) -> Trained | None:
        """The first rank runs the traffic ``stage``, if there is one, before the layers are trained."""
        trainer, module = self.trainer, self.module
        done = read_checkpoint(last)["global_step"] if last else 0
        if last and done >= trainer.max_steps:
            if not trainer.is_global_zero:
                return None
            self.say(f"{last} already has {done} steps, so nothing was trained; raise trainer.max_steps to go on")
            return self._result(last.parent, last)
        in_place = last is not None and last.resolve().parent.parent == output_dir.resolve()
        # Only rank 0 writes, so the other ranks need no folder of their own.
        writes = trainer.is_global_zero and (self.logs or self.savers)
        if last and in_place:
            folder = last.parent
        elif writes:
            folder = claim_version(output_dir)
        else:
            folder = output_dir
        if self.logs:
            trainer.logger = TensorBoardLogger(folder.parent, name="", version=folder.name, default_hp_metric=False)
        self.dashboard.fresh = not in_place
        for saver in self.savers:
            saver.dirpath = str(folder.resolve())
        if self.savers:
            self.keeper.path = folder / "last.ckpt"
        before = _steps(folder)
        if trainer.is_global_zero:
            self.say(opening_line(module, trainer.max_steps, folder if writes else None))
            if last:
                self.say(f"Resuming {last} after step {done}")
            self.say("\n".join(data_lines(module.source)))
            if stage is not None:
                stage.run(folder if self.logs else None)
        with self.keeper.listening(trainer), starting_ranks(trainer):
            trainer.fit(module, ckpt_path=last, weights_only=True)
        if not trainer.is_global_zero:
            return None
        written = [name for name, step in _steps(folder).items() if before.get(name) != step]
        if written:
            result = self._result(folder, folder / "last.ckpt")
            save_checkpoint(folder / "detector.ckpt", result.detector)
            write_schedule(folder / "schedule.csv", result.detector)
        else:
            edr = trainer.callback_metrics.get("edr/unfolded")
            result = Trained(module.detector, folder if writes else None, None if edr is None else float(edr))
        if number := self.keeper.received:
            path = folder / "last.ckpt" if written else last
            saved = f"{path} holds step {read_checkpoint(path)['global_step']}" if path else "nothing was saved"
            advice = f". To go on, repeat the command with resume={shlex.quote(str(path))}" if path else ""
            raise Interrupted(f"stopped by {signal.Signals(number).name}; {saved}{advice}", number)
        if skipped := int(trainer.callback_metrics.get("health/skipped_steps", 0)):
            warn(f"{skipped} steps had non-finite gradients and were skipped")
        self.say("\n".join(closing_lines(result.detector)))
        if stage is not None:
            self.say("\n" + "\n".join(traffic_lines(result.detector)))
        if written:
            step = result.detector.provenance["steps"]
            self.say(f"Wrote {', '.join(written)}, schedule.csv and the small detector.ckpt (step {step}) in {folder}")
        else:
            self.say("No checkpoint was written")
        if self.logs:
            self.say(f"Dashboard: tensorboard --logdir {shlex.quote(str(output_dir))}")
        return result

    def _result(self, folder: Path, last: Path) -> Trained:
        best = folder / "best.ckpt"
        detector = load_checkpoint(best if best.exists() else last, prior=self.module.detector.prior)
        return Trained(detector, folder, detector.provenance.get("validation_edr"))


def _steps(folder: Path) -> dict[str, int]:
    """The step of each checkpoint that is there."""
    paths = (folder / name for name in ("last.ckpt", "best.ckpt"))
    return {path.name: read_checkpoint(path)["global_step"] for path in paths if path.exists()}
