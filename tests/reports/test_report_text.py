"""What a run prints, table.md and the CSV."""

import numpy as np
import pytest
from evaluated import CELL
from reported import (
    AWKWARD,
    comparison,
    csv_rows,
    markdown_tables,
    redraw,
    renamed,
    report_of,
    study,
    table_with,
    with_seeds,
    without_errors,
)

from unfolded_gamp.reports import report

MISSES = "Miss rate [95% interval]"


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(report, "_save", lambda *_: None)


def words(text):
    return " ".join(text.split())


def summaries(results, name):
    return [point["detectors"][name] for point in results.get("points", [results])]


@pytest.mark.parametrize(("results", "file"), [(study, "sweep.csv"), (comparison, "comparison.csv")])
def test_an_operating_point_shows_misses_and_the_false_alarms_reached(tmp_path, results, file):
    results = results(0.05)
    printed = redraw(results, tmp_path)
    (table,) = markdown_tables(printed)
    shown = [row for row in table if row["Detector"] == "ridge"]
    written = [row for row in csv_rows(tmp_path / file) if row["curve"] == "ridge"]
    for row, cells, summary in zip(shown, written, summaries(results, "ridge"), strict=True):
        (misses,) = (row[title] for title in row if title.startswith(MISSES))
        assert float(misses.split()[0]) == pytest.approx(summary["miss_rate"], rel=0.005)
        assert float(row["False alarms"]) == pytest.approx(summary["false_alarm_rate"], rel=0.005)
        assert all(float(cells[name]) == summary[name] for name in ("false_alarm_rate", "equal_error_rate"))
        assert cells["target_false_alarm_rate"] == "0.05"
    assert "EDR" not in printed and max(len(line) for line in printed.splitlines()[:-1]) <= 100


@pytest.mark.parametrize(
    ("point", "claim"),
    [
        (None, "Verdict: robust makes fewer errors than ridge ("),
        ({"false_alarm": 0.001}, "false-alarm rate of 0.001, robust has more misses than ridge ("),
        ({"top": 4}, "4 highest scores called active, robust has more misses than ridge ("),
    ],
)
def test_the_verdict_at_an_operating_point_is_about_misses(point, claim):
    results = comparison() | {"operating_point": point}
    first, other, _ = results["detectors"].values()
    first |= {"edr_counts": [100, 1000], "miss_rate_counts": [60, 100]}
    other |= {"edr_counts": [200, 1000], "edr_over_first_interval": [1.5, 2.5]}
    other |= {"miss_rate_counts": [30, 100], "misses_over_first_interval": [0.3, 0.7]}
    assert claim in words(report_of(results).brief)


@pytest.mark.parametrize("results", [study, comparison])
def test_misses_at_own_thresholds_come_with_a_caution_and_the_equal_error_rate(results):
    own = results()
    text = report_of(own).text
    shown = [row["Equal error rate"] for row in table_with(text, "Miss rate") if row["Detector"] == "ridge"]
    expected = [summary["equal_error_rate"] for summary in summaries(own, "ridge")]
    assert [float(cell.split()[0]) for cell in shown] == pytest.approx(expected, rel=0.005)
    assert "do not rank" in words(text) and "do not rank" not in words(report_of(results(0.05)).text)


def test_a_comparison_prints_its_equal_error_rates():
    results = comparison()
    results["detectors"]["robust"]["equal_error_rate"] = 0.0123
    results["detectors"]["ridge"] |= {"equal_error_rate": 0.0, "equal_error_rate_interval": [0, 0.045]}
    assert "\nEqual error rate: robust 0.0123; ridge < 0.045.\n" in report_of(results).brief


@pytest.mark.parametrize("results", [study, comparison])
@pytest.mark.parametrize("order", [["robust", "oracle", "ridge"], ["oracle", "robust", "ridge"], ["oracle"]])
def test_the_oracle_has_only_an_nmse(tmp_path, results, order):
    results = renamed(results(0.05), order)
    text = redraw(results, tmp_path) + "\n\n" + (tmp_path / "table.md").read_text()
    for table in markdown_tables(text):
        own = [row for row in table if row["Detector"] == "oracle"]
        assert table and bool(own) == ("NMSE dB" in table[0])
        assert all(row[title] == "-" for row in own for title in row if title.startswith(("EDR", "Miss", "False")))
    assert not any("oracle" in block for block in text.split("\n\n") if block.startswith("Verdict"))
    rows = [row for path in tmp_path.glob("*.csv") for row in csv_rows(path) if row["label"] == "oracle"]
    assert rows and all(row["nmse_db"] and not row["miss_rate"] and not row["edr"] for row in rows)


