"""Traffic model 2 of 3GPP TR 37.868: all devices report within ten seconds."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from torch import Tensor

from unfolded_gamp.system.activity import MarkovChain
from unfolded_gamp.system.seeding import uniform
from unfolded_gamp.system.traffic.base import Trial, fitted_chain

BURST_S = 10.0


@dataclass(frozen=True)
class Burst:
    """Each device reports once, at a time that is Beta(3, 4) over 10 s. Bursts follow each other, with new times."""

    n_users: int
    frame_s: float

    @property
    def frames(self) -> int:
        """Of one burst. The mean activity is its inverse."""
        return math.ceil(BURST_S / self.frame_s - 1e-9)

    def chain(self) -> MarkovChain:
        """A user is active twice in a row only in the last frame of one burst and the first of the next."""
        first = _share_before(self.frame_s)
        last = 1 - _share_before((self.frames - 1) * self.frame_s)
        return fitted_chain(1 / self.frames, first * last)

    def activity(self, trial: Trial) -> Iterator[Tensor]:
        """Endless frames, each [N] bool. A recording begins with a burst, and any other trial anywhere in one."""
        first = 0 if trial.split == "recording" else int(uniform(trial.generator, 1).item() * self.frames)
        while True:
            # The third smallest of six uniform numbers is Beta(3, 4).
            seconds = BURST_S * uniform(trial.generator, self.n_users, 6).sort().values[:, 2]
            frame_of_user = (seconds / self.frame_s).long().clamp(max=self.frames - 1)
            for frame in range(first, self.frames):
                yield frame_of_user == frame
            first = 0


def _share_before(seconds: float) -> float:
    """The distribution function of a report's time."""
    x = seconds / BURST_S
    return sum(math.comb(6, k) * x**k * (1 - x) ** (6 - k) for k in range(3, 7))
