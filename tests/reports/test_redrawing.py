"""The report command, and labels."""

import json
from pathlib import Path

import pytest
from conftest import ROOT
from evaluated import CELL
from reported import comparison, csv_rows, markdown_tables, redraw, renamed, report_of, study

import unfolded_gamp as ug
from unfolded_gamp.errors import InputError
from unfolded_gamp.reports.column_figure import column_figure
from unfolded_gamp.reports.labels import resolve_labels

# evaluate wrote each of them, in the release that its name begins with.
RELEASED = sorted((ROOT / "tests/released/results").glob("*.json"))
RELEASED_COLUMNS = (
    "curve x trials edr edr_low edr_high errors decisions upper_bound_only miss_rate false_alarm_rate nmse_db "
    "nmse_db_half_width link_nmse_db iterations unconverged_trials diverged_trials miss_rate_low miss_rate_high "
    "false_alarm_rate_low false_alarm_rate_high nmse_gap_db nmse_gap_db_half_width "
)

pytestmark = pytest.mark.usefixtures("figures")


def shown(printed):
    return [row["Detector"] for row in markdown_tables(printed)[0]]


def contents(folder):
    paths = (path for path in folder.rglob("*") if path.suffix in (".md", ".csv", ".tex"))
    return {path.relative_to(folder): path.read_bytes() for path in paths}


def test_a_report_repeats_what_evaluate_wrote_and_keeps_its_labels(run, figures):
    cell = ["scenario=cell", *(f"scenario.{key}={value}" for key, value in CELL.items())]
    compared = ["detector=robust", "compare=[analytic@2]", "trials=2", "state_evolution=false", "workers=1"]
    printed = run("evaluate", *cell, *compared, "labels=[Proposed (ours),GAMP [12]]", "output_dir=out").out
    assert shown(printed) == ["Proposed (ours)", "GAMP [12]"]
    stored = Path("out/results.json").read_bytes()
    run("report", "input=out/results.json", "output_dir=again")
    assert contents(Path("again")) == contents(Path("out"))

    printed = run("report", "input=out", 'labels={analytic@2:"Müller, 50%"}').out
    assert shown(printed) == ["Proposed (ours)", "Müller, 50%"]
    legend = [text.get_text() for text in figures["edr_by_iteration"].legends[0].get_texts()]
    assert legend == ["Proposed (ours)", "Müller, 50%"]
    assert shown(run("report", "input=out", "labels={robust:null}").out) == ["robust", "GAMP [12]"]
    assert shown(run("report", "input=out", "+labels.robust=Ours (new)").out) == ["Ours (new)", "GAMP [12]"]
    assert Path("out/results.json").read_bytes() == stored


@pytest.mark.quick
def test_a_detectors_label_renames_its_variants():
    names, earlier = ["robust, stated", "robust, true", "robust2"], {"robust, stated": "Old", "robust2": "Kept"}
    expected = {"robust, stated": "Ours, stated", "robust, true": "Genie", "robust2": "Kept"}
    assert resolve_labels({"robust, true": "Genie", "robust": "Ours"}, names, earlier) == expected


@pytest.mark.quick
@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["A"], "1 label for 2 detectors"),
        ({"sompp": "A"}, "did you mean somp?"),
        ({"somp": "amp"}, "both somp and amp"),
        ({"somp": " "}, "is empty"),
        ({"somp": ["A"]}, "must be text"),
        ("{somp:A (b)}", "takes quotes"),
    ],
)
def test_labels_that_cannot_be_used_are_refused(labels, message):
    with pytest.raises(InputError) as error:
        resolve_labels(labels, ["somp", "amp"])
    assert message in str(error.value)


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: path.stem)
def test_results_of_a_release_are_drawn_again(tmp_path, path):
    results = json.loads(path.read_text())
    point = results.get("points", [results])[0]
    name, summary = next(iter(point["detectors"].items()))
    assert shown(redraw(results, tmp_path, labels={name: "Ours"}))[0] == "Ours"
    assert f"({summary['edr_counts'][0]}/{summary['edr_counts'][1]})" in (tmp_path / "table.md").read_text()
    for chart in report_of(results).charts.values():
        assert name in [text.get_text() for text in column_figure(chart).legends[0].get_texts()]


def test_the_released_files_and_columns_remain(tmp_path, figures):
    redraw(study(), tmp_path / "study")
    assert " ".join(csv_rows(tmp_path / "study/sweep.csv")[0]).startswith(RELEASED_COLUMNS)
    redraw(comparison(), tmp_path / "one")
    assert list(csv_rows(tmp_path / "one/roc.csv")[0])[:4] == [
        "detector",
        *comparison()["detectors"]["robust"]["tradeoff"],
    ]
    assert list(figures) == ["sweep", "edr_by_iteration", "miss_false_alarm", "edr_against_time"]


def damaged(change):
    results = comparison()
    change(results)
    return json.dumps(results)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: None, "does not exist"),
        (lambda: json.dumps(comparison())[:500], "is not JSON, or is damaged"),
        (lambda: "[1, 2]", "was not written by evaluate"),
        (lambda: '{"accuracy": 0.9}', "was not written by evaluate"),
        (lambda: json.dumps(study() | {"points": []}), "is damaged"),
        (lambda: damaged(lambda results: results.update(format_version=99)), "from a later release"),
        (lambda: damaged(lambda results: results["detectors"]["ridge"].pop("edr")), "is damaged (it lacks 'edr')"),
        (lambda: damaged(lambda results: results["detectors"]["ridge"].update(edr="low")), "is damaged"),
        (lambda: damaged(lambda results: results.update(labels={"nobody": "A"})), "is damaged"),
    ],
)
def test_a_damaged_or_foreign_file_gets_one_message(refused, content, message):
    Path("out").mkdir()
    if (text := content()) is not None:
        Path("out/results.json").write_text(text)
    assert message in refused("report", "input=out") and not Path("out/table.md").exists()


def test_another_evaluations_report_is_not_overwritten(tmp_path):
    redraw(study(), tmp_path / "theirs")
    before = contents(tmp_path / "theirs")
    with pytest.raises(InputError, match="holds another evaluation"):
        redraw(comparison(), tmp_path / "mine", output_dir=tmp_path / "theirs")
    assert contents(tmp_path / "theirs") == before


def test_outdated_tables_are_removed_and_the_users_own_stay(tmp_path):
    redraw(study(), tmp_path)
    (tmp_path / "paper/mine.tex").write_text("mine")
    redraw(renamed(study(), ["oracle"]), tmp_path)
    assert sorted(path.stem for path in tmp_path.glob("paper/*.tex")) == ["mine", "nmse_db", "table"]


def test_python_gets_the_results_with_their_labels(tmp_path):
    printed = redraw(study(), tmp_path, labels=["A", "B", "C"])
    results = ug.report(tmp_path, labels=["A", "B", "C"], say=lambda _: None)
    assert results["points"] == study()["points"] and printed.startswith(repr(results))
    assert [text.get_text() for text in results.plot().legends[0].get_texts()] == ["A", "B", "C"]
