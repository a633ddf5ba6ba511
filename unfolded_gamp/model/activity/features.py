"""What the neural traffic model sees of a user in a frame. It never sees that user's evidence in that frame.

A *report* is the probability that a user was active in a frame, by that frame's evidence alone. From reports come:

- **Timers.** For each lag k, q_k is the share of the user's reports that another followed k frames later. Its features
  say whether the lags with a high q_k lead from this frame to reports. The same is pooled over the user's cell, which
  shows a common period long before one user does.
- **Events.** Frames resemble each other if the same *other* users report in them. A user is likely to report in frames
  that resemble those in which it did. Comparing frames, not users, keeps the cost linear in the users.

A stored recording counts over a whole stretch of frames, less the frame itself. A stream counts over its past, and
slowly forgets.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot
from torch.nn.functional import pad, softshrink

from unfolded_gamp.model.activity.base import Users

# The longest lag, and so the longest period that is recognised.
LAGS = 128
# The numbers in `Inputs.summary`.
LIVE_FEATURES, STORED_FEATURES = 18, 32
# Evidence beyond this is as good as certain, and a poor detector's is not trusted further.
CERTAIN = 12.0
# A stream's counts fade by this much a frame.
_KEEP = 1 - 1 / 512
# Frames are compared without one of so many groups of users, so that no user meets its own report.
_FOLDS = 8
# User-frames at a time: their lags stay in a CPU's cache. A GPU wants fewer and larger operations.
_CPU_PIECE, _GPU_PIECE = 2048, 2**18


class Inputs(NamedTuple):
    """The network's inputs, for any leading axes.

    Attributes:
        sides: the reports before the frame and, in a stored recording, those after it; [..., LAGS], the nearest first.
        summary: [..., features].
        chain: [...], the log-odds that the Markov chain gives.
    """

    sides: tuple[Tensor, ...]
    summary: Tensor
    chain: Tensor


def reports_of(evidence: Tensor, p_active: Tensor) -> Tensor:
    # The lower limit keeps the products of reports clear of slow denormals.
    return (evidence.clamp(min=-CERTAIN) + p_active.logit()).sigmoid()


def _rate(total: Tensor, frames: Tensor | float, p_active: Tensor) -> Tensor:
    """A user's own rate, with half a report's worth of the stated one."""
    return (total + 0.5) / (frames + 0.5 / p_active)


def _spread(values: Tensor) -> Tensor:
    """Each lag with its two neighbours, for timers that jitter."""
    spread = values.clone()
    spread[..., 1:] += values[..., :-1]
    spread[..., :-1] += values[..., 1:]
    return spread


def _timer_features(sides: tuple[Tensor, ...], pairs: Tensor, total: Tensor, rate: Tensor) -> list[Tensor]:
    """From the ``pairs`` of reports at each lag, [..., LAGS], which it overwrites, among a ``total`` of reports."""
    expected = rate * (total + 1)
    ratio = pairs.add_(rate[..., None]).div_(expected[..., None])  # q_k over the rate
    lift, weight = ratio.log(), ratio.square()
    weights, spread_weight = weight.sum(-1), _spread(weight)
    features = [(weights / LAGS).log() / 2, ratio.amax(-1) * rate]
    for reports in sides:
        features += [
            (vecdot(reports, lift) / 3).asinh(),
            (reports * ratio).amax(-1) * rate,
            (vecdot(reports, weight) / (weights * rate) + 0.03).log() / 2,
            (vecdot(reports, spread_weight) / (3 * weights * rate) + 0.03).log() / 2,
        ]
    return features


def _pooled_lift(pairs: Tensor, by_chance: Tensor) -> Tensor:
    """ln of a cell's ``pairs`` at each lag over those that its users' rates give, without what chance could explain."""
    deviation = (by_chance + 1).sqrt()
    excess = softshrink((pairs - by_chance) / deviation, 1.0) * deviation
    return (excess / (by_chance + 1)).clamp(min=-0.95).log1p()


def _user_features(rate: Tensor, total: Tensor, clarity: Tensor, chain: Tensor, p_active: Tensor) -> list[Tensor]:
    prior = p_active.logit()
    return [(rate / p_active).log(), total.log1p() / 3, clarity, (chain - prior) / 4, (prior / 4).expand_as(chain)]


def _clarity(evidence: Tensor) -> Tensor:
    """From 0 where the signals say nothing to 1 where they leave no doubt."""
    return (evidence.abs() / 6).tanh()


def _event_features(reports: Tensor, rate: Tensor) -> list[Tensor]:
    """From one cell's ``reports`` and its users' ``rate`` in the other frames, both [N, T]."""
    n_users, frames = reports.shape
    mean = reports.mean(1, keepdim=True)
    scores = (reports - mean) / (mean * (1 - mean) + 0.01).sqrt()
    overlap = scores.T @ scores
    features = reports.new_empty(4, n_users, frames)
    for fold in range(min(_FOLDS, n_users)):
        own = slice(fold, None, _FOLDS)
        others = overlap - scores[own].T @ scores[own]
        size = (others.diagonal().clamp(min=0) + 1).sqrt()
        # In standard deviations of the overlap of two unrelated frames.
        likeness = (others / size / size[:, None] * n_users**0.5).fill_diagonal_(0)
        for place, weight in enumerate((likeness.clamp(min=0), (likeness - 1.5).clamp(min=0).square())):
            weights = weight.sum(0)
            share = (reports[own] @ weight + 3 * rate[own]) / (weights + 3)
            features[2 * place, own] = (share / rate[own]).log()
            features[2 * place + 1, own] = (weights / frames + 0.01).log() / 2
    load = reports.sum(0) - reports
    return [*features, ((load + 1) / (load.mean(1, keepdim=True) + 1)).log()]


def stored_inputs(evidence: Tensor, chain: Tensor, users: Users) -> Iterator[tuple[slice, Inputs]]:
    """A few users at a time, with the axes [users, T], from one cell's ``evidence`` and ``chain`` log-odds, [T, N]."""
    evidence, chain = evidence.T.contiguous(), chain.T.contiguous()
    (n_users, frames), p_active = evidence.shape, users.chain.p_active.expand(len(users))[:, None]
    reports, clarity = reports_of(evidence, p_active), _clarity(evidence)
    total = (reports.sum(1, keepdim=True) - reports).clamp(min=0)
    rate = _rate(total, frames - 1, p_active)
    near = pad((evidence / 3).tanh(), (2, 2))
    position = torch.arange(frames, device=evidence.device).expand(n_users, frames)
    by_frame = [
        *_user_features(rate, total, (clarity.sum(1, keepdim=True) - clarity) / frames, chain, p_active),
        *_event_features(reports, rate),
        *(near[:, start : start + frames] for start in (0, 1, 3, 4)),
        *((count / LAGS).clamp(max=1).sqrt() for count in (position, frames - 1 - position)),
    ]
    by_frame_summary = torch.stack(by_frame, -1)

    spectrum = torch.fft.rfft(reports.double(), frames + LAGS)
    pairs = torch.fft.irfft(spectrum.abs().square(), frames + LAGS)[:, 1 : LAGS + 1].float()
    overlap = (frames - torch.arange(1, LAGS + 1, device=evidence.device)).clamp(min=0)
    by_chance = (reports * total).sum() / max(frames * (frames - 1), 1) * overlap
    pooled = _pooled_lift(pairs.sum(0), by_chance)

    windows = pad(reports, (LAGS, LAGS)).unfold(1, 2 * LAGS + 1, 1)
    at_once = max((_CPU_PIECE if evidence.is_cpu else _GPU_PIECE) // frames, 1)
    for first in range(0, n_users, at_once):
        own = slice(first, first + at_once)
        before, after = sides_of(windows[own])
        other_pairs = torch.addcmul(pairs[own, None], before + after, reports[own, :, None], value=-1).clamp_(min=0)
        features = [
            *_timer_features((before, after), other_pairs, total[own], rate[own]),
            (before @ pooled / 2).asinh(),
            (after @ pooled / 2).asinh(),
            # Midway between two reports is where a timer has lost one.
            (vecdot(before, after) + 0.05).log() / 2,
            (vecdot(before, _spread(after)) + 0.05).log() / 2,
            pooled.square().mean().sqrt().expand_as(rate[own]),
            pooled[0].expand_as(rate[own]),
        ]
        summary = torch.cat([by_frame_summary[own], torch.stack(features, -1)], -1)
        yield own, Inputs((before, after), summary, chain[own])


def sides_of(windows: Tensor) -> tuple[Tensor, Tensor]:
    """`Inputs.sides` from [..., 2·LAGS + 1] consecutive reports with the frame's own in the middle."""
    return windows[..., :LAGS].flip(-1), windows[..., LAGS + 1 :].contiguous()


def no_counts(users: Users) -> dict[str, Tensor]:
    """What a stream has counted before its first frame."""
    zeros, n_users = users.chain.p_active.new_zeros, len(users)
    by_user = {name: zeros(n_users) for name in ("total", "clarity")}
    by_lag = {name: zeros(n_users, LAGS) for name in ("reports", "pairs")}
    return {**by_user, **by_lag, "near": zeros(n_users, 2), "frames": zeros(()), "spans": zeros(LAGS)}


def counts_after(counts: dict[str, Tensor], frame: int, evidence: Tensor, users: Users) -> dict[str, Tensor]:
    """A stream's ``counts`` with one more ``frame``, whose ``evidence`` is [N]."""
    report = reports_of(evidence, users.chain.p_active)
    return {
        "total": _KEEP * counts["total"] + report,
        "clarity": _KEEP * counts["clarity"] + _clarity(evidence),
        "reports": torch.cat([report[:, None], counts["reports"][:, :-1]], 1),
        "pairs": (_KEEP * counts["pairs"]).addcmul_(counts["reports"], report[:, None]),
        "near": torch.stack([(evidence / 3).tanh(), counts["near"][:, 0]], 1),
        "frames": _KEEP * counts["frames"] + 1,
        # The pairs of frames that there have been at each lag.
        "spans": _KEEP * counts["spans"] + (torch.arange(LAGS, device=evidence.device) < frame),
    }


def live_inputs(counts: dict[str, Tensor], chain: Tensor, users: Users) -> Inputs:
    """For a stream's next frame, with the axis [N]. ``chain`` is its log-odds by the Markov chain."""
    reports, total, frames, p_active = counts["reports"], counts["total"], counts["frames"], users.chain.p_active
    rate, cells = _rate(total, frames, p_active), users.cells
    by_cell = users.cell_sums
    squared_rates = (total * (total - 1).clamp(min=0)) / (frames * (frames - 1)).clamp(min=1)
    pooled = _pooled_lift(by_cell(counts["pairs"]), by_cell(squared_rates)[:, None] * counts["spans"])
    load = ((by_cell(reports[:, 0]) + 1) / (by_cell(rate) + 1)).log()
    features = [
        *_user_features(rate, total, counts["clarity"] / (frames + 1), chain, p_active),
        *_timer_features((reports,), counts["pairs"].clone(), total, rate),
        *counts["near"].T,
        (vecdot(reports, pooled[cells]) / 2).asinh(),
        pooled.square().mean(1).sqrt()[cells],
        pooled[cells, 0],
        load[cells],
        (frames / LAGS).sqrt().clamp(max=1.5).expand_as(rate),
    ]
    return Inputs((reports,), torch.stack(features, -1), chain)
