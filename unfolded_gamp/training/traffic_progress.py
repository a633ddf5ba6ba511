"""The last.ckpt of a run whose layers have not begun to train.

It holds the detector, and under `ENTRY` how far the traffic model has come. It has no optimiser state of the layers,
so a release that does not know this entry refuses to resume it.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from unfolded_gamp.atomic import write_torch
from unfolded_gamp.detectors import checkpoints
from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.errors import InputError
from unfolded_gamp.training.other_draws import SAME_DRAWS, has_other_draws

ENTRY = "traffic_stage"


def is_before_layers(content: Mapping[str, Any]) -> bool:
    """Of a checkpoint's whole ``content``."""
    return ENTRY in content


def is_unfinished(content: Mapping[str, Any]) -> bool:
    return is_before_layers(content) and not content[ENTRY]["finished"]


class TrafficProgress(TorchCheckpointIO):
    """Keeps the traffic trainer's checkpoint inside the run's last.ckpt.

    Attributes:
        path: None if checkpoints are off.
        state: Lightning's checkpoint of that trainer; None before its first.
        failure: the message of a save that failed. The stage goes on, since its result is smaller and may still fit.
    """

    def __init__(self, detector: Detector, path: Path | None, resumed: Path | None) -> None:
        self.detector, self.path = detector, path
        self.failure: str | None = None
        self.state = None if resumed is None else checkpoints.read_checkpoint(resumed)[ENTRY]["trainer"]
        if resumed is not None and self.state is not None:
            # `begin` writes it again, from the CPU.
            self.state[SAME_DRAWS] = not has_other_draws(self.state, resumed)

    def begin(self) -> None:
        """While the detector still holds the model that the stage starts from. A failure is raised."""
        self._write(finished=False)

    def finish(self) -> None:
        """Once the detector holds the trained model."""
        self._try_to_write(finished=True)

    def _try_to_write(self, *, finished: bool) -> None:
        try:
            self._write(finished=finished)
        except InputError as error:
            self.failure = self.failure or str(error)

    def _write(self, *, finished: bool) -> None:
        if self.path is not None:
            stage = {"finished": finished, "trainer": None if finished else self.state}
            write_torch(self.path, {checkpoints.ENTRY: checkpoints.pack(self.detector), "global_step": 0, ENTRY: stage})

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        self.state = checkpoint
        self._try_to_write(finished=False)

    def load_checkpoint(self, *_: Any, **__: Any) -> dict[str, Any]:
        assert self.state is not None
        return self.state


class SaveAtValidation(Callback):
    """For a kill without warning."""

    def __init__(self, path: Path | None) -> None:
        self.path = path

    def on_validation_end(self, trainer: Trainer, _: Any) -> None:
        if self.path is not None and not trainer.sanity_checking:
            trainer.save_checkpoint(self.path, weights_only=False)
