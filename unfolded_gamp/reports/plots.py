"""Plots of one comparison, and the map."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from unfolded_gamp.figures import COLOURS, NotebookFigure, add_legend, legend_label, line_style, new_figure
from unfolded_gamp.learning.site.plot import HEIGHT, WIDTH, plot_site
from unfolded_gamp.learning.site.result import SiteModel
from unfolded_gamp.reports.rows import prediction_name

_ACTIVITY_INCHES = 4.8


def _positive(values: Sequence[float]) -> np.ndarray:
    """A logarithmic axis has no place for zero."""
    return np.ma.masked_less_equal(values, 0)


def _labelled(results: Mapping[str, Any]) -> list[tuple[str, Any]]:
    return [(legend_label(label), summary) for label, summary in results["detectors"].items()]


def plot_by_iteration(results: Mapping[str, Any], quantities: Sequence[str] = ("edr",)) -> Figure:
    """Measured curves, with state evolution dashed. A detector with no curve is a level line."""
    titles = {"edr": "Error detection ratio", "mse": "MSE / noise variance"}
    figure, axes = new_figure(len(quantities), width=4 + 2 / len(quantities))
    labels = list(results["detectors"] or results["state_evolution"])
    several = len(results["state_evolution"]) > 1
    for panel, quantity in zip(axes, quantities, strict=True):
        panel.set(xlabel="Iteration", ylabel=titles[quantity], yscale="log", xlim=(0, 51))
        for number, (label, summary) in enumerate(_labelled(results)):
            style = line_style(number)
            if not summary["edr"] and quantity == "edr":
                _, bound = summary["edr_interval"]
                panel.axhline(bound, color=style["color"], linestyle=":", label=f"{label}: no errors, upper bound")
            elif curve := summary.get(f"{quantity}_by_iteration"):
                marks = sorted({*range(number % 4, len(curve), 4), len(curve) - 1})
                style.update(label=label, markevery=marks, zorder=9 - number / 10)
                panel.plot(range(1, len(curve) + 1), _positive(curve), **style)
                if not np.isclose(curve[-1], summary[quantity]):
                    # What follows the iterations (the leave-one-out step, a tuned threshold) is a star.
                    panel.plot(
                        summary["iterations"], summary[quantity], "*", color=style["color"], label=f"{label}, final"
                    )
                _, right = panel.get_xlim()
                last_shown = min(len(curve), 1.5 * summary["iterations"])
                panel.set_xlim(0, max(right, last_shown + 1))
            else:
                panel.axhline(summary[quantity], color=style["color"], linestyle=":", label=f"{label} (final)")
        for number, (label, prediction) in enumerate(results["state_evolution"].items()):
            curve = prediction[f"{quantity}_by_iteration"]
            colour = line_style(labels.index(label))["color"] if several else "black"
            name = prediction_name(results) if number == 0 else None
            panel.plot(range(1, len(curve) + 1), _positive(curve), "--", color=colour, linewidth=1, label=name)
    return add_legend(figure)


def plot_tradeoff(results: Mapping[str, Any]) -> Figure:
    """The ROC: misses against false alarms as the threshold moves. A marker shows the threshold in use."""
    figure, (panel,) = new_figure(width=5.6, height=4)
    panel.set(title="ROC", xlabel="False-alarm rate", ylabel="Miss rate", xscale="log", yscale="log")
    for number, (label, summary) in enumerate(_labelled(results)):
        curve = summary["tradeoff"]
        style = line_style(number)
        style.update(label=label, markersize=7, markevery=[curve["threshold_shift"].index(0)])
        panel.plot(_positive(curve["false_alarm_rate"]), _positive(curve["miss_rate"]), **style)

    def lowest(name: str, at_most: float) -> float:
        rates = [summary[name] for summary in results["detectors"].values() if summary[name]]
        return min([at_most, *(rate / 10 for rate in rates)])

    panel.set(xlim=(lowest("false_alarm_rate", 1e-3), 1), ylim=(lowest("miss_rate", 1e-2), 1))
    return add_legend(figure)


def plot_against_time(results: Mapping[str, Any]) -> Figure:
    """Each detector's EDR and interval over its time. One with no errors shows its upper bound."""
    figure, (panel,) = new_figure(width=6.4, height=4)
    panel.set(xlabel="Seconds a trial", ylabel="Error detection ratio", xscale="log", yscale="log")
    # Around a single time, matplotlib's own limits would be a rounding error apart.
    times = [summary["seconds_per_trial"] for summary in results["detectors"].values()]
    if measured := [seconds for seconds in times if seconds > 0]:
        panel.set_xlim(min(measured) / 2, 2 * max(measured))
    for number, (label, summary) in enumerate(_labelled(results)):
        low, high = summary["edr_interval"]
        edr = summary["edr"] or high
        style = {**line_style(number), "markersize": 6, "linestyle": "none"}
        bars = [[max(edr - low, 0)], [max(high - edr, 0)]] if summary["edr"] else None
        name = label if summary["edr"] else f"{label}: no errors, upper bound"
        panel.errorbar(summary["seconds_per_trial"], edr, bars, label=name, **style)
    prediction = next(iter(results["state_evolution"].values()), None)
    if prediction is not None and prediction["edr"]:
        panel.axhline(prediction["edr"], color="black", linestyle="--", linewidth=1, label=prediction_name(results))
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    return add_legend(figure)


