"""Results as tables for a paper."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from unfolded_gamp.evaluation.studies import Study
from unfolded_gamp.reports import complexity_table, latex
from unfolded_gamp.reports.latex import BLANK, Cell, Group
from unfolded_gamp.reports.notes import DIVERGED
from unfolded_gamp.reports.packet_tables import packet_notes
from unfolded_gamp.reports.rows import Row, comparison_rows, grouped, metric_rows, study_rows, with_metric, x_title
from unfolded_gamp.reports.study_plots import axis_label, x_label
from unfolded_gamp.reports.summaries import (
    ACTIVITY_RATES,
    BIT_ERRORS,
    INVENTED,
    LOST,
    METRICS,
    PACKET_RATES,
    RATES,
    metric_notes,
    place_text,
    ranking_rate,
    threshold_notes,
)

_HEADINGS = {
    "edr": "EDR",
    "miss_rate": "Miss rate",
    "false_alarm_rate": "False-alarm rate",
    "equal_error_rate": "Equal error rate",
    "nmse_db": "NMSE (dB)",
    LOST: "Lost / sent",
    INVENTED: "Invented / declared",
    BIT_ERRORS: "Bit error rate",
}
_SPREAD = Cell(r"\quad s.d.\ over seeds", 58)


def comparison_latex(results: Mapping[str, Any]) -> dict[str, list[str]]:
    """The tables of each file, by its name."""
    return _whole_tables([results], [])


def study_latex(study: Study, points: Sequence[Mapping[str, Any]]) -> dict[str, list[str]]:
    """As for a comparison, and for each metric a table with a row for each detector and a column for each x."""
    place = [] if all(point["x"] is None for point in points) else [_x_heading(study)]
    tables = _whole_tables(points, place)
    if study.kind != "convergence":
        for name, (metric, rows) in metric_rows(study_rows(study, points)).items():
            against = {"fronthaul": "Bits per value", "grid": "Point"}.get(study.kind)
            against = _axis_text(against or x_label(study, rows[0].get("parameter")))
            notes = list(map(latex.escape, metric_notes(points[0], metric)))
            tables[name] = _by_x(with_metric(rows, metric), metric, f"{METRICS[metric]} by {against}", notes)
    return tables


def _axis_text(label: str) -> str:
    """The symbols in our own labels of axes are mathematics. Any other label is the user's text."""
    if "$" not in label or not re.fullmatch(r"[\w ]+\$(?:\w|\\(?:alpha|beta)|p_a|D_\{max\}/r_0)\$", label, re.ASCII):
        return latex.escape(label)
    words, symbol, _ = label.split("$")
    return f"{latex.escape(words)} ${symbol}$" if symbol != "_" else latex.escape(label)


def _x_heading(study: Study) -> Cell:
    """A parameter's symbol, where it has one."""
    label = axis_label(study.parameter) if study.parameter else ""
    if symbol := re.fullmatch(r"(?!scenario\.)[^$]+(\$.+\$)", label):
        return Cell(symbol[1], min(4 * len(symbol[1]), 36))
    return latex.text(x_title(study) if label.startswith("scenario.") or not label else label, 40)


def _value(row: Row, metric: str) -> Cell:
    if row.get(metric) is None:
        cell = latex.MISSING
    elif metric not in RATES:
        cell = latex.fixed(row[metric])
    elif row[metric] == 0:
        cell = latex.BELOW + latex.number(row[f"{metric}_high"], digits=2)
    else:
        cell = latex.number(row[metric], digits=2)
    return cell + latex.DAGGER if row["diverged"] else cell


def _spread(row: Row, metric: str) -> Cell:
    std = row.get(f"{metric}_seed_std")
    if std is None:
        return BLANK
    return latex.PLUS_MINUS + (latex.number(std, digits=2) if metric in RATES else latex.fixed(std, 2))


def _notes(rows: Sequence[Row], metrics: Sequence[str]) -> list[str]:
    notes = []
    if any(row.get(metric) == 0 for row in rows for metric in metrics if metric in RATES):
        notes.append(r"$<$: no errors; the upper end of the 95\% interval.")
    if counts := sorted({row["seeds"] for row in rows if "seeds" in row}):
        notes.append(rf"$\pm$: sample standard deviation over {' or '.join(map(str, counts))} training seeds.")
    if any(row["diverged"] for row in rows):
        notes.append(rf"$^\dagger$\,{DIVERGED}")
    return notes


def _whole_tables(points: Sequence[Mapping[str, Any]], place: Sequence[Cell]) -> dict[str, list[str]]:
    metrics = [ranking_rate(points[0]), *ACTIVITY_RATES, "nmse_db"]
    notes = [*threshold_notes(points[0], "miss_rate"), *metric_notes(points[0], "nmse_db")]
    return {
        "table": _by_detector(points, place, metrics, caption="Detection and Channel Estimation", notes=notes),
        "packets": _by_detector(points, place, [*PACKET_RATES], caption="Packets and Bits", notes=packet_notes(points)),
        "complexity": _complexity(points, place),
    }


