"""A checkpoint from a user's own training loop."""

from copy import deepcopy
from pathlib import Path

from unfolded_gamp import __version__
from unfolded_gamp.atomic import prepare_file
from unfolded_gamp.detectors.checkpoints import save_checkpoint
from unfolded_gamp.detectors.trainable import TrainableDetector
from unfolded_gamp.errors import InputError, require, warn
from unfolded_gamp.gamp.controls import HIGHEST, LOWEST, Controls

# What a checkpoint says of the run that made it. The user's loop has outdated the rest.
_STILL_TRUE = ("settings",)


def save_detector(path: str | Path, detector: TrainableDetector) -> None:
    """Write an unfolded detector's controls, depth and prior, atomically, for ``checkpoint=`` and `make_detector`.

    A control that the optimiser has taken out of its range is saved at that range's end, with a warning.
    """
    if not isinstance(detector, TrainableDetector):
        raise InputError(f"save_detector takes a path and then an unfolded detector, got {type(detector).__name__}")
    for stack in detector.stacks.values():
        require(
            not stack.changed_parts(),
            f"the layers of stack {stack.name} were replaced, and a checkpoint holds no code; save its state_dict()",
        )
    path, saved = Path(path).expanduser(), deepcopy(detector)
    prepare_file(path, (path.suffix.lower(),))
    if outside := _keep_in_range(saved):
        warn(f"{' and '.join(outside)} left the allowed range, and {path} has the nearest allowed values")
    earlier = detector.provenance
    saved.provenance = {key: earlier[key] for key in _STILL_TRUE if key in earlier} | {
        "command": "unfolded_gamp.save_detector",
        "earlier_commands": list(filter(None, [*earlier.get("earlier_commands", []), earlier.get("command")])),
        "version": __version__,
    }
    save_checkpoint(path, saved)


def _keep_in_range(detector: TrainableDetector) -> list[str]:
    """Returns the names of the controls that had to be moved."""
    moved: set[str] = set()
    for stack in detector.stacks.values():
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
