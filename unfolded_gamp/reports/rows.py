"""Results as the rows of a CSV."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from unfolded_gamp.evaluation.studies import Study
from unfolded_gamp.reports.labels import label_of
from unfolded_gamp.reports.summaries import (
    METRICS,
    PACKET_RATES,
    chosen_constants,
    deciding,
    has_metric,
    interval,
    misses_over_first,
    operating_point,
    prediction_name,
    seed_spread,
)

Row = dict[str, Any]
_ESTIMATION = ("nmse_db", "nmse_db_half_width", "link_nmse_db")
_GAP = ("nmse_gap_db", "nmse_gap_db_half_width")
_FLAGS = ("iterations", "unconverged_trials", "diverged_trials")
_PACKET_COUNTS = (
    ("lost_packets", "sent_packets"),
    ("invented_packets", "declared_packets"),
    ("wrong_bits", "found_bits"),
)


def x_title(study: Study) -> str:
    return study.parameter or {"fronthaul": "Bits", "depth": "Layers"}.get(study.kind, "Point")


def with_null_named(study: Study, points: Sequence[Mapping[str, Any]]) -> Sequence[Mapping[str, Any]]:
    """In a sweep, an x of None is a value like any other, and is shown. In other studies, it says there is no x."""
    if study.kind != "sweep":
        return points
    return [{**point, "x": "null"} if point["x"] is None else point for point in points]


def comparison_rows(results: Mapping[str, Any]) -> list[Row]:
    """One row per detector."""
    return [
        {"curve": name, "trials": results["trials"], **_scores(summary, _FLAGS), **_about(name, results)}
        | _overall(name, results)
        for name, summary in results["detectors"].items()
    ]


def study_rows(study: Study, points: Sequence[Mapping[str, Any]]) -> list[Row]:
    """One row per curve and x. Each point is a result of `results.summarise_outcome`, with its ``x``."""
    rows: list[Row] = []
    for point in with_null_named(study, points):
        for name, summary in point["detectors"].items():
            common = {"curve": name, "x": point["x"], "trials": point["trials"]}
            if "parameter" in point:
                common["parameter"] = point["parameter"]
            if study.kind == "window":
                for frame, scores in enumerate(summary["by_frame"], 1):
                    own = _scores(scores | {"bound": summary.get("bound")}, ())
                    rows.append({**common, "x": frame, **own, **_about(name, point)})
            elif study.kind == "convergence":
                rows += [common | row for row in _iteration_rows(name, point)]
            else:
                if study.kind == "fronthaul":
                    common |= {"x": summary["fronthaul_capacity"], "bits": summary["fronthaul_bits"]}
                rows.append({**common, **_scores(summary, _FLAGS), **_about(name, point), **_overall(name, point)})
    return rows


def _iteration_rows(name: str, point: Mapping[str, Any]) -> Iterator[Row]:
    """The detector's, and then those of its state evolution. Neither is taken at an operating point."""
    summary, ending = point["detectors"][name], f", {prediction_name(point)}"
    for suffix, source in (("", summary), (ending, point["state_evolution"].get(name))):
        if source and "mse_by_iteration" in source:
            curves = {key: source.get(f"{key}_by_iteration") for key in ("edr", "mse", "nmse_db")}
            about = {"label": label_of(name, point) + suffix, "diverged": source.get("diverged")}
            for index in range(len(curves["mse"])):
                values = {key: curve[index] for key, curve in curves.items() if curve}
                yield {"curve": name + suffix, "x": index + 1, **values, **about}


def _scores(summary: Mapping[str, Any], flags: Sequence[str]) -> Row:
    """With the rates' 95% intervals. A bound's rates are empty, as is whatever older results lack."""
    rates = {} if summary.get("bound") else summary
    errors, decisions = rates.get("edr_counts", (None, None))
    return {
        **_rate(rates, "edr"),
        "errors": errors,
        "decisions": decisions,
        "upper_bound_only": rates.get("edr") == 0,
        **{name: rates.get(name) for name in ("miss_rate", "false_alarm_rate")},
        **{name: summary[name] for name in (*_ESTIMATION, *flags)},
        **_rate(rates, "miss_rate"),
        **_rate(rates, "false_alarm_rate"),
        **{name: summary.get(name) for name in _GAP},
        **_rate(rates, "equal_error_rate"),
        **_packets(summary),
    }


