"""Independent work, shared over the cores with one torch thread each.

A layer is many small operations, which torch's own threads speed up little, and slow down badly when a core is
taken away. Python threads wait for each other's interpreter lock. So on Linux the workers are forked: they start in
milliseconds, share the network's memory, and need neither a picklable task nor a ``__main__`` guard.
"""

import gc
import multiprocessing
import os
import pickle
import signal
import socket
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import chain, islice
from numbers import Real
from queue import SimpleQueue
from typing import Any, TypeVar

import torch

from unfolded_gamp import hardware
from unfolded_gamp.errors import require

Item = TypeVar("Item")
Result = TypeVar("Result")
# ``cores`` is what an enclosing `using_cores` was granted, and ``busy`` says that this thread is a worker.
_context = threading.local()


def count_workers(workers: int | str = "auto", device: torch.device = hardware.CPU) -> int:
    """``auto`` follows affinity, a container's quota, ``OMP_NUM_THREADS``, torch's thread count and torchrun."""
    whole = isinstance(workers, Real) and not isinstance(workers, bool) and float(workers).is_integer()
    require(workers == "auto" or (whole and int(workers) >= 1), f"workers={workers} must be auto or a count from 1")
    if device.type != "cpu" or getattr(_context, "busy", False):
        return 1
    if workers != "auto":
        return int(workers)
    if granted := getattr(_context, "cores", None):
        return granted
    from joblib import cpu_count

    return max(min(cpu_count() // int(os.environ.get("LOCAL_WORLD_SIZE", 1)), torch.get_num_threads()), 1)


@contextmanager
def using_cores(workers: int | str = "auto", device: torch.device = hardware.CPU) -> Iterator[int]:
    """The number of workers. Meanwhile torch's threads get half as many cores, so that none waits for a busy one."""
    count, threads, granted = count_workers(workers, device), torch.get_num_threads(), getattr(_context, "cores", None)
    _context.cores = count
    # Once glibc has freed a block this large, it reuses smaller ones in place of mapping new pages for each tensor.
    torch.empty(30_000_000, dtype=torch.uint8, device=hardware.CPU)
    torch.set_num_threads(max(min(count // 2, threads), 1) if device.type == "cpu" else threads)
    try:
        yield count
    finally:
        _context.cores = granted
        torch.set_num_threads(threads)


def in_order(
    task: Callable[[Item], Result],
    items: Iterable[Item],
    workers: int | str = "auto",
    device: torch.device = hardware.CPU,
    bytes_each: float = 0,
) -> Iterator[Result]:
    """``task(item)`` for each item. Items are read only a little ahead, and a single one is done in place.

    A task may run in another process: it returns what it found, and its warnings and errors come back with that.

    Args:
        bytes_each: the memory that a task needs. There are only as many workers as fit.
    """
    with using_cores(workers, device) as count:
        free, rest = hardware.free_memory(device), iter(items)
        first = list(islice(rest, max(min(count, int(free // max(bytes_each, 1))), 1)))
        if (count := len(first)) < 2:
            yield from map(task, chain(first, rest))
            return
        torch.set_num_threads(1)
        forks = sys.platform == "linux" and not multiprocessing.current_process().daemon
        with ThreadPoolExecutor(count) as pool, (_forked if forks else _threaded)(task, count, free // count) as call:
            waiting: deque[Future[Callable[[], Result]]] = deque()
            try:
                for item in chain(first, rest):
                    waiting.append(pool.submit(call, item))
                    if len(waiting) >= 2 * count or waiting[0].done():
                        yield waiting.popleft().result()()
                while waiting:
                    yield waiting.popleft().result()()
            finally:
                pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def _threaded(task: Callable[[Any], Any], count: int, budget: int) -> Iterator[Callable[[Any], Any]]:
    with_gradients = torch.is_grad_enabled()

    def call(item: Any) -> Callable[[], Any]:
        _context.busy, hardware.share.memory = True, budget
        with torch.set_grad_enabled(with_gradients):
            result = task(item)
        return lambda: result

    yield call


@contextmanager
def _forked(task: Callable[[Any], Any], count: int, budget: int) -> Iterator[Callable[[Any], Any]]:
    """Each worker has a pipe of its own, so that its death is noticed and blocks no other."""
    idle: SimpleQueue[Any] = SimpleQueue()
    processes, shown, context = [], dict[Any, Any](), multiprocessing.get_context("fork")

    def call(item: Any) -> Callable[[], Any]:
        pipe = idle.get()
        try:
            _send(pipe, item)
            result, error, remarks = pickle.load(pipe)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            raise ChildProcessError("a worker died, perhaps for lack of memory; try fewer with workers=1") from None
        finally:
            idle.put(pipe)

        def unwrap() -> Any:
            for message, category, file, line in remarks:
                warnings.warn_explicit(message, category, file, line, registry=shown)
            if error is not None:
                raise error
            return result

        return unwrap

    try:
        for _ in range(count):
            ours, theirs = map(_as_file, socket.socketpair())
            process = context.Process(target=_serve, args=(task, theirs, budget), daemon=True)
            # Python warns of forking beside other threads. A worker uses none of them, as in torch's DataLoader.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning), theirs:
                process.start()
            processes.append((process, ours))
            idle.put(ours)
        yield call
    finally:
        for process, pipe in processes:
            process.kill()
            process.join()
            with suppress(OSError):
                pipe.close()


def _as_file(end: socket.socket) -> Any:
    """It stays open until the file is closed."""
    with end:
        end.settimeout(None)
        return end.makefile("rwb")


def _serve(task: Callable[[Any], Any], pipe: Any, budget: int) -> None:
    """A worker's life. Signals are the parent's business, and it ends with the parent."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    parent: Any = multiprocessing.parent_process()
    threading.Thread(target=lambda: (parent.join(), os._exit(1)), daemon=True).start()
    _context.busy, hardware.share.memory = True, budget
    gc.freeze()  # or a collection would copy every page that the parent's objects lie on
    while True:
        item, result, error = pickle.load(pipe), None, None
        with warnings.catch_warnings(record=True) as caught:
            try:
                result = task(item)
            except Exception as raised:
                error = raised
        _send(pipe, (result, error, [(w.message, w.category, w.filename, w.lineno) for w in caught]))
        del item, result


class _Packer(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """As an array with its axes in the order of its memory, a tensor or a view is sent without a copy."""
        if type(value) is not torch.Tensor or value.dtype == torch.bfloat16:
            return NotImplemented
        order = sorted(range(value.ndim), key=value.stride, reverse=True)
        return _unpack, (value.permute(order).numpy(force=True), [order.index(axis) for axis in range(value.ndim)])


def _unpack(array: Any, order: list[int]) -> torch.Tensor:
    return torch.from_numpy(array).permute(order)


def _send(pipe: Any, value: Any) -> None:
    _Packer(pipe, protocol=5).dump(value)
    pipe.flush()
