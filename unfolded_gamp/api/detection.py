"""The detect command's work: load, learn, detect and decode, check, write."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unfolded_gamp.api.detection_run import DetectionRun
from unfolded_gamp.api.files import FIGURE_SUFFIXES, RecordingOptions, prepared
from unfolded_gamp.api.result import Result
from unfolded_gamp.api.sites import (
    beside_saved_site,
    default_gains,
    saved_site,
    with_learned_site,
    with_live_site,
    with_site,
)
from unfolded_gamp.decoding.decoder import NONE
from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.catalogue import make_detector
from unfolded_gamp.detectors.traffic_choice import choose_traffic
from unfolded_gamp.diagnostics.findings import Fit
from unfolded_gamp.errors import InputError, require, require_at_least
from unfolded_gamp.hardware import resolve_device, resolve_dtype, standard_arithmetic
from unfolded_gamp.io.detections import SUFFIXES, DetectionWriter
from unfolded_gamp.io.scenarios import detector_keywords
from unfolded_gamp.io.site_models import SUFFIXES as MODEL_SUFFIXES
from unfolded_gamp.io.site_models import save_model
from unfolded_gamp.keywords import checked, keywords_of
from unfolded_gamp.learning.base import Knowledge, LearningContext
from unfolded_gamp.learning.gain_errors import mixture_of, require_gain_errors_support
from unfolded_gamp.learning.options import LEARN, LearningOptions
from unfolded_gamp.learning.site.result import SiteModel
from unfolded_gamp.learning.table import learn
from unfolded_gamp.model.activity.files import SUFFIXES as TRAFFIC_SUFFIXES
from unfolded_gamp.model.activity.files import save_traffic
from unfolded_gamp.model.model import Model
from unfolded_gamp.progress import elapsed_time, progress_bar
from unfolded_gamp.receiver.borrowing import gives_modules_back
from unfolded_gamp.receiver.deployed import ThresholdOptions
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.packets import require_method
from unfolded_gamp.receiver.receiver import ROUNDS, Receiver
from unfolded_gamp.receiver.top import require_top_fits
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.system.recording import Recording
from unfolded_gamp.workers import using_cores


@dataclass(kw_only=True)
class DetectOptions(RecordingOptions, LearningOptions, ThresholdOptions):
    """The settings of conf/detect.yaml, apart from the input and the detector, window and fronthaul."""

    traffic_output: Any = None
    model_output: Any = None
    responses: bool = False
    decode: str | None = None
    modulation: str | None = None
    batch_size: int | None = None
    map: Any = None
    map_frame: int = 0
    workers: int | str = "auto"

    def __post_init__(self) -> None:
        LearningOptions.__post_init__(self)
        ThresholdOptions.__post_init__(self)
        require_at_least("max_delay", self.max_delay or 0, 0)
        require_method(self.decode)
        require_at_least("seed", self.seed, 0)
        require(self.traffic_output is None or self.traffic == LEARN, "traffic_output needs traffic=learn")
        require(self.model_output is None or self.learns_site, "model_output needs model=learn")
        if self.model is not None and not self.learns_site:
            require(self.survey is None, "give survey or model, not both; a model holds all that a survey does")
            require(self.gain_scale_db is None, "gain_scale_db cannot change the gains of model=FILE; leave it out")
        if self.batch_size is not None:
            require_at_least("batch_size", self.batch_size, 1)


class _Outputs(NamedTuple):
    """Where results go. It is known that they can be written there."""

    writer: DetectionWriter
    maps: list[Path]
    traffic: list[Path]
    models: list[Path]


class _Inputs(NamedTuple):
    """What is ``known`` before any learning, with the survey or the saved ``site``; and the recording as ``given``."""

    known: Knowledge
    given: Recording
    site: SiteModel | None


@checked(DetectOptions, detector_keywords, detector=detector_keywords, window=Window, fronthaul=Fronthaul)
@gives_modules_back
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
    names = set(keywords_of(DetectOptions)) - ({"model"} if isinstance(options.get("model"), Model) else set())
    settings = DetectOptions(**{key: options.pop(key) for key in names if key in options})
    receiver = _receiver(detector, options, window or Window(), fronthaul or Fronthaul())
    run, fit = run_detection(recording, receiver, settings, progress, in_memory=True)
    return _as_result(run, fit)


@standard_arithmetic()
def run_detection(
    source: Recording | str | Path,
    receiver: Receiver,
    options: DetectOptions,
    progress: bool,
    in_memory: bool = False,
    shared: bool = False,
) -> tuple[DetectionRun, Fit]:
    """Detect, and write the outputs and the map. Of the ranks that run a ``shared`` job, only the first writes."""
    device, dtype = resolve_device(options.device), resolve_dtype(options.dtype)
    receiver.detector.to(device)
    traffic = choose_traffic(options.traffic, receiver.detector)
    receiver = replace(receiver, batch_size=options.batch_size, workers=options.workers, traffic=traffic)
    with using_cores(options.workers, device):
        inputs, outputs = _load(source, receiver, options, in_memory=in_memory, shared=shared)
        if not receiver.detector.needs_gains and _has_no_gains(inputs, options):
            options = replace(options, gain_scale_db=LEARN)
        received, model = inputs.given.received, inputs.known.receiver.model.to(device)
        context = LearningContext(received, options, device, dtype, shared, progress, model=model, given=options.given)
        with elapsed_time("learn", progress):
            known, context, site = _learn(inputs, context)
        known.receiver.detector.to(device)
        del inputs  # with it go the pilots, once the network is laid out
        run = _detect(known, context, options, outputs, site)
        with elapsed_time("check", progress):
            fit = run.conclude()
        _write(run, fit, outputs, map_frame=options.map_frame)
    return run, fit


def _load(
    source: Recording | str | Path, receiver: Receiver, options: DetectOptions, *, in_memory: bool, shared: bool
) -> tuple[_Inputs, _Outputs]:
    """What cannot be written or combined is refused now, before any work."""
    require(
        not (shared and options.learns_site),
        "model=learn needs every AP's signals in one process; learn it there with model_output=FILE, and give that",
    )
    site = saved_site(options)
    gains = default_gains(options, site)
    gains = 1.0 if gains is None and not receiver.detector.needs_gains else gains
    recording, survey = options.load(source, gains, with_data=options.decode != NONE, modulation=options.modulation)
    require_top_fits(options.top, np.shape(recording.pilots)[1], has_truth=recording.activity is not None)
    has_data = recording.data is not None or options.decode in (None, NONE)
    require(has_data, f"decode={options.decode} needs data after the pilots, and the recording has none")
    known = Knowledge(recording if survey is None else survey.applied_to(recording, keep=options.statistics), receiver)
    if site is not None:
        known = with_site(site, known, options, keep=options.statistics)
    sources = {"the input": source, "the survey": options.survey, "the model": options.model}
    paths = prepared(options.output, SUFFIXES, sources)
    writer = DetectionWriter(paths, in_memory)
    require(writer.with_estimates or not options.responses, "responses=true needs an output in .npz or .mat")
    maps = prepared(options.map, FIGURE_SUFFIXES)
    if maps:
        placed = recording.ap_positions is not None and recording.user_positions is not None
        require(placed, "map needs ap_positions and user_positions in the recording")
        last = recording.n_frames - 1
        require(0 <= options.map_frame <= last, f"map_frame={options.map_frame} must be from 0 to {last}")
    traffic = prepared(options.traffic_output, TRAFFIC_SUFFIXES)
    models = prepared(options.model_output, MODEL_SUFFIXES, sources, setting="model_output")
    for path in {path.resolve() for path in models} & {path.resolve() for path in (*paths, *traffic)}:
        raise InputError(f"model_output={path.name} is another output's file too; choose another name")
    if options.gain_errors == LEARN:
        require_gain_errors_support(known, shared=shared)
    return _Inputs(known, recording, site), _Outputs(writer, maps, traffic, models)


def _has_no_gains(inputs: _Inputs, options: DetectOptions) -> bool:
    """The recording's are all 1, and nothing else will give it any."""
    others = (options.gain_scale_db, options.model, options.survey)
    return all(each is None for each in others) and bool(np.all(inputs.given.gains == 1))


