"""The faults that show in the residual, and that each piece of the fit check's advice helps when it is followed."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from drawn import draw, random_pilots

import unfolded_gamp as ug

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")


def cell(seed=0, frames=8, users=200, aps=2, antennas=2, active=0.05, stay=None, db=(5, 30), **faults):
    """In noise units, with L 40. ``late`` is a share and its delays, and ``offset`` is in cycles per pilot."""
    random, length, stay = np.random.default_rng(seed), 40, stay or active

    def gaussian(*shape):
        return (random.normal(size=shape) + 1j * random.normal(size=shape)) / np.sqrt(2)

    pilots, gains = gaussian(length, users) / np.sqrt(length), 10 ** (random.uniform(*db, (users, aps)) / 10)
    activity = [random.random(users) < active]
    while len(activity) < frames:
        activity.append(random.random(users) < np.where(activity[-1], stay, active * (1 - stay) / (1 - active)))
    activity = np.array(activity)
    x = gaussian(frames, users, aps, antennas) * np.sqrt(gains)[..., None] * activity[..., None, None]
    noise, (share, delays) = gaussian(frames, aps, length, antennas), faults.get("late", (0, [0]))
    offsets = faults.get("offset", 0) * random.uniform(-1, 1, users)
    sent = pilots * np.exp(2j * np.pi * np.linspace(-0.5, 0.5, length)[:, None] * offsets)
    for user in np.flatnonzero(random.random(users) < share):
        sent[:, user] = np.pad(sent[:, user], (random.choice(delays), 0))[:length]
    if "degrees" in faults:
        noise *= np.sqrt(faults["degrees"] / random.chisquare(faults["degrees"], (frames, aps, length, 1)))
    return ug.Recording(pilots, np.einsum("ln,tnum->tulm", sent, x) + noise, gains, 1, active, stay, activity=activity)


def errors(result):
    return result.scores["edr_counts"][0]


def advised(result):
    """The settings that the warning says to give."""
    (finding,) = result.fit.findings
    pairs = re.findall(r"(\w+)=(\w+)", finding.message.rpartition("give ")[2])
    return {name: int(value) if value.isdigit() else value for name, value in pairs}


def with_strangers(recording):
    """Half of the users send, but are not described."""
    return replace(recording, **{name: getattr(recording, name)[at] for name, at in STRANGERS.items()})


STRANGERS = {"pilots": np.s_[:, :200], "gains": np.s_[:200], "activity": np.s_[:, :200]}
DRIFTING = cell(db=(10, 45), offset=0.15)
MISTIMED = draw(random_pilots(40, 200), np.logspace(1, 4.5, 200)[:, None], [0.05] * 8, aps=2, ramps=(-0.3, 0))
# The recording, the settings, the kind of warning, and the share of the errors that may remain.
CASES = {
    "p_stay too high": (replace(cell(db=(3, 20)), p_stay=0.95), {}, "memory", 0.6),
    "p_stay too low": (replace(cell(db=(0, 12), stay=0.9, frames=16), p_stay=0.05), {}, "memory", 0.7),
    "p_active too low": (replace(cell(active=0.1, db=(3, 25)), p_active=0.002, p_stay=0.002), {}, "activity", 0.9),
    "p_active too high": (replace(cell(active=0.02, db=(0, 25), frames=16), p_active=0.4), {}, "activity", 0.7),
    "noise too low": (
        replace(cell(active=0.1, db=(3, 25)), noise_variance=0.01),
        {"detector": "analytic"},
        "noise",
        0.3,
    ),
    "noise too high": (replace(cell(db=(3, 25)), noise_variance=1e3), {"detector": "covariance"}, "noise", 0.3),
    "strangers": (with_strangers(cell(users=400, active=0.1, frames=4)), {"detector": "analytic"}, None, 0.5),
    "drift switched off": (DRIFTING, {"drift": "none"}, "frequency", 0.3),
    "drift under learned p_active": (DRIFTING, {"drift": "none", "p_active": "learn"}, "frequency", 0.3),
    "timing errors under learned p_active": (MISTIMED, {"drift": "none", "p_active": "learn"}, "frequency", 0.3),
    "drift under learned noise": (DRIFTING, {"drift": "none", "noise_variance": "learn"}, "frequency", 0.5),
    "drift with Algorithm 1": (DRIFTING, {"detector": "analytic"}, "frequency", 0.3),
    "drift with a baseline": (DRIFTING, {"detector": "covariance"}, "frequency", 0.3),
    "late": (cell(late=(0.25, [1])), {}, "delay", 0.2),
    "late with Algorithm 1": (cell(late=(0.25, [1])), {"detector": "analytic"}, "delay", 0.2),
    "few very late": (cell(late=(0.1, [6])), {"p_active": "learn", "noise_variance": "learn"}, "delay", 0.3),
    "most late, one antenna": (cell(late=(0.75, [1, 2, 3]), antennas=1, db=(15, 35)), {}, "delay", 0.3),
    "later than allowed": (cell(late=(0.5, [1, 3])), {"max_delay": 1}, "delay", 0.3),
    "late and drifting": (cell(late=(0.25, [2]), db=(10, 45), offset=0.15), {}, "delay", 0.3),
}


@pytest.mark.parametrize("case", CASES)
def test_following_the_advice_cuts_the_errors_and_ends_the_warning(case):
    recording, settings, kind, share = CASES[case]
    before = ug.detect(recording, **settings)
    assert not before.fit.ok and (kind is None or before.fit.kinds == [kind])
    after = ug.detect(recording, **settings | advised(before))
    assert errors(after) < share * errors(before) and after.fit.ok


@pytest.mark.parametrize("fault", ["placeholders", "placeholders on another scale", "reordered"])
def test_an_advised_survey_helps_and_is_not_advised_again(fault):
    recording = cell(frames=64, users=100, active=0.12, stay=0.5, db=(3, 35))
    gains = {"placeholders": np.full((100, 2), 100.0), "reordered": recording.gains[::-1].copy()}
    recording = replace(recording, gains=gains.get(fault, np.ones((100, 2))))
    before = ug.detect(recording, iterations=15)
    command = re.search("`unfolded-gamp survey(.*)`", before.fit.findings[0].message)[1]
    site = ug.survey(recording, **dict(each.split("=") for each in command.split()))
    assert errors(ug.detect(recording, iterations=15, survey=site)) < 0.5 * errors(before)
    shuffled = replace(site, gains=site.gains[::-1], covariances=None)
    (finding,) = ug.detect(recording, iterations=15, survey=shuffled).fit.findings
    assert finding.kind == "gains" and "survey" not in finding.message


def test_a_survey_helps_static_channels_and_ends_the_note():
    static = ug.simulate("urban", 64, tiers=1, pilot_length=12, channel_memory=1.0, random_phase=True, p_stay=0.6)
    before, after = ug.detect(static), ug.detect(static, survey=ug.survey(static))
    assert before.fit.kinds == ["steady"] and "static" not in after.fit.kinds and errors(after) < 0.5 * errors(before)


def test_projecting_a_tone_out_helps():
    good, tone = cell(), np.exp(0.4j * np.pi * np.arange(40))[:, None]
    broken = replace(good, received=good.received + 3 * tone)
    before = ug.detect(broken)
    frequency = float(re.search(r"at (\S+) cycles", before.fit.findings[0].message)[1])
    named = np.exp(2j * np.pi * frequency * np.arange(40))
    projector = np.eye(40) - np.outer(named, named.conj()) / 40
    after = ug.detect(replace(good, received=projector @ broken.received, pilots=projector @ good.pilots))
    assert after.fit.ok and errors(after) < 0.3 * errors(before)


def test_the_advice_on_windows_that_fail_helps():
    good = cell(frames=64)
    spiked = replace(good, received=good.received * np.where(np.arange(64) == 6, 1e20, 1)[:, None, None, None])
    on_off = ug.simulate("urban", 4, pilots="binary", tiers=1)
    for recording, settings, words, advice in (
        (cell(), {"iterations": 2}, "raise detector.iterations", {"iterations": 20}),
        (on_off, {"detector": "analytic"}, "try detector=robust", {"detector": "robust"}),
        (spiked, {}, "try dtype=float64", {"dtype": "float64"}),
    ):
        with pytest.warns(ug.DetectionWarning, match=words):
            before = ug.detect(recording, **settings)
        assert errors(ug.detect(recording, **advice)) < 0.7 * errors(before)


@pytest.mark.parametrize(("antennas", "aps", "noise"), [(1, 3, "learn"), (4, 1, 1.0), (16, 1, "learn")])
def test_impulsive_noise_is_named(antennas, aps, noise):
    for degrees, kinds in ((2.1, ["impulses"]), (1e6, [])):
        recording = cell(antennas=antennas, aps=aps, db=(10, 20), degrees=degrees)
        assert ug.detect(recording, noise_variance=noise).fit.kinds == kinds


def test_a_large_residual_is_never_passed():
    hidden = ug.detect(with_strangers(cell(users=400, frames=4)), p_active="learn").fit
    assert np.median(hidden.figures["residual_db"]) > 10 and not hidden.ok
    failing = ug.detect(ug.simulate("urban", 4, pilots="binary", tiers=1), "analytic").fit
    assert failing.kinds == ["detector"] and failing.ok and failing.verdict == "see the note"


@pytest.mark.parametrize("fronthaul", ["qf", "df"])
def test_a_fronthaul_is_not_blamed_on_the_data(fronthaul):
    for recording in (cell(stay=0.9), DRIFTING):
        assert ug.detect(recording, fronthaul=ug.Fronthaul(fronthaul, bits=4)).fit.ok


def test_the_residual_of_columns_is_that_of_the_responses():
    recording = cell(frames=4, db=(10, 45), offset=0.15, late=(0.3, [1]))
    lags = np.subtract.outer(np.arange(40), np.arange(40))
    result = ug.detect(replace(recording, pilot_correlation=np.sinc(0.3 * lags / 40)), max_delay=1)
    figures = result.fit.figures
    assert result.fit.ok and abs(figures["residual_db"]).max() < 4 and abs(figures["link_energy_db"]).max() < 3
    np.testing.assert_allclose(figures["expected_active_links"], 10, rtol=1e-5)
    np.testing.assert_allclose(figures["active_links"], result.active.sum(1).mean())
    slipped = replace(recording, gains=recording.gains / 1000, pilot_correlation=np.sinc(0.3 * lags / 40))
    assert ug.detect(slipped, max_delay=1).fit.kinds == ["scale"]


def test_a_live_stream_names_drift_and_a_survey_mends_it():
    outcomes = []
    for recording in (DRIFTING, ug.survey(DRIFTING).applied_to(DRIFTING)):
        stream = ug.StreamingDetector(ug.RobustDetector(), ug.Network.build(recording.deployment()))
        with warnings.catch_warnings(record=True, action="always") as caught:
            parts = [*map(stream.push, recording.received), stream.flush()]
        active = torch.cat([part.active[0] for part in parts if part is not None]).numpy()
        outcomes.append(((active != recording.activity).sum(), [str(each.message) for each in caught]))
    (before, (warning,)), (after, silence) = outcomes
    assert "survey drift=auto" in warning and not silence and after < 0.3 * before


@pytest.mark.parametrize(
    ("scenario", "seed", "changes"),
    [
        ("urban", 0, {"users_per_cell": 300, "pilot_length": 8}),
        ("urban", 150082, {"users_per_cell": 100, "pilot_length": 31, "p_active": 0.05, "pilots": "zadoff_chu"}),
        ("urban", 665957, {"users_per_cell": 300, "pilot_length": 48, "p_active": 0.05, "pilots": "correlated"}),
        ("small", 756509, {"users_per_cell": 30, "pilot_length": 8, "antennas": 4, "pilots": "reused"}),
    ],
)
def test_overload_and_structured_pilots_are_no_fault(scenario, seed, changes):
    for frames in (1, 4):
        assert ug.detect(ug.simulate(scenario, frames, seed=seed, tiers=1, **changes), drift="none").fit.ok


def test_an_offset_that_all_users_share_is_named():
    good = cell()
    turned = replace(good, received=good.received * np.exp(6j * np.pi * np.arange(40) / 40)[:, None])
    assert ug.detect(turned, drift="none").fit.kinds == ["frequency"]


@pytest.mark.parametrize(
    ("seed", "drift", "changes"),
    [
        (0, {"timing_offset": 4}, {"pilots": "zadoff_chu"}),
        (14, {"delay_spread": 0.3}, {"pilots": "zadoff_chu", "pilot_length": 48, "snr_db": 15}),
        (3, {"timing_offset": 4}, {"snr_db": 15}),
        (2, {"timing_offset": 4}, {"pilots": "zadoff_chu", "snr_db": 15}),
    ],
    ids=["a delay that is a gentle ramp", "a missed preamble", "the ends of a pilot", "the ends of a preamble"],
)
def test_what_a_modelled_drift_leaves_is_no_fault(seed, drift, changes):
    sizes = {"pilot_length": 139, "users_per_cell": 64, "antennas": 2}
    assert ug.detect(ug.simulate("cell", 8, seed=seed, **sizes | drift | changes), **drift).fit.kinds == []


def test_impulsive_noise_is_named_under_drift():
    assert ug.detect(cell(degrees=3, offset=0.15), frequency_offset=0.15).fit.kinds == ["impulses"]
