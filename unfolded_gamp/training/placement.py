"""Where a run trains: ``device``, the trainer's own settings and the tasks of ``srun``, read together."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.accelerators import CPUAccelerator, CUDAAccelerator
from lightning.pytorch.plugins.environments import ClusterEnvironment, SLURMEnvironment, TorchElasticEnvironment
from lightning.pytorch.trainer.connectors import accelerator_connector

from unfolded_gamp import slurm
from unfolded_gamp.errors import InputError, counted, first_line, require
from unfolded_gamp.hardware import CPU, resolve_device
from unfolded_gamp.training.ranks import SpawnedFromNotebook

# How the ranks come to be. By `RERUN`, Lightning starts the whole command again for each.
ALONE, SRUN, RERUN, SPAWN, FORK = "alone", "srun", "rerun", "spawn", "fork"


@dataclass(frozen=True)
class Placement:
    """Finding it does not initialise CUDA.

    Attributes:
        devices: those of one node, one for each rank.
        start: how the ranks are started.
        arguments: those of `lightning.Trainer` that say all this.
    """

    devices: list[torch.device]
    nodes: int
    start: str
    arguments: dict[str, Any]

    @classmethod
    def of(cls, device: str | torch.device, trainer: Mapping[str, Any], usual: torch.device | None = None) -> Self:
        """``usual`` stands for ``device=auto`` where the trainer's settings choose no other, as a simulator's does."""
        devices, nodes = _devices(device, trainer, usual), trainer.get("num_nodes", 1)
        require(type(nodes) is int and nodes >= 1, f"trainer.num_nodes must be a whole number from 1, got {nodes}")
        strategy = trainer.get("strategy", "auto")
        on_cuda, start = devices[0].type == "cuda", _start(strategy, len(devices), nodes)
        arguments: dict[str, Any] = {
            "accelerator": devices[0].type,
            "devices": [each.index for each in devices] if on_cuda else len(devices),
        }
        if isinstance(trainer.get("accelerator"), CPUAccelerator | CUDAAccelerator):
            del arguments["accelerator"]
        if _tasks_are_ranks(trainer, len(devices), nodes, start):
            start = SRUN
            if not _has_own_environment(trainer):
                arguments["plugins"] = [*plugins_of(trainer), _Tasks(auto_requeue=False)]
        elif start == FORK and torch.cuda.is_available() and isinstance(strategy, str):
            start = SPAWN
            arguments["strategy"] = SpawnedFromNotebook(find_unused_parameters=strategy.endswith("_true"))
        require(
            start != FORK or not torch.cuda.is_initialized(),
            "a process that has used CUDA cannot fork ranks; leave out trainer.strategy",
        )
        return cls(devices, nodes, start, arguments)

    @property
    def ranks(self) -> int:
        return len(self.devices) * self.nodes

    @property
    def reruns_the_command(self) -> bool:
        return self.start == RERUN and len(self.devices) > 1 and not TorchElasticEnvironment.detect()

    @property
    def device(self) -> torch.device:
        """For what this process does before the layers' steps. A process that has used CUDA cannot fork ranks."""
        if self.start == FORK:
            return CPU
        return self.devices[self._local_rank % len(self.devices)]

    @property
    def _local_rank(self) -> int:
        return slurm.number("SLURM_LOCALID" if self.start == SRUN else "LOCAL_RANK", 0)

    @property
    def speaks(self) -> bool:
        """Whether this process is the first of its run."""
        if self.start == SRUN:
            return slurm.number("SLURM_PROCID", 0) == 0
        return self.start == ALONE or self._local_rank == 0


class _Tasks(SLURMEnvironment):
    @staticmethod
    def _validate_srun_variables() -> None:
        """Lightning refuses ``srun -n`` for want of ``--ntasks-per-node``. `Placement` has counted the tasks."""


def plugins_of(trainer: Mapping[str, Any]) -> list[Any]:
    plugins = trainer.get("plugins") or []
    return list(plugins) if isinstance(plugins, list | tuple) else [plugins]


def _has_own_environment(trainer: Mapping[str, Any]) -> bool:
    given = [*plugins_of(trainer), getattr(trainer.get("strategy"), "cluster_environment", None)]
    return any(isinstance(each, ClusterEnvironment) for each in given)


