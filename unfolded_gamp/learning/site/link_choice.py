"""Which of the links' parts to keep, by cross-validation.

Each link's sightings are cut into four stretches of time, and each is scored under what the other three have taught.
No burst is cut, as a channel that fades slowly would then pass for a steady one.

The parts are tried in turn, each on top of those that were kept: gains, covariances, steady parts, and last a mixture
of gain errors, for what is left. Until then, each is scored under the mixture that suits it best, so that blocked links
do not hide it.

The score is the log-likelihood of r, given that the user was active. Its rise is a lower bound on that of the signals'
own likelihood, so it errs towards the model that the frames were detected under.
"""

import math
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_gamp.layout.beams import MOST_RANK
from unfolded_gamp.learning.base import Verdict
from unfolded_gamp.learning.gain_errors import FACTORS_DB
from unfolded_gamp.learning.site.held_out import is_clear, mixture_weights
from unfolded_gamp.learning.site.link_estimates import LinkChoice, LinkEstimates, StatedLinks, powers_along
from unfolded_gamp.learning.site.sightings import Sightings
from unfolded_gamp.model.channel.gain_mixture import GainMixturePrior
from unfolded_gamp.system.links import Links

_FOLDS = 4
_PRIOR_FRAMES = (16.0, 4.0, 1.0, 0.25)
# Where bursts are shorter on average, they count as their frames do.
_LONG_BURSTS = 1.5
_RANKS = (1, 2, 4, MOST_RANK)
_SHARES = (0.0, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98)
# A smaller share changes no decision, and a few dozen frames cannot tell it from none.
_LEAST_SHARE = 0.35
# A lower rank is quicker, and is taken if it leaves no more than this share of the covariances' nats.
_RANK_LOSS = 0.03
# The nats a sighting that a part must gain, to be worth the time that it adds to every layer.
_WORTH_ITS_TIME, _WORTH_A_MIXTURE = 0.02, 0.15
# No variance counts as over 15 dB below the sighting's power. Stronger links are detected anyway, and would decide all.
_LEAST_VARIANCE = 0.03
# A gain error that is rarer is left out.
_RAREST = 0.003
_STATED = FACTORS_DB.index(0.0)
_FACTOR_STEPS, _SHARE_STEPS = 15, 100
# The best-seen quarter of the links are described, and a median needs no more than this.
_DESCRIBED = 2048


@dataclass(frozen=True)
class FittedLinks:
    """The ``links`` to detect with, and the ``mixture`` of gain errors that is left, if any.

    Attributes:
        sightings: [E], how many frames each link was learned from.
    """

    links: Links
    mixture: GainMixturePrior | None
    sightings: Tensor
    verdicts: tuple[Verdict, ...] = ()

    @property
    def as_stated(self) -> bool:
        return not any(verdict.kept for verdict in self.verdicts)


def fit_links(stated: Links, sightings: Sightings, *, directions: bool = True, mixture: bool = True) -> FittedLinks:
    """``directions`` allows covariances and steady parts, and ``mixture`` allows gain errors."""
    if not len(sightings):
        return FittedLinks(stated, None, torch.zeros_like(stated.gains))
    sightings = sightings.over(stated.gains)
    shared = StatedLinks(stated, sightings)
    search = _Search(shared, sightings, mixture)
    search.try_gains()
    if directions and shared.antennas > 1:
        search.try_covariances()
    if directions:
        search.try_steady_parts()
    estimates = LinkEstimates(shared, sightings)
    links = estimates.links(search.best.choice)
    prior = search.try_gain_errors() if mixture else None
    words = _in_words(stated, links, prior, estimates)
    verdicts = tuple(
        Verdict(part, part in search.kept, words.get(part, ""), nats) for part, nats in search.nats.items()
    )
    return FittedLinks(links, prior, estimates.frames, verdicts)


class _Fold:
    """The ``held`` sightings, and the ``estimates`` from all others."""

    def __init__(self, estimates: LinkEstimates, held: Sightings) -> None:
        self.estimates, self.held = estimates, held
        self._least = _LEAST_VARIANCE * held.estimates.abs().square().mean(1, keepdim=True)
        self._directions: Tensor | None = None
        self._measured = powers_along(held, None)

    def log_likelihood(self, choice: LinkChoice, factors: Tensor) -> Tensor:
        """[S, K], with the links' powers times each of K ``factors``, up to a constant."""
        powers, directions, steady = self.estimates.channels(choice)
        if directions is not self._directions:
            self._directions, self._measured = directions, powers_along(self.held, directions)
        links, measured = self.held.links, self._measured
        powers, by_factor = powers[links], []
        for factor in factors:
            fading, of_phase = torch.addcmul(self.held.variances[:, None], powers, factor), 0.0
            if steady is not None:
                fading[:, -1] -= (fixed := factor * steady[links])
            fading = torch.maximum(fading, self._least)
            if steady is not None:
                concentration = 2 * (fixed * measured[:, -1]).sqrt() / fading[:, -1]
                of_phase = torch.special.i0e(concentration).log() + concentration - fixed / fading[:, -1]
            by_factor.append(of_phase - (measured / fading + fading.log()).sum(1))
        return torch.stack(by_factor, 1)


