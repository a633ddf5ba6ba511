"""Results as text."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from unfolded_gamp.reports.markdown import literal, table_cell
from unfolded_gamp.reports.rows import prediction_name

_COLUMNS = 100
_EDR = "EDR [95% interval]"
COUNTED_EDR = f"{_EDR} (count)"
# A smaller difference in errors could be chance even if every one of them went the same way.
_FEWEST_TELLING_ERRORS = 6


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Padded, so that it reads as well in a terminal. The cells are plain text, in which nothing is markup."""
    header, *rows = ([table_cell(cell) for cell in row] for row in (header, *rows))
    columns = zip(header, *rows, strict=True)
    widths = [max(map(len, column)) for column in columns]
    lines = []
    for row in (header, ["-" * width for width in widths], *rows):
        padded = [cell.ljust(width) for cell, width in zip(row, widths, strict=True)]
        lines.append(f"| {' | '.join(padded)} |")
    return "\n".join(lines)


def narrow_table(header: Sequence[str], rows: Sequence[Sequence[str]], labels: int = 1) -> str:
    """The last columns are left out to fit 100, unless the first ``labels`` leave no room anyway. No cell is cut."""
    for count in range(len(header), labels + 1, -1):
        table = markdown_table(header[:count], [row[:count] for row in rows])
        if table.index("\n") <= _COLUMNS:
            return table
    return markdown_table(header, rows)


def rate_text(summary: Mapping[str, Any], name: str, counts: bool = True) -> str:
    """``rate [low, high] (count/total)``. With no errors, only the upper bound is known."""
    if summary.get(name) is None:
        return "-"
    low, high = summary[f"{name}_interval"]
    count, total = summary[f"{name}_counts"]
    text = f"{summary[name]:.3g} [{low:.3g}, {high:.3g}]" if count else f"< {high:.2g}"
    return f"{text} ({count}/{total})" if counts else text


def number_text(value: float | None, half_width: float | None = None, digits: int = 1) -> str:
    if value is None:
        return "-"
    return f"{value:.{digits}f}" + ("" if half_width is None else f" ± {half_width:.{digits}f}")


def score_lines(summary: Mapping[str, Any]) -> list[str]:
    """The scores of one recording."""
    names = {"edr": "EDR", "miss_rate": "Miss rate", "false_alarm_rate": "False-alarm rate"}
    lines = [f"{title}: {rate_text(summary, name)}" for name, title in names.items() if name in summary]
    if "nmse_db" in summary:
        mean, pooled, link = (number_text(summary[name]) for name in ("nmse_db", "nmse_pooled_db", "link_nmse_db"))
        lines.append(f"NMSE: {mean} dB by frame, {pooled} dB pooled, {link} dB by link")
    return lines


def cells(summary: Mapping[str, Any]) -> dict[str, str]:
    """One detector's figures, by the title of their column."""
    errors, _ = summary["edr_counts"]
    ratio = number_text(summary["edr_over_first"], digits=2)
    interval = _paired_interval(summary)
    if interval and ratio != "-":
        low, high = interval
        ratio += f" [{low:.3g}, {high:.3g}]"
    return {
        _EDR: rate_text(summary, "edr", counts=False),
        f"{_EDR} (errors)": f"{rate_text(summary, 'edr', counts=False)} ({errors})",
        COUNTED_EDR: rate_text(summary, "edr"),
        "Miss rate": rate_text(summary, "miss_rate"),
        "False-alarm rate": rate_text(summary, "false_alarm_rate"),
        "EDR/first": ratio,
        "NMSE dB": number_text(summary["nmse_db"], summary["nmse_db_half_width"]),
        "NMSE - first": number_text(summary.get("nmse_gap_db"), summary.get("nmse_gap_db_half_width"), digits=2),
        "Link NMSE dB": number_text(summary["link_nmse_db"]),
        "MSE/noise": f"{summary['mse']:.3g}",
        "Iterations": number_text(summary["iterations"]),
        "Unsettled": str(summary["unconverged_trials"]),
        "ms/trial": number_text(1000 * summary["seconds_per_trial"], digits=0),
        "Latency": "all frames" if summary["mean_latency"] is None else number_text(summary["mean_latency"]),
    }


