"""More workers never refuse or exhaust what one could do."""

import os
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import torch
from conftest import TINY, needs_fork

import unfolded_gamp as ug
from unfolded_gamp import hardware
from unfolded_gamp.errors import InputError
from unfolded_gamp.workers import in_order

pytestmark = [needs_fork, pytest.mark.filterwarnings("ignore")]
GB = 10**9


@pytest.fixture
def free(monkeypatch):
    """Set the machine's free bytes."""
    monkeypatch.setattr("unfolded_gamp.reports.report.report_comparison", lambda *_: "")
    return lambda count: monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=int(count)))


@pytest.fixture
def forks(monkeypatch):
    """One entry for each process that was forked."""
    fork, calls = os.fork, []
    monkeypatch.setattr(os, "fork", lambda: calls.append(1) or fork())
    return calls


@pytest.mark.parametrize(("needed", "in_place"), [(0.3 * GB, False), (0.8 * GB, True)])
def test_a_task_that_outgrows_its_share_goes_to_fewer_workers(free, needed, in_place):
    def task(number):
        hardware.require_memory(needed if number >= 3 else 0, "a task")
        return number, os.getpid()

    free(GB)
    numbers, pids = zip(*in_order(task, iter(range(20)), 4), strict=True)
    assert numbers == tuple(range(20)) and pids[0] != os.getpid() and (pids[-1] == os.getpid()) == in_place


def test_what_one_worker_cannot_do_is_refused_with_the_whole_limit(free):
    free(GB)
    with pytest.raises(InputError, match=r"the 1\.0 GB free"):
        list(in_order(lambda _: hardware.require_memory(2 * GB, "a task"), range(4), 4))


def small_tensors(size):
    """``size`` bytes in pieces that are too small to be mapped, and so lie on the heap."""
    return [torch.ones(100_000, dtype=torch.uint8) for _ in range(int(size) // 100_000)]


@pytest.mark.parametrize("freed", [0, 0.2 * GB], ids=["as the parent is", "after the parent freed much"])
def test_a_workers_share_shrinks_by_what_it_holds(free, freed):
    """A page that the parent freed is resident in a worker too, which gets a copy when it writes there."""
    # The few that remain keep the heap from shrinking.
    held = small_tensors(freed)[::100]

    def task(_):
        before = hardware.free_memory(hardware.CPU)
        held.extend(small_tensors(0.1 * GB))  # outlives the task, since one worker may get both
        return before - hardware.free_memory(hardware.CPU)

    free(GB)
    assert list(in_order(task, range(2), 2)) == pytest.approx([0.1 * GB] * 2, rel=0.2)


def test_late_devices_are_evaluated_with_32_workers_in_the_memory_that_one_needs(free, tmp_path):
    scenario = ug.load_scenario("small", tiers=1, users_per_cell=300, pilot_length=60, max_delay=24)
    options = {"compare": [], "state_evolution": False, "drift": "known", "device": "cpu"}
    options |= {"trials": 32, "trials_per_deployment": 1, "interval_width": 100}
    free(0.3 * GB)
    results = ug.evaluate(scenario, ug.RobustDetector(1), workers=32, output_dir=tmp_path, **options)
    assert results["trials"] >= 8


def calibrate(scenario, _):
    recording = ug.simulate(scenario, frames=4, device="cpu")
    ug.detect(recording, "robust", iterations=1, false_alarm=0.05, drift="none", workers=4, device="cpu")


def choose(scenario, folder):
    options = {"compare": ["vamp@1", "si_amp@1"], "trials": 1, "validation_trials": 1, "state_evolution": False}
    ug.evaluate(scenario, ug.AnalyticDetector(1), workers=4, output_dir=folder, device="cpu", **options)


def validate(scenario, folder):
    trainer, training = {"max_steps": 1, "logger": False}, {"validation_deployments": 2, "validation_windows": 1}
    ug.train(scenario, iterations=1, workers=4, output_dir=folder, device="cpu", trainer=trainer, training=training)


@pytest.mark.parametrize("job", [calibrate, choose, validate])
def test_calibration_and_validation_have_a_budget(job, free, forks, tmp_path):
    """There is room for two workers that hold nothing, and for one that works."""
    free(0.14 * GB)
    job(ug.load_scenario("small", **TINY), tmp_path)
    assert not forks


HOLDS = """
import os, psutil, types, warnings
import unfolded_gamp as ug
from unfolded_gamp.detectors.layered import LayeredDetector

parent, forward = os.getpid(), LayeredDetector.forward

def measuring(*arguments, **options):
    result = forward(*arguments, **options)
    if os.getpid() != parent:
        print(os.getpid(), psutil.Process().memory_full_info().uss, flush=True)
    return result

LayeredDetector.forward = measuring
psutil.virtual_memory = lambda: types.SimpleNamespace(available=900_000_000)
recording = ug.simulate("paper", tiers=2, frames=8, device="cpu")
ug.detect(recording, "ep", iterations=1, workers=8, batch_size=1, drift="none", device="cpu", window=ug.Window(1, 1, 0))
"""


def test_the_workers_together_hold_less_than_was_free(run_script):
    held = dict(map(str.split, run_script(HOLDS, threads="1")[0].splitlines()))
    assert len(held) > 1 and sum(map(int, held.values())) < 900_000_000


V2 = {"limit": "memory.max", "none": "max", "usage": "memory.current", "stat": "inactive_file", "root": ""}
V1 = {
    "limit": "memory.limit_in_bytes",
    "none": 9223372036854771712,
    "usage": "memory.usage_in_bytes",
    "stat": "total_inactive_file",
    "root": "memory",
}


@pytest.mark.parametrize(
    ("membership", "names"),
    [("0::/slurm/{job}/step\n", V2), ("5:cpu,cpuacct:/other\n4:memory:/slurm/{job}/step\n0::/\n", V1)],
    ids=["v2", "v1"],
)
@pytest.mark.parametrize("depth", [3, 2, 0], ids=["step", "job", "container"])
def test_the_limit_of_a_nested_cgroup_or_its_ancestors_is_seen(free, tmp_path, monkeypatch, membership, names, depth):
    job, read_text = f"job_{depth}", Path.read_text
    ancestry = ["", "slurm", f"slurm/{job}", f"slurm/{job}/step"]
    for group in (*ancestry, "slurm/another_job"):
        folder = tmp_path / "sys/fs/cgroup" / names["root"] / group
        folder.mkdir(parents=True)
        limit = {ancestry[depth]: 4 * GB, "slurm/another_job": GB}.get(group, names["none"])
        (folder / names["limit"]).write_text(f"{limit}\n")
        (folder / names["usage"]).write_text(f"{3 * GB}\n")
        (folder / "memory.stat").write_text(f"anon {GB}\n{names['stat']} {2 * GB}\n")
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(membership.format(job=job))
    free(100 * GB)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "read_text", lambda path: read_text(tmp_path / path.relative_to("/")))
        found = hardware.free_memory(hardware.CPU)
    assert found == 3 * GB  # of the 3 GB in use, 2 are cached files
