from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import unfolded_gamp as ug

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
DETECT = ["detect", "input=in.npz", "detector.iterations=12"]


def test_the_fit_is_stored_and_the_scale_mended(run, recording):
    ug.save_recording("in.npz", replace(recording, gains=recording.gains * 1e-6))
    assert "too low for the scale" in run(*DETECT, "output=o.mat,o.npz").err
    stored, matlab = np.load("o.npz"), loadmat("o.mat")
    assert (
        not stored["fit_ok"] and stored["fit_kinds"] == "scale" and matlab["fit_messages"][0] == stored["fit_messages"]
    )
    assert stored["fit_aps"].tolist() == list(range(7)) and stored["fit_power_db"].mean() > 3
    assert "no clear disagreement" in run(*DETECT, "output=[o.npz,o.mat]", "gain_scale_db=learn").out
    stored = np.load("o.npz")
    assert stored["fit_ok"] and stored["gain_scale_db"] == stored["learned_gain_scale_db"] == pytest.approx(60, abs=2)


def test_the_noise_may_be_given_in_decibels(run, refused, recording_file):
    assert "noise_variance_db" in refused(*DETECT, "output=o.npz", "noise_variance=-130")
    run(*DETECT, "output=a.npz", "noise_variance_db=-130")
    run(*DETECT, "output=b.npz", "noise_variance=1e-13")
    np.testing.assert_allclose(np.load("a.npz")["llr"], np.load("b.npz")["llr"], rtol=1e-4, atol=1e-4)
    assert "not both" in refused(*DETECT, "output=o.npz", "noise_variance=1e-13", "noise_variance_db=-130")


def test_a_comma_separates_outputs_only_between_whole_names(run, recording_file):
    run(*DETECT, "output=o.mat,a.csv")
    run(*DETECT, "output=one, two.csv")
    assert {path.name for path in Path().iterdir()} == {"in.npz", "o.mat", "a.csv", "one, two.csv"}


def test_a_sweep_never_overwrites_its_own_result(run, refused, recording_file):
    sweep = ["detect", "--multirun", "input=in.npz", "detector=vamp,si_amp", "hydra.sweep.dir=sweep"]
    with pytest.raises(SystemExit, match="2"):
        run(*sweep, "output=o.npz")
    assert not Path("o.npz").exists() or np.load("o.npz")["detector"] == "vamp"
    run(*sweep, "output=result_${hydra:job.num}.npz")
    assert [np.load(f"result_{number}.npz")["detector"] for number in (0, 1)] == ["vamp", "si_amp"]


def test_names_and_axes_reach_the_reader(run, recording):
    others = {key: getattr(recording, key) for key in ("pilots", "gains", "noise_variance", "p_active", "p_stay")}
    np.savez("in.npz", Y=recording.received.transpose(2, 3, 1, 0), coverage=recording.coverage, **others)
    expected = ug.detect(recording, "vamp").llr
    run("detect", "input=in.npz", "output=o.npz", "detector=vamp", "names.received=Y", "axes.received=[L,M,U,T]")
    found = ug.detect("in.npz", "vamp", names={"received": "Y"}, axes={"received": ["L", "M", "U", "T"]})
    np.testing.assert_array_equal(found.llr, expected)
    np.testing.assert_array_equal(np.load("o.npz")["llr"], expected)


def test_a_survey_is_used_and_never_overwritten(run, refused):
    recording = ug.simulate(
        "urban", 24, tiers=1, users_per_cell=40, pilot_length=8, gain_error_db=8.0, angular_spread_deg=5.0
    )
    ug.save_recording("in.npz", recording)
    site = ug.survey(recording, passes=1)
    ug.save_survey("site.npz", site)
    run(*DETECT, "output=o.npz", "survey=site.npz")
    expected = ug.detect(site.applied_to(recording), iterations=12)
    assert abs(expected.llr - ug.detect(recording, iterations=12).llr).max() > 1
    for llr in (np.load("o.npz")["llr"], ug.detect("in.npz", survey="site.npz", iterations=12).llr):
        np.testing.assert_allclose(llr, expected.llr, rtol=1e-3, atol=1e-2)
    assert "is the survey" in refused(*DETECT, "output=site.npz", "survey=site.npz")
