"""Training inside a Slurm job, whose commands are mocked."""

import os
import shutil
import signal
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from lightning.pytorch.plugins.environments import SLURMEnvironment
from mock_slurm import JOB, batch_variables, mock_slurm, task_variables
from short_runs import CELL, COMMAND, controls, signal_in_step, steps_taken, train, without_baselines  # noqa: F401

import unfolded_gamp as ug
from unfolded_gamp.detectors.checkpoints import read_checkpoint
from unfolded_gamp.errors import Interrupted
from unfolded_gamp.training.traffic_module import TrafficModule

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Slurm runs on Linux")
PERIODIC = {"scenario": CELL | {"traffic": "periodic"}, "traffic_steps": 3, "device": "cpu"}


@pytest.fixture(autouse=True)
def cluster(tmp_path, monkeypatch):
    """The test is the batch script of a job with one task."""
    monkeypatch.chdir(tmp_path)
    with mock_slurm(tmp_path / "slurm", Path(ug.__file__).parent.parent) as mocked:
        os.environ.update(batch_variables())
        yield mocked


@pytest.fixture(autouse=True)
def short_traffic(monkeypatch):
    monkeypatch.setattr("unfolded_gamp.training.draws._LONG_FRAMES", {"train": 48, "validation": 16})


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return train(tmp_path_factory.mktemp("whole"), device="cpu").folder


def restart():
    os.environ["SLURM_RESTART_COUNT"] = str(int(os.environ.get("SLURM_RESTART_COUNT", 0)) + 1)


@pytest.mark.parametrize(
    "options", [{"device": "cpu"}, PERIODIC, {"detector": "lista"}], ids=["layers", "traffic", "lista"]
)
def test_a_stray_checkpoint_of_lightnings_is_not_continued(unbroken, options):
    shutil.copy(unbroken / "last.ckpt", "hpc_ckpt_1.ckpt")
    variables = dict(os.environ)
    with steps_taken() as steps:
        train("runs", {"max_steps": 2, "limit_val_batches": 0}, **options)
    assert steps == [1, 2] and os.environ == variables


@pytest.mark.parametrize(
    ("number", "resume", "requeues"),
    [(signal.SIGUSR1, False, [["requeue", JOB]]), (signal.SIGTERM, "auto", [])],
    ids=["time limit", "preemption"],
)
def test_a_requeued_job_ends_as_an_unbroken_one(cluster, unbroken, number, resume, requeues):
    with steps_taken() as steps:
        with signal_in_step(3, number), pytest.raises(Interrupted, match="holds step 3"):
            train("runs", resume=resume, device="cpu")
        assert cluster.calls("scontrol") == requeues and signal.getsignal(number) == signal.SIG_DFL
        for _ in range(2):
            restart()
            result = train("runs", resume=resume, device="cpu")
    assert steps == [1, 2, 3, 4, 5] and list(Path("runs").iterdir()) == [result.folder]
    assert all(controls(result.folder / name) == controls(unbroken / name) for name in ("last.ckpt", "detector.ckpt"))
    assert not list(Path().rglob("hpc_ckpt*"))


def test_the_traffic_stage_is_requeued(cluster):
    with steps_taken(TrafficModule) as steps:
        with signal_in_step(2, signal.SIGUSR1, kind=TrafficModule), pytest.raises(Interrupted, match="was requeued"):
            train("runs", {"max_steps": 1}, **PERIODIC)
        restart()
        train("runs", {"max_steps": 1}, **PERIODIC)
    assert steps == [1, 2, 3] and len(cluster.calls("scontrol")) == 1 and not list(Path().rglob("hpc_ckpt*"))


def test_a_requeued_job_takes_only_its_own_run(unbroken):
    shutil.copytree(unbroken, "runs/version_0")
    restart()
    said = []
    with signal_in_step(1, signal.SIGTERM), pytest.raises(Interrupted, match=r"version_1/last\.ckpt holds step 1"):
        train("runs", device="cpu", say=said.append)
    assert "was requeued" in said[0] and "starts anew" in said[0]


def test_a_job_of_submitits_local_executor_goes_on_too():
    """That sets no count of restarts."""
    os.environ.update(SUBMITIT_EXECUTOR="local", SUBMITIT_LOCAL_JOB_ID="77")
    with steps_taken() as steps:
        with signal_in_step(1, signal.SIGTERM), pytest.raises(Interrupted):
            train("runs", {"max_steps": 2}, device="cpu")
        train("runs", {"max_steps": 2}, device="cpu")
    assert steps == [1, 2]


