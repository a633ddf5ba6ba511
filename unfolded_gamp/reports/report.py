"""The files that an evaluation leaves: JSON, tables, plots and TensorBoard events."""

import sys
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.image import imread
from torch.utils.tensorboard import SummaryWriter

from unfolded_gamp.atomic import write_csv, write_json, write_text
from unfolded_gamp.evaluation.results import FORMAT_VERSION
from unfolded_gamp.evaluation.studies import Study
from unfolded_gamp.figures import save_figure
from unfolded_gamp.reports import plots, study_plots, tables
from unfolded_gamp.reports.rows import Row, roc_rows, study_rows, with_null_named
from unfolded_gamp.workers import in_order

_SCALARS = ("edr", "miss_rate", "false_alarm_rate", "nmse_db", "mse")


def _write(folder: Path, text: str, figures: Mapping[str, Figure], scalars: Iterable[tuple[str, Any, int]]) -> None:
    """The events take the place of the folder's previous ones, once they are complete."""
    write_text(folder / "table.md", text)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".") as scratch:
        with SummaryWriter(scratch) as writer:
            _save(figures, folder, writer)
            writer.add_text("table", text)
            for tag, value, step in scalars:
                if value is not None:
                    writer.add_scalar(tag, value, step)
        (folder / "tensorboard").mkdir(exist_ok=True)
        next(Path(scratch).iterdir()).replace(folder / "tensorboard" / "events.out.tfevents.report")


def _save(figures: Mapping[str, Figure], folder: Path, writer: Any) -> None:
    # Matplotlib's settings are shared between threads, which is what workers are outside Linux.
    workers = "auto" if sys.platform == "linux" else 1
    list(in_order(lambda name: save_figure(figures[name], folder / name), figures, workers))
    for name in figures:
        writer.add_image(name, imread((folder / name).with_suffix(".png"))[..., :3], dataformats="HWC")


def _write_rows(path: Path, rows: Sequence[Row]) -> None:
    header = list(dict.fromkeys(name for row in rows for name in row))
    write_csv(path, header, ([row.get(name) for name in header] for row in rows))


def comparison_text(results: Mapping[str, Any]) -> str:
    """The short table and the verdict."""
    return f"{tables.summary_table(results)}\n\n{tables.verdict(results)}{tables.layer_notes([results])}"


def study_texts(study: Study, points: Sequence[Mapping[str, Any]]) -> tuple[str, str]:
    """table.md, and as much of it as a terminal holds."""
    x_title = study.parameter or {"fronthaul": "Bits", "depth": "Layers"}.get(study.kind, "Point")
    whole, brief = tables.study_tables(with_null_named(study, points), x_title)
    notes = tables.layer_notes(points)
    return (f"{whole}\n{notes}", f"{brief}\n{notes}") if notes else (whole, brief)


def report_comparison(results: Mapping[str, Any], folder: Path, site_map: Figure | None) -> str:
    """Write everything, and return the short table and the verdict."""
    write_json(folder / "results.json", {"format_version": FORMAT_VERSION, **results})
    counts = [[name, f"{count:.3g}"] for name, count in results["operation_counts"].items()]
    text = f"{tables.verdict(results)}{tables.layer_notes([results])}\n\n{tables.comparison_tables(results)}\n\n"
    text += tables.markdown_table(["Detector", "Complex multiplications per iteration and frame"], counts)
    figures = {"edr_by_iteration": plots.plot_by_iteration(results)}
    if results["detectors"]:
        _write_rows(folder / "roc.csv", roc_rows([results]))
        figures["miss_false_alarm"] = plots.plot_tradeoff(results)
        figures["edr_against_time"] = plots.plot_against_time(results)
    if site_map is not None:
        figures["map"] = site_map
    summaries = dict(results["detectors"])
    if results["state_evolution"]:
        summaries["state_evolution"] = next(iter(results["state_evolution"].values()))
    scalars = []
    for label, summary in summaries.items():
        scalars += [(f"{name}/{label}", summary.get(name), 0) for name in _SCALARS]
        curve = enumerate(summary.get("edr_by_iteration", ()), start=1)
        scalars += [(f"edr_by_iteration/{label}", edr, iteration) for iteration, edr in curve]
    _write(folder, text, figures, scalars)
    return comparison_text(results)


def written(results: Mapping[str, Any]) -> str:
    """One line that names the files of a report."""
    return "Wrote results.json, tables, plots and TensorBoard events"


def report_study(
    study: Study, points: Sequence[Mapping[str, Any]], folder: Path, *, labels: Mapping[str, str] | None = None
) -> str:
    """Write everything, and return as much of table.md as a terminal holds."""
    write_json(folder / "results.json", {"format_version": FORMAT_VERSION, "study": vars(study), "points": points})
    rows = study_rows(study, points)
    text, brief = study_texts(study, points)
    _write_rows(folder / f"{study.name}.csv", rows)
    _write_rows(folder / "roc.csv", roc_rows(with_null_named(study, points)))
    scalars = []
    steps: dict[str, int] = {}
    for row in rows:
        curve = "/".join(row[key] for key in ("parameter", "curve") if key in row)
        steps[curve] = row["x"] if type(row["x"]) is int else steps.get(curve, -1) + 1
        scalars += [(f"{name}/{curve}", row.get(name), steps[curve]) for name in ("edr", "nmse_db", "mse")]
    _write(folder, text, {study.name: study_plots.plot_study(study, points)}, scalars)
    return brief
