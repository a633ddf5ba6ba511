"""Resumed runs whose stored validation scores compare with no new one.

An earlier release drew other windows on a GPU, and a run may go on with other settings for its validation.
"""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

# The key by which a trainer's checkpoint says that its draws were those of every device.
SAME_DRAWS = "same_draws_on_every_device"
VALIDATED_ANEW = "An earlier release wrote it on a GPU, where it drew other windows, so its best step is validated anew"
# They change the validation loss, and a resumed run may change them.
_OF_VALIDATION = ("validation_deployments", "validation_windows", "early_layer_weight")


def changed_validation(before: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    """What to tell the user, if these provenances of one run differ in how it is validated."""
    earlier, later = (each.get("recipe", {}).get("training", {}) for each in (before, now))
    changed = next((name for name in _OF_VALIDATION if name in earlier and earlier[name] != later.get(name)), None)
    return changed and f"training.{changed} has changed, so the best step is validated anew"


def has_other_draws(state: Mapping[str, Any], path: Path) -> bool:
    """Of a trainer's ``state``, from the file ``path``. Those releases left only their tensors' device to tell by."""
    if SAME_DRAWS in state:
        return not state[SAME_DRAWS]
    devices = set()

    def note(storage: Any, device: str) -> Any:
        devices.add(torch.device(device).type)
        return storage

    with warnings.catch_warnings(action="ignore"):
        torch.load(path, map_location=note, weights_only=True)
    return "cuda" in devices
