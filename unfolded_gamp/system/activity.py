"""User activity over frames (Section II-B of the paper)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.errors import InputError, require
from unfolded_gamp.system.seeding import uniform


def _probabilities(name: str, value: Any, n_users: int | None) -> Tensor:
    try:
        values = torch.tensor(np.asarray(value, dtype=np.float64), device="cpu").reshape(-1)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or one number per user, got {value!r}") from None
    require(
        n_users is None or len(values) in (1, n_users),
        f"{name} has {len(values)} values; expected one, or one for each of the {n_users} users",
    )
    return values


@dataclass(frozen=True)
class MarkovChain:
    """A steady two-state chain per user. Each field has shape [1] (shared) or [N].

    Attributes:
        p_active: p_a, the probability of being active in a frame.
        p_stay: β, the probability that an active user is active in the next frame.
        p_start: α, the probability that an inactive user is active in the next frame.
    """

    p_active: Tensor
    p_stay: Tensor
    p_start: Tensor

    @classmethod
    def steady(cls, p_active: Any, p_stay: Any, n_users: int | None = None) -> Self:
        active = _probabilities("p_active", p_active, n_users)
        stay = _probabilities("p_stay", p_stay, len(active) if len(active) > 1 else n_users)
        bad = active[~((active > 0) & (active < 1))].tolist()
        if bad:
            raise InputError(f"p_active must lie strictly between 0 and 1, got {bad[0]}")
        bad = stay[~((stay >= 0) & (stay <= 1))].tolist()
        if bad:
            raise InputError(f"p_stay must lie between 0 and 1, got {bad[0]}")
        active, stay = torch.broadcast_tensors(active, stay)
        start = active * (1 - stay) / (1 - active)
        worst = int(start.argmax())
        require(
            start[worst] <= 1 + 1e-9,
            f"p_active={active[worst]:g} is impossible with p_stay={stay[worst]:g}: "
            f"p_stay must be at least {2 - 1 / active[worst]:.4g}",
        )
        return cls(active, stay, start.clamp(max=1))

    def to(self, device: torch.device, dtype: torch.dtype = torch.float64) -> Self:
        return type(self)(*(value.to(device, dtype) for value in (self.p_active, self.p_stay, self.p_start)))

    def for_users(self, users: Tensor) -> Self:
        if len(self.p_active) == 1:
            return self
        return type(self)(self.p_active[users], self.p_stay[users], self.p_start[users])

    def memoryless(self) -> Self:
        """The same load with independent frames: α = β = p_a."""
        return type(self)(self.p_active, self.p_active, self.p_active)


def markov_activity(chain: MarkovChain, n_users: int, generator: torch.Generator) -> Iterator[Tensor]:
    """Endless frames of activity, each [N] bool, starting in the steady state."""
    active = uniform(generator, n_users) < chain.p_active
    while True:
        yield active
        active = uniform(generator, n_users) < torch.where(active, chain.p_stay, chain.p_start)


def fixed_burst_activity(chain: MarkovChain, n_users: int, generator: torch.Generator) -> Iterator[Tensor]:
    """As `markov_activity`, with the same p_a and β, but every burst lasts 1/(1-β) frames.

    A fractional length is rounded at random, which keeps the mean. Idle times stay geometric.
    """
    length = 1 / (1 - chain.p_stay).clamp(min=1e-12)
    # Frames left, this one included. In the steady state an active user is uniformly far into its burst.
    left = (uniform(generator, n_users) * length).floor() + 1
    left = left * (uniform(generator, n_users) < chain.p_active)
    while True:
        yield left > 0
        starts = (left == 0) & (uniform(generator, n_users) < chain.p_start)
        left = torch.where(starts, (length + uniform(generator, n_users)).floor(), (left - 1).clamp(min=0))


ACTIVITY_MODELS = {"markov": markov_activity, "fixed": fixed_burst_activity}