def plot_activity(active: np.ndarray, activity: np.ndarray | None) -> Figure:
    """A recording's decisions, [T, N] bool, and their number in each frame; with the truth ``activity``, the errors."""
    figure, (raster, counts) = new_figure(2, width=7.5, height=2.8, rows=2)
    _draw_activity(raster, counts, active=active, activity=activity)
    return add_legend(figure)


def plot_activity_and_site(active: np.ndarray, activity: np.ndarray | None, site: SiteModel) -> Figure:
    """`plot_activity`, with what was learned of the ``site`` below it."""
    figure = NotebookFigure(figsize=(WIDTH, _ACTIVITY_INCHES + HEIGHT), layout="constrained")
    rows = figure.add_gridspec(2, 1, height_ratios=[_ACTIVITY_INCHES, HEIGHT])
    above, below = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    raster, counts = above.subplots(2, 1, height_ratios=[2, 1])
    _draw_activity(raster, counts, active=active, activity=activity)
    above.legend(*raster.get_legend_handles_labels(), loc="outside upper center", ncols=3, fontsize=8, frameon=False)
    plot_site(site, below)
    return figure


def _draw_activity(raster: Axes, counts: Axes, *, active: np.ndarray, activity: np.ndarray | None) -> None:
    truth = active if activity is None else activity
    size = float(np.clip(20_000 / max(active.sum(), 1), 1, 14))
    groups = [("active" if activity is None else "hits", truth & active, "s", 1.0)]
    if activity is not None:
        groups += [("misses", truth & ~active, "X", 2.5), ("false alarms", ~truth & active, "D", 2.0)]
    for colour, (name, chosen, marker, scale) in zip(COLOURS, groups, strict=False):
        label = f"{name} ({chosen.sum():,})"
        frames, users = np.nonzero(chosen)
        raster.scatter(frames, users, size * scale, colour, marker=marker, linewidths=0, label=label, rasterized=True)
        counts.plot(chosen.sum(1), color=colour, marker=".")
    raster.set(ylabel="User", ylim=(-1, active.shape[1]))
    counts.set(xlabel="Frame", ylabel="Users in the frame", ylim=(0, None))
    counts.sharex(raster)
    counts.locator_params(integer=True)


def plot_map(
    aps: np.ndarray,
    users: np.ndarray,
    active: np.ndarray,
    activity: np.ndarray | None,
    title: str,
    ap_names: Sequence[str] = (),
) -> Figure:
    """One frame. Positions are [count, 2] in metres; ``active`` and the truth ``activity`` are [N] bool."""
    figure, (panel,) = new_figure(width=7.5, height=6.5)
    truth = active if activity is None else activity
    size = float(np.clip(30_000 / len(users), 3, 22))
    groups = [
        ("inactive", ~truth & ~active, "#C8C8C8", ".", 0.6),
        ("active" if activity is None else "hits", truth & active, COLOURS[0], "o", 1),
    ]
    if activity is not None:
        groups += [
            ("misses", truth & ~active, COLOURS[1], "X", 2.5),
            ("false alarms", ~truth & active, COLOURS[2], "s", 2),
        ]
    for name, chosen, colour, marker, scale in groups:
        label = f"{name} ({chosen.sum():,})"
        east, north = users[chosen].T / 1000
        panel.scatter(east, north, size * scale, colour, marker=marker, linewidths=0, label=label, rasterized=True)
    east, north = aps.T / 1000
    panel.scatter(east, north, 70, "black", marker="^", edgecolors="white", label=f"APs ({len(aps)})")
    if len(aps) <= 40:
        for name, position in zip(ap_names, aps / 1000, strict=False):
            # Names are the user's text, so a dollar sign must not start mathematics.
            panel.annotate(name, position, (5, 5), textcoords="offset points", fontsize=8, parse_math=False)
    panel.set(xlabel="East (km)", ylabel="North (km)")
    panel.set_aspect("equal", adjustable="datalim")
    panel.set_title(title, parse_math=False)
    figure.legend(loc="outside lower center", ncols=5, fontsize=8)
    return figure
