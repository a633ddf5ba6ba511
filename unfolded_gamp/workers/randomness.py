"""The global random generators of torch, NumPy and Python, for a user's code that draws from them.

Nothing of ours does. A forked worker starts with its parent's states, so all workers would draw the same numbers.
Seeding by the piece of work, not by the worker, also makes the draws independent of how many workers there are.
"""

import hashlib
import itertools
import pickle
import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

# One entry for each generator, so that a caller who seeded only one of them can repeat that one's draws.
Origin = tuple[int, ...]
# Within `own_streams`, ``calls`` counts the origins that were taken.
_context = threading.local()


def take_origin() -> Origin:
    """Stands for the generators' present states, and draws nothing. Within `own_streams` each call gives another."""
    calls = getattr(_context, "calls", None)
    call = None if calls is None else next(calls)
    of_torch, of_numpy, of_python = _states()
    return tuple(_digest(call, pickle.dumps(state)) for state in (of_torch.numpy(), of_numpy, of_python))


@contextmanager
def own_streams(*key: int | str, origin: Origin = (0, 0, 0)) -> Iterator[None]:
    """Seed the generators from ``key`` and ``origin`` for a while, and then put their states back.

    Threads share the generators, and would put back each other's states. So this acts only in the main thread.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    of_torch, of_numpy, of_python = _states()
    # Asking for its states would start CUDA, in a job that may never use it.
    of_cuda = torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else []
    calls = getattr(_context, "calls", None)
    for_torch, for_numpy, for_python = (_digest(number, start, key) for number, start in enumerate(origin))
    try:
        _context.calls = itertools.count()
        torch.default_generator.manual_seed(for_torch)
        if of_cuda:
            torch.cuda.manual_seed_all(for_torch)
        np.random.seed(for_numpy)  # noqa: NPY002
        random.seed(for_python)
        yield
    finally:
        _context.calls = calls
        torch.set_rng_state(of_torch)
        torch.cuda.set_rng_state_all(of_cuda)
        np.random.set_state(of_numpy)  # noqa: NPY002
        random.setstate(of_python)


def _states() -> tuple[torch.Tensor, Any, Any]:
    return torch.get_rng_state(), np.random.get_state(legacy=False), random.getstate()  # noqa: NPY002


def _digest(*values: object) -> int:
    """32 bits, which is all that NumPy takes and torch keeps."""
    return int.from_bytes(hashlib.blake2s(repr(values).encode(), digest_size=4).digest())
