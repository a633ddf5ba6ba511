"""The survey command, its file, and the commands that use it."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded_gamp as ug

CELL = {"tiers": 1, "users_per_cell": 120, "pilot_length": 8, "antennas": 4, "r0_m": 400.0, "p_stay": 0.6}
REAL = {"angular_spread_deg": 3.0, "gain_error_db": 6.0}


@pytest.fixture(scope="module")
def surveyed():
    recording = ug.simulate("small", 96, channels="links", device="cpu", **CELL, **REAL)
    return recording, ug.survey(recording, use_truth=True)


@pytest.fixture
def files(surveyed, run):
    recording, survey = surveyed
    short = replace(recording, received=recording.received[:16], activity=recording.activity[:16], link_channels=None)
    ug.save_recording("in.npz", short)
    ug.save_survey("site.npz", survey)
    return short, survey


def test_it_reports_plots_and_writes_what_python_returns(files, run, refused):
    printed = run("survey", "input=in.npz", "output=new.npz", "passes=1")
    assert "16/16" in printed.err and "of 120 links" in printed.out and Path("new.png").stat().st_size
    loaded, expected = ug.load_survey("new.npz"), ug.survey("in.npz", passes=1)
    np.testing.assert_equal(vars(loaded) | {"sums": None}, vars(expected) | {"sums": None})
    torch.testing.assert_close(vars(loaded.sums), vars(expected.sums))
    before = Path("new.npz").read_bytes()
    assert "already seen" in refused("survey", "input=in.npz", "survey=new.npz", "output=new.npz")
    assert "is the input" in refused("survey", "input=in.npz", "output=in.npz")
    assert "must end in .npz" in refused("survey", "input=in.npz", "output=site.csv")
    assert Path("new.npz").read_bytes() == before


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda r: replace(r, received=r.received[..., :2]), "antennas number"),
        (lambda r: replace(r, pilots=r.pilots[:, [1, 0, *range(2, 120)]]), "the pilots of 2 users differ"),
        (lambda r: r.scale_gains(2.0), "states other gains"),
    ],
)
def test_a_survey_of_another_network_is_refused(files, change, cause):
    recording, survey = files
    with pytest.raises(ug.InputError, match=f"another network.*{cause}"):
        survey.applied_to(change(recording))
    rounded = replace(recording, pilots=recording.pilots.round(4), gains=recording.gains.astype(np.float32))
    np.testing.assert_array_equal(survey.applied_to(survey.applied_to(rounded)).link_covariances, survey.covariances)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 3}, "upgrade"),
        ({"format": None}, "not a survey"),
        ({"gains": None}, "has no gains"),
        ({"gains": np.ones(7)}, "gains is float64 of shape"),
        ({"gains": np.full(120, np.nan)}, "not finite"),
        ({"links": np.full((120, 2), 5)}, "an AP that it does not have"),
        ({"seen": np.array([print] * 120)}, "seen"),
    ],
)
def test_a_damaged_file_is_refused(files, change, cause):
    with np.load("site.npz") as saved:
        np.savez("bad.npz", **{key: value for key, value in {**saved, **change}.items() if value is not None})
    with pytest.raises(ug.InputError, match=cause):
        ug.load_survey("bad.npz")


def errors(folder):
    results = json.loads(Path(folder, "results.json").read_text(encoding="utf-8"))
    return [summary["edr_counts"][0] for summary in results["detectors"].values()]


@pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
def test_evaluate_and_train_draw_from_it(files, run, refused):
    site = ["scenario=recording", "scenario.recording=in.npz", "survey=site.npz", "device=cpu"]
    compare = ["detector=robust", "compare=[robust+stated,robust+true]", "state_evolution=false"]
    run("evaluate", *site, *compare, "trials=8", "trials_per_deployment=8", "output_dir=out")
    surveyed, stated, true = errors("out")
    assert surveyed == true < 0.6 * stated
    quick = ["trainer.max_steps=2", "training.validation_deployments=1", "training.validation_windows=1"]
    run("train", *site, *quick, "output_dir=runs")
    trained = ug.make_detector("unfolded", next(Path("runs").rglob("last.ckpt")))
    assert trained.featured == "beam_ep" and trained.provenance["settings"]["scenario"]["survey"] == "site.npz"
    assert "needs scenario=recording" in refused("evaluate", "survey=site.npz")


@pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
def test_the_study_compares_stated_surveyed_and_true_on_the_same_draws(run):
    scenario = [f"scenario.{key}={value}" for key, value in {**CELL, **REAL}.items()]
    run(
        "evaluate",
        "study=survey",
        *scenario,
        "study.values=[2,96]",
        "trials=8",
        "trials_per_deployment=8",
        "output_dir=o",
    )
    points = json.loads(Path("o/results.json").read_text(encoding="utf-8"))["points"]
    (stated, few, true), (again, many, _) = ([each["edr"] for each in point["detectors"].values()] for point in points)
    assert stated == again == few and true < many < 0.8 * stated and Path("o/survey.png").exists()
