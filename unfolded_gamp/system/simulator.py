"""Seeded draws of deployments and of the signals in them (Section II of the paper)."""

import inspect
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.errors import InputError, require, require_choice
from unfolded_gamp.hardware import CPU, require_memory
from unfolded_gamp.system import geometry
from unfolded_gamp.system.activity import ACTIVITY_MODELS, MarkovChain
from unfolded_gamp.system.arrays import phasors
from unfolded_gamp.system.channels import ChannelModel, FadingProcess, drawing_ranges, told
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.front_end import FrontEnd
from unfolded_gamp.system.gain_errors import with_gain_errors
from unfolded_gamp.system.geometry import Sites
from unfolded_gamp.system.links import ApTable, Links, best_aps, strongest_coverage
from unfolded_gamp.system.own_pilots import OwnPilots
from unfolded_gamp.system.pilots import PILOT_FAMILIES
from unfolded_gamp.system.recording import Recording
from unfolded_gamp.system.scenario import DATA_FIELDS, TRAFFIC_KINDS, Scenario
from unfolded_gamp.system.seeding import SPLITS, host_generator, normal, uniform
from unfolded_gamp.system.selectivity import at_middle
from unfolded_gamp.system.sending import DataSource, with_payload
from unfolded_gamp.system.traffic.alarms import Alarms, places_of
from unfolded_gamp.system.traffic.base import Traffic, Trial
from unfolded_gamp.system.traffic.burst import Burst
from unfolded_gamp.system.traffic.log import FramedLog, TrafficLog
from unfolded_gamp.system.traffic.replay import Replay, longest_trial
from unfolded_gamp.system.traffic.timers import Timers

_EVERYONE = slice(None)
# Adjacent cells are 2·r0 apart and the next ring starts at 2√3·r0.
_ADJACENT_WITHIN = 2.5


@dataclass(frozen=True)
class Draw:
    """Signals and their truth. `Simulator.trials` puts [B, T] in front of each shape.

    Attributes:
        received: [U, L, M] complex.
        activity: [N] bool.
        link_channels: [E, M] complex, the entries of X on the links, at the pilot's middle.
        channels: [N, U, M] complex, all of X, only where asked for.
        data: [U, J·S, M] complex, the samples after the pilot, where the simulator `sends_data`.
        bits: [N, B] bool, what they carry. An inactive user's are false.
    """

    received: Tensor
    activity: Tensor
    link_channels: Tensor
    channels: Tensor | None = None
    data: Tensor | None = None
    bits: Tensor | None = None


class _Batch(NamedTuple):
    """Trials of ``length`` frames each in one deployment, and what they share."""

    simulator: "Simulator"
    deployment: Deployment
    model: ChannelModel
    traffic: Traffic | None
    front_end: FrontEnd
    length: int | None


# The batch that is being drawn. It is no argument of `Simulator.frames`, since an override would not pass that on.
_batch = ContextVar[_Batch | None]("batch", default=None)


@dataclass(frozen=True)
class _OwnFading(ChannelModel):
    """The channels of a subclass that overrides `Simulator._fading` or `Simulator._sine_of_arrival`."""

    simulator: "Simulator" = field(kw_only=True)

    def draw(self, users: Tensor, aps: slice, generator: torch.Generator) -> Tensor:
        return self.simulator._fading(self.deployment, users, aps, generator).to(self.deployment.device)

    def _bearings(self, users: Tensor, aps: slice) -> Tensor:
        return self.simulator._sine_of_arrival(self.deployment, users, aps).asin()


