"""What each detector costs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from unfolded_gamp.reports.labels import label_of
from unfolded_gamp.reports.markdown import markdown_table, paragraph
from unfolded_gamp.reports.summaries import deciding, decoding, place_text

UNIT = "Multiplications are complex, for each decided frame. Their total is for the iterations that were run."
_WITHOUT_DECODER = "The decoder is not counted here, though the time of a trial includes it."
TITLES = ("Multiplications per iteration", "Iterations", "Multiplications per frame", "Trained parameters")


@dataclass(frozen=True)
class Cost:
    """None is not known. ``place`` is a study's x."""

    place: str
    label: str
    per_iteration: float | None
    iterations: float | None = None
    per_frame: float | None = None
    trained_parameters: int | None = None


def costs(points: Sequence[Mapping[str, Any]]) -> list[Cost]:
    """Of the detectors that ran, and so of no bound. Older results have the published formulas, or nothing."""
    if not any(summary.get("complexity") for point in points for summary in point["detectors"].values()):
        counts = points[0].get("operation_counts", {})
        return [Cost("", label_of(name, points[0]), count) for name, count in counts.items()]
    found = []
    for point in points:
        for name, summary in deciding(point).items():
            own = summary.get("complexity") or {}
            counts = {key: own.get(key) for key in ("per_iteration", "per_frame", "trained_parameters")}
            place = place_text(point) if "x" in point else ""
            found.append(Cost(place, label_of(name, point), iterations=summary["iterations"], **counts))
    return found


def cost_note(points: Sequence[Mapping[str, Any]]) -> str:
    return f"{UNIT} {_WITHOUT_DECODER}" if any(map(decoding, points)) else UNIT


def complexity_table(points: Sequence[Mapping[str, Any]], place: Sequence[str] = ()) -> str:
    """As Markdown. ``place`` has the title of a study's x."""
    rows = []
    for cost in costs(points):
        counts = [(cost.per_iteration, ".3g"), (cost.iterations, ".1f"), (cost.per_frame, ".3g")]
        shown = [
            "-" if count is None else format(count, how) for count, how in [*counts, (cost.trained_parameters, ",")]
        ]
        rows.append([*(cost.place for _ in place), cost.label, *shown])
    if not rows:
        return ""
    return f"{markdown_table([*place, 'Detector', *TITLES], rows)}\n\n{paragraph(cost_note(points))}"
