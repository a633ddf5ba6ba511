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


def _seconds(action: Callable[[], Any], device: torch.device) -> float:
    seconds, _ = timed(action, device)
    return seconds


def median_seconds(actions: Mapping[str, Callable[[], Any]], repeats: int, device: torch.device) -> dict[str, float]:
    """The actions take turns, so that a slow spell of the machine falls on all of them."""
    samples: dict[str, list[float]] = {name: [] for name in actions}
    for _ in range(repeats):
        for name, action in actions.items():
            samples[name].append(_seconds(action, device))
    return {name: statistics.median(seconds) for name, seconds in samples.items()}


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
            before = after
            seconds = _seconds(action, device)
            after = median_seconds(floors, 3, device)
            ratios = {floor: 2 * seconds / (before[floor] + after[floor]) for floor in floors}
            samples[name].append({"seconds": seconds, **ratios})
    return {name: _medians(rows) for name, rows in samples.items()}


def _medians(rows: list[dict[str, float]]) -> dict[str, float]:
    return {key: statistics.median(row[key] for row in rows) for key in rows[0]}


def peak_gigabytes(device: torch.device) -> float:
    """The most that this process has held so far: on the GPU, or resident."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 1e9
    if sys.platform == "linux":
        # Unlike ru_maxrss, this does not start from the parent's peak.
        status = Path("/proc/self/status").read_text()
        kilobytes = int(status.split("VmHWM:")[1].split()[0])
        return kilobytes * 1024 / 1e9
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
        if not function.is_view and "_unsafe_view" not in function.name():
            self.count += 1
        return function(*args, **(kwargs or {}))
