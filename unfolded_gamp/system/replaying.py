"""New signals like a recording's: its activity again, with fading like that which was found in it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from unfolded_gamp.system.activity import MarkovChain
from unfolded_gamp.system.arrays import phasors
from unfolded_gamp.system.channels import ChannelModel
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.seeding import uniform
from unfolded_gamp.system.simulator import Simulator
from unfolded_gamp.system.traffic.base import Traffic, Trial


@dataclass(frozen=True, kw_only=True)
class ReplayingSimulator(Simulator):
    """Every trial has the same activity, and new channels and noise.

    Attributes:
        activity: the frames of a trial, each [N] bool.
        fading: [K, M] complex64 with unit mean power, examples to draw each link's fading from. None is the scenario's.
    """

    activity: Sequence[Tensor]
    fading: Tensor | None = None

    def traffic(self, deployment: Deployment) -> Traffic:
        return _GivenActivity(self.activity, deployment.chain)

    def channel_model(self, deployment: Deployment) -> ChannelModel:
        if self.fading is None:
            return super().channel_model(deployment)
        return _ResampledFading(self.scenario, deployment, self.seed, examples=self.fading)


@dataclass(frozen=True)
class _GivenActivity:
    frames: Sequence[Tensor]
    stated: MarkovChain

    def chain(self) -> MarkovChain:
        return self.stated

    def activity(self, trial: Trial) -> Iterator[Tensor]:
        return iter(self.frames)


@dataclass(frozen=True)
class _ResampledFading(ChannelModel):
    examples: Tensor = field(kw_only=True)

    def draw(self, users: Tensor, aps: slice, generator: torch.Generator) -> Tensor:
        """One of the examples for each link, with a new phase."""
        shape = (len(users), aps.stop - aps.start)
        chosen = torch.randint(len(self.examples), shape, generator=generator, device=generator.device)
        chosen = chosen.to(self.examples.device)
        return self.examples[chosen] * phasors(2 * math.pi * uniform(generator, *shape, 1)).to(self.examples.dtype)
