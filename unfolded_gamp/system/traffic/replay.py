"""A network's users play the devices of a log."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.errors import InputError, counted, require
from unfolded_gamp.system.activity import MarkovChain
from unfolded_gamp.system.seeding import destination_of, uniform
from unfolded_gamp.system.traffic.base import Trial, fitted_chain
from unfolded_gamp.system.traffic.log import FramedLog

# Frames between the copies of a device. The usual one is a prime, so that timers of round periods do not line up.
_USUAL_SHIFT, _LEAST_SHIFT = 13, 2
_STRETCHES = {"train": "training stretch", "validation": "validation stretch", "test": "test stretch"}


@dataclass(frozen=True)
class Replay:
    """Each user plays one device. Users beyond the log's devices play further copies, each a few frames further on.

    Attributes:
        devices, copies: [N] int64, the device that each user plays, and which copy of it, from 0.
    """

    log: FramedLog
    devices: np.ndarray
    copies: np.ndarray

    @classmethod
    def draw(cls, log: FramedLog, n_users: int, generator: torch.Generator) -> Self:
        """At random, with no device again before all are taken. With as many users as devices, user n is device n."""
        turns = np.arange(n_users)
        devices = np.arange(log.n_devices)
        if n_users != log.n_devices:
            turns = uniform(generator, n_users).argsort().cpu().numpy()
            devices = uniform(generator, log.n_devices).argsort().cpu().numpy()
        return cls(log, devices[turns % log.n_devices], turns // log.n_devices)

    def chain(self) -> MarkovChain:
        """Counted on these users' devices, before the test stretch. One more report keeps the rates above zero."""
        log = self.log
        end = max(log.stretch("test").start, 1)
        seen = np.searchsorted(log.frames, end)
        frames, devices = log.frames[:seen], log.devices[:seen]
        players = np.bincount(self.devices, minlength=log.n_devices)[devices]
        pairs = frames * log.n_devices + devices
        stays = np.isin(pairs + log.n_devices, pairs, assume_unique=True)
        p_active = (players.sum() + 1) / (len(self.devices) * end + 2)
        p_stay = (players[stays].sum() + p_active) / (players[frames < end - 1].sum() + 1)
        return fitted_chain(p_active, p_stay)

    def activity(self, trial: Trial) -> Iterator[Tensor]:
        """Frames of the split's stretch, each [N] bool. Asking for one beyond it is an error.

        A trial of known length begins anywhere that it fits. Any other, and a recording, begins with the stretch.
        """
        log, split, n_users = self.log, trial.split, len(self.devices)
        most, shift = longest_trial(log, n_users, split), _shift(log, n_users, split)
        if trial.frames is not None and trial.frames > most:
            raise self._too_long(split, f"{trial.frames:,}")
        first = 0
        if trial.frames is not None and split != "recording":
            first = int(uniform(trial.generator, 1).item() * (most - trial.frames + 1))
        copies = range(count_copies(log, n_users))
        for frame in log.stretch(split)[first:most]:
            active = np.stack([log.active_in(frame + copy * shift) for copy in copies])
            yield torch.as_tensor(active[self.copies, self.devices], device=destination_of(trial.generator))
        raise self._too_long(split, f"more than {most - first:,}")

    def _too_long(self, split: str, frames: str) -> InputError:
        return InputError(
            f"a trial of {frames} frames does not fit into the {_STRETCHES.get(split, 'length')} of the log in "
            f"scenario.traffic, which allows {longest_trial(self.log, len(self.devices), split):,}; "
            "use fewer frames, a longer log or a shorter scenario.frame_s"
        )


def count_copies(log: FramedLog, n_users: int) -> int:
    """The most users that play one device."""
    return math.ceil(n_users / log.n_devices)


def longest_trial(log: FramedLog, n_users: int, split: str) -> int:
    """In frames: the split's stretch, less what the last copy is ahead of the first."""
    return len(log.stretch(split)) - (count_copies(log, n_users) - 1) * _shift(log, n_users, split)


def _shift(log: FramedLog, n_users: int, split: str) -> int:
    """The frames from one copy to the next. All shifts together take at most half of the stretch."""
    further_copies = count_copies(log, n_users) - 1
    if not further_copies:
        return 0
    frames = len(log.stretch(split))
    shift = min(frames // 2 // further_copies, _USUAL_SHIFT)
    require(
        shift >= _LEAST_SHIFT,
        f"the log in scenario.traffic has {counted(log.n_devices, 'device')} for {n_users:,} users, and its "
        f"{_STRETCHES.get(split, 'length')} of {frames:,} frames is too short to reuse them at other times; "
        "use fewer users (scenario.users_per_cell), a longer log or a shorter scenario.frame_s",
    )
    return shift
