"""Results as text."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

_COLUMNS, _LONGEST_LABEL = 100, 28
# A smaller difference in errors could be chance even if every one of them went the same way.
_FEWEST_TELLING_ERRORS = 6


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Padded, so that it reads as well in a terminal."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join(
        "| " + " | ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)) + " |" for line in lines
    )


def narrow_table(header: Sequence[str], rows: Sequence[Sequence[str]], labels: int = 1) -> str:
    """Within 100 columns: the first ``labels`` cells are shortened, and then the last columns left out."""

    def short(label: str) -> str:
        longest = _LONGEST_LABEL - 2 * (labels - 1)
        return label if len(label) <= longest else f"{label[:9]}...{label[12 - longest :]}"

    rows = [[*map(short, row[:labels]), *row[labels:]] for row in rows]
    for count in range(len(header), labels, -1):
        table = markdown_table(header[:count], [row[:count] for row in rows])
        if table.index("\n") <= _COLUMNS:
            break
    return table


def rate_text(summary: Mapping[str, Any], name: str, counts: bool = True) -> str:
    """``rate [low, high] (count/total)``. With no errors, only the upper bound is known."""
    if summary.get(name) is None:
        return "-"
    (low, high), (count, total) = summary[f"{name}_interval"], summary[f"{name}_counts"]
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


def summary_table(results: Mapping[str, Any]) -> str:
    """What a terminal shows of a comparison."""
    rows = [
        [
            label,
            rate_text(summary, "edr"),
            number_text(summary["edr_over_first"], summary["edr_over_first_half_width"] or None, 2),
            number_text(summary["nmse_db"]),
            number_text(1000 * summary["seconds_per_trial"], digits=0),
        ]
        for label, summary in results["detectors"].items()
    ]
    rows += [["state evolution", f"{each['edr']:.3g}", *"---"] for each in results["state_evolution"].values()]
    return narrow_table(["Detector", "EDR [95% interval] (count)", "EDR/first", "NMSE dB", "ms/trial"], rows)


def verdict(results: Mapping[str, Any]) -> str:
    """One sentence on the first detector. It claims a difference only where the 95% interval shows one."""
    if not results["detectors"]:
        return "Verdict: none, since no trials were run; the figure is state evolution's prediction."
    (label, first), *others = results["detectors"].items()
    groups: dict[int, list[str]] = {1: [], -1: [], 0: []}
    for name, summary in others:
        groups[_compare(first, summary)].append(name)
    phrases = {1: "makes fewer errors than", -1: "makes more errors than", 0: "cannot be told apart from"}
    claims = [f"{phrases[sign]} {' and '.join(names)}" for sign, names in groups.items() if names]
    text = "; it ".join(claims) + " (95%, same draws)" if others else f"has an EDR of {rate_text(first, 'edr', False)}"
    return textwrap.fill(f"Verdict: {label} {text}.", _COLUMNS, break_on_hyphens=False)


def _compare(first: Mapping[str, Any], other: Mapping[str, Any]) -> int:
    """1 if ``first`` is surely the better, -1 if ``other`` is, else 0."""
    extra = other["edr_counts"][0] - first["edr_counts"][0]
    ratio, half_width = other["edr_over_first"], other["edr_over_first_half_width"]
    if ratio and half_width:
        sure = abs(ratio - 1) > half_width
    else:
        lows, highs = zip(first["edr_interval"], other["edr_interval"], strict=True)
        sure = max(lows) > min(highs)
    return (1 if extra > 0 else -1) if sure and abs(extra) >= _FEWEST_TELLING_ERRORS else 0


def comparison_tables(results: Mapping[str, Any]) -> str:
    """Detection first, then estimation and cost, with state evolution beside each."""
    detectors, predictions = results["detectors"], results["state_evolution"]
    predicted = next((prediction["edr"] for prediction in predictions.values()), None)
    detection = [
        [label, *(rate_text(summary, name) for name in ("edr", "miss_rate", "false_alarm_rate"))]
        for label, summary in detectors.items()
    ]
    cost = [
        [
            label,
            number_text(summary["edr"] / predicted if predicted else None, digits=2),
            number_text(summary["edr_over_first"], summary["edr_over_first_half_width"] or None, 2),
            number_text(summary["nmse_db"], summary["nmse_db_half_width"]),
            number_text(summary["link_nmse_db"]),
            f"{summary['mse']:.3g}",
            number_text(summary["iterations"]),
            str(summary["unconverged_trials"]),
            number_text(1000 * summary["seconds_per_trial"], digits=0),
            number_text(summary["mean_latency"]),
        ]
        for label, summary in detectors.items()
    ]
    for prediction in predictions.values():
        detection.append(["state evolution", f"{prediction['edr']:.3g}", "-", "-"])
        cost.append(["state evolution", *"----", f"{prediction['mse']:.3g}", *"----"])
    header = ["Detector", "EDR/SE", "EDR/first", "NMSE dB", "Link NMSE dB", "MSE/noise", "Iterations", "Unsettled"]
    tables = [
        markdown_table(["Detector", "EDR [95% interval] (count)", "Miss rate", "False-alarm rate"], detection),
        markdown_table([*header, "ms/trial", "Latency"], cost),
    ]
    notes = [
        f"{label}: {name.replace('_', ' ')} {value:.3g}, chosen on validation draws."
        for label, summary in detectors.items()
        for name, value in summary["chosen_on_validation"].items()
    ]
    return "\n\n".join([*tables, *(["\n".join(notes)] if notes else [])])
