"""What decoding costs a whole detection, and how that grows with the symbols."""

import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

from unfolded_gamp.api.detection import DetectOptions, run_detection
from unfolded_gamp.api.simulation import record, simulate
from unfolded_gamp.benchmark.probes import in_new_process, peak_gigabytes, timed
from unfolded_gamp.detectors.catalogue import make_detector
from unfolded_gamp.errors import DetectionWarning
from unfolded_gamp.io.recordings import save_recording
from unfolded_gamp.io.scenarios import load_scenario
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.system.simulator import Simulator

SYMBOLS, GROWTH = 8, 10
_CELL: dict[str, Any] = {"users_per_cell": 280, "snr_db": 4.0}
# Each with its scenario, the changes to that, and its share of the frames.
CASES: dict[str, tuple[str, dict[str, Any], float]] = {
    "spread": ("cell", _CELL | {"pilot_length": 34, "antennas": 2, "p_active": 0.05, "spreading_length": 22}, 1),
    "unspread": ("cell", _CELL | {"pilot_length": 16, "antennas": 16, "p_active": 0.025}, 1),
    "seven cells": ("antennas", {"spreading_length": 30}, 0.1),
}


class _Cost(NamedTuple):
    """``gigabytes`` are those that the job has added to its process's peak. ``failures`` are lost or invented."""

    seconds: float
    gigabytes: float
    failures: int | str


def decoding_rows(frames: int, *, seed: int, device: torch.device, dtype: str) -> Iterator[dict[str, Any]]:
    """A row for each case, number of symbols and decoder. Growth is over the row with the fewer symbols."""
    for name, (base, changes, share) in CASES.items():
        scenario, count = load_scenario(base, data_symbols=SYMBOLS, **changes), max(round(share * frames), 2)
        first: dict[str, _Cost] = {}
        for symbols in (SYMBOLS, GROWTH * SYMBOLS):
            with tempfile.TemporaryDirectory() as folder:
                source = Path(folder) / "recording.npz"
                simulator = Simulator(replace(scenario, data_symbols=symbols), seed, device)
                save_recording(source, record(simulator, count, "none", destination=source))
                for decode in ("linear", "joint") if first else ("none", "linear", "joint"):
                    cost = in_new_process(_cost, source, decode, device, dtype)
                    few = first.setdefault(decode, cost)
                    grown = cost is not few
                    yield {
                        "case": name,
                        "frames": count,
                        "symbols": symbols,
                        "decode": decode,
                        "lost or invented": cost.failures,
                        "s": cost.seconds,
                        "over none": cost.seconds / first["none"].seconds,
                        "added GB": cost.gigabytes,
                        "time grows": cost.seconds / few.seconds if grown else "-",
                        "memory grows": cost.gigabytes / few.gigabytes if grown and few.gigabytes else "-",
                    }


def _cost(source: Path, decode: str, device: torch.device, dtype: str) -> _Cost:
    """As the command does it, but in one process, and without start-up."""
    options = DetectOptions(output=source.with_suffix(".csv"), decode=decode, device=device, dtype=dtype, workers=1)
    detect = partial(run_detection, receiver=Receiver(make_detector("robust")), options=options, progress=False)
    with warnings.catch_warnings(action="ignore", category=DetectionWarning):
        detect(simulate("cell", frames=4, users_per_cell=20, pilot_length=10, antennas=2, data_symbols=2))
        before = peak_gigabytes(device)
        seconds, (run, _) = timed(partial(detect, source), device)
    scores = run.scorer.summary()
    failures = [
        int(scores[key][0]) for key in ("lost_packet_rate_counts", "invented_packet_rate_counts") if key in scores
    ]
    return _Cost(seconds, peak_gigabytes(device) - before, sum(failures) if failures else "-")
