"""LaTeX that pdflatex compiles with booktabs alone, in ASCII, and in which the user's own names stay text."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from unfolded_gamp.reports.column_figure import COLUMN, text_width

# In points: IEEEtran's page, and the least gap between a table's columns.
PAGE, _GAP = 516.0, 5.0
_LINES_A_PAGE = 58
_SYMBOLS = {
    **{letter: f"\\{letter}" for letter in "#$%&_{}"},
    # After the end of a row, LaTeX would take the first two as its options. The others would join as ligatures.
    **{letter: f"{{{letter}}}" for letter in "[]*"},
    **{"-": "-{}", "'": "'{}", "`": r"\textasciigrave{}", '"': "''"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
    **{"–": "--{}", "—": "---{}", "‘": "`{}", "’": "'{}", "“": "``", "”": "''", "°": r"$^\circ$", "†": r"\dag{}"},
    **{"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "Æ": r"\AE{}", "œ": r"\oe{}", "Œ": r"\OE{}"},
    **{"ł": r"\l{}", "Ł": r"\L{}", "ı": r"\i{}", "ℓ": r"$\ell$", "µ": r"$\mu$", "λ": r"$\lambda$", "Λ": r"$\Lambda$"},
    **{"−": "$-$", "±": r"$\pm$", "×": r"$\times$", "·": r"$\cdot$", "∞": r"$\infty$", "→": r"$\to$"},
    **{"≤": r"$\leq$", "≥": r"$\geq$", "≈": r"$\approx$"},
    **{letter: f"$\\{unicodedata.name(letter).split()[-1].lower()}$" for letter in "αβγδεζηθικμνξπρστυφχψω"},
    **{letter: f"$\\{unicodedata.name(letter).split()[-1].title()}$" for letter in "ΓΔΘΞΠΣΦΨΩ"},
    **{letter: f"$_{digit}$" for digit, letter in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{letter: f"$^{digit}$" for digit, letter in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)


def escape(text: str) -> str:
    """On one line. A letter that LaTeX's standard fonts lack is given by its code point, as in (U+4E2D)."""
    return "".join(map(_escape_letter, unicodedata.normalize("NFC", " ".join(text.split()))))


def _escape_letter(letter: str) -> str:
    if letter in _SYMBOLS:
        return _SYMBOLS[letter]
    if letter.isascii() and letter.isprintable():
        return letter
    parts = unicodedata.normalize("NFD", letter)
    base, accent = parts[0], parts[1:]
    if base.isascii() and base.isalpha() and accent in _ACCENTS:
        return f"\\{_ACCENTS[accent]}{{{base}}}"
    return f"(U+{ord(letter):04X})"


@dataclass(frozen=True)
class Cell:
    """``width`` is about what it takes in 8-point Times, in points."""

    source: str
    width: float
    lines: int = 1

    def __add__(self, other: "Cell") -> "Cell":
        return Cell(self.source + other.source, self.width + other.width, max(self.lines, other.lines))


def _width_in_latex(text: str) -> float:
    """What is not ASCII may be a formula or a code point."""
    others = [letter for letter in text if not letter.isascii()]
    room = sum(36 if _escape_letter(letter).startswith("(U+") else 7 for letter in others)
    return 1.03 * text_width(re.sub(r"[^ -~]", "", text)) + room


def text(words: str, widest: float = 110, align: str = "raggedright") -> Cell:
    """The user's text, or ours. It wraps where it is wider than ``widest``."""
    words = unicodedata.normalize("NFC", " ".join(words.split()))
    width = _width_in_latex(words)
    if width <= widest:
        return Cell(escape(words), width)
    parts = [_breakable(word, widest) for word in words.split()]
    # Without the empty space, TeX would not hyphenate the first word.
    source = rf"\parbox[t]{{{widest:g}pt}}{{\{align}\hspace{{0pt}}{' '.join(parts)}\strut}}"
    return Cell(source, widest, int(1.2 * width / widest) + 1)


