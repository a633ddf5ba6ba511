"""The few numbers by which a layer departs from Algorithm 1."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

Control = float | Tensor


def is_neutral(value: Control, neutral: float = 1.0) -> bool:
    """Never reads a tensor, so it never waits for the device."""
    return not isinstance(value, Tensor) and value == neutral


class Controls(NamedTuple):
    """The defaults are neutral: Algorithm 1. A tensor is a scalar, or [T, 1, 1, 1] for one value a frame.

    Attributes:
        damping: weight of the new ŝ, ν^s and x̂ (the one that r̂ is built on) against their previous values.
        evidence_damping: weight of each link's new activity evidence against its previous one.
        llr_offset: subtracted from the log-odds that the denoiser sees.
        threshold: the LLR above which this layer's output counts as active.
        residual_weight: geometric weight of the measured residual power against the model's ν^p + σ².
        residual_floor: that variance is kept above this fraction of the measured power.
        variance_scale: factor on that variance.
        llr_scale: factor on each link's evidence.
        onsager_scale: factor on the Onsager term of Line 9.
        cross_antenna: weight of the M×M part of that term. Pooled form only.
    """

    damping: Control = 1.0
    evidence_damping: Control = 1.0
    llr_offset: Control = 0.0
    threshold: Control = 0.0
    residual_weight: Control = 0.0
    residual_floor: Control = 0.0
    variance_scale: Control = 1.0
    llr_scale: Control = 1.0
    onsager_scale: Control = 1.0
    cross_antenna: Control = 0.0

    def uses(self, name: str) -> bool:
        return not is_neutral(getattr(self, name), self._field_defaults[name])


LOWEST = Controls(0.05, 0.05, -10.0, -10.0, 0.0, 0.0, 0.25, 0.1, 0.25, 0.0)
HIGHEST = Controls(1.0, 1.0, 10.0, 10.0, 1.0, 1.0, 4.0, 2.0, 1.5, 1.5)


def by_frame(controls: Sequence[Controls], like: Tensor) -> Controls:
    """One `Controls` for a window whose frames are at different depths."""

    def stack(values: tuple[Control, ...]) -> Control:
        if all(isinstance(value, float) and value == values[0] for value in values):
            return values[0]
        scalars = [value if isinstance(value, Tensor) else like.new_full((), value) for value in values]
        return torch.stack(scalars).view(-1, 1, 1, 1)

    return Controls(*(stack(values) for values in zip(*controls, strict=True)))
