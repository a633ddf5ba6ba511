"""Moments of a truncated standard normal, with values and gradients that hold in the tails."""

import math

import torch
from torch import Tensor

_NARROW = 1e-2
_FAR = 100.0
# No mass that float64 can see lies this many deviations beyond the densest point of a cell.
_REACH = 12.0


def _mills_ratio(points: Tensor) -> Tensor:
    return math.sqrt(math.pi / 2) * torch.special.erfcx(points / math.sqrt(2))


def truncated_moments(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and variance of N(0, 1) given that it lies in (lower, upper]. Use float64 and finite edges.

    Every branch sees harmless inputs where it is not chosen, or its gradient would leak NaN.
    """
    mirrored = lower + upper < 0
    near = torch.where(mirrored, -upper, lower).clamp(min=-_REACH)
    far = torch.minimum(torch.where(mirrored, -lower, upper), near.clamp(min=0) + _REACH)
    width, centre = far - near, (far + near) / 2
    narrow = width * (1 + centre) < _NARROW
    distant = near > _FAR

    # The closed form, with the density at the near edge divided out.
    start = near.clamp(max=_FAR)
    span = torch.where(narrow | distant, 1.0, width)
    decay = (-span * (start + span / 2)).clamp(min=-200).exp()
    mass = _mills_ratio(start) - decay * _mills_ratio(start + span)
    mean = (1 - decay) / mass
    variance = 1 + (start - (start + span) * decay) / mass - mean.square()

    # Far out, the density falls exponentially across the cell.
    rate = near.clamp(min=_FAR)
    span = torch.where(narrow, 1.0, width)
    growth = (rate * span).clamp(max=200).expm1()
    mean = torch.where(distant, rate + 1 / rate - span / growth, mean)
    variance = torch.where(distant, rate**-2 - span.square() * (1 + 1 / growth) / growth, variance)

    # In a narrow cell it is almost flat.
    flat = width.square() / 12
    mean = torch.where(narrow, centre * (1 - flat), mean)
    variance = torch.where(narrow, flat, variance)
    return torch.where(mirrored, -mean, mean), variance.clamp(0, 1)
