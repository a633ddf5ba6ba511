"""Equivalent Gaussian samples: how a linear step sees any output channel. Shapes follow `layout.block`.

Let u be a sample as the usual Gaussian noise would have left it. All other samples predict it as CN(p̂, v), and the
output channel gives its posterior mean û and variance ν^u. Then Lines 10-13 are ŝ = (û - p̂)/v and ν^s = f/v, with the
share of information f = 1 - ν^u/v. A Gaussian sample p̂ + (û - p̂)/f of variance v/f has the same ŝ and ν^s.

The antennas share f, as they share their other variances. GAMP takes one f for a frame, and EP one for each symbol.
"""

from dataclasses import replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from unfolded_gamp.layout.block import ANTENNA
from unfolded_gamp.layout.observation import Observation

# A sample that may or may not be an impulse widens the posterior, so that f is negative. ŝ stays exact at any floor.
_LEAST_FRAME_SHARE, _LEAST_SYMBOL_SHARE = 0.05, 0.01


class Prediction(NamedTuple):
    """What all other samples say about each one.

    Attributes:
        mean: p̂, [G, B, T, 2, M, L].
        variance: v = ν^p + σ², [G, B, T, 1, 1, L or 1].
    """

    mean: Tensor
    variance: Tensor


class Output(Protocol):
    """What a step asks of a `model.output.base.OutputChannel`."""

    def posterior(self, seen: Observation, prediction: Prediction) -> tuple[Tensor, Tensor]:
        """û, [G, B, T, 2, M, L], and ν^u, [G, B, T, 1, M, L]."""


def by_frame(seen: Observation, prediction: Prediction, output: Output) -> Observation:
    """With one f for all the symbols that are present. It is their weight."""
    change, shares = _change_and_shares(seen, prediction, output)
    share = seen.unweighted(seen.weighted(shares).mean(-1, keepdim=True)).clamp(_LEAST_FRAME_SHARE, 1)
    return _moved(seen, prediction.mean + change / share, seen.weighted(share.expand_as(shares)))


def by_symbol(seen: Observation, prediction: Prediction, output: Output, noise: Tensor) -> Observation:
    """With an f for each symbol. Its weight is the usual ``noise`` over that noise plus v/f - v."""
    change, shares = _change_and_shares(seen, prediction, output)
    shares = shares.clamp(_LEAST_SYMBOL_SHARE, 1)
    usual = noise * shares
    weights = usual / torch.addcmul(usual, prediction.variance, 1 - shares)
    return _moved(seen, prediction.mean + change / shares, seen.weighted(weights))


def _change_and_shares(seen: Observation, prediction: Prediction, output: Output) -> tuple[Tensor, Tensor]:
    """û - p̂, and each symbol's f."""
    mean, variance = output.posterior(seen, prediction)
    lost = (variance * seen.alive).sum(ANTENNA, keepdim=True) / seen.live_antennas.clamp(min=1)
    return mean - prediction.mean, 1 - lost / prediction.variance


def _moved(seen: Observation, samples: Tensor, weights: Tensor) -> Observation:
    """A quantiser's cells move with their samples, and dead antennas stay zero."""
    samples = samples * seen.alive
    lower, upper = (None if edge is None else edge + (samples - seen.samples) for edge in (seen.lower, seen.upper))
    return replace(seen, samples=samples, lower=lower, upper=upper, weights=weights)
