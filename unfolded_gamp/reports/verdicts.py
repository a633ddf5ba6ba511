"""What a comparison shows, in one sentence."""

from collections.abc import Mapping, Sequence
from typing import Any

from unfolded_gamp.reports.cells import paired_interval, rate_text
from unfolded_gamp.reports.labels import label_of
from unfolded_gamp.reports.markdown import literal, paragraph
from unfolded_gamp.reports.notes import caveat
from unfolded_gamp.reports.summaries import (
    INVENTED,
    LOST,
    deciding,
    operating_point_text,
    ranking_packets,
    ranking_rate,
)

# A smaller difference in errors could be chance even if every one of them went the same way.
_FEWEST_TELLING_ERRORS = 6


def verdict(results: Mapping[str, Any]) -> str:
    """One sentence on the first detector. It claims a difference only where the 95% interval shows one.

    At an operating point it compares misses, and otherwise errors of both kinds. If it decodes, those are of packets.
    """
    if not results["detectors"]:
        return "Verdict: none, since no trials were run; the figure is state evolution's prediction."
    shown = {literal(label_of(name, results)): summary for name, summary in deciding(results).items()}
    if not shown:
        return "Verdict: none, since a bound decides nothing."
    (label, first), *others = shown.items()
    point = operating_point_text(results)
    if first.get("decode"):
        others = [(name, other) for name, other in others if other.get("decode")]
        rates, counted = [LOST] if point else [LOST, INVENTED], ranking_packets(results)
        differs = "loses {} packets than" if point else "loses or invents {} packets than"
        alone = _packets_text(first)
    else:
        rates, counted = [ranking_rate(results)], "misses" if point else "edr"
        differs = "has {} misses than" if point else "makes {} errors than"
        alone = f"has {'a miss rate' if point else 'an EDR'} of {rate_text(first, rates[0], counts=False)}"
    phrases = {1: differs.format("fewer"), -1: differs.format("more"), 0: "cannot be told apart from"}
    signs = {name: _compare(first, other, rates, counted) for name, other in others}
    claims = []
    for sign, phrase in phrases.items():
        if names := [name for name in signs if signs[name] == sign]:
            claims.append(f"{phrase} {_listed(names)}")
    text = "; it ".join(claims) + " (95%, same draws)" if others else alone
    opening = f"Verdict: {point}," if point else "Verdict:"
    return paragraph(f"{opening} {label} {text}.") + caveat(results)


def _packets_text(summary: Mapping[str, Any]) -> str:
    (lost, sent), (invented, _) = summary[f"{LOST}_counts"], summary[f"{INVENTED}_counts"]
    return f"loses {lost:,} of the {sent:,} packets sent, and invents {invented:,}"


def _listed(names: Sequence[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def _compare(first: Mapping[str, Any], other: Mapping[str, Any], rates: Sequence[str], counted: str) -> int:
    """1 if ``first`` is surely the better, -1 if ``other`` is, else 0. The errors of the ``rates`` are ``counted``."""
    extra = sum(other[f"{rate}_counts"][0] - first[f"{rate}_counts"][0] for rate in rates)
    if interval := paired_interval(other, counted):
        low, high = interval
        sure = low > 1 if extra > 0 else high < 1
    else:
        first_low, first_high = first[f"{rates[0]}_interval"]
        other_low, other_high = other[f"{rates[0]}_interval"]
        sure = max(first_low, other_low) > min(first_high, other_high)
    if not sure or abs(extra) < _FEWEST_TELLING_ERRORS:
        return 0
    return 1 if extra > 0 else -1
