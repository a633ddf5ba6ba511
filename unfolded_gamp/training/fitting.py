"""Training a detector, from the run's folder to its checkpoints."""

import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.checkpoints import ENTRY, read_checkpoint, save_checkpoint
from unfolded_gamp.errors import InputError, Interrupted, counted, require, warn
from unfolded_gamp.slurm import stopped_by
from unfolded_gamp.training.best import KeepBest
from unfolded_gamp.training.damage import BEST, LAST, SMALL, damage_of, is_sound, mend, set_aside
from unfolded_gamp.training.dashboard import Dashboard, PrintedProgress, ProgressBar
from unfolded_gamp.training.events import EventFiles, EventLogger
from unfolded_gamp.training.folders import resumes_in_place, run_folder
from unfolded_gamp.training.interruption import KeepLast, how_to_resume
from unfolded_gamp.training.module import UnfoldedModule
from unfolded_gamp.training.objective import make_trainer, warn_of_skipped
from unfolded_gamp.training.other_draws import VALIDATED_ANEW, changed_validation, has_other_draws
from unfolded_gamp.training.process import Quiet
from unfolded_gamp.training.provenance import provenance_of
from unfolded_gamp.training.ranks import require_sendable_weights, starting_ranks
from unfolded_gamp.training.saving import FailedWrites, LayerCheckpoints
from unfolded_gamp.training.schedules import is_whole_schedule, write_schedule
from unfolded_gamp.training.starts import TRAINED
from unfolded_gamp.training.summary import closing_lines, data_lines, opening_line, traffic_lines
from unfolded_gamp.training.traffic_dashboard import TrafficDashboard
from unfolded_gamp.training.traffic_progress import is_before_layers
from unfolded_gamp.training.traffic_stage import TrafficStage
from unfolded_gamp.training.trained import Trained
from unfolded_gamp.training.trainee import load_like
from unfolded_gamp.training.weights import trained_stacks


