"""The processes of a training with several devices: their start from a notebook, and torch's threads in them."""

import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing import resource_tracker
from multiprocessing.reduction import ForkingPickler
from types import FunctionType, ModuleType
from typing import Any
from unittest.mock import patch

import torch
from joblib import wrap_non_picklable_objects
from lightning import Trainer
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.strategies.launchers import _MultiProcessingLauncher

from unfolded_gamp import slurm
from unfolded_gamp.errors import InputError, first_line, require
from unfolded_gamp.workers import count_workers

_THREADS = "OMP_NUM_THREADS"
# ``forks`` says that the processes which this thread forks are ranks.
_context = threading.local()


class SpawnedFromNotebook(DDPStrategy):
    """Where there is a GPU, a notebook's ranks are new processes.

    Lightning would fork them, and a fork cannot use CUDA once its parent has. One backward pass on the CPU is enough.
    """

    def __init__(self, *, find_unused_parameters: bool) -> None:
        super().__init__(start_method="spawn", find_unused_parameters=find_unused_parameters)

    def _configure_launcher(self) -> None:
        self._launcher = _NotebookLauncher(self, start_method="spawn")


class _NotebookLauncher(_MultiProcessingLauncher):
    """A new process cannot import the notebook, so what that defines is sent along."""

    @property
    def is_interactive_compatible(self) -> bool:
        return True

    def launch(self, *arguments: Any, **options: Any) -> Any:
        main = sys.modules["__main__"]
        try:
            sys.modules["__main__"] = ModuleType("__main__")  # or each rank would run a script again
            with patch.object(ForkingPickler, "reducer_override", _by_value, create=True):
                return super().launch(*arguments, **options)
        finally:
            sys.modules["__main__"] = main


def _by_value(_: ForkingPickler, value: Any) -> Any:
    if not (isinstance(value, type | FunctionType) and _cannot_be_imported(value)):
        return NotImplemented
    try:
        load, arguments = wrap_non_picklable_objects((value,), keep_wrapper=False).__reduce__()
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"{value.__name__} cannot be sent to the ranks ({first_line(error)}); import it from a file"
        ) from None
    return _first_of, (load, arguments)


def _cannot_be_imported(value: type | FunctionType) -> bool:
    return value.__module__ == "__main__" or "<" in value.__qualname__


def _first_of(load: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    return load(*arguments)[0]


def require_sendable_weights(trainer: Trainer, module: torch.nn.Module) -> None:
    """Ranks on the CPU talk through Gloo, which before torch 2.9 ends in "Invalid scalar type" on complex weights."""
    if torch.__version__ < "2.9" and trainer.world_size > 1 and trainer.strategy.root_device.type == "cpu":
        require(
            not any(weight.is_complex() for weight in (*module.parameters(), *module.buffers())),
            "several ranks on the CPU need torch 2.9 for complex weights; keep them as torch.view_as_real, or train "
            "on one device",
        )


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
    if isinstance(launcher, _MultiProcessingLauncher) and not forks and slurm.notices():
        _start_tracker()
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


def _start_tracker() -> None:
    """Python's helper process for spawning. Slurm's notice would end it, and its successor prints tracebacks."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, slurm.notices())
    try:
        resource_tracker.ensure_running()
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _after_fork() -> None:
    if getattr(_context, "forks", False):
        torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
