"""Whole commands, timed from outside: with one worker, with all, and beside a busy process."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil

from unfolded_gamp.errors import require


def time_command(arguments: list[str], python: str = sys.executable, threads: int | None = None) -> tuple[float, float]:
    """Seconds with start-up, and the peak GB of all its processes, in which shared pages count once."""
    environment = os.environ | ({} if threads is None else {"OMP_NUM_THREADS": str(threads)})
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as errors:
        started, peak, command = time.perf_counter(), 0, [python, "-m", "unfolded_gamp", *arguments]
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


def compare_workers(arguments: list[str], repeats: int, baseline: str | None) -> dict[str, Any]:
    """Median seconds of variants that take turns. ``baseline`` is the Python of another installation."""
    # Further arguments, the Python, its threads, and whether a busy process runs beside it.
    variants: dict[str, Any] = {
        "one worker": (["workers=1"], sys.executable, None, False),
        "all workers": ([], sys.executable, None, False),
        "beside a busy process": ([], sys.executable, None, True),
    }
    if baseline:
        variants |= {"baseline": ([], baseline, None, False), "baseline, busy, one thread": ([], baseline, 1, True)}
    found: dict[str, list[tuple[float, float]]] = {name: [] for name in variants}
    for name in [*variants] * repeats:
        more, python, threads, busy = variants[name]
        with _busy_neighbour(busy):
            found[name].append(time_command([*arguments, *more], python, threads))
    row = {f"{name}: s": statistics.median(seconds for seconds, _ in runs) for name, runs in found.items()}
    row |= {
        f"{name}: GB": max(peak for _, peak in found[name]) for name in ("all workers", "baseline") if name in found
    }
    return row | {
        f"sooner than {name}": row[f"{name}: s"] / row["all workers: s"]
        for name in ("one worker", "baseline")
        if name in found
    }
