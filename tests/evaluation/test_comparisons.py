"""What a comparison says, what it starts from, and how it shares its work."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import psutil
import pytest
import torch
from conftest import ROOT

import unfolded_gamp as ug
from unfolded_gamp.cli import composition
from unfolded_gamp.evaluation.experiment import Experiment
from unfolded_gamp.reports import report

SIZES = {"tiers": 1, "users_per_cell": 60, "pilot_length": 10, "antennas": 4}
SMALL = ["scenario=small", *(f"scenario.{key}={value}" for key, value in SIZES.items()), "state_evolution=false"]


@pytest.fixture
def evaluate(tmp_path, monkeypatch):
    """Returns the results, and what was said."""
    monkeypatch.setattr(report, "_save", lambda *_: None)

    def call(detector, changes=(), folder="out", **settings):
        said, settings = [], {"compare": [], "state_evolution": False, "output_dir": tmp_path / folder, **settings}
        results = ug.evaluate(ug.load_scenario("small", **SIZES | dict(changes)), detector, say=said.append, **settings)
        return results, " ".join(" ".join(said).split())

    return call


def errors(results):
    return {label: summary["errors_by_trial"] for label, summary in results["detectors"].items()}


def test_by_default_sixteen_deployments_tell_unfolded_from_analytic(evaluate):
    results, said = evaluate("unfolded", compare=["analytic"], trials=1.6e1)
    assert results["deployments"] == 16 and "unfolded makes fewer errors than analytic" in said
    assert "spread between deployments" not in said


def test_one_deployment_says_what_its_interval_cannot_see(evaluate, tmp_path):
    results, said = evaluate(ug.AnalyticDetector(3), trials=1)
    assert "1 trial on 1 unseen deployment;" in said and results["too_few_deployments"]
    for text in (said, (tmp_path / "out/table.md").read_text()):
        assert "cannot show the spread between deployments" in text


def test_a_narrow_interval_on_one_deployment_does_not_stop_the_run(evaluate):
    results, _ = evaluate(ug.AnalyticDetector(3), trials=80, trials_per_deployment=8, interval_width=50)
    assert (results["stopped_by"], results["deployments"]) == ("interval_width", 4)


def test_an_unsettled_published_algorithm_is_explained_and_a_depth_asked_for_is_not(evaluate):
    with warnings.catch_warnings(action="error", category=ug.DetectionWarning):
        results, said = evaluate(
            {"name": "analytic", "iterations": 2},
            {"pilot_length": 6},
            compare=["cs_mmv_gamp", "analytic@4", ug.AnalyticDetector(3)],
            trials=2,
        )
    assert all(summary["unconverged_trials"] for summary in results["detectors"].values())
    assert said.count("does not settle") == 1 and "cs_mmv_gamp runs the published algorithm" in said


def test_compare_and_studies_start_from_the_detectors_config(run, evaluate, tmp_path, monkeypatch):
    monkeypatch.setattr(composition, "CONFIG_DIR", shutil.copytree(ROOT / "conf", tmp_path / "conf"))
    Path("conf/detector/analytic.yaml").write_text("name: analytic\niterations: 3\ndamping: 0.5\n")
    common = ["evaluate", *SMALL, "trials=1"]
    run(*common, "detector=vamp", "detector.damping=1", "compare=[analytic,damped@2]", "output_dir=one")
    run(*common, "study=beta", "study.values=[0.9]", "study.detectors=[analytic]", "output_dir=two")
    one, two = (json.loads(Path(folder, "results.json").read_text()) for folder in ("one", "two"))
    arms = [*one["settings"]["arms"][1:], *two["points"][0]["settings"]["arms"]]
    found = [(arm["detector"]["iterations"], arm["detector"]["damping"], arm["tune"]) for arm in arms]
    assert found == [(3, 0.5, None), (2, 0.5, None), (3, 0.5, None)]


def test_a_study_refuses_what_it_would_ignore_from_python_too(evaluate):
    study = {"name": "s", "kind": "sweep", "x_label": "", "parameter": "p_stay", "values": [0.5], "detectors": ["vamp"]}
    with pytest.raises(ug.InputError, match="label=mine has no effect on a study"):
        evaluate("unfolded", study=study, compare=None, label="mine")


def test_drift_is_ignored_learned_and_known_on_the_same_draws(evaluate):
    sizes = {"pilot_length": 24, "antennas": 2}
    results, _ = evaluate("robust", {**sizes, "delay_spread": 0.15}, compare=None, trials=12, trials_per_deployment=6)
    total = {label: sum(counts) for label, counts in errors(results).items()}
    assert list(total) == ["robust", "robust+drift_ignored", "robust+drift_known", "analytic", "damped"]
    assert 2 * max(total["robust"], total["robust+drift_known"]) < total["robust+drift_ignored"]
    ignoring, _ = evaluate("robust", {**sizes, "delay_spread": 0.15}, drift="none", trials=12, trials_per_deployment=6)
    assert errors(ignoring)["robust"] == errors(results)["robust+drift_ignored"]
    with pytest.raises(ug.InputError, match="analytic always ignores drift"):
        evaluate("robust", compare=["analytic+drift_known"])


def test_late_devices_are_modelled_unless_drift_is_ignored(evaluate):
    changes, settings = {"pilot_length": 24, "max_delay": 2}, {"trials": 6, "trials_per_deployment": 6}
    modelled, ignored = errors(evaluate("robust", changes, compare=["robust+drift_ignored"], **settings)[0]).values()
    assert 5 * sum(modelled) < sum(ignored)


def test_torchs_global_settings_change_no_result(evaluate):
    settings = {"compare": ["vamp@3"], "trials": 2, "state_evolution": True}
    plain, _ = evaluate("unfolded", **settings)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.autocast("cpu"):
            changed, _ = evaluate("unfolded", folder="changed", **settings)
            assert torch.get_default_dtype() == torch.float64 and torch.is_autocast_enabled("cpu")
    finally:
        torch.set_default_dtype(torch.float32)
    assert errors(changed) == errors(plain) and changed["state_evolution"] == plain["state_evolution"]


def test_results_do_not_depend_on_the_workers(evaluate):
    settings = {"compare": ["vamp@3", "si_amp@3"], "trials": 24, "interval_width": 1.5, "validation_trials": 1}
    one, two = (evaluate(ug.AnalyticDetector(4), folder=str(count), workers=count, **settings)[0] for count in (1, 2))
    assert one["stopped_by"] == "interval_width" and one["trials"] < 24 and errors(one) == errors(two)
    assert one["detectors"]["vamp@3"]["chosen_on_validation"] == two["detectors"]["vamp@3"]["chosen_on_validation"]


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the workers are threads")
def test_a_dead_worker_loses_no_finished_trial(evaluate, monkeypatch, tmp_path):
    run_batch, parent = Experiment.run_batch, os.getpid()

    def dying(self, index, count):
        if index == 0 and os.getpid() != parent:
            while len(list(tmp_path.glob("out/batches/*/*.json"))) < 2:
                time.sleep(0.01)
            os._exit(1)
        return run_batch(self, index, count)

    monkeypatch.setattr(Experiment, "run_batch", dying)
    with pytest.raises(ChildProcessError, match=r"a worker died.*Finished trials are saved in"):
        evaluate(ug.AnalyticDetector(3), trials=3, workers=2)
    assert "2 of them from an earlier run" in evaluate(ug.AnalyticDetector(3), trials=3, workers=1)[1]


@pytest.mark.skipif(sys.platform != "linux", reason="signals and forked workers")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_gives_one_message_and_leaves_no_process(tmp_path, number):
    command = [ROOT / "evaluate.py", *SMALL, "detector=robust", "trials=100000", "workers=2", f"output_dir={tmp_path}"]
    with subprocess.Popen(
        [sys.executable, *command],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while len(list(tmp_path.glob("batches/*/*.json"))) < 2:
            assert process.poll() is None
            time.sleep(0.02)
        workers = psutil.Process(process.pid).children()
        process.send_signal(number)
        (line,) = [line for line in process.stderr if " trials after " not in line]
    assert process.returncode == 128 + number and "the same command resumes" in line
    assert len(workers) >= 2 and not psutil.wait_procs(workers, 5)[1]