def _learn(inputs: _Inputs, context: LearningContext) -> tuple[Knowledge, LearningContext, SiteModel | None]:
    """What is known then, the context to detect in, and the site's model unless that is learned as it streams."""
    known, given, site = inputs
    if not context.options.learns_site:
        return learn(known, context if site is None else beside_saved_site(site, context)), context, site
    if known.receiver.window.streaming:
        known = with_live_site(known, context, given)
    else:
        known, site = with_learned_site(known, context, given)
    # The links have been chosen.
    return known, context.with_options(replace(context.options, strongest_aps=None)), site


def _detect(
    known: Knowledge, context: LearningContext, options: DetectOptions, outputs: _Outputs, site: SiteModel | None
) -> DetectionRun:
    """Decide the frames in order, in bounded memory."""
    with elapsed_time("prepare", context.progress):
        run = DetectionRun.before_any_frame(known, context, options, options.decode)
    run.site = site
    deployed, n_frames = run.deployed, known.recording.n_frames
    if not context.shared or os.environ["RANK"] == "0":
        run.writer = outputs.writer
        run.writer.require_room(deployed, n_frames)
    passes = ROUNDS + 1 if deployed.receiver.uses_all_frames else 1
    label = "detect" if passes == 1 else f"detect, in {passes} passes"
    with progress_bar(passes * n_frames, "frame", label, context.progress) as bar:
        for part in run.decide(context.received, bar.update):
            if run.writer is not None:
                run.writer.add(part, deployed.responses(part) if options.responses else None)
            bar.update(part.llr.shape[1])
    return run