@dataclass(frozen=True)
class Simulator:
    """Draws that depend only on (seed, split, index), so on neither batching, order nor device.

    The CPU draws the random numbers, and settles what rounding could tip: positions, coverage and traffic. The
    ``device`` forms the signals, which therefore differ between devices by rounding alone.

    A subclass may override `deployment`, `frames` and `trials`. Every draw goes through `frames`.

    Attributes:
        sites: AP positions that replace the hexagonal grid.
        users: user positions that replace scattering.
        recording: gains, covariances, pilots, coverage and noise that replace the geometry altogether.
        unsurveyed: ``recording`` as it was stated, where a survey or a model has since replaced its statistics.
        log: who sent when, where ``scenario.traffic`` is a file.
        own_front_end: the impulses and clipping of a learned site, where the scenario sets none.
        gain_factors: a learned site's errors in the recording's gains, in dB, and their probabilities.
        one_site: every deployment is the one that `simulate` records, so only the trials differ.
    """

    scenario: Scenario
    seed: int = 0
    device: torch.device = CPU
    sites: Sites | None = None
    users: Sites | None = None
    recording: Recording | None = None
    unsurveyed: Recording | None = None
    log: TrafficLog | None = None
    own_front_end: FrontEnd | None = None
    gain_factors: tuple[Sequence[float], Sequence[float]] | None = None
    one_site: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.scenario.pilots, OwnPilots):
            require_choice("scenario.pilots", self.scenario.pilots, PILOT_FAMILIES)
        for name in ("sites", "users", "recording"):
            require(
                getattr(self.scenario, name) is None or getattr(self, name) is not None,
                f"a Simulator does not read scenario.{name} from its file; pass the scenario itself to ug.simulate, "
                f"ug.evaluate or ug.train, or give the Simulator its {name}",
            )
        require(
            self.scenario.log_file is None or self.log is not None,
            f"scenario.traffic={self.scenario.traffic} is not one of {', '.join(TRAFFIC_KINDS)}, and a Simulator does "
            "not read a log from its file; pass the scenario itself to ug.simulate, ug.evaluate or ug.train",
        )
        length = self.scenario.pilot_length if self.recording is None else len(self.recording.pilots)
        shortest = self.scenario.shortest_pilot or length
        require(shortest <= length, f"scenario.shortest_pilot={shortest} exceeds the pilots' {length} symbols")
        if self.recording is not None and not self.sends_data:
            for name in ("spreading_length", "modulation"):
                require(
                    getattr(self.scenario, name) is None,
                    f"scenario.{name}={getattr(self.scenario, name)} would have no effect: the recording has no data, "
                    "so it needs a scenario.data_symbols above 0",
                )

    @property
    def sends_data(self) -> bool:
        """Whether its scenario or its recording has data. A deployment's payload alone draws none."""
        return bool(self.scenario.data_symbols) or (self.recording is not None and self.recording.data is not None)

    def without_data(self) -> Self:
        """For work on the pilots alone. Their draws are the same, unless there is a delay spread."""
        if not self.sends_data:
            return self
        return replace(
            self,
            scenario=replace(self.scenario, **{name: getattr(Scenario, name) for name in DATA_FIELDS}),
            recording=self.recording and self.recording.without_data(),
            unsurveyed=self.unsurveyed and self.unsurveyed.without_data(),
        )

    @property
    def n_users(self) -> int:
        if self.recording is not None:
            return np.shape(self.recording.pilots)[1]
        if self.users is not None:
            return len(self.users.positions)
        return self._n_sites * self.scenario.users_per_cell

    @property
    def _n_sites(self) -> int:
        return geometry.hexagonal_cell_count(self.scenario.tiers) if self.sites is None else len(self.sites.positions)

    @property
    def framed_log(self) -> FramedLog | None:
        """The log in the scenario's frames, if that is its traffic."""
        if self.log is None or self.scenario.log_file is None:
            return None
        return self.log.framed(self.scenario.frame_s)

    def most_frames(self, split: str) -> int | None:
        """The longest trial that a split allows. None if there is no end, as with all traffic but a log."""
        require_choice("split", split, SPLITS)
        log = self.framed_log
        return None if log is None else longest_trial(log, self.n_users, split)

    @property
    def snr_db(self) -> float:
        """Per antenna and symbol, of a user at r0; in a recording, of the median user at its strongest AP."""
        scenario = self.scenario
        if scenario.snr_db is not None:
            return scenario.snr_db
        if self.recording is not None:
            return self.recording.deployment(self.device, self._strongest_aps).snr_db
        return 10 * math.log10(scenario.gain_at_r0 / scenario.pilot_length / scenario.noise_variance)

    def deployment(self, split: str = "test", index: int = 0) -> Deployment:
        if self.one_site:
            split, index = "recording", 0
        if self.recording is None:
            deployment = self._geometric_deployment(split, index)
        else:
            deployment = self._recorded_deployment(self.recording, split, index)
        if self.sends_data:
            deployment = with_payload(deployment, self.scenario, self._sequence_generator("codes", split, index))
        if (traffic := self.traffic(deployment)) is not None:
            deployment = replace(deployment, chain=traffic.chain().to(self.device))
        return self.told_the_truth(deployment) if self.scenario.known_covariances else deployment

    def traffic(self, deployment: Deployment) -> Traffic | None:
        """What stays fixed of the deployment's activity, such as its timers' periods. None if its chain says all."""
        scenario, n_users = self.scenario, deployment.n_users
        if scenario.traffic == "markov":
            return None
        if scenario.traffic == "burst":
            return Burst(n_users, scenario.frame_s)
        source = deployment.source or deployment
        split, index = source.origin
        generator = host_generator(CPU, self.seed, split, "devices", index)
        if (log := self.framed_log) is not None:
            return Replay.draw(log, n_users, generator)
        p_active = float(np.mean(np.asarray((self.recording or scenario).p_active, np.float64)))
        if scenario.traffic == "periodic":
            jitter, loss = scenario.timer_jitter, scenario.timer_loss
            return Timers.draw(n_users, generator, p_active=p_active, jitter=jitter, loss=loss)
        places = places_of(source.user_positions, n_users, generator)
        return Alarms.among(
            places, p_active=p_active, n_neighbours=scenario.alarm_neighbours, p_wake=scenario.alarm_wake
        )

    def told_the_truth(self, deployment: Deployment) -> Deployment:
        """The same deployment and draws, for a detector that knows every true gain, covariance and steady part."""
        return self.channel_model(deployment).told_the_truth()

    def told_the_drift(self, deployment: Deployment) -> Deployment:
        """The same deployment and draws, for a detector that knows the true pilot correlation and the largest delay."""
        model = self.channel_model(deployment)
        return told(deployment, pilot_correlation=model.pilot_correlation, max_delay=model.max_delay)

    def as_stated(self, deployment: Deployment) -> Deployment:
        """The same deployment and draws, for a detector that knows neither the truth nor a survey."""
        source = deployment.source or deployment
        if self.unsurveyed is None:
            return source
        stated = self.unsurveyed.deployment(self.device, self._strongest_aps)
        require(
            torch.equal(stated.links.pairs, source.links.pairs),
            "scenario.coverage=strongest chooses other links by the stated gains than by the surveyed ones, "
            "so the two cannot be compared; give the recording a coverage instead",
        )
        if self.scenario.snr_db is not None:
            stated = replace(stated, noise_variance=source.noise_variance)
        if self.scenario.traffic != "markov":
            stated = replace(stated, chain=source.chain)
        return replace(stated, source=source, payload=source.payload)

    def channel_model(self, deployment: Deployment) -> ChannelModel:
        source = deployment.source or deployment
        payload = source.payload if self.sends_data else None
        if not (self._overrides("_fading") or self._overrides("_sine_of_arrival")):
            return ChannelModel(self.scenario, source, self.seed, payload=payload)
        require(
            self.scenario.channel_memory in (0, 1) or not self._overrides("_fading"),
            f"{type(self).__name__}._fading draws each frame anew, so scenario.channel_memory must be 0 or 1",
        )
        return _OwnFading(self.scenario, source, self.seed, payload=payload, simulator=self)

    def _fading(self, deployment: Deployment, users: Tensor, aps: slice, generator: torch.Generator) -> Tensor:
        """[users, APs, M] with unit power per entry, for a subclass to override."""
        return ChannelModel.draw(self.channel_model(deployment), users, aps, generator)

    def _sine_of_arrival(self, deployment: Deployment, users: Tensor, aps: slice) -> Tensor:
        """[users, APs], for a subclass to override."""
        return ChannelModel(self.scenario, deployment, self.seed)._bearings(users, aps).sin()

    def _overrides(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Simulator, method)

    @property
    def _strongest_aps(self) -> int | None:
        return self.scenario.strongest_aps if self.scenario.coverage == "strongest" else None

    def _recorded_deployment(self, recording: Recording, split: str, index: int) -> Deployment:
        deployment = recording.deployment(self.device, self._strongest_aps)
        require(
            deployment.links.covariances is None or not self.scenario.is_directional,
            "the recording's or the survey's covariances already say how antennas are correlated; "
            "leave scenario.angular_spread_deg, .antenna_correlation and .rician_k unset",
        )
        require(
            deployment.links.steady is None or not self.scenario.steady_share,
            "the recording or the model already has each link's steady part; leave scenario.steady_share at 0",
        )
        if self.scenario.snr_db is not None:
            excess = 10 ** ((deployment.snr_db - self.scenario.snr_db) / 10)
            deployment = replace(deployment, noise_variance=deployment.noise_variance * excess)
        if self.gain_factors is not None:
            generator = host_generator(self.device, self.seed, split, "gain_factors", index)
            deployment = with_gain_errors(deployment, *self.gain_factors, generator)

        lognormal = partial(self._lognormal, split=split, index=index, n_users=deployment.n_users, device=self.device)

        def true_gains(users: Tensor, aps: slice) -> Tensor:
            gains = deployment.true_gains(users, aps)
            for purpose in ("shadowing", "gain_error"):
                gains = gains * lognormal(purpose, users=users, aps=aps)
            return gains

        return replace(deployment, true_gains=true_gains, origin=(split, index), departures=self._departures)

    @property
    def _departures(self) -> tuple[str, ...]:
        """The scenario's, and those that a learned site brings, by the names of the settings that would draw them."""
        own = self.own_front_end or FrontEnd()
        learned = {"gain_error_db": self.gain_factors, "impulse_rate": own.impulses, "clip_level": own.limits}
        names = [*self.scenario.departures, *(name for name, value in learned.items() if value is not None)]
        return tuple(dict.fromkeys(names))

    def frames(
        self, deployment: Deployment, split: str, trial: int, dense: bool = False, length: int | None = None
    ) -> Iterator[Draw]:
        """Consecutive frames, without end but for `most_frames`. Only active users are drawn, in and out of coverage.

        Args:
            length: how many will be taken. With it, a trial begins anywhere in a log's stretch, as those of `trials`
                do. Without it, it begins with the stretch.
        """
        batch = _batch.get()
        if batch is not None and length is None:
            length = batch.length
        if batch is None or batch.simulator is not self or batch.deployment is not deployment:
            batch = self._batch_of(deployment, length)
        return self._frames(batch, split=split, trial=trial, length=length, dense=dense)

    def _batch_of(self, deployment: Deployment, length: int | None) -> _Batch:
        model = self.channel_model(deployment)
        front_end = FrontEnd.of(self.scenario, model.deployment, self.own_front_end)
        return _Batch(self, deployment, model, self.traffic(deployment), front_end, length)

    def _frames(self, batch: _Batch, *, split: str, trial: int, length: int | None, dense: bool) -> Iterator[Draw]:
        def stream(purpose: str) -> torch.Generator:
            return host_generator(self.device, self.seed, split, purpose, trial)

        model, traffic, front_end = batch.model, batch.traffic, batch.front_end
        # Each departure from the paper has its own stream, so that it leaves every other draw as it is.
        generator, phases, selective = stream("trial"), stream("phase"), stream("selective")
        steady_phases, impulses, frame_lengths = stream("steady_phase"), stream("impulses"), stream("frame_length")
        source = None if model.payload is None else DataSource(model, front_end, stream)
        fadings = [FadingProcess(model, generator), *(FadingProcess(each, selective) for each in model.components)]
        deployment = model.deployment
        middle = 1 if model.shapes is None else at_middle(model.shapes[0])
        links, dtype = deployment.links, deployment.sample_dtype
        n_users, n_aps, antennas = deployment.n_users, deployment.n_aps, deployment.antennas
        noise_scale = deployment.noise_variance.sqrt().to(dtype.to_real())[:, None, None]
        if traffic is None:
            activities = ACTIVITY_MODELS[self.scenario.bursts](deployment.chain, n_users, generator)
        else:
            on_host = Trial(split, host_generator(CPU, self.seed, split, "traffic", trial), length)
            activities = (activity.to(self.device) for activity in traffic.activity(on_host))
        for activity in activities:
            users = activity.nonzero()[:, 0]
            row_of_user = activity.cumsum(0) - 1
            pilots = model.sent_pilots(users)
            for fading in fadings:
                fading.advance(users)
            turn = phasors(2 * torch.pi * uniform(phases, len(users), 1, 1)) if self.scenario.random_phase else None
            noise = noise_scale * normal(generator, n_aps, len(pilots), antennas, dtype=dtype)
            received = front_end.noise(noise, impulses)
            data = bits = None
            if source is not None:
                bits, symbols = source.packets(users)
                data = source.noise()
            link_channels = received.new_zeros(len(links), antennas)
            channels = received.new_zeros(n_users, n_aps, antennas) if dense else None
            for aps in drawing_ranges(n_aps):
                amplitude = deployment.true_gains(users, aps).sqrt().to(dtype.to_real())
                drawn = torch.stack([fading.at(aps) for fading in fadings])
                if model.steady is not None:
                    drawn = model.steady.mixed_with(drawn, users, aps, steady_phases)
                drawn = amplitude[..., None] * drawn
                if turn is not None:
                    drawn = drawn * turn.to(dtype)
                received[aps] += _superposed(pilots, drawn)
                if data is not None:
                    data[aps] += _superposed(symbols, drawn)
                drawn = drawn[0] * middle
                span = links.of_aps(aps)
                live = activity[links.users[span]].nonzero()[:, 0] + span.start
                link_channels[live] = drawn[row_of_user[links.users[live]], links.aps[live] - aps.start]
                if channels is not None:
                    channels[users, aps] = drawn
            yield Draw(
                received=front_end.observed(received, frame_lengths),
                activity=activity,
                link_channels=link_channels,
                channels=channels,
                data=None if data is None else front_end.clipped(data),
                bits=bits,
            )

    def trials(self, deployment: Deployment, split: str, trials: Iterable[int], frames: int) -> Draw:
        """Independent recordings of ``frames`` frames each, stacked as [B, T, ...]."""
        batch = self._batch_of(deployment, frames)
        draws = [draw for trial in trials for draw in self._first_frames(batch, split, trial, frames)]

        def stacked(name: str) -> Tensor:
            return torch.stack([getattr(draw, name) for draw in draws]).unflatten(0, (-1, frames))

        return Draw(**{name: stacked(name) for name in _stacked_fields(draws[0])})

    def long_trial(
        self, deployment: Deployment, split: str, trial: int, frames: int, *, from_start: bool = False
    ) -> Iterator[Draw]:
        """One of `trials`, frame by frame. Only a subclass with its own `trials` holds all frames at once.

        Args:
            from_start: it begins with a log's stretch, and not anywhere in it.
        """
        if self._overrides("trials"):
            whole = self.trials(deployment, split, [trial], frames)
            parts = {name: getattr(whole, name)[0] for name in _stacked_fields(whole)}
            return (Draw(**dict(zip(parts, frame, strict=True))) for frame in zip(*parts.values(), strict=False))
        return self._first_frames(self._batch_of(deployment, None if from_start else frames), split, trial, frames)

    def _first_frames(self, batch: _Batch, split: str, trial: int, count: int) -> Iterator[Draw]:
        """From `frames`, which sees the ``batch``. The caller of this generator does not."""
        context = copy_context()
        context.run(_batch.set, batch)
        stated: dict[str, Any] = {}
        if self._overrides("frames") and "length" in inspect.signature(self.frames).parameters:
            stated["length"] = batch.length
        draws = context.run(lambda: iter(self.frames(batch.deployment, split, trial, **stated)))
        for number in range(count):
            draw = context.run(next, draws, None)
            if draw is None:
                raise InputError(f"{type(self).__name__}.frames ended after {number} of the {count} frames of a trial")
            yield draw

    def _geometric_deployment(self, split: str, index: int) -> Deployment:
        scenario = self.scenario
        on_host = self._positions(split, index)
        aps, users = (positions.to(self.device) for positions in on_host)
        n_users = len(users)
        if isinstance(scenario.pilots, OwnPilots):
            columns = scenario.pilots.matrix.shape[1]
            require(
                columns == n_users,
                f"scenario.pilots={scenario.pilots} has pilots for {columns:,} users, but the network has {n_users:,}; "
                "change scenario.users_per_cell, or use scenario=cell",
            )

        def make_pilots() -> Tensor:
            if isinstance(scenario.pilots, OwnPilots):
                return scenario.pilots.matrix.to(self.device, copy=True)
            what = f"the pilot matrix of {n_users:,} users and {scenario.pilot_length:,} symbols"
            require_memory(16 * n_users * scenario.pilot_length, what, self.device)
            generator = self._sequence_generator("pilots", split, index)
            return PILOT_FAMILIES[scenario.pilots](scenario.pilot_length, n_users, generator).to(self.device)

        gains, true_gains = self._gains(aps, users, split, index)
        gains_on_host, _ = self._gains(*on_host, split, index)
        covered = self._coverage(*on_host, gains_on_host)
        links = Links.collect(len(aps), gains, lambda span: covered(span).to(self.device))
        require(len(links), "no user is within any AP's coverage; raise scenario.coverage_radius")
        return Deployment(
            n_users=n_users,
            pilot_length=scenario.pilot_length,
            antennas=scenario.antennas,
            make_pilots=make_pilots,
            gains=gains,
            true_gains=true_gains,
            links=links,
            noise_variance=aps.new_full((len(aps),), scenario.noise_variance),
            chain=MarkovChain.steady(scenario.p_active, scenario.p_stay, n_users).to(self.device),
            ap_positions=None if scenario.equal_gains else aps,
            user_positions=None if scenario.equal_gains else users,
            origin=(split, index),
            departures=scenario.departures,
        )

    def _gains(
        self, aps: Tensor, users: Tensor, split: str, index: int
    ) -> tuple[ApTable, Callable[[Tensor | slice, slice], Tensor]]:
        """`Deployment.gains` and `Deployment.true_gains`, on the device of the positions."""
        scenario = self.scenario
        lognormal = partial(self._lognormal, split=split, index=index, n_users=len(users), device=users.device)

        def true_gains(chosen: Tensor | slice, span: slice) -> Tensor:
            distance = geometry.distances(users[chosen], aps[span]).clamp(min=scenario.min_distance_m)
            gain = scenario.gain_at_1km * ((distance / 1000).log() * (-scenario.path_loss_slope_db / 10)).exp()
            return gain * lognormal("shadowing", users=chosen, aps=span)

        def gains(span: slice) -> Tensor:
            return true_gains(_EVERYONE, span) * lognormal("gain_error", users=_EVERYONE, aps=span)

        return gains, true_gains

    def _sequence_generator(self, purpose: str, split: str, index: int) -> torch.Generator:
        """For the pilots or the codes."""
        if self.scenario.pilot_seed is None:
            return host_generator(self.device, self.seed, split, purpose, index)
        # Those that `simulate` records with that seed, to the last bit.
        return host_generator(CPU, self.scenario.pilot_seed, "recording", purpose, 0)

    def _positions(self, split: str, index: int) -> tuple[Tensor, Tensor]:
        """Of the APs and the users, on the CPU."""
        scenario, sites, n_users = self.scenario, self.sites, self.n_users
        require_memory(600 * n_users, f"a network of {n_users:,} users", self.device)
        aps = geometry.hexagonal_sites(scenario.tiers, scenario.r0_m) if sites is None else sites.positions.cpu()
        if self.users is not None:
            return aps, self.users.positions.cpu()
        if scenario.equal_gains:
            return aps, aps.new_tensor([scenario.r0_m, 0]).expand(n_users, 2)
        generator = host_generator(CPU, self.seed, split, "users", index)
        return aps, geometry.scatter_users(
            aps,
            per_site=scenario.users_per_cell,
            r0=scenario.r0_m,
            min_distance=scenario.min_distance_m,
            hexagonal=sites is None,
            generator=generator,
        )

    def _coverage(self, aps: Tensor, users: Tensor, gains: ApTable) -> ApTable:
        scenario = self.scenario
        if scenario.equal_gains:
            return strongest_coverage(n_aps=1, gains=gains, count=1)
        if scenario.coverage == "strongest":
            return strongest_coverage(len(aps), gains, scenario.strongest_aps)
        origins, reach = users, scenario.coverage_radius * scenario.r0_m
        if scenario.coverage == "adjacent":
            home = best_aps(len(aps), lambda span: -geometry.distances(users, aps[span]), count=1)[:, 0]
            origins, reach = aps[home], _ADJACENT_WITHIN * scenario.r0_m
        return lambda span: geometry.distances(origins, aps[span]) <= reach

    def _lognormal(
        self,
        purpose: str,
        *,
        split: str,
        index: int,
        n_users: int,
        users: Tensor | slice,
        aps: slice,
        device: torch.device,
    ) -> Tensor | float:
        """[users, APs] factors that are fixed in a deployment. They are redrawn, not stored."""
        spread_db = getattr(self.scenario, f"{purpose}_db")
        if spread_db == 0:
            return 1.0
        columns = [
            normal(host_generator(CPU, self.seed, split, purpose, index, ap), n_users)
            for ap in range(aps.start, aps.stop)
        ]
        table = torch.stack(columns, dim=1).to(device)
        return 10 ** (table[users].double() * (spread_db / 10))


def _stacked_fields(draw: Draw) -> list[str]:
    """What a trial holds of each frame. A subclass's draws may have no data, whatever the scenario."""
    sent = [name for name in ("data", "bits") if getattr(draw, name, None) is not None]
    return ["received", "activity", "link_channels", *sent]


def _superposed(sent: Tensor, channels: Tensor) -> Tensor:
    """[APs, samples, M], of what is ``sent``, [samples, K·users], through ``channels``, [K, users, APs, M]."""
    return (sent @ channels.flatten(2).flatten(0, 1)).unflatten(1, channels.shape[2:]).transpose(0, 1)
