"""What all plots share. They use no pyplot state, so they need no display."""

import io
import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from unfolded_gamp.atomic import replacing

# Okabe and Ito's palette, which survives colour blindness; the markers survive a grey print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#777777")
_MARKERS = "osD^vP<X>"
# What a legend's entry takes at 8 points.
_HANDLE_INCHES, _LETTER_INCHES, _ROW_INCHES = 0.7, 0.07, 0.2
_GUARD = "\N{ZERO WIDTH SPACE}"


class NotebookFigure(Figure):
    """A notebook shows it even before pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=100)
        return picture.getvalue()


def new_figure(panels: int = 1, width: float = 4.8, height: float = 3.6, rows: int = 1) -> tuple[Figure, list[Axes]]:
    """``width`` and ``height`` are one panel's, in inches."""
    columns = math.ceil(panels / rows)
    figure = NotebookFigure(figsize=(width * columns, height * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, number + 1) for number in range(panels)]
    for panel in axes:
        panel.grid(True, which="both", linewidth=0.4, alpha=0.4)
        panel.set_axisbelow(True)
    return figure, axes


def add_legend(figure: Figure, most_columns: int = 4) -> Figure:
    """One above all panels. Names are the user's text, and the figure grows to show them whole."""
    handles, labels = legend_entries(figure)
    width, height = figure.get_size_inches()
    entry = _HANDLE_INCHES + _LETTER_INCHES * max(map(len, labels), default=0)
    columns = max(min(most_columns, len(labels), int(width // entry)), 1)
    rows = math.ceil(len(labels) / columns)
    figure.set_size_inches(max(width, entry), height + _ROW_INCHES * rows)
    look: dict[str, Any] = {"ncols": columns, "fontsize": 8, "frameon": False, "handlelength": 3}
    show_as_text(figure.legend(handles, labels, loc="outside upper center", **look))
    return figure


def legend_entries(figure: Figure) -> tuple[list[Any], list[str]]:
    """The handles and labels of all panels, each label once."""
    entries: dict[str, Any] = {}
    for panel in figure.axes:
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    return list(entries.values()), list(entries)


def show_as_text(legend: Legend) -> None:
    for text in legend.get_texts():
        text.set_parse_math(False)
        text.set_text(text.get_text().removeprefix(_GUARD))


def legend_label(name: str) -> str:
    """For `add_legend`. Matplotlib leaves out a label that begins with an underscore."""
    return _GUARD + name if name.startswith("_") else name


def line_style(number: int) -> dict[str, Any]:
    return {
        "color": COLOURS[number % len(COLOURS)],
        "marker": _MARKERS[number % len(_MARKERS)],
        "markersize": 4,
        "linewidth": 1.3,
    }


@contextmanager
def _quiet_fonts() -> Iterator[None]:
    """Under Hydra's logging, embedding the fonts would print a hundred lines a figure."""
    logger = logging.getLogger("fontTools")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        logger.setLevel(level)


def save_figure(figure: Figure, path: Path, suffixes: Sequence[str] = (".png", ".pdf"), dpi: int = 150) -> None:
    # Publishers refuse the default Type 3 fonts.
    with mpl.rc_context({"pdf.fonttype": 42}), _quiet_fonts():
        for suffix in suffixes:
            with replacing(path.with_suffix(suffix)) as temporary:
                figure.savefig(temporary, format=suffix[1:].lower(), dpi=dpi)
            # Laying it out takes as long as drawing it, and need not be done again for the next format.
            figure.set_layout_engine("none")
