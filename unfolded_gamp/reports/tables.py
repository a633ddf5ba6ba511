"""Results as Markdown tables, for table.md and the terminal."""

from collections.abc import Mapping, Sequence
from typing import Any

from unfolded_gamp.decoding.decoder import JOINT
from unfolded_gamp.reports.cells import (
    COUNTED_EDR,
    EDR,
    MISSES,
    detector_cells,
    number_text,
    rate_text,
    short_rate_text,
)
from unfolded_gamp.reports.labels import label_of
from unfolded_gamp.reports.markdown import COLUMNS, literal, markdown_table, paragraph
from unfolded_gamp.reports.notes import caveat, footnotes, layer_notes, own_threshold_note
from unfolded_gamp.reports.packet_tables import brief_packet_table, packet_table
from unfolded_gamp.reports.summaries import (
    LOST,
    METRICS,
    chosen_constants,
    deciding,
    operating_point,
    place_text,
    prediction_name,
    ranking_rate,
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
    names = {
        "lost_packet_rate": "Packets lost, of those sent",
        "invented_packet_rate": "Packets invented, of those declared",
        "bit_error_rate": "Bit error rate, in the packets found",
    }
    return lines + [f"{title}: {rate_text(summary, name)}" for name, title in names.items() if name in summary]


def _table(titles: Sequence[str], rows: Sequence[Cells]) -> str:
    """A bound, which has no EDR, has a row only beside the NMSE. Without rows, there is no table."""
    shown = [row for row in rows if "NMSE dB" in titles or EDR in row]
    return markdown_table(titles, [[row.get(title, "-") for title in titles] for row in shown]) if shown else ""


def _narrow(titles: Sequence[str], rows: Sequence[Cells], least: int) -> str:
    """Without the last columns, if that makes it fit a terminal and leaves at ``least`` so many."""
    tables = [_table(titles[:count], rows) for count in range(len(titles), least - 1, -1)]
    return next((table for table in tables if 0 < table.find("\n") <= COLUMNS), tables[0])


def _where_filled(titles: Sequence[str], rows: Sequence[Cells]) -> list[str]:
    return [title for title in titles if any(row.get(title, "-") != "-" for row in rows)]


def _detector_rows(results: Mapping[str, Any], brief: bool) -> list[dict[str, str]]:
    summaries = list(results["detectors"].values())
    predicted = resolved_prediction(results)
    rows = []
    for name, summary in results["detectors"].items():
        comparable = not summary.get("bound") and summary.get("decode") != JOINT
        ratio = summary["edr"] / predicted if predicted and comparable else None
        own = {"Detector": label_of(name, results), "EDR/SE": number_text(ratio, digits=2)}
        rows.append(detector_cells(summary, summaries[0], brief) | own)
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
        if _table(titles, rows).find("\n") <= COLUMNS:
            break
    return _narrow(titles, rows, least=3)


def comparison_text(results: Mapping[str, Any]) -> str:
    """The short table and the verdict."""
    table = "\n".join(filter(None, [summary_table(results), *footnotes([results]), _equal_error_line(results)]))
    seeds = _seeds_table([results], [], (LOST, ranking_rate(results), "nmse_db"))
    return "\n\n".join(
        filter(None, [table, brief_packet_table([results]), seeds, verdict(results) + layer_notes([results])])
    )


def _equal_error_line(results: Mapping[str, Any]) -> str:
    rates = [
        f"{literal(label_of(name, results))} {short_rate_text(summary, 'equal_error_rate')}"
        for name, summary in deciding(results).items()
        if summary.get("equal_error_rate") is not None
    ]
    return paragraph(f"{_EQUAL}: {'; '.join(rates)}.") if rates else ""


def comparison_tables(results: Mapping[str, Any]) -> str:
    """Any packets first, then detection, then estimation and cost, with state evolution beside each."""
    rows = _detector_rows(results, brief=False) + _prediction_rows(results)
    further = ["Misses/first", _EQUAL] if operating_point(results) else [_EQUAL]
    detection = ["Detector", COUNTED_EDR, "Miss rate", "False-alarm rate", *_where_filled(further, rows)]
    estimation = ["Detector", "EDR/SE", "EDR/first", "NMSE dB", "NMSE - first", "Link NMSE dB", "MSE/noise"]
    cost = ["Iterations", "Unsettled", "ms/trial", "Latency"]
    parts = [packet_table([results]), _table(detection, rows), _table(estimation + cost, rows), *footnotes([results])]
    parts.append(own_threshold_note([results]))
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
        titles = [*place, MISSES, "False alarms", "NMSE dB", "Misses/first"]
    else:
        titles = [*place, f"{EDR} (errors)", "EDR/first", "NMSE dB"]
    notes = footnotes(points)
    tuned = [row for row in rows if row["Chosen on validation"]]
    further = [_table([*place, "Chosen on validation"], tuned) if tuned else "", _seeds_table(points, [x_title])]
    too_few, layers = caveat(min(points, key=lambda point: point["deployments"])).strip(), layer_notes(points).strip()
    text = [packet_table(points, [x_title]), *tables, own_threshold_note(points), *notes, too_few, layers, *further]
    table = "\n".join(filter(None, [_narrow(titles, rows, least=4), *notes, too_few]))
    seeds = _seeds_table(points, [x_title], (LOST, ranking_rate(points[0]), "nmse_db"))
    brief = [table, brief_packet_table(points, [x_title]), seeds, layers]
    return "\n\n".join(filter(None, text)), "\n\n".join(filter(None, brief))


def _seeds_table(
    points: Sequence[Mapping[str, Any]], place: Sequence[str], metrics: Sequence[str] = (*METRICS,)
) -> str:
    """Nothing where every detector has one checkpoint. ``place`` has the title of a study's x."""
    rows = []
    for point in points:
        for name, summary in point["detectors"].items():
            row: dict[str, str] = {}
            for metric in metrics:
                if spread := seed_spread(summary, metric):
                    ends = f"{spread.lowest:.3g} to {spread.highest:.3g}"
                    row[METRICS[metric]] = f"{summary[metric]:.3g} ± {spread.std:.2g} ({ends})"
                    row["Seeds"] = str(spread.count)
            if row:
                rows.append(row | {"Detector": label_of(name, point)} | {title: place_text(point) for title in place})
    if not rows:
        return ""
    heading = paragraph("Over training seeds: mean ± sample standard deviation (lowest to highest).")
    titles = [*place, "Detector", "Seeds", *_where_filled(list(METRICS.values()), rows)]
    return f"{heading}\n\n{markdown_table(titles, [[row.get(title, '-') for title in titles] for row in rows])}"