class _Score(NamedTuple):
    """Of a ``choice``: each held-out sighting's nats, [S], with and without the ``mixture``, if one is worth it."""

    choice: LinkChoice
    nats: Tensor
    unmixed: Tensor
    mixture: Tensor | None


class _Search:
    """``best`` has all that is ``kept`` so far, and ``nats`` what each part that was tried has gained."""

    def __init__(self, stated: StatedLinks, sightings: Sightings, mixture: bool) -> None:
        bursts, links = sightings.bursts(), sightings.links
        first, last = (
            bursts.new_zeros(len(stated.links)).scatter_reduce(0, links, bursts, end, include_self=False)[links]
            for end in ("amin", "amax")
        )
        folds = (bursts - first) * _FOLDS // (last - first + 1)
        self._bursts = torch.cat([bursts[folds == fold] for fold in range(_FOLDS)])
        self._countings = (False, True) if len(bursts) > _LONG_BURSTS * (bursts.max() + 1) else (False,)
        self._folds = [
            _Fold(LinkEstimates(stated, sightings.only(folds != fold)), sightings.only(folds == fold))
            for fold in range(_FOLDS)
        ]
        self._stated, self._with_mixture = stated, mixture
        self._weights = torch.cat([fold.held.weights for fold in self._folds])
        self._factors = 10 ** (self._weights.new_tensor(FACTORS_DB) / 10)
        self.kept: set[str] = set()
        self.nats: dict[str, float | None] = {}
        self.best = self._score(LinkChoice())

    def try_gains(self) -> None:
        scores = [self._score(LinkChoice(gains=True, by_burst=by_burst)) for by_burst in self._countings]
        learned = max(scores, key=lambda score: float(score.nats.sum()))
        self._judge("gains", learned, self._by_burst(learned.nats - self.best.nats), _WORTH_ITS_TIME)

    def try_covariances(self) -> None:
        if not self._stated.may_have_directions:
            self.nats["covariances"] = None
            return
        start = replace(self.best.choice, rank=MOST_RANK)
        if self._stated.links.covariances is None:
            gained = self._by_burst(self._nats(replace(start, pooled=True)) - self.best.nats)
            start = replace(start, pooled=is_clear(gained, _WORTH_ITS_TIME * float(self._weights.sum())))
        # With learned gains, it has been settled what counts as a frame.
        countings = [start.by_burst] if start.gains else self._countings
        _, choice = max((self._best_trust(replace(start, by_burst=each)) for each in countings), key=itemgetter(0))
        before = self.best.nats.sum()
        by_rank = {rank: self._nats(replace(choice, rank=rank)).sum() - before for rank in self._ranks()}
        most = max(by_rank.values())
        rank = min(rank for rank, gained in by_rank.items() if gained >= most - _RANK_LOSS * most.abs())
        learned = self._score(replace(choice, rank=rank))
        self._judge("covariances", learned, self._by_burst(learned.nats - self.best.nats), _WORTH_ITS_TIME)

    def _best_trust(self, start: LinkChoice) -> tuple[float, LinkChoice]:
        """A link's own shape counts for more and more, while that gains nats. Each try may be dear."""
        best = (float(self._nats(start).sum()) if start.pooled else -math.inf), start
        for frames in _PRIOR_FRAMES:
            choice = replace(start, prior_frames=frames)
            nats = float(self._nats(choice).sum())
            if nats <= best[0]:
                break
            best = nats, choice
        return best

    def try_steady_parts(self) -> None:
        """Each link has a share of its own, under a distribution of shares that is fitted to all of them."""
        choice, n_links = self.best.choice, len(self._stated.links)
        if self._stated.antennas > 1 and "covariances" not in self.kept and self._stated.links.covariances is None:
            self.nats["steady part"] = None  # a steady part would have shown as a direction
            return
        by_sighting = torch.stack([self._nats(replace(choice, shares=share)) - self.best.nats for share in _SHARES], 1)
        links = torch.cat([fold.held.links for fold in self._folds])
        by_link = by_sighting.new_zeros(n_links, len(_SHARES)).index_add_(0, links, by_sighting)
        seen = by_link[links.unique()]
        joint = by_link + mixture_weights(seen, torch.ones_like(seen[:, 0]), _SHARE_STEPS).log()
        shares = joint.softmax(1) @ joint.new_tensor(_SHARES)
        learned = self._score(replace(choice, shares=torch.where(shares < _LEAST_SHARE, 0, shares)))
        # Each link's share has seen all its sightings, so what counts is the likelihood over all shares.
        self._judge("steady part", learned, joint.logsumexp(1), _WORTH_ITS_TIME)

    def try_gain_errors(self) -> GainMixturePrior | None:
        weights = self.best.mixture
        self.nats["gain errors"] = float((self.best.nats - self.best.unmixed).sum())
        if weights is None:
            return None
        self.kept.add("gain errors")
        pairs = [(factor, weight) for factor, weight in zip(FACTORS_DB, weights.tolist(), strict=True) if weight]
        return GainMixturePrior(*zip(*pairs, strict=True))

    def _by_burst(self, nats: Tensor) -> Tensor:
        """Only these count as independent."""
        return nats.new_zeros(int(self._bursts.max()) + 1).index_add_(0, self._bursts, nats)

    def _ranks(self) -> list[int]:
        return sorted({min(rank, self._stated.antennas - 1) for rank in _RANKS})

    def _judge(self, part: str, learned: _Score, gained: Tensor, least_a_sighting: float) -> None:
        self.nats[part] = float(gained.sum())
        if is_clear(gained, least_a_sighting * float(self._weights.sum())):
            self.kept.add(part)
            self.best = learned

    def _table(self, choice: LinkChoice, factors: Tensor) -> Tensor:
        return torch.cat([fold.log_likelihood(choice, factors) for fold in self._folds])

    def _nats(self, choice: LinkChoice) -> Tensor:
        """[S], under the mixture so far."""
        weights = self.best.mixture
        if weights is None:
            return self._weights * self._table(choice, self._factors[_STATED, None])[:, 0]
        used = weights > 0
        return self._weights * (self._table(choice, self._factors[used]) + weights[used].log()).logsumexp(1)

    def _score(self, choice: LinkChoice) -> _Score:
        """Under the mixture that suits this choice. Its few weights are fitted to the held-out sightings themselves."""
        table = self._table(choice, self._factors if self._with_mixture else self._factors[_STATED, None])
        unmixed = self._weights * table[:, _STATED if self._with_mixture else 0]
        if self._with_mixture:
            weights = mixture_weights(table, self._weights, _FACTOR_STEPS)
            weights = torch.where(weights < _RAREST, 0, weights)
            weights = weights / weights.sum()
            mixed = self._weights * (table + weights.log()).logsumexp(1)
            if is_clear(self._by_burst(mixed - unmixed), _WORTH_A_MIXTURE * float(self._weights.sum())):
                return _Score(choice, mixed, unmixed, weights)
        return _Score(choice, unmixed, unmixed, None)