@pytest.mark.parametrize(("predicted", "is_shown"), [(0.02, True), (6e-10, False)])
def test_a_ratio_to_a_prediction_of_almost_zero_is_left_out(predicted, is_shown):
    results = comparison()
    curves = {"edr_by_iteration": [predicted], "mse_by_iteration": [0.1]}
    results["state_evolution"] = {"robust": {"edr": predicted, "mse": 0.1, "deployments": 1, **curves}}
    ratio = table_with(report_of(results).text, "EDR/SE")[0]["EDR/SE"]
    assert ratio == (f"{results['detectors']['robust']['edr'] / predicted:.2f}" if is_shown else "-")


def test_bounds_and_diverged_points_are_marked(tmp_path):
    results = renamed(study(0.05), ["robust"])
    diverged, flawless, _ = summaries(results, "robust")
    diverged["diverged"] = True
    without_errors(flawless, "miss_rate", 0.0123)
    printed = redraw(results, tmp_path)
    first, second, third = (row[MISSES] for row in table_with(printed, MISSES))
    assert first.endswith("†") and second == "< 0.012" and "†" not in third and "† Diverged" in printed
    assert [row["diverged"] for row in csv_rows(tmp_path / "sweep.csv")] == ["True", "False", "False"]


def test_complexity_is_that_of_the_detectors_that_ran():
    results = comparison()
    counts = {"per_iteration": 1234.0, "per_frame": 56789.0, "trained_parameters": 4321}
    results["detectors"]["robust"] |= {"complexity": counts, "iterations": 7}
    first, second = table_with(report_of(results).text, "Trained parameters")
    assert list(first.values()) == ["robust", "1.23e+03", "7.0", "5.68e+04", "4,321"] and second["Detector"] == "ridge"


@pytest.mark.parametrize(("results", "file"), [(study, "sweep.csv"), (comparison, "comparison.csv")])
def test_seeds_have_their_mean_and_spread(tmp_path, results, file):
    results, rates = results(), [0.01, 0.02, 0.06]
    with_seeds(summaries(results, "robust")[0], edr=rates)
    for text in (redraw(results, tmp_path), (tmp_path / "table.md").read_text()):
        (row,) = table_with(text, "Seeds")
        assert row["Seeds"] == "3" and row["Error detection ratio"] == "0.03 ± 0.026 (0.01 to 0.06)"
    assert float(csv_rows(tmp_path / file)[0]["edr_seed_std"]) == pytest.approx(np.std(rates, ddof=1))
    assert r"${\pm}$$0.026$" in (tmp_path / "paper/table.tex").read_text()


def test_labels_stay_text_in_markdown_and_csv(tmp_path):
    redraw(renamed(comparison(), list("abcd")), tmp_path, labels=AWKWARD)
    shown = [row["Detector"] for row in markdown_tables((tmp_path / "table.md").read_text(encoding="utf-8"))[0]]
    assert shown == [r"`[1] a_b 50% & #2 $\alpha$ {x} ~^ <i> \|`", "`*Müller--ß ℓ₁`", "`_hidden`", "=1+1"]
    rows = csv_rows(tmp_path / "comparison.csv")
    assert [row["label"] for row in rows] == [*AWKWARD[:3], "'=1+1"] and [row["curve"] for row in rows] == list("abcd")


def test_detect_at_a_false_alarm_rate_prints_its_misses_and_equal_error_rate(run):
    run("simulate", "scenario=cell", *(f"scenario.{key}={value}" for key, value in CELL.items()), "output=in.npz")
    printed = run("detect", "input=in.npz", "output=out.npz", "false_alarm=0.05", "workers=1").out
    truth, active = np.load("in.npz")["activity"].astype(bool), np.load("out.npz")["active"].astype(bool)
    (line,) = (line for line in printed.splitlines() if line.startswith("Miss rate: "))
    assert line.endswith(f"({(truth & ~active).sum()}/{truth.sum()})") and "\nEqual error rate: " in printed
