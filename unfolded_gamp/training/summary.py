"""What a run says when it opens and when it ends."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from lightning import Trainer

from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.trained import TrainedDetector
from unfolded_gamp.errors import counted
from unfolded_gamp.io.scenarios import load_scenario
from unfolded_gamp.reports.setup import network_line, snr_text
from unfolded_gamp.reports.tables import markdown_table
from unfolded_gamp.scoring.intervals import paired_ratio_interval
from unfolded_gamp.scoring.metrics import nmse_gap
from unfolded_gamp.system.simulator import Simulator
from unfolded_gamp.training.draws import DrawSource
from unfolded_gamp.training.gradients import listed
from unfolded_gamp.training.losses import MSE
from unfolded_gamp.training.module import UnfoldedModule
from unfolded_gamp.training.outputs import MOST_UNROLLED, shows_its_layers
from unfolded_gamp.training.provenance import provenance_of
from unfolded_gamp.training.schedules import schedule_table
from unfolded_gamp.training.starts import HAND_SET, LABELS, START, TRAINED, labels_for, start_name
from unfolded_gamp.training.weights import trained_stacks, weights_of

_TRAFFIC_LABELS = {
    "markov": "Markov chain",
    "start": "traffic model, at the start",
    "trained": "traffic model, trained",
}


def opening_line(module: UnfoldedModule, steps: int, folder: Path | None) -> str:
    detector, source = module.detector, module.source
    trained = []
    if weights := weights_of(detector):
        parts = ", ".join(dict.fromkeys(name.partition(".")[0] for name in weights if not name.startswith("stacks.")))
        trained.append(f"{counted(sum(values.numel() for values in weights.values()), 'weight')} of {parts}")
    if isinstance(detector, LayeredDetector) and trained_stacks(detector):
        layers = counted(len(detector.stacks[detector.main_stack].trained_layers), "layer")
        what = f"stack {detector.main_stack} ({layers})" if source.has_one_stack else "the stacks that the ranges reach"
        start = provenance_of(detector).get("start", "")
        trained.append(
            f"{what} from {'its own controls' if start == START else LABELS.get(start, 'its released start')}"
        )
    where = f"scenario {source.simulator.scenario.name}, {counted(steps, 'step')} on {_devices(module.trainer)}"
    line = f"Training {', and '.join(trained)}: {where}, writing {f'to {folder}' if folder else 'nothing'}"
    if shows_its_layers(detector) and detector.tolerance and not module.window.streaming:
        layers = counted(min(detector.iterations, MOST_UNROLLED), "layer")
        line += f"\nA step runs {layers} of {detector.name}, and validation goes on until a window has settled."
    return line


def _devices(trainer: Trainer) -> str:
    device = trainer.strategy.root_device
    if trainer.world_size == 1:
        return str(device)
    return counted(trainer.world_size, "GPU") if device.type == "cuda" else f"cpu, in {trainer.world_size} ranks"


def data_lines(source: DrawSource) -> list[str]:
    """The network and its SNR, and where the samples come from."""
    if source.ranges is None:
        return [network_line(source.simulator), *source.describe()]
    if source.ranges.snr_db is not None:
        return ["SNR from {:g} to {:g} dB".format(*source.ranges.snr_db), *source.describe()]
    if source.ranges.scenarios is None:
        return [snr_text(source.simulator)]
    names = dict.fromkeys(source.ranges.scenarios)
    return [f"{name}: {snr_text(Simulator(load_scenario(name)))}" for name in names]


def closing_lines(detector: Detector) -> Iterator[str]:
    """The trained controls, the validation that chose them, and whether training has gained anything."""
    yield f"\n{schedule_table(detector)}\n" if trained_stacks(detector) else ""
    yield from validation_lines(detector)
    if isinstance(detector, TrainedDetector) and detector.fixed_depth is None:
        yield (
            "Validation ran the trained layers alone. evaluate and detect add layers until a window has settled, "
            "unless you train or run with detector.iterations."
        )


def validation_lines(detector: Detector) -> Iterator[str]:
    provenance = provenance_of(detector)
    record = provenance.get("validation")
    if not record:
        return
    labels, start = labels_for(detector), start_name(detector)
    yield _validation_table(record, labels) + "\n"
    if record["step"] == 0:
        yield "No step did better on validation than the start, so the start is kept"
    elif provenance.get("unmoved"):
        yield f"{listed(provenance['unmoved'])} never had a gradient, and did not move: no gain is theirs"
    for name in dict.fromkeys([start or HAND_SET, HAND_SET]):
        if name not in record["errors"]:
            continue
        against = "its start" if name == START else f"its start, {labels[name]}" if name == start else labels[name]
        advice = "" if name == start else ". Train for longer, or set training.start=hand_set"
        if provenance.get("recipe", {}).get("training", {}).get("loss") != MSE:
            yield f"Against {against}, training {_verdict_on_decisions(record, name, advice)}"
        if name in record.get("squared_errors", {}):
            yield f"Against {against}, training {_verdict_on_channels(record, name, advice)}"


def _validation_table(record: Mapping[str, Any], labels: Mapping[str, str]) -> str:
    heading, rows = [f"Validation at step {record['step']}", "EDR", "errors"], {}
    for name in [name for name in labels if name in record["errors"]]:
        total = int(np.sum(record["errors"][name]))
        rows[name] = [labels[name], f"{total / record['decisions']:.4g}", f"{total:,}"]
    if "squared_errors" in record:
        heading.append("NMSE (dB)")
        for name, row in rows.items():
            nmse, _ = _gap_db(record, record["squared_errors"][name], record["energy"])
            row.append(f"{nmse:.2f}")
    return markdown_table(heading, list(rows.values()))


def _outcome(low: float, high: float, level: float) -> str:
    if high < level:
        return "gained"
    return "lost" if low > level else "gained nothing measurable"


def _deployments(by_window: np.ndarray) -> tuple[np.ndarray, str]:
    """Each window's deployment, and what an interval over them speaks of."""
    scope = " within one deployment" if len(by_window) == 1 else ""
    return np.arange(len(by_window)).repeat(by_window.shape[1]), scope


