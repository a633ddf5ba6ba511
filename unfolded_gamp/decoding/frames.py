"""A batch of frames as both decoders take it, and what its pilots alone say."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import normalize

from unfolded_gamp.decoding.candidates import Candidates
from unfolded_gamp.decoding.linear_step import Directions, Factors, squared
from unfolded_gamp.decoding.pilots import Channels, PilotLook
from unfolded_gamp.decoding.ramps import Places, Ramps, worth_searching
from unfolded_gamp.decoding.samples import Samples
from unfolded_gamp.model.model import Model
from unfolded_gamp.system.payload import Constellation, Payload

# Linear steps on the pilots before any decoding. Phase ramps and an output channel need more.
_ROUNDS, _LONGER_ROUNDS = 3, 8
# The links of an AP whose direction counts: so many for each that is usually active, and some more.
_DIRECTED_FOR_EACH, _DIRECTED_SPARE, _MOST_DIRECTED = 1.5, 12, 128
# Long codes tell users apart themselves, so they get only so many over their length.
_DIRECTED_SAMPLES = 768
_TOLD_VARIANCE = 1e-6


class Pilots(NamedTuple):
    """What is known before the data are read.

    Attributes:
        evidence: [F, C], of activity.
        noise: [F, U], to be expected in the data, if they have the pilots' interference.
        look: the linear step that this comes from. None where the channels are told.
    """

    channels: Channels
    evidence: Tensor
    noise: Tensor
    ramps: Ramps | None
    look: PilotLook | None


@dataclass(frozen=True)
class Frames:
    """With what the detector has found.

    Attributes:
        pilots, codes: [F, U, L, K] and [F, U, S, K], as they were sent.
        active, llr, prior: [F, C]: the decisions, the log-odds, and those without the frame's own evidence.
        ramps: None where channels are constant.
        code_power: the mean power of a code's sample over that of a pilot's.
    """

    candidates: Candidates
    model: Model
    payload: Payload
    received: Samples
    data: Samples
    pilots: Tensor
    codes: Tensor
    active: Tensor
    llr: Tensor
    prior: Tensor
    ramps: Ramps | None
    code_power: float

    @cached_property
    def constellation(self) -> Constellation:
        return self.payload.constellation

    @cached_property
    def searched(self) -> Places:
        """The candidates whose ramps are sought in their symbols."""
        return worth_searching(self.candidates, self.active)

    def with_ramps(self, spread: float) -> Self:
        """Whose rates have this standard deviation about zero."""
        return replace(self, ramps=Ramps.of(self.candidates, self.payload, rate=0.0, variance=spread**2))

    def look(self, samples: Samples, factors: Factors, ramps: Ramps | None, probability: Tensor) -> Pilots:
        """One linear step on the pilots. ``probability`` of activity is [F, C]."""
        pilots = self.pilots if ramps is None else ramps.pilots(self.pilots)
        look = PilotLook.of(samples, pilots, factors, candidates=self.candidates, model=self.model)
        ramps = None if ramps is None else ramps.from_pilots(look, pilots, probability)
        samples = look.solved.samples
        noise = self.data.floor + (samples.noise - samples.floor) * self.code_power
        return Pilots(look.channels, look.evidence, noise, ramps, look)

    def from_pilots(self) -> Pilots:
        """The channels, with the activity as sure as the detector is of it."""
        probability = self.probability
        by_link = self.candidates.spread(probability)
        variance = by_link * self.candidates.gains
        antennas = self.received.alive.shape[-1]
        mean = self.pilots.new_zeros(*variance.shape, antennas)
        factors = Factors(mean[None], torch.stack([variance, variance], -1)[None])
        samples = self.received.at_first(variance.sum(-1) / self.pilots.shape[2])
        found = self.look(samples, factors, self.ramps, probability)
        for done in range(1, _ROUNDS if self.ramps is None and samples.output is None else _LONGER_ROUNDS):
            look = found.look
            assert look is not None
            factors = look.next_factors(look.channels, by_link)
            # The first factors were no estimate, and are not worth keeping.
            factors = factors if done == 1 else look.factors.towards(factors)
            found = self.look(look.solved.samples, factors, found.ramps, probability)
        return found

    def told(self, channels: Tensor, rates: Tensor | None) -> Pilots:
        """The true ``channels``, [F, E, M] in the input's units, and phase ramps, [N], in place of `from_pilots`."""
        candidates, links = self.candidates, self.candidates.links
        mean = channels.take_along_dim(links.flatten(1)[..., None], 1).unflatten(1, links.shape[1:])
        mean = mean.to(self.codes) / candidates.network.link_scale[links, None]
        mean = torch.where(candidates.gains[..., None] > 0, mean, 0) * self.data.alive[:, :, None]
        ramps = None
        if rates is not None:
            ramps = Ramps.of(candidates, self.payload, rate=0.0, variance=0.0)
            ramps = replace(ramps, rate=rates.double()[candidates.users])
        variance = torch.full_like(candidates.gains, _TOLD_VARIANCE)
        return Pilots(Channels(mean, variance), torch.zeros_like(self.llr), self.data.noise, ramps, look=None)

    @property
    def probability(self) -> Tensor:
        """Of activity, [F, C]. A user who is declared active has at least even odds."""
        return torch.where(self.active, self.llr.clamp(min=0), self.llr).sigmoid()

    @property
    def load(self) -> Tensor:
        """[F]: the bits that the active users send at a time, over the samples of all antennas that carry them."""
        samples = self.codes.shape[2] * self.data.alive.shape[-1] * self.candidates.network.n_aps
        return (self.probability * self.candidates.real).sum(1) * self.constellation.bits.shape[1] / samples

    def codes_under(self, ramps: Ramps | None) -> Tensor:
        return self.codes if ramps is None else ramps.codes(self.codes)

    def directions(self, channels: Channels) -> Directions:
        usual = self.candidates.network.blocks[0].most_active
        room = min(max(_DIRECTED_SAMPLES // self.codes.shape[2], 2 * _DIRECTED_SPARE), _MOST_DIRECTED)
        most = min(round(_DIRECTED_FOR_EACH * usual) + _DIRECTED_SPARE, room)
        return Directions(normalize(channels.mean, dim=-1, eps=1e-100), most)

    def unknown_symbols(self, channels: Channels, probability: Tensor) -> Factors:
        """Each z's prior moments, for a ``probability`` of activity by link, [F, U, K]."""
        variance = torch.stack([channels.variance + squared(channels.mean).sum(-1), channels.variance], -1)
        mean = channels.mean.new_zeros(()).expand(len(self.data.values), *channels.mean.shape)
        return Factors(mean, (probability[..., None] * variance)[None])

    def data_at_first(self, pilots: Pilots, factors: Factors) -> Samples:
        along, across = factors.variance[0].unbind(-1)
        variance = across + (along - across) / self.data.antennas[..., None]
        power = (variance * squared(self.codes).mean(2)).sum(-1)
        return replace(self.data, noise=pilots.noise).at_first(power)

    def misfit(self, noise: Tensor, pilots: Pilots) -> Tensor:
        """[F]: a ``noise`` that was learned over the one that the ``pilots`` expect, as a geometric mean of the APs."""
        ratios = (noise / pilots.noise).log()
        total = torch.stack([ratios.sum(1), torch.ones_like(ratios).sum(1)])
        return torch.div(*self.candidates.network.sum_over_ranks(total)).exp()
