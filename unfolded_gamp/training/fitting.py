"""Running the trainers of a run, from its folder to its checkpoints."""

import shlex
import signal
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightning
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure

from unfolded_gamp.detectors.checkpoints import load_checkpoint, read_checkpoint, save_checkpoint
from unfolded_gamp.detectors.trainable import TrainableDetector
from unfolded_gamp.errors import InputError, Interrupted, first_line, require, warn
from unfolded_gamp.training.best import KeepBest
from unfolded_gamp.training.dashboard import Dashboard, PrintedProgress, ProgressBar, plot_controls
from unfolded_gamp.training.folders import claim_version
from unfolded_gamp.training.interruption import KeepLast
from unfolded_gamp.training.module import UnfoldedModule
from unfolded_gamp.training.quiet import Quiet, quieten
from unfolded_gamp.training.ranks import starting_ranks
from unfolded_gamp.training.summary import closing_lines, data_lines, opening_line, validation_lines, write_schedule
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

    def fit(self, output_dir: Path, last: Path | None, stage: TrafficStage | None = None) -> Trained | None:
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


def train_traffic_alone(stage: TrafficStage, output_dir: Path, *, logs: bool) -> Trained:
    """Without labels. The layers stay as they are."""
    folder, detector = claim_version(output_dir), stage.detector
    stage.say("\n".join(data_lines(stage.source)))
    stage.say("The layers need labels, and are not trained. If input has some, name them with names.activity=NAME.")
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
