"""Stopping between two steps on SIGTERM, Ctrl-C or a notice of Slurm's, with nothing lost."""

import shlex
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch.multiprocessing import ProcessExitedException

from unfolded_gamp.slurm import notices, stopped_by

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_REPORTED = "stopped_by_signal"


def how_to_resume(last: Path) -> str:
    return f"To go on, repeat the command with resume={shlex.quote(str(last))}"


def _handle(handler: Callable[[int, Any], None]) -> dict[signal.Signals, Any]:
    """Returns the handlers that it has replaced. Only the main thread can have any."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    # Slurm's notice also reaches spawned ranks, and would end them.
    fatal = [number for number in notices() if signal.getsignal(number) == signal.SIG_DFL]
    return {number: signal.signal(number, handler) for number in (*_SIGNALS, *fatal)}


def _restore(handlers: dict[signal.Signals, Any]) -> None:
    for number, handler in handlers.items():
        signal.signal(number, handler)


@contextmanager
def stopping_at_once() -> Iterator[None]:
    """Around work that has nothing to save: either signal raises `errors.Interrupted`."""

    def stop(number: int, _: Any) -> None:
        raise stopped_by(number)

    previous = _handle(stop)
    try:
        yield
    finally:
        _restore(previous)


def stop_after_this_step(trainer: Trainer, *, validate: bool) -> None:
    trainer.should_stop = True
    trainer.fit_loop.epoch_loop.min_steps = None
    trainer.fit_loop.min_epochs = None
    if not validate:
        trainer.limit_val_batches = 0


class KeepLast(Callback):
    """Writes last.ckpt where no validation does: at a signal, at an early end, and in a run without validation.

    Attributes:
        path: None if checkpoints are off.
        received: the number of the signal that asked to stop, or 0.
    """

    def __init__(self, every: int) -> None:
        self.every = every
        self.received = 0
        self._saved_step = 0
        self.path: Path | None = None

    def _listen(self, trainer: Trainer, forward: bool = False) -> dict[signal.Signals, Any]:
        def note(number: int, _: Any) -> None:
            self.received = self.received or number
            if forward and trainer.strategy.launcher is not None:
                trainer.strategy.launcher.kill(number if number in _SIGNALS else signal.SIGTERM)

        return _handle(note)

    @contextmanager
    def listening(self, trainer: Trainer) -> Iterator[None]:
        """Around ``trainer.fit``. Under ddp_spawn this process only waits, so it passes signals on."""
        previous = self._listen(trainer, forward=True)
        try:
            yield
            self.received = self.received or int(trainer.callback_metrics.get(_REPORTED, 0))
        except (SIGTERMException, ProcessExitedException):
            if not self.received:
                raise
        finally:
            _restore(previous)

    def on_train_start(self, trainer: Trainer, _: Any) -> None:
        # In place of Lightning's handler, which saves nothing and starts a broadcast in the middle of a step.
        self._listen(trainer)

    def on_sanity_check_start(self, trainer: Trainer, _: Any) -> None:
        self._listen(trainer)

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_index: int) -> None:
        if (batch_index + 1) % trainer.accumulate_grad_batches:
            return
        # A signal may reach one rank only, and all must stop after the same step.
        stop = int(trainer.strategy.reduce(torch.tensor(self.received, device=module.device), reduce_op="max"))
        due = trainer.global_step % self.every == 0 or trainer.global_step == trainer.max_steps
        if self.path and (stop or (due and not trainer.enable_validation)):
            trainer.save_checkpoint(self.path, weights_only=False)
        if stop:
            trainer.callback_metrics[_REPORTED] = torch.tensor(stop)
            # A validation that an unbroken run does not have could change best.ckpt.
            stop_after_this_step(trainer, validate=due)

    def on_save_checkpoint(self, trainer: Trainer, *_: Any) -> None:
        self._saved_step = trainer.global_step

    def on_train_end(self, trainer: Trainer, _: Any) -> None:
        if self.path and self._saved_step != trainer.global_step:
            trainer.save_checkpoint(self.path, weights_only=False)
