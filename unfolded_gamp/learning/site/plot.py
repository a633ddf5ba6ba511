"""A figure of what was learned of a site."""

from typing import Protocol, TypeVar, overload

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from unfolded_gamp.errors import counted
from unfolded_gamp.figures import COLOURS, NotebookFigure
from unfolded_gamp.learning.base import PARTS, Verdict

# The whole figure's, in inches.
WIDTH, HEIGHT = 11.0, 3.6
_LEARNED, _OTHER, _LEFT = COLOURS[0], COLOURS[1], COLOURS[7]
# A link that was heard in fewer frames stays near what was stated.
_FEWEST_SIGHTINGS = 3
_SHARES = [edge / 25 for edge in range(26)]
_Canvas = TypeVar("_Canvas", Figure, SubFigure)


class Site(Protocol):
    """What is drawn of a `SiteModel`, which itself draws with this module."""

    @property
    def stated_gains(self) -> np.ndarray: ...
    @property
    def gains(self) -> np.ndarray: ...
    @property
    def covariances(self) -> np.ndarray | None: ...
    @property
    def steady(self) -> np.ndarray | None: ...
    @property
    def sightings(self) -> np.ndarray: ...
    @property
    def verdicts(self) -> tuple[Verdict, ...]: ...
    @property
    def n_frames(self) -> int: ...


@overload
def plot_site(site: Site, figure_or_subfigure: None = None) -> Figure: ...
@overload
def plot_site(site: Site, figure_or_subfigure: _Canvas) -> _Canvas: ...
def plot_site(site: Site, figure_or_subfigure: Figure | SubFigure | None = None) -> Figure | SubFigure:
    """What each part gained, the links' gains, and their directions and steady parts where those were kept."""
    figure = figure_or_subfigure or NotebookFigure(figsize=(WIDTH, HEIGHT), layout="constrained")
    directional = site.covariances is not None and site.covariances.shape[-1] > 1
    drawings = [_draw_verdicts, _draw_gains]
    if directional or site.steady is not None:
        drawings.append(_draw_shares)
    for number, draw in enumerate(drawings, 1):
        panel = figure.add_subplot(1, len(drawings), number, axisbelow=True)
        panel.grid(True, linewidth=0.4, alpha=0.4)
        draw(panel, site)
    figure.suptitle(f"Model learned from {counted(site.n_frames, 'frame')}")
    return figure


def _draw_verdicts(panel: Axes, site: Site) -> None:
    verdicts = sorted(site.verdicts, key=lambda verdict: PARTS.index(verdict.part))
    for row, verdict in enumerate(verdicts):
        nats, colour = verdict.nats or 0.0, _LEARNED if verdict.kept else _LEFT
        panel.barh(row, nats, height=0.6, color=colour)
        words = "kept" if verdict.kept else "not kept"
        if verdict.nats is not None:
            words = f"{round(nats):+,}, {words}"
        panel.annotate(words, (max(nats, 0), row), (4, 0), textcoords="offset points", va="center", size=8, c=colour)
    gains = [0.0, *(verdict.nats or 0.0 for verdict in verdicts)]
    panel.set_xscale("symlog", linthresh=10)
    # With room for the words beside the longest bar.
    panel.set_xlim(1.5 * min(gains), max(*gains, 10) ** 1.7)
    panel.set_yticks(range(len(verdicts)), [verdict.part.capitalize() for verdict in verdicts])
    panel.set(xlabel="Log-likelihood gained on held-out frames (nats)", ylim=(max(len(verdicts), 1) - 0.4, -0.6))
    panel.axvline(0, color="black", linewidth=0.8)
    panel.locator_params(axis="x", numticks=6)
    panel.grid(False, axis="y")


def _draw_gains(panel: Axes, site: Site) -> None:
    """Against the stated gains. Where those are all alike, there is nothing to set them against."""
    shown = (site.stated_gains > 0) & (site.gains > 0)
    stated, learned = (10 * np.log10(gains[shown]) for gains in (site.stated_gains, site.gains))
    often = site.sightings[shown] >= _FEWEST_SIGHTINGS
    groups = [(often, _LEARNED, f"heard in {_FEWEST_SIGHTINGS} frames or more"), (~often, _LEFT, "heard in fewer")]
    groups = [(chosen, colour, f"{name} ({chosen.sum():,})") for chosen, colour, name in groups if chosen.any()]
    if not groups:
        return
    if np.ptp(stated) < 0.01:
        chosen, colours, labels = zip(*groups, strict=True)
        panel.hist([learned[each] for each in chosen], 25, stacked=True, color=colours, label=labels)
        panel.set(xlabel="Learned gain (dB)", ylabel="Links")
        panel.margins(y=0.25)
    else:
        size = float(np.clip(3000 / len(stated), 1, 12))
        for each, colour, label in groups:
            panel.scatter(stated[each], learned[each], size, colour, linewidths=0, label=label, rasterized=True)
        panel.axline((stated.max(), stated.max()), slope=1, color="black", linewidth=0.8)
        panel.set(xlabel="Stated gain (dB)", ylabel="Learned gain (dB)")
    panel.legend(fontsize=8, markerscale=2, loc="upper left")


def _draw_shares(panel: Axes, site: Site) -> None:
    """Of the links that were heard often enough to have their own."""
    often = (site.sightings >= _FEWEST_SIGHTINGS) & (site.gains > 0)
    if site.covariances is not None and (antennas := site.covariances.shape[-1]) > 1:
        powers = np.linalg.eigvalsh(site.covariances[often])
        strongest = (powers[:, -1] / powers.sum(1)).clip(0, 1)
        panel.hist(strongest, _SHARES, color=_LEARNED, alpha=0.6, label="in its strongest direction")
        panel.axvline(1 / antennas, color="black", linestyle=":", linewidth=1, label="with no direction")
    if site.steady is not None:
        panel.hist(site.steady[often], _SHARES, histtype="step", color=_OTHER, linewidth=1.5, label="steady")
    panel.set(xlabel="Share of a link's power", ylabel="Links", xlim=(0, 1))
    panel.margins(y=0.3)
    panel.legend(fontsize=8, loc="upper left")
