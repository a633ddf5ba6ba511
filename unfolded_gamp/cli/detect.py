"""The detect command."""

from collections.abc import Iterator
from contextlib import nullcontext

import numpy as np

from unfolded_gamp.api.detection import DetectOptions, run_detection
from unfolded_gamp.api.detection_run import DetectionRun
from unfolded_gamp.api.files import FIGURE_SUFFIXES
from unfolded_gamp.cli import settings as parse
from unfolded_gamp.cli.invocation import Invocation
from unfolded_gamp.cli.outputs import claimed
from unfolded_gamp.decoding.decoder import JOINT
from unfolded_gamp.detectors.traffic_choice import AUTO, LEARN
from unfolded_gamp.diagnostics.findings import Fit
from unfolded_gamp.errors import counted
from unfolded_gamp.io.detections import SUFFIXES
from unfolded_gamp.io.site_models import SUFFIXES as MODEL_SUFFIXES
from unfolded_gamp.model.activity.files import SUFFIXES as TRAFFIC_SUFFIXES
from unfolded_gamp.receiver.distributed import launched_ranks, process_group
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.receiver.top import KNOWN
from unfolded_gamp.reports.setup import model_line
from unfolded_gamp.reports.tables import score_lines

KEYS = parse.keys(DetectOptions, "input", "checkpoint", "detector", "window", "fronthaul")


def run(settings: parse.Settings, overrides: Invocation) -> None:
    settings = parse.with_own_traffic(settings)
    options = parse.build(DetectOptions, settings)
    checkpoint = settings.get("checkpoint")
    detector = parse.detector(settings["detector"], checkpoint)
    device, _ = parse.hardware(settings)
    iterations = detector.iterations if settings["detector"].get("iterations") else None
    window, fronthaul = parse.window(settings), parse.fronthaul(settings)
    receiver = Receiver(detector, window, fronthaul, stream_iterations=iterations, batch_size=options.batch_size)
    outputs = claimed(options.output, SUFFIXES, needed_as="output")
    maps = claimed(options.map, FIGURE_SUFFIXES)
    models = claimed(options.traffic_output, TRAFFIC_SUFFIXES)
    sites = claimed(options.model_output, MODEL_SUFFIXES)
    shared = launched_ranks() > 1
    with process_group(device) if shared else nullcontext():
        detected, fit = run_detection(parse.input_file(settings), receiver, options, progress=True, shared=shared)
    if detected.writer is not None:
        name = parse.label(settings["detector"], overrides.own_detector_file()) or detector.name
        if checkpoint or detector.name == "unfolded":
            name += f", checkpoint {checkpoint or 'general'}"
        _report(detected, fit, name, options)
        print(f"Wrote {', '.join(map(str, outputs))} (frames, users and APs are counted from 0)")
        for path in maps:
            print(f"Wrote {path}")
        for path in models:
            print(f"Wrote {path}. Use it with traffic={path}")
        for path in sites:
            print(f"Wrote {path}. Use it with model={path}")


def _traffic_line(setting: str, receiver: Receiver) -> str:
    source = {AUTO: "the checkpoint's", LEARN: "fitted to all frames of this recording"}.get(setting, setting)
    sees = "earlier and later frames" if receiver.uses_all_frames else "the past, in one stream"
    return f"Traffic model: {source}; it predicts each frame from {sees}"


def _model_lines(detected: DetectionRun, options: DetectOptions) -> Iterator[str]:
    site, receiver = detected.site, detected.deployed.receiver
    if site is not None:
        first, *parts = site.lines()
        if options.learns_site:
            yield first + ("" if detected.site_from_all_frames else ", each after it was decided")
        else:
            yield f"Model {options.model}, learned from {counted(site.n_frames, 'frame')}"
        yield from parts
    if not options.learns_site:
        for key, value in detected.known.learned.items():
            yield f"Learned {key}: {np.median(value):.4g}" + (" (median over APs)" if np.size(value) > 1 else "")
    if site is None and detected.drift is not None:
        yield detected.drift.describe()
    if detected.gain_errors is not None and (site is None or (detected.gains_questioned and not options.learns_site)):
        yield detected.gain_errors
    if site is None and (assumed := model_line(receiver.detector)):
        yield assumed
    if receiver.traffic is not None and (site is None or options.traffic != AUTO):
        yield _traffic_line(options.traffic, receiver)


def _latency(detected: DetectionRun) -> str:
    if detected.uses_all_frames:
        return "using all frames"
    latency = f"mean latency {detected.mean_latency:g} {'frame' if detected.mean_latency == 1 else 'frames'}"
    if detected.learned_beforehand:
        return f"{latency}, but later frames were used to learn {', '.join(detected.learned_beforehand)}"
    return latency


def _decoder_lines(detected: DetectionRun, options: DetectOptions) -> Iterator[str]:
    decoder, deployment = detected.decoder, detected.deployed.deployment
    if decoder is None:
        if deployment.payload is not None and options.decode is None:
            yield "The data are not decoded, since fronthaul=df forwards no samples"
        return
    assert detected.writer is not None
    payload, packets = decoder.payload, detected.writer.spools["packets"].shape[0]
    yield (
        f"Decoder {decoder.method}: {counted(packets, 'packet')} of {counted(payload.n_bits, 'bit')}, as "
        f"{counted(payload.symbols, f'{payload.modulation} symbol')} of {counted(len(payload.spreading), 'sample')}"
    )
    if decoder.method == JOINT and decoder.keeps_decisions:
        yield "Note: with false_alarm, the pilots alone decide who is active"
    if detected.deployed.network.pilot_correlation is not None:
        yield "Note: drift is followed through the data as a phase ramp. Fading, as from a delay spread, is not"


def _report(detected: DetectionRun, fit: Fit, name: str, options: DetectOptions) -> None:
    deployed, windows = detected.deployed, detected.windows
    deployment = deployed.deployment
    print(
        f"{counted(windows.frames, 'frame')}, {counted(deployment.n_users, 'user')}, "
        f"{counted(deployment.n_aps, 'AP')}, L={deployment.pilot_length}, M={deployment.antennas}, "
        f"{counted(len(deployment.links), 'link')}"
    )
    for line in _model_lines(detected, options):
        print(line)
    if deployed.threshold_shift:
        print(f"Threshold moved by {deployed.threshold_shift:.3g}")
    if options.top is not None:
        count = "as many as truly sent" if options.top == KNOWN else f"{options.top:,}"
        print(f"Active in each frame: those with the highest scores, {count}")
    print(
        f"Detector {name}: {sum(windows.converged):,} of {counted(len(windows.converged), 'window')} converged, "
        f"{np.mean(windows.iterations):.1f} iterations on average, {_latency(detected)}"
    )
    for line in _decoder_lines(detected, options):
        print(line)
    if figures := fit.figures:
        residual, links = (np.median(figures[name]) for name in ("residual_db", "link_energy_db"))
        print(
            f"Fit: {fit.verdict}; residual {residual:+.1f} dB "
            f"against the noise, strong links {links:+.1f} dB against their gains (medians over APs)"
        )
    for finding in fit.findings:
        if not finding.is_fault:
            print(f"Note: {finding.message}")
    if deployed.share is not None:
        print(deployed.share.exchange.report())
    for line in score_lines(detected.scorer.summary()):
        print(line)
