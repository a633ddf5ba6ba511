"""A finished evaluation grows by detectors, values and training seeds."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from evaluated import CELL, evaluate, sweep

import unfolded_gamp as ug
from unfolded_gamp.evaluation.experiment import Experiment
from unfolded_gamp.reports import report

OVERRIDES = ["scenario=cell", *(f"scenario.{key}={value}" for key, value in CELL.items()), "state_evolution=false"]


@pytest.fixture(autouse=True)
def in_a_folder_without_plots(monkeypatch, tmp_path, brief_tuning):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(report, "_save", lambda *_: None)


@pytest.fixture
def ran(monkeypatch):
    """The pilot lengths and labels that have decided anything, on validation or test draws."""
    found, decide = set(), Experiment.decide

    def watched(self, arm, deployment, *arguments):
        found.add((deployment.pilot_length, arm.label))
        return decide(self, arm, deployment, *arguments)

    monkeypatch.setattr(Experiment, "decide", watched)
    return found


def without_times(point):
    return {label: own | {"seconds": 0, "seconds_per_trial": 0} for label, own in point["detectors"].items()}


@pytest.mark.parametrize("folder", [None, "out"])
def test_only_what_is_new_runs_and_the_results_are_those_of_a_fresh_run(ran, folder):
    settings = {"trials": 4, "false_alarm": 0.2}
    evaluate(study=sweep(["unfolded@2", "analytic@3"]), output_dir=folder, **settings)
    ran.clear()
    more = sweep(["ridge", "unfolded@2", "analytic@3"], values=(10, 12, 14))
    grown, said = evaluate(study=more, output_dir=folder, **settings)
    assert ran == {(10, "ridge"), (14, "ridge"), (12, "ridge"), (12, "unfolded@2"), (12, "analytic@3")}
    assert "From earlier runs: the trials of unfolded@2; analytic@3." in said
    ran.clear()
    _, said = evaluate(study=sweep(["analytic@3", "ridge"], values=(12,)), output_dir=folder, **settings)
    assert not ran and "4 of 4 trials" in said
    fresh, _ = evaluate(study=more, output_dir="fresh", **settings)
    assert list(map(without_times, grown["points"])) == list(map(without_times, fresh["points"]))


def test_a_comparison_grows_too_and_keeps_state_evolution(ran):
    first, _ = evaluate(compare=[], trials=2, state_evolution=True)
    ran.clear()
    grown, said = evaluate(compare=["oracle"], trials=2, state_evolution=True, label="ours")
    assert "the trials of ours" in said and grown["state_evolution"]["ours"] == first["state_evolution"]["unfolded"]
    assert grown["detectors"]["ours"]["seconds"] == first["detectors"]["unfolded"]["seconds"]


@pytest.mark.parametrize("change", [{"seed": 1}, {"false_alarm": 0.3}, {"top": 3}, {"dtype": "float64"}], ids=str)
def test_other_draws_or_operating_points_are_not_taken(ran, change):
    evaluate(study=sweep(["analytic@2"]), trials=2, output_dir="out")
    ran.clear()
    evaluate(study=sweep(["analytic@2", "oracle"]), trials=2, output_dir="out", **change)
    assert (10, "analytic@2") in ran


def test_trials_on_a_file_that_has_changed_are_not_taken(ran):
    for seed, detectors in enumerate((["analytic@2"], ["analytic@2", "oracle"])):
        np.savez("pilots.npz", pilots=np.random.default_rng(seed).normal(size=(12, 40)))
        ran.clear()
        scenario = ug.load_scenario("cell", pilots="pilots.npz", antennas=2)
        evaluate(scenario, study=sweep(detectors, (0,), "snr_db"), trials=2, output_dir="out")
        assert (12, "analytic@2") in ran


def test_trials_that_ran_with_another_threshold_are_not_mixed_in(ran):
    settings = {"trials_per_deployment": 2, "output_dir": "out"}
    evaluate(study=sweep(["ridge"], (12,)), trials=4, **settings)
    (path,) = Path("out").glob("batches/*/000001-2.json")
    batch = json.loads(path.read_text())
    batch["choices"]["ridge"]["threshold_shift"] += 1
    batch["arms"]["ridge"]["false_alarms"] = [[30, 30], [30, 30]]
    path.write_text(json.dumps(batch))
    grown, _ = evaluate(study=sweep(["ridge", "oracle"], (12,)), trials=4, **settings)
    assert grown["points"][0]["detectors"]["ridge"]["false_alarm_rate_counts"][0] < 120


def test_merge_takes_the_detectors_that_it_finds(ran):
    evaluate(study=sweep(["analytic@2"]), trials=2, output_dir="one")
    evaluate(study=sweep(["oracle"]), trials=2, output_dir="other")
    ran.clear()
    evaluate(study=sweep(["analytic@2", "oracle"]), trials=2, output_dir="both", merge=["one", "other"])
    assert not ran


@pytest.fixture
def seeds():
    files = [f"runs/seed{number}/detector.ckpt" for number in range(3)]
    for number, file in enumerate(files):
        detector = ug.UnfoldedDetector(iterations=2 + number)
        with torch.no_grad():
            for values in detector.parameters():
                values.mul_(1 - 0.05 * number)
        Path(file).parent.mkdir(parents=True)
        ug.save_detector(file, detector)
    return files


def test_seeds_give_the_mean_and_the_spread_of_their_own_runs(seeds):
    names = [f"unfolded:{file}" for file in seeds]
    results, _ = evaluate(study=sweep([*names, "unfolded:runs/*/detector.ckpt"], (12,)), trials=8)
    *alone, together = results["points"][0]["detectors"].values()
    assert len(alone) == 3 and together["seeds"]["checkpoints"] == seeds and len(set(together["seeds"]["edr"])) > 1
    for name in ("edr", "miss_rate", "false_alarm_rate", "equal_error_rate", "nmse_db"):
        assert together["seeds"][name] == [each[name] for each in alone]
        assert together[name] == pytest.approx(np.mean(together["seeds"][name]))
    assert together["edr_counts"][1] == alone[0]["edr_counts"][1]


@pytest.mark.parametrize("given", ["runs/*/detector.ckpt", "[runs/seed0/detector.ckpt,runs/seed2/detector.ckpt]"])
def test_the_detector_under_test_may_have_seeds(run, seeds, given):
    run("evaluate", *OVERRIDES, f"checkpoint={given}", "compare=[unfolded@1]", "trials=2", "output_dir=out")
    detectors = json.loads(Path("out/results.json").read_text())["detectors"]
    assert list(detectors) == ["unfolded", "unfolded@1"]
    for summary in detectors.values():
        assert summary["seeds"]["checkpoints"] == (seeds if "*" in given else seeds[::2])


def test_a_pattern_without_files_is_refused(refused):
    assert "no checkpoint matches runs/*.ckpt" in refused("evaluate", "checkpoint=runs/*.ckpt")


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_users_config_keeps_a_name_that_we_took_later(run):
    Path("my/detector").mkdir(parents=True)
    Path("my/detector/somp.yaml").write_text("_target_: evaluated.Ridge\n")
    Path("my/detector/oracle.yaml").write_text("_target_: evaluated.Ridge\nridge: 2.0\n")
    for flags, is_own in ((["--config-dir", "my"], True), ([], False)):
        run("evaluate", *flags, *OVERRIDES, "detector=somp", "compare=[oracle]", "trials=2", f"output_dir={is_own}")
        detectors = json.loads(Path(f"{is_own}/results.json").read_text())["detectors"]
        assert ("ridge" in detectors["somp"]["chosen_on_validation"]) == is_own
        assert detectors["oracle"]["bound"] != is_own
