import logging
import re
from itertools import pairwise

import matplotlib as mpl
import numpy as np
import pytest
from reported import (
    AWKWARD,
    NINE,
    comparison,
    paper_figure,
    redraw,
    renamed,
    report_of,
    study,
    with_seeds,
    without_errors,
)

from unfolded_gamp.errors import DetectionWarning
from unfolded_gamp.reports import report
from unfolded_gamp.reports.results import Results
from unfolded_gamp.reports.styles import style_of

METRICS = ["edr", "miss_rate", "false_alarm_rate", "equal_error_rate", "nmse_db"]
OF_A_COMPARISON = [
    "edr_by_iteration",
    "nmse_by_iteration",
    "roc",
    "miss_rate_against_time",
    "equal_error_rate_against_time",
]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def notes(figure):
    return " ".join(word for text in figure.texts for word in text.get_text().split())


def curve(figure, label):
    (line,) = (line for line in figure.axes[0].lines if line.get_label() == label)
    return line


def look(line):
    return line.get_color(), line.get_marker(), line.get_fillstyle(), line._unscaled_dash_pattern


def marks_at(figure, x, y):
    """The lines that are only a marker at that point."""
    single = (line for line in figure.axes[0].lines if len(line.get_xdata()) == 1)
    return [line for line in single if np.allclose(line.get_xydata(), [[x, y]])]


@pytest.mark.parametrize(
    ("results", "names"),
    [(study, METRICS), (comparison, OF_A_COMPARISON)],
)
def test_each_metric_is_a_pdf_one_column_wide_with_truetype_fonts(tmp_path, results, names):
    results = results(0.05)
    logging.getLogger("fontTools").setLevel(logging.INFO)
    with mpl.rc_context({"savefig.bbox": "tight", "font.size": 14}):
        before = dict(mpl.rcParams.copy())
        redraw(results, tmp_path)
        assert dict(mpl.rcParams.copy()) == before
    assert logging.getLogger("fontTools").level == logging.INFO
    assert sorted(path.stem for path in tmp_path.glob("paper/*.pdf")) == sorted(names)
    for name in names:
        content = (tmp_path / f"paper/{name}.pdf").read_bytes()
        assert re.search(rb"/MediaBox \[ 0 0 252 ", content)
        assert b"/FontFile2" in content and b"/Type3" not in content


@pytest.mark.parametrize("names", [NINE, AWKWARD, ["unfolded:" + "a_long_folder/" * 9 + "detector.ckpt", "robust"]])
def test_nothing_covers_the_panel_or_leaves_the_page(names):
    results = renamed(study(), names)
    for summary in results["points"][-1]["detectors"].values():
        summary["diverged"] = True
    figure = paper_figure(results, "nmse_db")
    figure.draw_without_rendering()
    (panel,) = figure.axes
    boxes = [each.get_window_extent() for each in (figure.legends[0], *figure.texts)] + [panel.get_tightbbox()]
    assert ["".join(text.split()) for text in legend(figure)] == ["".join(name.split()) for name in names]
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert all(upper.y0 >= lower.y1 for upper, lower in pairwise(boxes))
    assert not any(text.get_parse_math() for text in (*figure.legends[0].get_texts(), *figure.texts))


@pytest.mark.parametrize("name", ["vamp", "mine"])
def test_a_detector_looks_the_same_in_every_figure(name):
    beside_many = renamed(study(), [*(f"other {number}" for number in range(19)), name])
    alone = renamed(comparison(), [name]) | {"labels": {name: "Relabelled"}}
    lines = [curve(paper_figure(beside_many, "edr"), name), curve(Results(beside_many).plot(), name)]
    lines += [curve(paper_figure(alone, chart), "Relabelled") for chart in report_of(alone).charts]
    assert all(look(line) == look(lines[0]) for line in lines)


@pytest.mark.quick
@pytest.mark.parametrize(
    "names",
    [
        [*NINE, "robust", "ep", "analytic", "damped", "cs_mmv_gamp", "si_amp", "mine"],
        [f"analytic, window {size}" for size in range(1, 8)],
        [f"robust, {scheme}" for scheme in ("ideal", "qf", "df", "qf_transform", "df_evidence")],
        [f"robust+drift_{how}" for how in ("ignored", "learned", "known")],
        ["analytic@50, ideal", "analytic@50, QF, 8 bits", "analytic@50, QF, 5 bits", "analytic@50, QF, 1 bit"],
    ],
)
def test_the_curves_of_our_studies_differ_without_colour(names):
    assert len({(style.marker, style.fill) for style in map(style_of, names)}) == len(names)


def test_detectors_without_misses_stand_side_by_side_at_their_bound():
    results = renamed(study(0.05), NINE[:-1])
    for summary in results["points"][-1]["detectors"].values():
        without_errors(summary, "miss_rate", 1e-4)
    figure = paper_figure(results, "miss_rate")
    marks = [line for line in marks_at(figure, 14, 1e-4) if isinstance(line.get_marker(), str)]
    places = np.array([line.get_transform().transform((14, 1e-4)) for line in marks])
    assert [line.get_marker() for line in marks] == [style_of(name).marker for name in NINE[:-1]]
    assert all(figure.axes[0].bbox.contains(*place) for place in places) and np.diff(places[:, 0]).min() >= 4
    assert np.isnan(curve(figure, "sbl").get_ydata()[-1]) and "upper bound" in notes(figure)


