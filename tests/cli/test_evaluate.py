"""Intervals, state evolution, Monte Carlo and studies."""

import csv
import json
import subprocess
import sys
import time
from pathlib import Path

import pytest
from conftest import ROOT, TINY_OVERRIDES
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

QUICK = [
    *TINY_OVERRIDES,
    "detector=robust",
    "detector.iterations=5",
    "compare=[]",
    "state_evolution=false",
    "trials_per_deployment=2",
]
STUDY = [
    "study=beta",
    "study.values=[0.5,0.9]",
    "study.detectors=[analytic@20]",
    "scenario.users_per_cell=40",
    "scenario.pilot_length=16",
    "trials_per_deployment=1",
]


def results(folder):
    return json.loads((Path(folder) / "results.json").read_text())


def counts(folder):
    content = results(folder)
    return [
        {label: arm["errors_by_trial"] for label, arm in point["detectors"].items()}
        for point in content.get("points", [content])
    ]


@pytest.mark.parametrize("fronthaul", [[], ["fronthaul=qf", "fronthaul.bits=4"]])
def test_state_evolution_predicts_the_measured_edr(run, fronthaul):
    run(
        "evaluate",
        "scenario=small",
        "detector=robust",
        "compare=[]",
        "trials=16",
        "trials_per_deployment=16",
        "detector.iterations=25",
        "output_dir=out",
        *fronthaul,
    )
    content = results("out")
    assert content["detectors"]["robust"]["edr"] == pytest.approx(content["state_evolution"]["robust"]["edr"], rel=0.2)


def test_evaluate_reports_everything(run):
    printed = run(
        "evaluate", *TINY_OVERRIDES, "checkpoint=neutral", "trials=4", "trials_per_deployment=4", "output_dir=out"
    ).out
    arms = results("out")["detectors"]
    assert list(arms) == ["unfolded", "analytic@10", "analytic", "damped", "robust"]
    assert arms["unfolded"]["errors_by_trial"] == arms["analytic@10"]["errors_by_trial"]
    assert arms["analytic"]["edr_by_iteration"][9] == arms["analytic@10"]["edr"]
    for arm in arms.values():
        assert arm["edr_counts"] == [arm["miss_rate_counts"][0] + arm["false_alarm_rate_counts"][0], 4 * 2 * 210]
        at_zero = arm["tradeoff"]["threshold_shift"].index(0)
        assert [arm["tradeoff"][name][at_zero] for name in ("miss_rate", "false_alarm_rate")] == [
            arm["miss_rate"],
            arm["false_alarm_rate"],
        ]
    table = [line for line in printed.splitlines() if line.startswith("|")]
    assert [line.split("|")[1].strip() for line in table[2:]] == [*arms, "state evolution"]
    assert max(map(len, table)) <= 100 and "cannot be told apart from analytic@10" in " ".join(printed.split())
    assert "False-alarm rate" in Path("out/table.md").read_text()
    assert {path.stem for path in Path("out").glob("*.png")} == {
        "edr_by_iteration",
        "edr_against_time",
        "miss_false_alarm",
        "map",
    }
    events = EventAccumulator("out/tensorboard").Reload()
    assert events.Scalars("edr/robust")[0].value == pytest.approx(arms["robust"]["edr"])


@pytest.mark.parametrize(
    "overrides",
    [
        ["window.streaming=true", "compare=[si_amp@3,damped@3]"],
        ["fronthaul=df", "fronthaul.message=evidence", "compare=[vamp@3]"],
        ["learn=[p_active,noise_variance]", "false_alarm=0.05", "compare=[covariance@1]"],
    ],
)
def test_evaluate_modes_score_every_detector_on_the_same_frames(run, overrides, brief_tuning, figures):
    run("evaluate", *QUICK, "trials=2", "validation_trials=1", "output_dir=out", *overrides)
    arms = results("out")["detectors"].values()
    assert len(arms) > 1 and len({arm["miss_rate_counts"][1] for arm in arms}) == 1
    assert all(arm["edr"] < 0.15 for arm in arms)


def test_a_recording_gives_a_scenario(run, recording_file):
    run(
        "evaluate",
        "scenario=recording",
        "scenario.recording=in.npz",
        "detector=robust",
        "trials=2",
        "state_evolution=false",
        "output_dir=out",
    )
    content = results("out")
    assert content["settings"]["scenario"]["antennas"] == 2 and content["detectors"]["robust"]["edr"] < 0.03