def _verdict_on_decisions(record: Mapping[str, Any], name: str, advice: str) -> str:
    trained, untrained = (np.array(record["errors"][each]) for each in (TRAINED, name))
    deployments, scope = _deployments(trained)
    low, high = paired_ratio_interval(trained.ravel(), untrained.ravel(), deployments)
    counts = f"{counted(untrained.sum(), 'error')} became {trained.sum():,}"
    interval = f"95% interval of the ratio{scope}: {low:.3g} to {high:.3g}"
    return f"{_outcome(low, high, 1)}: {counts} ({interval}){advice if low > 1 else ''}"


def _verdict_on_channels(record: Mapping[str, Any], name: str, advice: str) -> str:
    gap, half_width = _gap_db(record, record["squared_errors"][TRAINED], record["squared_errors"][name])
    low, high = gap - half_width, gap + half_width
    _, scope = _deployments(np.array(record["energy"]))
    interval = f"95% interval{scope}: {low:+.2f} to {high:+.2f}"
    return f"{_outcome(low, high, 0)}: the NMSE changed by {gap:+.2f} dB ({interval}){advice if low > 0 else ''}"


def _gap_db(record: Mapping[str, Any], errors: Any, reference: Any) -> tuple[float, float]:
    """Of squared errors over a reference, both [deployments, windows, frames], with half its interval."""
    deployments, _ = _deployments(np.array(errors))
    error, other, energy = (np.concatenate(each) for each in (errors, reference, record["energy"]))
    gap, half_width = nmse_gap({"error": error, "energy": energy}, {"error": other}, deployments).values()
    return np.nan if gap is None else gap, np.inf if half_width is None else half_width


def traffic_lines(detector: Detector) -> list[str]:
    """What validation said of the detector's traffic model, if a run has trained one."""
    activity = detector.model.activity if isinstance(detector, LayeredDetector) else None
    record = provenance_of(detector).get("traffic") or getattr(activity, "provenance", {}).get("validation")
    if record is None:
        return []
    if "errors" in record:
        errors, decisions = record["errors"], record["decisions"]
        rows = [[label, f"{errors[key] / decisions:.4g}", f"{errors[key]:,}"] for key, label in _TRAFFIC_LABELS.items()]
        lines = [markdown_table([f"robust on {record['frames']} validation frames", "EDR", "errors"], rows) + "\n"]
    else:
        advantage = record["advantage"]
        lines = [
            f"On {record['frames']} validation frames, the traffic model makes the signals "
            f"{'likelier' if advantage >= 0 else 'less likely'} than the Markov chain does by {abs(advantage):.2g} "
            "nats a user and frame. Counting errors needs labels."
        ]
    if record.get("gained") == 0:
        lines.append("No step made the traffic model better on validation than its start, so the start is kept")
    elif "gained" in record:
        lines.append(
            f"Training has made the validation frames likelier by {record['gained']:.2g} nats a user and frame"
        )
    return lines
