"""What the charts share: the marks for bounds and for divergence, and axes that neither can squash."""

import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.ticker import LogLocator, NullFormatter
from matplotlib.transforms import offset_copy

from unfolded_gamp.figures import add_legend, new_figure
from unfolded_gamp.reports.styles import Style

# It draws one metric in a panel, and returns the sentences that a reader needs beside the legend.
Chart = Callable[[Axes], list[str]]

NO_ERRORS = "Arrows: no errors, 95% upper bound."
DIVERGED = "Ringed: diverged."
OFF_SCALE = "Numbers: values above the axis."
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


def numbers(values: Iterable[float | None]) -> np.ndarray:
    """With NaN, which is not drawn, for None."""
    return np.array(list(values), dtype=float)


def draw_bound(panel: Axes, x: float, y: float, style: Style, *, axes: str = "y", aside: float = 0) -> None:
    """The detector's marker at an upper bound, with an arrow towards zero along each of the ``axes``.

    ``aside`` moves it by so many points, since detectors with no errors share one bound.
    """
    figure: Any = panel.figure
    moved = offset_copy(panel.transData, figure, x=aside, units="points")
    point = style.line(linestyle="none", zorder=5, transform=moved, clip_on=False)
    panel.plot(x, y, **point)
    for axis in axes:
        arrow = Path(_ARROW if axis == "y" else _ARROW[:, ::-1], _ARROW_STROKES)
        point.update(marker=arrow, markersize=20, fillstyle="none")
        panel.plot(x, y, **point)


def spaced(position: int, count: int) -> float:
    """Points aside, for one of so many marks that would coincide."""
    return min(5, 40 / count) * (position - (count - 1) / 2)


def mark_diverged(panel: Axes, x: float, y: float, style: Style) -> None:
    """A ring, since a sign beside the marker could belong to a neighbour's."""
    ring = style.line(linestyle="none", marker="o", fillstyle="none", markersize=10, markeredgewidth=0.6)
    panel.plot(x, y, clip_on=False, zorder=5, **ring)


def mark_off_scale(panel: Axes, x: float, ceiling: float, value: float | None, style: Style) -> list[str]:
    """A ``value`` above the ``ceiling`` is drawn at it, and so needs its number. Returns the note on that."""
    if value is None or value <= ceiling:
        return []
    side = -1 if x > np.mean(panel.get_xlim()) else 1
    look: dict[str, Any] = {"ha": "left" if side > 0 else "right", "va": "center", "fontsize": 7, "color": style.colour}
    look |= {"bbox": {"facecolor": "white", "linewidth": 0, "pad": 1}, "zorder": 6}
    panel.annotate(f"{value:.3g}", (x, ceiling), (7 * side, 0), textcoords="offset points", **look)
    return [OFF_SCALE]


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
    off_scale = (runaway > max(_HIGHEST_NMSE_DB, shown.max())).any()
    top = shown.max() + (2 * margin if off_scale else 0)
    panel.set_ylim(shown.min() - margin, top + margin)
    return float(top)


def draw_level(panel: Axes, y: float, style: Style, turn: int, **changes: Any) -> None:
    """A horizontal line. Its markers take turns with those of other levels."""
    marks = [(place + (0.618 * turn + 0.3) % 1) / 4 for place in range(4)]
    keywords = style.line(markevery=[1, 2, 3, 4], transform=panel.get_yaxis_transform(), **changes)
    panel.plot([0, *marks, 1], [y] * 6, scalex=False, **keywords)
