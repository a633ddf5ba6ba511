"""A study's results as rows, and as a figure."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unfolded_gamp.evaluation.studies import Study
from unfolded_gamp.reports.figures import line_style, new_figure
from unfolded_gamp.reports.plots import plot_by_iteration

Row = dict[str, Any]
_TITLES = {
    "analytic": "DCS-MMV-GAMP",
    "cs_mmv_gamp": "CS-MMV-GAMP",
    "si_amp": "SI-aided AMP",
    "vamp": "vector AMP",
    "qf": "QF",
    "df": "DF",
    "qf_transform": "transform QF",
    "df_evidence": "evidence DF",
}


def study_rows(study: Study, points: Sequence[Mapping[str, Any]]) -> list[Row]:
    """One row per curve and x. Each point is a result of `results.summarise_outcome`, with its ``x``."""
    rows: list[Row] = []
    for point in points:
        for label, summary in point["detectors"].items():
            common = {"curve": label, "x": point["x"], "trials": point["trials"]}
            common |= {"parameter": point["parameter"]} if "parameter" in point else {}
            if study.kind == "window":
                rows += [
                    {**common, "x": frame, **_cells(scores)} for frame, scores in enumerate(summary["by_frame"], 1)
                ]
            elif study.kind == "convergence":
                sources = {label: summary, f"{label}, state evolution": point["state_evolution"].get(label)}
                for curve, source in sources.items():
                    if source and "mse_by_iteration" in source:
                        pairs = enumerate(zip(source["edr_by_iteration"], source["mse_by_iteration"], strict=True), 1)
                        rows += [{**common, "curve": curve, "x": x, "edr": edr, "mse": mse} for x, (edr, mse) in pairs]
            else:
                if study.kind == "fronthaul":
                    common |= {"x": summary["fronthaul_capacity"], "bits": summary["fronthaul_bits"]}
                flags = {name: summary[name] for name in ("iterations", "unconverged_trials", "diverged_trials")}
                rows.append({**common, **_cells(summary), **flags})
    return rows


def _cells(summary: Mapping[str, Any]) -> Row:
    return {
        "edr": summary["edr"],
        **dict(zip(("edr_low", "edr_high"), summary["edr_interval"], strict=True)),
        **dict(zip(("errors", "decisions"), summary["edr_counts"], strict=True)),
        "upper_bound_only": summary["edr"] == 0,
        **{
            name: summary[name]
            for name in ("miss_rate", "false_alarm_rate", "nmse_db", "nmse_db_half_width", "link_nmse_db")
        },
    }


def _title(curve: str) -> str:
    return ", ".join(_TITLES.get(part, part) for part in curve.replace("+drift_", ", drift ").split(", "))


def _draw_edr(panel: Axes, x: Sequence[float], rows: Sequence[Row], **style: Any) -> None:
    """Error bars are 95% intervals. A point with no errors is an arrow down from its upper bound."""
    edr, low, high = (np.array([row[name] for row in rows]) for name in ("edr", "edr_low", "edr_high"))
    panel.errorbar(x, np.where(edr > 0, edr, np.nan), np.abs([edr - low, high - edr]), capsize=2, **style)
    if (none := edr == 0).any():
        panel.errorbar(np.array(x)[none], high[none], 0.4 * high[none], uplims=True, fmt="_", color=style["color"])


def plot_study(study: Study, points: Sequence[Mapping[str, Any]]) -> Figure:
    if study.kind == "convergence":
        renamed = {
            key: {_title(label): value for label, value in points[0][key].items()}
            for key in ("detectors", "state_evolution")
        }
        return plot_by_iteration(renamed, ("mse", "edr"))
    if "parameter" in points[0]:
        return _plot_sweeps(study, _grouped(study_rows(study, points), "parameter"))
    curves = _grouped(study_rows(study, points), "curve")
    if study.kind == "grid":
        return _plot_grid(curves)
    categories = [point["x"] for point in points] if study.kind == "mismatch" else None
    with_nmse = study.kind in ("sweep", "window", "survey")
    figure, axes = (
        new_figure(2) if with_nmse else new_figure(width=max(9, 0.9 * len(categories)) if categories else 6, height=4.2)
    )
    for number, (curve, rows) in enumerate(curves.items()):
        style = {**line_style(number), "label": _title(curve)}
        x = [row["x"] for row in rows]
        if categories:
            x = [categories.index(name) + 0.7 * ((number + 0.5) / len(curves) - 0.5) for name in x]
            style["linestyle"] = "none"
        if x == [None]:
            axes[0].axhline(rows[0]["edr"] or rows[0]["edr_high"], color="black", linestyle="--", label=_title(curve))
            axes[0].axhspan(rows[0]["edr_low"], rows[0]["edr_high"], color="black", alpha=0.1, linewidth=0)
            continue
        _draw_edr(axes[0], x, rows, **style)
        for row in rows if study.kind == "fronthaul" else ():
            at = row["x"], row["edr"] or row["edr_high"]
            axes[0].annotate(row["bits"], at, (4, 4), textcoords="offset points", fontsize=7, color=style["color"])
        if with_nmse:
            nmse, spread = (
                np.array([row[name] for row in rows], dtype=float) for name in ("nmse_db", "nmse_db_half_width")
            )
            axes[1].errorbar(x, nmse, np.nan_to_num(spread), capsize=2, **style)
            axes[1].set(xlabel=study.x_label, ylabel="NMSE (dB)")
    axes[0].set(xlabel=study.x_label, ylabel="Error detection ratio", yscale="log")
    if categories:
        axes[0].set_xticks(
            range(len(categories)), [str(name).replace("_", "\n") for name in categories], parse_math=False
        )
    return _with_legend(figure, 4 if with_nmse or categories else 2)


def _grouped(rows: Sequence[Row], key: str) -> dict[str, list[Row]]:
    return {value: [row for row in rows if row[key] == value] for value in dict.fromkeys(row[key] for row in rows)}


def _with_legend(figure: Figure, columns: int) -> Figure:
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=columns, fontsize=8, frameon=False)
    return figure


def _plot_sweeps(study: Study, sweeps: Mapping[str, list[Row]]) -> Figure:
    """A panel of EDR for each parameter."""
    figure, axes = new_figure(len(sweeps))
    for panel, (parameter, rows) in zip(axes, sweeps.items(), strict=True):
        panel.sharey(axes[0])
        panel.set(xlabel=f"{parameter.replace('_', ' ').capitalize()} ({study.x_label})", yscale="log")
        for number, (curve, own) in enumerate(_grouped(rows, "curve").items()):
            # Curves that coincide must both show.
            style = line_style(number) | {"linestyle": ("-", "-", ":")[number % 3], "markersize": (5, 7, 3)[number % 3]}
            _draw_edr(panel, [row["x"] for row in own], own, **style, label=_title(curve))
    axes[0].set_ylabel("Error detection ratio")
    return _with_legend(figure, 2 * len(sweeps))


def _plot_grid(curves: Mapping[str, list[Row]]) -> Figure:
    """Each other detector against the first, one marker per operating point. No errors counts as the bound."""
    figure, (panel,) = new_figure(width=5, height=4.6)
    shown = {name: np.array([row["edr"] or row["edr_high"] for row in rows]) for name, rows in curves.items()}
    reference, *others = curves
    base = shown[reference]
    for number, name in enumerate(others):
        style = {**line_style(number), "linestyle": "none"}
        bound = np.array([0 in (a["edr"], b["edr"]) for a, b in zip(curves[reference], curves[name], strict=True)])
        panel.plot(base[~bound], shown[name][~bound], label=_title(name), **style)
        if bound.any():
            label = "no errors for one or both: upper bound"
            panel.plot(base[bound], shown[name][bound], label=label, fillstyle="none", **style)
    panel.set(xlabel=f"EDR of {_title(reference)}", ylabel="EDR", xscale="log", yscale="log")
    panel.plot([min(base), 1], [min(base), 1], color="black", linewidth=0.8, label="equal")
    panel.legend(fontsize=8)
    return figure
