"""Stated drift, pilots that make drift ambiguous, and long or sparse pilots."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import relative_error
from drawn import draw, errors, gaussian, preambles, random_pilots

import unfolded_gamp as ug

pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge")
LATE = draw(preambles(61, 10), 1000, [0.08] * 12, ramps=(-8, 0))


def test_a_stated_drift_is_the_mean_over_its_responses():
    random, position = np.random.default_rng(0), np.arange(61) / 61
    late, offset, path = (
        random.uniform(1, 3, 50_000),
        random.uniform(-0.4, 0.4, 50_000),
        random.exponential(0.2, 50_000),
    )
    responses = np.exp(2j * np.pi * np.outer(position, offset - late - path))
    stated = {"timing_offset": [1, 3], "frequency_offset": 0.4, "delay_spread": 0.2}
    quiet = replace(LATE, received=gaussian(random, 1, 1, 61, 2), activity=None, pilot_correlation=np.eye(61))
    found = ug.detect(quiet, **stated).pilot_correlation
    assert relative_error(found, responses @ responses.conj().T / 50_000) < 0.02


@pytest.mark.parametrize(("length", "zone", "root"), [(61, 10, 1), (139, 23, 40)])
def test_late_preambles_get_a_warning_whose_range_mends_them(length, zone, root):
    recording = draw(preambles(length, zone, first_root=root), 1500, [0.08] * 8, ramps=(2.5 - zone, 0))
    with pytest.warns(ug.DetectionWarning, match=f"about {zone} cycles apart.*timing_offset"):
        before = ug.detect(recording)
    latest = float(re.search(r"timing_offset=\[0,(.*?)\]", before.fit.findings[0].message)[1])
    after = ug.detect(recording, timing_offset=[0, latest])
    assert after.fit.ok and errors(after) <= 2 < errors(before)


@pytest.mark.parametrize("settings", [{"drift": "none"}, {"detector": "analytic"}], ids=str)
def test_the_warning_does_not_depend_on_learning(settings):
    with pytest.warns(ug.DetectionWarning, match="timing_offset"):
        assert ug.detect(LATE, iterations=10, **settings).fit.kinds == ["ambiguity"]


@pytest.mark.parametrize(("zone", "ramps"), [(10, (0, 0)), (10, (-0.1, 0.1)), (61, (-8, 0))], ids=str)
def test_punctual_devices_and_distinct_roots_are_not_ambiguous(zone, ramps):
    result = ug.detect(draw(preambles(61, zone), 500, [0.08] * 8, ramps=ramps))
    assert result.fit.ok and errors(result) <= 1


def test_a_survey_asks_for_the_drift_and_keeps_it():
    with pytest.warns(ug.DetectionWarning, match="timing_offset"):
        ug.survey(LATE, passes=1)
    site = ug.survey(LATE, timing_offset=(0, 8))
    np.testing.assert_allclose(site.pilot_correlation, ug.detect(LATE, timing_offset=(0, 8)).pilot_correlation)
    assert errors(ug.detect(LATE, survey=site)) <= 2


def test_a_late_preamble_is_no_tone_and_a_tone_still_is():
    """With its root's chirp taken out, a preamble is a line in the spectrum."""
    pilots = preambles(61, 10, 48)
    pilots = pilots * pilots[:, :1].conj() * np.sqrt(61)
    random, position = np.random.default_rng(0), np.arange(61)[:, None]
    late = pilots[:, 2:3] * np.exp(-2j * np.pi * 4.5 * position / 61)
    received = gaussian(random, 4, 1, 61, 1) + 60 * late * np.exp(2j * np.pi * random.random((4, 1, 1, 1)))
    result = ug.detect(ug.Recording(pilots, received, 3600.0, 1.0, 0.02, 0.9), timing_offset=[0, 8])
    assert "tone" not in result.fit.kinds and result.active.nonzero()[1].tolist() == [2] * 4
    with pytest.warns(ug.DetectionWarning, match="a tone"):
        ug.detect(replace(LATE, received=LATE.received + 12 * np.exp(1j * position)), timing_offset=[0, 8])


def test_offsets_on_hopping_tones_are_learned():
    hops = np.random.default_rng(0).integers(0, 6, 6)
    pilots = np.concatenate([np.roll(np.eye(6), hop, 0) for hop in hops]) / np.sqrt(6) + 0j
    recording = draw(pilots, 3000, [0.25] * 24, ramps=(-3, 3))
    with pytest.warns(ug.DetectionWarning):
        ignored = ug.detect(recording, drift="none")
    assert errors(ug.detect(recording)) <= 2 < errors(ignored)


@pytest.mark.parametrize("ramps", [(-0.2, 0.2), (-3, 0)])
def test_long_pilots_learn_the_true_correlation_without_factoring_it_at_every_step(ramps, monkeypatch):
    sizes, factor = [], torch.linalg.cholesky
    monkeypatch.setattr(torch.linalg, "cholesky", lambda matrix: sizes.append(matrix.shape[-1]) or factor(matrix))
    result = ug.detect(draw(random_pilots(139, 100), 10 ** np.linspace(2, 4, 100)[:, None], [0.08] * 16, ramps=ramps))
    lags = np.subtract.outer(np.arange(139), np.arange(139)) / 139
    truth = np.exp(1j * np.pi * sum(ramps) * lags) * np.sinc((ramps[1] - ramps[0]) * lags)
    assert relative_error(result.pilot_correlation, truth) < 0.2 and errors(result) <= 1
    assert sizes and sizes.count(139) < 10


