"""Packets and bits in tables and figures."""

import copy
import json
import tempfile
from functools import cache
from pathlib import Path
from unittest.mock import patch

import pytest
from evaluated import CELL, evaluate, sweep
from reported import csv_rows, paper_figure, redraw, report_of, table_with, without_errors

import unfolded_gamp as ug
from unfolded_gamp.reports import report
from unfolded_gamp.reports.styles import style_of

RATES = ["lost_packet_rate", "invented_packet_rate", "bit_error_rate"]
NAMES = ["robust", "robust+linear", "robust+undecoded", "oracle"]


@cache
def _evaluated(is_study):
    scenario = ug.load_scenario("cell", **CELL | {"snr_db": -3, "data_symbols": 4, "spreading_length": 8})
    what = {"study": sweep(NAMES, (-5, -2), "snr_db")} if is_study else {"detector": "robust", "compare": NAMES[1:]}
    with tempfile.TemporaryDirectory() as folder, patch.object(report.Report, "write"):
        evaluate(scenario, **what, trials=8, trials_per_deployment=8, output_dir=folder)
        return json.loads(Path(folder, "results.json").read_text())


def results_of(is_study):
    return copy.deepcopy(_evaluated(is_study))


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_a_comparison_lists_those_that_decode_and_sets_state_evolution_beside_the_pilots_alone():
    results = results_of(False)
    results["state_evolution"] = {"robust": {"edr": 0.05, "mse": 1, "edr_by_iteration": [1], "mse_by_iteration": [1]}}
    whole = report_of(results)
    rows = table_with(whole.text, "Decoder")
    assert [(row["Detector"], row["Decoder"]) for row in rows] == [
        ("robust", "joint"),
        ("robust+linear", "linear"),
        ("oracle", "joint"),
    ]
    for row in rows:
        lost, sent = results["detectors"][row["Detector"]]["lost_packet_rate_counts"]
        assert row["Packets lost / sent"].endswith(f"({lost}/{sent})")
    assert rows[-1]["Packets invented / declared"] == "-"
    assert [row["EDR/SE"] != "-" for row in table_with(whole.text, "EDR/SE")[:4]] == [False, True, True, False]
    text = " ".join(whole.text.split())
    assert "decoder is not counted" in text and "joint decoding may beat it" in text
    assert max(map(len, whole.brief.splitlines())) <= 100
    tags = {tag for tag, value, _ in whole.scalars if value is not None}
    assert {"lost_packet_rate/oracle", "bit_error_rate/robust"} <= tags and "invented_packet_rate/oracle" not in tags
    assert {f"{rate}_against_time" for rate in RATES} <= whole.charts.keys()
    assert legend(whole.figures["packets"]) == ["robust", "robust+linear", "oracle"]
    assert "pilots alone" in whole.figures["edr_by_iteration"].axes[0].get_title()
    assert "robust+undecoded" not in whole.latex["packets"][0] and "oracle" in whole.latex["packets"][0]


def test_a_study_has_a_figure_and_a_table_for_each_metric_with_bounds(tmp_path, monkeypatch):
    results = results_of(True)
    without_errors(results["points"][1]["detectors"]["oracle"], "bit_error_rate", 0.0123)
    monkeypatch.setattr(report, "_save", lambda *_: None)
    said = redraw(results, tmp_path, labels={"robust": "Ours"})
    assert "Decoder joint: Ours; oracle." in said
    assert all((tmp_path / "paper" / f"{rate}.tex").is_file() for rate in RATES)
    assert r"${<}$$0.012$ \\" in (tmp_path / "paper" / "bit_error_rate.tex").read_text()
    figure = paper_figure(results, "bit_error_rate")
    assert legend(figure) == ["robust", "robust+linear", "oracle"] and "upper bound" in figure.texts[0].get_text()
    assert legend(paper_figure(results, "invented_packet_rate")) == ["robust", "robust+linear"]
    rows, first = csv_rows(tmp_path / "sweep.csv"), results["points"][0]["detectors"]["robust"]
    assert [int(rows[0][name]) for name in ("wrong_bits", "found_bits")] == first["bit_error_rate_counts"]
    assert [row["decode"] for row in rows[:4]] == ["joint", "linear", "", "joint"]


@pytest.mark.quick
@pytest.mark.parametrize("name", ["unfolded", "analytic", "damped", "somp", "oracle", "mine", "robust+true"])
def test_the_decoders_of_one_detector_differ_without_colour(name):
    styles = [style_of(name + ending) for ending in ("", "+linear", "+joint", "+undecoded")]
    assert len({style.marker for style in styles}) == len({style.dashes for style in styles}) == 4
