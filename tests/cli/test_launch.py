"""Users' own configs and detectors, and sweeps."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from hydra.core.utils import JobReturn

from unfolded_gamp.cli.launch import compose
from unfolded_gamp.reports import report

SAVE = report._save
TINY = ["scenario.tiers=1", "scenario.users_per_cell=40", "scenario.pilot_length=12"]
QUICK = ["trials=2", "state_evolution=false"]
MINE = """
import unfolded_gamp as ug
from my_helper import BIAS

class Mine(ug.PlainDetector):
    def __init__(self, level, iterations=1):
        super().__init__(iterations)
        self.level = level

    def detect(self, problem):
        power = (problem.pilots.mH @ problem.received).abs().square().mean(-1).mT
        return (power / problem.gains.clamp(min=1e-9)).amax(-1).log() - self.level - BIAS
"""
FILES = {
    "scenario/mine.yaml": "defaults: [small, _self_]\nname: mine\ntiers: 1\nusers_per_cell: 30\npilot_length: 12",
    "scenario/typo.yaml": "tiers: 1\nantenas: 2",
    "scenario/broken.yaml": "tiers: [1",
    "experiment/e1.yaml": "# @package _global_\ndefaults:\n  - override /scenario: mine\nframes: 3\noutput: e1.npz",
    "experiment/grid.yaml": "# @package _global_\nhydra: {mode: MULTIRUN, sweeper: {params: {seed: '1,2'}}}",
    "detector/my-own.yaml": "_target_: my_detector.Mine\nlevel: ${seed}",
    "detector/short.yaml": "defaults: [analytic, _self_]\niterations: 2\ntolerance: 0",
    "detector/absent.yaml": "_target_: no_such_module.Mine",
    "detector/alien.yaml": "_target_: fractions.Fraction",
    "my_detector.py": MINE,
    "my_helper.py": "BIAS = 1.0",
}


@pytest.fixture(autouse=True)
def own_configs(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / "my" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "my" / name).write_text(text)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(report, "_save", lambda *_: None)
    yield
    for name in ("my_detector", "my_helper"):
        sys.modules.pop(name, None)


def results(folder):
    return json.loads(Path(folder, "results.json").read_text())


@pytest.mark.parametrize(
    "arguments",
    [
        ["--config-dir", "my", "+experiment=e1"],
        ["scenario=mine", "-cd", "my", "frames=3", "output=e1.npz"],
        ["hydra.searchpath=[file://my]", "+experiment=e1"],
        ["--config-dir=my", "scenario=mine", "frames=3", "+tag=e1", "output=${tag}.npz"],
    ],
)
def test_own_configs_compose_and_leave_no_folder(run, arguments):
    run("simulate", *arguments)
    assert np.load("e1.npz")["received"].shape == (3, 1, 12, 1)
    assert {path.name for path in Path().iterdir()} == {"my", "e1.npz"}


@pytest.mark.parametrize(
    ("arguments", "names"),
    [
        (["-m", "scenario=choice(small,antennas)"], {"small0", "antennas0"}),
        (["-m", "scenario=glob(ant*,exclude=*large)"], {"antennas0"}),
        (["-cd", "my", "+experiment=grid"], {"small1", "small2"}),
        ([], {"small0"}),
    ],
)
def test_sweeps_and_plain_runs_read_a_path_alike(run, arguments, names):
    run("simulate", *arguments, *TINY, "frames=1", "output=März (1) ${x}/${scenario.name}${seed}.npz")
    assert {path.stem for path in Path("März (1) ${x}").iterdir()} == names


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["simulate", "output=x.npz", "~frames"], "needs the setting frames"),
        (["evaluate", "~frames"], "frames"),
        (["evaluate", "~window"], "needs the setting window"),
        (["evaluate", "window=null"], "needs the setting window"),
        (["evaluate", "study=beta", "~study.values"], "study.values is not set"),
        (["evaluate", "+experiment=e1"], "--config-dir"),
        (["evaluate", "-cd", "my", "experiment=e1"], "write +experiment="),
        (["evaluate", "-cd", "my", "scenario=mien"], "did you mean mine?"),
        (["evaluate", "-cd", "my", "scenario=typo"], "did you mean scenario.antennas?"),
        (["evaluate", "-cd", "my", "scenario=broken"], "broken.yaml"),
        (["evaluate", "-cd", "my", "detector=absent"], "no_such_module"),
        (["evaluate", "-cd", "my", "compare=[alien]"], "not a subclass"),
        (["evaluate", "-cd", "my", "detector=my-own", "+detector.levle=1"], "levle"),
        (["evaluate", "-cd", "nowhere"], "nowhere is not a folder"),
        (["evaluate", "hydra.searchpath=[file://nowhere]"], "nowhere"),
        (["evaluate", "-m", "scenario=small,smal"], "scenario=smal is not one of"),
        (["evaluate", "-m", "sed=1,2"], "did you mean seed?"),
        (["evaluate", "seed=1,2"], "--multirun"),
        (["evaluate", "+names.pilot=A"], "did you mean names.pilots?"),
        (["evaluate", "detector=robust", "+detector.form=paper"], "has no option form"),
        (["detect", "--input", "good.mat", "--output=o.npz"], "input=good.mat output=o.npz"),
        (["train", "+detector.checkpoint=gone.ckpt"], "gone.ckpt is neither a file"),
        (["train", "+trainer.logger=tensorboard"], "true, false or"),
        (["detect", "axes.Y=[L,M]"], "our key, not the file's variable: pilots, received"),
        (["detect", "axes=[L,M]"], "axes.received="),
        (["detect", "-i", "good.mat", "-o", "o.npz"], "input=good.mat output=o.npz"),
    ],
)
def test_what_cannot_be_composed_gets_one_line(refused, arguments, cause):
    assert cause in refused(*arguments)


def test_every_job_of_a_sweep_keeps_its_report_though_one_fails(run):
    with pytest.raises(SystemExit) as stop:
        run("evaluate", "-m", *TINY, *QUICK, "detector=vamp", "compare=[]", "seed=1,-1,2", "output_dir=ev")
    assert stop.value.code == 2
    assert [results(f"ev/seed={seed}")["settings"]["seed"] for seed in (1, 2)] == [1, 2]


def test_null_is_a_choice_in_a_sweep(run):
    assert "study" not in compose("evaluate", ["study=null"])
    run(
        "evaluate",
        "-m",
        *TINY,
        *QUICK,
        "study=null,detection_distance",
        "trials=1",
        "validation_trials=1",
        "output_dir=ev",
    )
    assert {"study" in results(folder) for folder in Path("ev").iterdir()} == {True, False}


def test_hydras_run_dir_takes_the_results_and_a_short_log(run, monkeypatch):
    monkeypatch.setattr(report, "_save", SAVE)
    printed = run("evaluate", *TINY, *QUICK, "detector=vamp", "compare=[]", "study=null", "hydra.run.dir=here")
    assert results("here")["trials"] == 2 and Path("here/.hydra/config.yaml").exists()
    assert len(printed.out.splitlines()) < 15 and "\r" not in printed.out + printed.err


def test_a_training_job_returns_its_validation_edr(run, monkeypatch):
    returned = []
    getter, setter = JobReturn.return_value.fget, JobReturn.return_value.fset
    spy = property(getter, lambda self, value: (returned.append(value), setter(self, value)))
    monkeypatch.setattr(JobReturn, "return_value", spy)
    small = [
        "trainer.max_steps=1",
        "detector.iterations=2",
        "training.validation_deployments=1",
        "+trainer.logger=false",
    ]
    printed = run("train", "-m", *TINY, *small, "seed=0,1").out
    shown = [float(line.split("|")[2]) for line in printed.splitlines() if line.startswith("| trained controls")]
    assert len(set(returned)) == 2 and returned == pytest.approx(shown, rel=1e-3)


def test_an_own_detector_serves_every_command(run, recording_file):
    own = ["-cd", "my", *TINY, *QUICK, "seed=1"]
    run("evaluate", *own, "detector=my-own", "compare=[short,analytic@2]", "output_dir=first")
    run("evaluate", *own, "detector=short", "compare=[my-own,my-own@3]", "output_dir=second")
    study = ["study=beta", "study.values=[0.9]", "study.detectors=[my-own]", "size=full", "scenario.antennas=4"]
    run("evaluate", *own, *study, "output_dir=study")
    first, second = results("first")["detectors"], results("second")["detectors"]
    assert first["short"]["errors_by_trial"] == first["analytic@2"]["errors_by_trial"]
    found = (first, second, results("study")["points"][0]["detectors"])
    assert len({tuple(arms["my-own"]["errors_by_trial"]) for arms in found}) == 1
    assert second["my-own"]["edr_over_first_half_width"] is not None and second["my-own@3"]["iterations"] == 3
    assert "Detector my-own" in run("detect", "-cd", "my", "detector=my-own", "input=in.npz", "output=out.npz").out


def test_trials_are_reused_until_the_source_or_an_option_changes(run):
    def reused(*overrides):
        command = ["evaluate", "-cd", "my", *TINY, *QUICK, "detector=my-own", "compare=[]", "output_dir=out"]
        return "earlier run" in run(*command, *overrides).out

    assert [reused(), reused(), reused("detector.level=0.5")] == [False, True, False]
    Path("my/my_helper.py").write_text("BIAS = 1.25")
    assert not reused()
    Path("my/my_detector.py").write_text(MINE.replace("amax", "sum"))
    assert not reused()
    # That run still had the old class loaded, so its trials are not the new source's.
    del sys.modules["my_detector"]
    assert not reused()
