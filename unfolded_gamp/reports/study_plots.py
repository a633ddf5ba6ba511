"""Which charts a study has, and its figure."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from unfolded_gamp.evaluation.studies import Study
from unfolded_gamp.reports.comparison_charts import iteration_charts
from unfolded_gamp.reports.drawing import Chart, side_by_side
from unfolded_gamp.reports.plots import plot_by_iteration
from unfolded_gamp.reports.rows import Row, metric_rows, study_rows
from unfolded_gamp.reports.study_charts import draw_against_first, draw_curves
from unfolded_gamp.reports.summaries import LOST, PACKET_RATES, decoding, metric_notes, ranking_rate

# The paper's symbol, where it has one. Any other setting goes by its key, which holds its unit.
_AXES = {
    "snr_db": "SNR (dB)",
    "pilot_length": "Pilot length $L$",
    "antennas": "Antennas $M$",
    "users_per_cell": "Users per cell",
    "p_active": "Activity probability $p_a$",
    "p_stay": r"Transition probability $\beta$",
    "p_start": r"Transition probability $\alpha$",
    "coverage_radius": "Detection distance $D_{max}/r_0$",
    "transmit_power_dbm": "Transmit power (dBm)",
    "frequency_offset": "Frequency offset (cycles per pilot)",
    "timing_offset": "Timing offset (cycles per pilot)",
    "delay_spread": "Delay spread (cycles per pilot)",
}


def axis_label(parameter: str) -> str:
    return _AXES.get(parameter, f"scenario.{parameter}")


def x_label(study: Study, parameter: str | None) -> str:
    """In a sweep of several parameters, the study's ``x_label`` is the unit that they share."""
    if parameter is None:
        return study.x_label or axis_label(study.parameter or study.name)
    return f"{parameter.replace('_', ' ').capitalize()} ({study.x_label})" if study.x_label else axis_label(parameter)


def study_charts(study: Study, points: Sequence[Mapping[str, Any]]) -> dict[str, Chart]:
    """A chart for each metric and swept parameter, by the name of its file."""
    if study.kind == "convergence":
        return iteration_charts(points[0], ("nmse_db", "mse"))
    found = metric_rows(study_rows(study, points))
    return {name: _chart(study, points, metric, rows) for name, (metric, rows) in found.items()}


def _chart(study: Study, points: Sequence[Mapping[str, Any]], metric: str, rows: Sequence[Row]) -> Chart:
    notes = metric_notes(points[0], metric)
    if study.kind == "grid":
        return partial(draw_against_first, rows, metric, notes=notes)
    return partial(draw_curves, rows, metric, x_label=x_label(study, rows[0].get("parameter")), notes=notes)


def plot_study(study: Study, points: Sequence[Mapping[str, Any]]) -> Figure:
    """Four metrics; or, where the points need the room, only the rate that ranks the detectors."""
    if study.kind == "convergence":
        return plot_by_iteration(points[0], ("mse", "edr"))
    found = list(metric_rows(study_rows(study, points)).values())
    several, has_packets = "parameter" in points[0], any(map(decoding, points))
    sizes = {"grid": (5, 4.6), "fronthaul": (6, 4.2), "mismatch": (max(9, 0.9 * len(points)), 4.2)}
    if several or study.kind in sizes:
        wanted = [LOST if has_packets else ranking_rate(points[0])]
        (width, height), rows = sizes.get(study.kind, (4.8, 3.6)), 1
    else:
        wanted = [*(PACKET_RATES if has_packets else ("edr", "miss_rate", "false_alarm_rate")), "nmse_db"]
        width, height, rows = 4.8, 3.2, 2
    # A bound alone has no rates.
    shown = [(metric, own) for metric, own in found if metric in wanted] or found
    charts = [_chart(study, points, metric, own) for metric, own in shown]
    figure = side_by_side(charts, width=width, height=height, rows=min(rows, len(charts)))
    if several:
        limits = [limit for panel in figure.axes for limit in panel.get_ylim()]
        widest = max(figure.axes, key=lambda panel: panel.get_ylim()[1] / panel.get_ylim()[0])
        for panel in figure.axes:
            panel.sharey(widest)
        widest.set_ylim(min(limits), max(limits))
    return figure
