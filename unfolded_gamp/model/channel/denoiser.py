"""A prior that is one function of plain tensors, such as a neural network: Lines 16-18 for an active link."""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from unfolded_gamp.errors import require
from unfolded_gamp.gamp.checks import call_in_own_precision, require_finite, require_shape
from unfolded_gamp.gamp.controls import Control, scaled
from unfolded_gamp.gamp.messages import Extrinsic
from unfolded_gamp.gamp.prior import ChannelPrior, probability_of
from unfolded_gamp.layout.block import ANTENNA, PART, Block, mix_antennas, outer_products, power, total_power


@dataclass(frozen=True)
class Denoised:
    """What `Denoiser.forward` says of an active link, laid out as in `layout.block`.

    Attributes:
        evidence: [G, B, T, 1, 1, E], or an equal share for each antenna where the step keeps those apart.
        mean: [G, B, T, 2, M, E].
        variance: [G, B, T, 1, 1, E].
    """

    evidence: Tensor
    mean: Tensor
    variance: Tensor


@dataclass(frozen=True)
class DenoisedPosterior:
    """The mixture of zero and an ``active`` link. ``uncertainty`` is ϖ·(1 - ϖ), times the scale of the evidence."""

    active: Denoised
    antennas: Tensor
    probability: Tensor
    uncertainty: Tensor

    def variance(self) -> Tensor:
        return self.probability * self.active.variance + self._by_activity()

    def total_variance(self) -> Tensor:
        return self.variance().sum(-1, keepdim=True)

    def cross_antenna(self, score: Tensor) -> Tensor:
        """Of an active link only the mean variance is known, so its own covariance counts as white."""
        matrix = outer_products(self.active.mean, self.uncertainty)
        return mix_antennas(matrix, score) - self._by_activity().sum(-1, keepdim=True) * score

    def mean(self) -> Tensor:
        return self.probability * self.active.mean

    def _by_activity(self) -> Tensor:
        if self.probability.shape[ANTENNA] > 1:
            return self.uncertainty * power(self.active.mean)
        return self.uncertainty * total_power(self.active.mean) / self.antennas.clamp(min=1)


class Denoiser(ChannelPrior, nn.Module):
    """Implement `forward`. All layers share its weights, unless you wrap it in `PerLayer`.

    It sees a link's gain, but not its covariance. Under drift it sees each of a link's shapes along the pilot as a link
    of its own, with that share of the gain. A dead antenna's entry of r is zero.
    """

    @abstractmethod
    def forward(self, r: Tensor, tau: Tensor, gain: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """What r = x + CN(0, tau·I) says about a link's channel x. All are in noise units.

        Args:
            r: [..., M] complex.
            tau: [...], positive.
            gain: [...], positive: the stated power of an active link's x on one antenna.

        Returns:
            The evidence ln p(r | active)/p(r | inactive), [...]. Then, given that the link is active, the mean of x,
            [..., M] complex, and its variance on one antenna, [...].
        """

    def likelihood(self, block: Block, extrinsic: Extrinsic, scale: Control) -> Denoised:
        r = torch.complex(*extrinsic.mean.unbind(PART)).mT
        links, apart = r.shape[:-1], extrinsic.variance.shape[ANTENNA]
        # Padding and missing frames get harmless values, and their results are dropped.
        live = extrinsic.antennas.sum(ANTENNA, keepdim=True)
        real = block.gains > 0
        gains, variances = torch.where(real, block.gains, 1), extrinsic.variance.mean(ANTENNA, keepdim=True)
        heard = (real & (live > 0))[:, :, :, 0, 0].expand(links)
        r = torch.where(heard[..., None], r, 1)
        tau, gain = (values[:, :, :, 0, 0].expand(links) for values in (variances, gains))
        evidence, mean, variance = self._checked(r, tau, gain)
        # A dead antenna's zero says nothing, but has counted against the link as it does for a Rayleigh one.
        evidence = evidence + (r.shape[-1] - live[:, :, :, 0, 0]) * (gain / tau).log1p()
        evidence = torch.where(heard, evidence, 0)[:, :, :, None, None]
        mean = torch.where(heard[..., None], mean, 0).mT
        unheard = torch.where(real[:, :, :, 0, 0], gain * tau / (gain + tau), 0)
        return Denoised(
            evidence=scaled(evidence, scale).expand(-1, -1, -1, -1, apart, -1) / apart,
            mean=torch.stack([mean.real, mean.imag], PART),
            variance=torch.where(heard, variance, unheard)[:, :, :, None, None],
        )

    def _checked(self, r: Tensor, tau: Tensor, gain: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        found, name = call_in_own_precision(self, r, tau, gain), type(self).__name__
        three = isinstance(found, tuple | list) and len(found) == 3
        require(three, f"{name}.forward must return three tensors: the evidence, the mean and the variance")
        evidence, mean, variance = found
        require_shape(self, "the evidence [...]", evidence, tau.shape)
        require_shape(self, "the mean [..., M]", mean, r.shape)
        require_shape(self, "the variance [...]", variance, tau.shape)
        kinds = mean.is_complex() and not evidence.is_complex() and not variance.is_complex()
        require(kinds, f"{name}.forward must return a complex mean, and a real evidence and variance")
        require_finite([self], found, (r, tau, gain))
        if not torch.compiler.is_compiling():
            require(not (variance < 0).any(), f"{name} gave a negative variance")
        return evidence.to(tau.dtype), mean.to(r.dtype), variance.to(tau.dtype)

    def posterior(self, extrinsic: Extrinsic, slab: Denoised, log_odds: Tensor, scale: Control) -> DenoisedPosterior:
        probability = probability_of(log_odds)
        return DenoisedPosterior(slab, extrinsic.antennas, probability, scaled(probability * (1 - probability), scale))
