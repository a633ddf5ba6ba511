"""``model=learn`` and ``model=FILE`` on a stored recording."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from conftest import needs_fork, shared_file
from own_parts import ScaledGain

import unfolded_gamp as ug
from unfolded_gamp.cli.main import main
from unfolded_gamp.learning.site import rounds

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
CELL = {"users_per_cell": 100, "pilot_length": 16, "antennas": 3, "snr_db": -2.0, "p_stay": 0.3}


def errors(result):
    return int((result.active != result.activity).sum())


def frames_of(recording, frames):
    own = {name: np.stack(list(getattr(recording, name)))[frames] for name in ("received", "activity")}
    return replace(recording, **own, channels=None, link_channels=None)


@cache
def halves(**departures):
    whole = ug.simulate("cell", 160, **{**CELL, **departures})
    return frames_of(whole, slice(80)), frames_of(whole, slice(80, None))


def real_site():
    return halves(steady_share=0.9, gain_error_db=4.0)


@cache
def learned():
    return ug.detect(real_site()[0], "unfolded", model="learn")


@pytest.mark.quick
def test_a_learned_site_has_far_fewer_errors_on_new_frames():
    site, (_, new) = learned().site, real_site()
    assert site.kept == ["gains", "covariances", "steady part"]
    with_site = errors(ug.detect(new, "unfolded", model=site))
    assert 2.5 * with_site < errors(ug.detect(new, "unfolded"))
    assert with_site < 0.85 * errors(ug.detect(new, "unfolded", model=replace(site, steady=None)))


def test_the_result_says_that_it_used_all_frames_and_what_it_kept():
    result = learned()
    assert result.uses_all_frames and result.uses_later_frames
    assert "Steady part: " in repr(result) and "Nothing better was found for: noise, output" in repr(result)
    assert len(result.plot().axes) > len(replace(result, site=None).plot().axes) and result.site.plot().axes


@pytest.mark.parametrize("seed", range(3))
def test_where_the_stated_model_is_right_the_result_is_the_plain_one(seed):
    recording = ug.simulate("cell", 60, **{**CELL, "p_stay": 0.1}, seed=seed)
    result = ug.detect(recording, "unfolded", model="learn")
    assert result.site.kept == []
    np.testing.assert_allclose(result.llr, ug.detect(recording, "unfolded").llr, rtol=1e-4, atol=1e-3)


def test_long_bursts_get_the_chain_over_all_frames():
    recording = ug.simulate("cell", 60, **{**CELL, "p_stay": 0.95, "snr_db": -7.0})
    result = ug.detect(recording, model="learn")
    assert result.site.kept == ["traffic"] and type(result.traffic) is ug.MarkovTraffic
    assert errors(result) < 0.9 * errors(ug.detect(recording))


def test_timers_get_the_neural_model_unless_the_user_has_chosen():
    recording = ug.simulate("cell", 96, **{**CELL, "traffic": "periodic", "p_stay": 0.9})
    result = ug.detect(recording, model="learn")
    assert type(result.traffic).__name__ == "NeuralTraffic" and errors(result) < 0.7 * errors(ug.detect(recording))
    assert ug.detect(recording, model="learn", traffic="markov").traffic is None
    assert ug.detect(recording, model=result.site, traffic="markov").traffic is None


@pytest.mark.parametrize("factor", [0.01, 0.4, 3.0, 1000.0, None])
def test_a_wrong_or_missing_noise_level_is_recovered(factor):
    recording = ug.simulate("cell", 32, **{**CELL, "pilot_length": 32, "snr_db": 5.0})
    true = recording.noise_variance
    site = ug.detect(replace(recording, noise_variance=factor and factor * true), model="learn").site
    assert site.kept == ["noise"] and site.noise_variance == pytest.approx(true, rel=0.15)


def test_a_wrong_chain_is_recovered_but_the_users_own_settings_stand():
    recording = replace(halves(snr_db=5.0)[0], p_active=0.2, p_stay=0.8)
    site = ug.detect(recording, model="learn").site
    assert site.p_active == pytest.approx(0.1, abs=0.015) and site.p_stay == pytest.approx(0.3, abs=0.06)
    noise = 3 * recording.noise_variance
    site = ug.detect(recording, model="learn", p_stay=0.8, noise_variance=noise).site
    assert (site.p_stay == 0.8).all() and site.noise_variance == pytest.approx(noise)


@pytest.mark.parametrize("unit", [1.0, 1e-20, 1e12])
def test_gains_that_are_not_given_are_learned_in_any_unit(unit):
    first, new = halves(gain_error_db=4.0, snr_db=3.0)
    first, new = (
        replace(each, gains=None, coverage=None, received=each.received * unit**0.5, noise_variance=None)
        for each in (first, new)
    )
    site = ug.detect(first, model="learn").site
    stated = ug.detect(halves(gain_error_db=4.0, snr_db=3.0)[1])
    assert "gains" in site.kept and errors(ug.detect(new, model=site)) < errors(stated)


@pytest.mark.parametrize("frames", [1, 2, 3, 9])
def test_a_few_frames_are_enough_to_run(frames):
    recording = frames_of(halves(snr_db=10.0, pilot_length=32)[0], slice(frames))
    unknown = replace(recording, p_active=None, p_stay=None, noise_variance=None)
    assert errors(ug.detect(unknown, model="learn")) <= errors(ug.detect(unknown)) + 1


def test_frames_of_zeros_teach_nothing_and_a_recording_of_them_is_refused():
    recording = real_site()[0]
    gaps = replace(recording, received=recording.received * (np.arange(80) >= 20)[:, None, None, None])
    result = ug.detect(gaps, model="learn")
    assert not result.active[:20].any() and "steady part" in result.site.kept and "activity" not in result.site.kept
    with pytest.raises(ug.InputError, match="all zero"):
        ug.detect(replace(recording, received=0 * recording.received), model="learn")


@pytest.mark.parametrize("name", ["analytic", "vamp"])
def test_a_published_detector_gets_the_values_and_keeps_its_own_model(name):
    recording = halves(gain_error_db=6.0, snr_db=3.0, pilot_length=32)[0]
    result = ug.detect(recording, name, model="learn")
    assert "gains" in result.site.kept and result.site.covariances is None and result.traffic is None
    assert errors(result) < errors(ug.detect(recording, name))


def test_a_users_own_prior_stays_and_is_never_replaced():
    recording, detector = real_site()[0], ug.make_detector(prior=ScaledGain())
    for window in (ug.Window(streaming=True), ug.Window()):
        result = ug.detect(recording, detector, model="learn", window=window)
        site = result.site
        assert type(site.model.channel) is ScaledGain and site.kept in ([], ["gains"])
        # This prior expects less than the gain, which must not draw the gains down round after round.
        assert errors(result) < 1.05 * errors(ug.detect(recording, detector))
    other = replace(site, model=ug.Model(channel=ug.GainMixturePrior([0, 5], [1, 1])))
    with pytest.raises(ug.InputError, match="would replace the detector's own ScaledGain"):
        ug.detect(recording, detector, model=other)


def test_the_callers_detector_is_left_as_it_was():
    detector, recording = ug.make_detector(), ug.simulate("cell", 24, **CELL, impulse_rate=0.1, impulse_db=25.0)
    assert "output" in ug.detect(recording, detector, model="learn").site.kept
    assert type(detector.model.output) is ug.GaussianOutput


@needs_fork
def test_seven_cells_give_the_same_with_any_number_of_workers(monkeypatch):
    monkeypatch.setattr(rounds, "_SHORT_JOB", 0)
    sizes = {"users_per_cell": 30, "pilot_length": 16, "antennas": 2, "p_stay": 0.3}
    recording = ug.simulate("small", 96, **sizes, steady_share=0.9, gain_error_db=4.0)
    one, three = (ug.detect(recording, "unfolded", model="learn", workers=workers) for workers in (1, 3))
    assert "steady part" in one.site.kept and errors(one) < 0.85 * errors(ug.detect(recording, "unfolded"))
    np.testing.assert_array_equal(one.site.covariances, three.site.covariances)
    np.testing.assert_array_equal(one.active, three.active)


def test_the_links_that_strongest_aps_chose_stay_in_the_model():
    recording = ug.simulate("small", 24, users_per_cell=30, pilot_length=16, gain_error_db=6.0, p_stay=0.3)
    result = ug.detect(recording, model="learn", strongest_aps=2)
    assert len(result.links) == 2 * 210 and np.array_equal(result.links, result.site.links)
    np.testing.assert_allclose(ug.detect(recording, model=result.site).llr, result.llr, atol=1e-3, rtol=1e-3)


def test_it_goes_on_from_a_survey_and_its_file_serves_without_one():
    first, new = real_site()
    site = ug.detect(first, model="learn", survey=ug.survey(frames_of(new, slice(40)))).site
    assert "steady part" in site.kept and 2.5 * errors(ug.detect(new, model=site)) < errors(ug.detect(new))


def test_the_command_saves_the_model_and_its_file_gives_the_same_decisions(tmp_path, capsys):
    ug.save_recording(tmp_path / "in.npz", real_site()[0])
    common = ["detect", f"input={tmp_path}/in.npz", "detector=unfolded"]
    main([*common, f"output={tmp_path}/a.npz", "model=learn", f"model_output={tmp_path}/site.npz"])
    main([*common, f"output={tmp_path}/b.mat,{tmp_path}/b.npz", f"model={tmp_path}/site.npz"])
    printed = capsys.readouterr()
    assert printed.out.count("Steady part: ") == 2 and "Use it with model=" in printed.out
    assert (
        not [line for line in printed.err.splitlines() if not line.startswith("learn: round")]
        and "steady part" in printed.err
    )
    first, second = np.load(tmp_path / "a.npz"), np.load(tmp_path / "b.npz")
    np.testing.assert_array_equal(first["llr"], second["llr"])
    assert first["model_kept"] == "gains, covariances, steady part"
    assert first["uses_later_frames"] and not second["uses_later_frames"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model_output": "m.npz"}, "model_output needs model=learn"),
        ({"model": "learn", "model_output": "a.npz", "output": "a.npz"}, "another output's file"),
        ({"model": "learn", "model_output": "m.txt"}, r"\.npz"),
        ({"model": "lern"}, "lern"),
        ({"model": 3}, "model must be learn"),
        ({"model": "m.npz", "survey": "s.npz"}, "give survey or model"),
        ({"model": "m.npz", "gain_scale_db": 3}, "gain_scale_db cannot change"),
    ],
)
def test_settings_without_a_meaning_are_refused(settings, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ug.InputError, match=message):
        ug.detect(real_site()[0], **settings)
    assert not list(tmp_path.iterdir())


def test_another_networks_model_is_refused():
    recording, site = real_site()[0], learned().site
    for other, message in [
        (ug.simulate("cell", 4, **{**CELL, "antennas": 2}), "antennas number"),
        (replace(recording, pilots=recording.pilots[:, ::-1]), "the pilots of 100 users"),
        (replace(recording, gains=2 * recording.gains), "states other gains"),
    ]:
        with pytest.raises(ug.InputError, match=f"another network.*{message}"):
            ug.detect(other, model=site)


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("field_office", 340),
        ("field_office_offsets", 900),
        ("field_district", 500),
        ("no_gains_15db_spread", 120),
        ("hopping_tones", 20),
        ("blocked_subarrays", 2),
        ("gains_120db_low", 0),
    ],
)
def test_the_reference_recordings_are_within_their_limits(name, limit):
    path = shared_file(f"inputs/{name}.{'mat' if name == 'gains_120db_low' else 'npz'}")
    assert errors(ug.detect(path, "unfolded", model="learn")) <= limit
