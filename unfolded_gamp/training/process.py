"""The state of the process during a run. The caller's does not reach the run, and the run's does not outlast it."""

import logging
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import lightning
import torch

from unfolded_gamp.hardware import standard_arithmetic

_CUBLAS = "CUBLAS_WORKSPACE_CONFIG"
_LOGGERS = ("lightning.pytorch", "lightning.fabric")
# Lightning's advice about data loaders and synchronised logging does not apply: there is no loader,
# and every rank validates on the same draws.
_IRRELEVANT = (
    ".*sync_dist",
    ".*exists and is not empty",
    ".*resuming from a checkpoint that ended",
    ".*is smaller than the logging interval",
    ".*LeafSpec",
    ".*dirpath has changed",
    ".*but have no logger configured",
    ".*GPU available but not used",
    ".*`srun` command is available",
)


def _quieten() -> None:
    for name in _LOGGERS:
        logging.getLogger(name).setLevel(logging.WARNING)
    for message in _IRRELEVANT:
        warnings.filterwarnings("ignore", message)


@contextmanager
def own_settings() -> Iterator[None]:
    """Those of torch, and of what Lightning prints."""
    mode, benchmark = torch.get_deterministic_debug_mode(), torch.backends.cudnn.benchmark
    levels = {name: logging.getLogger(name).level for name in _LOGGERS}
    try:
        with (
            standard_arithmetic(),
            torch.enable_grad(),
            warnings.catch_warnings(),
            restoring_variables(_CUBLAS, "CUDA_DEVICE_ORDER"),
        ):
            _quieten()
            yield
    finally:
        torch.set_deterministic_debug_mode(mode)
        torch.backends.cudnn.benchmark = benchmark
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)


@contextmanager
def restoring_variables(*names: str) -> Iterator[None]:
    """Of the environment. The others stay as they become: ddp's ranks go on needing theirs."""
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def prepare_cublas(trainer: Mapping[str, Any]) -> None:
    """Within `own_settings`. Torch reads this at its first product on a GPU, which comes before Lightning sets it."""
    if trainer.get("deterministic"):
        os.environ.setdefault(_CUBLAS, ":4096:8")


class Quiet(lightning.Callback):
    """Acts when it is unpickled in a process of ddp_spawn, which inherits no filters."""

    def __getstate__(self) -> bool:
        return True

    def __setstate__(self, _: bool) -> None:
        _quieten()
