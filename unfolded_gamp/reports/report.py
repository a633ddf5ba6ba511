"""The files that an evaluation leaves: JSON, tables, plots and TensorBoard events.

Each PDF in ``paper/`` is 3.5 in wide, with embedded TrueType fonts, for ``width=\\columnwidth``. Where a detector made
no error, an arrow marks the upper bound, and a ring marks a point where it diverged. A study's bars of NMSE show the
gap between detectors, since a few near users set its level for all alike.
"""

import re
import sys
import tempfile
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.image import imread
from torch.utils.tensorboard import SummaryWriter

from unfolded_gamp.atomic import write_csv, write_json, write_text
from unfolded_gamp.errors import warn
from unfolded_gamp.evaluation.results import FORMAT_VERSION
from unfolded_gamp.evaluation.studies import Study
from unfolded_gamp.figures import save_figure
from unfolded_gamp.reports import latex, latex_tables, plots, study_plots, tables
from unfolded_gamp.reports.column_figure import missing_letters, save_column_figure
from unfolded_gamp.reports.comparison_charts import comparison_charts, traced_quantities
from unfolded_gamp.reports.complexity_table import complexity_table
from unfolded_gamp.reports.drawing import Chart
from unfolded_gamp.reports.labels import with_labels
from unfolded_gamp.reports.notes import layer_notes
from unfolded_gamp.reports.rows import Row, comparison_rows, roc_rows, study_rows, with_null_named, x_title
from unfolded_gamp.reports.summaries import METRICS, deciding, has_metric
from unfolded_gamp.reports.verdicts import verdict
from unfolded_gamp.workers import in_order

_PAPER = "paper"
# It names our files in that folder, so that outdated ones can be removed and the user's own are not.
_INDEX = ".written"
_SCALARS = (*METRICS, "mse")


@dataclass
class Report:
    """All that is written beside results.json. Files go by their names, without a suffix.

    Attributes:
        text: table.md.
        brief: as much of it as a terminal holds.
        scalars: for TensorBoard, each with its tag and its step.
        charts, latex: for a paper.
    """

    text: str
    brief: str
    rows: dict[str, list[Row]]
    figures: dict[str, Figure]
    scalars: list[tuple[str, Any, int]]
    charts: dict[str, Chart]
    latex: dict[str, list[str]]

    def write(self, folder: Path) -> None:
        """The events take the place of the folder's previous ones, once they are complete."""
        write_text(folder / "table.md", self.text)
        for name, rows in self.rows.items():
            if header := list(dict.fromkeys(key for row in rows for key in row)):
                write_csv(folder / f"{name}.csv", header, ([row.get(key) for key in header] for row in rows))
        charts = {_file_name(name): chart for name, chart in self.charts.items()}
        sources = {_file_name(name): floats for name, floats in self.latex.items() if floats}
        drawn = [name + suffix for name in charts for suffix in (".pdf", ".png")]
        _replace_index(folder / _PAPER, [*drawn, *(f"{name}.tex" for name in sources)])
        for name, floats in sources.items():
            write_text(folder / _PAPER / f"{name}.tex", latex.document_part(floats, re.sub("[^a-z0-9_]", "", name)))
        with tempfile.TemporaryDirectory(dir=folder, prefix=".") as scratch:
            with SummaryWriter(scratch) as writer:
                _save(self.figures, folder, writer, charts)
                writer.add_text("table", self.text)
                for tag, value, step in self.scalars:
                    if value is not None:
                        writer.add_scalar(tag, value, step)
            (folder / "tensorboard").mkdir(exist_ok=True)
            next(Path(scratch).iterdir()).replace(folder / "tensorboard" / "events.out.tfevents.report")
        if letters := missing_letters(self.text):
            warn(f"the figures' fonts lack the letters {letters}, which show as boxes; give other labels")


def _file_name(name: str) -> str:
    """One that stays in its folder, whatever a study or its file calls things."""
    return re.sub(r"^\.|[/\\:\x00-\x1f]", "_", name) or "study"


def _study_file(name: str) -> str:
    return "roc_study" if name == "roc" else _file_name(name)


def _replace_index(folder: Path, names: Sequence[str]) -> None:
    """Remove the files of an earlier report that are not among the ``names``."""
    with suppress(OSError):
        outdated = set((folder / _INDEX).read_text(encoding="utf-8", errors="replace").splitlines()) - set(names)
        for path in folder.iterdir():
            if path.name in outdated:
                path.unlink()
    write_text(folder / _INDEX, "\n".join(names))


