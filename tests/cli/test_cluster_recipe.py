"""The manual's commands for a cluster, through a time limit, under mocks of Slurm's commands."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import ROOT
from mock_slurm import JOB, mock_slurm

import unfolded_gamp as ug
from unfolded_gamp.detectors.checkpoints import read_checkpoint

pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Slurm runs on Linux")

SMALL = ["scenario=cell", "scenario.users_per_cell=20", "scenario.pilot_length=8", "scenario.antennas=2", "device=cpu"]
TRAINING = [*SMALL, "detector.iterations=2", "+trainer.logger=false", "+trainer.limit_val_batches=0"]
EVALUATION = [*SMALL, "trials=6", "state_evolution=false", "detector=robust", "compare=[]"]
# Submitit takes its signal for a preemption if over ten minutes are left, and then always requeues.
AT_THE_LIMIT = "hydra.launcher.timeout_min=10"
FIRST_TRIAL = r"/\d+-\d+\.json$"


@pytest.fixture(autouse=True)
def cluster(tmp_path):
    with mock_slurm(tmp_path / "slurm", Path(ug.__file__).parent.parent) as mocked:
        yield mocked


def recipe(command):
    """Its overrides, and its output folder."""
    page = (ROOT / "docs" / "recipes.md").read_text(encoding="utf-8")
    section = page.partition("## Use a cluster")[2].partition("\n## ")[0].replace("\\\n", "")
    (line,) = re.findall(rf"^python {command}\.py (.*submitit_slurm.*)", section, re.MULTILINE)
    return shlex.split(line), Path(re.search(r"output_dir=(\S+)", line)[1])


def replacing(overrides, changes):
    keys = {each.partition("=")[0] for each in changes}
    return [*(each for each in overrides if each.partition("=")[0] not in keys), *changes]


def logs():
    return "".join(path.read_text() for path in Path("multirun").rglob("*_log.*"))


def controls(path):
    return ug.make_detector("unfolded", path).schedule()


def test_a_sharded_evaluation_is_requeued_and_ends_as_an_unbroken_one(run, cluster, figures):
    overrides, folder = recipe("evaluate")
    cluster.end_time_at(FIRST_TRIAL)
    run("evaluate", *replacing(overrides, [*EVALUATION, "workers=2", AT_THE_LIMIT]))
    assert {"cpus-per-task", "gpus-per-node", "mem", "time", "signal"} <= cluster.options().keys()
    assert cluster.calls("scontrol") == [["requeue", f"{JOB}_0"]]
    assert "timed-out" in logs() and "Traceback" not in logs()
    run("evaluate", *EVALUATION, "workers=1", "output_dir=whole")
    found, whole = (json.loads(Path(each, "results.json").read_text())["detectors"] for each in (folder, "whole"))
    assert found["robust"]["errors_by_trial"] == whole["robust"]["errors_by_trial"]
    assert found["robust"]["nmse_db"] == whole["robust"]["nmse_db"]


def test_a_training_is_requeued_and_ends_as_an_unbroken_one(run, cluster):
    overrides, folder = recipe("train")
    short = [*TRAINING, "trainer.max_steps=4", "training.validate_every=2"]
    cluster.end_time_at("last.ckpt")
    run("train", *replacing(overrides, [*short, AT_THE_LIMIT]))
    assert {"cpus-per-task", "gpus-per-node", "mem", "time", "signal"} <= cluster.options().keys()
    assert cluster.calls("scontrol") == [["requeue", JOB]]
    assert "last.ckpt after step 3" in logs() and "Traceback" not in logs()
    run("train", *short, "output_dir=whole")
    (version,) = folder.iterdir()
    for name in ("last.ckpt", "detector.ckpt"):
        assert controls(version / name) == controls(f"whole/version_0/{name}")


def test_the_released_command_ends_in_one_line_at_its_time_limit(run, cluster, capsys):
    cluster.end_time_at(FIRST_TRIAL)
    with pytest.raises(SystemExit) as stop:
        run("evaluate", "--multirun", "hydra/launcher=submitit_slurm", AT_THE_LIMIT, *EVALUATION, "workers=1")
    assert stop.value.code == 2 and "reached its time limit" in capsys.readouterr().err.splitlines()[-1]
    assert "Finished trials are saved" in logs() and "Traceback" not in logs() and not cluster.calls("scontrol")


def test_a_job_that_slurm_refuses_or_kills_gets_one_line(run, refused, cluster, capsys, monkeypatch):
    command = ["evaluate", "--multirun", "hydra/launcher=submitit_slurm", *EVALUATION]
    monkeypatch.setattr("submitit.core.core.Job._results_timeout_s", 0)
    (cluster.folder / "sbatch").write_text("#!/bin/sh\necho Submitted batch job 99\n")
    (cluster.folder / "ended 99").write_text("OUT_OF_MEMORY")
    assert "OUT_OF_MEMORY" in refused(*command)
    (cluster.folder / "sbatch").write_text("#!/bin/sh\necho invalid partition >&2\nexit 1\n")
    with pytest.raises(SystemExit):
        run(*command)
    assert capsys.readouterr().err.splitlines()[-1] == "error: submitit: invalid partition"
    os.environ["PATH"] = ""
    assert "srun was not found" in refused(*command)


def test_the_tasks_of_srun_on_two_nodes_share_one_run_and_stop_together(run, cluster):
    run("train", *TRAINING, "trainer.max_steps=1", "output_dir=earlier")
    settings = [*TRAINING, "trainer.max_steps=9", "training.validate_every=1", "resume=earlier/version_0"]
    command = shlex.join([sys.executable, "-m", "unfolded_gamp", "train", *settings, "+trainer.num_nodes=2"])
    options = "".join(f"#SBATCH --{each}\n" for each in ("nodes=2", "ntasks=2", "signal=USR1@120"))
    Path("job.sh").write_text(f"#!/bin/bash\n{options}srun {command}\n")
    cluster.end_time_at("last.ckpt")
    (cluster.folder / "no requeue").touch()
    job = subprocess.run(["sbatch", "--wait", "job.sh"], capture_output=True, text=True, timeout=300)
    assert "holds step 3" in job.stderr and "Traceback" not in job.stderr, job.stderr
    assert cluster.calls("scontrol") == [["requeue", JOB]] and job.stdout.count("in 2 ranks") == 1
    (version,) = Path("outputs/train").iterdir()
    assert read_checkpoint(version / "last.ckpt")["global_step"] == 3 and not list(Path().glob("hpc_ckpt*"))
