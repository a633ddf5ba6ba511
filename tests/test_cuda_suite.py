"""tests/cuda, as someone would start it, and that no other test sees a GPU."""

import os
import re
import subprocess
import sys

import pytest
import torch
from conftest import ROOT

# A machine whose driver reads CUDA_VISIBLE_DEVICES once, when it is first asked.
WITH_A_GPU = """
import functools, os, torch
torch.cuda.is_available = functools.cache(lambda: os.environ.get("CUDA_VISIBLE_DEVICES") != "-1")
"""
# The timed scenarios are small, one detector has a fault, and no time is left for repeats.
SMALL_AND_FAULTY = """
import functools, unfolded_gamp as ug
from unfolded_gamp.detectors.baselines.somp import SompDetector
simulate, forward = ug.simulate, SompDetector.forward
ug.simulate = functools.partial(simulate, tiers=1, users_per_cell=20, pilot_length=12)
SompDetector.forward = lambda self, net, *more, **named: (net.link_scale.numpy(), forward(self, net, *more, **named))[1]

def pytest_collection_finish(session):
    session.items[0].module.SECONDS_FOR_REPEATS = 0
"""


@pytest.fixture
def plain_pytest(tmp_path):
    """With no plugin but the given one, and without what this run has done to the environment."""

    def start(*arguments, plugin=""):
        (tmp_path / "machine.py").write_text(plugin)
        environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
        environment |= {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTHONPATH": str(tmp_path), "OMP_NUM_THREADS": "1"}
        if plugin:
            del environment["CUDA_VISIBLE_DEVICES"]
            environment |= {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "8"}
        options = ["-p", "machine", "-p", "no:cacheprovider", f"--basetemp={tmp_path / 'temporary'}"]
        command = [sys.executable, "-m", "pytest", *options, f"--cuda-report={tmp_path / 'report.md'}", *arguments]
        return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=300)

    return start


@pytest.fixture(scope="session")
def seen_by_a_session_fixture():
    return torch.cuda.is_available()


def test_no_gpu_and_no_slurm_job_is_seen(seen_by_a_session_fixture):
    child = subprocess.check_output([sys.executable, "-c", "import os; print(os.environ['CUDA_VISIBLE_DEVICES'])"])
    assert not seen_by_a_session_fixture and not torch.cuda.is_available() and child.strip() == b"-1"
    assert "SLURM_JOB_ID" not in os.environ


def test_a_machines_gpu_is_hidden_from_all_but_tests_cuda(plain_pytest):
    ordinary = plain_pytest("tests/test_cuda_suite.py::test_no_gpu_and_no_slurm_job_is_seen", plugin=WITH_A_GPU)
    assert ordinary.returncode == 0, ordinary.stdout
    own = plain_pytest("tests/cuda", "--collect-only", plugin=WITH_A_GPU)
    assert own.returncode == 0 and "test_errors_and_times_at_full_size" in own.stdout


def test_without_a_gpu_it_says_so_and_fails(plain_pytest, tmp_path):
    done = plain_pytest("tests/cuda")
    (line,) = (done.stdout + done.stderr).splitlines()
    assert done.returncode == 1 and "needs a GPU" in line and not (tmp_path / "report.md").exists()


def test_the_report_holds_differences_failures_and_times(plain_pytest, tmp_path):
    chosen = "(float64 and (vamp or somp)) or antennas-unfolded or (float32 and sbl and another)"
    done = plain_pytest("tests/cuda", "--emulate-cuda", "-k", chosen, plugin=SMALL_AND_FAULTY)
    assert done.returncode == 1 and f"The report is in {tmp_path / 'report.md'}" in done.stdout, done.stdout
    report = re.sub(" +", " ", (tmp_path / "report.md").read_text())
    assert "**No GPU was used.**" in report and f"torch {torch.__version__}" in report
    assert "2 of 4 checks passed, and 1 failed. For lack of time, 1 of the repeats" in report
    assert "detector: sbl | float32 | left out" in report and "Unfinished" not in report
    assert re.search(r"detector: vamp \| float64 \| passed \| active 0 \(0\); estimates \S+e-1\d \(1e-05\)", report)
    assert "detector: somp | float64 | FAILED" in report and "can't convert cuda:0 device type" in report
    rows = re.findall(r"\| antennas \| unfolded \| (\d+) \| (\S+) \| (\S+) \| (\S+) \|", report)
    assert [frames for frames, *_ in rows] == ["4", "32"]
    assert all(float(ratio) == pytest.approx(float(cpu) / float(gpu), rel=0.02) for _, cpu, gpu, ratio in rows)
