"""One network: everything that stays fixed from frame to frame."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from unfolded_gamp.errors import require
from unfolded_gamp.hardware import CPU
from unfolded_gamp.system.activity import MarkovChain
from unfolded_gamp.system.links import ApTable, Links, ap_ranges, unit_spectrum
from unfolded_gamp.system.payload import Payload


@dataclass
class Deployment:
    """Pilots, gains, noise and activity statistics, in one consistent unit of power.

    Attributes:
        make_pilots: returns the [L, N] complex pilots. Called on first use; state evolution never does.
        gains: [N, APs] float64 for a range of APs, in or out of coverage, as the detector is told them.
        true_gains: [users, APs] for chosen users and a range of APs, as the channels are drawn.
        noise_variance: [U] float64, per received sample.
        pilot_energies: [N] squared pilot norms where they are not about 1.
        ap_positions, user_positions: [U, 2] and [N, 2] in metres, where known.
        origin: the split and index that seed what is drawn once per deployment.
        departures: the scenario's options that take its draws away from the paper's model.
        source: the deployment that signals are drawn from, if this one only tells the detector other statistics.
        pilot_correlation: C, [L, L] complex128 with a unit diagonal, as the detector is told it: a link's channel
            along the pilot has covariance gain·C. None is a constant channel.
        max_delay: D; the detector is told that a device may start up to D whole symbols late.
        extra_symbols: how many symbols are received after the pilot's L.
        payload: the data that follow the pilot, if any do.
    """

    n_users: int
    pilot_length: int
    antennas: int
    make_pilots: Callable[[], Tensor]
    gains: ApTable
    true_gains: Callable[[Tensor, slice], Tensor]
    links: Links
    noise_variance: Tensor
    chain: MarkovChain
    pilot_energies: Tensor | None = None
    ap_positions: Tensor | None = None
    user_positions: Tensor | None = None
    origin: tuple[str, int] = ("recording", 0)
    departures: tuple[str, ...] = ()
    source: "Deployment | None" = None
    pilot_correlation: Tensor | None = None
    max_delay: int = 0
    extra_symbols: int = 0
    payload: Payload | None = None

    @property
    def n_aps(self) -> int:
        return len(self.noise_variance)

    @property
    def received_length(self) -> int:
        return self.pilot_length + self.extra_symbols

    @property
    def device(self) -> torch.device:
        return self.noise_variance.device

    @cached_property
    def pilots(self) -> Tensor:
        return self.make_pilots()

    @cached_property
    def sample_dtype(self) -> torch.dtype:
        """complex64, unless the unit is so extreme that amplitudes would leave its range."""
        powers = torch.cat([self.noise_variance, self.links.gains.amax(0, keepdim=True)])
        return torch.complex64 if powers.log10().abs().max() < 30 else torch.complex128

    @cached_property
    def interference(self) -> Tensor:
        """[U]: mean power per sample from users outside each AP's coverage, Σ p_a·gain·‖a‖²/L."""
        return torch.cat([outside.sum(0) for outside in self._outside(self.chain.p_active)]) / self.pilot_length

    @cached_property
    def strongest_outsider(self) -> Tensor:
        """[U]: the largest gain·‖a‖² outside each AP's coverage."""
        ones = torch.ones(self.n_users, dtype=torch.float64, device=self.device)
        return torch.cat([outside.amax(0) for outside in self._outside(ones)])

    def _outside(self, weights: Tensor) -> Iterator[Tensor]:
        """[N, APs] for each range of APs: weight·gain·‖a‖², and 0 in coverage."""
        weights = weights * (1 if self.pilot_energies is None else self.pilot_energies)
        for aps in ap_ranges(self.n_aps):
            outside = self.gains(aps) * weights[:, None]
            inside = self.links.of_aps(aps)
            outside[self.links.users[inside], self.links.aps[inside] - aps.start] = 0
            yield outside

    @cached_property
    def fading_roots(self) -> Tensor:
        """[E, M, M] complex64: F with F·Fᴴ each link's covariance at unit power per antenna."""
        assert self.links.covariances is not None
        shares, directions = unit_spectrum(self.links.covariances.to(CPU, torch.complex128))
        return (directions * shares.sqrt()[:, None]).to(self.device, torch.complex64)

    @property
    def snr_db(self) -> float:
        """The median user's received power over the noise, on one antenna and symbol of its strongest AP."""
        links = self.links
        energies = 1 if self.pilot_energies is None else self.pilot_energies[links.users]
        by_link = links.gains * energies / (self.pilot_length * self.noise_variance[links.aps])
        best = by_link.new_zeros(self.n_users).scatter_reduce(0, links.users, by_link, "amax")
        return 10 * best[best > 0].median().log10().item()

    @property
    def strongest_aps(self) -> Tensor:
        """[N]: the AP that hears each user best over its noise, and 0 for a user that none covers."""
        links = self.links
        by_link = links.gains / self.noise_variance[links.aps]
        best = by_link.new_zeros(self.n_users).scatter_reduce(0, links.users, by_link, "amax")
        candidates = torch.where(by_link == best[links.users], links.aps, 0)
        return links.aps.new_zeros(self.n_users).scatter_reduce(0, links.users, candidates, "amax")

    def with_pilots(self, pilots: Any) -> Self:
        """The same network with other ``pilots``, [L, N], as they are: draws and networks are differentiable in them.

        The gains are for pilots of unit norm, or of the norms that the deployment's own have.
        """
        given = torch.as_tensor(pilots, device=self.device)
        expected = [self.pilot_length, self.n_users]
        require(list(given.shape) == expected, f"pilots has shape {list(given.shape)}; expected [L, N] = {expected}")
        require(given.isfinite().all(), "pilots holds NaN or Inf")
        given = given.resolve_conj().to(torch.promote_types(given.dtype, torch.complex64))
        energies = torch.view_as_real(given).double().square().sum((0, 2))
        source = None if self.source is None else self.source.with_pilots(given)
        return replace(self, make_pilots=lambda: given, pilot_energies=energies, source=source)

    def padded(self) -> Self:
        """With zeros after each pilot, up to the received length."""
        if not self.extra_symbols:
            return self
        pilots = torch.nn.functional.pad(self.pilots.T, (0, self.extra_symbols)).T
        return replace(self, make_pilots=lambda: pilots, pilot_length=len(pilots), extra_symbols=0)

    def without_pilots(self) -> Self:
        """A copy that lets go of the pilot matrix."""
        empty = torch.empty(self.pilot_length, 0, dtype=self.sample_dtype, device=self.device)
        return replace(self, make_pilots=lambda: empty, source=None)

    @property
    def uncovered_users(self) -> Tensor:
        """Indices of the users that no AP covers."""
        covered = self.links.users[self.links.gains > 0]
        return (torch.bincount(covered, minlength=self.n_users) == 0).nonzero()[:, 0]
