"""One detector on the same frames, on the CPU and on the GPU, as the detect command would run it."""

import statistics
from typing import NamedTuple

import torch
from conftest import decide

import unfolded_gamp as ug
from unfolded_gamp.benchmark.probes import timed
from unfolded_gamp.hardware import resolve_device
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.workers.cores import owning_process, using_cores

# A round times both devices. No further one starts after so many seconds, which keeps a slow CPU within the time limit.
_MOST_ROUNDS, _ENOUGH_SECONDS = 5, 4.0


class Timing(NamedTuple):
    """``seconds`` and ``errors`` are by ``cpu`` and ``cuda``."""

    frames: int
    seconds: dict[str, float]
    errors: dict[str, int]


class _Job:
    def __init__(self, recording, detector, device, cores):
        self.device, self.cores = resolve_device(device), cores
        self.receiver = Receiver(ug.make_detector(**detector).to(self.device), workers=cores)
        with owning_process(), using_cores(cores, self.device):
            self.network = ug.Network.build(recording.deployment(self.device))
        self.received = torch.from_numpy(recording.received)[None].to(self.device)
        self.truth = torch.from_numpy(recording.activity)

    @torch.no_grad()
    def run(self, frames):
        """Its seconds and its errors."""
        with owning_process(), using_cores(self.cores, self.device):
            seconds, found = timed(lambda: decide(self.receiver, self.network, self.received[:, :frames]), self.device)
        return seconds, int((found.active[0].cpu() != self.truth[:frames]).sum())


def time_detector(recording, detector, *, lengths, cores):
    """A `Timing` for each of the ``lengths``, in frames. ``detector`` has the arguments of `make_detector`."""
    jobs = {device: _Job(recording, detector, device, cores) for device in ("cpu", "cuda")}
    # The CPU only fills the network's caches. A GPU also chooses kernels and takes memory for each new shape.
    jobs["cpu"].run(min(lengths))
    for frames in lengths:
        jobs["cuda"].run(frames)
        seconds, errors = {device: [] for device in jobs}, {}
        while len(seconds["cpu"]) < _MOST_ROUNDS and sum(map(sum, seconds.values())) < _ENOUGH_SECONDS:
            for device, job in jobs.items():
                taken, errors[device] = job.run(frames)
                seconds[device].append(taken)
        yield Timing(frames, {device: statistics.median(each) for device, each in seconds.items()}, errors)
