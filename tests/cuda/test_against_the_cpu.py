"""``make test-cuda``, or ``pytest tests/cuda``: a GPU against the CPU. It writes outputs/cuda/report.md.

``--emulate-cuda`` runs it without a GPU, and ``--cuda-report FILE`` writes the report elsewhere.
"""

import os
from contextlib import ExitStack
from functools import cache
from unittest.mock import patch

import pytest
from conftest import CUDA_REPORT
from device_cases import CASES, Difference
from emulated_cuda import emulated_cuda
from gpu_report import Report
from gpu_timing import time_detector

import unfolded_gamp as ug
from unfolded_gamp.workers.cores import count_workers, fewer_threads, owning_process

# One window, and a stored recording.
LENGTHS = (4, 32)
# More would have few windows each.
MOST_CORES = 16
# Windows that do not settle end elsewhere under other rounding, so only the numbers of errors must be alike.
MOST_ERRORS_APART = 0.25
# After so long no job is repeated in a second precision, which keeps a slow machine within eight minutes.
SECONDS_FOR_REPEATS = 420


@pytest.fixture(scope="module")
def report(request):
    path = request.config.getoption("cuda_report").resolve()
    with ExitStack() as stack:
        # One job trains in deterministic mode, and cuBLAS must be told of that before any job has used it.
        stack.enter_context(patch.dict(os.environ, CUBLAS_WORKSPACE_CONFIG=":4096:8"))
        if request.config.getoption("emulate_cuda"):
            stack.enter_context(emulated_cuda(takes_liberties=True))
        cores = min(count_workers(), MOST_CORES)
        request.config.stash[CUDA_REPORT] = path
        yield Report(path, planned=len(request.session.items), cores=cores)


def compare(report, name, dtype, folder):
    # The jobs are small, and many threads would only wait for each other.
    with report.check(name, dtype) as differences, owning_process(), fewer_threads(1):
        differences += CASES[name].compare(dtype, folder)


@pytest.mark.parametrize(("name", "dtype"), [(name, case.dtypes[0]) for name, case in CASES.items()])
def test_the_gpu_does_what_the_cpu_does(report, name, dtype, tmp_path):
    compare(report, name, dtype, tmp_path)


@cache
def full_size(scenario):
    return ug.simulate(scenario, max(LENGTHS), channels="none", device="cpu")


@pytest.mark.parametrize("name", ["analytic", "unfolded"])
@pytest.mark.parametrize("scenario", ["paper", "antennas"])
def test_errors_and_times_at_full_size(report, scenario, name):
    detector = {"name": name, "checkpoint": scenario if name == "unfolded" else None}
    with report.check(f"full size: {name} on {scenario}", "float32") as differences:
        for timing in time_detector(full_size(scenario), detector, lengths=LENGTHS, cores=report.cores):
            report.add_times(scenario, name, timing)
        cpu, gpu = timing.errors["cpu"], timing.errors["cuda"]
        differences.append(Difference("number of errors", abs(gpu - cpu) / max(cpu, 20), MOST_ERRORS_APART))


@pytest.mark.parametrize(("name", "dtype"), [(name, each) for name, case in CASES.items() for each in case.dtypes[1:]])
def test_so_it_does_in_another_precision(report, name, dtype, tmp_path):
    if report.seconds > SECONDS_FOR_REPEATS:
        report.leave_out(name, dtype)
        pytest.skip("the time is up")
    compare(report, name, dtype, tmp_path)