def _write(run: DetectionRun, fit: Fit, outputs: _Outputs, *, map_frame: int) -> None:
    if run.writer is None:
        return
    run.writer.finish(run.arrays(fit))
    for path in outputs.traffic:
        save_traffic(path, run.deployed.receiver.traffic)
    for path in outputs.models:
        assert run.site is not None
        save_model(path, run.site)
    for path in outputs.maps:
        active = next(islice(run.writer.spools["active"], map_frame, None))
        _draw_map(path, run, active, map_frame)


def _draw_map(path: Path, run: DetectionRun, active: np.ndarray, frame: int) -> None:
    from unfolded_gamp.figures import save_figure
    from unfolded_gamp.reports.plots import plot_map

    recording = run.known.recording
    assert recording.ap_positions is not None and recording.user_positions is not None
    truth = None if recording.activity is None else next(islice(recording.activity, frame, None))
    title = f"{run.deployed.receiver.detector.name}, frame {frame}"
    save_figure(plot_map(recording.ap_positions, recording.user_positions, active, truth, title), path, [path.suffix])


def _receiver(
    detector: Detector | Mapping[str, Any] | str, options: Mapping[str, Any], window: Window, fronthaul: Fronthaul
) -> Receiver:
    """``options`` are the detector's own."""
    given = {key: value for key, value in options.items() if value is not None}
    if not isinstance(detector, str | Mapping):
        if "checkpoint" in given:
            return Receiver(make_detector(detector, **given), window, fronthaul)
        require(not given, f"{', '.join(given)} cannot change a detector that is built")
        return Receiver(detector, window, fronthaul)
    arguments = {"name": detector, **given} if isinstance(detector, str) else {**detector, **given}
    if arguments.get("name", "auto") == "auto":
        arguments["name"] = "unfolded" if arguments.get("checkpoint") else "robust"
    with standard_arithmetic():
        return Receiver(make_detector(**arguments), window, fronthaul, stream_iterations=arguments.get("iterations"))


def _as_result(run: DetectionRun, fit: Fit) -> Result:
    assert run.writer is not None
    arrays = {name: spool.mapped() for name, spool in run.writer.spools.items()} | run.arrays(fit)
    kept: dict[str, Any] = {name: arrays[name] for name in keywords_of(Result) if name in arrays}
    if run.known.recording.activity is not None:
        kept["activity"] = np.stack(list(run.known.recording.activity))
    if run.known.recording.bits is not None and "packets" in arrays:
        kept["bits"] = np.stack(list(run.known.recording.bits))
    return Result(
        **kept,
        learned=run.known.learned,
        scores=run.scorer.summary(),
        fit=fit,
        traffic=run.deployed.receiver.traffic,
        site=run.site,
        gain_prior=mixture_of(run.deployed.receiver.detector),
    )
