"""Which hardware ran an evaluation's trials. Counts from all of it are pooled, but times never are."""

import platform
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import torch

# Of batches from earlier releases, of which only a CPU's are reused.
_UNRECORDED = "cpu (not recorded)"

Batches = Sequence[Mapping[str, Any]]


def hardware_name(device: torch.device) -> str:
    """Such as ``cuda (NVIDIA H100)``."""
    return f"{device.type} ({torch.cuda.get_device_name(device) if device.type == 'cuda' else _processor()})"


@cache
def _processor() -> str:
    with suppress(OSError):
        if found := re.search(r"^model name\s*: (.+)", Path("/proc/cpuinfo").read_text(), re.MULTILINE):
            return " ".join(found[1].split())
    return platform.processor() or platform.machine()


def _ran_on(batch: Mapping[str, Any], label: str) -> str:
    return batch.get("hardware", {}).get(label, _UNRECORDED)


def hardware_of(batches: Batches) -> list[str]:
    """All that ran any of them. First comes that which ran the most detectors, and then the most trials."""
    labels: dict[str, set[str]] = {}
    trials: dict[str, int] = {}
    for batch in batches:
        for label in batch["arms"]:
            name = _ran_on(batch, label)
            labels.setdefault(name, set()).add(label)
            trials[name] = trials.get(name, 0) + batch["trials"]
    return sorted(labels, key=lambda name: (-len(labels[name]), -trials[name], name))


def times_of(batches: Batches, labels: Sequence[str]) -> dict[str, Any]:
    """One detector's, whose training seeds have these ``labels``, on the first of `hardware_of` that ran it.

    If other hardware ran it too, ``seconds_by_hardware`` has all of them.
    """
    by_hardware = {}
    for name in hardware_of(batches):
        own = [(batch, label) for batch in batches for label in labels if _ran_on(batch, label) == name]
        if own:
            seconds = sum(sum(batch["arms"][label]["seconds"]) for batch, label in own)
            trials = sum(batch["trials"] for batch, _ in own)
            by_hardware[name] = {"seconds": seconds / len(labels), "seconds_per_trial": seconds / trials}
    name, times = next(iter(by_hardware.items()))
    return times | {"timed_on": name} | ({"seconds_by_hardware": by_hardware} if len(by_hardware) > 1 else {})
