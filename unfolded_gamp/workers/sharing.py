"""Results in order, from as many workers as fit."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from itertools import chain, islice
from typing import Any, TypeVar

import torch

from unfolded_gamp import hardware
from unfolded_gamp.workers import pools
from unfolded_gamp.workers.cores import count_workers, fewer_threads, pool_lifetime, using_cores
from unfolded_gamp.workers.randomness import own_streams, take_origin

Item = TypeVar("Item")
Result = TypeVar("Result")
# What a worker holds beside its task's tensors: the parent's pages that it writes to, and the libraries' buffers.
WORKER_BYTES = 60_000_000


def count_fitting(count: int, bytes_each: float, device: torch.device = hardware.CPU) -> int:
    """How many of ``count`` workers fit in the free memory, if each one's task needs ``bytes_each``. At least one."""
    if count == 1:
        return 1
    return max(min(count, int(hardware.free_memory(device) // (bytes_each + WORKER_BYTES))), 1)


def in_order(
    task: Callable[[Item], Result],
    items: Iterable[Item],
    workers: int | str = "auto",
    device: torch.device = hardware.CPU,
    bytes_each: float = 0,
) -> Generator[Result, None, None]:
    """``task(item)`` for each item. Items are read only a little ahead, and a single one is done in place.

    A task may run in another process: it returns what it found, and its prints, warnings and errors come back with
    that. Each item has random streams of its own. If a task finds its share of the memory too small, the items that
    remain go to half as many workers, and at last to this process. So a task must bear being run again.

    Args:
        bytes_each: the memory that a task needs. There are only as many workers as fit.
    """
    cores = count_workers(workers, device)
    origin = take_origin()
    rest = enumerate(items)

    def run(numbered: tuple[int, Item]) -> Result:
        number, item = numbered
        with own_streams(number, origin=origin):
            return task(item)

    unfinished = deque(islice(rest, count_fitting(cores, bytes_each, device)))
    count = len(unfinished)
    while count > 1:
        all_done = yield from _shared(run, unfinished, rest, count)
        if all_done:
            return
        count //= 2
    for numbered in chain(_emptying(unfinished), rest):
        with using_cores(cores, device):
            result = run(numbered)
        yield result
        del result


def _shared(task: pools.Task, unfinished: deque[Any], rest: Iterator[Any], count: int) -> Generator[Any, None, bool]:
    """Returns whether all is done. If not, these were too many workers, and ``unfinished`` has the items in hand."""
    start = pools.forked if pools.can_fork() else pools.threaded
    with pool_lifetime() as lifetime:
        lifetime.enter_context(fewer_threads(1))
        try:
            submit = lifetime.enter_context(start(task, count, hardware.free_memory(hardware.CPU) // count))
        except OSError:  # the system allows no more processes or open files
            return False
        waiting: deque[Any] = deque()
        while True:
            has_room = len(waiting) < pools.ITEMS_AHEAD * count and not _oldest_is_done(waiting)
            if has_room and len(waiting) == len(unfinished):
                unfinished.extend(islice(rest, 1))
            if has_room and len(waiting) < len(unfinished):
                waiting.append(submit(unfinished[len(waiting)]))
                continue
            if not waiting:
                return True
            _, collect = waiting.popleft()
            try:
                result = collect()
            except Exception as error:
                if hardware.lacks_memory(error):
                    return False
                raise
            unfinished.popleft()
            yield result
            del result


def _oldest_is_done(waiting: deque[Any]) -> bool:
    if not waiting:
        return False
    future, _ = waiting[0]
    return future.done()


def _emptying(items: deque[Item]) -> Iterator[Item]:
    while items:
        yield items.popleft()
