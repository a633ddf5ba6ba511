"""What ``model=learn`` costs a whole detection, and how that grows with the frames and the links."""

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
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.system.simulator import Simulator

# Seven small cells of `urban`, in which the median user arrives about 2 dB below the noise. Each user has seven links,
# so with more cells the links grow and the load stays.
DISTRICT: dict[str, Any] = {
    "users_per_cell": 50,
    "pilot_length": 20,
    "antennas": 3,
    "p_active": 0.06,
    "snr_db": -8.0,
    "coverage": "strongest",
    "strongest_aps": 7,
}
# Fixed devices on timers, with cheap oscillators, whose gains come from a planning tool.
DEPARTURES: dict[str, Any] = {"steady_share": 0.9, "traffic": "periodic", "frequency_offset": 0.1, "gain_error_db": 5.0}
# Covariances of full rank on a large array, where a layer costs most.
ARRAY: dict[str, Any] = {"users_per_cell": 300, "pilot_length": 20, "antennas": 16, "antenna_correlation": 0.7}
GROWTH = 10
# 91 cells, the first size with ten times the links of seven.
GROWN_TIERS = 6
# A live stream cannot run in parallel segments.
_WINDOWS = {"stored": Window(), "live": Window(streaming=True, segment=0)}


class _Case(NamedTuple):
    """``grown`` marks a larger version of the first case."""

    name: str
    scenario: Scenario
    frames: int
    grown: bool = False


class _Cost(NamedTuple):
    """``gigabytes`` are those that the job has added to its process's peak."""

    seconds: float
    gigabytes: float
    errors: int
    links: int


def site_rows(frames: int, *, seed: int, device: torch.device, dtype: str) -> Iterator[dict[str, Any]]:
    """A row for each case, stored and live. Growth is that of ``model=learn``, over the first case."""
    first: dict[str, _Cost] = {}
    for case in _cases(frames):
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder) / "recording.npz"
            simulator = Simulator(case.scenario, seed, device)
            save_recording(source, record(simulator, case.frames, "none", destination=source))
            for name, window in _WINDOWS.items():
                plain = in_new_process(_cost, source, None, window, device, dtype)
                learned = in_new_process(_cost, source, "learn", window, device, dtype)
                base = first.setdefault(name, learned)
                yield {
                    "site": case.name,
                    "links": learned.links,
                    "frames": case.frames,
                    "run": name,
                    "plain: errors": plain.errors,
                    "learn: errors": learned.errors,
                    "plain: s": plain.seconds,
                    "learn: s": learned.seconds,
                    "ratio": learned.seconds / plain.seconds,
                    "learn: added GB": learned.gigabytes,
                    "time grows": learned.seconds / base.seconds if case.grown else "-",
                    "memory grows": learned.gigabytes / base.gigabytes if case.grown and base.gigabytes else "-",
                }


def _cases(frames: int) -> list[_Case]:
    district = load_scenario("urban", **DISTRICT, **DEPARTURES)
    return [
        _Case("district", district, frames),
        _Case("more frames", district, GROWTH * frames, grown=True),
        _Case("more cells", replace(district, tiers=GROWN_TIERS), frames, grown=True),
        _Case("the paper's model", load_scenario("urban", **DISTRICT), frames),
        _Case("correlated array", load_scenario("cell", **ARRAY), frames),
    ]


def _cost(source: Path, model: str | None, window: Window, device: torch.device, dtype: str) -> _Cost:
    """As the command does it, but in one process. Start-up is left out, since it would hide a small job's growth."""
    options = DetectOptions(output=source.with_suffix(".csv"), model=model, device=device, dtype=dtype, workers=1)
    detect = partial(run_detection, receiver=Receiver(make_detector("unfolded"), window), options=options)
    with warnings.catch_warnings(action="ignore", category=DetectionWarning):
        detect(simulate("cell", frames=10, users_per_cell=20, pilot_length=10, antennas=2), progress=False)
        before = peak_gigabytes(device)
        seconds, (run, _) = timed(partial(detect, source, progress=False), device)
    errors, _ = run.scorer.summary()["edr_counts"]
    return _Cost(seconds, peak_gigabytes(device) - before, int(errors), len(run.deployed.deployment.links))