def _in_notebook() -> bool:
    return accelerator_connector._IS_INTERACTIVE


def _devices(device: str | torch.device, trainer: Mapping[str, Any], usual: torch.device | None) -> list[torch.device]:
    first, asked = _first_device(device, trainer.get("accelerator"), usual), trainer.get("devices", 1)
    if asked in (1, "1") or (asked == "auto" and (first.type == "cpu" or _in_notebook())):
        return [first]
    try:
        if first.type == "cpu":
            return [CPU] * CPUAccelerator.parse_devices(asked)
        indices = CUDAAccelerator.parse_devices(-1 if asked == "auto" else asked)
    except (TypeError, ValueError, MisconfigurationException) as error:
        reason = "on the CPU it is a number of processes" if first.type == "cpu" else first_line(error)
        raise InputError(f"trainer.devices={asked} is not valid: {reason}") from None
    require(indices, f"trainer.devices={asked} names no device")
    devices = [torch.device("cuda", index) for index in indices or ()]
    named = device != "auto" and torch.device(device).index is not None
    require(not named or first in devices, f"device={device} contradicts trainer.devices={asked}; leave out one")
    return devices


def _first_device(device: str | torch.device, accelerator: Any, usual: torch.device | None) -> torch.device:
    found = resolve_device(usual if usual is not None and device == "auto" else device)
    if accelerator in (None, "auto"):
        return found
    on_cpu = accelerator == "cpu" or isinstance(accelerator, CPUAccelerator)
    on_cuda = accelerator in ("gpu", "cuda") or isinstance(accelerator, CUDAAccelerator)
    setting = f"trainer.accelerator={accelerator if isinstance(accelerator, str) else type(accelerator).__name__}"
    require(on_cpu or on_cuda, f"{setting} is not one of: auto, cpu, gpu, cuda")
    if on_cpu == (found.type == "cpu"):
        return found
    require(device == "auto", f"device={device} contradicts {setting}; leave out one")
    require(on_cpu or torch.cuda.is_available(), f"{setting}, but CUDA is not available here")
    return resolve_device("cpu" if on_cpu else "cuda")


def _start(strategy: Any, devices: int, nodes: int) -> str:
    """As Lightning chooses."""
    if strategy == "auto" and devices * nodes > 1:
        return FORK if _in_notebook() and nodes == 1 else RERUN
    way = strategy.lower() if isinstance(strategy, str) else getattr(strategy, "_start_method", "")
    if "fork" in way or "notebook" in way:
        return FORK
    if "spawn" in way:
        return SPAWN
    return RERUN if devices * nodes > 1 else ALONE


def _tasks_are_ranks(trainer: Mapping[str, Any], devices: int, nodes: int, start: str) -> bool:
    """Tasks that fit neither one training nor one each are refused, since they would wait for each other for ever."""
    tasks, ranks = slurm.count_tasks(), devices * nodes
    in_job = "SLURM_JOB_ID" in os.environ or "SLURM_NTASKS" in os.environ
    if ranks == 1 or not in_job or TorchElasticEnvironment.detect():
        return False
    on_nodes = slurm.number("SLURM_STEP_NUM_NODES", nodes)
    if (tasks, on_nodes, start) == (ranks, nodes, RERUN) and slurm.number("SLURM_LOCALID", 0) < devices:
        return True
    by_hand = "NODE_RANK" in os.environ or os.environ.get("SLURM_JOB_NAME") in slurm.INTERACTIVE
    if (tasks, nodes) == (1, 1) or by_hand or _has_own_environment(trainer):
        return False
    require(start == RERUN, "the tasks of srun are the ranks, so leave out trainer.strategy")
    found = "srun has not started this command"
    if tasks > 1:
        found = f"srun has started {counted(tasks, 'task')} on {counted(on_nodes, 'node')}"
    raise InputError(
        f"{found}, but trainer.devices={trainer.get('devices', 1)} on {counted(nodes, 'node')} needs "
        f"srun --nodes={nodes} --ntasks-per-node={devices}"
    )
