"""A researcher's figures: sweeps, depth, the ROC, and what their tables and legends say."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import unfolded_gamp as ug
from unfolded_gamp.evaluation.studies import study_points
from unfolded_gamp.io.scenarios import as_simulator, config_file
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.scoring.metrics import nmse_gap

CELL = {"name": "cell", "users_per_cell": 40, "pilot_length": 10, "antennas": 2}
QUICK = ["trials=2", "validation_trials=1", "output_dir=out"]

pytestmark = pytest.mark.usefixtures("figures")


def rows(name):
    return list(csv.DictReader(Path("out", name).read_text().splitlines()))


def points():
    return json.loads(Path("out/results.json").read_text())["points"]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_one_command_plots_edr_against_snr_with_own_pilots(run, figures):
    np.save("mine.npy", np.exp(2j * np.pi * np.random.default_rng(0).random((10, 40))))
    sweep = ["study=sweep", "scenario=cell", "scenario.pilots=mine.npy", "study.values=[5,-15]"]
    printed = run("evaluate", *sweep, "study.detectors=[unfolded,damped@5,covariance]", *QUICK).out
    assert "40 users, 1 AP, L=10, M=8, 40 links, SNR 5.0 dB" in printed
    edr = {(row["curve"], row["x"]): float(row["edr"]) for row in rows("sweep.csv")}
    assert legend(figures["sweep"]) == ["unfolded", "damped@5", "covariance"]
    assert all(f"| {name} " in printed for name in legend(figures["sweep"]))
    assert all(edr[name, "5"] < edr[name, "-15"] for name in ("unfolded", "covariance"))
    assert [(panel.get_xlabel(), panel.get_ylabel()) for panel in figures["sweep"].axes] == [
        ("SNR (dB)", name) for name in ("Error detection ratio", "Miss rate", "False-alarm rate", "NMSE (dB)")
    ]
    assert [point["snr_db"] for point in points()] == [5, -15]

    np.save("mine.npy", np.ones((10, 40)))
    run("evaluate", *sweep, "study.detectors=[unfolded,damped@5,covariance]", *QUICK)
    assert float(rows("sweep.csv")[0]["edr"]) > edr["unfolded", "5"], "other pilots took the saved trials"


@pytest.mark.parametrize(
    ("parameter", "values", "label"),
    [
        ("transmit_power_dbm", [0, 10], "Transmit power (dBm)"),
        ("scenario.rician_k", [0, 2.5], "scenario.rician_k"),
        ("pilots", ["qpsk", "binary"], "scenario.pilots"),
        ("random_phase", [False, True], "scenario.random_phase"),
        ("angular_spread_deg", [None, 5], "scenario.angular_spread_deg"),
    ],
)
def test_a_sweep_takes_any_key_and_is_labelled_for_it(run, figures, parameter, values, label):
    sweep = ["study=pilot_length", f"study.parameter={parameter}", f"study.values={json.dumps(values)}"]
    run("evaluate", *sweep, "study.detectors=[analytic@2]", "scenario.users_per_cell=9", "scenario.tiers=1", *QUICK)
    key = parameter.removeprefix("scenario.")
    assert [point["settings"]["scenario"].get(key) or None for point in points()] == [each or None for each in values]
    assert figures["pilot_length"].axes[0].get_xlabel() == label


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["study.parameter=snr"], "did you mean snr_db?"),
        (["study.values=[low]"], "must be numbers"),
        (["study.parameter=antennas", "study.values=[1.5]"], "whole number"),
        (["study.parameter=transmit_power_dbm", "study.values=[13]"], "would have no effect"),
    ],
)
def test_a_sweep_that_could_show_nothing_is_refused(refused, overrides, message):
    assert message in refused("evaluate", "study=sweep", "scenario=cell", *overrides)


def test_a_sweep_of_pilots_says_when_their_sizes_differ(run):
    np.save("mine.npy", np.ones((4, 9)))
    sweep = ["study=sweep", "scenario=cell", "study.parameter=pilots", "study.values=[qpsk,mine.npy]"]
    command = ["evaluate", *sweep, "study.detectors=[analytic@1]", *QUICK]
    assert "qpsk has L=30 and 300 users a cell; mine.npy has L=4 and 9" in run(*command).err
    assert not run(*command, "scenario.pilots=mine.npy").err


def sizes(scenario, **changes):
    study, said = ug.Study(**config_file("study", "pilot_length")["study"] | changes), []
    found = study_points(study, "quick", as_simulator(scenario), Receiver(ug.RobustDetector()), None, say=said.append)
    scenarios = [point.experiment.simulator.scenario for point in found]
    return [(each.users_per_cell, each.pilot_length) for each in scenarios], [point.x for point in found], "".join(said)


def test_given_sizes_are_run_as_given_and_a_shrunk_network_is_named():
    assert sizes("antennas", values=[20, 40]) == ([(400, 20), (400, 40)], [20, 40], "")
    assert sizes("paper", values=[300]) == ([(1000, 300)], [300], "")
    assert sizes({"name": "paper", "pilot_length": 90}, parameter="p_stay", values=[0.5])[0] == [(1000, 90)]
    assert sizes("paper", parameter="p_stay", values=[0.5], as_given=True)[0] == [(1000, 300)]
    shrunk, x, said = sizes("paper")
    assert shrunk[0] == (200, 40) and x[0] == 40 and "from 1,000 to 200 users" in said


@pytest.mark.parametrize(
    ("overrides", "rises"),
    [(["study=sweep", "study.values=[-20,10]"], False), (["study=alpha", "study.values=[0.002,0.05]"], True)],
)
def test_studies_run_on_a_recordings_network(run, recording_file, overrides, rises):
    recorded = ["scenario=recording", "scenario.recording=in.npz", "study.detectors=[robust]"]
    assert "drawn anew" in run("evaluate", *overrides, *recorded, *QUICK).out
    first, second = (point["detectors"]["robust"]["edr"] for point in points())
    assert second > 2 * first if rises else first > 2 * second


def test_the_default_comparison_has_damped_and_writes_its_roc(run):
    cell = [f"scenario.{key}={value}" for key, value in CELL.items() if key != "name"]
    printed = run("evaluate", "scenario=cell", *cell, "state_evolution=false", *QUICK).out
    arms = json.loads(Path("out/results.json").read_text())["detectors"]
    assert "| damped " in printed and arms["damped"]["chosen_on_validation"].keys() == {"damping", "evidence_damping"}
    at_zero = {row["detector"]: row for row in rows("roc.csv") if float(row["threshold_shift"]) == 0}
    assert list(at_zero) == list(arms)
    for name in ("miss_rate", "false_alarm_rate"):
        assert [float(row[name]) for row in at_zero.values()] == [arm[name] for arm in arms.values()]


def test_damped_is_damped_where_validation_cannot_tell(tmp_path):
    easy = CELL | {"pilot_length": 30, "snr_db": 20.0}
    results = ug.evaluate(easy, "robust", compare=["damped@20"], trials=1, output_dir=tmp_path, say=lambda _: None)
    assert results["detectors"]["damped@20"]["chosen_on_validation"] == {"damping": 0.8, "evidence_damping": 0.3}


def test_a_default_comparison_begun_without_damped_goes_on(tmp_path):
    settings = {"trials": 2, "state_evolution": False, "say": (said := []).append}
    ug.evaluate(CELL, "robust", compare=["analytic"], output_dir=tmp_path / "old", **settings)
    results = ug.evaluate(CELL, "robust", merge=[tmp_path / "old"], output_dir=tmp_path / "new", **settings)
    assert list(results["detectors"]) == ["robust", "analytic"] and "2 of them from an earlier run" in "".join(said)


def test_the_nmse_gap_leaves_out_what_the_deployments_share():
    random = np.random.default_rng(0)
    level = 10 ** random.normal(0, 1, (40, 1))
    first = {"energy": np.ones((40, 2)), "error": level * np.ones((40, 2))}
    excess_db = random.normal(3, 0.5, (40, 2))
    gap = nmse_gap({**first, "error": first["error"] * 10 ** (excess_db / 10)}, first)
    assert gap["nmse_gap_db"] == pytest.approx(excess_db.mean())
    assert gap["nmse_gap_db_half_width"] == pytest.approx(2.0227 * excess_db.mean(1).std(ddof=1) / 40**0.5, rel=1e-3)


def test_nmse_bars_are_those_of_the_comparison(run, figures):
    sweep = ["study=sweep", "study.values=[0]", "study.detectors=[robust,analytic]"]
    run("evaluate", *sweep, "scenario=small", "scenario.users_per_cell=30", "trials=6", "output_dir=out")
    (bar,) = figures["sweep"].axes[3].containers[1][2][0].get_segments()
    row = rows("sweep.csv")[1]
    assert np.ptp(bar[:, 1]) / 2 == pytest.approx(float(row["nmse_gap_db_half_width"]))
    assert float(row["nmse_gap_db_half_width"]) < float(row["nmse_db_half_width"]) / 3


def test_a_long_name_is_whole_in_every_table_and_legend(tmp_path, figures):
    detector, said = ug.AnalyticDetector(2), []
    detector.name = name = "_my $\\detector$ " + "with a very long name " * 5 + "v2"
    results = ug.evaluate(CELL, "robust", compare=[detector], trials=2, output_dir=tmp_path, say=said.append)
    assert all(name in text for text in ("".join(said), (tmp_path / "table.md").read_text(), repr(results)))
    for figure in figures.values():
        FigureCanvasAgg(figure).draw()
        assert name in legend(figure) and figure.legends[0].get_window_extent().width < figure.bbox.width


def test_results_show_a_table_and_plot(tmp_path):
    study = {"name": "s", "kind": "sweep", "x_label": None, "parameter": "snr_db", "detectors": ["robust"]}
    common = {"trials": 2, "output_dir": tmp_path, "say": lambda _: None}
    swept = ug.evaluate(CELL, study=study | {"values": np.arange(2)}, **common)
    compared = ug.evaluate(CELL, "robust", compare=[], **common)
    for results in (swept, compared):
        assert len(repr(results)) < 1000 and "| robust " in repr(results)
        assert results.plot()._repr_png_().startswith(b"\x89PNG")
    assert json.loads(json.dumps(compared)).items() <= json.loads((tmp_path / "results.json").read_text()).items()


def test_a_streamed_detector_is_scored_on_the_frames_of_the_windowed_one(tmp_path):
    common = {"trials": 2, "state_evolution": False, "output_dir": tmp_path, "say": lambda _: None}
    both = ug.evaluate(CELL, "robust", compare=["robust+streamed"], **common)["detectors"]
    alone = ug.evaluate(CELL, "robust", compare=[], window={"streaming": True}, **common)["detectors"]
    assert both["robust+streamed"]["errors_by_trial"] == alone["robust, streaming"]["errors_by_trial"]
    assert both["robust"]["miss_rate_counts"][1] == both["robust+streamed"]["miss_rate_counts"][1]
    with pytest.raises(ug.InputError, match="no state to stream"):
        ug.evaluate(CELL, compare=["vamp+streamed"], **common)


DEPTH = ["study=depth", "scenario=small", "scenario.tiers=1", "scenario.users_per_cell=100", "scenario.antennas=16"]
DEPTH += ["scenario.pilot_length=10", "validation_trials=1", "output_dir=out"]


def test_depth_trains_each_depth_once_and_runs_exactly_so_many_layers(run, figures):
    command = ["evaluate", *DEPTH, "study.values=[1,2]", "study.training_steps=20", "trials=8"]
    run(*command)
    table = rows("depth.csv")
    assert legend(figures["depth"]) == ["unfolded", "unfolded:untrained", "damped", "analytic"]
    assert all(float(row["iterations"]) == int(row["x"]) for row in table) and len(table) == 8
    assert int(table[0]["errors"]) < 0.9 * int(table[1]["errors"])
    run(*command)
    assert rows("depth.csv") == table and len(list(Path("out/trained").glob("*/version_*"))) == 2


def test_layers_added_to_an_untrained_stack_are_counted_too(run):
    printed = run("evaluate", "scenario=cell", "checkpoint=untrained", "compare=[]", "scenario.snr_db=9", *QUICK).out
    layers = json.loads(Path("out/results.json").read_text())["detectors"]["unfolded"]["iterations"]
    assert layers > 5 and f"Layers: unfolded ran {layers:.3g} on average." in printed


def test_depth_cuts_a_given_checkpoint_and_says_where_it_adds_layers(run):
    printed = run("evaluate", *DEPTH, "checkpoint=general", "study.values=[2,7]", "trials=1").out
    assert "unfolded ran 7 on average, of which 5 are trained" in printed and not Path("out/trained").exists()


@pytest.mark.parametrize(
    "overrides",
    [
        ["study=sweep", "scenario.snr_db=3"],
        ["study=sweep", "scenario.snr_db=0"],
        ["study=alpha", "scenario.p_active=0.2"],
        ["study=beta", "scenario.p_stay=0.9"],
        ["study=sweep", "study.parameter=pilots", "study.values=[gaussian,dft]", "scenario.pilots=qpsk"],
    ],
)
def test_a_value_for_the_swept_setting_is_refused(refused, overrides):
    line = refused("evaluate", *overrides, "study.detectors=[analytic@1]", "scenario=small", *QUICK)
    assert overrides[-1] in line and "would have no effect" in line and "study.values" in line


def test_a_size_that_only_stops_the_shrinking_gets_a_warning(run):
    small = ["scenario.tiers=1", "scenario.users_per_cell=9", "study.values=[4]", "study.detectors=[analytic@1]"]
    warned = run("evaluate", "study=pilot_length", "scenario.pilot_length=8", *small, *QUICK).err
    assert "sweeps pilot_length, so scenario.pilot_length=8 only keeps" in warned


def test_an_experiment_cannot_set_the_swept_setting_but_a_scenario_describes_it(run, refused):
    for name, text in {
        "experiment/loud": "# @package _global_\nscenario: {snr_db: 3}",
        "scenario/mine": "defaults: [cell, _self_]\nsnr_db: 3\nusers_per_cell: 20",
    }.items():
        Path("own", name).parent.mkdir(parents=True)
        Path("own", f"{name}.yaml").write_text(text)
    command = ["evaluate", "--config-dir=own", "study=sweep", "study.values=[5]", "study.detectors=[analytic@1]"]
    assert "scenario.snr_db=3.0 would have no effect" in refused(*command, "scenario=cell", "+experiment=loud", *QUICK)
    run(*command, "scenario=mine", *QUICK)
    assert [point["snr_db"] for point in points()] == [5]


def test_python_refuses_a_value_for_the_swept_setting_too(tmp_path):
    study = {"name": "s", "kind": "sweep", "x_label": None, "parameter": "antennas", "detectors": ["analytic@1"]}
    with pytest.raises(ug.InputError, match="antennas=2 would have no effect"):
        ug.evaluate(CELL, study=study | {"values": [1]}, trials=1, output_dir=tmp_path)


def test_a_study_that_varies_the_fronthaul_refuses_one(refused):
    small = ["scenario=small", "scenario.users_per_cell=9", "study.detectors=[analytic@1]", *QUICK]
    assert "fronthaul would have no effect" in refused("evaluate", "study=convergence", "fronthaul=qf", *small)


def test_a_null_point_is_named_in_the_tables_and_the_figure(run, figures):
    sweep = ["study=sweep", "study.parameter=angular_spread_deg", "study.values=[null,5]"]
    printed = run("evaluate", *sweep, "scenario=cell", "study.detectors=[analytic@1]", *QUICK).out
    assert "\n| null " in printed and "\n| null " in Path("out/table.md").read_text(encoding="utf-8")
    assert [row["x"] for row in rows("sweep.csv")] == ["null", "5"] and rows("roc.csv")[0]["x"] == "null"
    assert [label.get_text() for label in figures["sweep"].axes[0].get_xticklabels()] == ["null", "5"]
    assert [point["x"] for point in points()] == [None, 5]


@pytest.mark.parametrize("kind", ["fronthaul", "mismatch", "grid"])
def test_a_list_is_refused_where_a_study_needs_a_mapping(kind, tmp_path):
    with pytest.raises(ug.InputError, match="must be a mapping"):
        ug.evaluate(CELL, study=ug.Study("mine", kind, None, [3, 5], ["robust"]), output_dir=tmp_path)
