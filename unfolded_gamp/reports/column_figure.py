"""A chart as a figure for a paper: exactly one IEEE column wide, in type that matches the page's."""

import re
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.textpath import text_to_path

from unfolded_gamp.figures import NotebookFigure, legend_entries, save_figure, show_as_text
from unfolded_gamp.reports.drawing import Chart

# In points. STIX is a Times that comes with matplotlib, so the figures are the same on every machine.
COLUMN, _PANEL_HEIGHT, _MARGIN = 3.5 * 72, 2.05 * 72, 2.0
_TEXT_SIZE, _NOTE_SIZE = 8, 7
_FONTS = ["STIXGeneral", "DejaVu Sans"]
# Of the legend, in units of the text's size. A shorter handle would not show the dashes beside the marker.
_HANDLE, _HANDLE_PAD, _COLUMN_PAD = 3.0, 0.4, 1.0
_LONGEST_TICK_LABEL = 80
_SETTINGS: dict[Any, Any] = {
    "font.family": _FONTS,
    "font.size": _TEXT_SIZE,
    "mathtext.fontset": "stix",
    "text.usetex": False,
    "savefig.bbox": "standard",
    "axes.linewidth": 0.6,
    "axes.labelpad": 2.5,
    "grid.color": "#DDDDDD",
    "grid.linewidth": 0.4,
    **{f"{part}.labelsize": _TEXT_SIZE for part in ("axes", "xtick", "ytick")},
    **{f"{axis}tick.direction": "in" for axis in "xy"},
    **{f"{axis}tick.major.{key}": value for axis in "xy" for key, value in (("size", 3), ("width", 0.5), ("pad", 2.5))},
    **{f"{axis}tick.minor.{key}": value for axis in "xy" for key, value in (("size", 1.5), ("width", 0.4))},
}


def text_width(text: str, size: float = _TEXT_SIZE) -> float:
    """In points, on one line."""
    font = FontProperties(family=_FONTS, size=size)
    width, _, _ = text_to_path.get_text_width_height_descent(text, font, ismath=False)
    return width


def missing_letters(text: str) -> str:
    """Those that the figures' fonts cannot draw."""
    fonts = [get_font(findfont(FontProperties(family=[family]))) for family in _FONTS]
    letters = (letter for letter in dict.fromkeys(text) if not letter.isascii())
    return "".join(letter for letter in letters if not any(font.get_char_index(ord(letter)) for font in fonts))


def save_column_figure(chart: Chart, path: Path) -> None:
    """As PDF, and as PNG for slides and web pages."""
    with mpl.rc_context(_SETTINGS):
        save_figure(column_figure(chart), path, (".pdf", ".png"), dpi=300)


def column_figure(chart: Chart) -> Figure:
    """The legend and the notes lie above the panel, where they cover nothing, and the figure grows to hold them."""
    with mpl.rc_context(_SETTINGS):
        # At 72 dots an inch, every extent is in points.
        figure = NotebookFigure(figsize=(COLUMN / 72, _PANEL_HEIGHT / 72), dpi=72)
        figure.set_layout_engine("none")
        panel = figure.add_axes((0.15, 0, 0.82, 1))
        panel.grid(True)
        panel.set_axisbelow(True)
        notes = " ".join(chart(panel))
        left, right, below = _fit_labels(panel)
        height = below + _PANEL_HEIGHT + _MARGIN + 1
        notes_at = height
        if notes:
            lines = _wrapped(notes, COLUMN - left - _MARGIN, _NOTE_SIZE)
            text = figure.text(0, 0, lines, fontsize=_NOTE_SIZE, va="bottom", parse_math=False)
            height += text.get_window_extent().height + _MARGIN
        height += _add_legend(figure) + 2 * _MARGIN
        figure.set_size_inches(COLUMN / 72, height / 72)
        panel.set_position((left / COLUMN, below / height, 1 - (left + right) / COLUMN, _PANEL_HEIGHT / height))
        if notes:
            text.set_position((left / COLUMN, notes_at / height))
    return figure


def _fit_labels(panel: Axes) -> tuple[float, float, float]:
    """Wrap or turn what is too wide, and return the room that the labels need: left, right and below."""
    frame, label = panel.get_window_extent(), panel.xaxis.label
    label.set_text(_wrapped(label.get_text(), frame.width - 20, math=label.get_parse_math()))
    names = [tick for tick in panel.get_xticklabels() if not tick.get_parse_math()]
    if names and max(tick.get_window_extent().width for tick in names) > 0.9 * frame.width / len(names):
        turned = [_wrapped(tick.get_text(), _LONGEST_TICK_LABEL) for tick in names]
        panel.set_xticks(panel.get_xticks(), turned, rotation=90, parse_math=False)
    across, upward = (axis.get_tightbbox() or frame for axis in (panel.xaxis, panel.yaxis))
    # The same least margins in all figures line up their panels on a page.
    left = max(frame.x0 - upward.x0 + _MARGIN, 34)
    return left, max(across.x1 - frame.x1 + _MARGIN, 5), frame.y0 - across.y0 + _MARGIN


def _add_legend(figure: Figure) -> float:
    """In as many columns as fit. Returns its height."""
    handles, labels = legend_entries(figure)
    if not labels:
        return 0
    room, beside = COLUMN - 2 * _MARGIN, (_HANDLE + _HANDLE_PAD) * _TEXT_SIZE
    widths = [beside + text_width(label) for label in labels]
    columns = next((count for count in (5, 4, 3, 2) if _legend_width(widths, count) <= room - 4), 1)
    legend = figure.legend(
        handles,
        [_wrapped(label, room - beside - 6) for label in labels],
        loc="upper center",
        ncols=columns,
        fontsize=_TEXT_SIZE,
        frameon=False,
        borderpad=0,
        borderaxespad=_MARGIN / _TEXT_SIZE,
        labelspacing=0.25,
        handlelength=_HANDLE,
        handletextpad=_HANDLE_PAD,
        columnspacing=_COLUMN_PAD,
    )
    show_as_text(legend)
    return legend.get_window_extent().height


def _legend_width(widths: list[float], columns: int) -> float:
    """Matplotlib fills column by column, and the first columns take the entries that remain."""
    rows, longer = divmod(len(widths), columns)
    starts = [column * rows + min(column, longer) for column in range(columns + 1)]
    widest = [max(widths[starts[column] : starts[column + 1]], default=0) for column in range(columns)]
    return sum(widest) + _COLUMN_PAD * _TEXT_SIZE * (min(columns, len(widths)) - 1)


def _wrapped(text: str, width: float, size: float = _TEXT_SIZE, math: bool = False) -> str:
    """Lines break between words, and within one that is too long by itself. With ``math``, formulas stay whole."""
    if "\n" not in text and text_width(text, size) <= width:
        return text
    lines = [""]
    for word in re.findall(r"(?:\$[^$]*\$|\S)+" if math else r"\S+", text):
        if lines[-1] and text_width(f"{lines[-1]} {word}", size) <= width:
            lines[-1] += f" {word}"
            continue
        lines.append("")
        whole = (math and "$" in word) or text_width(word, size) <= width
        for piece in [word] if whole else word:
            if lines[-1] and text_width(lines[-1] + piece, size) > width:
                lines.append("")
            lines[-1] += piece
    return "\n".join(lines[1:])