def _rows(results: Mapping[str, Any], titles: Sequence[str], brief: bool = False) -> list[list[str]]:
    """A row for each detector and for state evolution. ``brief`` leaves out the interval of the NMSE."""
    predictions = list(results["state_evolution"].values())
    predicted = predictions[0]["edr"] if predictions else None
    rows = []
    for number, (label, summary) in enumerate(results["detectors"].items()):
        if brief:
            summary = summary | {"nmse_db_half_width": None}
        row = cells(summary)
        row["Detector"] = label
        row["EDR/SE"] = number_text(summary["edr"] / predicted if predicted else None, digits=2)
        if number == 0:
            row |= _against_itself(summary)
        rows.append(row)
    for each in predictions:
        edr = {title: f"{each['edr']:.3g}" for title in titles if title.startswith(_EDR)}
        rows.append({"Detector": prediction_name(results), "MSE/noise": f"{each['mse']:.3g}", **edr})
    return [[row.get(title, "-") for title in titles] for row in rows]


def _against_itself(first: Mapping[str, Any]) -> dict[str, str]:
    return {"EDR/first": number_text(first["edr_over_first"], digits=2), "NMSE - first": "-"}


def study_tables(points: Sequence[Mapping[str, Any]], x_title: str) -> tuple[str, str]:
    """A study's whole table, and what a terminal shows of it."""
    rows = []
    for point in points:
        x = "-" if point["x"] is None else f"{point.get('parameter', '')} {point['x']}".strip()
        for number, (label, summary) in enumerate(point["detectors"].items()):
            row = cells(summary | {"nmse_db_half_width": None})
            if number == 0:
                row |= _against_itself(summary)
            rows.append(row | {x_title: x, "Detector": label, "Unsettled": f"{row['Unsettled']}/{point['trials']}"})
    brief = [x_title, "Detector", f"{_EDR} (errors)", "EDR/first", "NMSE dB"]
    whole = [x_title, "Detector", COUNTED_EDR, "EDR/first", "NMSE dB", "NMSE - first", "Iterations", "Unsettled"]
    note = caveat(min(points, key=lambda point: point["deployments"]))
    whole_table = markdown_table(whole, [[row[title] for title in whole] for row in rows])
    brief_table = narrow_table(brief, [[row[title] for title in brief] for row in rows], labels=2)
    if note:
        return f"{whole_table}\n{note}", brief_table + note
    return whole_table, brief_table


def layer_notes(points: Sequence[Mapping[str, Any]]) -> str:
    """A line for each unfolded detector that ran more layers than were trained or asked for."""
    notes = []
    for label in dict.fromkeys(label for point in points for label in point["detectors"]):
        own = [point["detectors"][label] for point in points if point["detectors"].get(label, {}).get("layers")]
        ending = max((each["layers"]["ending"] for each in own), default=0)
        added = [each for each in own if each["iterations"] > (each["layers"]["trained"] or each["layers"]["stack"])]
        if not added and not ending:
            continue
        text = f"Layers: {literal(label)} ran {_span([each['iterations'] for each in added or own])} on average"
        trained = [each["layers"]["trained"] for each in added]
        if any(trained):
            text += f", of which {_span(trained)} are trained and the rest hand-set"
        if ending:
            text += f", and then {ending} of EP"
        notes.append("\n" + textwrap.fill(f"{text}.", _COLUMNS, break_long_words=False, break_on_hyphens=False))
    return "".join(notes)


def _span(values: Sequence[float]) -> str:
    lowest, highest = f"{min(values):.3g}", f"{max(values):.3g}"
    return lowest if lowest == highest else f"{lowest} to {highest}"


