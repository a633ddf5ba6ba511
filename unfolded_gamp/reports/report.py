"""The files that an evaluation leaves: JSON, tables, plots and TensorBoard events."""

import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.image import imread
from torch.utils.tensorboard import SummaryWriter

from unfolded_gamp.atomic import write_csv, write_json, write_text
from unfolded_gamp.evaluation.results import FORMAT_VERSION
from unfolded_gamp.evaluation.studies import Study
from unfolded_gamp.reports import plots, study_plots, tables
from unfolded_gamp.reports.figures import save_figure
from unfolded_gamp.workers import in_order


@contextmanager
def _events(folder: Path) -> Iterator[Any]:
    """A writer whose events take the place of the folder's previous report, once they are complete."""
    with tempfile.TemporaryDirectory(dir=folder, prefix=".") as scratch:
        with SummaryWriter(scratch) as writer:
            yield writer
        (folder / "tensorboard").mkdir(exist_ok=True)
        next(Path(scratch).iterdir()).replace(folder / "tensorboard" / "events.out.tfevents.report")


def _save(figures: Mapping[str, Figure], folder: Path, writer: Any) -> None:
    def save(name: str) -> Path:
        save_figure(figures[name], folder / name)
        return (folder / name).with_suffix(".png")

    # Matplotlib's settings are shared between threads, which is what workers are outside Linux.
    for name, path in zip(figures, in_order(save, figures, "auto" if sys.platform == "linux" else 1), strict=True):
        writer.add_image(name, imread(path)[..., :3], dataformats="HWC")


def report_comparison(results: Mapping[str, Any], folder: Path, site_map: Figure | None) -> str:
    """Write everything, and return the short table and the verdict."""
    write_json(folder / "results.json", {"format_version": FORMAT_VERSION, **results})
    counts = [[name, f"{count:.3g}"] for name, count in results["operation_counts"].items()]
    text = f"{tables.verdict(results)}\n\n{tables.comparison_tables(results)}\n\n"
    text += tables.markdown_table(["Detector", "Complex multiplications per iteration and frame"], counts)
    write_text(folder / "table.md", text)
    figures = {"edr_by_iteration": plots.plot_by_iteration(results)}
    if results["detectors"]:
        figures["miss_false_alarm"] = plots.plot_tradeoff(results)
        figures["edr_against_time"] = plots.plot_against_time(results)
    if site_map is not None:
        figures["map"] = site_map
    with _events(folder) as writer:
        _save(figures, folder, writer)
        writer.add_text("table", text)
        predictions = dict(zip(["state_evolution"], results["state_evolution"].values(), strict=False))
        for label, summary in {**results["detectors"], **predictions}.items():
            for name in ("edr", "miss_rate", "false_alarm_rate", "nmse_db", "mse"):
                if summary.get(name) is not None:
                    writer.add_scalar(f"{name}/{label}", summary[name], 0)
            for iteration, edr in enumerate(summary.get("edr_by_iteration", ()), start=1):
                writer.add_scalar(f"edr_by_iteration/{label}", edr, iteration)
    return f"{tables.summary_table(results)}\n\n{tables.verdict(results)}"


def report_study(study: Study, points: Sequence[Mapping[str, Any]], folder: Path) -> str:
    """Write everything, and return as much of table.md as a terminal holds."""
    write_json(folder / "results.json", {"format_version": FORMAT_VERSION, "study": vars(study), "points": points})
    rows = study_plots.study_rows(study, points)
    header = list(dict.fromkeys(name for row in rows for name in row))
    write_csv(folder / f"{study.name}.csv", header, ([row.get(name) for name in header] for row in rows))
    lines = [
        [
            "-" if point["x"] is None else f"{point.get('parameter', '')} {point['x']}".strip(),
            label,
            tables.rate_text(summary, "edr"),
            tables.number_text(summary["nmse_db"], summary["nmse_db_half_width"]),
            f"{summary['unconverged_trials']}/{point['trials']}",
        ]
        for point in points
        for label, summary in point["detectors"].items()
    ]
    first = "Bits" if study.kind == "fronthaul" else "Point"
    titles = [first, "Detector", "EDR [95% interval] (count)", "NMSE dB", "Unsettled"]
    caveat = tables.caveat(min(points, key=lambda point: point["deployments"]))
    text = tables.markdown_table(titles, lines) + (caveat and f"\n{caveat}")
    write_text(folder / "table.md", text)
    with _events(folder) as writer:
        _save({study.name: study_plots.plot_study(study, points)}, folder, writer)
        writer.add_text("table", text)
        steps: dict[str, int] = {}
        for row in rows:
            curve = "/".join(row[key] for key in ("parameter", "curve") if key in row)
            steps[curve] = step = row["x"] if isinstance(row["x"], int) else steps.get(curve, -1) + 1
            for name in ("edr", "nmse_db", "mse"):
                if row.get(name) is not None:
                    writer.add_scalar(f"{name}/{curve}", row[name], step)
    return tables.narrow_table(titles, lines, labels=2) + caveat