def _by_detector(
    points: Sequence[Mapping[str, Any]],
    place: Sequence[Cell],
    metrics: Sequence[str],
    *,
    caption: str,
    notes: Sequence[str],
) -> list[str]:
    """A row for each detector at each point. The first of the ``metrics`` ranks them, and has its interval."""
    ranking, *metrics = dict.fromkeys(metrics)
    by_point = [[row for row in comparison_rows(point) if ranking in row] for point in points]
    rows = [row for own in by_point for row in own]
    if not rows:
        return []
    metrics = [metric for metric in metrics if any(row.get(metric) is not None for row in rows)]
    groups: list[Group] = []
    for point, own in zip(points, by_point, strict=True):
        lines: list[list[Cell]] = []
        for row in own:
            x = [BLANK if lines else _place(place_text(point)) for _ in place]
            marked_once = row | {"diverged": False}
            others = [_value(row if metric == "nmse_db" else marked_once, metric) for metric in metrics]
            lines.append([*x, latex.text(row["label"]), _value(row, ranking), _interval(row, ranking), *others])
            if "seeds" in row:
                spreads = [_spread(row, ranking), BLANK, *(_spread(row, metric) for metric in metrics)]
                lines.append([*(BLANK for _ in place), _SPREAD, *spreads])
        groups += [lines] if lines else []
    titles = ["Detector", _HEADINGS[ranking], "95% interval", *(_HEADINGS[metric] for metric in metrics)]
    notes = [*map(latex.escape, notes), *_notes(rows, [ranking, *metrics])]
    return latex.floats(caption, [*place, *map(latex.text, titles)], groups, notes=notes, texts=len(place) + 1)


def _interval(row: Row, rate: str) -> Cell:
    if not row[rate]:
        return latex.MISSING
    low, high = (latex.number(row[f"{rate}_{end}"], digits=2) for end in ("low", "high"))
    return Cell("{[}", 3) + low + Cell(", ", 4) + high + Cell("]", 3)


def _place(x: str, widest: float = 80, align: str = "raggedright") -> Cell:
    """A number gets a proper minus sign."""
    return Cell(f"${x}$", 4.25 * len(x) + 2.5) if re.fullmatch(r"-?[0-9.]*[0-9]", x) else latex.text(x, widest, align)


def _by_x(rows: Sequence[Row], metric: str, caption: str, of_thresholds: Sequence[str]) -> list[str]:
    """Values of x that one page cannot hold side by side go on in a further table."""
    curves = grouped(rows, "curve")
    seeded = {name for name, own in curves.items() if any("seeds" in row for row in own)}
    names = [latex.text("Detector")]
    for name, own in curves.items():
        names += [latex.text(own[0]["label"]), *([_SPREAD] if name in seeded else [])]
    by_x = grouped([row | {"at": str(row.get("bits", row["x"]))} for row in rows], "at")
    if all(isinstance(row.get("bits", row["x"]), int | float | None) for row in rows):
        by_x = dict(sorted(by_x.items(), key=lambda item: _order(item[1][0])))
    blocks = [[names]]
    for x, at_x in by_x.items():
        column = [_place("ideal" if x == "None" else x, 48, "raggedleft")]
        for name in curves:
            row = next((row for row in at_x if row["curve"] == name), None)
            column.append(latex.MISSING if row is None else _value(row, metric))
            if name in seeded:
                column.append(BLANK if row is None else _spread(row, metric))
        if latex.width_of(list(zip(*blocks[-1], column, strict=True))) > latex.PAGE:
            blocks.append([names])
        blocks[-1].append(column)
    tables: list[str] = []
    notes = [*of_thresholds, *_notes(rows, [metric])]
    for block in blocks:
        header, *body = zip(*block, strict=True)
        tables += latex.floats(caption + " (continued)" * bool(tables), header, [body], notes=notes)
    return tables


def _order(row: Row) -> float:
    x = row.get("bits", row["x"])
    return float("inf") if x is None else x


def _complexity(points: Sequence[Mapping[str, Any]], place: Sequence[Cell]) -> list[str]:
    groups: dict[str, list[list[Cell]]] = {}
    for cost in complexity_table.costs(points):
        lines = groups.setdefault(cost.place, [])
        x = [BLANK if lines else _place(cost.place) for _ in place]
        counts = [latex.number(cost.per_iteration, 2), latex.fixed(cost.iterations), latex.number(cost.per_frame, 2)]
        lines.append([*x, latex.text(cost.label), *counts, latex.fixed(cost.trained_parameters, 0)])
    if not groups:
        return []
    widths = {"Mult. per iteration": 32, "Iterations": 32, "Mult. per frame": 32, "Trained parameters": 37}
    header = [*place, latex.text("Detector"), *(latex.text(*each, "raggedleft") for each in widths.items())]
    notes = [complexity_table.cost_note(points)]
    return latex.floats("Complexity", header, list(groups.values()), notes=notes, texts=len(place) + 1)
