"""The MMSE estimate of the channels on the true support: the bound on NMSE in a comparison."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded_gamp.detectors.base import Detection, Detector, Observer
from unfolded_gamp.errors import InputError
from unfolded_gamp.evaluation.known_support import (
    Directed,
    Isotropic,
    Output,
    Samples,
    estimate_channels,
    working_entries,
)
from unfolded_gamp.gamp.output import added_noise
from unfolded_gamp.gamp.truncated import truncated_moments
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.model.output.levels import by_level, by_row, level_shares, mixed_posterior
from unfolded_gamp.system.channels import ChannelModel
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.front_end import FrontEnd, NoiseLevels
from unfolded_gamp.system.links import ap_ranges, unit_spectrum
from unfolded_gamp.system.selectivity import at_middle
from unfolded_gamp.system.simulator import Simulator

# The log-odds of a true decision, beyond any threshold.
_CERTAIN = 1e4
# Complex entries of the frames that are solved at once.
_CPU_ENTRIES, _GPU_ENTRIES = 2**19, 2**24
# The share of a link's gain in every direction, which the simulator also adds to a covariance of rank one.
_JITTER = 1e-10
# A sample this near the limit was clipped, and has since been rounded to single precision.
_AT_LIMIT = 1 - 1e-6
# The edge of a cell that has none. `truncated_moments` needs a finite one.
_OPEN_END = 1e30


class Oracle(Detector):
    """Told who is active, it decides without error, and estimates each frame's channels by their posterior mean.

    It knows all that stays fixed in a deployment: every user's true gain at every AP, in coverage or not; the links'
    covariances and steady parts; each device's own offsets and delay; and each AP's noise, impulse rate and clipping
    level. Missing symbols and dead antennas are left out. On Gaussian channels and noise this is the exact MMSE
    estimate. For steady parts, quantiser cells, clipping and impulses it is that of expectation propagation, in
    `known_support`.

    It is linear in a Rician direct path, takes users outside coverage for isotropic, and uses no other frame, as a
    detector that tracked ``channel_memory`` could. It knows nothing of a `Simulator` subclass's own draws.
    """

    name = "oracle"
    framewise = True
    uses_covariances = True
    models_drift = True

    def __init__(self) -> None:
        super().__init__(iterations=1, tolerance=0.0)

    def forward(
        self,
        network: Network,
        received: Tensor | Observation,
        *,
        prior: Tensor | None = None,
        observer: Observer | None = None,
    ) -> Detection:
        raise InputError("the oracle is told who is active, so it runs only in evaluate, with compare=[oracle]")

    @torch.no_grad()
    def estimate(
        self, simulator: Simulator, deployment: Deployment, network: Network, seen: Observation, activity: Tensor
    ) -> Detection:
        """For ``activity`` [B, T, N] bool. The ``network`` gives only the layout and the units of ``seen``."""
        model = simulator.channel_model(deployment)
        front_end = FrontEnd.of(simulator.scenario, model.deployment, simulator.own_front_end)
        truth = _Truth(model, model.told_the_truth(), front_end)
        by_frame = activity.flatten(0, 1)
        frames = seen.map(lambda values: values.flatten(1, 2)[:, :, None])
        estimates = torch.zeros(
            len(by_frame), network.n_links, deployment.antennas, dtype=deployment.sample_dtype, device=network.device
        )
        numbers = torch.arange(len(by_frame), device=network.device)
        for batch in numbers.split(truth.batch_size(by_frame)):
            for frame, link, channels in truth.estimates(network, frames.of_windows(batch), by_frame[batch]):
                estimates[batch[frame], link] = channels.to(estimates.dtype)
        llr = torch.where(activity, _CERTAIN, -_CERTAIN).to(network.dtype)
        return Detection.checked(
            network,
            llr,
            llr,
            estimates.unflatten(0, activity.shape[:2]),
            threshold=0.0,
            iterations=1,
            converged=activity.new_ones(len(activity)),
        )

    def describe(self) -> dict[str, Any]:
        return {"name": self.name}


@dataclass(frozen=True)
class _Truth:
    """How a deployment's signals are drawn. ``told`` has its true gains and its links' statistics."""

    model: ChannelModel
    told: Deployment
    front_end: FrontEnd

    @property
    def n_shapes(self) -> int:
        """S, the independent fadings that a channel along the pilot is made of."""
        return 1 if self.model.shapes is None else len(self.model.shapes)

    @property
    def is_static(self) -> bool:
        """Then a link's first shape is all steady, and the links' covariances say nothing of its other shapes."""
        return self.model.scenario.channel_memory == 1

    @property
    def is_directed(self) -> bool:
        return self.told.links.covariances is not None or self.told.links.steady is not None or self.is_static

    def batch_size(self, activity: Tensor) -> int:
        told = self.told
        columns = self.n_shapes * int(activity.sum(1).max())
        entries = working_entries(
            told.received_length, told.antennas, isotropic=columns, directed=columns * self.is_directed, alike=False
        )
        return max((_CPU_ENTRIES if activity.is_cpu else _GPU_ENTRIES) // entries, 1)

    def estimates(self, network: Network, seen: Observation, activity: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """For each AP, the frame, the link and the channel at the pilot's middle of all that is active there."""
        told, links = self.told, self.told.links
        users = _true_first(activity).contiguous()
        active = activity.gather(1, users)
        pilots = self.model.sent_pilots(users.flatten()).to(torch.complex128)
        pilots = pilots.unflatten(1, (self.n_shapes, *users.shape)).permute(2, 0, 1, 3).contiguous()  # [F, L, S, K]
        gains = torch.cat([told.gains(aps)[users] for aps in ap_ranges(told.n_aps)], 2) / told.noise_variance
        middle = 1 if self.model.shapes is None else at_middle(self.model.shapes[0])
        for row, ap in enumerate(network.aps.tolist()):
            span = links.of_aps(slice(ap, ap + 1))
            numbers = span.start + torch.searchsorted(links.users[span], users).clamp(max=span.stop - span.start - 1)
            linked = active & (links.users[numbers] == users)
            channels = self._at_one_ap(
                self._samples(seen.of_aps(slice(row, row + 1)), ap),
                pilots=pilots,
                gains=gains[..., ap] * active,
                numbers=numbers,
                linked=linked,
            )
            yield linked.nonzero()[:, 0], numbers[linked], channels * (middle * network.noise_scale[row])

    def _at_one_ap(self, samples: Samples, *, pilots: Tensor, gains: Tensor, numbers: Tensor, linked: Tensor) -> Tensor:
        """The first shape's x̂, [links, M], of those ``linked`` among K users, whose links are ``numbers``, [F, K]."""
        by_shape = gains[:, None].repeat(1, self.n_shapes, 1)
        if not self.is_directed:
            channels, _ = estimate_channels(samples, Isotropic(pilots.flatten(2), by_shape.flatten(1)), None)
            return channels[:, : gains.shape[1]][linked]
        shapes = 1 if self.is_static else self.n_shapes
        chosen = _true_first(linked)
        covariances, steady = self._link_statistics(numbers.gather(1, chosen), (gains * linked).gather(1, chosen))
        directed = Directed(
            pilots[:, :, :shapes].take_along_dim(chosen[:, None, None], 3).flatten(2),
            covariances.repeat(1, shapes, 1, 1),
            None if steady is None else torch.nn.functional.pad(steady, (0, 0, 0, (shapes - 1) * chosen.shape[1])),
        )
        by_shape[:, :shapes] *= ~linked[:, None]
        _, channels = estimate_channels(samples, Isotropic(pilots.flatten(2), by_shape.flatten(1)), directed)
        return channels[:, : chosen.shape[1]][linked.gather(1, chosen)]

    def _link_statistics(self, numbers: Tensor, gains: Tensor) -> tuple[Tensor, Tensor | None]:
        """The covariances, [F, X, M, M], and the steady parts, [F, X, M], of these links at these ``gains``, [F, X]."""
        links, antennas = self.told.links, self.told.antennas
        if links.covariances is None:
            stated = torch.eye(antennas, dtype=torch.complex128, device=gains.device).repeat(numbers.numel(), 1, 1)
        else:
            stated = links.covariances[numbers.flatten()].to(torch.complex128)
        shares, directions = (part.unflatten(0, numbers.shape) for part in unit_spectrum(stated))
        covariances = (directions * ((shares + _JITTER) * gains[..., None])[..., None, :]) @ directions.mH
        if self.is_static:
            steady = shares[..., -1]
        elif self.model.steady is not None and links.steady is not None:
            steady = torch.minimum(antennas * links.steady[numbers], shares[..., -1])
        else:
            return covariances, None
        return covariances, directions[..., -1] * (steady * gains).sqrt()[..., None]

    def _samples(self, seen: Observation, ap: int) -> Samples:
        """``seen`` is one AP's, with one frame in each window."""
        values = torch.view_as_complex(_by_frame(seen.samples))
        alive = _by_frame(seen.alive)[..., 0] > 0
        present = alive[..., :1] if alive.all() else alive
        present = present.expand(-1, values.shape[1], -1)
        if seen.weights is not None:
            present = present & (_by_frame(seen.weights)[..., 0] > 0)
        noise = values.real.new_ones(len(values), 1, 1)
        limits, impulses = self.front_end.limits, self.front_end.impulses
        if limits is not None:
            limits = _AT_LIMIT * limits[ap, :, None] / self.told.noise_variance[ap].sqrt()
        if seen.lower is not None and seen.upper is not None and impulses is None:
            return Samples(values, present, noise, _in_cells(_by_frame(seen.lower), _by_frame(seen.upper), limits))
        distortion = torch.as_tensor(added_noise(seen), dtype=noise.dtype, device=noise.device).view(-1, 1, 1)
        if limits is None and impulses is None:
            return Samples(values, present, noise + distortion)
        if limits is not None:
            # Compression moves a clipped value off the limit, by up to two deviations of its error.
            limits = limits - (2 * distortion[..., None]).sqrt()
        return Samples(values, present, noise + distortion, _behind_front_end(values, impulses, limits))


