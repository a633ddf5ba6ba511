"""The samples of a pilot or of the data as a linear step takes them: Gaussian, with a noise level that is learned."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from unfolded_gamp.gamp.equivalent import Output, Prediction, by_symbol
from unfolded_gamp.gamp.output import added_noise
from unfolded_gamp.layout.observation import Observation

# Below this weight a sample is missing, and predicts nothing.
_LEAST_WEIGHT = 1e-12
_PREDICTION_DAMPING = 0.6


@dataclass(frozen=True)
class Samples:
    """Each is its signal plus CN(0, ``noise``/``weights``).

    Attributes:
        values: [J, F, U, S, M] complex, zero on a dead antenna.
        weights: [J or 1, F, U, S], 0 for a missing sample.
        noise: [F, U], never below the stated ``floor``: thermal noise, the mean interference and a quantiser's noise.
        alive: [F, U, M], 0 for a dead antenna.
        seen: what was observed, as [U, F, 1, 2, M, J·S].
        output: the model's output channel, unless that is Gaussian; and the ``prediction`` that it was last given.
    """

    values: Tensor
    weights: Tensor
    noise: Tensor
    floor: Tensor
    alive: Tensor
    seen: Observation
    output: Output | None
    prediction: Prediction | None = None

    @classmethod
    def of(cls, seen: Observation, *, symbols: int, alive: Tensor, interference: Tensor, output: Output | None) -> Self:
        """``alive`` is like the observation's own, and ``interference`` is [F or 1, U]."""
        floor = 1 + interference + (torch.zeros_like(seen.live_antennas) + added_noise(seen)).flatten(1).T.double()
        present = (seen.alive * alive).amax(4, keepdim=True)
        weights = None if seen.weights is None and present.all() else seen.weighted(present)
        if weights is not None:
            weights = weights.expand(*weights.shape[:-1], seen.samples.shape[-1])
        seen = Observation(seen.samples * alive, alive, weights=weights)
        values, weights = _by_symbol(seen, symbols)
        return cls(values, weights, floor, floor, alive.flatten(1, 3)[..., 0].transpose(0, 1), seen, output)

    @property
    def antennas(self) -> Tensor:
        """[F, U]: those that are alive, and 1 where none is."""
        return self.alive.sum(-1).double().clamp(min=1)

    def with_noise_scaled(self, ratio: Tensor) -> Self:
        """By the measured ``ratio``, [F, U], less its error, so that a few samples do not raise it by chance."""
        count = (self.weights.sum(-1).mean(0) * len(self.values) * self.antennas).clamp(min=1)
        return replace(self, noise=torch.maximum(self.noise * ratio / (1 + count.rsqrt()), self.floor))

    def at_first(self, power: Tensor) -> Self:
        """Through the output channel, which knows only the signal's mean ``power``, [F, U]."""
        if self.output is None:
            return self
        return self._given(torch.zeros_like(self.values), (power + self.noise)[..., None])

    def after(self, score: Tensor, diagonal: Tensor) -> Self:
        """Through the output channel, with each sample predicted from the others.

        Args:
            score: Σ⁻¹·residual, like the values.
            diagonal: of Σ⁻¹, like the weights.
        """
        if self.output is None:
            return self
        present, noise = self.weights > _LEAST_WEIGHT, self.noise[..., None]
        spread = diagonal.where(present, 1).reciprocal()
        variance = torch.maximum(spread - noise * (1 / self.weights.where(present, 1) - 1), noise)
        return self._given(self.values - score * spread[..., None], variance)

    def _given(self, mean: Tensor, variance: Tensor) -> Self:
        assert self.output is not None
        dtype = self.seen.samples.dtype
        mean, variance = torch.view_as_real(mean), variance.expand(mean.shape[:-1])[..., None, None]
        prediction = Prediction(*(_as_observed(each).to(dtype) for each in (mean, variance)))
        if self.prediction is not None:
            pairs = zip(self.prediction, prediction, strict=True)
            prediction = Prediction(*(old.lerp(new, _PREDICTION_DAMPING) for old, new in pairs))
        noise = self.noise.T[:, :, None, None, None, None].to(dtype)
        values, weights = _by_symbol(by_symbol(self.seen, prediction, self.output, noise), len(self.values))
        return replace(self, values=values, weights=weights, prediction=prediction)


def _by_symbol(seen: Observation, symbols: int) -> tuple[Tensor, Tensor]:
    """`Samples.values` and `Samples.weights`."""

    def laid_out(values: Tensor) -> Tensor:
        return values[:, :, 0].unflatten(-1, (symbols, -1)).permute(4, 1, 0, 5, 3, 2).double().contiguous()

    values = torch.view_as_complex(laid_out(seen.samples))
    weights = torch.ones_like(values.real[:1, ..., 0]) if seen.weights is None else laid_out(seen.weights)[..., 0, 0]
    return values, weights


def _as_observed(values: Tensor) -> Tensor:
    """[J, F, U, S, M, P] to [U, F, 1, P, M, J·S]."""
    return values.permute(2, 1, 5, 4, 0, 3).flatten(-2)[:, :, None]
