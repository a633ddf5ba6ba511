from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from conftest import relative_error
from scipy.io import loadmat

import unfolded_gamp as ug

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")]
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


@pytest.mark.slow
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


@pytest.mark.slow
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


def test_delays_and_responses_are_written_for_the_active_users(run):
    random, (frames, users, length) = np.random.default_rng(0), (6, 30, 40)
    pilots = np.exp(2j * np.pi * random.random((length, users)))
    delays = np.where(random.random((frames, users)) < 0.15, random.integers(0, 3, users), -1)
    lags, turns = np.subtract.outer(range(length), range(length)), random.uniform(-0.2, 0.2, (frames, users, 1, 1))
    channels = np.exp(2j * np.pi * (random.random((frames, users, 1, 2)) + turns * np.arange(length)[:, None] / length))
    received = 0.02 * random.normal(size=(frames, 1, length + 2, 2, 2)).view(complex)[..., 0]
    for frame, user in np.argwhere(delays >= 0):
        received[frame, 0, delays[frame, user] :][:length] += pilots[:, user, None] * channels[frame, user]
    statistics = {"gains": 1.0, "noise_variance": 8e-4, "p_active": 0.15, "p_stay": 0.15}
    np.savez("in.npz", pilots=pilots, received=received, pilot_correlation=np.sinc(0.4 * lags / length), **statistics)
    printed = run("detect", "input=in.npz", "output=[o.npz,o.mat,o.csv]", "max_delay=2", "responses=true").out
    result = ug.detect("in.npz", max_delay=2, responses=True)
    for stored in (np.load("o.npz"), loadmat("o.mat"), vars(result)):
        np.testing.assert_array_equal(stored["delays"], delays)
        frame, user, ap = stored["response_index"].T
        assert sorted(zip(frame, user, strict=True)) == list(map(tuple, np.argwhere(delays >= 0))) and not ap.any()
        assert relative_error(stored["responses"], channels[frame, user]) < 0.05
        np.testing.assert_allclose(stored["pilot_correlation"], np.sinc(0.4 * lags / length), atol=1e-9)
    assert str(np.load("o.npz")["drift"]) in printed
    np.testing.assert_array_equal(np.loadtxt("o.csv", delimiter=",", skiprows=1)[:, 3], delays[delays >= 0])


def test_responses_when_nobody_is_active(run, recording_file):
    run(*DETECT, "output=[o.npz,o.mat]", "responses=true", "threshold=1e30")
    assert np.load("o.npz")["responses"].shape == (0, 16, 2) and not loadmat("o.mat")["responses"].size
    assert ug.detect("in.npz", responses=True, threshold=1e30, iterations=3).response_index.shape == (0, 3)