def _save(figures: Mapping[str, Figure], folder: Path, writer: Any, charts: Mapping[str, Chart]) -> None:
    jobs: list[Callable[[], None]] = [partial(save_figure, figures[name], folder / f"{name}.png") for name in figures]
    jobs += [partial(save_column_figure, charts[name], folder / _PAPER / f"{name}.pdf") for name in charts]
    # Matplotlib's settings are shared between threads, which is what workers are outside Linux.
    workers = "auto" if sys.platform == "linux" else 1
    with warnings.catch_warnings():
        # `Report.write` says this once.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        list(in_order(lambda number: jobs[number](), range(len(jobs)), workers))
    for name in figures:
        writer.add_image(name, imread(folder / f"{name}.png")[..., :3], dataformats="HWC")


def comparison_report(results: Mapping[str, Any], site_map: Figure | None = None) -> Report:
    parts = [verdict(results) + layer_notes([results]), tables.comparison_tables(results), complexity_table([results])]
    figures = {"edr_by_iteration": plots.plot_by_iteration(results, traced_quantities(results))}
    if deciding(results):
        figures["miss_false_alarm"] = plots.plot_tradeoff(results)
        figures["edr_against_time"] = plots.plot_against_time(results)
    if (packets := plots.plot_packets(results)) is not None:
        figures["packets"] = packets
    if site_map is not None:
        figures["map"] = site_map
    summaries = dict(results["detectors"])
    if results["state_evolution"]:
        summaries["state_evolution"] = next(iter(results["state_evolution"].values()))
    scalars = []
    for name, summary in summaries.items():
        for metric in (each for each in _SCALARS if has_metric(summary, each)):
            scalars.append((f"{metric}/{name}", summary.get(metric), 0))
            curve = enumerate(summary.get(f"{metric}_by_iteration") or (), start=1)
            scalars += [(f"{metric}_by_iteration/{name}", value, iteration) for iteration, value in curve]
    return Report(
        text="\n\n".join(filter(None, parts)),
        brief=tables.comparison_text(results),
        rows={"comparison": comparison_rows(results), "roc": roc_rows([results])},
        figures=figures,
        scalars=scalars,
        charts=comparison_charts(results),
        latex=latex_tables.comparison_latex(results),
    )


def study_report(study: Study, points: Sequence[Mapping[str, Any]]) -> Report:
    """The ``points`` hold their labels."""
    points, name = with_null_named(study, points), _study_file(study.name)
    rows = study_rows(study, points)
    text, brief = tables.study_tables(points, x_title(study))
    scalars = []
    steps: dict[str, int] = {}
    for row in rows:
        curve = "/".join(row[key] for key in ("parameter", "curve") if key in row)
        steps[curve] = row["x"] if type(row["x"]) is int else steps.get(curve, -1) + 1
        scalars += [(f"{metric}/{curve}", row.get(metric), steps[curve]) for metric in _SCALARS]
    return Report(
        text="\n\n".join(filter(None, [text, complexity_table(points, [x_title(study)])])),
        brief=brief,
        rows={name: rows, "roc": roc_rows(points)},
        figures={name: study_plots.plot_study(study, points)},
        scalars=scalars,
        charts=study_plots.study_charts(study, points),
        latex=latex_tables.study_latex(study, points),
    )


def report_comparison(results: Mapping[str, Any], folder: Path, site_map: Figure | None) -> str:
    """Write everything, and return the short table and the verdict."""
    write_json(folder / "results.json", {"format_version": FORMAT_VERSION, **results})
    report = comparison_report(results, site_map)
    report.write(folder)
    return report.brief


def report_study(
    study: Study, points: Sequence[Mapping[str, Any]], folder: Path, *, labels: Mapping[str, str] | None = None
) -> str:
    """Write everything, and return as much of table.md as a terminal holds."""
    content = {"format_version": FORMAT_VERSION, "study": vars(study), "points": points}
    write_json(folder / "results.json", content | ({"labels": dict(labels)} if labels else {}))
    report = study_report(study, with_labels(points, labels))
    report.write(folder)
    return report.brief


def written(results: Mapping[str, Any], with_json: bool = True) -> str:
    """One line that names the files of a report."""
    if "study" in results:
        own = [f"{_study_file(results['study']['name'])}.csv, .png and .pdf", "roc.csv"]
    else:
        own = [*(["comparison.csv", "roc.csv"] if results["detectors"] else []), "plots"]
    names = [*(["results.json"] if with_json else []), "table.md", *own, f"{_PAPER}/"]
    return f"Wrote {', '.join(names)} and TensorBoard events"
