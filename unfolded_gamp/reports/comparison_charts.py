"""The charts of one comparison: by iteration, the ROC, and against time."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from unfolded_gamp.figures import legend_label
from unfolded_gamp.reports import drawing
from unfolded_gamp.reports.drawing import Chart, numbers
from unfolded_gamp.reports.labels import label_of
from unfolded_gamp.reports.notes import hardware_notes
from unfolded_gamp.reports.styles import Style, style_of
from unfolded_gamp.reports.summaries import (
    METRICS,
    PACKET_RATES,
    deciding,
    decodes_jointly,
    has_metric,
    interval,
    metric_notes,
    operating_point_text,
    prediction_name,
    ranking_rate,
    resolved_prediction,
    seed_spread,
)

_TITLES = METRICS | {"mse": "MSE / noise variance"}
_PREDICTION: dict[str, Any] = {"color": "black", "linestyle": (0, (5, 3)), "linewidth": 0.7}
_LARGE = 1.6


def comparison_charts(results: Mapping[str, Any]) -> dict[str, Chart]:
    """By the names of their files."""
    charts = iteration_charts(results)
    if deciding(results):
        charts["roc"] = partial(draw_roc, results)
    rates = measured_rates(results, (ranking_rate(results), "equal_error_rate", *PACKET_RATES))
    return charts | {f"{rate}_against_time": partial(draw_against_time, results, rate) for rate in rates}


def measured_rates(results: Mapping[str, Any], rates: Iterable[str]) -> list[str]:
    """Those that a detector has, other than a bound."""
    return [rate for rate in rates if any(summary.get(rate) is not None for summary in deciding(results).values())]


def iteration_charts(results: Mapping[str, Any], quantities: Sequence[str] = ("nmse_db",)) -> dict[str, Chart]:
    return {
        f"{quantity.removesuffix('_db')}_by_iteration": partial(draw_by_iteration, results, quantity)
        for quantity in traced_quantities(results, quantities)
    }


def traced_quantities(results: Mapping[str, Any], wanted: Sequence[str] = ("nmse_db",)) -> list[str]:
    """The EDR, and those ``wanted`` that there are. Results of earlier releases have only the last NMSE."""
    summaries = results["detectors"].values()
    found = [name for name in wanted if any(each.get(name) is not None for each in summaries)]
    return ["edr", *found] if deciding(results) or not found else found


def _legend(name: str, results: Mapping[str, Any]) -> str:
    return legend_label(label_of(name, results))


def _shown(summary: Mapping[str, Any], quantity: str) -> float | None:
    """A rate with no errors is shown at its upper bound."""
    is_bound = quantity in METRICS and quantity != "nmse_db" and summary[quantity] == 0
    return interval(summary, quantity)[1] if is_bound else summary[quantity]


def draw_by_iteration(results: Mapping[str, Any], quantity: str, panel: Axes) -> list[str]:
    """Measured curves, with state evolution dashed. A detector with no curve is a level line."""
    summaries = deciding(results) if quantity == "edr" else results["detectors"]
    curves = {name: numbers(summary.get(f"{quantity}_by_iteration") or ()) for name, summary in summaries.items()}
    # State evolution's NMSE pools the frames, where the measured one is their mean in dB.
    predictions = {} if quantity == "nmse_db" else results["state_evolution"]
    lengths = [min(len(curves[name]), 1.5 * summary["iterations"]) for name, summary in summaries.items()]
    last = max(*lengths, 5) if any(lengths) else 50
    panel.set(xlabel="Iteration or layer", ylabel=_TITLES[quantity], xlim=(0, 1.03 * last + 0.3))
    panel.locator_params(axis="x", integer=True, steps=[1, 2, 5, 10])
    ceiling = _fit_iteration_axis(results, quantity, panel, curves)

    notes = []
    flawless = [name for name, summary in summaries.items() if quantity == "edr" and summary["edr"] == 0]
    for turn, (name, summary) in enumerate(summaries.items()):
        style, curve = style_of(name), np.minimum(curves[name], ceiling)
        final = float(np.minimum(numbers([_shown(summary, quantity)])[0], ceiling))
        no_errors = name in flawless
        keywords = {"label": _legend(name, results), "zorder": 4 - turn / 100}
        end = last * (0.97 - 0.04 * (turn % 12))
        if not len(curve):
            drawing.draw_level(panel, final, style, turn, **keywords)
            notes.append("Level lines: final values.")
        else:
            end = min(summary["iterations"], last)
            _draw_trace(panel, curve if quantity == "nmse_db" else np.where(curve > 0, curve, np.nan), style, keywords)
            if no_errors:
                reached = np.where(curve > 0, curve, final)
                panel.plot(range(1, len(curve) + 1), reached, **style.line(marker="none", alpha=drawing.FAINT))
            elif not np.isclose(curve[-1], final, rtol=1e-3, atol=0):
                # What follows the iterations: the leave-one-out step, decoding, or a threshold from validation draws.
                panel.plot(end, final, **style.line(markersize=_LARGE * style.size, linestyle="none", zorder=5))
                notes.append("Large markers: final values.")
        if no_errors:
            drawing.draw_bound(panel, end, final, style, aside=drawing.spaced(flawless.index(name), len(flawless)))
            notes.append(drawing.NO_ERRORS)
        if summary.get("diverged"):
            drawing.mark_diverged(panel, end, final, style)
            notes.append(drawing.DIVERGED)
        notes += drawing.mark_off_scale(panel, end, ceiling, summary[quantity], style)
        if spread := seed_spread(summary, quantity):
            across = (end - 0.015 * last, end + 0.015 * last) if len(curve) else panel.get_xlim()
            panel.fill_between(across, spread.lowest, spread.highest, color=style.colour, alpha=0.25, linewidth=0)
            notes.append(drawing.SEEDS)
    for number, (name, prediction) in enumerate(predictions.items()):
        curve = numbers(prediction[f"{quantity}_by_iteration"])
        label = None if number else prediction_name(results)
        panel.plot(range(1, len(curve) + 1), np.where(curve > 0, curve, np.nan), label=label, **_PREDICTION)
        if len(predictions) > 1:
            # The marker at its end says whose it is.
            at = min(len(curve), int(last))
            panel.plot(at, curve[at - 1], **style_of(name).line(color="black", linestyle="none", zorder=5))
    if quantity == "edr" and (point := operating_point_text(results)):
        notes.insert(0, f"Final values are {point}, curves at each detector's own threshold.")
    if decodes_jointly(results):
        notes.append("Curves are from the pilots alone; joint decoding follows them.")
        notes += metric_notes(results, quantity) if quantity == "nmse_db" else []
    return list(dict.fromkeys(notes))


def _draw_trace(panel: Axes, curve: np.ndarray, style: Style, keywords: Mapping[str, Any]) -> None:
    _, right = panel.get_xlim()
    step = max(round(right / 9), 1)
    marks = sorted({*range(len(panel.lines) % step, len(curve), step), len(curve) - 1})
    panel.plot(range(1, len(curve) + 1), curve, **style.line(markevery=marks, **keywords))


def _fit_iteration_axis(
    results: Mapping[str, Any], quantity: str, panel: Axes, curves: Mapping[str, np.ndarray]
) -> float:
    """Returns the value at which anything higher is drawn."""
    summaries = {name: results["detectors"][name] for name in curves}
    finals = {name: _shown(summary, quantity) for name, summary in summaries.items()}
    sound = [name for name, summary in summaries.items() if quantity == "edr" or not summary.get("diverged")]
    if quantity == "nmse_db":
        # A curve may also run away before it settles.
        others = [*finals.values(), *(value for curve in curves.values() for value in curve)]
        return drawing.fit_nmse_axis(panel, [finals[name] for name in sound], others)
    values = [value for name in sound or curves for value in (finals[name], *curves[name])]
    for prediction in results["state_evolution"].values():
        # Far below what was measured, it would leave the detectors no room.
        floor = min(filter(None, values), default=0) / 30
        values += [value for value in prediction[f"{quantity}_by_iteration"] if value > max(floor, 1e-12)]
    has_bounds = quantity == "edr" and any(summary["edr"] == 0 for summary in summaries.values())
    drawing.fit_log_axis(panel, "y", values, room_below=0.15 if has_bounds else 0.06)
    bottom, top = panel.get_ylim()
    return top * (bottom / top) ** 0.04


def draw_roc(results: Mapping[str, Any], panel: Axes) -> list[str]:
    """Misses against false alarms as the threshold moves."""
    summaries = deciding(results)
    rates = {"x": "false_alarm_rate", "y": "miss_rate"}
    for (axis, rate), at_most in zip(rates.items(), (1e-3, 1e-2), strict=True):
        in_use = filter(None, (_shown(summary, rate) for summary in summaries.values()))
        lowest = min([at_most, *(value / 10 for value in in_use)])
        panel.set(**{f"{axis}scale": "log", f"{axis}lim": (lowest, 1.15), f"{axis}label": _TITLES[rate]})
    flawless = [name for name, summary in summaries.items() if summary["miss_rate"] == 0]
    notes = [f"Large markers: {operating_point_text(results) or 'the thresholds in use'}."]
    for turn, (name, summary) in enumerate(summaries.items()):
        style = style_of(name)
        points = np.stack([numbers(summary["tradeoff"][rate]) for rate in rates.values()])
        false_alarms, misses = points[:, (points > 0).all(0)]
        places = np.log(panel.get_xlim()[0]) * (np.arange(5) + (0.618 * turn) % 1) / 5
        marks = sorted({int(np.abs(np.log(false_alarms) - place).argmin()) for place in places if len(misses)})
        panel.plot(false_alarms, misses, **style.line(markevery=marks, label=_legend(name, results)))
        x, y = numbers(_shown(summary, rate) for rate in rates.values())
        if bounded := "".join(axis for axis, rate in rates.items() if summary[rate] == 0):
            aside = drawing.spaced(flawless.index(name), len(flawless)) if name in flawless else 0
            drawing.draw_bound(panel, x, y, style, axes=bounded, aside=aside)
            notes.append(drawing.NO_ERRORS)
        else:
            panel.plot(x, y, **style.line(markersize=_LARGE * style.size, linestyle="none", zorder=5))
        if name in flawless:
            # No lower threshold can miss anyone either.
            panel.plot([x, 1], [y, y], **style.line(marker="none", alpha=drawing.FAINT))
        notes += _mark(panel, x, y, summary=summary, rate="miss_rate", style=style)
    return list(dict.fromkeys(notes))


def draw_against_time(results: Mapping[str, Any], rate: str, panel: Axes) -> list[str]:
    """Each detector's ``rate`` and its interval, over its time. A bound is a level line."""
    having = {name: summary for name, summary in results["detectors"].items() if has_metric(summary, rate)}
    summaries = {name: summary for name, summary in having.items() if not summary.get("bound")}
    predicted = resolved_prediction(results) if rate == "edr" else None
    panel.set(xlabel="Seconds a trial", ylabel=_TITLES[rate])
    drawing.fit_log_axis(panel, "x", [summary["seconds_per_trial"] for summary in summaries.values()])
    ends = [value for summary in having.values() for value in (_shown(summary, rate), interval(summary, rate)[1])]
    drawing.fit_log_axis(panel, "y", [*ends, predicted], room_below=0.2)
    notes = [*metric_notes(results, rate), "Bars: 95% intervals."]
    notes += hardware_notes([(label_of(name, results), summary) for name, summary in summaries.items()])
    for name, summary in summaries.items():
        style, seconds = style_of(name), summary["seconds_per_trial"]
        low, high, shown = numbers([*interval(summary, rate), _shown(summary, rate)])
        panel.plot(seconds, shown, **style.line(label=_legend(name, results)))
        panel.vlines(seconds, low if summary[rate] else high, high, color=style.colour, linewidth=0.6)
        if summary[rate] == 0:
            drawing.draw_bound(panel, seconds, shown, style)
            notes.append(drawing.NO_ERRORS)
        notes += _mark(panel, seconds, shown, summary=summary, rate=rate, style=style)
    for turn, (name, summary) in enumerate(having.items()):
        if summary.get("bound") and (level := _shown(summary, rate)) is not None:
            drawing.draw_level(panel, level, style_of(name), turn, label=_legend(name, results))
            if summary[rate] == 0:
                drawing.draw_bound(panel, float(np.sqrt(np.prod(panel.get_xlim()))), level, style_of(name))
                notes.append(drawing.NO_ERRORS)
    if predicted:
        panel.axhline(predicted, label=prediction_name(results), **_PREDICTION)
    return list(dict.fromkeys(notes))


def _mark(panel: Axes, x: float, y: float, *, summary: Mapping[str, Any], rate: str, style: Style) -> list[str]:
    """Divergence and the range over seeds, at a single point."""
    notes = []
    if summary.get("diverged"):
        drawing.mark_diverged(panel, x, y, style)
        notes.append(drawing.DIVERGED)
    if spread := seed_spread(summary, rate):
        panel.vlines(x, spread.lowest, spread.highest, color=style.colour, alpha=0.25, linewidth=9)
        notes.append(drawing.SEEDS)
    return notes
