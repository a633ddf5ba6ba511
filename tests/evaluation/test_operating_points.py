"""Thresholds and constants from validation draws, top=K, and points that have diverged."""

import csv

import numpy as np
import pytest
import torch
from evaluated import CELL, Ridge, evaluate, sweep

import unfolded_gamp as ug
from unfolded_gamp.evaluation.tuning import Scores, Tunable, Tuning, fewest_errors, shift_for_rate
from unfolded_gamp.reports import report


@pytest.fixture(autouse=True)
def in_a_folder_without_plots(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(report, "_save", lambda *_: None)


def scores(active, inactive):
    return Scores(np.array(active, float), np.array(inactive, float), inactives=len(inactive), errors=0)


@pytest.mark.quick
@pytest.mark.parametrize("seed", range(5))
def test_thresholds_equal_a_search(seed):
    random = np.random.default_rng(seed)
    parts = [scores(random.normal(2, size=20).round(1), random.normal(size=200).round(1)) for _ in range(4)]
    active, inactive = (np.concatenate(each) for each in list(zip(*parts, strict=True))[:2])

    def errors_at(shift):
        return (active <= shift).sum() + (inactive > shift).sum()

    errors, shift = fewest_errors(parts)
    assert errors == errors_at(shift) == min(map(errors_at, np.arange(-6.05, 6, 0.1)))
    lowest = min(each for each in inactive if (inactive > each).mean() <= 0.02)
    assert shift_for_rate([each.highest(4 * 0.02) for each in parts], 0.02) == lowest


@pytest.mark.quick
def test_more_deployments_are_drawn_where_they_differ():
    """The inactive users' scores are N(0, 1), plus an offset for each deployment."""
    drawn = {"steady": 0, "varied": 0}

    def measure(runs, deployments, trials, share):
        for index in deployments:
            random = np.random.default_rng(index)
            noise, offset = random.normal(size=100 * trials), random.normal()
            for label, _ in runs:
                drawn[label] += 1
            yield [scores([], noise + 0.3 * offset * (label == "varied")).highest(share) for label, _ in runs]

    tuning = Tuning(measure, actives=10, inactives=100, fewest_trials=4, fewest_deployments=8, false_alarm=0.001)
    chosen = tuning.choose([Tunable(label, [{}], moves_threshold=False) for label in drawn])
    assert drawn["varied"] > 2 * drawn["steady"]
    for label, spread in (("steady", 1), ("varied", np.hypot(1, 0.3))):
        rate = 1 - torch.special.ndtr(torch.tensor(chosen[label]["threshold_shift"] / spread)).item()
        assert rate == pytest.approx(0.001, rel=0.3)


def test_every_point_of_a_sweep_meets_the_rate_on_deployments_that_differ(tmp_path):
    scenario = ug.load_scenario("small", users_per_cell=20, antennas=2)
    study = sweep(["unfolded@3", "vamp@6", "group_lasso@10", "oracle"], values=(8, 14))
    results, said = evaluate(scenario, study=study, false_alarm=0.02, trials=192, output_dir="out")
    assert "Miss rate" in said and results["points"][0]["operating_point"] == {"false_alarm": 0.02}
    rows = list(csv.DictReader((tmp_path / "out" / "sweep.csv").open()))
    rates = [float(row["false_alarm_rate"]) for row in rows if row["curve"] != "oracle"]
    assert rates == pytest.approx([0.02] * 6, rel=0.3)
    assert results["points"][0]["detectors"]["oracle"]["chosen_on_validation"] == {}


def test_choices_never_see_a_test_draw():
    class Watched(ug.Simulator):
        def frames(self, deployment, split, trial, **options):
            seen.append((deployment.origin[0], split))
            return super().frames(deployment, split, trial, **options)

    seen = []
    evaluate(Watched(ug.load_scenario("cell", **CELL)), Ridge(), compare=[], false_alarm=0.05, trials=4)
    first_test = seen.index(("test", "test"))
    assert set(seen[:first_test]) == {("validation", "validation")} and set(seen[first_test:]) == {("test", "test")}


@pytest.mark.parametrize("point", [{}, {"false_alarm": 0.05}, {"top": "known"}], ids=str)
def test_a_free_constant_is_chosen_and_a_given_one_is_kept(point):
    scenario = ug.load_scenario("cell", users_per_cell=20, pilot_length=18, antennas=2, snr_db=-3)
    given = [Ridge(ridge=value) for value in (1e4, 1e-6)]
    results, _ = evaluate(scenario, Ridge(), compare=given, trials=256, **point)
    tuned, *fixed = results["detectors"].values()
    assert tuned["chosen_on_validation"]["ridge"] == 1.0
    assert ("threshold_shift" in tuned["chosen_on_validation"]) == ("top" not in point)
    count = "miss_rate_counts" if point else "edr_counts"
    for other in fixed:
        assert "ridge" not in other["chosen_on_validation"] and other[count][0] > tuned[count][0]


def test_a_choice_depends_neither_on_the_other_detectors_nor_on_the_workers():
    alone, _ = evaluate(detector=Ridge(), compare=[], false_alarm=0.05, trials=2, output_dir="a")
    beside, _ = evaluate(detector="vamp", compare=["ridge"], false_alarm=0.05, trials=2, output_dir="b", workers=2)
    assert alone["detectors"]["Ridge"]["chosen_on_validation"] == beside["detectors"]["ridge"]["chosen_on_validation"]


def test_top_in_a_comparison():
    known, _ = evaluate(compare=["ridge"], top="known", trials=8)
    fixed, _ = evaluate(compare=["ridge"], top=7, trials=8)
    for label in ("unfolded", "ridge"):
        summary = known["detectors"][label]
        assert summary["miss_rate_counts"][0] == summary["false_alarm_rate_counts"][0] > 0
        (misses, actives), (false_alarms, _) = (
            fixed["detectors"][label][f"{name}_rate_counts"] for name in ("miss", "false_alarm")
        )
        assert actives - misses + false_alarms == 7 * 8 * 2
    with pytest.raises(ug.InputError, match="40 users"):
        evaluate(top=41)


def test_the_curves_by_layer_end_at_the_results():
    results, _ = evaluate(detector={"name": "analytic", "iterations": 6}, compare=[], trials=8)
    summary = results["detectors"]["analytic"]
    assert len(summary["nmse_db_by_iteration"]) == 6
    assert summary["nmse_db_by_iteration"][-1] == pytest.approx(summary["nmse_db"], abs=1e-6)
    two, _ = evaluate(detector={"name": "analytic", "iterations": 2}, compare=[], trials=8)
    assert summary["nmse_db_by_iteration"][1] == pytest.approx(two["detectors"]["analytic"]["nmse_db"], abs=1e-4)


def test_worse_than_silence_is_marked():
    class Everyone(ug.PlainDetector):
        def detect(self, problem):
            return torch.ones(len(problem.received), len(problem.gains))

    class Nobody(Everyone):
        def detect(self, problem):
            return -super().detect(problem)

    results, _ = evaluate(compare=[Everyone(), Nobody(), "oracle"], trials=16)
    marked = {label: summary["diverged"] for label, summary in results["detectors"].items()}
    assert marked == {"unfolded": False, "Everyone": True, "Nobody": False, "oracle": False}


def test_the_oracle_does_not_hold_up_a_stop_by_width():
    results, _ = evaluate(detector=Ridge(), compare=["oracle"], trials=400, interval_width=0.9)
    assert results["stopped_by"] == "interval_width"


@pytest.mark.parametrize("name", ["oracle@3", "oracle:general", "oracle+stated", "oracle+streamed", "oracle+general"])
def test_the_oracle_takes_no_variants(name):
    with pytest.raises(ug.InputError, match="oracle"):
        evaluate(compare=[name])
