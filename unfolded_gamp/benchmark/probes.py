"""Timers, peak memory and kernel counts."""

import multiprocessing
import statistics
import sys
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import psutil
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from unfolded_gamp.hardware import clock


def timed(action: Callable[[], Any], device: torch.device) -> tuple[float, Any]:
    started = clock(device)
    result = action()
    return clock(device) - started, result


def median_seconds(actions: Mapping[str, Callable[[], Any]], repeats: int, device: torch.device) -> dict[str, float]:
    """The actions take turns, so that a slow spell of the machine falls on all of them."""
    rounds = [{name: timed(action, device)[0] for name, action in actions.items()} for _ in range(repeats)]
    return {name: statistics.median(seconds[name] for seconds in rounds) for name in actions}


def against_floors(
    actions: Mapping[str, Callable[[], Any]],
    floors: Mapping[str, Callable[[], Any]],
    repeats: int,
    device: torch.device,
) -> dict[str, dict[str, float]]:
    """Each action's median ``seconds``, and under each floor's name its median ratio to that floor.

    The floors are timed just before and after every action, since a shared machine's speed drifts.
    """
    samples: dict[str, list[dict[str, float]]] = {name: [] for name in actions}
    after = median_seconds(floors, 3, device)
    for _ in range(repeats):
        for name, action in actions.items():
            before, seconds = after, timed(action, device)[0]
            after = median_seconds(floors, 3, device)
            ratios = {floor: 2 * seconds / (before[floor] + after[floor]) for floor in floors}
            samples[name].append({"seconds": seconds, **ratios})
    return {
        name: {key: statistics.median(row[key] for row in rows) for key in rows[0]} for name, rows in samples.items()
    }


def peak_gigabytes(device: torch.device) -> float:
    """The most that this process has held so far: on the GPU, or resident."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 1e9
    if sys.platform == "linux":
        # Unlike ru_maxrss, this does not start from the parent's peak.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    memory = psutil.Process().memory_info()
    return getattr(memory, "peak_wset", memory.rss) / 1e9


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """So that a peak belongs to one job alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


class KernelCounter(TorchDispatchMode):
    """Counts the operations that compute. On CUDA each launches about one kernel; views launch none."""

    count = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not function.is_view and "_unsafe_view" not in function.name()
        return function(*args, **(kwargs or {}))
