"""What a comparison shows, in one sentence."""

from collections.abc import Mapping, Sequence
from typing import Any

from unfolded_gamp.reports.cells import paired_interval, rate_text
from unfolded_gamp.reports.labels import label_of
from unfolded_gamp.reports.markdown import literal, paragraph
from unfolded_gamp.reports.notes import caveat
from unfolded_gamp.reports.summaries import deciding, operating_point_text, ranking_rate

# A smaller difference in errors could be chance even if every one of them went the same way.
_FEWEST_TELLING_ERRORS = 6


def verdict(results: Mapping[str, Any]) -> str:
    """One sentence on the first detector. It claims a difference only where the 95% interval shows one.

    At an operating point it compares misses, and otherwise errors of both kinds.
    """
    if not results["detectors"]:
        return "Verdict: none, since no trials were run; the figure is state evolution's prediction."
    shown = {literal(label_of(name, results)): summary for name, summary in deciding(results).items()}
    if not shown:
        return "Verdict: none, since a bound decides nothing."
    (label, first), *others = shown.items()
    point = operating_point_text(results)
    rate = ranking_rate(results)
    fewer, more = ("has fewer misses", "has more misses") if point else ("makes fewer errors", "makes more errors")
    phrases = {1: f"{fewer} than", -1: f"{more} than", 0: "cannot be told apart from"}
    signs = {name: _compare(first, other, rate) for name, other in others}
    claims = []
    for sign, phrase in phrases.items():
        if names := [name for name in signs if signs[name] == sign]:
            claims.append(f"{phrase} {_listed(names)}")
    if others:
        text = "; it ".join(claims) + " (95%, same draws)"
    else:
        text = f"has {'a miss rate' if point else 'an EDR'} of {rate_text(first, rate, counts=False)}"
    opening = f"Verdict: {point}," if point else "Verdict:"
    return paragraph(f"{opening} {label} {text}.") + caveat(results)


def _listed(names: Sequence[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def _compare(first: Mapping[str, Any], other: Mapping[str, Any], rate: str) -> int:
    """1 if ``first`` is surely the better, -1 if ``other`` is, else 0."""
    first_errors, _ = first[f"{rate}_counts"]
    other_errors, _ = other[f"{rate}_counts"]
    extra = other_errors - first_errors
    if interval := paired_interval(other, "edr" if rate == "edr" else "misses"):
        low, high = interval
        sure = low > 1 if extra > 0 else high < 1
    else:
        first_low, first_high = first[f"{rate}_interval"]
        other_low, other_high = other[f"{rate}_interval"]
        sure = max(first_low, other_low) > min(first_high, other_high)
    if not sure or abs(extra) < _FEWEST_TELLING_ERRORS:
        return 0
    return 1 if extra > 0 else -1
