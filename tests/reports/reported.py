"""Results to report on: those of tiny evaluations, which a test then edits."""

import copy
import csv
import json
import tempfile
from functools import cache, partial
from pathlib import Path
from unittest.mock import patch

from evaluated import Ridge, evaluate, sweep

import unfolded_gamp as ug
from unfolded_gamp.reports import report
from unfolded_gamp.reports.column_figure import column_figure
from unfolded_gamp.reports.results import study_of

NINE = ["unfolded", "covariance", "sbl", "vamp", "amp", "lista", "group_lasso", "somp", "oracle"]
AWKWARD = [r"[1] a_b 50% & #2 $\alpha$ {x} ~^ <i> |", "*Müller--ß ℓ₁", "_hidden", "=1+1"]


@cache
def _evaluated(is_study, false_alarm):
    robust = partial(ug.RobustDetector, iterations=3, tolerance=0)
    others, own = ["ridge", "oracle"], {"robust": robust, "ridge": Ridge}
    what = {"study": sweep(["robust", *others], (8, 11, 14))} if is_study else {"detector": robust(), "compare": others}
    with tempfile.TemporaryDirectory() as folder, patch.object(report, "_save"):
        evaluate(**what, detectors=own, false_alarm=false_alarm, trials=8, trials_per_deployment=8, output_dir=folder)
        return json.loads(Path(folder, "results.json").read_text())


def comparison(false_alarm=None):
    """Of robust, ridge and oracle."""
    return copy.deepcopy(_evaluated(False, false_alarm))


def study(false_alarm=None):
    """The same, at pilot lengths of 8, 11 and 14."""
    return copy.deepcopy(_evaluated(True, false_alarm))


def renamed(results, names):
    """With a copy of the first detector under each name."""
    for point in results.get("points", [results]):
        old = point["detectors"]
        point["detectors"] = {name: copy.deepcopy(old.get(name, old["robust"])) for name in names}
    return results


def without_errors(summary, rate, bound):
    summary |= {rate: 0.0, f"{rate}_interval": [0.0, bound], f"{rate}_counts": [0, summary[f"{rate}_counts"][1]]}


def with_seeds(summary, **values):
    summary |= {name: sum(each) / len(each) for name, each in values.items()}
    summary["seeds"] = {"checkpoints": ["a", "b", "c"], **values}


def report_of(results):
    return report.study_report(*study_of(results)) if "study" in results else report.comparison_report(results)


def paper_figure(results, name):
    return column_figure(report_of(results).charts[name])


def redraw(results, folder, **settings):
    """What is printed."""
    folder.mkdir(exist_ok=True)
    (folder / "results.json").write_text(json.dumps(results))
    said = []
    ug.report(folder, workers=1, say=said.append, **settings)
    return "\n".join(said)


def csv_rows(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def markdown_tables(text):
    """Each table as a list of rows, by the titles of their cells."""
    tables = []
    for block in text.split("\n\n"):
        lines = [[cell.strip() for cell in line[2:-2].split(" | ")] for line in block.splitlines() if line[0] == "|"]
        if lines:
            tables.append([dict(zip(lines[0], line, strict=True)) for line in lines[2:]])
    return tables


def table_with(text, title):
    return next(table for table in markdown_tables(text) if title in table[0])
