"""Small-scale fading: across an AP's antennas, from frame to frame, and within a frame."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from unfolded_gamp.errors import require
from unfolded_gamp.hardware import require_memory
from unfolded_gamp.system.arrays import exponential_correlation, mean_diagonal, outer, phasors, scattering_correlation
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.links import ap_ranges
from unfolded_gamp.system.payload import Payload
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.system.seeding import destination_of, host_generator, normal, uniform
from unfolded_gamp.system.selectivity import (
    LONGEST_PILOTS,
    delay_correlation,
    fading_shapes,
    offset_correlation,
    require_short_enough,
)
from unfolded_gamp.system.steady import DrawnSteady, StatedSteady

# Lets a correlation of rank one be factored, and is far below what complex64 resolves.
_JITTER = 1e-10


def drawing_ranges(n_aps: int) -> Iterator[slice]:
    """The APs that are drawn together. What a seed draws depends on them."""
    return ap_ranges(n_aps, width=24)


def told(deployment: Deployment, **statistics: Any) -> Deployment:
    """A copy that tells the detector other ``statistics``, and draws the same signals."""
    source = deployment.source or deployment
    return replace(deployment, make_pilots=lambda: deployment.pilots, source=source, **statistics)


@dataclass(frozen=True)
class ChannelModel:
    """The fading of one deployment, with unit mean power per entry. ``aps`` is one of `drawing_ranges`.

    ``component`` is (k,) for the fading of `shapes`[k], and empty for the first, which is all that a flat channel has.
    ``payload`` is the deployment's, where its data are drawn.
    """

    scenario: Scenario
    deployment: Deployment
    seed: int
    component: tuple[int, ...] = ()
    payload: Payload | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.scenario.delay_spread:
            require_short_enough(self.deployment.pilot_length)

    def draw(self, users: Tensor, aps: slice, generator: torch.Generator) -> Tensor:
        """[users, APs, M] complex64, independent of every earlier draw."""
        return self.with_direct_path(*self.draw_parts(users, aps, generator), users, aps)

    def draw_parts(self, users: Tensor, aps: slice, generator: torch.Generator) -> tuple[Tensor, Tensor | None]:
        """The scattered part, [users, APs, M], and the direct path's phase in turns, [users, APs, 1], if any."""
        shape = (len(users), aps.stop - aps.start)
        scattered = self._colour(normal(generator, *shape, self.deployment.antennas, dtype=torch.complex64), users, aps)
        turns = uniform(generator, *shape, 1) if self.scenario.rician_k else None
        return scattered, turns

    def with_direct_path(self, scattered: Tensor, turns: Tensor | None, users: Tensor, aps: slice) -> Tensor:
        if turns is None:
            return scattered
        k_factor = self.scenario.rician_k
        element = torch.arange(scattered.shape[-1], device=scattered.device)
        phase = (math.pi * (2 * turns + self._bearings(users, aps).sin()[..., None] * element)).float()
        return (scattered + torch.polar(torch.full_like(phase, math.sqrt(k_factor)), phase)) / math.sqrt(1 + k_factor)

    @cached_property
    def static_fading(self) -> Tensor:
        """[N, U, M]: the one draw that static channels keep. Like shadowing, it belongs to the deployment."""
        self.require_memory_per_pair(16)
        return self._draw_all(self._generator("static", *self.component))

    @cached_property
    def steady(self) -> DrawnSteady | StatedSteady | None:
        """The links' steady parts, which belong to the deployment too. None if all fade, or if nothing does."""
        scenario = self.scenario
        if not scenario.steady_share:
            return None if scenario.channel_memory == 1 else StatedSteady.of(self.deployment)
        self.require_memory_per_pair(24, "steady_share")
        generator, n_users = self._generator("steady"), self.deployment.n_users
        ranks = uniform(generator, n_users).argsort()
        shares = scenario.steady_share * (ranks < round(scenario.steady_users * n_users)).double()
        return DrawnSteady.along(self._draw_all(generator), shares)

    def _draw_all(self, generator: torch.Generator) -> Tensor:
        """[N, U, M]."""
        deployment = self.deployment
        users = torch.arange(deployment.n_users, device=deployment.device)
        parts = [self.draw(users, aps, generator) for aps in drawing_ranges(deployment.n_aps)]
        return torch.cat(parts, 1)

    def require_memory_per_pair(self, bytes_per_antenna: int, setting: str = "channel_memory") -> None:
        deployment = self.deployment
        size = deployment.n_users * deployment.n_aps * (deployment.antennas + 1) * bytes_per_antenna
        require_memory(size, f"scenario.{setting}, which keeps every user's channel to every AP,", deployment.device)

    @cached_property
    def shapes(self) -> Tensor | None:
        """[K, L]: what a link's response along the pilot is made of. None if it is flat, offsets aside."""
        return None if self.frame_shapes is None else self.frame_shapes[:, : self.deployment.pilot_length]

    @cached_property
    def frame_shapes(self) -> Tensor | None:
        """[K, L + J·S]: `shapes`, and how they go on through the data. A recording's own drift ends with the pilot."""
        deployment, correlation = self.deployment, self._fading_correlation
        if correlation is None:
            return None
        if self.payload is not None and deployment.pilot_correlation is None:
            length = deployment.pilot_length + self.payload.n_samples
            require(
                length <= LONGEST_PILOTS,
                f"scenario.delay_spread takes a matrix over all samples of a frame; the limit is {LONGEST_PILOTS:,}, "
                f"and the pilot and the data have {length:,}",
            )
            correlation = delay_correlation(self.scenario.delay_spread * length / deployment.pilot_length, length)
        return fading_shapes(correlation, deployment.pilot_length).to(deployment.device, deployment.sample_dtype)

    @cached_property
    def components(self) -> list["ChannelModel"]:
        """A model for each of `shapes` but the first. They fade alike, and independently."""
        if self.shapes is None:
            return []
        return [replace(self, component=(k,)) for k in range(1, len(self.shapes))]

    def sent_pilots(self, users: Tensor) -> Tensor:
        """[L, K·users]: the pilots as they arrive, for each of `shapes`. Offsets turn the phase about the middle."""
        deployment, length = self.deployment, self.deployment.pilot_length
        pilots = deployment.pilots.T[users].T.to(deployment.sample_dtype)
        if self.scenario.frequency_offset or self.scenario.timing_offset:
            time = (torch.arange(length, dtype=torch.float32, device=pilots.device) - (length - 1) / 2) / length
            cycles = self.frequency_offsets[users] - self.timing_offsets[users]
            pilots = pilots * phasors(2 * math.pi * time[:, None] * cycles).to(pilots.dtype)
        if self.shapes is not None:
            pilots = (self.shapes.T[..., None] * pilots[:, None]).flatten(1)
            users = users.repeat(len(self.shapes))
        if self.max_delay:
            sent = torch.arange(deployment.received_length, device=pilots.device)[:, None] - self.delays[users]
            pilots = pilots.gather(0, sent.clamp(0, length - 1)) * ((sent >= 0) & (sent < length))
        return pilots

    def sent_data(self, users: Tensor, symbols: Tensor) -> Tensor:
        """[J·S, K·users]: ``symbols`` [users, J] as they arrive, like `sent_pilots`. Sample i is the frame's L + i."""
        assert self.payload is not None
        length = self.deployment.pilot_length
        samples = (symbols.T[:, None] * self.payload.spreading[:, users]).flatten(0, 1)
        if self.phase_rates is not None:
            time = torch.arange(len(samples), dtype=torch.float64, device=samples.device) + (length + 1) / 2
            samples = samples * phasors(time[:, None] * self.phase_rates[users])
        samples = samples.to(self.deployment.sample_dtype)
        if self.frame_shapes is None:
            return samples
        return (self.frame_shapes[:, length:].T[..., None] * samples[:, None]).flatten(1)

    @cached_property
    def phase_rates(self) -> Tensor | None:
        """[N] float64 in radians a sample: the ramp of both offsets, which is 0 at the pilot's middle. None without."""
        if not (self.scenario.frequency_offset or self.scenario.timing_offset):
            return None
        return 2 * math.pi * (self.frequency_offsets - self.timing_offsets) / self.deployment.pilot_length

    @cached_property
    def frequency_offsets(self) -> Tensor:
        """[N], in cycles per pilot: uniform, and fixed in a deployment."""
        return (2 * uniform(self._generator("offset"), self.deployment.n_users) - 1) * self.scenario.frequency_offset

    @cached_property
    def timing_offsets(self) -> Tensor:
        """[N], likewise."""
        return (2 * uniform(self._generator("timing"), self.deployment.n_users) - 1) * self.scenario.timing_offset

    @cached_property
    def delays(self) -> Tensor:
        """[N] whole symbols, likewise. What falls past the received symbols is lost."""
        return (uniform(self._generator("delay"), self.deployment.n_users) * (self.max_delay + 1)).long()

    @property
    def max_delay(self) -> int:
        delay = max(self.scenario.max_delay, self.deployment.max_delay)
        length = self.deployment.pilot_length
        require(delay < length, f"scenario.max_delay={delay} must be below the pilot's {length} symbols")
        return delay

    @property
    def pilot_correlation(self) -> Tensor | None:
        """[L, L] complex128: C, with which a link's channel along the pilot has covariance gain·C. None if flat."""
        scenario, found = self.scenario, self._fading_correlation
        for largest in filter(None, (scenario.frequency_offset, scenario.timing_offset)):
            found = offset_correlation(largest, self.deployment.pilot_length) * (1 if found is None else found)
        return None if found is None else found.to(self.deployment.device)

    @cached_property
    def _fading_correlation(self) -> Tensor | None:
        """Of the scenario's delay spread and a recording's own drift, on the CPU."""
        own, spread = self.deployment.pilot_correlation, self.scenario.delay_spread
        if own is None and not spread:
            return None
        return delay_correlation(spread, self.deployment.pilot_length) * (1 if own is None else own.cpu())

    def told_the_truth(self) -> Deployment:
        """The deployment with its true gains, and its steady parts, and each link's E[x·xᴴ] unless that is gain·I."""
        deployment, scenario = self.deployment, self.scenario
        links = deployment.links
        static = self.static_fading if scenario.channel_memory == 1 else None
        everyone = torch.arange(deployment.n_users, device=deployment.device)

        def gains(aps: slice) -> Tensor:
            table = deployment.true_gains(everyone, aps)
            return table if static is None else table * static[:, aps].abs().double().square().mean(-1)

        antennas = deployment.antennas
        require_memory(64 * len(links) * antennas**2, f"the covariances of {len(links):,} links", deployment.device)
        link_gains, shapes = [], []
        for aps in drawing_ranges(deployment.n_aps):
            span = links.of_aps(aps)
            users, columns = links.users[span], links.aps[span] - aps.start
            link_gains.append(gains(aps)[users, columns])
            if static is not None:
                shapes.append(outer(static[users, links.aps[span]].to(torch.complex128)))
            elif links.covariances is not None:
                shapes.append(links.covariances[span].to(torch.complex128))
            elif scenario.is_directional:
                shapes.append(self._total_correlation(self._bearings(everyone, aps)[users, columns]))
        shape, steady = torch.cat(shapes) if shapes else None, links.steady if static is None else None
        if isinstance(self.steady, DrawnSteady):
            shape, steady = self.steady.of_links(links, shape)
        known = replace(links, gains=torch.cat(link_gains), covariances=None, steady=steady)
        if shape is not None and antennas > 1:
            power = mean_diagonal(shape)
            known = replace(known, covariances=shape * torch.where(power > 0, known.gains / power, 0)[:, None, None])
        return told(deployment, gains=gains, links=known)

    def _generator(self, purpose: str, *more: int) -> torch.Generator:
        split, index = self.deployment.origin
        return host_generator(self.deployment.device, self.seed, split, purpose, index, *more)

    def _colour(self, white: Tensor, users: Tensor, aps: slice) -> Tensor:
        if self.deployment.links.covariances is not None:
            return self._colour_links(white, users, aps)
        if self.scenario.angular_spread_deg is not None:
            correlation = self._scattered_correlation(self._bearings(users, aps))
            correlation.diagonal(dim1=-2, dim2=-1).add_(_JITTER)
            return (torch.linalg.cholesky(correlation).to(white.dtype) * white[..., None, :]).sum(-1)
        if self.scenario.antenna_correlation:
            return white @ torch.linalg.cholesky(self._scattered_correlation()).T.to(white.dtype)
        return white

    def _colour_links(self, white: Tensor, users: Tensor, aps: slice) -> Tensor:
        """By the links' own covariances. Outside coverage there are none."""
        chosen, rows, columns = self.deployment.links.among(users, aps)
        white[rows, columns] = (self.deployment.fading_roots[chosen] * white[rows, columns][:, None]).sum(-1)
        return white

    def _scattered_correlation(self, bearings: Tensor | None = None) -> Tensor:
        """With both models on, each path is blurred by the exponential one, so their entries multiply."""
        scenario, antennas = self.scenario, self.deployment.antennas
        exponential = exponential_correlation(scenario.antenna_correlation, antennas, self.deployment.device)
        if bearings is None or scenario.angular_spread_deg is None:
            return exponential
        local = scattering_correlation(bearings, math.radians(scenario.angular_spread_deg), antennas)
        return local * exponential if scenario.antenna_correlation else local

    def _total_correlation(self, bearings: Tensor) -> Tensor:
        direct = scattering_correlation(bearings, spread=0, antennas=self.deployment.antennas)
        k_factor = self.scenario.rician_k
        return (self._scattered_correlation(bearings) + k_factor * direct) / (1 + k_factor)

    def _bearings(self, users: Tensor, aps: slice) -> Tensor:
        """[users, APs] in radians. Every array faces east. Without positions they are drawn, once for a seed."""
        deployment = self.deployment
        if deployment.user_positions is None or deployment.ap_positions is None:
            generator = host_generator(deployment.device, self.seed, "recording", "angle", aps.start)
            return 2 * math.pi * uniform(generator, deployment.n_users, aps.stop - aps.start)[users]
        offset = deployment.user_positions[users, None] - deployment.ap_positions[aps]
        return torch.atan2(offset[..., 1], offset[..., 0])


