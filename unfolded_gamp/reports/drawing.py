"""What the charts share: the marks for bounds and for divergence, and axes that neither can squash."""

import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.ticker import LogLocator, NullFormatter
from matplotlib.transforms import offset_copy

from unfolded_gamp.figures import add_legend, new_figure
from unfolded_gamp.reports.styles import Style
from unfolded_gamp.reports.summaries import operating_point_text

# It draws one metric in a panel, and returns the sentences that a reader needs beside the legend.
Chart = Callable[[Axes], list[str]]

NO_ERRORS = "Arrows: no errors, 95% upper bound."
DIVERGED = "† Diverged."
SEEDS = "Shaded: range over training seeds."
# For a line that leads to a bound, and so to no measured value.
FAINT = 0.35
# An estimate of zero has 0 dB. What is far above that has run away, and does not set an axis.
_HIGHEST_NMSE_DB = 10.0
_ARROW = np.array([[0, -0.25], [0, -1], [-0.16, -0.72], [0, -1], [0.16, -0.72]])
_ARROW_STROKES = [Path.MOVETO, Path.LINETO, Path.MOVETO, Path.LINETO, Path.LINETO]
_NOTE_LETTERS_AN_INCH = 14


def side_by_side(charts: Sequence[Chart], width: float = 4.8, height: float = 3.6, rows: int = 1) -> Figure:
    """For the screen: a panel of that size in inches for each chart, under one legend."""
    figure, axes = new_figure(len(charts), width=width, height=height, rows=rows)
    for chart, panel in zip(charts, axes, strict=True):
        notes = textwrap.fill(" ".join(chart(panel)), int(_NOTE_LETTERS_AN_INCH * width))
        panel.set_title(notes, fontsize=8, parse_math=False)
    return add_legend(figure)


def operating_point_notes(results: Mapping[str, Any]) -> list[str]:
    text = operating_point_text(results)
    return [f"{text[0].upper()}{text[1:]}."] if text else []


def numbers(values: Iterable[float | None]) -> np.ndarray:
    """With NaN, which is not drawn, for None."""
    return np.array(list(values), dtype=float)


def draw_bound(panel: Axes, x: float, y: float, style: Style, *, axes: str = "y", aside: float = 0) -> None:
    """The detector's marker at an upper bound, with an arrow towards zero along each of the ``axes``.

    ``aside`` moves it by so many points, since detectors with no errors share one bound.
    """
    figure: Any = panel.figure
    place = {"transform": offset_copy(panel.transData, figure, x=aside, units="points"), "clip_on": False}
    panel.plot(x, y, **style.line(linestyle="none", zorder=5), **place)
    for axis in axes:
        arrow = Path(_ARROW if axis == "y" else _ARROW[:, ::-1], _ARROW_STROKES)
        panel.plot(x, y, **style.line(linestyle="none", marker=arrow, markersize=20, fillstyle="none"), **place)


def spaced(position: int, count: int) -> float:
    """Points aside, for one of so many marks that would coincide."""
    return min(5, 40 / count) * (position - (count - 1) / 2)


def mark_diverged(panel: Axes, x: float, y: float, style: Style) -> None:
    panel.annotate("†", (x, y), (3, 2), textcoords="offset points", color=style.colour, annotation_clip=False)


def fit_log_axis(panel: Axes, axis: str, values: Iterable[float | None], room_below: float = 0.06) -> None:
    """A logarithmic axis around the positive ``values``, with that share of its length free below them."""
    shown = numbers(values)
    shown = np.log10(shown[shown > 0]) if (shown > 0).any() else np.array([-3.0, 0.0])
    middle, decades = (shown.max() + shown.min()) / 2, max(np.ptp(shown), 0.6)
    limits = 10 ** (middle - (0.5 + room_below) * decades), 10 ** (middle + 0.58 * decades)
    panel.set(**{f"{axis}scale": "log", f"{axis}lim": limits})
    ticks = panel.xaxis if axis == "x" else panel.yaxis
    ticks.set_minor_formatter(NullFormatter())
    if decades < 1.8:
        # Whole decades alone could leave a single number, or none.
        ticks.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ticks.set_major_formatter(lambda value, _: _tick_text(value, scientific=limits[0] < 1e-4))


def _tick_text(value: float, scientific: bool) -> str:
    digit, exponent = f"{value:.0e}".split("e")
    return rf"$\mathdefault{{{digit}{{\times}}10^{{{int(exponent)}}}}}$" if scientific else f"{value:g}"


def fit_nmse_axis(panel: Axes, sound: Iterable[float | None], diverged: Iterable[float | None]) -> float:
    """Set the limits in dB, and return the top, at which anything higher is drawn."""
    runaway = numbers(diverged)
    shown = np.concatenate([numbers(sound), runaway[runaway <= _HIGHEST_NMSE_DB]])
    shown = shown[np.isfinite(shown)] if np.isfinite(shown).any() else np.zeros(1)
    margin = 0.07 * max(np.ptp(shown), 2)
    top = shown.max() + (3 if (runaway > max(_HIGHEST_NMSE_DB, shown.max())).any() else 1) * margin
    panel.set_ylim(shown.min() - margin, top + margin / 2)
    return float(top)


def draw_level(panel: Axes, y: float, style: Style, turn: int, **changes: Any) -> None:
    """A horizontal line. Its markers take turns with those of other levels."""
    marks = [(place + (0.618 * turn + 0.3) % 1) / 4 for place in range(4)]
    keywords = style.line(markevery=[1, 2, 3, 4], transform=panel.get_yaxis_transform(), **changes)
    panel.plot([0, *marks, 1], [y] * 6, scalex=False, **keywords)
