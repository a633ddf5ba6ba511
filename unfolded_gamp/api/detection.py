"""The commands' work, from Python."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.catalogue import make_detector
from unfolded_gamp.errors import require, require_at_least, require_choice
from unfolded_gamp.evaluation.state_evolution import Prediction, evolve
from unfolded_gamp.hardware import require_memory, resolve_device, resolve_dtype
from unfolded_gamp.io.cleaning import clean_recording
from unfolded_gamp.io.recordings import load_recording
from unfolded_gamp.io.scenarios import load_scenario, make_simulator
from unfolded_gamp.io.surveys import load_survey
from unfolded_gamp.io.writers import Spool, require_room
from unfolded_gamp.receiver.fit.findings import Fit
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.job import DetectionJob, JobOptions
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.receiver.survey.result import Survey
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.system.recording import Recording
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.system.seeding import make_generator
from unfolded_gamp.system.simulator import Simulator

_DENSE_TRUTH_BYTES = 256e6


@dataclass(frozen=True)
class Result:
    """NumPy arrays, in the input's units, with indices from 0.

    Attributes:
        llr: [T, N], posterior log-odds of activity.
        active: [T, N] bool.
        links: [E, 2], user and AP.
        estimates: [T, E, M] complex.
        converged, iterations: one value per window.
        mean_latency: in frames.
        learned: the statistics that the recording lacked.
        scores: rates, intervals and NMSE, as far as the recording holds the truth.
        fit: the fit check's figures for each AP, and its findings.
    """

    llr: np.ndarray
    active: np.ndarray
    links: np.ndarray
    estimates: np.ndarray
    converged: np.ndarray
    iterations: np.ndarray
    mean_latency: float
    learned: dict[str, Any]
    scores: dict[str, Any]
    fit: Fit = field(default_factory=Fit)


def detect(
    recording: Recording | str | Path,
    detector: Detector | str = "robust",
    *,
    window: Window | None = None,
    fronthaul: Fronthaul | None = None,
    threshold: float | None = None,
    false_alarm: float | None = None,
    strongest_aps: int | None = None,
    gain_scale_db: float | str | None = None,
    survey: Survey | str | Path | None = None,
    names: Mapping[str, str | None] | None = None,
    axes: Mapping[str, Sequence[str] | None] | None = None,
    device: str | torch.device = "auto",
    dtype: str | torch.dtype = "float32",
    **options: Any,
) -> Result:
    """Decide every frame of a recording, or of a file that holds one.

    ``options`` go to `make_detector`, for example ``iterations=20`` or ``checkpoint="paper"``. See
    `job.JobOptions` for ``threshold``, ``false_alarm``, ``strongest_aps`` and ``gain_scale_db``, and
    `load_recording` for ``names`` and ``axes``. A ``survey`` replaces the recording's statistics with its own.
    """
    place, precision = resolve_device(device), resolve_dtype(dtype)
    if isinstance(recording, Recording):
        require(not names and not axes, "names and axes describe a file; a Recording has its own names and order")
        recording = clean_recording(recording)
    else:
        recording = load_recording(recording, names, axes=axes, lazy=True)
    if survey is not None:
        recording = load_survey(survey).applied_to(recording)
    require(isinstance(detector, str) or not options, f"{', '.join(options)} cannot change a detector that is built")
    built = make_detector(detector, **options) if isinstance(detector, str) else detector
    receiver = Receiver(built.to(place), window or Window(), fronthaul or Fronthaul(), options.get("iterations"))
    choices = JobOptions(threshold, false_alarm, strongest_aps, gain_scale_db=gain_scale_db)
    job = DetectionJob(recording, receiver, choices, place, precision)
    size = recording.n_frames * job.network.n_links * job.deployment.antennas * 4 * precision.itemsize
    require_memory(size, "the result (the detect command writes it in bounded memory)")
    parts = [[value[0].cpu().numpy() for value in (part.llr, part.active, part.estimates)] for part in job.run()]
    llr, active, estimates = (np.concatenate(column) for column in zip(*parts, strict=True))
    return Result(
        llr=llr,
        active=active,
        links=job.deployment.links.pairs.cpu().numpy(),
        estimates=estimates,
        converged=np.array(job.windows.converged),
        iterations=np.array(job.windows.iterations),
        mean_latency=receiver.mean_latency,
        learned=job.learned,
        scores=job.scores(),
        fit=job.fit,
    )


def _simulator(scenario: Scenario | str, seed: int, device: str | torch.device, changes: dict[str, Any]) -> Simulator:
    chosen = load_scenario(scenario, **changes) if isinstance(scenario, str) else replace(scenario, **changes)
    return make_simulator(chosen, seed, resolve_device(device))


def simulate(
    scenario: Scenario | str = "small",
    frames: int = 20,
    *,
    seed: int = 0,
    channels: str = "auto",
    device: str | torch.device = "auto",
    **changes: Any,
) -> Recording:
    """A recording with its truth, in watts. ``changes`` are fields of `Scenario`; see `record` for ``channels``."""
    return record(_simulator(scenario, seed, device, changes), frames, channels)


def record(simulator: Simulator, frames: int, channels: str = "auto", destination: Path | None = None) -> Recording:
    """Draw a recording from a split that training and evaluation never use.

    Args:
        channels: the true channels to keep: ``dense``, ``links``, ``none``, or ``auto`` for dense up to 256 MB.
        destination: the file that it is meant for. The frames then wait on that disk, not in memory.
    """
    require_at_least("frames", frames, 1)
    require_choice("channels", channels, ("auto", "dense", "links", "none"))
    deployment = simulator.deployment("recording")
    per_pair = frames * deployment.antennas * deployment.sample_dtype.itemsize
    sizes = {"received": per_pair * deployment.n_aps * deployment.pilot_length, "activity": frames * deployment.n_users}
    dense = per_pair * deployment.n_users * deployment.n_aps
    if channels == "dense" or (channels == "auto" and dense <= _DENSE_TRUTH_BYTES):
        sizes["channels"] = dense
    elif channels != "none":
        sizes["link_channels"] = per_pair * len(deployment.links)
    total = sum(sizes.values())
    require_memory(2 * total / (frames if destination else 1), f"a recording of {frames:,} frames")
    if destination:
        require_room(destination, f"a recording of {frames:,} frames", total)
    stores: dict[str, Any] = {name: Spool(destination.parent) if destination else [] for name in sizes}
    for draw in islice(simulator.frames(deployment, "recording", 0, dense="channels" in sizes), frames):
        for name, store in stores.items():
            store.extend(getattr(draw, name)[None].cpu().numpy())
    arrays = stores if destination else {name: np.stack(store) for name, store in stores.items()}
    return Recording.of_deployment(deployment, **arrays)


def predict(
    scenario: Scenario | str = "paper",
    *,
    window: Window | None = None,
    fronthaul: Fronthaul | None = None,
    iterations: int = 50,
    seed: int = 0,
    device: str | torch.device = "auto",
    **changes: Any,
) -> Prediction:
    """State evolution on one deployment: EDR and MSE by iteration, with no pilot matrix formed."""
    simulator = _simulator(scenario, seed, device, changes)
    generator = make_generator(simulator.device, seed, "test", "evolution", 0)
    return evolve(simulator.deployment(), generator, window or Window(), fronthaul or Fronthaul(), iterations)
