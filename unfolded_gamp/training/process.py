"""The state of the process during a run. The caller's does not reach the run, and the run's does not outlast it."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import lightning
import torch

from unfolded_gamp.hardware import CPU, standard_arithmetic
from unfolded_gamp.workers.randomness import own_streams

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
        with standard_arithmetic(), torch.enable_grad(), warnings.catch_warnings():
            _quieten()
            yield
    finally:
        torch.set_deterministic_debug_mode(mode)
        torch.backends.cudnn.benchmark = benchmark
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)


@contextmanager
def seeded(*key: int | str, device: torch.device = CPU) -> Iterator[None]:
    """A user's code, such as dropout, draws what the ``key`` says. So a resumed run draws what an unbroken one does."""
    with own_streams(*key), ExitStack() as restoring:
        if device.type == "cuda":
            restoring.enter_context(torch.random.fork_rng([device]))
            with torch.cuda.device(device):
                torch.cuda.manual_seed(torch.initial_seed())
        yield


class Quiet(lightning.Callback):
    """Acts when it is unpickled in a process of ddp_spawn, which inherits no filters."""

    def __getstate__(self) -> bool:
        return True

    def __setstate__(self, _: bool) -> None:
        _quieten()
