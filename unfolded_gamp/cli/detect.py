"""The detect command."""

import os
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
from tqdm import tqdm

from unfolded_gamp.atomic import prepare_file
from unfolded_gamp.cli import settings as parse
from unfolded_gamp.cli.outputs import claim_for_job, output_paths
from unfolded_gamp.errors import require, require_at_least
from unfolded_gamp.io.detections import SUFFIXES, DetectionWriter, fit_arrays
from unfolded_gamp.io.recordings import STATISTICS, load_recording
from unfolded_gamp.io.surveys import load_survey
from unfolded_gamp.io.writers import require_room
from unfolded_gamp.receiver.distributed import launched_ranks, process_group
from unfolded_gamp.receiver.job import DetectionJob, JobOptions
from unfolded_gamp.reports.tables import score_lines


@dataclass
class _Options:
    input: str
    survey: str | None
    checkpoint: str | None
    batch_size: int | None
    map: str | None
    map_frame: int


KEYS = parse.keys(_Options, JobOptions, "output", *STATISTICS, "detector", "window", "fronthaul")


def run(settings: parse.Settings, overrides: Sequence[str]) -> None:
    options, (device, dtype) = parse.build(_Options, settings), parse.hardware(settings)
    if options.batch_size is not None:
        require_at_least("batch_size", options.batch_size, 1)
    receiver = parse.receiver(settings, options.checkpoint, options.batch_size)
    job_options = parse.build(JobOptions, settings)
    source, outputs = Path(options.input).expanduser(), output_paths(settings, SUFFIXES)
    statistics = {name: settings[name] for name in STATISTICS}
    recording = load_recording(source, settings["names"], axes=settings["axes"], lazy=True, **statistics)
    sources = {"input": source}
    if options.survey is not None:
        sources["survey"] = Path(options.survey).expanduser()
        given = [name for name, value in statistics.items() if value is not None]
        recording = load_survey(sources["survey"]).applied_to(recording, keep=given)
    for path in outputs:
        for name, read in sources.items():
            require(not (path.exists() and path.samefile(read)), f"output={path} is the {name}; choose another name")
        prepare_file(path, SUFFIXES)
    if options.map is not None:
        placed = recording.ap_positions is not None and recording.user_positions is not None
        require(placed, "map needs ap_positions and user_positions in the recording")
        frames = recording.n_frames
        require(0 <= options.map_frame < frames, f"map_frame={options.map_frame} must be from 0 to {frames - 1}")
        prepare_file(Path(options.map).expanduser(), (".png", ".pdf"))
    claim_for_job([*outputs, *([] if options.map is None else [Path(options.map).expanduser()])])

    shared = launched_ranks() > 1
    with process_group(device) if shared else nullcontext():
        job = DetectionJob(recording, receiver, job_options, device, dtype, shared)
        del recording  # the job keeps only the pilots that it needs
        if shared and os.environ["RANK"] != "0":
            for _ in job.run():
                pass
            return
        writer = _detect(job, outputs)
    _report(job, options, outputs)
    if options.map is not None:
        _draw_map(job, writer, Path(options.map).expanduser(), options.map_frame)


def _detect(job: DetectionJob, outputs: Sequence[Path]) -> DetectionWriter:
    writer, frames, links = DetectionWriter(outputs), job.recording.n_frames, job.deployment.links
    for path in outputs:
        if path.suffix.lower() != ".csv":
            require_room(
                path, "estimates", frames * len(links) * job.deployment.antennas * 2 * job.network.dtype.itemsize
            )
    with tqdm(total=frames, unit="frame", disable=None, leave=False) as bar:
        for part in job.run():
            writer.add(part)
            bar.update(part.llr.shape[1])
    writer.finish(
        {
            "links": links.pairs.cpu().numpy(),
            "converged": np.array(job.windows.converged),
            "iterations": np.array(job.windows.iterations),
            "window_first_frame": np.array(job.windows.first_frame),
            "mean_latency": job.receiver.mean_latency,
            "threshold_shift": job.threshold_shift,
            "gain_scale_db": job.gain_scale_db,
            "detector": job.receiver.detector.name,
            **{f"learned_{name}": value for name, value in job.learned.items()},
            **fit_arrays(job.fit),
        }
    )
    return writer


def _report(job: DetectionJob, options: _Options, outputs: Sequence[Path]) -> None:
    deployment, receiver, windows = job.deployment, job.receiver, job.windows
    name = receiver.detector.name
    if name == "unfolded":
        name += f", checkpoint {options.checkpoint or 'general'}"
    print(
        f"{job.recording.n_frames} frames, {deployment.n_users:,} users, {deployment.n_aps} APs, "
        f"L={deployment.pilot_length}, M={deployment.antennas}, {len(deployment.links):,} links"
    )
    for key, value in job.learned.items():
        print(f"Learned {key}: {np.median(value):.4g}" + (" (median over APs)" if np.size(value) > 1 else ""))
    if job.threshold_shift:
        print(f"Threshold moved by {job.threshold_shift:.3g}")
    print(
        f"Detector {name}: {sum(windows.converged)} of "
        f"{len(windows.converged)} windows converged, {np.mean(windows.iterations):.1f} iterations on average, "
        f"mean latency {receiver.mean_latency:g} frames"
    )
    if figures := job.fit.figures:
        residual, links = (np.median(figures[name]) for name in ("residual_db", "link_energy_db"))
        print(
            f"Fit: {'no clear disagreement' if job.fit.ok else 'see the warnings'}; residual {residual:+.1f} dB "
            f"against the noise, strong links {links:+.1f} dB against their gains (medians over APs)"
        )
    for finding in job.fit.findings:
        if not finding.is_fault:
            print(f"Note: {finding.message}")
    if job.share:
        print(job.share.exchange.report())
    for line in score_lines(job.scores()):
        print(line)
    print(f"Wrote {', '.join(map(str, outputs))} (frames, users and APs are counted from 0)")


def _draw_map(job: DetectionJob, writer: DetectionWriter, path: Path, frame: int) -> None:
    from unfolded_gamp.reports.figures import save_figure
    from unfolded_gamp.reports.plots import plot_map

    recording = job.recording
    assert recording.ap_positions is not None and recording.user_positions is not None
    active = next(islice(writer.spools["active"], frame, None))
    truth = None if recording.activity is None else next(islice(recording.activity, frame, None))
    title = f"{job.receiver.detector.name}, frame {frame}"
    save_figure(plot_map(recording.ap_positions, recording.user_positions, active, truth, title), path, [path.suffix])
    print(f"Wrote {path}")