@pytest.mark.parametrize(("pilots", "seed"), [("zadoff_chu", 4), ("zadoff_chu", 8), ("gaussian", 18)])
def test_a_drift_that_is_learned_from_few_frames_does_not_hold_their_noise(pilots, seed):
    sizes = {"pilot_length": 139, "users_per_cell": 64, "antennas": 2, "snr_db": 10}
    recording = ug.simulate("cell", 8, seed=seed, pilots=pilots, frequency_offset=0.5, **sizes)
    learned, stated = ug.detect(recording), ug.detect(recording, frequency_offset=0.5)
    assert learned.fit.ok and learned.scores["nmse_db"] < stated.scores["nmse_db"] + 3


@pytest.mark.filterwarnings("ignore:the noise is impulsive")
def test_long_pilots_over_symbols_and_subcarriers_get_an_unstructured_correlation():
    random, pilots = np.random.default_rng(0), random_pilots(100, 60)
    activity, subcarriers = random.random((16, 60)) < 0.15, np.tile(np.arange(50), 2) / 50
    sent = pilots * np.exp(2j * np.pi * subcarriers[:, None] * random.uniform(-0.5, 0.5, (16, 1, 60)))
    received = sent @ (100 * gaussian(random, 16, 60, 2) * activity[..., None]) + gaussian(random, 16, 100, 2)
    result = ug.detect(ug.Recording(pilots, received[:, None], 1e4, 1.0, 0.15, 0.15, activity=activity))
    assert relative_error(result.pilot_correlation, np.sinc(np.subtract.outer(subcarriers, subcarriers))) < 0.2
    assert abs(result.pilot_correlation[49, 50]) < 0.3 and abs(result.pilot_correlation[0, 50]) > 0.9


@pytest.mark.parametrize("command", [ug.detect, ug.survey], ids=["detect", "survey"])
@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"timing_offset": 1, "drift": "learn"}, "timing_offset or drift=learn, not both"),
        ({"delay_spread": 0.1, "drift": "none"}, "delay_spread or drift=none, not both"),
        ({"timing_offset": [3, 1]}, "a ≤ b"),
        ({"timing_offset": [1, 2, 3]}, "a range"),
        ({"frequency_offset": -1}, "a number from 0"),
        ({"frequency_offset": float("nan")}, "a number from 0"),
        ({"frequency_offset": "learn"}, "a number from 0"),
        ({"frequency_offset": 500}, "cycles per pilot"),
        ({"delay_spread": [0, 1]}, "one number"),
    ],
    ids=str,
)
def test_a_drift_that_cannot_take_effect_is_refused(command, settings, words):
    with pytest.raises(ug.InputError, match=words):
        command(LATE, **settings)


def test_a_detector_that_cannot_use_a_stated_drift_refuses_it():
    with pytest.raises(ug.InputError, match="analytic does not model drift"):
        ug.detect(LATE, "analytic", timing_offset=1)


def test_the_command_line_takes_a_range(run):
    ug.save_recording("late.npz", LATE)
    printed = run("detect", "input=late.npz", "output=out.npz", "timing_offset=[0,8]", "delay_spread=0.01").out
    assert "Drift along the pilot (given)" in printed and (np.load("out.npz")["active"] != LATE.activity).sum() <= 2
    run("survey", "input=late.npz", "output=site.npz", "frequency_offset=[-8,0]", "delay_spread=0.01", "passes=1")
    np.testing.assert_allclose(ug.load_survey("site.npz").pilot_correlation, np.load("out.npz")["pilot_correlation"])


@pytest.mark.parametrize("how", ["simulated", "stated", "learned", "surveyed", "found"])
def test_drift_on_pilots_beyond_the_limit_is_refused_before_any_factoring(how, monkeypatch):
    for name in ("eigh", "eigvalsh"):
        monkeypatch.setattr(torch.linalg, name, lambda *_: pytest.fail("a correlation was factored"))
    recording = draw(random_pilots(5000, 4), 1e4, [0.5] * 2, ramps=(-3, 3))
    with pytest.raises(ug.InputError, match="the limit is 4,096 pilot symbols, and these pilots have 5,000"):
        if how == "simulated":
            ug.simulate("small", 1, tiers=1, users_per_cell=4, pilot_length=5000, delay_spread=0.1)
        elif how == "surveyed":
            ug.survey(recording, drift="learn")
        else:
            ug.detect(recording, **{"stated": {"delay_spread": 0.1}, "learned": {"drift": "learn"}}.get(how, {}))


def test_constant_channels_have_no_such_limit():
    assert errors(ug.detect(draw(random_pilots(5000, 4), 1e4, [0.5] * 2))) == 0
