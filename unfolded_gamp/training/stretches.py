"""What a user's own traffic model trains on: stretches of frames, each taken as a recording of its own.

Such a model may have a weight for each user and any memory, so it gets all users, and its own `predict` and `remember`
run frame by frame. The gradient goes back over a bounded number of frames, so memory does not grow with a recording.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from unfolded_gamp.model.activity.base import TrafficModel, Users, log_likelihood
from unfolded_gamp.model.activity.features import CERTAIN
from unfolded_gamp.model.activity.markov import MarkovTraffic

# A step scores so many user-frames, but within these numbers of frames.
_SCORED_USER_FRAMES, _FEWEST_SCORED, _MOST_SCORED = 250_000, 8, 64
# Before them, up to so many frames fill the model's memory. A quarter of the steps have none, and so train `start`.
_LONGEST_LEAD_IN = 192
_MOST_VALIDATED = 512


@dataclass(frozen=True)
class Stretch:
    """Consecutive frames. It serves where `Examples` do for our own model.

    Attributes:
        evidence: [T, N].
        target: [T, N], the evidence again; or with labels, ±`CERTAIN`.
        lead_in: the first frames, which are not scored.
    """

    evidence: Tensor
    target: Tensor
    users: Users
    lead_in: int = 0

    @classmethod
    def of(cls, evidence: Tensor, users: Users, activity: Tensor | None) -> Self:
        target = evidence.clamp(-CERTAIN, CERTAIN) if activity is None else torch.where(activity, CERTAIN, -CERTAIN)
        return cls(evidence, target, users)

    @property
    def _scored(self) -> int:
        frames = max(_SCORED_USER_FRAMES // len(self.users), _FEWEST_SCORED)
        return min(frames, _MOST_SCORED, len(self.evidence))

    def _frames(self, first: int, count: int, lead_in: int = 0) -> Self:
        frames = slice(first, first + lead_in + count)
        return replace(self, evidence=self.evidence[frames], target=self.target[frames], lead_in=lead_in)

    def opening(self) -> Self:
        """As many of the first frames as a step scores."""
        return self._frames(0, self._scored)

    def batch(self, generator: torch.Generator) -> Self:
        spare = len(self.evidence) - self._scored
        longest = min(spare, _LONGEST_LEAD_IN)
        lead_in = max(int(torch.randint(-(longest // 3), longest + 1, (), generator=generator)), 0)
        return self._frames(int(torch.randint(spare - lead_in + 1, (), generator=generator)), self._scored, lead_in)

    def held_out(self) -> Self:
        return self._frames(0, _MOST_VALIDATED)

    def likelihood(self, model: TrafficModel, smoothing: bool) -> Tensor:
        """In nats a user-frame: under its predictions, and with ``smoothing`` the mean of that and under `smooth`."""
        priors = [self._predicted(model)]
        if smoothing:
            evidence = self.evidence[self.lead_in :]
            priors.append(model.checked(model.smooth(evidence.clone(), self.users), evidence))
        return log_likelihood(torch.stack(priors), self.target[self.lead_in :]).mean()

    def advantage(self, model: TrafficModel) -> Tensor:
        """The nats a user-frame by which the ``model`` makes the targets likelier than the chain does."""
        return self.likelihood(model, smooths(model)) - self.likelihood(MarkovTraffic(), smooths(model))

    def _predicted(self, model: TrafficModel) -> Tensor:
        past = model.before_first_frame(self.users)
        with torch.no_grad():
            for evidence in self.evidence[: self.lead_in]:
                past = model.after_frame(past, evidence)
        log_odds = []
        for evidence in self.evidence[self.lead_in :]:
            log_odds.append(model.checked(model.predict(past), evidence))
            past = model.after_frame(past, evidence)
        return torch.stack(log_odds)


def smooths(model: TrafficModel) -> bool:
    """Whether it has its own way to use later frames."""
    return type(model).smooth is not TrafficModel.smooth
