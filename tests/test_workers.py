import multiprocessing
import os
import signal
import subprocess
import sys
import time
import warnings

import psutil
import pytest
import torch

from unfolded_gamp import hardware, workers
from unfolded_gamp.errors import DetectionWarning, InputError, require, warn
from unfolded_gamp.workers import count_workers, in_order

needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="workers are threads here")


@pytest.fixture(params=["linux", "darwin"])
def platform(request, monkeypatch):
    if request.param != sys.platform:
        monkeypatch.setattr(workers, "_forked", workers._threaded)


def test_results_come_in_order_from_one_thread_each(platform):
    def task(number):
        time.sleep(0.02 * (number % 3))
        return torch.arange(9.0)[number], torch.get_num_threads(), count_workers(4), hardware.free_memory(hardware.CPU)

    before, free = torch.get_num_threads(), hardware.free_memory(hardware.CPU)
    values, threads, nested, memory = zip(*in_order(task, range(9), 3), strict=True)
    assert list(values) == list(range(9)) and set(threads) == set(nested) == {1} and max(memory) < 0.5 * free
    assert torch.get_num_threads() == before and not multiprocessing.active_children()


def test_warnings_and_errors_come_back(platform):
    def task(number):
        warn(f"item {number}")
        require(number < 2, "too far")

    with pytest.warns(DetectionWarning, match="item"), pytest.raises(InputError, match="too far"):
        list(in_order(task, range(4), 2))


@needs_fork
def test_only_work_that_is_plural_and_fits_leaves_the_process():
    def pids(count, bytes_each):
        return set(in_order(lambda _: os.getpid(), range(count), 2, bytes_each=bytes_each))

    assert pids(1, 0) == pids(4, 0.7 * hardware.free_memory(hardware.CPU)) == {os.getpid()}
    assert os.getpid() not in pids(4, 0)


@needs_fork
def test_a_dead_worker_gives_one_error_after_the_finished_results():
    results = in_order(lambda number: os._exit(1) if number == 2 else number, range(9), 2)
    assert next(results) == 0
    with pytest.raises(ChildProcessError, match="workers=1"):
        list(results)
    assert not multiprocessing.active_children()


@needs_fork
def test_a_script_needs_no_guard_and_its_workers_end_with_it(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import time\nfrom unfolded_gamp.workers import in_order\n"
        "for _ in in_order(time.sleep, [0, 60, 60], 2):\n    print(flush=True)"
    )
    with subprocess.Popen([sys.executable, script], stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        children = psutil.Process(process.pid).children()
        process.send_signal(signal.SIGKILL)
    left = psutil.wait_procs(children, timeout=3)[1]
    assert len(children) == 2 and all(child.status() == psutil.STATUS_ZOMBIE for child in left)


def test_auto_follows_the_quota_the_threads_and_torchrun(monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 8)
    for threads, ranks, expected in ((16, 1, 8), (3, 1, 3), (16, 4, 2), (16, 32, 1)):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        monkeypatch.setenv("LOCAL_WORLD_SIZE", str(ranks))
        assert count_workers() == expected
    for wrong in (0, 1.5, "all", True, None):
        with pytest.raises(InputError, match="workers="):
            count_workers(wrong)


def settings():
    with warnings.catch_warnings(action="ignore"):
        try:
            common = torch.get_float32_matmul_precision()
        except RuntimeError:
            common = None
    return common, getattr(torch.backends.cuda.matmul, "fp32_precision", None), torch.get_default_dtype()


@pytest.mark.parametrize(
    "change",
    [
        lambda: torch.set_float32_matmul_precision("medium"),
        lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
        lambda: torch.__version__ < "2.9" or setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32"),
        lambda: torch.set_default_dtype(torch.float64),
    ],
)
def test_standard_arithmetic_puts_the_callers_settings_back(change):
    with hardware.standard_arithmetic():
        change()
        theirs = settings()
        with torch.autocast("cpu"), hardware.standard_arithmetic():
            assert settings()[0] == "highest" and not torch.backends.cuda.matmul.allow_tf32
            assert (torch.ones(2, 2) @ torch.ones(2, 2)).dtype == torch.float32
        assert settings() == theirs
