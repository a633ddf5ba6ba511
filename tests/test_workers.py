import errno
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import threading
import time
import traceback
import warnings

import numpy as np
import psutil
import pytest
import torch
from conftest import TINY, TINY_OVERRIDES, needs_fork

import unfolded_gamp as ug
from unfolded_gamp import hardware
from unfolded_gamp.errors import DetectionWarning, InputError, require, warn
from unfolded_gamp.workers import count_workers, in_order


@pytest.fixture(params=["forks", "threads"])
def platform(request, monkeypatch):
    if request.param == "threads":
        monkeypatch.setattr(multiprocessing.current_process(), "_config", {"daemon": True})  # may have no children


class Own(ug.PlainDetector):
    """A user's detector, whose LLRs are what ``act`` returns."""

    framewise = True

    def __init__(self, act):
        super().__init__()
        self.act = act

    def detect(self, problem):
        frames, aps, _, antennas = problem.received.shape
        users = len(problem.p_active)
        return torch.zeros(frames, users) + self.act(users), problem.received.new_zeros(frames, users, aps, antennas)


def detect_with(act, recording, workers=4, **options):
    with warnings.catch_warnings(action="ignore", category=DetectionWarning):
        return ug.detect(recording, Own(act), workers=workers, device="cpu", **options)


def test_results_come_in_order_from_workers_that_start_no_others(platform):
    def task(number):
        time.sleep(0.02 * (number % 3))
        return torch.arange(19.0)[number], count_workers(4), hardware.free_memory(hardware.CPU)

    free = hardware.free_memory(hardware.CPU)
    values, nested, memory = zip(*in_order(task, range(19), 4), strict=True)
    assert list(values) == list(range(19)) and set(nested) == {1} and max(memory) < 0.4 * free
    assert not multiprocessing.active_children()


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
@pytest.mark.parametrize(
    ("die", "message"),
    [
        (lambda: os._exit(3), "a worker died with exit status 3; try workers=1"),
        (lambda: signal.raise_signal(signal.SIGKILL), "a worker died, perhaps for lack of memory; try workers=1"),
    ],
)
def test_a_dead_worker_gives_one_error_and_stops_the_busy_ones(die, message):
    with pytest.raises(ChildProcessError, match=message):
        list(in_order(lambda number: die() if number == 2 else time.sleep(600), range(9), 4))
    assert not multiprocessing.active_children()


@needs_fork
def test_a_worker_that_dies_while_it_sends_its_result_is_noticed():
    class Fatal:
        def __reduce__(self):
            os._exit(1)

    with pytest.raises(ChildProcessError):
        list(in_order(lambda _: (torch.zeros(1_000_000), Fatal()), range(4), 4))


@needs_fork
def test_fewer_workers_serve_where_the_system_allows_no_more(monkeypatch):
    fork = os.fork

    def limited():
        if len(multiprocessing.active_children()) >= 2:
            raise OSError(errno.EAGAIN, "Resource temporarily unavailable")
        return fork()

    monkeypatch.setattr(os, "fork", limited)
    numbers, pids = zip(*in_order(lambda number: (number, os.getpid()), range(9), 4), strict=True)
    assert numbers == tuple(range(9)) and os.getpid() not in pids and not multiprocessing.active_children()


@needs_fork
def test_an_interrupt_ends_the_workers_though_its_traceback_is_kept(recording, monkeypatch):
    def interrupt(*_):
        assert len(multiprocessing.active_children()) == 4
        raise KeyboardInterrupt

    monkeypatch.setattr("unfolded_gamp.scoring.metrics.count_decisions", interrupt)
    with pytest.raises(KeyboardInterrupt) as as_in_a_notebook:
        ug.detect(recording, "vamp", workers=4, batch_size=1, device="cpu")
    assert as_in_a_notebook.tb and not multiprocessing.active_children()


class TwoArguments(Exception):
    def __init__(self, user, reason):
        super().__init__(f"user {user}: {reason}")
        self.user, self.lock = user, threading.Lock()


def test_the_traceback_shows_the_users_code(recording):
    def faulty_line(users):
        return 1 / (users - users)

    with pytest.raises(ZeroDivisionError) as caught:
        detect_with(faulty_line, recording)
    assert "return 1 / (users - users)" in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize("defined", ["in a module", "in a function"])
def test_a_users_exception_keeps_its_class_message_and_attributes(recording, defined):
    class Local(TwoArguments):
        pass

    kind = Local if defined == "in a function" else TwoArguments

    def act(_):
        raise kind(7, "too weak")

    with pytest.raises(kind, match=r"^user 7: too weak$") as caught:
        detect_with(act, recording)
    assert caught.value.user == 7


def test_a_files_error_keeps_its_name(recording, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"weights\.npy") as caught:
        detect_with(lambda _: (tmp_path / "weights.npy").read_bytes(), recording)
    assert caught.value.errno == errno.ENOENT


def test_printed_lines_reach_a_redirected_stream(recording, capsys):
    def act(_):
        print("to out")
        print("to err", file=sys.stderr)
        return 0

    detect_with(act, recording, batch_size=1)
    assert capsys.readouterr() == ("to out\n" * 7, "to err\n" * 7)


