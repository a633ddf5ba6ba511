"""Events that wake the users around them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.errors import require
from unfolded_gamp.hardware import require_memory
from unfolded_gamp.system.activity import MarkovChain
from unfolded_gamp.system.seeding import uniform
from unfolded_gamp.system.traffic.base import Trial, fitted_chain

# Independent reports, as a share of p_active.
_BACKGROUND_SHARE = 0.1
# Users at one address are moved this far apart, so that each has neighbours of its own.
_APART_M = 1e-3


@dataclass(frozen=True)
class Alarms:
    """In each frame an event may happen at any user's place. It wakes some of the K nearest users, for that frame.

    Attributes:
        neighbours: [N, K], the users nearest to each place.
        p_event: the probability of an event, for each place and frame.
        p_wake: the probability that an event wakes one of its neighbours.
        p_background: the probability that a user reports without an event.
        rates: [N] float64 on the CPU, each user's probability of being active.
    """

    neighbours: Tensor
    p_event: float
    p_wake: float
    p_background: float
    rates: np.ndarray

    @classmethod
    def among(cls, places: Tensor, *, p_active: float, n_neighbours: int, p_wake: float) -> Self:
        """For users at ``places``, [N, 2], with as many events as give a mean activity of ``p_active``."""
        from scipy.optimize import brentq
        from scipy.spatial import KDTree

        n_users = len(places)
        require(
            n_neighbours <= n_users,
            f"scenario.alarm_neighbours={n_neighbours} is more than the network's {n_users:,} users",
        )
        require_memory(24 * n_users * n_neighbours, f"a list of {n_neighbours:,} neighbours for {n_users:,} users")
        points = places.cpu().numpy()
        neighbours = KDTree(points).query(points, n_neighbours)[1].reshape(n_users, n_neighbours)
        places_in_reach = np.bincount(neighbours.ravel(), minlength=n_users)
        p_background = _BACKGROUND_SHARE * p_active

        def rates(p_event: float) -> np.ndarray:
            return 1 - (1 - p_background) * (1 - p_event * p_wake) ** places_in_reach

        require(
            rates(1).mean() >= p_active,
            f"scenario.traffic=alarms cannot reach p_active={p_active:g}, even with an event at every place; "
            "raise scenario.alarm_wake or scenario.alarm_neighbours",
        )
        p_event = brentq(lambda p_event: rates(p_event).mean() - p_active, 0, 1, xtol=1e-15)
        return cls(torch.as_tensor(neighbours, device=places.device), p_event, p_wake, p_background, rates(p_event))

    def chain(self) -> MarkovChain:
        """Frames are independent. p_stay is a little above p_active only because some users are woken more often."""
        return fitted_chain(self.rates.mean(), np.square(self.rates).sum() / self.rates.sum())

    def activity(self, trial: Trial) -> Iterator[Tensor]:
        """Endless frames, each [N] bool."""
        generator, n_users = trial.generator, len(self.neighbours)
        while True:
            active = uniform(generator, n_users) < self.p_background
            near = self.neighbours[uniform(generator, n_users) < self.p_event]
            active[near[uniform(generator, *near.shape) < self.p_wake]] = True
            yield active


def places_of(positions: Tensor | None, n_users: int, generator: torch.Generator) -> Tensor:
    """[N, 2]: the users' ``positions`` in metres, all different, or without any, random places in a square."""
    if positions is None:
        return uniform(generator, n_users, 2)
    apart = _APART_M * uniform(generator, *positions.shape)
    return positions.to(apart.device) + apart