def test_no_errors_is_an_upper_bound(run):
    easy = [
        "scenario.transmit_power_dbm=60",
        "scenario.coverage_radius=9",
        "scenario.pilot_length=40",
        "detector.iterations=40",
    ]
    printed = run("evaluate", *QUICK, *easy, "trials=4", "output_dir=out").out
    assert f"< {1 - 0.025 ** (1 / 1680):.2g} (0/1680)" in printed


def test_shards_and_batch_sizes_give_the_same_counts(run, brief_tuning, figures):
    width = ["trials=60", "interval_width=1.0", "dtype=float64"]
    run("evaluate", *QUICK, *width, "output_dir=whole")
    assert results("whole")["stopped_by"] == "interval_width" and results("whole")["trials"] < 60
    run("evaluate", *QUICK, *width, "shards=2", "shard=1", "batch_size=1", "output_dir=odd")
    assert not Path("odd/results.json").exists()
    run("evaluate", *QUICK, *width, "shards=2", "shard=0", "output_dir=even")
    assert "from an earlier run" in run("evaluate", *QUICK, *width, "merge=[even,odd]", "output_dir=merged").out
    assert counts("merged") == counts("whole")


def test_changed_settings_do_not_reuse_trials(run, brief_tuning, figures):
    run("evaluate", *QUICK, "trials=2", "output_dir=out")
    assert "earlier run" not in run("evaluate", *QUICK, "trials=2", "seed=1", "output_dir=out").out


def test_a_killed_study_resumes_to_the_same_counts(run, figures):
    process = subprocess.Popen([sys.executable, ROOT / "evaluate.py", *STUDY, "trials=20", "output_dir=killed"])
    while len(finished := list(Path("killed").glob("batches/*/*.json"))) < 3:
        assert process.poll() is None
        time.sleep(0.01)
    process.kill()
    process.wait()
    assert not Path("killed/results.json").exists()
    written = [path.stat().st_mtime_ns for path in finished]
    for folder in ("killed", "whole"):
        run("evaluate", *STUDY, "trials=20", f"output_dir={folder}")
    assert counts("killed") == counts("whole")
    assert [path.stat().st_mtime_ns for path in finished] == written


@pytest.mark.parametrize(
    ("plugin", "launcher"),
    [
        ("hydra_joblib_launcher", ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "shards=2", "shard=0,1"]),
        ("hydra_submitit_launcher", ["hydra/launcher=submitit_local", "point=0,1"]),
    ],
)
def test_launchers_give_the_same_counts(run, plugin, launcher, figures):
    pytest.importorskip(f"hydra_plugins.{plugin}")
    subprocess.run(
        [sys.executable, ROOT / "evaluate.py", "--multirun", *STUDY, "trials=4", "output_dir=spread", *launcher],
        check=True,
        timeout=200,
    )
    run("evaluate", *STUDY, "trials=4", "output_dir=whole")
    assert counts("spread") == counts("whole")


SMALLER = {
    "stability": ["study.values.antennas=[2]", "study.values.pilots_per_user=[0.5]"],
    "mismatch": ["study.detectors=[robust@3]", "study.extra.qpsk=general"],
    "drift": ["study.values.frequency_offset=[0.1]", "study.values.delay_spread=[0,0.2]"],
    "baselines": ["study.values=[6,8]", "false_alarm=0.2"],
    "window_size": ["study.values=[1,3]"],
    "convergence": ["study.values=[5]", "window.size=2", "window.offset=0", "scenario.users_per_cell=200"],
}


@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "conf" / "study").glob("*.yaml")))
def test_every_study_writes_its_files(run, name, no_paper_figures):
    detectors = "study.detectors=[analytic@3,robust@3]" if name == "stability" else "study.detectors=[analytic@3]"
    small = [
        "scenario.users_per_cell=12",
        "scenario.pilot_length=8",
        "scenario.tiers=1",
        "trials=2",
        "trials_per_deployment=2",
    ]
    if name == "baselines":
        small.remove("scenario.pilot_length=8")
    run("evaluate", f"study={name}", detectors, *small, *SMALLER.get(name, []), "output_dir=out")
    rows = list(csv.DictReader(Path(f"out/{name}.csv").read_text().splitlines()))
    assert len({row["x"] for row in rows}) > 1 and all(0 <= float(row["edr"]) <= 1 for row in rows)
    assert Path(f"out/{name}.pdf").read_bytes().startswith(b"%PDF") and Path(f"out/{name}.png").exists()
    assert EventAccumulator("out/tensorboard").Reload().Tags()["scalars"]
