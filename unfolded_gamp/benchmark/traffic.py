"""What a traffic model costs a whole detection, and how that grows with the users and the frames."""

import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from unfolded_gamp.api.detection import DetectOptions, run_detection
from unfolded_gamp.api.simulation import record
from unfolded_gamp.benchmark.probes import in_new_process, peak_gigabytes, timed
from unfolded_gamp.detectors.robust import RobustDetector
from unfolded_gamp.errors import DetectionWarning
from unfolded_gamp.io.recordings import save_recording
from unfolded_gamp.io.scenarios import load_scenario
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.system.simulator import Simulator

# One cell of the size of a harbour's ship radios, with about 32 users active in a frame.
CELL: dict[str, Any] = {"users_per_cell": 1200, "pilot_length": 56, "antennas": 4, "p_active": 0.027, "snr_db": -3.0}
GROWTH = 10
# A cell that is grown also gets harder. At a fixed number of iterations, its time shows the size alone.
_FIXED_ITERATIONS = 12
_MODES = ("markov", "general", "learn")


def traffic_rows(
    scenario: Scenario, frames: int, *, seed: int, device: torch.device, dtype: str
) -> Iterator[dict[str, Any]]:
    """On timers: in the ``scenario``, in `CELL` over three times the ``frames``, and in that cell as it grows."""
    cell = load_scenario("cell", traffic="periodic", **CELL)
    crowded = replace(cell, users_per_cell=GROWTH * cell.users_per_cell, p_active=cell.p_active / GROWTH)
    cases = [
        (replace(scenario, traffic="periodic"), frames, None),
        (cell, 3 * frames, None),
        (cell, 3 * frames, _FIXED_ITERATIONS),
        (crowded, 3 * frames, _FIXED_ITERATIONS),
        (cell, 3 * GROWTH * frames, _FIXED_ITERATIONS),
    ]
    for each, count, iterations in cases:
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder) / "recording.npz"
            save_recording(source, record(Simulator(each, seed, device), count, "none", destination=source))
            rows = {mode: in_new_process(_detect, source, mode, iterations, device, dtype) for mode in _MODES}
        case = {"scenario": each.name, "frames": count, "iterations": iterations or "to settle"}
        for mode, row in rows.items():
            yield {**case, "traffic": mode, **row, "over markov": row["s"] / rows["markov"]["s"]}


def _detect(source: Path, traffic: str, iterations: int | None, device: torch.device, dtype: str) -> dict[str, Any]:
    """As the command does it, in bounded memory, but in one process and without the imports."""
    options = DetectOptions(output=source.with_suffix(".csv"), traffic=traffic, device=device, dtype=dtype, workers=1)
    receiver = Receiver(RobustDetector() if iterations is None else RobustDetector(iterations, tolerance=0))
    with warnings.catch_warnings(action="ignore", category=DetectionWarning):
        seconds, (detected, _) = timed(partial(run_detection, source, receiver, options, progress=False), device)
    errors, _ = detected.scorer.summary()["edr_counts"]
    users = detected.deployed.deployment.n_users
    return {"users": users, "errors": int(errors), "s": seconds, "peak GB": peak_gigabytes(device)}
