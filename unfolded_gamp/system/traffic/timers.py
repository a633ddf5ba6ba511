"""Devices that report on timers."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import Self

import torch
from torch import Tensor

from unfolded_gamp.errors import require
from unfolded_gamp.system.activity import MarkovChain
from unfolded_gamp.system.seeding import normal, uniform
from unfolded_gamp.system.traffic.base import Trial, fitted_chain

_LONGEST_OVER_SHORTEST = 8
# At this mean number of reports a frame, the fastest timers fire in nearly every frame.
_HIGHEST_RATE = 0.4
# p_stay is a mean over about this many periods, and this many quantiles of the jitter.
_PERIODS, _QUANTILES = 256, 48


@dataclass(frozen=True)
class Timers:
    """A user's report k comes at (phase + k)·period plus a Gaussian error, unless it is lost.

    Attributes:
        periods: [N] float64, in frames.
        jitter: the error's standard deviation, in frames. Errors do not add up from report to report.
        loss: the share of reports that are never sent.
    """

    periods: Tensor
    jitter: float
    loss: float

    @classmethod
    def draw(cls, n_users: int, generator: torch.Generator, *, p_active: float, jitter: float, loss: float) -> Self:
        """Log-uniform periods, one from each N-th of their range, scaled to a mean activity of ``p_active``."""
        highest = _HIGHEST_RATE * (1 - loss)
        require(
            p_active <= highest + 1e-12,
            f"scenario.traffic=periodic with scenario.timer_loss={loss:g} needs a scenario.p_active of at most "
            f"{highest:.3g}, got {p_active:g}: the fastest timers would fire more than once a frame",
        )
        ranks = uniform(generator, n_users).argsort()
        relative = _LONGEST_OVER_SHORTEST ** ((ranks + uniform(generator, n_users)) / n_users)
        periods = relative * relative.reciprocal().mean() * (1 - loss) / p_active
        return cls(periods.clamp(min=1), jitter, loss)

    def chain(self) -> MarkovChain:
        """Two reports that are g ≥ 1 frames apart fall into adjacent frames with probability max(2 - g, 0)."""
        step = max(len(self.periods) // _PERIODS, 1)
        periods = self.periods.sort().values[step // 2 :: step]
        levels = (torch.arange(_QUANTILES).to(periods) + 0.5) / _QUANTILES
        errors = self._errors(torch.special.ndtri(levels), periods[:, None])
        gaps = periods[:, None, None] + errors[:, :, None] - errors[:, None, :]
        adjacent = (2 - gaps).clamp(min=0).mean((1, 2))
        sent = 1 - self.loss
        p_stay = sent * (adjacent / periods).sum() / periods.reciprocal().sum()
        return fitted_chain(sent * self.periods.reciprocal().mean().item(), p_stay.item())

    def activity(self, trial: Trial) -> Iterator[Tensor]:
        """Endless frames, each [N] bool, with new phases."""
        generator, periods, n_users = trial.generator, self.periods, len(self.periods)

        def jittered(times: Tensor) -> Tensor:
            return times + self._errors(normal(generator, n_users, dtype=torch.float64), periods)

        # The timers start two periods early, so that frame 0 is like any other.
        planned = (uniform(generator, n_users) - 2) * periods
        actual = jittered(planned)

        def advance(users: Tensor) -> None:
            nonlocal planned, actual
            planned = torch.where(users, planned + periods, planned)
            actual = torch.where(users, jittered(planned), actual)

        for _ in range(3):
            advance(actual < 0)
        for frame in count():
            due = actual < frame + 1
            yield due & (uniform(generator, n_users) >= self.loss)
            advance(due)

    def _errors(self, standard: Tensor, periods: Tensor) -> Tensor:
        """From unit normal values. They are clipped, so that reports keep their order and never share a frame."""
        furthest = (periods - 1) / 2
        return (self.jitter * standard).clamp(-furthest, furthest)
