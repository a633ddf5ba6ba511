"""What the simulator asks of a kind of traffic."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from unfolded_gamp.system.activity import MarkovChain

# A chain that ruled a transition out could not be overruled by any evidence.
_RAREST = 1e-6


@dataclass(frozen=True)
class Trial:
    """One run of consecutive frames.

    Attributes:
        generator: for all that is drawn anew in each trial.
        frames: how many will be taken, where that is known.
    """

    split: str
    generator: torch.Generator
    frames: int | None = None


class Traffic(Protocol):
    """The activity of one deployment's users."""

    def chain(self) -> MarkovChain:
        """The one steady chain for all users that fits it best."""

    def activity(self, trial: Trial) -> Iterator[Tensor]:
        """Consecutive frames, each [N] bool, on the device of the generator's numbers."""


def fitted_chain(p_active: float, p_stay: float) -> MarkovChain:
    """The steady chain nearest to these rates in which every transition is possible."""
    p_active = min(p_active, 1 - _RAREST)
    lowest = max(2 - 1 / p_active, 0) + _RAREST
    return MarkovChain.steady(p_active, min(max(p_stay, lowest), 1 - _RAREST))