class LayerFit:
    """Lightning's trainer with our callbacks. Results are read from its files, since ddp_spawn trains a copy."""

    def __init__(self, module: UnfoldedModule, given: Mapping[str, Any], say: Callable[[str], Any]) -> None:
        self.module, self.say = module, say
        for name in ("max_steps", "accumulate_grad_batches"):
            value = given.get(name, 1)
            require(type(value) is int and value >= 1, f"trainer.{name} must be a whole number from 1, got {value}")
        require("16" not in str(given.get("precision", "")), "half precision is refused: gains span more than 100 dB")
        every, arguments = min(module.settings.validate_every, given["max_steps"]), dict(given)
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
        self.trainer = make_trainer(module.source.simulator.device, every, arguments)
        if type(self.trainer.strategy.checkpoint_io) is TorchCheckpointIO:  # the user's own plugin stays
            self.trainer.strategy.checkpoint_io = self.writes.checkpoints
        require_sendable_weights(self.trainer, module)
        module.trainer = self.trainer

    def fit(
        self, output_dir: Path, last: Path | None, stage: TrafficStage | None = None, *, mark: str | None = None
    ) -> Trained | None:
        """The first rank runs the traffic ``stage``, if there is one, before the layers. See `run_folder`."""
        trainer, module = self.trainer, self.module
        layers_begun = last is not None and not is_before_layers(read_checkpoint(last))
        done = read_checkpoint(last)["global_step"] if last else 0
        if last and done >= trainer.max_steps:
            return self._finished_before(output_dir, last, done) if trainer.is_global_zero else None
        revalidation = self._why_validate_anew(last) if last and layers_begun else None
        module.had_other_draws = revalidation is not None
        # Only rank 0 writes, so the other ranks need no folder of their own.
        writes = trainer.is_global_zero and bool(self.logs or self.savers)
        folder = run_folder(output_dir, last, mark) if writes else output_dir
        if self.logs:
            trainer.logger = EventLogger(folder, self.writes.events)
        self.dashboard.fresh = not (last and layers_begun and folder == last.parent)
        for saver in self.savers:
            saver.dirpath = str(folder.resolve())
        if self.savers:
            self.keeper.path = folder / LAST
        if trainer.is_global_zero:
            self.say(opening_line(module, trainer.max_steps, folder if writes else None))
            if last:
                self.say(f"Resuming {last} " + (f"after step {done}" if layers_begun else "before the layers' steps"))
            if revalidation:
                self.say(revalidation)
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
            result = self._result(folder, folder / LAST)
            _write_results(folder, result.detector)
        else:
            edr = trainer.callback_metrics.get(f"edr/{TRAINED}")
            result = Trained(module.detector, folder if writes else None, None if edr is None else float(edr))
        if number := self.keeper.received:
            raise Interrupted(f"{stopped_by(number)}; {_what_is_kept(folder, last)}", number)
        warn_of_skipped(int(trainer.callback_metrics.get("health/skipped_steps", 0)))
        self.say("\n".join(closing_lines(result.detector)))
        if stage is not None or (last and not layers_begun):
            self.say("\n" + "\n".join(traffic_lines(result.detector)))
        if written:
            step = provenance_of(result.detector)["steps"]
            names = ", ".join([*written, *_beside_detector(result.detector)])
            self.say(f"Wrote {names} and the small detector.ckpt (step {step}) in {folder}")
        else:
            self.say("No checkpoint was written")
        if self.logs:
            self.say(self.writes.events.closing_line(output_dir))
        return result

    def _why_validate_anew(self, last: Path) -> str | None:
        content = read_checkpoint(last)
        if self.module.source.is_drawn and has_other_draws(content, last):
            return VALIDATED_ANEW
        return changed_validation(content[ENTRY]["provenance"], provenance_of(self.module.detector))

    def _finished_before(self, output_dir: Path, last: Path, done: int) -> Trained:
        """Its results are written now, if they could not be then."""
        self.say(
            f"{last} already has {counted(done, 'step')}, so nothing was trained; raise trainer.max_steps to go on"
        )
        folder, small = last.parent, last.with_name(SMALL)
        in_place = resumes_in_place(output_dir, last)
        if in_place:
            mend(folder)
        elif (folder / BEST).is_file() and (damage := damage_of(folder / BEST)):
            warn(f"{folder / BEST} {damage}")
        result = self._result(folder, small if _has_ended_with(small, last) else last)
        if not in_place:
            return result
        beside = _beside_detector(result.detector)
        for path in (folder / name for name in beside):
            if path.is_file() and not is_whole_schedule(path, result.detector):
                warn(f"{path} is damaged; it is kept as {set_aside(path).name}")
        complete = small.is_file() and all((folder / name).is_file() for name in beside)
        if not complete or read_checkpoint(small)[ENTRY]["provenance"] != provenance_of(result.detector):
            _write_results(folder, result.detector)
            self.say(f"Wrote {' and '.join([*beside, 'the small detector.ckpt'])} in {folder}")
        return result

    def _result(self, folder: Path, without_best: Path) -> Trained:
        detector = load_like(folder / BEST if is_sound(folder / BEST) else without_best, self.module.detector)
        return Trained(detector, folder, provenance_of(detector).get("validation_edr"))


def _has_ended_with(small: Path, last: Path) -> bool:
    """Whether that detector.ckpt holds what the validations of this run chose, and not those of a shorter one."""
    if not is_sound(small):
        return False
    chosen, latest = (read_checkpoint(path)[ENTRY]["provenance"] for path in (small, last))
    return chosen.get("validation_edr") is not None and chosen.get("recipe") == latest.get("recipe")


def _steps(folder: Path) -> dict[str, int]:
    """The step of each checkpoint that is there."""
    paths = (folder / name for name in (LAST, BEST))
    return {path.name: read_checkpoint(path)["global_step"] for path in paths if is_sound(path)}


def _beside_detector(detector: Detector) -> list[str]:
    return ["schedule.csv"] if trained_stacks(detector) else []


def _write_results(folder: Path, detector: Detector) -> None:
    try:
        save_checkpoint(folder / SMALL, detector)
        for name in _beside_detector(detector):
            write_schedule(folder / name, detector)
    except InputError as error:
        raise InputError(f"{error}; {_what_is_kept(folder, None)}") from None


def _what_is_kept(folder: Path, resumed: Path | None) -> str:
    """For the message of a run that ends before its time."""
    last = folder / LAST if (folder / LAST).is_file() else resumed
    if last is not None:
        return f"{last} holds step {read_checkpoint(last)['global_step']}. {how_to_resume(last)}"
    if (small := folder / SMALL).is_file():
        return f"{small} holds the best layers so far"
    return "nothing was saved"
