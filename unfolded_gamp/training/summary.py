"""What a run says when it opens and when it ends, and its schedule.csv."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from unfolded_gamp.atomic import write_csv
from unfolded_gamp.detectors.stacks import by_control
from unfolded_gamp.detectors.trainable import TrainableDetector
from unfolded_gamp.detectors.trained import TrainedDetector
from unfolded_gamp.errors import counted
from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.io.scenarios import load_scenario
from unfolded_gamp.reports.setup import network_line, snr_text
from unfolded_gamp.reports.tables import markdown_table
from unfolded_gamp.scoring.intervals import paired_ratio_interval
from unfolded_gamp.system.simulator import Simulator
from unfolded_gamp.training.draws import DrawSource
from unfolded_gamp.training.module import UnfoldedModule
from unfolded_gamp.training.starts import HAND_SET, LABELS

_PRINTED_CONTROLS = ["damping", "evidence_damping", "llr_offset", "threshold"]


def opening_line(module: UnfoldedModule, steps: int, folder: Path | None) -> str:
    detector, source = module.detector, module.source
    what = f"stack {detector.main_stack} ({counted(len(detector.stacks[detector.main_stack].trained_layers), 'layer')})"
    what = "the stacks that the ranges reach" if source.ranges else what
    start = LABELS.get(detector.provenance.get("start", ""), "its released start")
    where = f"scenario {source.simulator.scenario.name}, {counted(steps, 'step')} on {source.simulator.device}"
    output = f"to {folder}" if folder else "nothing"
    return f"Training {what} from {start}: {where}, writing {output}"


def data_lines(source: DrawSource) -> list[str]:
    """The network and its SNR, and where the samples come from."""
    if source.ranges is None:
        return [network_line(source.simulator), *source.describe()]
    if source.ranges.scenarios is None:
        return [snr_text(source.simulator)]
    names = dict.fromkeys(source.ranges.scenarios)
    return [f"{name}: {snr_text(Simulator(load_scenario(name)))}" for name in names]


def _schedule_rows(detector: TrainableDetector) -> Iterator[tuple[str, int, bool, Controls]]:
    """Each layer that the run has trained: its stack, its number, whether it is in the ending, and its controls."""
    for name in detector.provenance.get("stacks") or [detector.main_stack]:
        stack = detector.stacks[name]
        by_layer = zip(*by_control(stack.trained_layers).values(), strict=True)
        for number, values in enumerate(by_layer, start=1):
            yield stack.name, number, number > len(stack.layers), Controls(*values)


def write_schedule(path: Path, detector: TrainableDetector) -> None:
    rows = [(stack, number, ending, *controls) for stack, number, ending, controls in _schedule_rows(detector)]
    write_csv(path, ["stack", "layer", "ending", *Controls._fields], rows)


def closing_lines(detector: TrainableDetector) -> Iterator[str]:
    """The trained controls, the validation that chose them, and whether training has gained anything."""
    rows = []
    for stack, number, ending, controls in _schedule_rows(detector):
        layer = f"{number}, ending" if ending else str(number)
        rows.append([stack, layer, *(f"{getattr(controls, key):5.2f}" for key in _PRINTED_CONTROLS)])
    yield f"\n{markdown_table(['stack', 'layer', *_PRINTED_CONTROLS], rows)}\n"
    yield from validation_lines(detector)
    if isinstance(detector, TrainedDetector) and detector.fixed_depth is None:
        yield (
            "Validation ran the trained layers alone. evaluate and detect add layers until a window has settled, "
            "unless you train or run with detector.iterations."
        )


def validation_lines(detector: TrainableDetector) -> Iterator[str]:
    record = detector.provenance.get("validation")
    if not record:
        return
    errors, start = record["errors"], detector.provenance.get("start", "")
    totals = {label: int(np.sum(errors[name])) for name, label in LABELS.items() if name in errors}
    rows = [[label, f"{total / record['decisions']:.4g}", f"{total:,}"] for label, total in totals.items()]
    yield markdown_table([f"Validation at step {record['step']}", "EDR", "errors"], rows) + "\n"
    if record["step"] == 0:
        yield "No step did better on validation than the start, so the start is kept"
    for name in dict.fromkeys([start, HAND_SET]):
        if name in errors:
            yield _verdict(np.array(errors["unfolded"]), np.array(errors[name]), name, is_start=name == start)


def _verdict(trained: np.ndarray, untrained: np.ndarray, name: str, is_start: bool) -> str:
    """From both detectors' errors, [deployments, windows]."""
    deployments = np.arange(len(trained)).repeat(trained.shape[1])
    low, high = paired_ratio_interval(trained.ravel(), untrained.ravel(), deployments)
    if high < 1:
        found = "gained"
    elif low > 1:
        found = "lost"
    else:
        found = "gained nothing measurable"
    against = f"its start, {LABELS[name]}" if is_start else LABELS[name]
    scope = " within one deployment" if len(trained) == 1 else ""
    interval = f"95% interval of the ratio{scope}: {low:.3g} to {high:.3g}"
    advice = ". Train for longer, or set training.start=hand_set" if low > 1 and not is_start else ""
    counts = f"{counted(untrained.sum(), 'error')} became {trained.sum():,}"
    return f"Against {against}, training {found}: {counts} ({interval}){advice}"
