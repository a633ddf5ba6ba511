"""What all plots share. They use no pyplot state, so they need no display."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unfolded_gamp.atomic import replacing

# Okabe and Ito's palette, which survives colour blindness; the markers survive a grey print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#777777")
_MARKERS = "osD^vP<X>"


def new_figure(panels: int = 1, width: float = 4.8, height: float = 3.6) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width * panels, height), layout="constrained")
    axes = [figure.add_subplot(1, panels, number + 1) for number in range(panels)]
    for panel in axes:
        panel.grid(True, which="both", linewidth=0.4, alpha=0.4)
        panel.set_axisbelow(True)
    return figure, axes


def line_style(number: int) -> dict[str, Any]:
    return {
        "color": COLOURS[number % len(COLOURS)],
        "marker": _MARKERS[number % len(_MARKERS)],
        "markersize": 4,
        "linewidth": 1.3,
    }


def save_figure(figure: Figure, path: Path, suffixes: Sequence[str] = (".png", ".pdf")) -> None:
    # Under Hydra's logging, embedding the fonts would print a hundred lines a figure.
    logging.getLogger("fontTools").setLevel(logging.WARNING)
    # Publishers refuse the default Type 3 fonts.
    with mpl.rc_context({"pdf.fonttype": 42}):
        for suffix in suffixes:
            with replacing(path.with_suffix(suffix)) as temporary:
                figure.savefig(temporary, format=suffix[1:].lower(), dpi=150)
            # Laying it out takes as long as drawing it, and need not be done again for the next format.
            figure.set_layout_engine("none")
