"""The one trainer, and what its objectives share: a detector's results, and the traffic's likelihood."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import lightning
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities import rank_zero_only

from unfolded_gamp.errors import InputError, counted, first_line, warn
from unfolded_gamp.training.other_draws import SAME_DRAWS
from unfolded_gamp.training.process import restoring_variables


class Objective(lightning.LightningModule):
    """A batch is only a step number: a subclass draws its own data, on its device.

    Attributes:
        skipped_steps: those whose gradients were not finite. They change nothing.
        had_other_draws: the run that it resumes was validated on other draws than it will be.
    """

    def __init__(self) -> None:
        super().__init__()
        self.skipped_steps = 0
        self.had_other_draws = False

    def train_dataloader(self) -> range:
        return range(self.trainer.max_steps * self.trainer.accumulate_grad_batches)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # Gradients are already averaged over the ranks, so all of them skip together.
        gradients = [parameter.grad for parameter in self.parameters() if parameter.grad is not None]
        if not torch.nn.utils.get_total_norm(gradients).isfinite():
            optimizer.zero_grad(set_to_none=True)
            self.skipped_steps += 1
        self.log("health/skipped_steps", float(self.skipped_steps))

    def on_train_batch_end(self, *_: Any) -> None:
        # Asking to stop makes Lightning validate, so that the last step can become the best one.
        if self.global_step == self.trainer.max_steps:
            self.trainer.should_stop = True

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[SAME_DRAWS] = True


class _Trainer(lightning.Trainer):
    """It takes Slurm's tasks for its ranks only if a plugin says so, and loads only the checkpoint that it is given."""

    def __init__(self, **arguments: Any) -> None:
        with _unaware_of_slurm():
            super().__init__(**arguments)

    def fit(self, *arguments: Any, **options: Any) -> None:
        # By itself Lightning takes a task's number for its rank, and would drop the logs of one that trains alone.
        with _unaware_of_slurm(), patch.object(rank_zero_only, "rank", self.global_rank):
            super().fit(*arguments, **options)


@contextmanager
def _unaware_of_slurm() -> Iterator[None]:
    """This job name is Lightning's switch. Without it, any hpc_ckpt_N.ckpt in the working folder is continued."""
    with restoring_variables("SLURM_JOB_NAME"):
        if "SLURM_NTASKS" in os.environ:
            os.environ["SLURM_JOB_NAME"] = "interactive"
        yield


def warn_of_skipped(steps: int, whose: str = "") -> None:
    if steps:
        warn(f"{counted(steps, 'step')}{whose} had non-finite gradients, and changed nothing")


def scheduled(optimizer: torch.optim.Optimizer, factors: list[Callable[[int], float]]) -> dict[str, Any]:
    """For ``configure_optimizers``: each parameter group's learning rate, times its factor at that step."""
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factors)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def make_trainer(device: torch.device, validate_every: int, given: Mapping[str, Any]) -> lightning.Trainer:
    """It validates at step 0, every so many steps, and at the end. What is ``given`` goes to `lightning.Trainer`."""
    arguments = {
        "accelerator": device.type,
        "devices": 1,
        "val_check_interval": validate_every * given.get("accumulate_grad_batches", 1),
        "check_val_every_n_epoch": None,
        "num_sanity_val_steps": -1,
        "enable_model_summary": False,
        "use_distributed_sampler": False,
        **given,
    }
    if device.type == "cuda" and arguments["devices"] == 1:
        arguments["devices"] = [device.index]
    try:
        return _Trainer(**arguments)
    except (TypeError, ValueError, AttributeError, RuntimeError, MisconfigurationException) as error:
        raise InputError(f"trainer: {first_line(error)}") from None
