"""Results as Markdown tables, for table.md and the terminal."""

from collections.abc import Mapping, Sequence
from typing import Any

from unfolded_gamp.reports.cells import COUNTED_EDR, EDR, MISSES, cells, number_text, rate_text
from unfolded_gamp.reports.labels import label_of
from unfolded_gamp.reports.markdown import COLUMNS, literal, markdown_table, narrow_table, paragraph
from unfolded_gamp.reports.notes import caveat, footnotes, layer_notes
from unfolded_gamp.reports.summaries import (
    METRICS,
    chosen_constants,
    operating_point,
    place_text,
    prediction_name,
    resolved_prediction,
    seed_spread,
)
from unfolded_gamp.reports.verdicts import verdict

Cells = Mapping[str, str]
_EQUAL = "Equal error rate"


def score_lines(summary: Mapping[str, Any]) -> list[str]:
    """The scores of one recording."""
    names = {"edr": "EDR", "miss_rate": "Miss rate", "false_alarm_rate": "False-alarm rate"}
    lines = [f"{title}: {rate_text(summary, name)}" for name, title in names.items() if name in summary]
    if summary.get("equal_error_rate") is not None:
        lines.append(f"{_EQUAL}: {rate_text(summary, 'equal_error_rate')}")
    if "nmse_db" in summary:
        mean, pooled, link = (number_text(summary[name]) for name in ("nmse_db", "nmse_pooled_db", "link_nmse_db"))
        lines.append(f"NMSE: {mean} dB by frame, {pooled} dB pooled, {link} dB by link")
    return lines


def _picked(titles: Sequence[str], rows: Sequence[Cells]) -> list[list[str]]:
    return [[row.get(title, "-") for title in titles] for row in rows]


def _table(titles: Sequence[str], rows: Sequence[Cells]) -> str:
    return markdown_table(titles, _picked(titles, rows))


def _where_filled(titles: Sequence[str], rows: Sequence[Cells]) -> list[str]:
    return [title for title in titles if any(row.get(title, "-") != "-" for row in rows)]


def _detector_rows(results: Mapping[str, Any], brief: bool) -> list[dict[str, str]]:
    summaries = list(results["detectors"].values())
    predicted = resolved_prediction(results)
    rows = []
    for name, summary in results["detectors"].items():
        ratio = summary["edr"] / predicted if predicted and not summary.get("bound") else None
        own = {"Detector": label_of(name, results), "EDR/SE": number_text(ratio, digits=2)}
        rows.append(cells(summary, summaries[0], brief) | own)
    return rows


def _prediction_rows(results: Mapping[str, Any]) -> list[dict[str, str]]:
    rows = []
    for each in results["state_evolution"].values():
        edr = dict.fromkeys((EDR, COUNTED_EDR, f"{EDR} (errors)"), f"{each['edr']:.3g}")
        rows.append({"Detector": prediction_name(results), "MSE/noise": f"{each['mse']:.3g}", **edr})
    return rows


def summary_table(results: Mapping[str, Any]) -> str:
    """What a terminal shows of a comparison. The counts are cut short first, and the last columns after them."""
    rows = _detector_rows(results, brief=True)
    if rows and operating_point(results):
        # State evolution decides at a threshold of its own.
        rate, beside = MISSES, ["False alarms", "Misses/first"]
    else:
        rate, beside = EDR, ["EDR/first"]
        rows += _prediction_rows(results)
    for ending in (" (count)", " (errors)", ""):
        titles = ["Detector", rate + ending, *beside, "NMSE dB", "ms/trial"]
        if _table(titles, rows).index("\n") <= COLUMNS:
            break
    return narrow_table(titles, _picked(titles, rows), labels=1 if rate == EDR else 3)


def comparison_text(results: Mapping[str, Any]) -> str:
    """The short table and the verdict."""
    table = "\n".join([summary_table(results), *footnotes([results])])
    return f"{table}\n\n{verdict(results)}{layer_notes([results])}"


