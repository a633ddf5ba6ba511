"""Plots of one comparison, and the map."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unfolded_gamp.figures import COLOURS, NotebookFigure, add_legend, new_figure
from unfolded_gamp.learning.site.plot import HEIGHT, WIDTH, plot_site
from unfolded_gamp.learning.site.result import SiteModel
from unfolded_gamp.reports.comparison_charts import draw_against_time, draw_by_iteration, draw_roc, measured_rates
from unfolded_gamp.reports.drawing import side_by_side
from unfolded_gamp.reports.summaries import PACKET_RATES

_ACTIVITY_INCHES = 4.8


def plot_by_iteration(results: Mapping[str, Any], quantities: Sequence[str] = ("edr",)) -> Figure:
    """A panel for each of ``edr``, ``nmse_db`` and ``mse`` that is among the ``quantities``."""
    charts = [partial(draw_by_iteration, results, quantity) for quantity in quantities]
    return side_by_side(charts, width=4 + 2 / len(quantities))


def plot_tradeoff(results: Mapping[str, Any]) -> Figure:
    return side_by_side([partial(draw_roc, results)], width=5.6, height=4)


def plot_against_time(results: Mapping[str, Any]) -> Figure:
    return side_by_side([partial(draw_against_time, results, "edr")], width=6.4, height=4)


def plot_packets(results: Mapping[str, Any]) -> Figure | None:
    """Packets lost and invented, and the bit error rate, against time. None if no detector has any."""
    charts = [partial(draw_against_time, results, rate) for rate in measured_rates(results, PACKET_RATES)]
    return side_by_side(charts, width=4) if charts else None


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
