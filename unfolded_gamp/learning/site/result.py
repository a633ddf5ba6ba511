"""What has been learned of one site, and how that is put to use."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from unfolded_gamp.errors import counted, require
from unfolded_gamp.learning.base import PARTS, Verdict
from unfolded_gamp.learning.survey.result import SAME, require_same_pilots
from unfolded_gamp.model.model import Model
from unfolded_gamp.system.recording import Recording


@dataclass(frozen=True)
class SiteModel:
    """A `Model`, and the values of the one network that it was learned on. NumPy arrays, in the recording's units.

    Attributes:
        sizes: N, U, L and M.
        pilot_sketch: [2, N] complex, which recognises the pilots.
        links: [E, 2], user and AP, from 0, by AP and then by user.
        stated_gains: [E], as the recording had them, and 1 if it had none.
        gain_scale_db: what is added to the recording's gains on all other links.
        gains: [E].
        covariances: [E, M, M] complex, or None if all are gain·I.
        steady: [E], the share of each link's power that is steady, or None if all links fade.
        sightings: [E], how many frames each link was learned from.
        noise_variance: [U].
        p_active, p_stay: [N].
        pilot_correlation: [L, L] complex, or None for channels that are constant along the pilot.
        model: the parts that suit any network.
        verdicts: what was tried, and what was kept.
        n_frames: how many it was learned from.
    """

    sizes: tuple[int, ...]
    pilot_sketch: np.ndarray
    links: np.ndarray
    stated_gains: np.ndarray
    gain_scale_db: float
    gains: np.ndarray
    covariances: np.ndarray | None
    steady: np.ndarray | None
    sightings: np.ndarray
    noise_variance: np.ndarray
    p_active: np.ndarray
    p_stay: np.ndarray
    pilot_correlation: np.ndarray | None
    model: Model = field(default_factory=Model)
    verdicts: tuple[Verdict, ...] = ()
    n_frames: int = 0

    def __repr__(self) -> str:
        return "\n".join(self.lines())

    def plot(self) -> Any:
        """A Matplotlib figure of what was learned."""
        from unfolded_gamp.learning.site.plot import plot_site  # Matplotlib takes a while to import

        return plot_site(self)

    @property
    def kept(self) -> list[str]:
        """The names of the parts for which what was learned is in use."""
        return [verdict.part for verdict in self._in_order() if verdict.kept]

    def lines(self) -> list[str]:
        """What was found and kept, in words."""
        lines = [f"Model learned from {counted(self.n_frames, 'frame')}"]
        for verdict in self._in_order():
            if verdict.kept:
                gain = "" if verdict.nats is None else f" ({verdict.nats:+,.0f} nats on held-out frames)"
                lines.append(f"  {verdict.part.capitalize()}: {verdict.words}{gain}")
        if others := [verdict.part for verdict in self._in_order() if not verdict.kept]:
            lines.append(f"  Nothing better was found for: {', '.join(others)}")
        return lines

    def _in_order(self) -> list[Verdict]:
        return sorted(self.verdicts, key=lambda verdict: PARTS.index(verdict.part))

    def stated_table(self) -> np.ndarray:
        """[N, U]: the stated gains, for a recording of this network that has none."""
        table = np.full(self.sizes[:2], float((self.stated_gains == 1).all()))
        table[tuple(self.links.T)] = self.stated_gains
        return table

    def check_network(self, recording: Recording) -> None:
        """Refuse a recording with other sizes, pilots or stated gains. It may already hold the learned gains."""
        another = "the model is of another network"
        require_same_pilots(recording, self.sizes, self.pilot_sketch, refusal=another)
        stated, learned = (self._same_gains(recording, own) for own in (self.stated_gains, self.gains))
        require(
            stated.all() or learned.all(),
            f"{another}: on {(~stated).sum():,} of {len(stated):,} links, the recording states other gains than it did",
        )

    def _same_gains(self, recording: Recording, gains: np.ndarray) -> np.ndarray:
        return np.isclose(recording.gains[tuple(self.links.T)], gains, rtol=SAME, atol=0)

    def applied_to(self, recording: Recording, keep: Collection[str] = ()) -> Recording:
        """A checked recording of the same network, with this site's values and links in place of its own.

        Args:
            keep: the settings that the user has given, such as ``p_active``. Their values in the recording stay.
        """
        recording = recording.in_full_shapes()
        self.check_network(recording)
        scale = 10 ** (self.gain_scale_db / 10) if self._same_gains(recording, self.stated_gains).all() else 1.0
        gains = recording.gains.astype(np.float64) * scale
        gains[tuple(self.links.T)] = self.gains
        values: dict[str, Any] = {"pilot_correlation": self.pilot_correlation}
        if not {"p_active", "p_stay"} & set(keep):
            values |= {"p_active": self.p_active, "p_stay": self.p_stay}
        if not {"noise_variance", "noise_variance_db"} & set(keep):
            values["noise_variance"] = self.noise_variance
        recording = on_links(replace(recording, covariances=None, link_covariances=None), self.links)
        of_links: dict[str, Any] = {"link_covariances": self.covariances, "link_steady": self.steady}
        return replace(recording, gains=gains, surveyed=True, **of_links, **values)


def on_links(recording: Recording, links: np.ndarray) -> Recording:
    """With these ``links``, [E, 2], as its coverage."""
    pairs, coverage = tuple(links.T), np.zeros(recording.gains.shape, bool)
    coverage[pairs] = True
    if np.array_equal(recording.link_pairs, pairs):
        return replace(recording, coverage=coverage)
    return replace(
        recording,
        coverage=coverage,
        covariances=None,
        link_covariances=recording.covariances_of(*pairs) if recording.has_covariances else None,
        link_steady=None if recording.link_steady is None else recording.steady_of(*pairs),
        link_channels=None,
    )
