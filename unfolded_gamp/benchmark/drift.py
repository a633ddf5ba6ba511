"""What learning the drift costs, at the two lengths of a PRACH preamble."""

import statistics
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from unfolded_gamp.api.detection import detect
from unfolded_gamp.api.simulation import record
from unfolded_gamp.benchmark.probes import timed
from unfolded_gamp.errors import DetectionWarning
from unfolded_gamp.io.scenarios import load_scenario
from unfolded_gamp.system.simulator import Simulator

LENGTHS = (139, 839)
_FRAMES = 32
# One cell of `small` with two antennas: a crowd with small offsets, and few users who are up to several cycles off.
_CASES: dict[str, dict[str, Any]] = {
    "1,000 users, frequency offsets of 0.1": {"users_per_cell": 1000, "p_active": 0.05, "frequency_offset": 0.1},
    "64 Zadoff-Chu pilots, timing offsets of 4": {"users_per_cell": 64, "pilots": "zadoff_chu", "timing_offset": 4.0},
}


def drift_rows(length: int, *, repeats: int, seed: int, device: torch.device, dtype: str) -> Iterator[dict[str, Any]]:
    """`detect` on one worker, in turns with the true correlation and without."""
    for name, changes in _CASES.items():
        simulator = Simulator(load_scenario("small", tiers=1, antennas=2, pilot_length=length, **changes), seed, device)
        untold = replace(record(simulator, _FRAMES, "none"), pilot_correlation=None)
        correlation = simulator.channel_model(simulator.deployment("recording")).pilot_correlation
        assert correlation is not None
        recordings = {"known": replace(untold, pilot_correlation=correlation.cpu().numpy()), "auto": untold}
        run = partial(detect, device=str(device), dtype=dtype, workers=1)
        times: dict[str, list[float]] = {key: [] for key in recordings}
        errors: dict[str, int] = {}
        with warnings.catch_warnings(action="ignore", category=DetectionWarning):
            for _ in range(repeats):
                for key, recording in recordings.items():
                    elapsed, result = timed(partial(run, recording), device)
                    times[key].append(elapsed)
                    count, _ = result.scores["edr_counts"]
                    errors.setdefault(key, int(count))
        seconds = {key: statistics.median(values) for key, values in times.items()}
        yield {
            "L": length,
            "cell": name,
            **{f"{key}: s": value for key, value in seconds.items()},
            "ratio": seconds["auto"] / seconds["known"],
            **{f"{key}: errors": count for key, count in errors.items()},
        }
