"""The train command."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from unfolded_gamp import __version__
from unfolded_gamp.cli import settings as parse
from unfolded_gamp.detectors.catalogue import make_detector
from unfolded_gamp.detectors.checkpoints import load_checkpoint
from unfolded_gamp.detectors.unfolded import UnfoldedDetector, untrained_detector
from unfolded_gamp.errors import require, warn
from unfolded_gamp.training.draws import DrawSource, Ranges
from unfolded_gamp.training.module import TrainingSettings, UnfoldedModule
from unfolded_gamp.training.run import find_resumable, fit

# What decides the draws and the loss. A resumed run must agree on all of it.
_DEFINING = ("seed", "scenario", "window", "fronthaul", "ranges")
_WHERE = ("output_dir=", "resume=", "trainer.enable_progress_bar=")


@dataclass
class _Options:
    output_dir: str
    checkpoint: str | None


def run(settings: parse.Settings, overrides: Sequence[str]) -> None:
    own, options = parse.build(_Options, settings), parse.detector_options(settings)
    require(options.name == "unfolded", f"detector={options.name} has nothing to train; use detector=unfolded")
    require(not options.tolerance, "training runs every layer, so detector.tolerance must be 0")
    device, dtype = parse.hardware(settings)
    window, fronthaul = parse.window(settings), parse.fronthaul(settings)
    require(not window.streaming, "training uses single windows; set window.streaming only in detect and evaluate")
    training = parse.build(TrainingSettings, settings["training"], "training.")
    ranges = parse.build(Ranges, settings["ranges"], "ranges.") if settings.get("ranges") else None
    source = DrawSource(parse.simulator(settings), window.size, dtype, ranges)
    output_dir = Path(own.output_dir).expanduser()
    defining = {key: settings.get(key) for key in _DEFINING}

    resume = find_resumable(settings["resume"], output_dir)
    if resume is not None:
        detector = load_checkpoint(resume)
        for key, value in detector.provenance["settings"].items():
            require(
                _agrees(value, defining[key]),
                f"{resume} was trained with another {key}; repeat the overrides of: {detector.provenance['command']}",
            )
    else:
        if own.checkpoint is None:
            detector = untrained_detector(options.iterations, options.form, options.learn_noise, options.cavity)
        else:
            start = make_detector(checkpoint=own.checkpoint, **vars(options))
            assert isinstance(start, UnfoldedDetector)
            detector = start
        command = shlex.join(["python", "train.py", *(item for item in overrides if not item.startswith(_WHERE))])
        detector.provenance = {"command": command, "version": __version__, "settings": defining}

    hyperparameters = {
        **{key: value for key, value in defining.items() if value is not None},
        "training": settings["training"],
        "layers": detector.iterations,
        "form": detector.form.name,
        "max_steps": settings["trainer"]["max_steps"],
    }
    module = UnfoldedModule(detector, source, training, window, fronthaul)
    folder = fit(module, output_dir, device, settings["trainer"], hyperparameters, resume)
    if folder is None:
        return
    if module.skipped_steps:
        warn(f"{module.skipped_steps} steps had non-finite gradients and were skipped")
    for name, result in module.validations.items():
        print(f"Validation EDR after the last step, {name.replace('_', ' ')}: {result.metrics()['edr']:.4g}")
    print(f"Wrote last.ckpt, best.ckpt and the small detector.ckpt (the best) in {folder}")
    print(f"Dashboard: tensorboard --logdir {shlex.quote(str(output_dir))}")


def _agrees(saved: object, current: object) -> bool:
    """Settings that a later release adds do not count as a difference."""
    if isinstance(saved, dict) and isinstance(current, dict):
        return all(current.get(key) == value for key, value in saved.items())
    return saved == current
