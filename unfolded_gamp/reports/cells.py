"""One detector's figures as text."""

import math
from collections.abc import Mapping
from typing import Any

from unfolded_gamp.reports.summaries import interval, misses_over_first

EDR, MISSES = "EDR [95% interval]", "Miss rate [95% interval]"
COUNTED_EDR = f"{EDR} (count)"
DAGGER = "†"


def rate_text(summary: Mapping[str, Any], name: str, counts: bool = True) -> str:
    """``rate [low, high] (count/total)``. With no errors, only the upper bound is known."""
    if summary.get(name) is None:
        return "-"
    low, high = interval(summary, name)
    if high is None:
        text = f"{summary[name]:.3g}"
    else:
        text = f"{summary[name]:.3g} [{low:.3g}, {high:.3g}]" if summary[name] else f"< {high:.2g}"
    if counts and f"{name}_counts" in summary:
        count, total = summary[f"{name}_counts"]
        text += f" ({count}/{total})"
    return text


def short_rate_text(summary: Mapping[str, Any], name: str) -> str:
    """The rate alone, or its upper bound."""
    return f"{summary[name]:.3g}" if summary[name] else rate_text(summary, name, counts=False)


def number_text(value: float | None, half_width: float | None = None, digits: int = 1) -> str:
    if value is None:
        return "-"
    return f"{value:.{digits}f}" + ("" if half_width is None else f" ± {half_width:.{digits}f}")


def paired_interval(summary: Mapping[str, Any], counted: str) -> tuple[float, float] | None:
    """Of the ratio of errors, such as ``misses``, to the first detector's. Older results' is symmetric, or missing."""
    if ends := summary.get(f"{counted}_over_first_interval"):
        low, high = (math.inf if end is None else end for end in ends)
        return low, high
    ratio, half_width = summary.get(f"{counted}_over_first"), summary.get(f"{counted}_over_first_half_width")
    return (ratio - half_width, ratio + half_width) if ratio and half_width else None


def ratio_text(ratio: float | None, counted: str, *, summary: Mapping[str, Any], first: Mapping[str, Any]) -> str:
    """To the first detector, with the `paired_interval`."""
    text = number_text(None if first.get("bound") else ratio, digits=2)
    if summary is not first and text != "-" and (ends := paired_interval(summary, counted)):
        text += f" [{ends[0]:.3g}, {ends[1]:.3g}]"
    return text


def detector_cells(summary: Mapping[str, Any], first: Mapping[str, Any], brief: bool = False) -> dict[str, str]:
    """By the title of their column. A bound has no rates. ``brief`` leaves out the interval of the NMSE."""
    gap = number_text(summary.get("nmse_gap_db"), summary.get("nmse_gap_db_half_width"), digits=2)
    row = {
        "NMSE dB": number_text(summary["nmse_db"], None if brief else summary["nmse_db_half_width"]),
        "NMSE - first": "-" if summary is first else gap,
        "Link NMSE dB": number_text(summary["link_nmse_db"]),
        "MSE/noise": f"{summary['mse']:.3g}",
        "Iterations": number_text(summary["iterations"]),
        "Unsettled": str(summary["unconverged_trials"]),
        "ms/trial": number_text(1000 * summary["seconds_per_trial"], digits=0),
        "Latency": "all frames" if summary["mean_latency"] is None else number_text(summary["mean_latency"]),
    }
    if not summary.get("bound"):
        row |= _rate_cells(summary, first)
    if summary.get("diverged"):
        marked = [title for title in row if title.startswith((EDR, "Miss rate", "NMSE dB"))]
        row |= {title: f"{row[title]} {DAGGER}" for title in marked}
    return row


def _rate_cells(summary: Mapping[str, Any], first: Mapping[str, Any]) -> dict[str, str]:
    row = {}
    for title, rate in ((EDR, "edr"), (MISSES, "miss_rate")):
        errors, _ = summary[f"{rate}_counts"]
        row[title] = rate_text(summary, rate, counts=False)
        row[f"{title} (errors)"] = f"{row[title]} ({errors})"
        row[f"{title} (count)"] = rate_text(summary, rate)
    for title, counted, ratio in (
        ("EDR/first", "edr", summary["edr_over_first"]),
        ("Misses/first", "misses", misses_over_first(summary, first)),
    ):
        row[title] = ratio_text(ratio, counted, summary=summary, first=first)
    return row | {
        "Miss rate": rate_text(summary, "miss_rate"),
        "False-alarm rate": rate_text(summary, "false_alarm_rate"),
        "False alarms": short_rate_text(summary, "false_alarm_rate"),
        "Equal error rate": rate_text(summary, "equal_error_rate"),
    }
