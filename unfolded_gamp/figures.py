"""What all plots share. They use no pyplot state, so they need no display."""

import io
import math

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette, which survives colour blindness; the markers survive a grey print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#777777")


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