DRAWS = {
    "torch": (torch.manual_seed, torch.randn),
    "numpy": (np.random.seed, lambda count: torch.tensor(np.random.randn(count)).float()),  # noqa: NPY002
    "random": (random.seed, lambda count: torch.tensor([random.gauss() for _ in range(count)])),
}


@needs_fork
@pytest.mark.parametrize("library", DRAWS)
def test_random_numbers_differ_by_frame_follow_the_callers_seed_and_leave_its_state(recording, library):
    seed, draw = DRAWS[library]
    found = []
    for start, workers in ((1, 1), (1, 2), (1, 4), (2, 4)):
        seed(start)
        found.append(detect_with(draw, recording, workers).llr)
        after = draw(3)
        seed(start)
        assert torch.equal(after, draw(3))
    assert len(np.unique(found[2][:, 0])) == 7
    assert np.array_equal(found[0], found[1]) and np.array_equal(found[0], found[2])
    assert not np.array_equal(found[2], found[3])


class Guessing(Own):
    def __init__(self):
        super().__init__(torch.randn)


@needs_fork
@pytest.mark.filterwarnings("ignore")
def test_a_random_detector_is_evaluated_alike_by_any_number_of_workers(tmp_path, monkeypatch):
    monkeypatch.setattr("unfolded_gamp.reports.report.report_comparison", lambda *_: "")
    options = {"trials": 8, "trials_per_deployment": 2, "compare": [], "state_evolution": False, "false_alarm": 0.2}
    found = []
    for workers in (1, 4):
        torch.manual_seed(workers)  # an evaluation has its own seed
        monkeypatch.setenv("UNFOLDED_GAMP_CACHE", str(tmp_path / f"cache{workers}"))
        scenario, folder = ug.load_scenario("small", **TINY), tmp_path / str(workers)
        results = ug.evaluate(scenario, Guessing(), workers=workers, output_dir=folder, device="cpu", **options)
        (own,) = results["detectors"].values()
        found.append([own[name] for name in ("miss_rate", "false_alarm_rate", "chosen_on_validation")])
    assert found[0] == found[1]


@needs_fork
def test_calls_within_a_task_do_not_repeat_each_others_draws():
    def task(_):
        return [value for _ in range(2) for value in in_order(lambda _: random.random(), range(2))]

    one, four = (list(in_order(task, range(4), workers)) for workers in (1, 4))
    assert one == four and len(np.unique(one)) == 16


@pytest.mark.parametrize(
    ("arguments", "limit"),
    [
        (["detect", "input=in.npz", "output=o.npz", "workers=10000"], "1,024"),
        (["survey", "input=in.npz", "output=o.npz", "workers=10000"], "1,024"),
        (["evaluate", *TINY_OVERRIDES, "trials=1", "workers=10000"], "1,024"),
        (["train", *TINY_OVERRIDES, "trainer.max_steps=1", "workers=10000"], "1,024"),
        (["evaluate", *TINY_OVERRIDES, "trials=1e12"], "10,000,000"),
        (["evaluate", "study=alpha", "trials=1e12"], "10,000,000"),
    ],
)
def test_limits_are_stated_and_hold_before_any_work(refused, recording_file, monkeypatch, arguments, limit):
    monkeypatch.setattr("unfolded_gamp.api.evaluation.run_trials", lambda *_, **__: pytest.fail("trials began"))
    line = refused(*arguments)
    assert arguments[-1].partition("=")[0] in line and limit in line


@needs_fork
def test_a_script_needs_no_guard_and_its_workers_end_with_it(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import time\nfrom unfolded_gamp.workers import in_order\n"
        "for _ in in_order(time.sleep, [0, 60, 60], 2):\n    print(flush=True)"
    )
    with subprocess.Popen([sys.executable, script], stdout=subprocess.PIPE, start_new_session=True) as process:
        process.stdout.readline()
        children = psutil.Process(process.pid).children()
        process.send_signal(signal.SIGKILL)
    left = psutil.wait_procs(children, timeout=3)[1]
    assert len(children) == 2 and all(child.status() == psutil.STATUS_ZOMBIE for child in left)


@pytest.mark.parametrize(("torch_threads", "expected"), [(1, 8), (4, 4), (8, 2)])
def test_threads_that_each_bring_torchs_threads_are_fewer(monkeypatch, torch_threads, expected):
    monkeypatch.setattr(multiprocessing.current_process(), "_config", {"daemon": True})
    monkeypatch.setattr("joblib.cpu_count", lambda: 8)
    monkeypatch.setattr(torch, "get_num_threads", lambda: torch_threads)
    together = threading.Barrier(expected, timeout=60)
    assert len(set(in_order(lambda _: (together.wait(), threading.get_ident())[1], range(8), 8))) == expected


def test_auto_follows_the_quota_the_threads_and_torchrun(monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 8)
    for threads, ranks, expected in ((16, 1, 8), (3, 1, 3), (16, 4, 2), (16, 32, 1)):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        monkeypatch.setenv("LOCAL_WORLD_SIZE", str(ranks))
        assert count_workers() == expected
    for wrong in (0, 1.5, "all", True, None, float("inf"), 1025):
        with pytest.raises(InputError, match="workers="):
            count_workers(wrong)
