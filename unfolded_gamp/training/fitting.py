"""Running the trainers of a run, from its folder to its checkpoints."""

import shlex
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightning
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO
from matplotlib.figure import Figure

from unfolded_gamp.detectors.checkpoints import ENTRY, load_checkpoint, read_checkpoint, save_checkpoint
from unfolded_gamp.detectors.trainable import TrainableDetector
from unfolded_gamp.errors import InputError, Interrupted, counted, first_line, require, warn
from unfolded_gamp.training.best import KeepBest
from unfolded_gamp.training.dashboard import Dashboard, PrintedProgress, ProgressBar, plot_controls
from unfolded_gamp.training.events import EventFiles, EventLogger
from unfolded_gamp.training.folders import resumes_in_place, run_folder
from unfolded_gamp.training.interruption import KeepLast, how_to_resume, stopped_by
from unfolded_gamp.training.module import UnfoldedModule
from unfolded_gamp.training.quiet import Quiet, quieten
from unfolded_gamp.training.ranks import starting_ranks
from unfolded_gamp.training.saving import FailedWrites, LayerCheckpoints
from unfolded_gamp.training.summary import closing_lines, data_lines, opening_line, validation_lines, write_schedule
from unfolded_gamp.training.traffic_dashboard import TrafficDashboard
from unfolded_gamp.training.traffic_progress import is_before_layers
from unfolded_gamp.training.traffic_stage import TrafficStage, traffic_lines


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


class LayerFit:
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
        self.writes = FailedWrites(LayerCheckpoints(), EventFiles())
        callbacks = [self.dashboard, Quiet(), self.keeper, self.writes, *self.savers]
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
        if type(self.trainer.strategy.checkpoint_io) is TorchCheckpointIO:  # the user's own plugin stays
            self.trainer.strategy.checkpoint_io = self.writes.checkpoints

    def fit(self, output_dir: Path, last: Path | None, stage: TrafficStage | None = None) -> Trained | None:
        """The first rank runs the traffic ``stage``, if there is one, before the layers are trained."""
        trainer, module = self.trainer, self.module
        layers_begun = last is not None and not is_before_layers(read_checkpoint(last))
        done = read_checkpoint(last)["global_step"] if last else 0
        if last and done >= trainer.max_steps:
            return self._finished_before(output_dir, last, done) if trainer.is_global_zero else None
        # Only rank 0 writes, so the other ranks need no folder of their own.
        writes = trainer.is_global_zero and bool(self.logs or self.savers)
        folder = run_folder(output_dir, last) if writes else output_dir
        if self.logs:
            trainer.logger = EventLogger(folder, self.writes.events)
        self.dashboard.fresh = not (last and layers_begun and folder == last.parent)
        for saver in self.savers:
            saver.dirpath = str(folder.resolve())
        if self.savers:
            self.keeper.path = folder / "last.ckpt"
        if trainer.is_global_zero:
            self.say(opening_line(module, trainer.max_steps, folder if writes else None))
            if last:
                self.say(f"Resuming {last} " + (f"after step {done}" if layers_begun else "before the layers' steps"))
            self.say("\n".join(data_lines(module.source)))
            if stage is not None:
                stage.run(self.keeper.path, TrafficDashboard(folder if self.logs else None, self.writes.events))
        before = _steps(folder)
        with self.keeper.listening(trainer), starting_ranks(trainer):
            trainer.fit(module, ckpt_path=last if layers_begun else None, weights_only=True)
        if not trainer.is_global_zero:
            return None
        self.writes.collect(trainer)
        if failure := self.writes.checkpoints.failure:
            raise InputError(f"{failure}; {_what_is_kept(folder, last)}")
        written = [name for name, step in _steps(folder).items() if before.get(name) != step]
        if written:
            result = self._result(folder, folder / "last.ckpt")
            _write_results(folder, result.detector)
        else:
            edr = trainer.callback_metrics.get("edr/unfolded")
            result = Trained(module.detector, folder if writes else None, None if edr is None else float(edr))
        if number := self.keeper.received:
            raise Interrupted(f"{stopped_by(number)}; {_what_is_kept(folder, last)}", number)
        if skipped := int(trainer.callback_metrics.get("health/skipped_steps", 0)):
            warn(f"skipped {counted(skipped, 'step')} with non-finite gradients")
        self.say("\n".join(closing_lines(result.detector)))
        if stage is not None or (last and not layers_begun):
            self.say("\n" + "\n".join(traffic_lines(result.detector)))
        if written:
            step = result.detector.provenance["steps"]
            self.say(f"Wrote {', '.join(written)}, schedule.csv and the small detector.ckpt (step {step}) in {folder}")
        else:
            self.say("No checkpoint was written")
        if self.logs:
            self.say(_dashboard_line(output_dir, self.writes.events))
        return result

    def _finished_before(self, output_dir: Path, last: Path, done: int) -> Trained:
        """Its results are written now, if they could not be then."""
        self.say(
            f"{last} already has {counted(done, 'step')}, so nothing was trained; raise trainer.max_steps to go on"
        )
        folder, small = last.parent, last.with_name("detector.ckpt")
        result = self._result(folder, last)
        if not resumes_in_place(output_dir, last):
            return result
        complete = small.is_file() and (folder / "schedule.csv").is_file()
        if not complete or read_checkpoint(small)[ENTRY]["provenance"] != result.detector.provenance:
            _write_results(folder, result.detector)
            self.say(f"Wrote schedule.csv and the small detector.ckpt in {folder}")
        return result

    def _result(self, folder: Path, last: Path) -> Trained:
        best = folder / "best.ckpt"
        detector = load_checkpoint(best if best.is_file() else last, prior=self.module.detector.prior)
        return Trained(detector, folder, detector.provenance.get("validation_edr"))


