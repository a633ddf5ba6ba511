"""What happens to the samples at an AP, beside Gaussian noise: impulses, clipping, and frames that end early."""

from dataclasses import dataclass
from itertools import accumulate
from typing import Self

import torch
from torch import Tensor

from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.links import ap_ranges
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.system.seeding import uniform


@dataclass(frozen=True)
class NoiseLevels:
    """Each sample's noise has one of several variances.

    Attributes:
        levels_db: over the deployment's noise variance.
        weights: their probabilities.
        shared: all antennas of an AP have the same level in a symbol.
    """

    levels_db: tuple[float, ...]
    weights: tuple[float, ...]
    shared: bool = False

    @property
    def mean(self) -> float:
        return sum(weight * 10 ** (level / 10) for level, weight in zip(self.levels_db, self.weights, strict=True))

    def applied_to(self, noise: Tensor, generator: torch.Generator) -> Tensor:
        """``noise`` is [U, L, M] complex."""
        chances = uniform(generator, *noise.shape[:2], 1 if self.shared else noise.shape[2])
        chosen = torch.bucketize(chances, chances.new_tensor(list(accumulate(self.weights[:-1]))), right=True)
        amplitudes = 10 ** (chances.new_tensor(self.levels_db) / 20)
        return noise * amplitudes[chosen].to(noise.dtype.to_real())


@dataclass(frozen=True)
class FrontEnd:
    """The default changes nothing.

    Attributes:
        impulses: in place of one noise level.
        limits: [U, M or 1] float64, the most that I and Q reach on each antenna, in the unit of the samples.
        most_missing: a frame ends up to so many symbols early, at all APs alike. Those symbols are zero.
    """

    impulses: NoiseLevels | None = None
    limits: Tensor | None = None
    most_missing: int = 0

    @classmethod
    def of(cls, scenario: Scenario, deployment: Deployment, own: "FrontEnd | None" = None) -> Self:
        """That of a scenario. What it does not set is as in ``own``, the front end of a learned site."""
        impulses, limits = (None, None) if own is None else (own.impulses, own.limits)
        if rate := scenario.impulse_rate:
            impulses = NoiseLevels((0.0, scenario.impulse_db), (1 - rate, rate), scenario.impulses_shared)
        if scenario.clip_level is not None:
            noise = deployment.noise_variance * (1 if impulses is None else impulses.mean)
            limits = scenario.clip_level * ((_signal_power(deployment) + noise) / 2).sqrt()[:, None]
        shortest = scenario.shortest_pilot or deployment.pilot_length
        return cls(impulses, limits, most_missing=deployment.pilot_length - shortest)

    def noise(self, gaussian: Tensor, generator: torch.Generator) -> Tensor:
        """From noise of the usual level, [U, L, M] complex."""
        return gaussian if self.impulses is None else self.impulses.applied_to(gaussian, generator)

    def clipped(self, samples: Tensor) -> Tensor:
        """``samples`` is [U, any, M] complex."""
        if self.limits is None:
            return samples
        limits = self.limits.to(samples.dtype.to_real())[:, None, :, None]
        return torch.view_as_complex(torch.view_as_real(samples).clamp(-limits, limits))

    def observed(self, received: Tensor, generator: torch.Generator) -> Tensor:
        """One frame's pilot as it is recorded, [U, L, M] complex."""
        received = self.clipped(received)
        if self.most_missing:
            length = received.shape[1]
            missing = (uniform(generator) * (self.most_missing + 1)).floor()
            received = received.masked_fill(
                torch.arange(length, device=received.device)[:, None] >= length - missing, 0
            )
        return received


def _signal_power(deployment: Deployment) -> Tensor:
    """[U]: the mean power of a sample without its noise, Σ p_a·gain·‖a‖²/L over all users."""
    energies = 1 if deployment.pilot_energies is None else deployment.pilot_energies.detach()
    weights = (deployment.chain.p_active * energies).expand(deployment.n_users)
    everyone = torch.arange(deployment.n_users, device=deployment.device)
    parts = [weights @ deployment.true_gains(everyone, aps) for aps in ap_ranges(deployment.n_aps)]
    return torch.cat(parts) / deployment.received_length
