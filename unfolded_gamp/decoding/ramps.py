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
# The likeliest candidates have their rates searched: so many for each detected user, and some more.
_SEARCHED_FOR_EACH, _SEARCHED_SPARE = 3, 32

# Some candidates, by their frames and their numbers. A mask would make the host wait for a GPU at every use.
Places = tuple[Tensor, ...]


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

    def from_symbols(self, matched: Tensor, energies: Tensor, constellation: Constellation, searched: Places) -> Self:
        """The likeliest rates of the ``searched`` candidates, and the mean square of their errors.

        The other arguments are those of `log_likelihoods`, [J, F, C].
        """
        pilot_lengths = (len(self.symbol_times) * len(self.code_times)) / len(self.pilot_times) + 1
        steps = grid(min(math.ceil(_TRIED_PER_PILOT * pilot_lengths / 2), _MOST_TRIED // 2), self.rate)
        rates = self.rate[searched][:, None] + self.variance[searched].sqrt()[:, None] * steps
        phases = self.symbol_times[:, None, None] * rates
        frames, numbers = searched
        scores = log_likelihoods(matched[:, frames, numbers], energies[:, frames, numbers], phases, constellation)
        posterior, spacing = (scores - steps.square() / 2).softmax(-1), rates[:, 1] - rates[:, 0]
        # The mean of the highest peak alone, since another one turns the symbols onto other points.
        near = posterior * ((steps - steps[posterior.argmax(-1, keepdim=True)]).abs() < 2.5 * (steps[1] - steps[0]))
        rate = (near * rates).sum(-1) / near.sum(-1)
        variance = torch.maximum((posterior * (rates - rate[:, None]).square()).sum(-1), spacing.square() / 12)
        return replace(
            self,
            rate=self.rate.index_put(searched, rate),
            variance=self.variance.index_put(searched, variance),
        )


def worth_searching(candidates: Candidates, active: Tensor) -> Places:
    """``active``, [F, C], are the detected users."""
    counts = _SEARCHED_SPARE + _SEARCHED_FOR_EACH * active.sum(1, keepdim=True)
    return ((torch.arange(active.shape[1], device=active.device) < counts) & candidates.real).nonzero(as_tuple=True)


def grid(each_side: int, like: Tensor) -> Tensor:
    """Steps in standard deviations."""
    return torch.linspace(-_SPAN, _SPAN, 2 * each_side + 1, dtype=like.dtype, device=like.device)


def log_likelihoods(matched: Tensor, energies: Tensor, phases: Tensor, constellation: Constellation) -> Tensor:
    """[K, G]: of K users' unknown symbols, if they arrive turned by each of G sequences of ``phases``, [J, K or 1, G].

    A point s, as it is turned, has the log-likelihood 2·Re(conj(s)·``matched``) - |s|²·``energies``, [J, K] each.
    """
    points, total = constellation.points, energies.new_zeros(())
    for found, energy, phase in zip(matched, energies, phases, strict=True):
        turned = torch.view_as_real(found[:, None] * phasors(-phase))
        by_point = 2 * turned @ torch.view_as_real(points).T - energy[:, None, None] * squared(points)
        total = total + by_point.logsumexp(-1)
    return total
