"""What a survey keeps of its frames, what it has learned from them, and how that is put to use."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.errors import counted, require
from unfolded_gamp.learning.drift.summary import changing_power
from unfolded_gamp.system.recording import Recording

# Gains and pilots that went through another precision or a text file still agree this well.
SAME = 0.02
# A user who was surely active in fewer frames keeps what was stated: false alarms could account for those.
FEWEST_FRAMES = 3
# A link was seen well enough if its frames alone give its gain to within this standard error.
_ENOUGH_DB = 1.0


@dataclass(frozen=True)
class Sums:
    """All that a survey keeps of its frames; those of separate frames add. Powers are over each link's stated gain.

    In a frame, a link's extrinsic estimate is r = x + CN(0, S), and its user is active with probability w. The frame's
    weight is ω = ((gain + σ²)/(gain + ν))², with ν the mean diagonal of S and σ² the noise. That is the inverse
    variance of r·rᴴ, on a scale that hardly moves while the gain is being learned.

    Attributes:
        weight: [E], Σ w·ω.
        squared_weight: [E], Σ w·ω².
        noise: [E], Σ w·ω·ν.
        moment: [E, M, M] complex, Σ w·ω·(r·rᴴ - S).
        transitions: [N, 2, 2], the expected number of steps from inactive or active to inactive or active.
        sure_frames: [N], the frames in which the user was surely active.
    """

    weight: Tensor
    squared_weight: Tensor
    noise: Tensor
    moment: Tensor
    transitions: Tensor
    sure_frames: Tensor

    @classmethod
    def empty(cls, n_links: int, n_users: int, antennas: int, device: torch.device) -> Self:
        zeros = partial(torch.zeros, dtype=torch.float64, device=device)
        return cls(
            weight=zeros(n_links),
            squared_weight=zeros(n_links),
            noise=zeros(n_links),
            moment=zeros(n_links, antennas, antennas, dtype=torch.complex128),
            transitions=zeros(n_users, 2, 2),
            sure_frames=zeros(n_users),
        )

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))

    def to(self, device: torch.device) -> Self:
        return type(self)(*(getattr(self, field.name).to(device) for field in fields(self)))

    @property
    def frames(self) -> Tensor:
        """[E]: how many equally good active frames the sums are worth."""
        return (self.weight.square() / self.squared_weight).nan_to_num(0)

    def means(self) -> tuple[Tensor, Tensor]:
        """The sample covariance of x, [E, M, M], which may be indefinite, and the mean ν, [E]."""
        share = torch.where(self.weight > 0, self.weight.reciprocal(), 0)
        return self.moment * share[:, None, None], self.noise * share


@dataclass(frozen=True)
class Survey:
    """NumPy arrays in the recording's units, with indices from 0.

    Attributes:
        sizes: N, U, L and M.
        links: [E, 2], user and AP.
        stated_gains, gains: [E].
        covariances: [E, M, M] complex, or None if all are gain·I.
        seen: [E] bool, whether the link's user was active often enough. The other links keep what was stated.
        gain_error_db: [E], the standard error that the frames alone leave on each gain; infinite if not seen.
        p_active, p_stay: [N], or None if the stated ones explain the recording as well.
        sums: what a later survey continues from.
        frame_digests: one number for each frame surveyed, so that none counts twice.
        pilot_sketch: [2, N] complex, which recognises the pilots.
        pilot_correlation: [L, L] complex, or None if the channels were taken for constant along the pilot.
        gain_scale_db: what was added to the recording's gains to give ``stated_gains``.
    """

    sizes: tuple[int, ...]
    links: np.ndarray
    stated_gains: np.ndarray
    gains: np.ndarray
    covariances: np.ndarray | None
    seen: np.ndarray
    gain_error_db: np.ndarray
    p_active: np.ndarray | None
    p_stay: np.ndarray | None
    sums: Sums
    frame_digests: np.ndarray
    pilot_sketch: np.ndarray
    pilot_correlation: np.ndarray | None = None
    gain_scale_db: float = 0.0

    def __repr__(self) -> str:
        return "Survey of " + "\n".join(self.lines())

    def plot(self) -> Any:
        """A Matplotlib figure of the stated against the learned gains."""
        from unfolded_gamp.learning.survey.plot import plot_gains  # Matplotlib takes a while to import

        title = f"Survey of {counted(self.n_frames, 'frame')}"
        return plot_gains(self.stated_gains, self.gains, seen=self.seen, enough=self._seen_enough, title=title)

    def lines(self) -> list[str]:
        """What was found, in words."""
        n_users, n_aps, length, antennas = self.sizes
        enough, links = self._seen_enough, counted(len(self.links), "link")
        sizes = [counted(self.n_frames, "frame"), counted(n_users, "user"), counted(n_aps, "AP")]
        leaning = counted(int((self.seen & ~enough).sum()), "weaker or rarer one leans", "weaker or rarer ones lean")
        rare = counted(int((self.sums.sure_frames < FEWEST_FRAMES).sum()), "user was", "users were")
        unseen = counted(int((~self.seen).sum()), "link keeps", "links keep")
        lines = [
            f"{', '.join(sizes)}, L={length}, M={antennas}, {links}",
            f"Saw enough of {enough.sum():,} of {links} (gain within {_ENOUGH_DB:g} dB); {leaning} on the others",
            f"{rare} active in fewer than {FEWEST_FRAMES} frames; {unseen} what was stated",
        ]
        if self.gain_scale_db:
            lines.append(f"The stated gains were first moved by {self.gain_scale_db:+.1f} dB")
        if self.pilot_correlation is not None:
            lines.append(f"Drift along the pilot: {changing_power(self.pilot_correlation)}")
        if self.seen.any():
            lines += [*self._link_lines(enough if enough.any() else self.seen), self._activity_line()]
        return lines

    def _link_lines(self, chosen: np.ndarray) -> Iterator[str]:
        *_, antennas = self.sizes
        change = 10 * np.log10(self.gains[chosen] / self.stated_gains[chosen])
        if change.any():
            yield f"Gains: learned minus stated is {change.mean():+.1f} dB on average, spread {change.std():.1f} dB"
        else:
            yield "Gains: as stated"
        if self.covariances is not None:
            powers = np.linalg.eigvalsh(self.covariances[chosen])
            share = np.median(powers[:, -1] / powers.sum(1))
            yield f"Covariances: a link's strongest direction has {share:.0%} of its power (median; 1/M is none)"
        elif antennas > 1:
            yield "Covariances: no clear directions, so every link is taken as gain·I"

    def _activity_line(self) -> str:
        if self.p_active is None or self.p_stay is None:
            return "Activity: no clear departure from the stated or pooled statistics"
        ranges = []
        for name, values in (("p_active", self.p_active), ("p_stay", self.p_stay)):
            low, high = np.percentile(values, [5, 95])
            ranges.append(f"{name} {low:.3g} to {high:.3g}")
        return f"Activity: {', '.join(ranges)} (5% to 95% of the users)"

    @property
    def _seen_enough(self) -> np.ndarray:
        return self.gain_error_db <= _ENOUGH_DB

    @property
    def n_frames(self) -> int:
        return len(self.frame_digests)

    def check_network(self, recording: Recording) -> Recording:
        """Refuse a recording with other sizes, pilots or stated gains. It may already hold the learned gains.

        Returns it with `gain_scale_db` added, if its gains lack that.
        """
        recording = recording.in_full_shapes()
        another = "the survey is of another network"
        require_same_pilots(recording, self.sizes, self.pilot_sketch, refusal=another)
        gains = recording.gains[tuple(self.links.T)]
        factor = 10 ** (self.gain_scale_db / 10)
        if self.gain_scale_db and np.allclose(gains * factor, self.stated_gains, rtol=SAME, atol=0):
            return recording.scale_gains(factor)
        stated, learned = (np.isclose(gains, own, rtol=SAME, atol=0) for own in (self.stated_gains, self.gains))
        require(
            stated.all() or learned.all(),
            f"{another}: on {(~stated).sum():,} of {len(gains):,} links, the recording states other gains than it did",
        )
        return recording

    def applied_to(self, recording: Recording, keep: Collection[str] = ()) -> Recording:
        """A checked recording of the same network, with the learned statistics in place of its own.

        Args:
            keep: ``p_active`` or ``p_stay``, if the recording's chain is to stay, as when the user has set it.
        """
        recording = self.check_network(recording)
        pairs, gains = tuple(self.links.T), recording.gains.astype(np.float64)
        gains[pairs] = self.gains
        correlation = recording.pilot_correlation if self.pilot_correlation is None else self.pilot_correlation
        surveyed = replace(recording, gains=gains, pilot_correlation=correlation, surveyed=True)
        if self.covariances is not None or recording.has_covariances:
            surveyed = replace(surveyed, covariances=None, link_covariances=self._covariances_for(recording))
        if self.p_active is not None and not {"p_active", "p_stay"} & set(keep):
            surveyed = replace(surveyed, p_active=self.p_active, p_stay=self.p_stay)
        return surveyed

    def _covariances_for(self, recording: Recording) -> np.ndarray:
        """On the recording's links, which may be more or fewer than were surveyed."""
        *_, antennas = self.sizes
        pairs, identity = recording.link_pairs, np.eye(antennas, dtype=np.complex128)
        stated = recording.has_covariances
        found = recording.covariances_of(*pairs) if stated else recording.gains[pairs][:, None, None] * identity
        own = self.gains[:, None, None] * identity if self.covariances is None else self.covariances
        wanted, held = (np.ravel_multi_index(each, recording.gains.shape) for each in (pairs, tuple(self.links.T)))
        _, theirs, ours = np.intersect1d(wanted, held, assume_unique=True, return_indices=True)
        found[theirs] = own[ours]
        return found


def require_same_pilots(recording: Recording, sizes: tuple[int, ...], sketch: np.ndarray, *, refusal: str) -> None:
    """And the same `network_sizes`."""
    own = network_sizes(recording)
    require(
        own == sizes,
        f"{refusal}: its users, APs, pilot symbols and antennas number {list(sizes)}, and the recording's {list(own)}",
    )
    gap = np.linalg.norm(sketch_pilots(recording.pilots) - sketch, axis=0)
    differing = gap > SAME * np.linalg.norm(recording.pilots, axis=0)
    users = counted(differing.sum(), "user")
    require(not differing.any(), f"{refusal}: the pilots of {users} differ from the recording's")


def network_sizes(recording: Recording) -> tuple[int, ...]:
    return (*recording.gains.shape, len(recording.pilots), recording.received.shape[3])


def sketch_pilots(pilots: np.ndarray) -> np.ndarray:
    """Each pilot's products with two fixed chirps of unit norm."""
    symbols, rates = np.arange(1, len(pilots) + 1), np.sqrt([2, 3])
    return (np.exp(1j * rates[:, None] * symbols**2) / np.sqrt(len(pilots))).astype(np.complex64) @ pilots