def _paired_interval(summary: Mapping[str, Any]) -> tuple[float, float] | None:
    """Older results have a symmetric one, or none."""
    if "edr_over_first_interval" in summary:
        low, high = (math.inf if end is None else end for end in summary["edr_over_first_interval"])
        return low, high
    ratio, half_width = summary["edr_over_first"], summary["edr_over_first_half_width"]
    return (ratio - half_width, ratio + half_width) if ratio and half_width else None


def caveat(results: Mapping[str, Any]) -> str:
    """A paragraph to append where the intervals cannot see the spread between deployments."""
    if not results.get("too_few_deployments") or not results["deployments"]:
        return ""
    count = results["deployments"]
    seen = "One deployment cannot show" if count == 1 else f"{count} deployments barely show"
    text = f"Note: {seen} the spread between deployments, so the intervals may be too narrow for any other. "
    return "\n" + textwrap.fill(text + "Run more trials, or fewer trials_per_deployment.", _COLUMNS)


def summary_table(results: Mapping[str, Any]) -> str:
    """What a terminal shows of a comparison. The counts are cut short first, and the last columns after them."""
    for edr in (COUNTED_EDR, f"{_EDR} (errors)", _EDR):
        titles = ["Detector", edr, "EDR/first", "NMSE dB", "ms/trial"]
        rows = _rows(results, titles, brief=True)
        if markdown_table(titles, rows).index("\n") <= _COLUMNS:
            break
    return narrow_table(titles, rows)


def verdict(results: Mapping[str, Any]) -> str:
    """One sentence on the first detector. It claims a difference only where the 95% interval shows one."""
    if not results["detectors"]:
        return "Verdict: none, since no trials were run; the figure is state evolution's prediction."
    (label, first), *others = results["detectors"].items()
    phrases = {1: "makes fewer errors than", -1: "makes more errors than", 0: "cannot be told apart from"}
    signs = {name: _compare(first, other) for name, other in others}
    claims = []
    for sign, phrase in phrases.items():
        if names := [literal(name) for name in signs if signs[name] == sign]:
            claims.append(f"{phrase} {_listed(names)}")
    if others:
        text = "; it ".join(claims) + " (95%, same draws)"
    else:
        text = f"has an EDR of {rate_text(first, 'edr', counts=False)}"
    text = f"Verdict: {literal(label)} {text}."
    lines = textwrap.fill(text, _COLUMNS, break_long_words=False, break_on_hyphens=False)
    return lines + caveat(results)


def _listed(names: Sequence[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def _compare(first: Mapping[str, Any], other: Mapping[str, Any]) -> int:
    """1 if ``first`` is surely the better, -1 if ``other`` is, else 0."""
    first_errors, _ = first["edr_counts"]
    other_errors, _ = other["edr_counts"]
    extra = other_errors - first_errors
    if interval := _paired_interval(other):
        low, high = interval
        sure = low > 1 if extra > 0 else high < 1
    else:
        first_low, first_high = first["edr_interval"]
        other_low, other_high = other["edr_interval"]
        sure = max(first_low, other_low) > min(first_high, other_high)
    if not sure or abs(extra) < _FEWEST_TELLING_ERRORS:
        return 0
    return 1 if extra > 0 else -1


def comparison_tables(results: Mapping[str, Any]) -> str:
    """Detection first, then estimation and cost, with state evolution beside each."""
    detection = ["Detector", COUNTED_EDR, "Miss rate", "False-alarm rate"]
    estimation = ["Detector", "EDR/SE", "EDR/first", "NMSE dB", "NMSE - first", "Link NMSE dB", "MSE/noise"]
    cost = ["Iterations", "Unsettled", "ms/trial", "Latency"]
    tables = [markdown_table(titles, _rows(results, titles)) for titles in (detection, estimation + cost)]
    notes = [
        f"{literal(label)}: {name.replace('_', ' ')} {value:.3g}, chosen on validation draws."
        for label, summary in results["detectors"].items()
        for name, value in summary["chosen_on_validation"].items()
    ]
    text = "\n\n".join(tables)
    if notes:
        text += "\n\n" + "\n".join(notes)
    return text
