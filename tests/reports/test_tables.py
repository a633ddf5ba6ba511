import json
import re

import pytest
from conftest import ROOT

from unfolded_gamp.reports.plots import plot_against_time
from unfolded_gamp.reports.report import report_comparison
from unfolded_gamp.reports.tables import markdown_table, narrow_table, verdict

pytestmark = pytest.mark.quick


def summary(errors, ratio, half_width, interval):
    names = ("edr_counts", "edr_over_first", "edr_over_first_half_width", "edr_interval")
    return dict(zip(names, ([errors, 1000], ratio, half_width, interval), strict=True))


@pytest.mark.parametrize(
    ("first", "other", "claim"),
    [
        (summary(100, 1, 0, (0.07, 0.13)), summary(110, 1.1, 0.05, (0.08, 0.14)), "makes fewer errors than"),
        (summary(100, 1, 0, (0.07, 0.13)), summary(90, 0.9, 0.05, (0.06, 0.12)), "makes more errors than"),
        (summary(100, 1, 0, (0.07, 0.13)), summary(120, 1.2, 0.3, (0.08, 0.16)), "cannot be told apart from"),
        (summary(1, 1, 0, (0, 0.006)), summary(0, 0, 0, (0, 0.004)), "cannot be told apart from"),
        (summary(0, None, None, (0, 0.004)), summary(30, None, None, (0.02, 0.04)), "makes fewer errors than"),
    ],
)
def test_the_verdict_claims_only_what_the_interval_shows(first, other, claim):
    assert f"mine {claim} theirs" in verdict({"detectors": {"mine": first, "theirs": other}})


@pytest.mark.parametrize(("folders", "columns"), [(4, 3), (20, 4)])
def test_a_narrow_table_leaves_out_columns_where_that_helps_and_cuts_no_label(folders, columns):
    label, figure = "unfolded:" + "folder/" * folders + "best.ckpt", "0.000123 [0.000111, 0.000135] (12)"
    row = [label, figure, "1.00", "12345678"]
    cells = narrow_table(["Detector", "EDR", "Ratio", "Time"], [row]).splitlines()[-1].strip("|").split("|")
    assert [cell.strip() for cell in cells] == row[:columns]


def test_a_paired_interval_decides_where_a_symmetric_one_could_not():
    first, other = summary(1833, 1, 0, (0.009, 0.012)), summary(7085, 3.87, 3.48, (0.01, 0.09))
    assert "cannot be told apart" in verdict({"detectors": {"mine": first, "theirs": other}})
    other["edr_over_first_interval"] = [2.3, None]
    assert "makes fewer errors" in verdict({"detectors": {"mine": first, "theirs": other}})


@pytest.mark.slow
def test_released_results_still_make_a_report(tmp_path):
    released = json.loads((ROOT / "tests/evaluation/released/analytic/results.json").read_text())
    printed = report_comparison(released, tmp_path, None)
    assert f"{released['detectors']['vamp@3']['edr_over_first']:.2f} [" in printed and "Verdict: analytic" in printed


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seconds", [0.003, 0.01, 0.02])
def test_the_time_axis_of_a_single_detector_has_a_width(seconds):
    only = {"edr": 0.02, "edr_interval": [0.01, 0.04], "seconds_per_trial": seconds}
    (panel,) = plot_against_time({"detectors": {"robust": only}, "state_evolution": {}}).axes
    left, right = panel.get_xlim()
    assert left < 0.9 * seconds and right > 1.1 * seconds


@pytest.mark.parametrize(
    ("label", "cell"),
    [
        ("a|b", r"a\|b"),
        ("a*b*|c", r"`a*b*\|c`"),
        ("_mine_", "`_mine_`"),
        ("<b>old", "`<b>old`"),
        ("[x](y)", "`[x](y)`"),
        ("`x`", "`` `x` ``"),
        ("two\nlines", "two lines"),
        ("cs_mmv_gamp@3 < 0.1 [0, 1] (2/3)", "cs_mmv_gamp@3 < 0.1 [0, 1] (2/3)"),
    ],
)
def test_nothing_in_a_label_is_read_as_markdown(label, cell):
    *_, row = lines = markdown_table(["Detector", "EDR"], [[label, "0.1"]]).splitlines()
    assert [each.strip() for each in re.split(r"(?<!\\)\|", row)] == ["", cell, "0.1", ""]
    assert len({len(line) for line in lines}) == 1


def test_the_verdict_shows_labels_as_they_are():
    same = summary(100, 1, 0, (0.07, 0.13))
    assert "`a*` cannot be told apart from `b*`" in verdict({"detectors": {"a*": same, "b*": same}})
