"""The distributed implementation (Section IV-E of the paper) on `torch.distributed`.

Each rank takes a group of APs with about the same number of links. It reads the file, and keeps only its own APs'
pilots and signals. In each iteration the ranks sum the users' evidence and the stopping rule's scalars. Rank 0 then
collects the estimates and writes the output.

The backend is gloo on CPUs, which has been tested on one machine, and NCCL on CUDA, which has not been run.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import torch
import torch.distributed as dist
from torch import Tensor

from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.errors import require
from unfolded_gamp.layout.columns import Columns
from unfolded_gamp.layout.network import Network
from unfolded_gamp.system.deployment import Deployment


def launched_ranks() -> int:
    """How many processes torchrun started."""
    return int(os.environ.get("WORLD_SIZE", 1)) if "RANK" in os.environ else 1


@contextmanager
def process_group(device: torch.device) -> Iterator[None]:
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield
    finally:
        dist.destroy_process_group()


def assign_aps(link_counts: list[int], ranks: int) -> list[list[int]]:
    """Deal the APs out so that every rank has about the same number of links."""
    aps = sorted((ap for ap, count in enumerate(link_counts) if count), key=lambda ap: -link_counts[ap])
    require(len(aps) >= ranks, f"{ranks} processes need at least {ranks} APs with links, but there are {len(aps)}")
    groups: list[list[int]] = [[] for _ in range(ranks)]
    for ap in aps:
        min(groups, key=lambda group: sum(link_counts[member] for member in group)).append(ap)
    return [sorted(group) for group in groups]


@dataclass
class Exchange:
    """The only communication while detecting, and a count of the bytes that this rank puts into it.

    Attributes:
        message_bytes: activity evidence, [B, T, N] at a time.
        scalar_bytes: the stopping rule's sums, a few numbers a window.
        window_iterations: exchanges of messages, counted once for each window of a batch. DF has one a window.
    """

    message_bytes: int = 0
    scalar_bytes: int = 0
    window_iterations: int = 0

    def __call__(self, values: Tensor) -> Tensor:
        values = values.contiguous()
        if values.ndim == 3:
            self.message_bytes += values.nbytes
            self.window_iterations += len(values)
        else:
            self.scalar_bytes += values.nbytes
        dist.all_reduce(values)
        return values

    def report(self) -> str:
        count = max(self.window_iterations, 1)
        return (
            f"Traffic per rank, window and iteration: {self.message_bytes / count:,.0f} bytes of activity "
            f"messages and {self.scalar_bytes / count:,.1f} bytes of stopping scalars, in each direction"
        )


class Share:
    """This rank's APs. Every rank learns every decision; estimates stay local until `collect`."""

    def __init__(self, deployment: Deployment, dtype: str | torch.dtype) -> None:
        self.groups = assign_aps(deployment.links.counts, dist.get_world_size())
        self.exchange, self._link_aps = Exchange(), deployment.links.aps
        network = Network.build(deployment, dtype, aps=self.groups[dist.get_rank()])
        self.network = replace(network, sum_over_ranks=self.exchange)
        self.columns = None if network.columns is None else Columns.choose(deployment)

    @property
    def uncounted_network(self) -> Network:
        """For other work than detecting, which stays out of the ``exchange``'s count."""
        return replace(self.network, sum_over_ranks=Exchange())

    def batch_size(self, frames: int, antennas: int) -> int:
        """Ranks must batch alike, so the one with the least room decides."""
        size = torch.tensor(self.network.batch_size(frames, antennas), device=self.network.device)
        dist.all_reduce(size, dist.ReduceOp.MIN)
        return int(size)

    def collect(self, detection: Detection) -> Detection:
        """Bring every link's estimates to rank 0, which writes the output."""
        flags = torch.stack([detection.iterations, ~detection.converged, detection.diverged])
        dist.all_reduce(flags, dist.ReduceOp.MAX)
        iterations, unsettled, diverged = flags
        detection = replace(detection, iterations=iterations, converged=unsettled == 0, diverged=diverged > 0)
        estimates, columns = self._gather(detection.estimates, self._link_aps), detection.columns
        if columns is not None and self.columns is not None:
            columns = self._gather(columns, self._link_aps[self.columns.links])
        return replace(detection, estimates=estimates, columns=columns)

    def _gather(self, own: Tensor, owners: Tensor) -> Tensor:
        """[B, T, all, M] on rank 0, from each rank's entries; ``owners`` is each entry's AP."""
        if dist.get_rank() != 0:
            dist.send(torch.view_as_real(own.contiguous()), 0)
            return own
        everything = own.new_zeros(*own.shape[:2], len(owners), own.shape[3])
        for rank, aps in enumerate(self.groups):
            entries = torch.isin(owners, owners.new_tensor(aps))
            if rank == 0:
                part = own
            else:
                part = everything[:, :, entries].contiguous()
                dist.recv(torch.view_as_real(part), rank)
            everything[:, :, entries] = part
        return everything
