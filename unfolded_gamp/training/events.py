"""TensorBoard's files, written so that a failed write costs a run nothing but its charts.

TensorBoard's own writer has a thread, which prints a traceback when a write fails, and may leave its caller waiting.
"""

import os
import shlex
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.fabric.loggers.logger import rank_zero_experiment
from lightning.pytorch.core.saving import save_hparams_to_yaml
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import FileWriter, SummaryWriter

from unfolded_gamp.atomic import replacing
from unfolded_gamp.errors import InputError, require


class EventFiles:
    """Those of one run.

    Attributes:
        failure: the message of the first write that failed. Nothing is written after it.
    """

    def __init__(self) -> None:
        self.failure: str | None = None

    def writer(self, folder: str | Path) -> SummaryWriter:
        return _Summaries(_EventFile(Path(folder), self))

    @contextmanager
    def writing(self, path: Path) -> Iterator[None]:
        """Notes a failure, and does not raise it."""
        try:
            yield
        except OSError as error:
            self.failure = f"cannot write {path}: {error.strerror or error}"
        except InputError as error:
            self.failure = str(error)

    def closing_line(self, output_dir: Path) -> str:
        """The last thing that a run says. A failure is raised only here, when all else is saved."""
        require(self.failure is None, f"{self.failure}; the dashboard ends there, but the training has finished")
        return f"Dashboard: tensorboard --logdir {shlex.quote(str(output_dir))}"


class _EventFile(FileWriter):
    """Appends each event at once, so there is nothing to flush or close."""

    def __init__(self, folder: Path, files: EventFiles) -> None:
        # TensorBoard reads a folder's files in the order of their names.
        seconds, nanoseconds = divmod(time.time_ns(), 10**9)
        self.path = folder / f"events.out.tfevents.{seconds:010d}.{nanoseconds:09d}.{os.getpid()}"
        self.files = files
        self.add_event(Event(file_version="brain.Event:2"))

    def add_event(self, event: Any, step: int | None = None, walltime: float | None = None) -> None:
        if self.files.failure:
            return
        event.wall_time = time.time() if walltime is None else walltime
        if step is not None:
            event.step = int(step)
        with self.files.writing(self.path):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("ab") as file:
                RecordWriter(file).write(event.SerializeToString())


class _Summaries(SummaryWriter):
    def __init__(self, file: _EventFile) -> None:
        self._file = file
        super().__init__(str(file.path.parent))

    def _get_file_writer(self) -> FileWriter:
        return self._file


class EventLogger(TensorBoardLogger):
    """Lightning's logger, writing its share of the ``files`` straight into a run's ``folder``."""

    def __init__(self, folder: Path, files: EventFiles) -> None:
        super().__init__(folder.parent, name="", version=folder.name, default_hp_metric=False)
        self.files = files

    @property
    @rank_zero_experiment
    def experiment(self) -> SummaryWriter:
        if self._experiment is None:
            self._experiment = self.files.writer(self.log_dir)
        return self._experiment

    @rank_zero_only
    def save(self) -> None:
        path = Path(self.log_dir, self.NAME_HPARAMS_FILE)
        if not self.files.failure and not path.exists():
            with self.files.writing(path), replacing(path) as temporary:
                save_hparams_to_yaml(temporary, self.hparams)
