"""What the frames have shown of each link while its user was active. All that is learned of links comes from these."""

import math
from dataclasses import dataclass, fields, replace
from typing import Self

import torch
from torch import Tensor

from unfolded_gamp.detectors.inference import Beliefs
from unfolded_gamp.layout.block import ANTENNA, PART
from unfolded_gamp.model.channel.gain_mixture import GainMixturePrior
from unfolded_gamp.model.channel.isotropic import IsotropicPrior
from unfolded_gamp.model.channel.rayleigh import is_rayleigh

# A user less likely than this to be active is taken in only some frames, with this weight. A threshold would keep the
# weak links that faded upwards, which would then look stronger and steadier than they are.
_LEAST_WEIGHT = 0.25
# Where most bursts are long, frames within them are missed. A device that never stops is cut into bursts, or nothing of
# it could be held out.
_LONGEST_GAP, _LONGEST_BURST = 4, 48
# Multiples of these, less their whole parts, spread evenly over frames and users.
_BY_FRAME, _BY_USER = (math.sqrt(5) - 1) / 2, math.sqrt(2) - 1


def as_learned(beliefs: Beliefs, mixture: GainMixturePrior | None) -> Beliefs:
    """With the evidence of the very prior that is being learned, whatever the detector's own is.

    Under any other, the estimates would not settle: a prior that expects less than the gain draws in noise, which
    lowers the gain.
    """
    layer, _ = beliefs.plan.layer(0)
    rayleigh = layer.recipe_prior if is_rayleigh(layer.recipe_prior) else IsotropicPrior()
    return beliefs.judged_by(rayleigh if mixture is None else mixture.in_layer(0, rayleigh))


@dataclass(frozen=True)
class Sightings:
    """S extrinsic estimates r = x + CN(0, τ·I), in the input's units. Each link's are in the order of their frames.

    Attributes:
        links, frames: [S] int64.
        weights: [S] float64, the probability that the user was active.
        estimates: r, [S, M] complex128.
        variances: τ, [S] float64.
    """

    links: Tensor
    frames: Tensor
    weights: Tensor
    estimates: Tensor
    variances: Tensor

    @classmethod
    def none(cls, antennas: int, device: torch.device) -> Self:
        numbers, reals = (torch.zeros(0, dtype=dtype, device=device) for dtype in (torch.int64, torch.float64))
        return cls(numbers, numbers, reals, reals.to(torch.complex128).view(0, antennas), reals)

    @classmethod
    def of(cls, beliefs: Beliefs, frames: Tensor) -> Self:
        """Of the windows' frames that have a number in ``frames``, [B, T]. The others have a negative one."""
        network, by_block = beliefs.network, []
        for block, extrinsic in zip(network.blocks, beliefs.extrinsics, strict=True):
            mean = beliefs.state.step.by_antenna(block, extrinsic.mean)
            active = block.gather(beliefs.state.llr).sigmoid() * (block.gains > 0)
            active = active * beliefs.seen.has_signal[block.rows]
            variance = extrinsic.variance.mean(ANTENNA, keepdim=True).expand_as(active)
            by_block.append([block.unranked(values) for values in (mean, variance, active)])
        mean, variance, active = (network.by_column(each).flatten(0, 1) for each in zip(*by_block, strict=True))

        links, scale = torch.arange(network.n_links, device=network.device), network.column_scale.double()
        active, frames = active[:, 0, 0].double() * (frames.flatten() >= 0)[:, None], frames.flatten()
        if network.columns is not None:
            # A link is measured on its first shape, whose gain is the link's times that shape's share.
            columns = network.columns
            links, scale, active = (
                columns.links,
                scale / columns.shares[columns.orders].sqrt(),
                active * columns.leading,
            )
        chance = (frames[:, None].double() * _BY_FRAME + (network.link_users[links] + 0.5).double() * _BY_USER) % 1
        places, taken = (active > _LEAST_WEIGHT * chance).nonzero().unbind(1)
        found = cls(
            links=network.link_numbers[links[taken]],
            frames=frames[places],
            weights=active[places, taken].clamp(min=_LEAST_WEIGHT),
            estimates=torch.complex(*mean[places, :, :, taken].double().unbind(PART - 2)) * scale[taken, None],
            variances=variance[places, 0, 0, taken] * scale[taken].square(),
        )
        # A window whose numbers overflowed says nothing.
        return found.only(found.estimates.isfinite().all(1) & found.variances.isfinite() & (found.variances > 0))

    def __len__(self) -> int:
        return len(self.links)

    def __add__(self, later: Self) -> Self:
        return type(self)(*(torch.cat([getattr(self, each.name), getattr(later, each.name)]) for each in fields(self)))

    def only(self, chosen: Tensor) -> Self:
        return type(self)(*(getattr(self, each.name)[chosen] for each in fields(self)))

    def over(self, gains: Tensor) -> Self:
        """In units of the links' ``gains``, [E]."""
        own = gains[self.links]
        return replace(self, estimates=self.estimates * own.rsqrt()[:, None], variances=self.variances / own)

    def by_link(self, values: Tensor, n_links: int) -> Tensor:
        """Sums [S, ...] to [E, ...]."""
        return values.new_zeros(n_links, *values.shape[1:]).index_add_(0, self.links, values)

    def ranks(self, keys: Tensor) -> tuple[Tensor, Tensor]:
        """Each one's place among its link's by rising ``keys``, and how many that link has. All are [S]."""
        order = keys.argsort(stable=True)
        order = order[self.links[order].argsort(stable=True)]
        counts = torch.bincount(self.links)
        return order.argsort() - (counts.cumsum(0) - counts)[self.links], counts[self.links]

    def bursts(self) -> Tensor:
        """[S]: a number for each run of a link's sightings, rising with the link and then with the frames."""
        order = (self.links * (self.frames.max() + 1) + self.frames).argsort()
        links, frames = self.links[order], self.frames[order]
        starts = torch.ones_like(links, dtype=torch.bool)
        same_link, gaps = links.diff() == 0, frames.diff()
        are_long = 2 * (gaps[same_link] == 1).sum() > same_link.sum()
        starts[1:] = ~same_link | (gaps > torch.where(are_long, _LONGEST_GAP, 1))
        since_start = frames - frames[starts][starts.cumsum(0) - 1]
        starts[1:] |= (since_start // _LONGEST_BURST).diff() > 0
        return (starts.cumsum(0) - 1)[order.argsort()]

    def followed_by(self, later: Self, most: int) -> Self:
        """With only the latest of each link, if it has more than ``most``."""
        both = self + later
        if not len(later):
            return both
        crowded = (torch.bincount(both.links) > most)[both.links]
        kept = torch.ones_like(crowded)
        kept[crowded] = both.only(crowded).ranks(-both.frames[crowded])[0] < most
        return both.only(kept)

    def thinned(self, count: int) -> Self:
        """At most so many of each link, from all over its frames."""
        return self.only(self.ranks((self.frames.double() * _BY_USER).frac())[0] < count)

    def padded(self, length: int) -> list[Tensor]:
        """Its tensors with ``length`` rows, of which the last have no weight."""
        tensors = [getattr(self, each.name) for each in fields(self)]
        return [torch.cat([values, values.new_zeros(length - len(self), *values.shape[1:])]) for values in tensors]

    @classmethod
    def unpadded(cls, tensors: list[Tensor], device: torch.device) -> Self:
        whole = cls(*(values.to(device) for values in tensors))
        return whole.only(whole.weights > 0)
