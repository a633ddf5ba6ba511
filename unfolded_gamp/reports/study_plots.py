"""A study's figure."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unfolded_gamp.evaluation.studies import Study
from unfolded_gamp.figures import add_legend, legend_label, line_style, new_figure
from unfolded_gamp.reports.plots import plot_by_iteration
from unfolded_gamp.reports.rows import Row, study_rows

Curves = Mapping[str, list[Row]]
_RATES = {"edr": "Error detection ratio", "miss_rate": "Miss rate", "false_alarm_rate": "False-alarm rate"}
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


def plot_study(study: Study, points: Sequence[Mapping[str, Any]]) -> Figure:
    if study.kind == "convergence":
        return plot_by_iteration(points[0], ("mse", "edr"))
    rows = study_rows(study, points)
    if "parameter" in points[0]:
        return _plot_sweeps(study, _grouped(rows, "parameter"))
    curves = _grouped(rows, "curve")
    if study.kind == "grid":
        return _plot_grid(curves)
    x_label = study.x_label or axis_label(study.parameter or study.name)
    if study.kind == "fronthaul":
        return _plot_fronthaul(curves, x_label)
    if study.kind == "mismatch":
        figure, (panel,) = new_figure(width=max(9, 0.9 * len(points)), height=4.2)
        _draw(panel, curves, "edr", x_label)
        return add_legend(figure)
    figure, axes = new_figure(4, height=3.2, rows=2)
    for panel, quantity in zip(axes, (*_RATES, "nmse_db"), strict=True):
        _draw(panel, curves, quantity, x_label)
    return add_legend(figure)


def _grouped(rows: Sequence[Row], key: str) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[key], []).append(row)
    return groups


def _draw(panel: Axes, curves: Curves, quantity: str, x_label: str) -> None:
    """Every curve's ``quantity``. Values of x that are not all numbers stand side by side, with no line between."""
    places = list(dict.fromkeys(row["x"] for rows in curves.values() for row in rows))
    numeric = all(isinstance(x, Real) and not isinstance(x, bool) for x in places)
    for number, (curve, rows) in enumerate(curves.items()):
        # Curves that coincide must both show.
        style: dict[str, Any] = line_style(number) | {
            "label": legend_label(curve),
            "markersize": (6, 4.5, 3)[number % 3],
        }
        if numeric:
            rows = sorted(rows, key=lambda row: row["x"])
            x = [row["x"] for row in rows]
        else:
            x = [places.index(row["x"]) + 0.7 * ((number + 0.5) / len(curves) - 0.5) for row in rows]
            style |= {"linestyle": "none", "markersize": 4}
        if quantity in _RATES:
            _draw_rate(panel, x, rows, quantity, **style)
        else:
            bars = np.nan_to_num(_column(rows, "nmse_gap_db_half_width"))
            panel.errorbar(x, _column(rows, quantity), bars, capsize=2, **style)
    if quantity in _RATES:
        panel.set(xlabel=x_label, ylabel=_RATES[quantity], yscale="log")
    else:
        panel.set(xlabel=x_label, ylabel="NMSE (dB)")
        note = "Bars: 95% interval of the gap to the legend's first detector"
        panel.set_title(note if len(curves) > 1 else "", fontsize=8)
    if not numeric:
        names = [str(x).replace("_", "\n") if str(x).isidentifier() else str(x) for x in places]
        panel.set_xticks(range(len(places)), names, parse_math=False)
    elif all(isinstance(x, int) for x in places):
        panel.locator_params(axis="x", integer=True)


def _column(rows: Sequence[Row], name: str) -> np.ndarray:
    return np.array([row[name] for row in rows], dtype=float)


def _draw_rate(panel: Axes, x: Sequence[float], rows: Sequence[Row], name: str, **style: Any) -> None:
    """Error bars are 95% intervals. A point with no errors is an arrow down from its upper bound."""
    rate, low, high = (_column(rows, name + end) for end in ("", "_low", "_high"))
    panel.errorbar(x, np.where(rate > 0, rate, np.nan), np.abs([rate - low, high - rate]), capsize=2, **style)
    no_errors = rate == 0
    if no_errors.any():
        bounds = high[no_errors]
        panel.errorbar(np.array(x)[no_errors], bounds, 0.4 * bounds, uplims=True, fmt="_", color=style["color"])


def _plot_fronthaul(curves: Curves, x_label: str) -> Figure:
    """Against capacity. An ideal fronthaul has none, and is a level line."""
    figure, (panel,) = new_figure(width=6, height=4.2)
    for number, (curve, rows) in enumerate(curves.items()):
        style = line_style(number) | {"label": legend_label(curve)}
        if rows[0]["x"] is None:
            panel.axhline(rows[0]["edr"] or rows[0]["edr_high"], color="black", linestyle="--", label=style["label"])
            panel.axhspan(rows[0]["edr_low"], rows[0]["edr_high"], color="black", alpha=0.1, linewidth=0)
            continue
        _draw_rate(panel, [row["x"] for row in rows], rows, "edr", **style)
        for row in rows:
            at = row["x"], row["edr"] or row["edr_high"]
            panel.annotate(row["bits"], at, (4, 4), textcoords="offset points", fontsize=7, color=style["color"])
    panel.set(xlabel=x_label, ylabel=_RATES["edr"], yscale="log")
    return add_legend(figure)


def _plot_sweeps(study: Study, sweeps: Curves) -> Figure:
    """A panel of EDR for each parameter. The study's ``x_label`` is the unit that they share."""
    figure, axes = new_figure(len(sweeps))
    for panel, (parameter, rows) in zip(axes, sweeps.items(), strict=True):
        panel.sharey(axes[0])
        in_unit = f"{parameter.replace('_', ' ').capitalize()} ({study.x_label})"
        _draw(panel, _grouped(rows, "curve"), "edr", in_unit if study.x_label else axis_label(parameter))
    return add_legend(figure)


def _plot_grid(curves: Mapping[str, list[Row]]) -> Figure:
    """Each other detector against the first, one marker per operating point. No errors counts as the bound."""
    figure, (panel,) = new_figure(width=5, height=4.6)
    shown = {name: np.array([row["edr"] or row["edr_high"] for row in rows]) for name, rows in curves.items()}
    reference, *others = curves
    base = shown[reference]
    for number, name in enumerate(others):
        style = {**line_style(number), "linestyle": "none"}
        pairs = zip(curves[reference], curves[name], strict=True)
        bound = np.array([first["edr"] == 0 or other["edr"] == 0 for first, other in pairs])
        panel.plot(base[~bound], shown[name][~bound], label=legend_label(name), **style)
        panel.plot(base[bound], shown[name][bound], fillstyle="none", **style)
    panel.set_title("Hollow: one or both made no errors, and the upper bound stands in", fontsize=8)
    panel.set(ylabel="EDR", xscale="log", yscale="log")
    panel.set_xlabel(f"EDR of {reference}", parse_math=False)
    panel.plot([min(base), 1], [min(base), 1], color="black", linewidth=0.8, label="equal")
    return add_legend(figure)
