"""The processes of a training with several devices: their start from a notebook, and torch's threads in them."""

import io
import os
import pickle
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.strategies.launchers import _MultiProcessingLauncher

from unfolded_gamp.errors import InputError, first_line
from unfolded_gamp.workers import count_workers

_THREADS = "OMP_NUM_THREADS"
# ``forks`` says that the processes which this thread forks are ranks.
_context = threading.local()


class SpawnedFromNotebook(DDPStrategy):
    """For a notebook that has used CUDA, and so cannot fork ranks. See `require_startable`."""

    def __init__(self, *, find_unused_parameters: bool) -> None:
        super().__init__(start_method="spawn", find_unused_parameters=find_unused_parameters)

    def _configure_launcher(self) -> None:
        self._launcher = _NotebookLauncher(self, start_method="spawn")


class _NotebookLauncher(_MultiProcessingLauncher):
    @property
    def is_interactive_compatible(self) -> bool:
        return True


class _ImportablePickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if getattr(value, "__module__", None) == "__main__":
            raise pickle.PicklingError(f"{getattr(value, '__name__', type(value).__name__)} is defined in the notebook")
        return NotImplemented


def require_startable(trainer: Trainer, module: LightningModule) -> None:
    """A spawned rank imports the classes that it gets, and cannot import a notebook."""
    if not isinstance(trainer.strategy, SpawnedFromNotebook):
        return
    try:
        _ImportablePickler(io.BytesIO()).dump((module, trainer))
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"this notebook has used CUDA, so its ranks are new processes, but {first_line(error)}; "
            "import that from a file, or restart the notebook and train first"
        ) from None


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
