"""What tables and plots read from results. Those of earlier releases lack the newer entries."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from unfolded_gamp.decoding.decoder import JOINT

ACTIVITY_RATES = {
    "edr": "Error detection ratio",
    "miss_rate": "Miss rate",
    "false_alarm_rate": "False-alarm rate",
    "equal_error_rate": "Equal error rate",
}
LOST, INVENTED, BIT_ERRORS = "lost_packet_rate", "invented_packet_rate", "bit_error_rate"
PACKET_RATES = {LOST: "Packets lost / sent", INVENTED: "Packets invented / declared", BIT_ERRORS: "Bit error rate"}
RATES = ACTIVITY_RATES | PACKET_RATES
METRICS = {**RATES, "nmse_db": "NMSE (dB)"}
# Where fewer errors are expected, finding none at all is no surprise (the rule of three).
_FEWEST_EXPECTED_ERRORS = 3
# State evolution is a mean over at least so many drawn decisions in each deployment.
_PREDICTED_DECISIONS = 15_000


def operating_point(results: Mapping[str, Any]) -> Mapping[str, Any]:
    """Empty where each detector has its own threshold."""
    if "operating_point" in results:
        return results["operating_point"] or {}
    arms = results.get("settings", {}).get("arms")
    return {"false_alarm": arms[0]["false_alarm"]} if arms and arms[0]["false_alarm"] is not None else {}


def operating_point_text(results: Mapping[str, Any]) -> str:
    """A phrase such as "at a target false-alarm rate of 0.001", or nothing."""
    point = operating_point(results)
    if "false_alarm" in point:
        return f"at a target false-alarm rate of {point['false_alarm']:g}"
    if point.get("top") == "known":
        return "with each frame's number of active users known"
    if "top" in point:
        highest = "highest score" if point["top"] == 1 else f"{point['top']} highest scores"
        return f"with each frame's {highest} called active"
    return ""


def ranking_rate(results: Mapping[str, Any]) -> str:
    """The rate by which detectors compare fairly."""
    return "miss_rate" if operating_point(results) else "edr"


def threshold_notes(results: Mapping[str, Any], metric: str) -> list[str]:
    """What a reader must know of the thresholds, beside a ``metric``. The equal error rate and NMSE need none."""
    text = operating_point_text(results)
    if text and metric in ("edr", "miss_rate", "false_alarm_rate", *PACKET_RATES):
        return [f"{text[0].upper()}{text[1:]}."]
    if metric == "miss_rate":
        return ["Each detector has its own false-alarm rate, so misses alone do not rank them."]
    return []


def metric_notes(results: Mapping[str, Any], metric: str) -> list[str]:
    """`threshold_notes`, and what decoding changes in the meaning of a ``metric``."""
    notes = threshold_notes(results, metric)
    if metric == BIT_ERRORS:
        notes.append("Bits of the packets that each has found.")
    has_bound = any(summary.get("bound") for summary in results["detectors"].values())
    if metric == "nmse_db" and has_bound and decodes_jointly(results):
        notes.append("The oracle's NMSE is from the pilots alone, so joint decoding may beat it.")
    return notes


def has_metric(summary: Mapping[str, Any], metric: str) -> bool:
    """For a detector or its row. A bound is told who is active, and only those that decode have packets."""
    if metric in PACKET_RATES:
        return metric in summary and not (metric == INVENTED and summary.get("bound"))
    return metric not in RATES or not summary.get("bound")


def decoding(results: Mapping[str, Any]) -> dict[str, Any]:
    """The detectors that have packets, with any bound."""
    return {name: summary for name, summary in results["detectors"].items() if summary.get("decode")}


def decodes_jointly(results: Mapping[str, Any]) -> bool:
    """Some decisions and estimates are then no longer a detector's own."""
    return any(summary.get("decode") == JOINT for summary in deciding(results).values())


def ranking_packets(results: Mapping[str, Any]) -> str:
    """The count by which decoders compare fairly. An operating point sets the packets invented."""
    return "lost_packets" if operating_point(results) else "packet_errors"


def deciding(results: Mapping[str, Any]) -> dict[str, Any]:
    """The detectors that have error rates. A bound such as ``oracle`` is told who is active."""
    return {name: summary for name, summary in results["detectors"].items() if not summary.get("bound")}


def place_text(point: Mapping[str, Any]) -> str:
    """A study's x, after its parameter where there are several."""
    return "-" if point["x"] is None else f"{point.get('parameter', '')} {point['x']}".strip()


def chosen_constants(summary: Mapping[str, Any]) -> dict[str, list[Any]]:
    """What was chosen on validation draws, with a value for each training seed."""
    by_seed = (summary.get("seeds") or {}).get("chosen_on_validation") or [summary["chosen_on_validation"]]
    return {name: [each[name] for each in by_seed] for name in by_seed[0]}


def interval(summary: Mapping[str, Any], rate: str) -> tuple[float | None, float | None]:
    """A rate's 95% interval, if it has one. A rate of zero always has an upper bound."""
    low, high = summary.get(f"{rate}_interval") or (None, None)
    if rate == "equal_error_rate" and summary.get(rate) == 0 and not high:
        # Some threshold makes no error of either kind, so Clopper and Pearson's bound on the rarer kind holds.
        fewest = min(summary["miss_rate_counts"][1], summary["false_alarm_rate_counts"][1])
        return 0.0, 1 - 0.025 ** (1 / max(fewest, 1))
    return low, high


def misses_over_first(summary: Mapping[str, Any], first: Mapping[str, Any]) -> float | None:
    if "misses_over_first" in summary:
        return summary["misses_over_first"]
    return summary["miss_rate"] / first["miss_rate"] if first["miss_rate"] else None


@dataclass(frozen=True)
class SeedSpread:
    """Of one metric over the checkpoints that share a label. ``std`` is the sample standard deviation."""

    count: int
    std: float
    lowest: float
    highest: float


def seed_spread(summary: Mapping[str, Any], metric: str) -> SeedSpread | None:
    values = [value for value in (summary.get("seeds") or {}).get(metric) or () if value is not None]
    if len(values) < 2:
        return None
    return SeedSpread(len(values), float(np.std(values, ddof=1)), min(values), max(values))


def prediction_name(results: Mapping[str, Any]) -> str:
    """State evolution knows only the paper's model and no data, and says so beside a detector that knows more."""
    detectors = [arm["detector"] for arm in results["settings"]["arms"] if arm["predicted"]]
    own = any("form" in each and each.keys() & {"prior", "output", "digest"} for each in detectors)
    limits = ["Gaussian"] * own + ["no data"] * decodes_jointly(results)
    return f"state evolution ({', '.join(limits)})" if limits else "state evolution"


def resolved_prediction(results: Mapping[str, Any]) -> float | None:
    """State evolution's EDR, unless it is too near zero for the trials, or for its own draws, to tell it from zero."""
    prediction = next(iter(results["state_evolution"].values()), None)
    if prediction is None:
        return None
    decisions = [summary["edr_counts"][1] for summary in deciding(results).values()]
    fewest = min([_PREDICTED_DECISIONS * prediction.get("deployments", 1), *decisions])
    return prediction["edr"] if prediction["edr"] * fewest >= _FEWEST_EXPECTED_ERRORS else None
