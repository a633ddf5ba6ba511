"""Who sends when: the Markov chain's two probabilities, and whether a traffic model does better than any chain."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from unfolded_gamp.gamp.refinement import chain_messages, steady_prior
from unfolded_gamp.learning.base import Verdict
from unfolded_gamp.learning.site.held_out import is_clear
from unfolded_gamp.learning.statistics import fit_chain
from unfolded_gamp.model.activity.base import TrafficModel, Users, log_likelihood
from unfolded_gamp.model.activity.features import CERTAIN
from unfolded_gamp.model.activity.markov import MarkovTraffic
from unfolded_gamp.model.activity.trust import advantage
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.system.activity import MarkovChain

# The chain is fitted to runs of so many frames, side by side, and two numbers need no more user-frames than this.
_RUN, _MOST_USER_FRAMES = 16, 200_000
# The share of the chain's uncertainty that a traffic model must remove, to be worth its further passes.
_WORTH_ITS_TIME = 0.02


class TrafficChoice(NamedTuple):
    """A traffic ``model`` and its ``log_odds``, [T, N]. Both are None for the chain that the layers run."""

    model: TrafficModel | None
    log_odds: Tensor | None
    verdict: Verdict


def fit_activity(
    evidence: Tensor, chain: MarkovChain, *, unknown: Collection[str], stated: Collection[str]
) -> tuple[MarkovChain, Verdict]:
    """The chain for ``evidence``, [T, N]. The ``stated`` probabilities change only if that explains held-out users."""
    users = (evidence != 0).any(0).nonzero()[:, 0]
    if len(users) < 2:
        return chain, Verdict("activity", bool(unknown), _in_words(chain))
    runs = _in_runs(evidence[:, users].clamp(-CERTAIN, CERTAIN))
    own, names, nats = chain.for_users(users), list(unknown), None
    if stated:
        everything = [*unknown, *stated]
        gained = torch.cat([_held_out_gain(runs, own, half, unknown, everything) for half in (0, 1)])
        nats = float(gained.sum())
        names = everything if is_clear(gained) else names
    if not names:
        return chain, Verdict("activity", False, "as stated", nats)
    fitted = _refitted(chain, fit_chain(runs, own, names), names)
    return fitted, Verdict("activity", True, _in_words(fitted), nats if len(names) > len(unknown) else None)


def _in_runs(evidence: Tensor) -> Tensor:
    """[runs, frames, N], spread over the recording."""
    length = min(len(evidence), _RUN)
    runs = evidence[len(evidence) % length :].unflatten(0, (-1, length))
    return runs[:: runs.numel() // _MOST_USER_FRAMES + 1].double()


def _held_out_gain(
    runs: Tensor, chain: MarkovChain, half: int, fewer: Collection[str], more: Collection[str]
) -> Tensor:
    """The nats of each user in one ``half``, if the other half teaches ``more`` probabilities, not ``fewer``."""
    users = torch.arange(runs.shape[2], device=runs.device)
    held, others = users[half::2], users[1 - half :: 2]
    nats = []
    for names in (fewer, more):
        own = chain.for_users(held)
        if names:
            own = _refitted(own, fit_chain(runs[..., others], chain.for_users(others), names), names)
        evidence = runs[..., held]
        beliefs, _ = chain_messages(evidence, own, steady_prior(own, len(runs), len(held)))
        nats.append(log_likelihood(beliefs - evidence, evidence).sum((0, 1)))
    return nats[1] - nats[0]


def _refitted(chain: MarkovChain, fitted: MarkovChain, names: Collection[str]) -> MarkovChain:
    """With the ``fitted`` values of these ``names``, which all users share."""
    p_active = fitted.p_active.mean() if "p_active" in names else chain.p_active
    p_stay = fitted.p_stay.mean() if "p_stay" in names else chain.p_stay
    p_stay = torch.maximum(p_stay, 2 - 1 / p_active)
    return MarkovChain.steady(p_active.cpu(), p_stay.cpu()).to(chain.p_active.device)


def _in_words(chain: MarkovChain) -> str:
    return f"p_active {chain.p_active.mean():.3g}, p_stay {chain.p_stay.mean():.3g}"


def choose_activity(neural: TrafficModel, evidence: Tensor, users: Users, window: Window) -> TrafficChoice:
    """The ``neural`` model, or the chain over all frames, if that clearly beats the next plainer one.

    Each predicts a frame from other frames alone. The plainest is the chain within a ``window``.
    """
    whole, log_odds = MarkovTraffic().smooth(evidence, users), neural.checked(neural.smooth(evidence, users), evidence)
    share, verdict = _compare(log_odds, whole, evidence)
    if verdict.kept:
        words = f"the neural model is {share:.0%} less unsure of who sends when than the chain"
        return TrafficChoice(neural, log_odds, replace(verdict, words=words))
    if not window.streaming:
        share, of_chain = _compare(whole, _within_windows(evidence, users.chain, window), evidence)
        # It is the same chain, with nothing fitted that could mislead.
        if share > _WORTH_ITS_TIME / 4:
            words = f"the Markov chain is {share:.0%} less unsure over all frames than within a window"
            return TrafficChoice(MarkovTraffic(), whole, replace(of_chain, kept=True, words=words))
    return TrafficChoice(None, None, verdict)


def _compare(log_odds: Tensor, plainer: Tensor, evidence: Tensor) -> tuple[float, Verdict]:
    """With the share of the ``plainer`` model's uncertainty that the other removes."""
    gained = advantage(plainer, log_odds - plainer, evidence)
    uncertainty = float(binary_cross_entropy_with_logits(plainer, (log_odds + evidence).sigmoid(), reduction="sum"))
    nats = float(gained.sum())
    return nats / max(uncertainty, 1), Verdict("traffic", is_clear(gained, _WORTH_ITS_TIME * uncertainty), "", nats)


def _within_windows(evidence: Tensor, chain: MarkovChain, window: Window) -> Tensor:
    """[T, N]: each frame's log-odds, from the other frames of the window that decides it."""
    placements = list(window.placements(len(evidence)))
    windows = torch.stack([evidence[each.start : each.stop] for each in placements]).clamp_(-CERTAIN, CERTAIN)
    beliefs, backward = chain_messages(windows, chain, steady_prior(chain, len(windows), evidence.shape[1]))
    return torch.cat([own[each.targets] for own, each in zip(beliefs - windows + backward, placements, strict=True)])
