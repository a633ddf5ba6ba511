"""Drift through the data, as a phase ramp for each user and frame: what a frequency or a timing offset makes.

A ramp has a *rate* in radians a sample, and no phase at the pilot's middle. The pilot alone gives the rate too roughly
for data that last several times as long. So the rates within its error are tried against the constellation.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from unfolded_gamp.decoding.candidates import Candidates
from unfolded_gamp.decoding.linear_step import squared
from unfolded_gamp.decoding.pilots import PilotLook
from unfolded_gamp.layout.columns import Columns
from unfolded_gamp.system.arrays import phasors
from unfolded_gamp.system.payload import Constellation

# The rates that are tried span so many deviations to each side. There are so many for each pilot length in a frame.
_SPAN, _TRIED_PER_PILOT, _MOST_TRIED = 3.5, 6, 128
# Of a rate that is uniform on the circle.
_WIDEST = math.pi**2 / 3
_NARROWEST = 1e-18
_NEWTON_DAMPING = 0.7


@dataclass(frozen=True)
class Ramps:
    """Each candidate's ``rate`` and its ``variance``, [F, C].

    Attributes:
        usual_rate, usual_variance: before any sample is seen, from the network's pilot correlation.
        pilot_times, code_times, symbol_times: in samples. [L] and [J] from the pilot's middle, and [S] from a symbol's.
    """

    candidates: Candidates
    rate: Tensor
    variance: Tensor
    usual_rate: Tensor
    usual_variance: Tensor
    pilot_times: Tensor
    code_times: Tensor
    symbol_times: Tensor

    @classmethod
    def of(cls, candidates: Candidates, correlation: Tensor, *, symbols: int, code_length: int) -> Self:
        """From the pilot ``correlation``, [L, L], whose first lag is the mean of exp(j·rate)."""

        def centred(count: int) -> Tensor:
            return torch.arange(count, dtype=torch.float64, device=correlation.device) - (count - 1) / 2

        lag, length = correlation.diagonal(-1).mean(), candidates.network.pilot_length
        rate, variance = lag.angle(), (-2 * lag.abs().log()).clamp(_NARROWEST, _WIDEST)
        pilot_times = centred(length) + (length - len(correlation)) / 2
        middle_of_data = pilot_times[-1] + (symbols * code_length + 1) / 2
        return cls(
            candidates,
            rate.expand(candidates.users.shape),
            variance.expand(candidates.users.shape),
            usual_rate=rate,
            usual_variance=variance,
            pilot_times=pilot_times,
            code_times=centred(code_length),
            symbol_times=middle_of_data + code_length * centred(symbols),
        )

    def as_detected(self, columns: Columns, coefficients: Tensor) -> Self:
        """With the rates of a detector's estimates for these ``columns``, [F, X, M]."""
        candidates, shapes = self.candidates, columns.shapes
        network = candidates.network
        by_shape = shapes.new_zeros(len(coefficients), network.n_links * len(shapes), coefficients.shape[2])
        by_shape.index_add_(1, columns.links * len(shapes) + columns.orders, coefficients.to(shapes.dtype))
        by_shape = by_shape.unflatten(1, (network.n_links, -1)) / network.link_scale.clamp(min=1e-150)[:, None, None]
        lag = (by_shape.conj() * (shapes[:, :-1].conj() @ shapes[:, 1:].T @ by_shape)).sum((2, 3))
        by_place = lag.gather(1, candidates.links.flatten(1)).view_as(candidates.gains) * (candidates.gains > 0)
        fused = torch.view_as_complex(candidates.fuse(torch.view_as_real(by_place)))
        return replace(self, rate=torch.where(fused != 0, fused.angle(), self.rate))

    def pilots(self, flat: Tensor) -> Tensor:
        """As they arrive, [F, U, L, K]."""
        return flat * phasors(self.pilot_times[:, None] * self.candidates.spread(self.rate)[:, :, None])

    def codes(self, flat: Tensor) -> Tensor:
        """As they arrive but for each symbol's `phases`, [F, U, S, K]."""
        return flat * phasors(self.code_times[:, None] * self.candidates.spread(self.rate)[:, :, None])

    @property
    def phases(self) -> Tensor:
        """exp(j·phase) at each symbol's middle, [J, F, C]."""
        return phasors(self.symbol_times[:, None, None] * self.rate)

    @property
    def phase_variances(self) -> Tensor:
        """[J, F, C]."""
        return self.symbol_times[:, None, None].square() * self.variance

    def from_pilots(self, look: PilotLook, pilots: Tensor, probability: Tensor) -> Self:
        """A step of Gauss-Newton from the rates that the ``pilots`` have. ``probability`` of activity is [F, C]."""
        derivatives = 1j * self.pilot_times[:, None] * pilots
        channels = look.channels.mean
        gradient = 2 * torch.linalg.vecdot(channels, derivatives.mH @ look.solved.score[0]).real
        information = 2 * squared(channels).sum(-1) * squared(look.solved.whitener[0] @ derivatives).sum(2)
        gradient, information = (probability * self.candidates.fuse(each) for each in (gradient, information))
        variance = (information + 1 / self.usual_variance).reciprocal()
        step = variance * (gradient + (self.usual_rate - self.rate) / self.usual_variance)
        return replace(self, rate=self.rate + _NEWTON_DAMPING * step, variance=variance)

    def from_symbols(self, matched: Tensor, energies: Tensor, constellation: Constellation) -> Self:
        """The likeliest rates, and the mean square of their errors.

        A point s, as it is turned, has the log-likelihood 2·Re(conj(s)·``matched``) - |s|²·``energies``, [J, F, C].
        """
        points, deviation = constellation.points, self.variance.sqrt()
        pilot_lengths = (len(self.symbol_times) * len(self.code_times)) / len(self.pilot_times) + 1
        count = min(2 * math.ceil(_TRIED_PER_PILOT * pilot_lengths / 2), _MOST_TRIED) + 1
        steps = torch.linspace(-_SPAN, _SPAN, count, dtype=deviation.dtype, device=deviation.device)
        rates = self.rate[..., None] + deviation[..., None] * steps
        scores = (-steps.square() / 2).expand_as(rates)
        for time, found, energy in zip(self.symbol_times, matched, energies, strict=True):
            turned = torch.view_as_real(found[..., None] * phasors(-time * rates))
            by_point = 2 * turned @ torch.view_as_real(points).T - energy[..., None, None] * squared(points)
            scores = scores + by_point.logsumexp(-1)
        posterior, spacing = scores.softmax(-1), deviation * 2 * _SPAN / (count - 1)
        # The mean of the highest peak alone, since another one turns the symbols onto other points.
        near = posterior * ((steps - steps[posterior.argmax(-1, keepdim=True)]).abs() < 2.5 * (steps[1] - steps[0]))
        rate = (near * rates).sum(-1) / near.sum(-1)
        variance = (posterior * (rates - rate[..., None]).square()).sum(-1)
        return replace(self, rate=rate, variance=torch.maximum(variance, spacing.square() / 12))
