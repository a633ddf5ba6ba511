"""The two kinds of workers: forked processes on Linux, and threads elsewhere.

Each is a context that gives a `Submit`, and ends its workers when it is left.
"""

import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from multiprocessing.context import BaseContext
from typing import Any, cast

import torch

from unfolded_gamp import hardware
from unfolded_gamp.workers.buffers import SharedBuffer
from unfolded_gamp.workers.cores import become_worker, count_python_threads
from unfolded_gamp.workers.outcomes import Outcome

Task = Callable[[Any], Any]
# Starts on an item. It returns a future that says when that is done, and a function that waits for the result.
Submit = Callable[[Any], tuple[Future[Any], Callable[[], Any]]]
# Items that may be submitted and not yet collected, for each worker.
ITEMS_AHEAD = 2
# A terminal, `timeout`, systemd and Slurm send these to every process of a job. The parent decides what follows.
_PARENTS_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# How soon a worker notices that its parent is gone.
_WATCH_SECONDS = 0.2

# Or a worker would inherit another pool's half-made pipes, and hide a death from that pool.
_forking = threading.Lock()
# In a worker: its task, and its pool's buffers.
_inherited: tuple[Task, list[SharedBuffer]]


def can_fork() -> bool:
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


@contextmanager
def threaded(task: Task, count: int, memory: int) -> Iterator[Submit]:
    """Up to ``count`` threads with ``memory`` bytes each."""
    pool = ThreadPoolExecutor(count_python_threads(count), initializer=become_worker, initargs=(memory,))
    with_gradients = torch.is_grad_enabled()

    def run(item: Any) -> Any:
        with torch.set_grad_enabled(with_gradients):
            return task(item)

    def submit(item: Any) -> tuple[Future[Any], Callable[[], Any]]:
        future = pool.submit(run, item)
        return future, future.result

    try:
        yield submit
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def forked(task: Task, count: int, memory: int) -> Iterator[Submit]:
    """``count`` processes with ``memory`` bytes and one torch thread each. They inherit the task."""
    with ExitStack() as resources:
        buffers = [resources.enter_context(closing(SharedBuffer())) for _ in range(ITEMS_AHEAD * count)]
        unused = deque(range(len(buffers)))
        shown: dict[Any, Any] = {}
        forks = _Forks()
        start = partial(_start, task, buffers, memory=memory, parent=os.getpid())
        pool = ProcessPoolExecutor(count, mp_context=cast(BaseContext, forks), initializer=start)
        resources.callback(forks.end, pool)

        def submit(item: Any) -> tuple[Future[Any], Callable[[], Any]]:
            number = unused.pop()
            buffers[number].put(item)
            with forks.explaining_deaths(pool):
                future = pool.submit(_run, number)
            return future, partial(collect, future, number)

        def collect(future: Future[None], number: int) -> Any:
            with forks.explaining_deaths(pool):
                future.result()
            outcome = buffers[number].get()
            unused.append(number)
            return outcome.unwrap(shown)

        # Python warns of forking beside other threads. A worker uses none of them, as in torch's DataLoader.
        with _forking, _signals_held(), warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            pool.submit(int)  # the first call forks them all
        yield submit


class _Forks:
    """A `multiprocessing` context that keeps its processes, since an executor cannot stop those that are busy."""

    def __init__(self) -> None:
        self._context = multiprocessing.get_context("fork")
        self._processes: list[Any] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def Process(self, **arguments: Any) -> Any:
        process: Any = self._context.Process(**arguments, daemon=True)
        process.terminate = partial(type(process).kill, process)  # a worker ignores SIGTERM
        self._processes.append(process)
        return process

    def end(self, pool: ProcessPoolExecutor) -> list[int]:
        """Kill the workers, and return their exit codes."""
        started = [process for process in self._processes if process.pid]
        for process in started:
            process.kill()
        pool.shutdown()
        codes = []
        for process in started:
            process.join()
            codes.append(process.exitcode)
            process.close()
        self._processes = []
        return codes

    @contextmanager
    def explaining_deaths(self, pool: ProcessPoolExecutor) -> Iterator[None]:
        try:
            yield
        except BrokenProcessPool:
            # The other workers ended by our own SIGKILL, which is also what the kernel sends when memory runs out.
            code = next((code for code in self.end(pool) if code and code != -signal.SIGKILL), None)
            if code is None:
                cause = ", perhaps for lack of memory"
            elif code < 0:
                cause = f" of signal {-code} ({signal.strsignal(-code)})"
            else:
                cause = f" with exit status {code}"
            raise ChildProcessError(f"a worker died{cause}; try workers=1") from None


@contextmanager
def _signals_held() -> Iterator[None]:
    """So that a new worker never runs its parent's handlers."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _PARENTS_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _start(task: Task, buffers: list[SharedBuffer], memory: int, parent: int) -> None:
    global _inherited
    _inherited = task, buffers
    # OpenMP's threads are not forked, and the first parallel operation would wait for them for ever.
    torch.set_num_threads(1)
    for number in _PARENTS_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _PARENTS_SIGNALS)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    # The parent's freed pages are resident here too. Writing to one would cost a copy that the share does not show.
    hardware.release_freed_heap()
    become_worker(memory + hardware.held_memory())
    hardware.share.is_process = True
    gc.freeze()  # or a collection would copy every page that the parent's objects lie on


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_WATCH_SECONDS)
    os._exit(1)


def _run(number: int) -> None:
    task, buffers = _inherited
    buffers[number].put(Outcome.of(lambda: task(buffers[number].get())))
