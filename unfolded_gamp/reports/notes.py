"""The sentences below a table."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from unfolded_gamp.reports.cells import DAGGER
from unfolded_gamp.reports.labels import label_of
from unfolded_gamp.reports.markdown import literal, paragraph
from unfolded_gamp.reports.summaries import deciding, decodes_jointly, metric_notes, operating_point, threshold_notes

DIVERGED = "Diverged: it overflowed in most trials, or did worse than calling everyone silent."


def footnotes(points: Sequence[Mapping[str, Any]]) -> list[str]:
    """What the rates of a comparison, or of a study's points, cannot be read without."""
    notes = []
    if operating_point(points[0]):
        notes.append(" ".join([*threshold_notes(points[0], "miss_rate"), "The false-alarm rates are those reached."]))
    shown = [(label_of(name, each), summary) for each in points for name, summary in each["detectors"].items()]
    for label, summary in shown:
        if seeds := summary.get("seeds"):
            notes.append(f"{literal(label)}: the mean of {len(seeds['checkpoints'])} training seeds.")
    if any(summary.get("diverged") for _, summary in shown):
        notes.append(f"{DAGGER} {DIVERGED}")
    notes += map(_joint_note, filter(decodes_jointly, points))
    notes += hardware_notes(shown, literal)
    return list(map(paragraph, dict.fromkeys(notes)))


def hardware_notes(shown: Sequence[tuple[str, Mapping[str, Any]]], quoted: Callable[[str], str] = str) -> list[str]:
    """Where the trials of these labelled summaries ran on several kinds of hardware. Names are ``quoted``."""
    labels: dict[str, list[str]] = {}
    for label, summary in shown:
        if "timed_on" in summary:
            labels.setdefault(quoted(summary["timed_on"]), []).append(quoted(label))
    if len(labels) > 1:
        parts = [f"{', '.join(dict.fromkeys(own))} on {hardware}" for hardware, own in labels.items()]
        return [f"Times are from different hardware, and cannot all be compared: {'; '.join(parts)}."]
    if any("seconds_by_hardware" in summary for _, summary in shown):
        return [f"Times are of the trials on {next(iter(labels))} alone; results.json has those of the other hardware."]
    return []


def _joint_note(results: Mapping[str, Any]) -> str:
    notes = ["Joint decoding also refines the decisions and estimates; iterations and their curves come before it."]
    if results["state_evolution"]:
        notes.append("State evolution predicts the pilots alone.")
    return " ".join([*notes, *metric_notes(results, "nmse_db")])


def own_threshold_note(points: Sequence[Mapping[str, Any]]) -> str:
    """For a table of miss rates that are at no common operating point."""
    if operating_point(points[0]) or len(deciding(points[0])) < 2:
        return ""
    advice = "Compare their equal error rates, or set false_alarm=RATE."
    return paragraph(" ".join([*threshold_notes(points[0], "miss_rate"), advice]))


def layer_notes(points: Sequence[Mapping[str, Any]]) -> str:
    """A line for each unfolded detector that ran more layers than were trained or asked for."""
    notes = []
    for name in dict.fromkeys(name for point in points for name in point["detectors"]):
        own = [point["detectors"][name] for point in points if point["detectors"].get(name, {}).get("layers")]
        ending = max((each["layers"]["ending"] for each in own), default=0)
        added = [each for each in own if each["iterations"] > (each["layers"]["trained"] or each["layers"]["stack"])]
        if not added and not ending:
            continue
        label = literal(label_of(name, points[0]))
        text = f"Layers: {label} ran {_span([each['iterations'] for each in added or own])} on average"
        trained = [each["layers"]["trained"] for each in added]
        if any(trained):
            text += f", of which {_span(trained)} are trained and the rest hand-set"
        if ending:
            text += f", and then {ending} of EP"
        notes.append("\n" + paragraph(f"{text}."))
    return "".join(notes)


def _span(values: Sequence[float]) -> str:
    lowest, highest = f"{min(values):.3g}", f"{max(values):.3g}"
    return lowest if lowest == highest else f"{lowest} to {highest}"


def caveat(results: Mapping[str, Any]) -> str:
    """A paragraph to append where the intervals cannot see the spread between deployments."""
    if not results.get("too_few_deployments") or not results["deployments"]:
        return ""
    count = results["deployments"]
    seen = "One deployment cannot show" if count == 1 else f"{count} deployments barely show"
    text = f"Note: {seen} the spread between deployments, so the intervals may be too narrow for any other. "
    return "\n" + paragraph(text + "Run more trials, or fewer trials_per_deployment.")
