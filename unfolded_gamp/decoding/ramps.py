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
from unfolded_gamp.system.payload import Constellation, Payload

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
    usual_rate: float
    usual_variance: float
    pilot_times: Tensor
    code_times: Tensor
    symbol_times: Tensor

    @classmethod
    def of(cls, candidates: Candidates, payload: Payload, *, rate: float, variance: float, late: int = 0) -> Self:
        """With the usual ``rate`` and ``variance``. ``late`` samples are received between the pilot and the data."""

        def centred(count: int) -> Tensor:
            return torch.arange(count, dtype=torch.float64, device=candidates.users.device) - (count - 1) / 2

        variance, code_length = min(max(variance, _NARROWEST), _WIDEST), len(payload.spreading)
        pilot_times = centred(candidates.network.pilot_length) + late / 2
        return cls(
            candidates,
            pilot_times.new_full(candidates.users.shape, rate),
            pilot_times.new_full(candidates.users.shape, variance),
            usual_rate=rate,
            usual_variance=variance,
            pilot_times=pilot_times,
            code_times=centred(code_length),
            symbol_times=pilot_times[-1] + (payload.n_samples + 1) / 2 + code_length * centred(payload.symbols),
        )

    @classmethod
    def under(cls, correlation: Tensor, candidates: Candidates, payload: Payload) -> Self:
        """The first lag of a pilot ``correlation``, [L, L], is the mean of exp(j·rate)."""
        lag = correlation.diagonal(-1).mean() if len(correlation) > 1 else correlation[0, 0]
        late = candidates.network.pilot_length - len(correlation)
        return cls.of(candidates, payload, rate=lag.angle().item(), variance=-2 * lag.abs().log().item(), late=late)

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
        steps, rates, scores = self._tried(matched, energies, constellation)
        posterior, spacing = scores.softmax(-1), rates[..., 1] - rates[..., 0]
        # The mean of the highest peak alone, since another one turns the symbols onto other points.
        near = posterior * ((steps - steps[posterior.argmax(-1, keepdim=True)]).abs() < 2.5 * (steps[1] - steps[0]))
        rate = (near * rates).sum(-1) / near.sum(-1)
        variance = (posterior * (rates - rate[..., None]).square()).sum(-1)
        return replace(self, rate=rate, variance=torch.maximum(variance, spacing.square() / 12))

    def evidence(self, matched: Tensor, energies: Tensor, constellation: Constellation) -> Tensor:
        """[F, C]: ln of the same symbols' likelihood under any of the rates, over that under ``rate`` itself."""
        steps, _, scores = self._tried(matched, energies, constellation)
        return scores.logsumexp(-1) - (-steps.square() / 2).logsumexp(0) - scores[..., len(steps) // 2]

    def _tried(self, matched: Tensor, energies: Tensor, constellation: Constellation) -> tuple[Tensor, Tensor, Tensor]:
        """The steps from ``rate`` in deviations, [G]; and those rates and their log-posteriors, [F, C, G]."""
        points = constellation.points
        pilot_lengths = (len(self.symbol_times) * len(self.code_times)) / len(self.pilot_times) + 1
        count = min(2 * math.ceil(_TRIED_PER_PILOT * pilot_lengths / 2), _MOST_TRIED) + 1
        steps = torch.linspace(-_SPAN, _SPAN, count, dtype=self.rate.dtype, device=self.rate.device)
        rates = self.rate[..., None] + self.variance.sqrt()[..., None] * steps
        scores = (-steps.square() / 2).expand_as(rates)
        for time, found, energy in zip(self.symbol_times, matched, energies, strict=True):
            turned = torch.view_as_real(found[..., None] * phasors(-time * rates))
            by_point = 2 * turned @ torch.view_as_real(points).T - energy[..., None, None] * squared(points)
            scores = scores + by_point.logsumexp(-1)
        return steps, rates, scores
