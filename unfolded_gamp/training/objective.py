"""The one trainer, and what its objectives share: a detector's results, and the traffic's likelihood."""

from collections.abc import Callable, Mapping
from typing import Any

import lightning
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException

from unfolded_gamp.errors import InputError, counted, first_line, warn


class Objective(lightning.LightningModule):
    """A batch is only a step number: a subclass draws its own data, on its device.

    Attributes:
        skipped_steps: those whose gradients were not finite. They change nothing.
    """

    def __init__(self) -> None:
        super().__init__()
        self.skipped_steps = 0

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
        return lightning.Trainer(**arguments)
    except (TypeError, ValueError, AttributeError, RuntimeError, MisconfigurationException) as error:
        raise InputError(f"trainer: {first_line(error)}") from None
