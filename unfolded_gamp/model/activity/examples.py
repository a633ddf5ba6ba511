"""User-frames to train a `Corrector` on. Their lags are looked up when a batch is drawn, so they take little memory."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_gamp.model.activity import features
from unfolded_gamp.model.activity.base import Users
from unfolded_gamp.model.activity.features import CERTAIN, LAGS, Inputs
from unfolded_gamp.model.activity.markov import MarkovTraffic
from unfolded_gamp.model.activity.neural import Corrector
from unfolded_gamp.model.activity.trust import advantage

# Most user-frames are plainly idle. One in so many of those is kept, and counts for all.
_THINNING, _PLAINLY_IDLE = 5, -1.0


@dataclass(frozen=True)
class Examples:
    """S user-frames, for the stored or for the live corrector.

    Attributes:
        reports: every user's, one after another, with `LAGS` zeros between them.
        places: [S], where each one's earliest lag lies in ``reports``.
        summary, chain: as in `Inputs`.
        target: [S], its own evidence; or with labels, ±`CERTAIN`.
        weight: [S], the user-frames that it stands for.
        user: [S], its user's number in the cell.
    """

    reports: Tensor
    places: Tensor
    summary: Tensor
    chain: Tensor
    target: Tensor
    weight: Tensor
    user: Tensor

    @classmethod
    def of_cell(
        cls, evidence: Tensor, users: Users, activity: Tensor | None, *, live: bool, generator: torch.Generator
    ) -> Self:
        """From a stretch of one cell: its ``evidence`` and, if known, its ``activity``, both [T, N]."""
        summary, chain = _live_summary(evidence, users) if live else _stored_summary(evidence, users)
        target = evidence.clamp(-CERTAIN, CERTAIN) if activity is None else torch.where(activity, CERTAIN, -CERTAIN)
        idle = target.T < _PLAINLY_IDLE
        drawn = torch.rand(idle.shape, generator=generator).to(idle.device) < 1 / _THINNING
        drawn[0, 0] = True  # or a tiny cell could be left without any
        user, frame = (drawn | ~idle).nonzero().unbind(1)
        reports = pad(features.reports_of(evidence, users.chain.p_active).T, (LAGS, LAGS))
        return cls(
            reports=reports.flatten(),
            places=user * reports.shape[1] + frame,
            summary=summary[user, frame],
            chain=chain[user, frame],
            target=target[frame, user],
            weight=torch.where(idle[user, frame], float(_THINNING), 1.0),
            user=user,
        )

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        shifted, offset = [], 0
        for part in parts:
            shifted.append(replace(part, places=part.places + offset))
            offset += len(part.reports)
        return cls(*(torch.cat([getattr(part, each.name) for part in shifted]) for each in fields(cls)))

    def __len__(self) -> int:
        return len(self.places)

    def only(self, chosen: Tensor | slice) -> Self:
        by_example = {each.name: getattr(self, each.name)[chosen] for each in fields(self) if each.name != "reports"}
        return replace(self, **by_example)

    def batch(self, size: int, generator: torch.Generator) -> Self:
        return self.only(torch.randint(len(self), (size,), generator=generator).to(self.places.device))

    def at_most(self, size: int, generator: torch.Generator) -> Self:
        return self if len(self) <= size else self.batch(size, generator)

    def advantage(self, corrector: Corrector) -> Tensor:
        """The nats a user-frame by which the ``corrector`` makes the targets likelier than the chain does."""
        windows = self.reports.unfold(0, 2 * LAGS + 1, 1).index_select(0, self.places)
        sides = features.sides_of(windows)[: len(corrector.by_side)]
        gained = advantage(self.chain, corrector(Inputs(sides, self.summary, self.chain)), self.target)
        return (self.weight * gained).sum() / self.weight.sum()


def _stored_summary(evidence: Tensor, users: Users) -> tuple[Tensor, Tensor]:
    """[N, T, features] and [N, T]."""
    chain = MarkovTraffic().smooth(evidence, users)
    return torch.cat([inputs.summary for _, inputs in features.stored_inputs(evidence, chain, users)]), chain.T


def _live_summary(evidence: Tensor, users: Users) -> tuple[Tensor, Tensor]:
    markov, counts = MarkovTraffic(), features.no_counts(users)
    past, summaries, chains = markov.before_first_frame(users), [], []
    for frame, own in enumerate(evidence):
        chains.append(markov.predict(past))
        summaries.append(features.live_inputs(counts, chains[-1], users).summary)
        counts, past = features.counts_after(counts, frame, own, users), markov.after_frame(past, own)
    return torch.stack(summaries, 1), torch.stack(chains, 1)