def _in_words(
    stated: Links, links: Links, mixture: GainMixturePrior | None, estimates: LinkEstimates
) -> dict[str, str]:
    seen = (estimates.frames >= 1) & (stated.gains > 0)
    if not seen.any():
        seen = stated.gains > 0
    change = 10 * (links.gains / stated.gains)[seen].log10()
    where = f"on {int(seen.sum()):,} of {len(seen):,} links"
    words = {"gains": f"{change.mean():+.1f} ± {change.std(correction=0):.1f} dB against the stated ones, {where}"}
    # The others are held near what was stated, and would describe that.
    best = (
        estimates.worth(links.gains / stated.gains)
        .nan_to_num(0)
        .topk(min(max(int(seen.sum()) // 4, 1), _DESCRIBED))
        .indices
    )
    if links.covariances is not None:
        powers = torch.linalg.eigvalsh(links.covariances[best].cpu())
        share = (powers[:, -1] / powers.sum(1)).median()
        words["covariances"] = f"one direction has {share:.0%} of a well-seen link's power"
    if links.steady is not None:
        steady = links.steady[best][links.steady[best] > 0]
        words["steady part"] = "on a few links"
        if len(steady):
            words["steady part"] = (
                f"{steady.median():.0%} of the power, on {len(steady) / len(best):.0%} of the well-seen links"
            )
    if mixture is not None:
        words["gain errors"] = f"a frame's power against the gain is {mixture.in_words()}"
    return words
