"""How many cores a job may use, and who may set torch's threads.

Any call of `torch.set_num_threads` turns off MKL's dynamic threading for the rest of the process. On more than one
thread, the LU factorisation of a batch (``inv``, ``solve``, ``det``) then fails beyond about 128×128: PyTorch issue
141358. So only a command or a forked process sets them, never the Python API, and our own batches of larger matrices
go through Cholesky.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from numbers import Real
from weakref import WeakSet

import torch

from unfolded_gamp import hardware
from unfolded_gamp.errors import require

# More than one machine has cores.
MOST_WORKERS = 1024


class _Context(threading.local):
    """What this thread is doing.

    Attributes:
        cores: what an enclosing `using_cores` was granted.
        pools: the workers that were started within it.
        is_worker: a worker starts no others.
        owns_process: it runs a command, and so may set torch's threads.
    """

    cores: int | None = None
    pools: WeakSet[ExitStack] | None = None
    is_worker = False
    owns_process = False


_context = _Context()


def count_workers(workers: int | str = "auto", device: torch.device = hardware.CPU) -> int:
    """``auto`` follows affinity, a container's quota, ``OMP_NUM_THREADS``, torch's thread count and torchrun."""
    number = isinstance(workers, Real) and not isinstance(workers, bool)
    valid = workers == "auto" or (number and workers in range(1, MOST_WORKERS + 1))
    require(valid, f"workers={workers} must be auto or a count from 1 to {MOST_WORKERS:,}")
    if device.type != "cpu" or _context.is_worker:
        return 1
    if workers != "auto":
        return int(workers)
    if _context.cores:
        return _context.cores
    from joblib import cpu_count

    own = cpu_count() // int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    return max(min(own, torch.get_num_threads(), MOST_WORKERS), 1)


@contextmanager
def using_cores(workers: int | str = "auto", device: torch.device = hardware.CPU) -> Iterator[int]:
    """The number of workers, which ``auto`` means within. No worker that starts within outlives it.

    In a command, torch's threads meanwhile get half as many cores, so that none waits for a busy one.
    """
    count = count_workers(workers, device)
    outer = (_context.cores, _context.pools)
    pools: WeakSet[ExitStack] = WeakSet()
    # Once glibc has freed a block this large, it reuses smaller ones in place of mapping new pages for each tensor.
    torch.empty(30_000_000, dtype=torch.uint8, device=hardware.CPU)
    with fewer_threads(max(count // 2, 1) if device.type == "cpu" else MOST_WORKERS):
        try:
            _context.cores, _context.pools = count, pools
            yield count
        finally:
            _context.cores, _context.pools = outer
            # A notebook keeps the last traceback, and with it the generators that would have ended their workers.
            for pool in list(pools):
                pool.close()


def count_python_threads(workers: int) -> int:
    """How many of ``workers`` may be Python threads.

    Each has as many torch threads as the process, which only a command can lower. Together they get two for each core.
    """
    if _context.owns_process or torch.get_num_threads() == 1:
        return workers
    from joblib import cpu_count

    return min(workers, max(2 * cpu_count() // torch.get_num_threads(), 2))


def pool_lifetime() -> ExitStack:
    """For a pool to enter. It is closed with the enclosing `using_cores` at the latest."""
    lifetime = ExitStack()
    if _context.pools is not None:
        _context.pools.add(lifetime)
    return lifetime


def threads_to_plan_for() -> int:
    """Wherever workers may run that is one, so that a network's layout does not depend on their number."""
    return 1 if _context.cores or _context.is_worker else torch.get_num_threads()


def become_worker(memory: int) -> None:
    """This thread starts no workers of its own, and has so many bytes."""
    _context.is_worker, _context.owns_process = True, False
    hardware.share.memory = memory


@contextmanager
def owning_process() -> Iterator[None]:
    """Around a command. Only within it do `using_cores` and `in_order` set torch's threads."""
    outer = _context.owns_process
    _context.owns_process = True
    try:
        yield
    finally:
        _context.owns_process = outer


@contextmanager
def fewer_threads(most: int) -> Iterator[None]:
    """In a command, torch has at most so many threads for a while. Elsewhere nothing changes."""
    before = torch.get_num_threads()
    if not _context.owns_process or before <= most:
        yield
        return
    try:
        torch.set_num_threads(most)
        yield
    finally:
        torch.set_num_threads(before)