class FadingProcess:
    """One trial's fading. For each frame call `advance`, and then `at` for every range of APs.

    With ρ = ``channel_memory``, frames Δ apart have correlation ρ^Δ: the scattered part is Gauss-Markov, and the direct
    path's phase walks. A channel is drawn only when its user is active, from where it last stood.
    """

    def __init__(self, model: ChannelModel, generator: torch.Generator) -> None:
        self.model = model
        self.generator = generator
        self.memory = model.scenario.channel_memory
        deployment, device = model.deployment, destination_of(generator)
        self.users = torch.empty(0, dtype=torch.int64, device=device)
        self._kept = torch.zeros(deployment.n_users, 1, 1, dtype=torch.float64, device=device)
        if 0 < self.memory < 1:
            model.require_memory_per_pair(8)
            pairs = deployment.n_users, deployment.n_aps
            self._scattered = torch.zeros(*pairs, deployment.antennas, dtype=torch.complex64, device=device)
            self._turns = torch.zeros(*pairs, 1, dtype=torch.float64, device=device)

    def advance(self, users: Tensor) -> None:
        """Begin a frame in which ``users``, ascending, are active."""
        self._kept[self.users] = 1
        self._kept *= self.memory
        self.users = users

    def at(self, aps: slice) -> Tensor:
        """[users, APs, M]."""
        users, kept = self.users, self._kept[self.users]
        if self.memory == 0:
            return self.model.draw(users, aps, self.generator)
        if self.memory == 1:
            return self.model.static_fading[users, aps]
        fresh, turns = self.model.draw_parts(users, aps, self.generator)
        scattered = kept.float() * self._scattered[users, aps] + (1 - kept.square()).sqrt().float() * fresh
        self._scattered[users, aps] = scattered
        if turns is not None:
            step = (-2 * kept.log()).sqrt() / (2 * math.pi) * normal(self.generator, *turns.shape)
            turns = torch.where(kept > 0, self._turns[users, aps] + step, turns)
            self._turns[users, aps] = turns
        return self.model.with_direct_path(scattered, turns, users, aps)
