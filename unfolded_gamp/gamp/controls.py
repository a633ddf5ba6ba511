"""The few numbers by which a layer departs from Algorithm 1.

They do not depend on N, L, U or M, so one checkpoint serves networks of any size. Training keeps each between `LOWEST`
and `HIGHEST`.

GAMP's ``damping`` blends three messages together, because damping x̂ alone would break the Onsager term. In an EP
layer, ``damping`` is the weight of each link's new Gaussian factor, ``onsager_scale`` scales the denoiser's slope, and
``cross_antenna`` is not used.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

Control = float | Tensor
# Previous evidence is blended in only up to here, or one wrong 10⁶ would take twenty iterations to fade.
_BLENDED_EVIDENCE = 30.0
# The measured residual power is kept above this share of the noise variance.
_LEAST_RESIDUAL = 0.25


def is_neutral(value: Control, neutral: float = 1.0) -> bool:
    """Never reads a tensor, so it never waits for the device."""
    return not isinstance(value, Tensor) and value == neutral


def scaled(values: Tensor, factor: Control) -> Tensor:
    return values if is_neutral(factor) else values * factor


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

    def damped(self, old: Tensor, new: Tensor) -> Tensor:
        return old.lerp(new, self.damping) if self.uses("damping") else new

    def damped_evidence(self, old: Tensor, new: Tensor) -> Tensor:
        if not self.uses("evidence_damping"):
            return new
        return old.clamp(max=_BLENDED_EVIDENCE).lerp_(new, self.evidence_damping)

    def shifted(self, llr: Tensor) -> Tensor:
        """The users' log-odds, [B, T, N], as the denoiser sees them."""
        return (llr[..., None, None] - self.llr_offset)[..., 0, 0] if self.uses("llr_offset") else llr

    def variance_factor(self, measured: Tensor, model: Tensor, noise: Tensor) -> Tensor:
        """The factor on the ``model``'s residual variance, given the ``measured`` one."""
        ratio = torch.maximum(measured, _LEAST_RESIDUAL * noise) / model
        return scaled(torch.maximum(ratio**self.residual_weight, self.residual_floor * ratio), self.variance_scale)


LOWEST = Controls(
    damping=0.05,
    evidence_damping=0.05,
    llr_offset=-10.0,
    threshold=-10.0,
    residual_weight=0.0,
    residual_floor=0.0,
    variance_scale=0.25,
    llr_scale=0.1,
    onsager_scale=0.25,
    cross_antenna=0.0,
)
HIGHEST = Controls(
    damping=1.0,
    evidence_damping=1.0,
    llr_offset=10.0,
    threshold=10.0,
    residual_weight=1.0,
    residual_floor=1.0,
    variance_scale=4.0,
    llr_scale=2.0,
    onsager_scale=1.5,
    cross_antenna=1.5,
)


def by_frame(controls: Sequence[Controls], like: Tensor) -> Controls:
    """One `Controls` for a window whose frames are at different depths."""

    def stack(values: tuple[Control, ...]) -> Control:
        if all(isinstance(value, float) and value == values[0] for value in values):
            return values[0]
        scalars = [value if isinstance(value, Tensor) else like.new_full((), value) for value in values]
        return torch.stack(scalars).view(-1, 1, 1, 1)

    by_field = zip(*controls, strict=True)
    return Controls(*(stack(values) for values in by_field))