def comparison_tables(results: Mapping[str, Any]) -> str:
    """Detection first, then estimation and cost, with state evolution beside each."""
    rows = _detector_rows(results, brief=False) + _prediction_rows(results)
    further = ["Misses/first", _EQUAL] if operating_point(results) else [_EQUAL]
    detection = ["Detector", COUNTED_EDR, "Miss rate", "False-alarm rate", *_where_filled(further, rows)]
    estimation = ["Detector", "EDR/SE", "EDR/first", "NMSE dB", "NMSE - first", "Link NMSE dB", "MSE/noise"]
    cost = ["Iterations", "Unsettled", "ms/trial", "Latency"]
    parts = [_table(detection, rows), _table(estimation + cost, rows), *footnotes([results])]
    if results["detectors"] and results["state_evolution"] and resolved_prediction(results) is None:
        parts.append("EDR/SE is left out: state evolution predicts too few errors to be told from none.")
    chosen = [
        f"{literal(label_of(name, results))}: {literal(_constant_text(*constant))}, chosen on validation draws."
        for name, summary in results["detectors"].items()
        for constant in chosen_constants(summary).items()
    ]
    return "\n\n".join(filter(None, [*parts, "\n".join(chosen), _seeds_table([results], [])]))


def _constant_text(name: str, values: Sequence[Any]) -> str:
    shown = (f"{value:.3g}" if isinstance(value, float) else str(value) for value in values)
    return f"{name.replace('_', ' ')} {' / '.join(shown)}"


def study_tables(points: Sequence[Mapping[str, Any]], x_title: str) -> tuple[str, str]:
    """A study's whole tables, and what a terminal shows of them."""
    rows = []
    for point in points:
        for row, summary in zip(_detector_rows(point, brief=True), point["detectors"].values(), strict=True):
            chosen = ", ".join(_constant_text(*constant) for constant in chosen_constants(summary).items())
            unsettled = f"{row['Unsettled']}/{point['trials']}"
            rows.append(row | {x_title: place_text(point), "Unsettled": unsettled, "Chosen on validation": chosen})
    place = [x_title, "Detector"]
    whole = [*place, COUNTED_EDR, "EDR/first", "NMSE dB", "NMSE - first", "Iterations", "Unsettled"]
    rates = [*place, "Miss rate", "False-alarm rate", *_where_filled(["Misses/first", _EQUAL], rows)]
    tables = [_table(whole, rows), _table(rates, rows)]
    if operating_point(points[0]):
        tables.reverse()
        titles, kept = [*place, MISSES, "False alarms", "Misses/first", "NMSE dB"], 4
    else:
        titles, kept = [*place, f"{EDR} (errors)", "EDR/first", "NMSE dB"], 2
    notes = footnotes(points)
    tuned = [row for row in rows if row["Chosen on validation"]]
    further = [_table([*place, "Chosen on validation"], tuned) if tuned else "", _seeds_table(points, [x_title])]
    last = [caveat(min(points, key=lambda point: point["deployments"])).strip(), layer_notes(points).strip()]
    brief = "\n".join(filter(None, [narrow_table(titles, _picked(titles, rows), labels=kept), *notes, last[0]]))
    return "\n\n".join(filter(None, [*tables, *notes, *last, *further])), "\n\n".join(filter(None, [brief, last[1]]))


def _seeds_table(points: Sequence[Mapping[str, Any]], place: Sequence[str]) -> str:
    """Nothing where every detector has one checkpoint. ``place`` has the title of a study's x."""
    rows = []
    for point in points:
        for name, summary in point["detectors"].items():
            row = {}
            for metric, title in METRICS.items():
                if spread := seed_spread(summary, metric):
                    ends = f"{spread.lowest:.3g} to {spread.highest:.3g}"
                    row |= {title: f"{summary[metric]:.3g} ± {spread.std:.2g} ({ends})", "Seeds": str(spread.count)}
            if row:
                rows.append(row | {"Detector": label_of(name, point)} | {title: place_text(point) for title in place})
    if not rows:
        return ""
    heading = paragraph("Over training seeds: mean ± sample standard deviation (lowest to highest).")
    return f"{heading}\n\n{_table([*place, 'Detector', 'Seeds', *_where_filled(list(METRICS.values()), rows)], rows)}"
