"""Runs that an earlier release began on a GPU. It drew other windows there, so their scores compare with no new one."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

# The key by which a trainer's checkpoint says that its draws were those of every device.
SAME_DRAWS = "same_draws_on_every_device"
VALIDATED_ANEW = "An earlier release wrote it on a GPU, where it drew other windows, so its best step is validated anew"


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
