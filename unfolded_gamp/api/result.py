"""What `detect` returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from unfolded_gamp.diagnostics.findings import Fit
from unfolded_gamp.errors import counted
from unfolded_gamp.learning.site.result import SiteModel
from unfolded_gamp.model.activity.base import TrafficModel
from unfolded_gamp.model.channel.gain_mixture import GainMixturePrior

if TYPE_CHECKING:
    from matplotlib.figure import Figure  # it takes a while to import, and detection draws nothing


@dataclass(frozen=True)
class Result:
    """NumPy arrays, in the input's units, with indices from 0.

    Attributes:
        llr: [T, N], posterior log-odds of activity.
        active: [T, N] bool.
        links: [E, 2], user and AP.
        estimates: [T, E, M] complex.
        converged, iterations: one value per window.
        mean_latency: in frames. With ``uses_all_frames``, that of waiting for the last one.
        learned: the statistics that the recording lacked.
        scores: rates, intervals and NMSE, as far as the recording holds the truth.
        fit: the fit check's figures for each AP, and its findings.
        pilot_correlation: [L, L], the drift along the pilot that was given or learned; None for constant channels.
        delays: [T, N], the symbols by which each active user started late, and -1 for the others; with ``max_delay``.
        response_index, responses: [K, 3] and [K, L, M] complex: the frame, user and AP of each active link, and its
            channel along the pilot; with ``responses=True``.
        activity: [T, N] bool, the truth, if the recording holds it.
        traffic: the traffic model that was used, for `save_traffic`, another run or a stream; None for the chain.
        uses_all_frames: that model saw the frames after each decision too, or was fitted to them.
        gain_factors_db, gain_weights: [K], the true gains over the stated ones, and how often each occurs; with
            ``gain_errors=learn``. Where the stated gains stand, they are 0 dB and 1.
        gain_prior: the prior of these, for the ``prior`` of another run's or a stream's detector; None where the
            stated gains stand.
        gain_errors: the same in one line of words.
        uses_later_frames: anything came from beyond the latency: that model's view, or values that were learned from
            frames all over the recording.
        threshold_shift: what was added to the detector's threshold. Give it as ``threshold`` to use it again.
        site: the model that ``model=`` has learned or read, for `save_model`, another run or a stream.
        packets, bit_llr: [K, 2] and [K, B]: the frame and the user of each packet that was decoded, and ln P(1)/P(0)
            of its bits, given that it was sent; where the recording has data.
        bits: [T, N, B] bool, the truth, if the recording holds it.
    """

    llr: np.ndarray
    active: np.ndarray
    links: np.ndarray
    estimates: np.ndarray
    converged: np.ndarray
    iterations: np.ndarray
    mean_latency: float
    learned: dict[str, Any]
    scores: dict[str, Any]
    fit: Fit = field(default_factory=Fit)
    pilot_correlation: np.ndarray | None = None
    delays: np.ndarray | None = None
    response_index: np.ndarray | None = None
    responses: np.ndarray | None = None
    activity: np.ndarray | None = None
    traffic: TrafficModel | None = None
    uses_all_frames: bool = False
    gain_factors_db: np.ndarray | None = None
    gain_weights: np.ndarray | None = None
    gain_prior: GainMixturePrior | None = None
    gain_errors: str | None = None
    uses_later_frames: bool = False
    threshold_shift: float = 0.0
    site: SiteModel | None = None
    packets: np.ndarray | None = None
    bit_llr: np.ndarray | None = None
    bits: np.ndarray | None = None

    def __repr__(self) -> str:
        from unfolded_gamp.reports.tables import score_lines

        frames, users = self.active.shape
        lines = [
            f"Result: {counted(frames, 'frame')} of {counted(users, 'user')}, "
            f"{self.active.sum() / frames:.1f} active in a frame",
            f"{self.converged.sum():,} of {counted(len(self.converged), 'window')} converged; fit: {self.fit.verdict}",
        ]
        if self.bit_llr is not None:
            lines.append(f"{counted(len(self.bit_llr), 'packet')} of {counted(self.bit_llr.shape[1], 'bit')}")
        if self.site is not None:
            lines += self.site.lines()
        else:
            lines += [f"Learned {name}: {np.median(value):.4g}" for name, value in self.learned.items()]
            lines += [] if self.gain_errors is None else [self.gain_errors]
        return "\n".join([*lines, *score_lines(self.scores)])

    def plot(self) -> "Figure":
        """Who is active in each frame; with the truth, the hits, misses and false alarms. Below, the ``site``."""
        from unfolded_gamp.reports.plots import plot_activity, plot_activity_and_site

        if self.site is not None:
            return plot_activity_and_site(self.active, self.activity, self.site)
        return plot_activity(self.active, self.activity)
