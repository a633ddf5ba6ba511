"""A checkpoint from a user's own training loop."""

from pathlib import Path

from unfolded_gamp import __version__
from unfolded_gamp.atomic import prepare_file
from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.baselines.tied import TiedBaseline
from unfolded_gamp.detectors.checkpoints import pack, save_checkpoint
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.saved_parts import parts_of
from unfolded_gamp.detectors.trainable import TrainableDetector
from unfolded_gamp.errors import require, warn
from unfolded_gamp.gamp.controls import HIGHEST, LOWEST, Controls
from unfolded_gamp.model.saved.weights import copy_of, require_finite_weights
from unfolded_gamp.parts import is_built_in

# What a checkpoint says of the run that made it. The user's loop has outdated the rest.
_STILL_TRUE = ("settings",)


def save_detector(path: str | Path, detector: Detector) -> None:
    """Write a detector with its parts and all their weights, atomically, for ``checkpoint=`` and `make_detector`.

    The file holds no code: loading needs your classes to be defined. A control that the optimiser has taken out of its
    range is saved at that range's end, with a warning.
    """
    require(
        isinstance(detector, Detector) and _is_worth_saving(detector),
        "save_detector takes a path and then an unfolded detector, your own, or one with a part of your choice; "
        f"got {type(detector).__name__}",
    )
    path, saved = Path(path).expanduser(), copy_of(detector)
    prepare_file(path, (path.suffix.lower(),))
    if outside := _keep_in_range(saved):
        warn(f"{' and '.join(outside)} left the allowed range, and {path} has the nearest allowed values")
    earlier = getattr(detector, "provenance", {})
    saved.provenance = {key: earlier[key] for key in _STILL_TRUE if key in earlier} | {
        "command": "unfolded_gamp.save_detector",
        "earlier_commands": list(filter(None, [*earlier.get("earlier_commands", []), earlier.get("command")])),
        "version": __version__,
    }
    for part in pack(saved).get("parts", []):
        require_finite_weights(part.get("weights", {}), part["class"])
    save_checkpoint(path, saved)


def _is_worth_saving(detector: Detector) -> bool:
    """Our other detectors are had by their names."""
    if isinstance(detector, TrainableDetector | TiedBaseline):
        return True
    if not is_built_in(detector) or type(detector) is LayeredDetector:
        return True
    return isinstance(detector, LayeredDetector) and bool(parts_of(detector) or detector.own_parts())


def _keep_in_range(detector: Detector) -> list[str]:
    """Returns the names of the controls that had to be moved."""
    moved: set[str] = set()
    for stack in detector.stacks.values() if isinstance(detector, LayeredDetector) else ():
        for layer in stack.trained_layers:
            require(
                layer.values.isfinite().all(), f"a control of stack {stack.name} is NaN or Inf, so nothing was saved"
            )
            controls = zip(Controls._fields, layer.values.tolist(), LOWEST, HIGHEST, strict=True)
            for name, value, lowest, highest in controls:
                ignored = layer.first and name in ("damping", "evidence_damping")
                if not ignored and not lowest - 1e-6 <= value <= highest + 1e-6:
                    moved.add(name)
            layer.keep_in_range()
    return sorted(moved)
