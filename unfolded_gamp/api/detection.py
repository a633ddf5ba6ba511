"""The detect command's work, from Python."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_gamp.api.files import FIGURE_SUFFIXES, RecordingOptions, prepared
from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.catalogue import make_detector
from unfolded_gamp.errors import require, require_at_least
from unfolded_gamp.hardware import require_memory, resolve_device, resolve_dtype, standard_arithmetic
from unfolded_gamp.io.detections import SUFFIXES, DetectionWriter, job_arrays
from unfolded_gamp.io.scenarios import detector_keywords
from unfolded_gamp.io.surveys import load_survey
from unfolded_gamp.io.writers import require_room
from unfolded_gamp.keywords import checked, keywords_of
from unfolded_gamp.progress import progress_bar
from unfolded_gamp.receiver.fit.findings import Fit
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.job import DetectionJob, JobOptions
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.system.recording import Recording
from unfolded_gamp.workers import using_cores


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
        pilot_correlation: [L, L], the drift along the pilot that was given or learned; None for constant channels.
        delays: [T, N], the symbols by which each active user started late, and -1 for the others; with ``max_delay``.
        response_index, responses: [K, 3] and [K, L, M] complex: the frame, user and AP of each active link, and its
            channel along the pilot; with ``responses=True``.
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
    pilot_correlation: np.ndarray | None = None
    delays: np.ndarray | None = None
    response_index: np.ndarray | None = None
    responses: np.ndarray | None = None


@dataclass(kw_only=True)
class DetectOptions(RecordingOptions, JobOptions):
    """The settings of conf/detect.yaml, apart from the input and the detector, window and fronthaul."""

    batch_size: int | None = None
    map: Any = None
    map_frame: int = 0
    workers: int | str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_at_least("seed", self.seed, 0)
        if self.batch_size is not None:
            require_at_least("batch_size", self.batch_size, 1)


@checked(DetectOptions, detector_keywords, detector=detector_keywords, window=Window, fronthaul=Fronthaul)
def detect(
    recording: Recording | str | Path,
    detector: Detector | Mapping[str, Any] | str = "auto",
    *,
    window: Window | None = None,
    fronthaul: Fronthaul | None = None,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Decide every frame of a recording, or of a file that holds one.

    Args:
        detector: built, a name, or the arguments of `make_detector`. ``auto`` is ``robust``, or ``unfolded`` where
            there is a ``checkpoint``.
        options: the settings of conf/detect.yaml, such as ``p_active=0.05`` or ``output="result.mat"``, and the
            detector's, such as ``iterations=20``.
    """
    settings = DetectOptions(**{key: options.pop(key) for key in keywords_of(DetectOptions) if key in options})
    options = {key: value for key, value in options.items() if value is not None}
    if not isinstance(detector, str | Mapping):
        require(not options, f"{', '.join(options)} cannot change a detector that is built")
    else:
        options = {**({"name": detector} if isinstance(detector, str) else detector), **options}
        if options.get("name", "auto") == "auto":
            options["name"] = "unfolded" if options.get("checkpoint") else "robust"
        with standard_arithmetic():
            detector = make_detector(**options)
    receiver = Receiver(detector, window or Window(), fronthaul or Fronthaul(), options.get("iterations"))
    with detection_job(recording, receiver, settings) as (job, outputs):
        require_memory(2 * _estimate_bytes(job), "the result (the detect command writes it in bounded memory)")
        writer = write_results(job, DetectionWriter(outputs, in_memory=True), settings, progress)
    arrays: dict[str, Any] = {name: spool.mapped() for name, spool in writer.spools.items()} | job_arrays(job)
    kept = {name: arrays[name] for name in keywords_of(Result) if name in arrays}
    return Result(**kept, learned=job.learned, scores=job.scores(), fit=job.fit)


@contextmanager
def detection_job(
    source: Recording | str | Path, receiver: Receiver, options: DetectOptions, shared: bool = False
) -> Iterator[tuple[DetectionJob, list[Path]]]:
    """The job, ready to run on its cores, and its outputs. Whatever can be refused is refused first."""
    device, dtype = resolve_device(options.device), resolve_dtype(options.dtype)
    with using_cores(options.workers, device), standard_arithmetic():
        site = None if options.survey is None else load_survey(options.survey)
        recording = options.load(source, site, options.gain_scale_db is not None)
        if site is not None:
            recording = site.applied_to(recording, keep=options.statistics)
        outputs = prepared(options.output, SUFFIXES, {"the input": source, "the survey": options.survey})
        if prepared(options.map, FIGURE_SUFFIXES):
            placed, frames = (
                recording.ap_positions is not None and recording.user_positions is not None,
                recording.n_frames,
            )
            require(placed, "map needs ap_positions and user_positions in the recording")
            require(0 <= options.map_frame < frames, f"map_frame={options.map_frame} must be from 0 to {frames - 1}")
        receiver.detector.to(device)
        receiver.batch_size, receiver.workers = options.batch_size, options.workers
        job = DetectionJob(recording, receiver, options, device, dtype, shared)
        del recording  # the job keeps only the pilots that it needs
        yield job, outputs


def write_results(
    job: DetectionJob, writer: DetectionWriter, options: DetectOptions, progress: bool
) -> DetectionWriter:
    """Run the job into ``writer``, and write its outputs and the map."""
    require(writer.with_estimates or not options.responses, "responses=true needs an output in .npz or .mat")
    for path in writer.paths:
        if path.suffix.lower() != ".csv":
            require_room(path, "estimates", _estimate_bytes(job))
    with progress_bar(job.recording.n_frames, "frame", "detect", progress) as bar:
        for part in job.run():
            writer.add(part, job.responses(part) if options.responses else None)
            bar.update(part.llr.shape[1])
    writer.finish(job_arrays(job))
    for path in prepared(options.map, FIGURE_SUFFIXES):
        _draw_map(job, writer, path, options.map_frame)
    return writer


def _estimate_bytes(job: DetectionJob) -> int:
    return job.recording.n_frames * len(job.deployment.links) * job.deployment.antennas * 2 * job.network.dtype.itemsize


def _draw_map(job: DetectionJob, writer: DetectionWriter, path: Path, frame: int) -> None:
    from unfolded_gamp.reports.figures import save_figure
    from unfolded_gamp.reports.plots import plot_map

    recording = job.recording
    assert recording.ap_positions is not None and recording.user_positions is not None
    active = next(islice(writer.spools["active"], frame, None))
    truth = None if recording.activity is None else next(islice(recording.activity, frame, None))
    title = f"{job.receiver.detector.name}, frame {frame}"
    save_figure(plot_map(recording.ap_positions, recording.user_positions, active, truth, title), path, [path.suffix])
