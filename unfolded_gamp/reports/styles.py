"""How each detector is drawn. Colour, marker and dashes follow from its name alone, so they hold in every figure."""

import re
import zlib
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
        return {"*": 6.0, "_": 6.0, "D": 3.5, "s": 3.8, "o": 4.0}.get(self.marker, 4.6)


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
    "sbl": Style("#CC3311", "^", "none", _DASH_DOT),
    "amp": Style("#8C510A", "s", "none", _SHORT),
    "lista": Style("#AA4499", "*", "full", _DASH_DOT_DOT),
    "oracle": Style("#000000", "_", "full", _SOLID),
}
# For all other names. The three lengths share no factor, so neighbouring numbers differ in everything.
_COLOURS = ("#004488", "#C43C5B", "#228833", "#7B3FA0", "#A66A00", "#008B9E", "#3A3A3A", "#E0592A")
_DASHES = (_SOLID, _DASHED, _DASH_DOT, _DOTTED, _LONG, _SHORT, _DASH_DOT_DOT)
_MARKERS = (
    *(("o", "left"), ("v", "none"), ("s", "bottom"), ("<", "full"), ("D", "none"), ("^", "left"), ("X", "full")),
    *(("o", "bottom"), (">", "full"), ("s", "left"), ("p", "none"), ("v", "right"), ("D", "bottom"), ("*", "none")),
    *(("o", "right"), ("^", "right"), ("s", "top"), ("d", "full"), ("D", "left")),
)
# What a study adds to a detector's name, in the order in which it shows them.
_VARIANTS = (
    *("ideal", "qf", "df", "qf_transform", "df_evidence"),
    *("stated", "surveyed", "true", "drift_ignored", "drift_learned", "drift_known"),
)
# A decoder's ending keeps the detector's colour. Of the dashes and markers, it takes the first unlike the detector's.
_DECODERS = {
    "linear": ((_DASHED, _SOLID), (("v", "none"), ("s", "bottom"))),
    "joint": ((_DASH_DOT, _LONG), (("X", "full"), ("D", "none"))),
    "undecoded": ((_DOTTED, _SHORT), (("p", "none"), ("<", "full"))),
}


def style_of(name: str) -> Style:
    """No other name has the marker of a built-in detector."""
    if name in _BUILT_IN:
        return _BUILT_IN[name]
    if ending := re.fullmatch(rf"(.+)\+({'|'.join(_DECODERS)})([+,].*)?", name):
        return _with_decoder(style_of(ending[1] + (ending[3] or "")), ending[2])
    series, place = _place_in_series(name)
    number = zlib.crc32(series.encode(errors="replace")) + place
    marker, fill = _MARKERS[number % len(_MARKERS)]
    colour = _BUILT_IN[series].colour if series == "oracle" else _COLOURS[number % len(_COLOURS)]
    return Style(colour, marker, fill, _DASHES[number % len(_DASHES)])


def _with_decoder(plain: Style, decoder: str) -> Style:
    dashes, markers = _DECODERS[decoder]
    marker, fill = next(each for each in markers if each[0] != plain.marker)
    return replace(plain, marker=marker, fill=fill, dashes=next(each for each in dashes if each != plain.dashes))


def _place_in_series(name: str) -> tuple[str, int]:
    """Names such as window 1, 2 and 3 count on from one start, so that their styles cannot meet by chance."""
    if variant := re.fullmatch(rf"(.+)(?:, |\+)({'|'.join(_VARIANTS)})", name):
        return variant[1], _VARIANTS.index(variant[2])
    if resolution := re.fullmatch(r"(.+), QF, ([0-9]{1,9}) bits?", name):
        return resolution[1], int(resolution[2])
    if numbered := re.fullmatch(r"(.*?)([0-9]{1,9})([^0-9]*)", name):
        return f"{numbered[1]}#{numbered[3]}", int(numbered[2])
    return name, 0
