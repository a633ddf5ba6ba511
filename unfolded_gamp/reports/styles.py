"""How each detector is drawn. Colour, marker and dashes follow from its name alone, so they hold in every figure."""

import re
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

_SOLID, _DASHED, _DOTTED, _DASH_DOT = "-", "--", ":", "-."
_LONG, _SHORT, _DASH_DOT_DOT = (0, (7, 1.5)), (0, (2, 1.2)), (0, (4, 1.2, 1, 1.2, 1, 1.2))


@dataclass(frozen=True)
class Style:
    """The marker and its fill tell curves apart without colour, and where no line joins the points."""

    colour: str
    marker: str
    fill: str
    dashes: Any

    def line(self, **changes: Any) -> dict[str, Any]:
        """As the keywords of ``Axes.plot``."""
        keywords = {"color": self.colour, "marker": self.marker, "fillstyle": self.fill, "linestyle": self.dashes}
        return keywords | {"markersize": self.size, "markeredgewidth": 0.8, "linewidth": 1.0} | changes

    @property
    def size(self) -> float:
        """In points, such that all markers look equally large."""
        return {"*": 6.0, "_": 6.0, "+": 5.5, "D": 3.5, "s": 3.8, "o": 4.0}.get(self.marker, 4.6)


# Okabe and Ito's and Tol's colours, darkened where they would fade in a grey print.
_BUILT_IN = {
    "unfolded": Style("#0072B2", "o", "full", _SOLID),
    "robust": Style("#D55E00", "s", "full", _SOLID),
    "ep": Style("#009E73", "D", "full", _LONG),
    "analytic": Style("#B8578C", "^", "full", _DASHED),
    "damped": Style("#B87A00", "v", "full", _DASH_DOT),
    "cs_mmv_gamp": Style("#2F93CC", "<", "none", _SHORT),
    "vamp": Style("#882255", ">", "none", _DASH_DOT_DOT),
    "si_amp": Style("#77771F", "P", "full", _DOTTED),
    "covariance": Style("#117733", "h", "none", _LONG),
    "somp": Style("#555555", "x", "full", _DOTTED),
    "group_lasso": Style("#332288", "d", "none", _DASHED),
    "sbl": Style("#CC3311", "X", "none", _DASH_DOT),
    "amp": Style("#8C510A", "+", "full", _SHORT),
    "lista": Style("#AA4499", "*", "full", _DASH_DOT_DOT),
    "oracle": Style("#000000", "_", "full", _SOLID),
}
# For all other names. Their lengths share no factor, so neighbouring numbers differ in everything.
_COLOURS = ("#004488", "#C43C5B", "#228833", "#7B3FA0", "#A66A00", "#008B9E", "#3A3A3A", "#E0592A")
_MARKERS = "osD^vP<X>pd"
_DASHES = (_SOLID, _DASHED, _DASH_DOT, _DOTTED, _LONG, _SHORT, _DASH_DOT_DOT)
_FILLS = ("none", "left", "bottom", "full", "right", "top")


def styles_of(names: Iterable[str]) -> dict[str, Style]:
    """The styles of one figure's curves. Where two names happen on the same marker, the later gets another fill."""
    names = list(dict.fromkeys(names))
    styles = {name: _BUILT_IN[name] for name in names if name in _BUILT_IN}
    for name in sorted(set(names) - styles.keys()):
        taken = {(style.marker, style.fill) for style in styles.values()}
        candidates = _candidates(name)
        styles[name] = next((each for each in candidates if (each.marker, each.fill) not in taken), candidates[0])
    return {name: styles[name] for name in names}


def _candidates(name: str) -> list[Style]:
    """The name's own style, then the same in other fills. None has the filled marker of a built-in detector."""
    # A series such as window 1, 2, 3 counts on from one start, so that its members do not meet by chance.
    series = re.sub("[0-9]+", "#", name)
    number = zlib.crc32(series.encode(errors="replace")) + sum(map(int, re.findall("[0-9]{1,9}", name)))
    style = Style(
        _COLOURS[number % len(_COLOURS)], _MARKERS[number % len(_MARKERS)], "", _DASHES[number % len(_DASHES)]
    )
    reserved = {each.fill for each in _BUILT_IN.values() if each.marker == style.marker}
    fills = [fill for fill in _FILLS if fill not in reserved]
    first = number % len(fills)
    return [replace(style, fill=fill) for fill in (*fills[first:], *fills[:first])]
