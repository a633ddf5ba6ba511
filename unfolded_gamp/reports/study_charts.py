"""The charts of a study, each of one metric."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.mathtext import MathTextParser

from unfolded_gamp.figures import legend_label
from unfolded_gamp.reports import drawing
from unfolded_gamp.reports.drawing import numbers
from unfolded_gamp.reports.rows import Row, grouped, with_metric
from unfolded_gamp.reports.styles import Style, style_of
from unfolded_gamp.reports.summaries import BIT_ERRORS, METRICS, RATES

_MOST_TICKS = 10


def draw_curves(rows: Sequence[Row], metric: str, panel: Axes, *, x_label: str, notes: Sequence[str]) -> list[str]:
    """Every detector's ``metric`` against x.

    Values of x that are not all numbers stand side by side, with no line between. A detector with no x, such as an
    ideal fronthaul among capacities, is a level line.
    """
    rows = with_metric(rows, metric)
    curves = grouped(rows, "curve")
    places = list(dict.fromkeys(str(row["x"]) for row in rows))
    numeric = all(row["x"] is None or (isinstance(row["x"], Real) and not isinstance(row["x"], bool)) for row in rows)
    panel.set_xlabel(x_label, parse_math=_has_formula(x_label))
    panel.set_ylabel(METRICS[metric])
    ceiling = _fit_axis(panel, rows, metric)
    notes = _notes(rows, metric, notes)
    # Set first, since the marks are placed by it.
    panel.set_xlim(_span(rows, metric) if numeric else (-0.5, len(places) - 0.5))
    for turn, (name, own) in enumerate(curves.items()):
        style, keywords = style_of(name), {"label": legend_label(own[0]["label"]), "zorder": 4 - turn / 100}
        if own[0]["x"] is None:
            notes += _draw_level(panel, own[0], metric, style=style, turn=turn, ceiling=ceiling, keywords=keywords)
            continue
        if numeric:
            own = sorted(own, key=lambda row: row["x"])
            x = numbers(row["x"] for row in own)
        else:
            x = numbers(places.index(str(row["x"])) + 0.7 * ((turn + 0.5) / len(curves) - 0.5) for row in own)
        y = np.minimum(_shown(own, metric), ceiling)
        _draw_curve(panel, x, y, rows=own, metric=metric, style=style, joined=numeric, keywords=keywords)
        for row, *at in zip(own, x, y, strict=True):
            if _is_bound(row, metric):
                sharing = [each["curve"] for each in rows if each["x"] == row["x"] and _is_bound(each, metric)]
                aside = drawing.spaced(sharing.index(name), len(sharing)) if numeric else 0
                drawing.draw_bound(panel, at[0], at[1], style, aside=aside)
            if row["diverged"]:
                drawing.mark_diverged(panel, at[0], at[1], style)
            notes += drawing.mark_off_scale(panel, at[0], ceiling, row[metric], style)
            if "bits" in row:
                look: dict[str, Any] = {"textcoords": "offset points", "fontsize": 7, "color": style.colour}
                panel.annotate(row["bits"], (at[0], at[1]), (2, 4 if turn % 2 else -9), **look)
    if metric == "false_alarm_rate" and (target := _target(rows)):
        panel.axhline(target, color="black", linewidth=0.6, zorder=1)
        notes.append("Thin line: the target.")
    if not numeric:
        names = [x.replace("_", "\n") if x.isidentifier() else x for x in places]
        panel.set_xticks(range(len(places)), names, parse_math=False)
    else:
        _tick_values(panel, sorted({row["x"] for row in rows} - {None}))
    return list(dict.fromkeys(notes))


def _span(rows: Sequence[Row], metric: str) -> tuple[float, float]:
    """Of the x axis, with room for the bounds that stand side by side at one x."""
    values = [row["x"] for row in rows if row["x"] is not None] or [0]
    bounded = {row["curve"] for row in rows if _is_bound(row, metric)}
    margin = np.clip(0.016 * len(bounded), 0.06, 0.13) * (max(values) - min(values) or abs(values[0]) or 1)
    return min(values) - margin, max(values) + margin


def _has_formula(label: str) -> bool:
    """A study may name its axis with a symbol such as $B$. Dollar signs that make no formula are text."""
    if "$" not in label:
        return False
    try:
        MathTextParser("path").parse(label)
    except ValueError:
        return False
    return True


def _tick_values(panel: Axes, values: Sequence[float]) -> None:
    """Whole numbers that are few and evenly spaced are the ticks themselves."""
    if not all(isinstance(value, int) for value in values):
        return
    if len(values) <= _MOST_TICKS and len(set(np.diff(values))) <= 1:
        panel.set_xticks(values)
    else:
        panel.locator_params(axis="x", integer=True, steps=[1, 2, 5, 10])


def _is_bound(row: Row, metric: str) -> bool:
    return metric in RATES and row[metric] == 0


def _column(rows: Sequence[Row], name: str) -> np.ndarray:
    return numbers(row.get(name) for row in rows)


def _shown(rows: Sequence[Row], metric: str) -> np.ndarray:
    return numbers(row[f"{metric}_high" if _is_bound(row, metric) else metric] for row in rows)


def _target(rows: Sequence[Row]) -> float | None:
    return rows[0].get("target_false_alarm_rate") if rows else None


def _fit_axis(panel: Axes, rows: Sequence[Row], metric: str) -> float:
    """Returns the value at which anything higher is drawn."""
    if metric not in RATES:
        sound = [row for row in rows if not row["diverged"]]
        values = [row.get(f"{metric}{end}") for row in sound for end in ("", "_seed_min", "_seed_max")]
        return drawing.fit_nmse_axis(panel, values, [row[metric] for row in rows if row["diverged"]])
    values = [*_shown(rows, metric), *_column(rows, f"{metric}_high"), *_column(rows, f"{metric}_seed_min")]
    if metric == "false_alarm_rate":
        values.append(_target(rows))
    drawing.fit_log_axis(panel, "y", values, room_below=0.14)
    return np.inf


def _draw_curve(
    panel: Axes,
    x: np.ndarray,
    y: np.ndarray,
    *,
    rows: Sequence[Row],
    metric: str,
    style: Style,
    joined: bool,
    keywords: Mapping[str, Any],
) -> None:
    """The measured points, their 95% intervals, and the range over seeds."""
    bounds = np.array([_is_bound(row, metric) for row in rows])
    measured = np.where(bounds, np.nan, y)
    panel.plot(x, measured, **style.line(linestyle=style.dashes if joined else "none", **keywords))
    # The bound on bit errors allows for whole packets of them, so a line to it would rise.
    if joined and bounds.any() and metric != BIT_ERRORS:
        panel.plot(x, y, **style.line(marker="none", alpha=drawing.FAINT))
    if metric in RATES:
        bars = np.abs([measured - _column(rows, f"{metric}_low"), _column(rows, f"{metric}_high") - measured])
    else:
        bars = numbers(None if row["diverged"] or row["bound"] else row["nmse_gap_db_half_width"] for row in rows)
    panel.errorbar(x, measured, np.nan_to_num(bars), fmt="none", color=style.colour, elinewidth=0.5)
    lowest, highest = _column(rows, f"{metric}_seed_min"), _column(rows, f"{metric}_seed_max")
    if not np.isfinite(lowest).any():
        return
    if joined and len(rows) > 1:
        # A seed with no errors takes the band to the foot of the axis.
        lowest = np.maximum(lowest, panel.get_ylim()[0])
        panel.fill_between(x, lowest, np.maximum(highest, lowest), color=style.colour, alpha=0.22, linewidth=0)
    else:
        panel.vlines(x, lowest, highest, color=style.colour, alpha=0.25, linewidth=6)


def _draw_level(
    panel: Axes, row: Row, metric: str, *, style: Style, turn: int, ceiling: float, keywords: Mapping[str, Any]
) -> list[str]:
    level = min(_shown([row], metric)[0], ceiling)
    drawing.draw_level(panel, level, style, turn, **keywords)
    if row.get(f"{metric}_low"):
        panel.axhspan(row[f"{metric}_low"], row[f"{metric}_high"], color=style.colour, alpha=0.1, linewidth=0)
    left, right = panel.get_xlim()
    x = left + (right - left) * (0.03 + 0.04 * turn)
    if _is_bound(row, metric):
        drawing.draw_bound(panel, x, level, style)
    if row["diverged"]:
        drawing.mark_diverged(panel, x, level, style)
    return drawing.mark_off_scale(panel, x, ceiling, row[metric], style)


def _notes(rows: Sequence[Row], metric: str, of_thresholds: Sequence[str]) -> list[str]:
    notes = list(of_thresholds)
    if metric in RATES and any(row[metric] and row[f"{metric}_high"] for row in rows):
        notes.append("Bars: 95% intervals.")
    if metric not in RATES and any(row["nmse_gap_db_half_width"] and not row["bound"] for row in rows):
        notes.append(f"Bars: 95% intervals of the gap to {rows[0]['label']}.")
    if any(_is_bound(row, metric) for row in rows):
        notes.append(drawing.NO_ERRORS)
    if any(f"{metric}_seed_min" in row for row in rows):
        notes.append(drawing.SEEDS)
    if any(row["diverged"] for row in rows):
        notes.append(drawing.DIVERGED)
    return notes


def draw_against_first(rows: Sequence[Row], metric: str, panel: Axes, *, notes: Sequence[str]) -> list[str]:
    """Each other detector against the first, with a marker for each of the study's points."""
    rows = with_metric(rows, metric)
    reference, *others = grouped(rows, "curve").values()
    ceiling = _fit_axis(panel, rows, metric)
    if metric in RATES:
        drawing.fit_log_axis(panel, "y", _shown(rows, metric), room_below=0.1)
        drawing.fit_log_axis(panel, "x", _shown(rows, metric), room_below=0.1)
    panel.set(xlim=panel.get_ylim(), ylabel=METRICS[metric])
    panel.set_xlabel(f"{METRICS[metric]} of {reference[0]['label']}", parse_math=False)
    x = np.minimum(_shown(reference, metric), ceiling)
    for own in others:
        style, y = style_of(own[0]["curve"]), np.minimum(_shown(own, metric), ceiling)
        panel.plot(x, y, **style.line(linestyle="none", label=legend_label(own[0]["label"])))
        for first, row, *at in zip(reference, own, x, y, strict=True):
            if bounded := "x" * _is_bound(first, metric) + "y" * _is_bound(row, metric):
                drawing.draw_bound(panel, at[0], at[1], style, axes=bounded)
            if first["diverged"] or row["diverged"]:
                drawing.mark_diverged(panel, at[0], at[1], style)
    panel.plot(panel.get_xlim(), panel.get_ylim(), color="black", linewidth=0.6, label="equal")
    drawn = (*notes, drawing.NO_ERRORS, drawing.DIVERGED)
    return [note for note in _notes(rows, metric, notes) if note in drawn]