@pytest.mark.parametrize(
    ("chart", "rate"), [("roc", "miss_rate"), ("edr_by_iteration", "edr"), ("edr_against_time", "edr")]
)
def test_a_comparison_shows_no_errors_as_a_bound(chart, rate):
    results = comparison()
    without_errors(results["detectors"]["robust"], rate, 1e-5)
    figure = paper_figure(results, chart)
    (panel,) = figure.axes
    assert any(list(line.get_ydata()) == [1e-5] and line.get_marker() == "s" for line in panel.lines)
    assert panel.get_ylim()[0] < 1e-5 and "upper bound" in notes(figure)


def test_a_diverged_point_is_ringed_and_does_not_squash_the_others():
    results = study()
    assert "diverged" not in notes(paper_figure(renamed(study(), ["robust"]), "nmse_db"))
    results["points"][0]["detectors"]["robust"] |= {"diverged": True, "nmse_db": 312.0}
    figure = paper_figure(results, "nmse_db")
    (panel,), shown = figure.axes, curve(figure, "robust").get_ydata()[0]
    assert shown < panel.get_ylim()[1] < 20 and "diverged" in notes(figure)
    assert [line.get_fillstyle() for line in marks_at(figure, 8, shown)] == ["none"]
    assert [text.get_text() for text in panel.texts] == ["312"]


@pytest.mark.parametrize("results", [study, comparison])
def test_the_oracle_is_drawn_only_beside_the_nmse(results):
    results = results()
    for name in report_of(results).charts:
        assert ("oracle" in legend(paper_figure(results, name))) == name.startswith("nmse")


def test_the_panel_of_misses_says_whether_it_ranks():
    own, common = study(), study(0.05)
    assert "do not rank" in notes(paper_figure(own, "miss_rate"))
    assert "do not rank" in " ".join(Results(own).plot().axes[1].get_title().split())
    said = notes(paper_figure(common, "miss_rate"))
    assert "false-alarm rate of 0.05" in said and "rank" not in said


def test_curves_are_the_results_and_seeds_are_a_band():
    results = study()
    for point in results["points"]:
        with_seeds(point["detectors"]["robust"], edr=[0.01, 0.02, 0.06])
    for metric in METRICS:
        expected = [[point["x"], point["detectors"]["ridge"][metric]] for point in results["points"]]
        assert curve(paper_figure(results, metric), "ridge").get_xydata().tolist() == expected
    figure = paper_figure(results, "edr")
    (band,) = (each for each in figure.axes[0].collections if isinstance(each, mpl.collections.PolyCollection))
    assert set(band.get_paths()[0].vertices[:, 1]) == {0.01, 0.06} and "training seeds" in notes(figure)


def test_the_nmse_by_layer_stands_beside_the_edr():
    results = Results(comparison())
    own = results["detectors"]["robust"]
    for panel, name in zip(results.plot().axes, ("edr", "nmse_db"), strict=True):
        (line,) = (line for line in panel.lines if line.get_label() == "robust")
        assert list(line.get_ydata()) == own[f"{name}_by_iteration"]


@pytest.mark.parametrize(("label", "is_formula"), [(r"Load $\rho$", True), (r"Cost in $ \per $", False)])
def test_an_axis_label_that_is_no_formula_stays_text(label, is_formula):
    results = study()
    results["study"]["x_label"] = label
    figure = paper_figure(results, "edr")
    figure.draw_without_rendering()
    assert figure.axes[0].xaxis.label.get_parse_math() == is_formula


def test_letters_that_no_font_has_get_one_warning(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "comparison_charts", lambda _: {})
    results = comparison()
    with pytest.warns(DetectionWarning) as caught:
        redraw(results, tmp_path, labels={"robust": "ℓ₁ 中文"})
    (shown,) = (each for each in caught if not issubclass(each.category, DeprecationWarning))
    assert "letters 中文," in str(shown.message)


@pytest.mark.parametrize("kind", ["grid", "mismatch", "depth", "fronthaul", "several"])
def test_every_kind_of_study_has_every_metric(kind):
    results = study()
    results["study"] |= {"kind": "sweep" if kind == "several" else kind, "parameter": None}
    for number, point in enumerate(results["points"]):
        point["x"] = f"case_{number}" if kind in ("grid", "mismatch") else point["x"]
        point |= {"parameter": "snr_db"} if kind == "several" else {}
        point["detectors"]["ridge"] |= {"fronthaul_capacity": 100 * (number + 1), "fronthaul_bits": number + 1}
    whole = report_of(results)
    assert [name.removesuffix("_snr_db") for name in whole.charts] == METRICS
    for name in list(whole.charts)[::4]:
        figure = paper_figure(results, name)
        (panel,) = figure.axes
        points = panel.transData.transform(curve(figure, "ridge").get_xydata())
        assert len(points) == 3 and all(panel.bbox.contains(*point) for point in points)
        assert "ridge" in whole.latex[name][0]