def _steps(folder: Path) -> dict[str, int]:
    """The step of each checkpoint that is there."""
    paths = (folder / name for name in ("last.ckpt", "best.ckpt"))
    return {path.name: read_checkpoint(path)["global_step"] for path in paths if path.is_file()}


def _write_results(folder: Path, detector: TrainableDetector) -> None:
    try:
        save_checkpoint(folder / "detector.ckpt", detector)
        write_schedule(folder / "schedule.csv", detector)
    except InputError as error:
        raise InputError(f"{error}; {_what_is_kept(folder, None)}") from None


def _what_is_kept(folder: Path, resumed: Path | None) -> str:
    """For the message of a run that ends before its time."""
    last = folder / "last.ckpt" if (folder / "last.ckpt").is_file() else resumed
    if last is not None:
        return f"{last} holds step {read_checkpoint(last)['global_step']}. {how_to_resume(last)}"
    if (small := folder / "detector.ckpt").is_file():
        return f"{small} holds the best layers so far"
    return "nothing was saved"


def _dashboard_line(output_dir: Path, events: EventFiles) -> str:
    """The last thing that a run says. A failed event file is raised only here, when all else is saved."""
    require(events.failure is None, f"{events.failure}; the dashboard ends there, but the training has finished")
    return f"Dashboard: tensorboard --logdir {shlex.quote(str(output_dir))}"


def train_traffic_alone(stage: TrafficStage, output_dir: Path, last: Path | None, *, logs: bool) -> Trained:
    """Without labels. The layers stay as they are."""
    folder, detector, events = run_folder(output_dir, last), stage.detector, EventFiles()
    stage.say("\n".join(data_lines(stage.source)))
    stage.say("The layers need labels, and are not trained. If input has some, name them with names.activity=NAME.")
    quieten()
    if last and not stage.resumed:
        stage.say(f"{last} already has the trained traffic model, so nothing was trained")
    else:
        if last:
            stage.say(f"Resuming {last}")
        stage.run(folder / "last.ckpt", TrafficDashboard(folder if logs else None, events))
    save_checkpoint(folder / "detector.ckpt", detector)
    stage.say("\n".join(traffic_lines(detector)))
    stage.say(f"Wrote detector.ckpt in {folder}, with the traffic model and the layers as they were")
    if logs:
        stage.say(_dashboard_line(output_dir, events))
    return Trained(detector, folder, None)
