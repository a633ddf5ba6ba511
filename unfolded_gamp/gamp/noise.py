"""How a layer learns the noise variance. Shapes follow `layout.block`."""

import torch
from torch import Tensor

from unfolded_gamp.gamp.output import noise_terms
from unfolded_gamp.layout.block import FRAME
from unfolded_gamp.layout.observation import Observation

# How far the residual power must be from the model's before the stated noise is corrected.
_STANDARD_ERRORS = 3.0
# A corrected noise variance is kept above this share of the residual power.
_LEAST_SHARE = 0.02
# Under EP the stated noise stands while the residual is within e to this power of the model's.
_SLACK = 0.4
# Less than one symbol of a frame. It keeps a sum over no frames from dividing by zero.
_FEWEST_FRAMES = 1e-6


class KeptNoise:
    """No learning."""

    def checked(self, noise: Tensor, stated: Tensor, seen: Observation, measured: Tensor, p_variance: Tensor) -> Tensor:
        """The noise variance that this iteration of pooled GAMP uses, given the ``measured`` power of y - p̂."""
        return noise

    def rescaled(self, noise: Tensor, stated: Tensor, seen: Observation, misfit: Tensor) -> Tensor:
        """EP's next noise variance, from each frame's whitened residual power over the model's."""
        return noise

    def after(self, noise: Tensor, score: Tensor, p_variance: Tensor, alive: Tensor) -> Tensor:
        """The noise variance for the next iteration. ``alive`` is `Observation.alive`, times any weights."""
        return noise


class LearnedNoise(KeptNoise):
    """Line 19."""

    def after(self, noise: Tensor, score: Tensor, p_variance: Tensor, alive: Tensor) -> Tensor:
        terms = noise_terms(noise, score, p_variance)
        if alive.shape[-1] == 1:
            by_frame = terms.mean(-1, keepdim=True) * alive
        else:
            by_frame, alive = (terms * alive).mean(-1, keepdim=True), alive.mean(-1, keepdim=True)
        total, frames = by_frame.sum(FRAME, keepdim=True), alive.sum(FRAME, keepdim=True)
        return torch.where(frames > 0, total / frames.clamp(min=_FEWEST_FRAMES), noise)


class CheckedNoise(KeptNoise):
    """The stated noise and interference, unless the window's residual clearly contradicts them.

    Line 19 would take tens of iterations to get there, and adds its sampling error where the statement is right.
    """

    def checked(self, noise: Tensor, stated: Tensor, seen: Observation, measured: Tensor, p_variance: Tensor) -> Tensor:
        measured = torch.maximum(measured, _LEAST_SHARE**3 * stated)
        quietest = torch.where(seen.has_signal, measured, measured.amax(FRAME, keepdim=True)).amin(FRAME, keepdim=True)
        weights = seen.counted_antennas * (quietest / measured).clamp(max=1).square()
        total = weights.sum(FRAME, keepdim=True).clamp(min=_FEWEST_FRAMES)
        excess = (weights * (measured - p_variance - stated)).sum(FRAME, keepdim=True) / total
        squared_margin = quietest.square() * (_STANDARD_ERRORS**2 / seen.samples.shape[-1]) / total
        # Zero within the margin, and almost the whole excess far beyond it.
        correction = torch.addcmul(
            excess, excess, squared_margin / torch.maximum(excess.square(), squared_margin), value=-1
        )
        return torch.maximum(stated + correction, _LEAST_SHARE * torch.minimum(quietest, stated)).expand_as(measured)

    def rescaled(self, noise: Tensor, stated: Tensor, seen: Observation, misfit: Tensor) -> Tensor:
        # A factor, since EP's sites amplify a change of the noise, and adding the excess would oscillate.
        wanted = (noise * misfit / stated).clamp(min=_LEAST_SHARE**4).log()
        live = seen.has_signal
        live_mean = (wanted * live).sum(FRAME, keepdim=True) / live.sum(FRAME, keepdim=True).clamp(min=1)
        wanted = torch.where(live, wanted, live_mean)
        agreed = wanted.amin(FRAME, keepdim=True).clamp(min=0) + wanted.amax(FRAME, keepdim=True).clamp(max=0)
        beyond_slack = 1 - (_SLACK / agreed.abs().clamp(min=_SLACK)).square()
        return (stated * (agreed * beyond_slack).exp()).expand_as(noise)
