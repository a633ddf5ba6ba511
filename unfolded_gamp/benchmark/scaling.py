"""Whole commands, timed from outside: with one worker, with all, and beside a busy process."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import psutil

from unfolded_gamp.errors import require


def time_command(arguments: list[str], python: str = sys.executable, threads: int | None = None) -> tuple[float, float]:
    """Seconds with start-up, and the peak GB of all its processes, in which shared pages count once."""
    environment = os.environ | ({} if threads is None else {"OMP_NUM_THREADS": str(threads)})
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as errors:
        command = [python, "-m", "unfolded_gamp", *arguments]
        peak = 0
        started = time.perf_counter()
        process = psutil.Popen(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL, stderr=errors)
        while process.poll() is None:
            with suppress(psutil.Error):
                used = [each.memory_full_info() for each in (process, *process.children())]
                peak = max(peak, sum(getattr(each, "pss", each.rss) for each in used))
                process.wait(1)  # looking more often would slow the command down
        seconds = time.perf_counter() - started
        errors.seek(0)
        require(process.wait() == 0, f"{arguments[0]} failed: {errors.read().strip()}")
    return seconds, peak / 1e9


@contextmanager
def _busy_neighbour(present: bool) -> Iterator[None]:
    neighbour = subprocess.Popen([sys.executable, "-c", "while True: pass"]) if present else None
    try:
        yield
    finally:
        if neighbour:
            neighbour.kill()
            neighbour.wait()


class _Variant(NamedTuple):
    more_arguments: tuple[str, ...] = ()
    python: str = sys.executable
    threads: int | None = None
    busy_neighbour: bool = False


def compare_workers(arguments: list[str], repeats: int, baseline: str | None) -> dict[str, Any]:
    """Median seconds of variants that take turns. ``baseline`` is the Python of another installation."""
    variants = {
        "one worker": _Variant(more_arguments=("workers=1",)),
        "all workers": _Variant(),
        "beside a busy process": _Variant(busy_neighbour=True),
    }
    if baseline:
        variants["baseline"] = _Variant(python=baseline)
        variants["baseline, busy, one thread"] = _Variant(python=baseline, threads=1, busy_neighbour=True)
    found: dict[str, list[tuple[float, float]]] = {name: [] for name in variants}
    for _ in range(repeats):
        for name, variant in variants.items():
            with _busy_neighbour(variant.busy_neighbour):
                found[name].append(time_command([*arguments, *variant.more_arguments], variant.python, variant.threads))
    row = {f"{name}: s": statistics.median(seconds for seconds, _ in runs) for name, runs in found.items()}
    for name in ("all workers", "baseline"):
        if name in found:
            row[f"{name}: GB"] = max(peak for _, peak in found[name])
    for name in ("one worker", "baseline"):
        if name in found:
            row[f"sooner than {name}"] = row[f"{name}: s"] / row["all workers: s"]
    return row
