"""A survey's learned gains against the stated ones."""

import numpy as np
from matplotlib.figure import Figure

from unfolded_gamp.figures import COLOURS, new_figure


def plot_gains(stated: np.ndarray, learned: np.ndarray, *, seen: np.ndarray, enough: np.ndarray, title: str) -> Figure:
    """One dot a link. All arrays are [E]; the links that were ``seen``, and seen well ``enough``, have own colours."""
    figure, (panel,) = new_figure(width=5.2, height=4.8)
    groups = {"weak or rare": seen & ~enough, "seen enough": enough, "kept as stated": (stated > 0) & ~seen}
    for (label, chosen), colour in zip(groups.items(), (COLOURS[4], COLOURS[0], COLOURS[7]), strict=True):
        in_db = (10 * np.log10(gains[chosen]) for gains in (stated, learned))
        panel.plot(*in_db, ".", markersize=2, color=colour, label=f"{label} ({chosen.sum():,})", rasterized=True)
    level = 10 * np.log10(stated.max())
    panel.axline((level, level), slope=1, color="black", linewidth=0.8)
    panel.set(xlabel="Stated gain (dB)", ylabel="Learned gain (dB)", title=title)
    panel.legend(fontsize=8, markerscale=4, loc="upper left")
    return figure
