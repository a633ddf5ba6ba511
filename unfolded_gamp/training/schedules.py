"""The trained controls by layer: for the charts, for the closing table and for schedule.csv."""

from collections.abc import Iterator
from pathlib import Path

from unfolded_gamp.atomic import write_csv
from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.stacks import by_control
from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.reports.tables import markdown_table
from unfolded_gamp.training.provenance import provenance_of
from unfolded_gamp.training.weights import trained_stacks

_PRINTED_CONTROLS = ["damping", "evidence_damping", "llr_offset", "threshold"]


def main_schedule(detector: Detector) -> dict[str, list[float]]:
    """Each control by layer of the main stack, with its ending. Empty where no controls are trained."""
    if not (isinstance(detector, LayeredDetector) and trained_stacks(detector)):
        return {}
    return by_control(detector.stacks[detector.main_stack].trained_layers)


def _rows(detector: Detector) -> Iterator[tuple[str, int, bool, Controls]]:
    """Each layer that the run has trained: its stack, its number, whether it is in the ending, and its controls."""
    assert isinstance(detector, LayeredDetector)
    for name in provenance_of(detector).get("stacks") or [detector.main_stack]:
        stack = detector.stacks[name]
        by_layer = zip(*by_control(stack.trained_layers).values(), strict=True)
        for number, values in enumerate(by_layer, start=1):
            yield stack.name, number, number > len(stack.layers), Controls(*values)


def write_schedule(path: Path, detector: Detector) -> None:
    rows = [(stack, number, ending, *controls) for stack, number, ending, controls in _rows(detector)]
    write_csv(path, ["stack", "layer", "ending", *Controls._fields], rows)


def is_whole_schedule(path: Path, detector: Detector) -> bool:
    """Whether the file has its heading and a full line for each layer."""
    try:
        text = path.read_text(encoding="utf-8")
    except (OSError, UnicodeError):
        return False
    return text.startswith("stack,") and text.count("\n") > len(list(_rows(detector)))


def schedule_table(detector: Detector) -> str:
    rows = []
    for stack, number, ending, controls in _rows(detector):
        layer = f"{number}, ending" if ending else str(number)
        rows.append([stack, layer, *(f"{getattr(controls, key):5.2f}" for key in _PRINTED_CONTROLS)])
    return markdown_table(["stack", "layer", *_PRINTED_CONTROLS], rows)