def _breakable(word: str, widest: float) -> str:
    """A long word breaks after an underscore or a slash, and a piece that is still too long anywhere."""
    pieces = [word] if _width_in_latex(word) <= widest else re.findall("[^_/]+[_/]?|.", word)
    fitting = [part for piece in pieces for part in ([piece] if _width_in_latex(piece) <= widest else piece)]
    return r"\allowbreak{}".join(map(escape, fitting))


def number(value: float | None, digits: int = 3, plain_from: float = 1e-3) -> Cell:
    """To so many significant digits, with a power of ten if it is below ``plain_from`` or has more places."""
    if value is None:
        return MISSING
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    if value == 0 or (abs(value) >= plain_from and int(exponent) < digits):
        return fixed(value, max(digits - 1 - int(exponent), 0) if value else 0)
    power = str(int(exponent))
    width = 4.25 * (digits + 2) + 2.4 + 2.4 + 3.7 * len(power) + 2.5 * power.startswith("-")
    return Cell(rf"${mantissa}{{\cdot}}10^{{{power}}}$", width)


def fixed(value: float | None, decimals: int = 1) -> Cell:
    if value is None:
        return MISSING
    shown = f"{value:,.{decimals}f}"
    width = sum({".": 2.4, ",": 2.4, "-": 6.7}.get(letter, 4.25) for letter in shown)
    return Cell(f"${shown.replace(',', '{,}')}$", width)


MISSING, BLANK = Cell("--", 4), Cell("", 0)
BELOW, PLUS_MINUS, DAGGER = Cell("${<}$", 6.7), Cell(r"${\pm}$", 6.7), Cell(r"\rlap{$^\dagger$}", 0)
# Rows that belong together, such as those of one point of a study.
Group = Sequence[Sequence[Cell]]


def width_of(rows: Sequence[Sequence[Cell]]) -> float:
    widths = [max(cell.width for cell in column) for column in zip(*rows, strict=True)]
    return sum(widths) + _GAP * len(widths)


def floats(
    caption: str, header: Sequence[Cell], groups: Sequence[Group], *, notes: Sequence[str], texts: int = 1
) -> list[str]:
    """A table that is one column wide if that holds it, and else one page; in parts, if it is longer than a page.

    Args:
        caption, notes: LaTeX.
        texts: so many first columns are flush left, and the others flush right.
    """
    pages: list[list[Group]] = [[]]
    for group in groups:
        for start in range(0, len(group), _LINES_A_PAGE // 2):
            part = group[start : start + _LINES_A_PAGE // 2]
            if pages[-1] and sum(map(_lines, [*pages[-1], part])) > _LINES_A_PAGE:
                pages.append([])
            pages[-1].append(part)
    kind = "table" if width_of([header, *(row for group in groups for row in group)]) <= COLUMN else "table*"
    columns = "l" * texts + "r" * (len(header) - texts)
    tables: list[str] = []
    for page in pages:
        body = "\n\\addlinespace\n".join("\n".join(map(_row, group)) for group in page)
        lines = [
            rf"\begin{{{kind}}}[!t]",
            rf"\caption{{{caption}{' (continued)' if tables else ''}}}",
            r"\centering\footnotesize\setlength{\tabcolsep}{1pt}",
            rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{columns}@{{\hspace{{4pt}}}}}}",
            *(r"\toprule", _row(header), r"\midrule", body, r"\bottomrule"),
            r"\end{tabular*}",
            *([rf"\par\smallskip\parbox{{\linewidth}}{{\raggedright {' '.join(notes)}}}"] if notes else []),
            rf"\end{{{kind}}}",
        ]
        tables.append("\n".join(lines))
    return tables


def _lines(group: Group) -> float:
    return 0.6 + sum(max(cell.lines for cell in row) for row in group)


def _row(cells: Sequence[Cell]) -> str:
    return " & ".join(cell.source for cell in cells) + r" \\"


def document_part(tables: Sequence[str], name: str) -> str:
    """The content of a file for ``\\input``. The first of its ``tables`` is ``\\ref{tab:NAME}``."""
    labelled = "\n\n".join(tables).replace("\n\\centering", f"\n\\label{{tab:{name}}}\n\\centering", 1)
    return f"% Needs \\usepackage{{booktabs}}.\n{labelled}"