def _behind_front_end(values: Tensor, impulses: NoiseLevels | None, limits: Tensor | None) -> Output:
    """A real or imaginary part of ``values`` that reaches the ``limits`` has been clipped."""
    levels, parts = impulses or NoiseLevels((0.0,), (1.0,)), torch.view_as_real(values)
    sides = None if limits is None else parts.sign() * (parts.abs() >= limits)
    excess = 10 ** (parts.new_tensor(levels.levels_db) / 10) - 1
    log_weights = parts.new_tensor(levels.weights).log()

    def posterior(predicted: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        found = by_level(values, predicted, variance + by_row(excess, variance), sides)
        shares = level_shares(found.likelihood, log_weights, levels.shared)
        return mixed_posterior(found, shares, predicted, variance)

    return posterior


def _in_cells(lower: Tensor, upper: Tensor, limits: Tensor | None) -> Output:
    """Of a uniform quantiser, with cells [F, L, M, 2]. One that holds a clipping limit holds all that is beyond it."""
    if limits is not None:
        lower, upper = lower.where(lower > -limits, -_OPEN_END), upper.where(upper < limits, _OPEN_END)

    def posterior(predicted: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        centre, deviation = torch.view_as_real(predicted), (variance[..., None] / 2).sqrt()
        mean, spread = truncated_moments((lower - centre) / deviation, (upper - centre) / deviation)
        return torch.complex(*(centre + mean * deviation).unbind(-1)), variance * spread.mean(-1)

    return posterior


def _by_frame(values: Tensor) -> Tensor:
    """[1, F, 1, P, M, L] to [F, L, M, P], in double precision."""
    return values[0, :, 0].permute(0, 3, 2, 1).double().contiguous()


def _true_first(flags: Tensor) -> Tensor:
    """The places of each row's true ``flags``, in order, and then others up to the longest row's count, or 1."""
    return (~flags).to(torch.uint8).argsort(stable=True)[:, : max(int(flags.sum(1).max()), 1)]
