"""Results as the rows of a CSV."""

from collections.abc import Mapping, Sequence
from typing import Any

from unfolded_gamp.evaluation.studies import Study

Row = dict[str, Any]


def prediction_name(results: Mapping[str, Any]) -> str:
    """State evolution knows only the paper's model, and says so beside a detector whose layers assume another."""
    detectors = [arm["detector"] for arm in results["settings"]["arms"] if arm["predicted"]]
    own = any("form" in each and each.keys() & {"prior", "output", "digest"} for each in detectors)
    return "state evolution (Gaussian)" if own else "state evolution"


def study_rows(study: Study, points: Sequence[Mapping[str, Any]]) -> list[Row]:
    """One row per curve and x. Each point is a result of `results.summarise_outcome`, with its ``x``."""
    rows: list[Row] = []
    for point in with_null_named(study, points):
        for label, summary in point["detectors"].items():
            common = {"curve": label, "x": point["x"], "trials": point["trials"]}
            if "parameter" in point:
                common["parameter"] = point["parameter"]
            if study.kind == "window":
                for frame, scores in enumerate(summary["by_frame"], 1):
                    rows.append({**common, "x": frame, **_cells(scores), **_intervals(scores)})
            elif study.kind == "convergence":
                sources = {label: summary, f"{label}, {prediction_name(point)}": point["state_evolution"].get(label)}
                for curve, source in sources.items():
                    if source and "mse_by_iteration" in source:
                        pairs = zip(source["edr_by_iteration"], source["mse_by_iteration"], strict=True)
                        for iteration, (edr, mse) in enumerate(pairs, 1):
                            rows.append({**common, "curve": curve, "x": iteration, "edr": edr, "mse": mse})
            else:
                if study.kind == "fronthaul":
                    common |= {"x": summary["fronthaul_capacity"], "bits": summary["fronthaul_bits"]}
                flags = {name: summary[name] for name in ("iterations", "unconverged_trials", "diverged_trials")}
                rows.append({**common, **_cells(summary), **flags, **_intervals(summary)})
    return rows


def with_null_named(study: Study, points: Sequence[Mapping[str, Any]]) -> Sequence[Mapping[str, Any]]:
    """In a sweep, an x of None is a value like any other, and is shown. In other studies, it says there is no x."""
    if study.kind != "sweep":
        return points
    return [{**point, "x": "null"} if point["x"] is None else point for point in points]


def _cells(summary: Mapping[str, Any]) -> Row:
    low, high = summary["edr_interval"]
    errors, decisions = summary["edr_counts"]
    return {
        "edr": summary["edr"],
        "edr_low": low,
        "edr_high": high,
        "errors": errors,
        "decisions": decisions,
        "upper_bound_only": summary["edr"] == 0,
        **{
            name: summary[name]
            for name in ("miss_rate", "false_alarm_rate", "nmse_db", "nmse_db_half_width", "link_nmse_db")
        },
    }


def _intervals(summary: Mapping[str, Any]) -> Row:
    """The rates' 95% intervals, and the NMSE's gap to the first detector, which older results lack."""
    row = {}
    for name in ("miss_rate", "false_alarm_rate"):
        row[f"{name}_low"], row[f"{name}_high"] = summary[f"{name}_interval"]
    return row | {name: summary.get(name) for name in ("nmse_gap_db", "nmse_gap_db_half_width")}


def roc_rows(points: Sequence[Mapping[str, Any]]) -> list[Row]:
    """One row per detector and threshold, and in a study per point."""
    rows = []
    for point in points:
        place = {key: point[key] for key in ("parameter", "x") if key in point}
        for label, summary in point["detectors"].items():
            curve = summary["tradeoff"]
            for index in range(len(curve["threshold_shift"])):
                at_threshold = {name: values[index] for name, values in curve.items()}
                rows.append({"detector": label, **place, **at_threshold})
    return rows
