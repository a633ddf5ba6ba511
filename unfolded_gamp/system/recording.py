"""Received pilots together with what a detector must know about them."""

import reprlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.errors import InputError, require
from unfolded_gamp.hardware import CPU, require_memory
from unfolded_gamp.system.activity import MarkovChain
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.drift import check_delay, checked_correlation
from unfolded_gamp.system.links import Links, ap_ranges, strongest_coverage
from unfolded_gamp.system.own_pilots import warn_if_gradient_is_lost
from unfolded_gamp.system.payload import Payload, modulation_named, unspread

DATA_KEYS = ("data", "spreading", "modulation", "bits")


class Frames(Protocol):
    """An array whose first axis is time. A long one stays in its file and is read frame by frame."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __iter__(self) -> Iterator[np.ndarray]: ...


@dataclass
class Recording:
    """NumPy arrays in any consistent unit. `unfolded_gamp.detect` checks their shapes and values.

    Attributes:
        pilots: [L, N] complex, any column norm.
        received: [T, U, L, M] complex, ``received[t, u] = pilots @ X + noise``.
        gains: [N, U], the variance of an active user's entry of X.
        noise_variance: scalar or [U]; None to learn it.
        p_active, p_stay: scalar or [N]; None to learn them.
        coverage: [N, U] bool; None for every link with a positive gain.
        activity: [T, N] bool, the truth, for scoring only.
        channels: [T, N, U, M] complex, the true X, for scoring only.
        link_channels: [T, E, M], the true X on the links alone, ordered by AP and then by user.
        ap_positions, user_positions: [U, 2] and [N, 2] in metres, for the map.
        covariances: [N, U, M, M] complex, E[x·xᴴ] of an active user's row of X, in the unit of ``gains``. The mean
            of a diagonal replaces that gain. A matrix of zeros stands for gain·I.
        link_covariances: [E, M, M], the same on the links alone, in the order of `link_pairs`. On those links they
            win over ``covariances``.
        pilot_correlation: C, [L, L] complex: E[h[l]·conj(h[l'])] of a link's channel along the pilot, over its gain.
            None for a constant channel, or to learn it.
        max_delay: D, the most whole symbols that a device starts late. ``received`` may then have up to L + D symbols.
        surveyed: true where a survey has supplied the statistics. It is not kept in files.
        link_steady: [E], in the order of `link_pairs`: the share of each link's power that is steady; see `Links`.
        data: [T, U, J·S, M] complex, the samples after the pilot: J symbols, each S samples in a row.
        spreading: [S, N] complex, each user's code, in the units of ``pilots``. None for S = 1 at a pilot's power.
        modulation: of the data: ``bpsk``, ``qpsk`` or ``16qam``, mapped as in TS 38.211.
        bits: [T, N, B] bool, the truth, for scoring only. Those of an inactive user are not read.
    """

    pilots: np.ndarray
    received: Frames
    gains: np.ndarray
    noise_variance: Any = None
    p_active: Any = None
    p_stay: Any = None
    coverage: np.ndarray | None = None
    activity: Frames | None = None
    channels: Frames | None = None
    link_channels: Frames | None = None
    ap_positions: np.ndarray | None = None
    user_positions: np.ndarray | None = None
    covariances: np.ndarray | None = None
    link_covariances: np.ndarray | None = None
    pilot_correlation: np.ndarray | None = None
    max_delay: int | None = None
    surveyed: bool | None = None
    link_steady: np.ndarray | None = None
    data: Frames | None = None
    spreading: np.ndarray | None = None
    modulation: str | None = None
    bits: Frames | None = None

    def __post_init__(self) -> None:
        if isinstance(self.pilots, Tensor):
            warn_if_gradient_is_lost("Recording.pilots", self.pilots)
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(self, name, value.numpy(force=True))

    def __repr__(self) -> str:
        held = {name: value for name, value in vars(self).items() if value is not None}
        parts = [
            f"{name} {list(value.shape)}" if getattr(value, "shape", ()) else f"{name}={reprlib.repr(value)}"
            for name, value in held.items()
        ]
        return f"Recording({', '.join(parts)})"

    @classmethod
    def of_deployment(cls, deployment: Deployment, received: Frames, **truth: Any) -> Self:
        """What a detector is told of a deployment. The format asks for full [N, U] tables."""
        shape = (deployment.n_users, deployment.n_aps)
        links = deployment.links
        payload = None if truth.get("data") is None else deployment.payload
        require_memory(9 * shape[0] * shape[1], f"the gains of a recording, of shape {list(shape)},")
        gains, coverage = np.empty(shape), np.zeros(shape, bool)
        for aps in ap_ranges(deployment.n_aps):
            gains[:, aps] = deployment.gains(aps).cpu().numpy()
        coverage[tuple(links.pairs.T.cpu().numpy())] = True

        def array(values: Tensor | None) -> Any:
            return None if values is None else values.cpu().numpy()

        def compact(values: Tensor) -> Any:
            return values[0].item() if (values == values[0]).all() else array(values)

        return cls(
            pilots=array(deployment.pilots),
            received=received,
            gains=gains,
            noise_variance=compact(deployment.noise_variance),
            p_active=compact(deployment.chain.p_active),
            p_stay=compact(deployment.chain.p_stay),
            coverage=coverage,
            ap_positions=array(deployment.ap_positions),
            user_positions=array(deployment.user_positions),
            link_covariances=array(links.covariances),
            link_steady=array(links.steady),
            pilot_correlation=array(deployment.pilot_correlation),
            max_delay=deployment.max_delay or None,
            spreading=None if payload is None else array(payload.spreading),
            modulation=None if payload is None else payload.modulation,
            **truth,
        )

    @property
    def n_frames(self) -> int:
        return self.received.shape[0]

    @property
    def unknowns(self) -> list[str]:
        """The statistics that must be learned or given before detection."""
        return [name for name in ("p_active", "p_stay", "noise_variance") if getattr(self, name) is None]

    @property
    def has_covariances(self) -> bool:
        return self.covariances is not None or self.link_covariances is not None

    @property
    def link_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The user and the AP of each link in the recording's own coverage, [E] each, by AP and then by user."""
        aps, users = np.nonzero((self.gains > 0 if self.coverage is None else self.coverage).T)
        return users, aps

    def true_channels(self, links: Links) -> Iterator[np.ndarray] | None:
        """Each frame's true X on ``links``, [E, M]. None without truth, or if ``link_channels`` is of other links."""
        pairs = links.pairs.cpu().numpy().T
        users, aps = pairs
        if self.channels is not None:
            return (frame[users, aps] for frame in self.channels)
        if self.link_channels is None or self.link_channels.shape[1] != len(links):
            return None
        # ``strongest_aps`` may choose as many links as the recording's own coverage has, but not the same.
        own_users, own_aps = self.link_pairs
        if len(own_users) == len(links) and not np.array_equal((own_users, own_aps), pairs):
            return None
        return iter(self.link_channels)

    def without_data(self) -> Self:
        return replace(self, data=None, spreading=None, modulation=None, bits=None)

    def scale_gains(self, factor: float) -> Self:
        """A copy whose gains and covariances are ``factor`` times as large."""
        powers = {name: getattr(self, name) for name in ("gains", "covariances", "link_covariances")}
        return replace(self, **{name: value * factor for name, value in powers.items() if value is not None})

    def deployment(self, device: torch.device = CPU, strongest_aps: int | None = None) -> Deployment:
        """The network behind the recording. ``strongest_aps`` replaces its coverage."""
        if self.unknowns:
            raise InputError(f"the recording has no {' or '.join(self.unknowns)}")
        return self.in_full_shapes()._deployment(device, strongest_aps)

    def in_full_shapes(self) -> Self:
        """With one gain, or one for each user of a single AP, written out as [N, U]."""
        pilots = np.asarray(self.pilots)
        received = self.received if hasattr(self.received, "shape") else np.asarray(self.received)
        require(pilots.ndim == 2, f"pilots has shape {list(pilots.shape)}; expected [L, N]")
        require(len(received.shape) == 4, f"received has shape {list(received.shape)}; expected [T, U, L, M]")
        n_users, n_aps = pilots.shape[1], received.shape[1]
        shape = (n_users, n_aps)

        def table(name: str) -> np.ndarray:
            values = np.asarray(getattr(self, name))
            require(values.dtype.kind in "biuf" and np.isfinite(values).all(), f"{name} must hold finite real numbers")
            if values.shape == (n_users,) and n_aps == 1:
                return values[:, None]
            require(
                values.size == 1 or values.shape == shape,
                f"{name} has shape {list(values.shape)}; expected one number, or [N, U] = {list(shape)}",
            )
            return np.broadcast_to(values.reshape(()), shape) if values.size == 1 else values

        require(
            np.size(self.noise_variance) in (1, n_aps),
            f"noise_variance has shape {list(np.shape(self.noise_variance))}; expected one number, or [U={n_aps}]",
        )
        coverage = None if self.coverage is None else table("coverage")
        return replace(self, pilots=pilots, received=received, gains=table("gains"), coverage=coverage)

    def _deployment(self, device: torch.device, strongest_aps: int | None) -> Deployment:
        n_users, n_aps = self.gains.shape
        length = len(self.pilots)
        check_delay(self.max_delay or 0, length, self.received.shape[2])
        correlation = None if self.pilot_correlation is None else checked_correlation(self.pilot_correlation, length)
        n_links = int(np.count_nonzero(self.gains if self.coverage is None else self.coverage))
        require_memory(9 * self.gains.size + 64 * n_links + self.pilots.nbytes, "the recording's network", device)

        def tensor(values: Any, dtype: Any = np.float64) -> Tensor:
            return torch.from_numpy(np.array(values, dtype=dtype, order="C")).to(device)

        table = tensor(self.gains)
        pilots = tensor(self.pilots.T, np.result_type(self.pilots.dtype, np.complex64)).T
        pieces = np.array_split(self.pilots, range(4096, n_users, 4096), 1)
        energies = tensor(np.concatenate([np.square(np.abs(piece), dtype=np.float64).sum(0) for piece in pieces]))
        mask = table > 0 if self.coverage is None else tensor(self.coverage, bool)

        def gains(aps: slice) -> Tensor:
            return table[:, aps]

        def own_coverage(aps: slice) -> Tensor:
            return mask[:, aps]

        noise = tensor(np.broadcast_to(np.ravel(self.noise_variance), n_aps))
        if strongest_aps is None:
            links = Links.collect(n_aps, gains, own_coverage)
        else:
            strongest = strongest_coverage(n_aps, gains, count=strongest_aps, noise_variance=noise)
            links = Links.collect(n_aps, gains, strongest)
        if self.has_covariances:
            link_users, link_aps = links.pairs.T.cpu().numpy()
            links = links.with_covariances(torch.from_numpy(self.covariances_of(link_users, link_aps)))
            table[links.users, links.aps] = links.gains
        if self.link_steady is not None:
            links = replace(links, steady=tensor(self.steady_of(*links.pairs.T.cpu().numpy())))
        require((links.gains > 0).any(), "gains: no link in coverage has a positive gain")
        return Deployment(
            n_users=n_users,
            pilot_length=length,
            antennas=self.received.shape[3],
            make_pilots=lambda: pilots,
            gains=gains,
            true_gains=lambda users, aps: table[users, aps],
            links=links,
            noise_variance=noise,
            chain=MarkovChain.steady(self.p_active, self.p_stay, n_users).to(device),
            pilot_energies=energies,
            ap_positions=None if self.ap_positions is None else tensor(self.ap_positions),
            user_positions=None if self.user_positions is None else tensor(self.user_positions),
            pilot_correlation=None if correlation is None else correlation.to(device),
            max_delay=int(self.max_delay or 0),
            extra_symbols=self.received.shape[2] - length,
            payload=self._payload(energies),
        )

    def _payload(self, pilot_energies: Tensor) -> Payload | None:
        if self.data is None:
            return None
        spreading = unspread(pilot_energies, len(self.pilots))
        if self.spreading is not None:
            spreading = torch.from_numpy(np.array(self.spreading, np.complex128, order="C", ndmin=2)).to(
                spreading.device
            )
        n_users, shape = (
            len(pilot_energies),
            list(self.data.shape if hasattr(self.data, "shape") else np.shape(self.data)),
        )
        require(
            spreading.shape[1:] == (n_users,) and len(spreading),
            f"spreading has shape {list(spreading.shape)}; expected [S, N={n_users}]",
        )
        require(
            len(shape) == 4 and shape[2] and shape[2] % len(spreading) == 0,
            f"data has shape {shape}; expected [T, U, J·S, M] with S={len(spreading)}",
        )
        return Payload(spreading, modulation_named(self.modulation), symbols=shape[2] // len(spreading))

    def covariances_of(self, users: np.ndarray, aps: np.ndarray) -> np.ndarray:
        """[pairs, M, M], with zeros where the recording has none."""
        shape = (len(users), self.received.shape[3], self.received.shape[3])
        require_memory(48 * int(np.prod(shape)), f"the links' covariances, of shape {list(shape)},")
        found = np.zeros(shape, np.complex128)
        if self.covariances is not None:
            found[:] = self.covariances[users, aps]
        if self.link_covariances is not None:
            rows = self._link_rows(users, aps)
            found[rows >= 0] = self.link_covariances[rows[rows >= 0]]
        return found

    def steady_of(self, users: np.ndarray, aps: np.ndarray) -> np.ndarray:
        """[pairs], with zeros where the recording has none."""
        if self.link_steady is None:
            return np.zeros(len(users))
        rows = self._link_rows(users, aps)
        return np.where(rows >= 0, self.link_steady[rows], 0.0)

    def _link_rows(self, users: np.ndarray, aps: np.ndarray) -> np.ndarray:
        """Each pair's place in `link_pairs`, or -1."""
        row, pairs = np.full(self.gains.shape, -1, np.int32), self.link_pairs
        row[pairs] = np.arange(len(pairs[0]))
        return row[users, aps]