@pytest.mark.parametrize(
    "settings",
    [
        ["detector=lista", "compare=[]"],
        ["study=depth", "study.values=[2]", "study.detectors=[unfolded]", "study.training_steps=3"],
    ],
    ids=["lista", "depth"],
)
def test_a_training_that_evaluate_has_started_is_requeued(cluster, unbroken, run, figures, monkeypatch, settings):
    monkeypatch.setattr("unfolded_gamp.training.tied.STEPS", 3)
    shutil.copy(unbroken / "last.ckpt", "hpc_ckpt_1.ckpt")
    sizes = [each for each in COMMAND if each.startswith("scenario")]
    command = ["evaluate", *sizes, *settings, "trials=1", "state_evolution=false", "device=cpu", "workers=1"]
    with steps_taken() as steps:
        with signal_in_step(2, signal.SIGUSR1), pytest.raises(SystemExit):
            run(*command)
        restart()
        run(*command)
    assert steps == [1, 2, 3] and len(cluster.calls("scontrol")) == 1


def test_a_job_that_continues_another_run_goes_on_from_its_own_progress(unbroken):
    options = {"trainer": {"max_steps": 7}, "resume": unbroken, "device": "cpu"}
    with steps_taken() as steps:
        with signal_in_step(6, signal.SIGUSR1), pytest.raises(Interrupted):
            train("runs", **options)
        restart()
        train("runs", **options)
    assert steps == [6, 7]


def test_a_job_that_slurm_does_not_requeue_says_how_to_go_on(cluster, run, capsys):
    (cluster.folder / "no requeue").touch()
    os.environ.update(SLURM_ARRAY_JOB_ID="12", SLURM_ARRAY_TASK_ID="3")
    with signal_in_step(1, signal.SIGUSR1), pytest.raises(SystemExit) as stop:
        run(*COMMAND, "device=cpu")
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code == 128 + signal.SIGUSR1 and cluster.calls("scontrol") == [["requeue", "12_3"]]
    assert "presently disabled" in line and line.endswith("resume=outputs/train/version_0/last.ckpt")


def test_the_signal_of_a_users_own_plugin_requeues_in_our_way(cluster):
    plugin = SLURMEnvironment(requeue_signal=signal.SIGALRM)
    with signal_in_step(1, signal.SIGALRM), pytest.raises(Interrupted, match="was requeued"):
        train("runs", {"plugins": [plugin]}, device="cpu")
    assert len(cluster.calls("scontrol")) == 1 and not list(Path().rglob("hpc_ckpt*"))


def test_submitit_requeues_a_preempted_job_only_once_it_has_saved(monkeypatch):
    """Its signal then follows SIGTERM."""
    handler = pytest.importorskip("submitit.core.job_environment").SignalHandler
    saved = []

    def requeue(_):
        saved.append(read_checkpoint("runs/version_0/last.ckpt")["global_step"])

    submission = SimpleNamespace(function=None, _timeout_min=600, _timeout_countdown=0)
    submitits = handler(SimpleNamespace(global_rank=0, _requeue=requeue), None, submission).checkpoint_and_try_requeue
    os.environ["SUBMITIT_EXECUTOR"] = "slurm"
    before = signal.signal(signal.SIGUSR2, submitits)
    try:
        with signal_in_step(3, signal.SIGTERM, signal.SIGUSR2), pytest.raises(SystemExit):
            train("runs", device="cpu")
    finally:
        assert signal.signal(signal.SIGUSR2, before) == submitits
    assert saved == [3]


ALLOCATIONS = {
    "sbatch": batch_variables(8),
    "sbatch on two nodes": batch_variables(8, NNODES=2, NTASKS_PER_NODE=4),
    "salloc": batch_variables(8, STEP_ID=0xFFFFFFFA),
    "a shell": task_variables(8, JOB_NAME="bash", PTY_PORT=1),
}


@pytest.mark.parametrize("allocation", ALLOCATIONS)
def test_tasks_that_were_only_allocated_train_on_one_device(allocation):
    os.environ.update(ALLOCATIONS[allocation])
    said = []
    result = train("runs", {"max_steps": 1, "limit_val_batches": 0}, device="cpu", say=said.append)
    assert result.detector.provenance["steps"] == 1 and "srun" not in "".join(said)


def test_each_task_of_srun_trains_by_itself_on_one_device_and_says_so(monkeypatch):
    os.environ.update(task_variables(8, task=5))
    monkeypatch.setattr("lightning.pytorch.utilities.rank_zero_only.rank", 5)  # as on its import there
    said = []
    result = train("runs", {"max_steps": 1, "limit_val_batches": 0, "logger": True}, device="cpu", say=said.append)
    assert "8 tasks, and each trains by itself" in said[0] and list(result.folder.glob("events.*"))


@pytest.mark.parametrize(
    ("variables", "settings", "advice"),
    [
        (task_variables(8), ["trainer.devices=2"], "srun --nodes=1 --ntasks-per-node=2"),
        (task_variables(2, nodes=2), ["trainer.devices=2"], "2 tasks on 2 nodes"),
        (batch_variables(2, NNODES=2), ["+trainer.num_nodes=2"], "srun has not started this command"),
        (task_variables(2), ["trainer.devices=2", "trainer.strategy=ddp_spawn"], "leave out trainer.strategy"),
    ],
)
def test_tasks_that_would_wait_for_each_other_are_refused(refused, variables, settings, advice):
    os.environ.update(variables)
    assert advice in refused(*COMMAND, "device=cpu", *settings)
