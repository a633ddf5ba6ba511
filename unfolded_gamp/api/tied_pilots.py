"""Comparisons with ``lista``, which works only on the pilots that it was trained on."""

import hashlib
import json
import shutil
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from unfolded_gamp import slurm
from unfolded_gamp.atomic import prepare_folder
from unfolded_gamp.detectors.baselines.tied import TiedBaseline
from unfolded_gamp.detectors.catalogue import make_detector
from unfolded_gamp.errors import InputError, Interrupted, counted
from unfolded_gamp.evaluation.agreement import first_found
from unfolded_gamp.evaluation.experiment import Arm, Experiment
from unfolded_gamp.hardware import resolve_dtype
from unfolded_gamp.model.saved.weights import digest_of_weights
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.system.simulator import Simulator
from unfolded_gamp.training import tied

_CHECKPOINT = "detector.ckpt"


def on_tied_pilots(
    experiment: Experiment, *, folder: Path, dtype: Any, say: Callable[[str], Any], others: Sequence[Path] = ()
) -> Experiment:
    """All its detectors get the pilots of those that are tied.

    One that has none yet is trained in ``folder``, unless that or one of the ``others`` has it already.
    """
    detectors = [arm.receiver.detector for arm in experiment.arms]
    needy = [each for each in detectors if isinstance(each, TiedBaseline)]
    if not needy:
        return experiment
    # A checkpoint's pilots come first, and the others are trained on them.
    needy.sort(key=lambda each: not each.is_tied)
    simulator = tied.with_pilots_for(needy[0], experiment.simulator)
    for other in needy[1:]:
        if other.is_tied and not other.has_pilots(needy[0].pilots):
            raise InputError(
                f"the checkpoints of {other.name} were trained on different pilots, so no draws suit them all; "
                "train them with the same scenario and scenario.pilot_seed"
            )
    if simulator is not experiment.simulator:
        say(tied.pilots_line(needy[0].name, simulator))
    experiment = replace(experiment, simulator=simulator)
    return replace(
        experiment, arms=[_trained(arm, experiment, [folder, *others], dtype=dtype, say=say) for arm in experiment.arms]
    )


def _trained(
    arm: Arm, experiment: Experiment, folders: Sequence[Path], *, dtype: Any, say: Callable[[str], Any]
) -> Arm:
    """The arm itself, unless its detector is still to be tied."""
    detector, simulator = arm.receiver.detector, experiment.simulator
    if not isinstance(detector, TiedBaseline) or detector.is_tied:
        return arm
    receiver = Receiver(detector, Window(), arm.receiver.fronthaul)
    alone = Experiment(simulator, [Arm("", receiver)], dtype=resolve_dtype(dtype), site=experiment.site)
    run = folders[0] / f"{type(detector).__name__.removesuffix('Detector').lower()}-{_key(alone)}"
    checkpoint = first_found(Path(run.name, _CHECKPOINT), folders)
    if checkpoint is None:
        say(f"Training {arm.label} for {counted(tied.STEPS, 'step')}, in {run}")
        _train(simulator, receiver, run, dtype)
    trained = make_detector(detector, checkpoint or run / _CHECKPOINT).to(simulator.device)
    return replace(arm, receiver=replace(arm.receiver, detector=trained))


def _key(alone: Experiment) -> str:
    """Of all that training depends on: the draws, the fronthaul, the detector, its first weights, and the recipe."""
    receiver = alone.arms[0].receiver
    recipe = tied.training_defaults(alone.simulator, receiver.window.size, has_channels=True)
    parts = [alone.fingerprint, alone.simulator.one_site, digest_of_weights(receiver.detector), tied.STEPS, recipe]
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:12]


def _train(simulator: Simulator, receiver: Receiver, run: Path, dtype: Any) -> None:
    """The ``run``'s folder appears whole. Of shards that train at once, the first to finish gives all their weights."""
    from unfolded_gamp.training.run import train  # Lightning takes seconds to import

    prepare_folder(run.parent)
    scratch = run.with_name(f".{uuid.uuid4().hex}.part")
    # Where a Slurm job leaves a stopped training, to go on after its requeue. One of its processes can claim that.
    stopped = run.with_name(f".{run.name}-{slurm.job_id()}.part") if slurm.job_id() else None
    if stopped is not None:
        with suppress(OSError):
            stopped.rename(scratch)
    try:
        result = train(
            simulator,
            detector=receiver.detector,
            output_dir=scratch,
            fronthaul=receiver.fronthaul,
            trainer={"logger": False, "enable_progress_bar": False},
            dtype=dtype,
            command="evaluate.py",
            say=lambda _: None,
        )
        assert result is not None and result.folder is not None
        result.folder.rename(run)
    except Interrupted as stop:
        if stopped is not None:
            with suppress(OSError):
                scratch.rename(stopped)
        message = f"stopped while {receiver.detector.name} was trained. The same command trains it again"
        raise Interrupted(message, stop.status - 128) from None
    except OSError as error:
        if not (run / _CHECKPOINT).is_file():
            raise InputError(f"cannot write {run}: {error.strerror}") from None
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
