"""Torch's threads in the processes of a training with several devices."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from lightning import Trainer

from unfolded_gamp.errors import require
from unfolded_gamp.workers import count_workers

_THREADS = "OMP_NUM_THREADS"
# ``forks`` says that the processes which this thread forks are ranks.
_context = threading.local()


@contextmanager
def starting_ranks(trainer: Trainer) -> Iterator[None]:
    """Around ``trainer.fit``: the caller's threads are left alone, and a forked rank, as in a notebook, gets one.

    Unless ``OMP_NUM_THREADS`` is set, Lightning calls `torch.set_num_threads` in every rank, and under ddp the first
    rank is the caller. A forked rank with several threads waits for ever for OpenMP's, which are not forked.
    """
    launcher = trainer.strategy.launcher
    if launcher is None:
        yield
        return
    forks = launcher.is_interactive_compatible
    unset = _THREADS not in os.environ
    require(
        not (forks and torch.cuda.is_initialized()),
        "a notebook that has used CUDA cannot start ranks; use trainer.devices=1, or the train command",
    )
    try:
        _context.forks = forks
        if unset:
            os.environ[_THREADS] = str(max(count_workers() // trainer.num_devices, 1))
        yield
    finally:
        _context.forks = False
        if unset:
            os.environ.pop(_THREADS, None)


def _after_fork() -> None:
    if getattr(_context, "forks", False):
        torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