def _packets(summary: Mapping[str, Any]) -> Row:
    """Nothing for a detector that decodes nothing."""
    row: Row = {}
    for rate, counts in zip(PACKET_RATES, _PACKET_COUNTS, strict=True):
        if has_metric(summary, rate):
            row |= _rate(summary, rate) | dict(zip(counts, summary[f"{rate}_counts"], strict=True))
    return row


def _rate(summary: Mapping[str, Any], name: str) -> Row:
    low, high = interval(summary, name)
    return {name: summary.get(name), f"{name}_low": low, f"{name}_high": high}


def _about(name: str, results: Mapping[str, Any]) -> Row:
    """What holds for all frames. Several seeds' constants are joined by spaces."""
    summary, point = results["detectors"][name], operating_point(results)
    row = {"label": label_of(name, results), "bound": bool(summary.get("bound")), "diverged": summary.get("diverged")}
    if "decode" in summary:
        row["decode"] = summary["decode"]
    row |= {"target_false_alarm_rate" if key == "false_alarm" else key: value for key, value in point.items()}
    for constant, values in chosen_constants(summary).items():
        row[f"chosen_{constant}"] = values[0] if len(values) == 1 else " ".join(map(str, values))
    return row


def _overall(name: str, results: Mapping[str, Any]) -> Row:
    """What is not known frame by frame."""
    summary, first = results["detectors"][name], next(iter(results["detectors"].values()))
    row: Row = {}
    if not summary.get("bound") and not first.get("bound"):
        ratio = misses_over_first(summary, first)
        low, high = (ratio is not None and summary.get("misses_over_first_interval")) or (None, None)
        row |= {"misses_over_first": ratio, "misses_over_first_low": low, "misses_over_first_high": high}
    for key in ("lost_packets_over_first", "packet_errors_over_first"):
        if key in summary and not first.get("bound"):
            low, high = (None, None) if summary[key] is None else summary[f"{key}_interval"]
            row |= {key: summary[key], f"{key}_low": low, f"{key}_high": high}
    complexity = summary.get("complexity") or {}
    row |= {key if key == "trained_parameters" else f"multiplications_{key}": complexity[key] for key in complexity}
    for metric in METRICS:
        if spread := seed_spread(summary, metric):
            ends = {f"{metric}_seed_min": spread.lowest, f"{metric}_seed_max": spread.highest}
            row |= {"seeds": spread.count, f"{metric}_seed_std": spread.std, **ends}
    return row


def grouped(rows: Sequence[Row], key: str) -> dict[Any, list[Row]]:
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        groups.setdefault(row.get(key), []).append(row)
    return groups


def metric_rows(rows: Sequence[Row]) -> dict[str, tuple[str, list[Row]]]:
    """Each metric that a study has, with the rows of one swept parameter, by the name of its files."""
    found = {}
    for metric in METRICS:
        for parameter, own in grouped(rows, "parameter").items():
            if any(row.get(metric) is not None for row in own):
                found[metric if parameter is None else f"{metric}_{parameter}"] = metric, own
    return found


def with_metric(rows: Sequence[Row], metric: str) -> list[Row]:
    return [row for row in rows if has_metric(row, metric)]


def roc_rows(points: Sequence[Mapping[str, Any]]) -> list[Row]:
    """One row per detector and threshold, and in a study per point."""
    rows = []
    for point in points:
        place = {key: point[key] for key in ("parameter", "x") if key in point}
        for name, summary in deciding(point).items():
            curve, label = summary["tradeoff"], label_of(name, point)
            for index in range(len(curve["threshold_shift"])):
                at_threshold = {key: values[index] for key, values in curve.items()}
                rows.append({"detector": name, **place, **at_threshold, "label": label})
    return rows
