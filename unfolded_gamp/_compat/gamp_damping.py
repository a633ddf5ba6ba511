"""Where a layer's `Controls` act. With neutral controls every method returns its input."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_gamp._compat.gamp_state import BlockState
from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.gamp.output import residual_power
from unfolded_gamp.gamp.prior import Posterior
from unfolded_gamp.layout.block import ANTENNA
from unfolded_gamp.layout.observation import Observation

# Previous evidence is blended in only up to here, or one wrong 10⁶ would take twenty iterations to fade.
_BLENDED_EVIDENCE = 30.0
# The measured residual power is kept above this share of the noise variance.
_LEAST_RESIDUAL = 0.25


@dataclass(frozen=True)
class Damping:
    controls: Controls

    def llr(self, llr: Tensor) -> Tensor:
        """The users' log-odds, [B, T, N], as the denoiser sees them."""
        return (llr[..., None, None] - self.controls.llr_offset)[..., 0, 0] if self.controls.uses("llr_offset") else llr

    def variance(
        self, p_variance: Tensor, noise: Tensor, seen: Observation, prediction: Tensor, average: Callable[..., Tensor]
    ) -> Tensor:
        """The variance of y - p̂: the model's ν^p + σ², moved towards what is measured."""
        controls, noise = self.controls, noise if seen.distortion is None else noise + seen.distortion
        variance = p_variance + noise
        if controls.uses("residual_weight") or controls.uses("residual_floor"):
            measured = average(residual_power(seen, prediction, variance), seen)
            return variance * self.trust(measured, average(variance, seen), noise)
        return variance * controls.variance_scale if controls.uses("variance_scale") else variance

    def trust(self, measured: Tensor, model: Tensor, noise: Tensor) -> Tensor:
        """The factor on the ``model``'s variance, given the ``measured`` one."""
        controls, ratio = self.controls, torch.maximum(measured, _LEAST_RESIDUAL * noise) / model
        factor = torch.maximum(ratio**controls.residual_weight, controls.residual_floor * ratio)
        return factor * controls.variance_scale if controls.uses("variance_scale") else factor

    def towards(self, old: Tensor, new: Tensor) -> Tensor:
        return old.lerp(new, self.controls.damping) if self.controls.uses("damping") else new

    def blend(self, old: BlockState, **new: Tensor) -> BlockState:
        """``old`` with these messages moved towards their new values."""
        return replace(old, **{name: self.towards(getattr(old, name), value) for name, value in new.items()})

    def onsager(self, p_variance: Tensor, score: Tensor, posterior: Posterior) -> Tensor:
        """ν^p·ŝ, and where antennas share ν^p, what an M×M term adds to it."""
        term = p_variance * score
        if self.controls.uses("cross_antenna") and score.shape[ANTENNA] > p_variance.shape[ANTENNA]:
            term = term + self.controls.cross_antenna / score.shape[-1] * posterior.cross_antenna(score)
        return self.slope(term)

    def slope(self, term: Tensor) -> Tensor:
        """A term that is proportional to the denoiser's derivative."""
        return term * self.controls.onsager_scale if self.controls.uses("onsager_scale") else term

    def evidence(self, old: Tensor, new: Tensor) -> Tensor:
        if not self.controls.uses("evidence_damping"):
            return new
        return old.clamp(max=_BLENDED_EVIDENCE).lerp_(new, self.controls.evidence_damping)
