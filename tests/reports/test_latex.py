import re
import shutil
import subprocess

import pytest
from reported import AWKWARD, NINE, comparison, redraw, renamed, report_of, study, with_seeds, without_errors

from unfolded_gamp.reports import latex, report


@pytest.mark.quick
@pytest.mark.parametrize(
    ("text", "source"),
    [
        ("a_b 5% & #1 $x$ {y}", r"a\_b 5\% \& \#1 \$x\$ \{y\}"),
        (r"~^\input", r"\textasciitilde{}\textasciicircum{}\textbackslash{}input"),
        ("<a|b>", r"\textless{}a\textbar{}b\textgreater{}"),
        ("[1] *a", "{[}1{]} {*}a"),
        ("a--b\n\nc", "a-{}-{}b c"),
        ("Mu\u0308ller ß α 中", r"M\"{u}ller \ss{} $\alpha$ (U+4E2D)"),
    ],
)
def test_text_is_escaped(text, source):
    assert latex.escape(text) == source


@pytest.mark.quick
@pytest.mark.parametrize(
    ("value", "source"),
    [(0.0996, "$0.10$"), (0.00123, "$0.0012$"), (4.56e-5, r"$4.6{\cdot}10^{-5}$"), (999, r"$1.0{\cdot}10^{3}$")],
)
def test_numbers_have_their_significant_digits(value, source):
    assert latex.number(value, digits=2).source == source


def test_a_metrics_table_has_a_row_for_each_detector_and_a_column_for_each_point():
    results = study(0.05)
    plain, diverged, flawless = (point["detectors"]["robust"] for point in results["points"])
    plain["miss_rate"] = 0.314
    diverged |= {"miss_rate": 0.5, "diverged": True}
    without_errors(flawless, "miss_rate", 0.0123)
    (table,) = report_of(results).latex["miss_rate"]
    assert r"Detector & $8$ & $11$ & $14$ \\" in table
    assert r"robust & $0.31$ & $0.50$\rlap{$^\dagger$} & ${<}$$0.012$ \\" in table
    assert "rate of 0.05" in table and "Diverged" in table and "oracle" not in table


def has_ieeetran():
    programs = all(map(shutil.which, ("pdflatex", "kpsewhich", "pdftotext")))
    return programs and subprocess.run(["kpsewhich", "IEEEtran.cls"], capture_output=True, check=False).returncode == 0


@pytest.mark.skipif(not has_ieeetran(), reason="needs pdflatex with IEEEtran, and pdftotext")
def test_the_tables_compile_and_fit_an_ieee_page(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "_save", lambda *_: None)
    long = renamed(study(0.05), [*NINE, "unfolded:" + "a_long_folder/" * 5 + "W" * 30])
    long["points"] = [long["points"][0] | {"x": x} for x in range(-5, 15)]
    long["study"]["x_label"] = AWKWARD[0]
    with_seeds(long["points"][0]["detectors"]["unfolded"], miss_rate=[1e-5, 2e-5, 6e-5])
    redraw(long, tmp_path / "study")
    redraw(renamed(comparison(), AWKWARD), tmp_path / "comparison")
    files = sorted(tmp_path.glob("*/paper/*.tex"))
    body = "".join(rf"\input{{{path.relative_to(tmp_path).as_posix()}}}\clearpage" for path in files)
    start = r"\documentclass[journal]{IEEEtran}\usepackage{booktabs}\begin{document}"
    (tmp_path / "paper.tex").write_text(rf"{start}{body}\end{{document}}")

    def output(*command):
        return subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout.decode(errors="replace")

    log = output("pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex")
    assert len(files) == 9 and not re.findall("Overfull.*|Float too large.*|Missing character.*", log)
    printed = output("pdftotext", "paper.pdf", "-")
    assert all(piece in printed for piece in ("[1] a", "50% & #2", "$\\alpha$", "{x}", "<i>", "=1+1"))
