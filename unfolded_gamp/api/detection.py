"""The detect command's work, from Python."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from unfolded_gamp.api.files import FIGURE_SUFFIXES, RecordingOptions, prepared
from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.catalogue import make_detector
from unfolded_gamp.errors import require, require_at_least
from unfolded_gamp.hardware import resolve_device, resolve_dtype, standard_arithmetic
from unfolded_gamp.io.detections import SUFFIXES, DetectionWriter, job_arrays
from unfolded_gamp.io.scenarios import detector_keywords
from unfolded_gamp.keywords import checked, keywords_of
from unfolded_gamp.receiver.fit.findings import Fit
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.job import DetectionJob, JobOptions
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.system.recording import Recording
from unfolded_gamp.workers import using_cores

if TYPE_CHECKING:
    from matplotlib.figure import Figure  # it takes a while to import, and detection draws nothing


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
        activity: [T, N] bool, the truth, if the recording holds it.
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
    activity: np.ndarray | None = None

    def __repr__(self) -> str:
        from unfolded_gamp.reports.tables import score_lines

        frames, users = self.active.shape
        lines = [
            f"Result: {frames:,} frames of {users:,} users, {self.active.sum() / frames:.1f} active in a frame",
            f"{self.converged.sum()} of {len(self.converged)} windows converged; fit: {self.fit.verdict}",
            *(f"Learned {name}: {np.median(value):.4g}" for name, value in self.learned.items()),
        ]
        return "\n".join([*lines, *score_lines(self.scores)])

    def plot(self) -> "Figure":
        """Who is active in each frame; with the truth, the hits, misses and false alarms."""
        from unfolded_gamp.reports.plots import plot_activity

        return plot_activity(self.active, self.activity)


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
    job, writer = run_detection(recording, receiver, settings, progress, in_memory=True)
    assert writer is not None
    arrays: dict[str, Any] = {name: spool.mapped() for name, spool in writer.spools.items()} | job_arrays(job)
    kept = {name: arrays[name] for name in keywords_of(Result) if name in arrays}
    if job.recording.activity is not None:
        kept["activity"] = np.stack(list(job.recording.activity))
    return Result(**kept, learned=job.learned, scores=job.scores(), fit=job.fit)


@standard_arithmetic()
def run_detection(
    source: Recording | str | Path,
    receiver: Receiver,
    options: DetectOptions,
    progress: bool,
    in_memory: bool = False,
    shared: bool = False,
) -> tuple[DetectionJob, DetectionWriter | None]:
    """Detect, and write the outputs and the map. Whatever can be refused is refused first.

    Of the ranks that run a ``shared`` job, only the first writes and returns a writer.
    """
    device, dtype = resolve_device(options.device), resolve_dtype(options.dtype)
    with using_cores(options.workers, device):
        recording, site = options.load(source)
        if site is not None:
            recording = site.applied_to(recording, keep=options.statistics)
        outputs = prepared(options.output, SUFFIXES, {"the input": source, "the survey": options.survey})
        if maps := prepared(options.map, FIGURE_SUFFIXES):
            placed = recording.ap_positions is not None and recording.user_positions is not None
            require(placed, "map needs ap_positions and user_positions in the recording")
            last = recording.n_frames - 1
            require(0 <= options.map_frame <= last, f"map_frame={options.map_frame} must be from 0 to {last}")
        receiver.detector.to(device)
        receiver.batch_size, receiver.workers = options.batch_size, options.workers
        job = DetectionJob(recording, receiver, options, device, dtype, shared)
        del recording  # the job keeps only the pilots that it needs
        if shared and os.environ["RANK"] != "0":
            for _ in job.run():
                pass
            return job, None
        writer = DetectionWriter(outputs, in_memory)
        writer.write(job, options.responses, progress)
        for path in maps:
            _draw_map(job, writer, path, options.map_frame)
    return job, writer


def _draw_map(job: DetectionJob, writer: DetectionWriter, path: Path, frame: int) -> None:
    from unfolded_gamp.reports.figures import save_figure
    from unfolded_gamp.reports.plots import plot_map

    recording = job.recording
    assert recording.ap_positions is not None and recording.user_positions is not None
    active = next(islice(writer.spools["active"], frame, None))
    truth = None if recording.activity is None else next(islice(recording.activity, frame, None))
    title = f"{job.receiver.detector.name}, frame {frame}"
    save_figure(plot_map(recording.ap_positions, recording.user_positions, active, truth, title), path, [path.suffix])
