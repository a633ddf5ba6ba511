"""Learning the output channel."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import relative_error, shared_file
from drawn import draw, errors, random_pilots
from front_ends import cell, clipped, padded, with_impulses

import unfolded_gamp as ug
from unfolded_gamp.learning import output
from unfolded_gamp.learning.base import Knowledge, LearningContext
from unfolded_gamp.learning.options import LearningOptions
from unfolded_gamp.learning.table import learn
from unfolded_gamp.model.output.clipping import Clipping
from unfolded_gamp.model.output.impulses import Impulses
from unfolded_gamp.receiver.receiver import Receiver

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")


def known_of(recording, detector=None, model="learn", **options):
    known = Knowledge(recording, Receiver(detector or ug.RobustDetector()))
    return learn(known, LearningContext(recording.received, LearningOptions(model=model, **options)))


def verdict_of(known):
    (verdict,) = [each for each in known.verdicts if each.part == "output"]
    return verdict


def unstated(recording):
    return replace(recording, noise_variance=None, p_active=None, p_stay=None)


def assert_are(impulses, rate, level_db, shared):
    weights, powers = np.array(impulses.weights[1:]), 10 ** (np.array(impulses.levels_db[1:]) / 10)
    assert impulses.shared == shared and weights.sum() == pytest.approx(rate, rel=0.25)
    assert 10 * np.log10(np.average(powers, weights=weights)) == pytest.approx(level_db, abs=2)


@pytest.mark.parametrize(
    ("rate", "level_db", "shared", "antennas"),
    [(0.08, 27, False, 4), (0.08, 27, True, 4), (0.25, 20, False, 1), (0.02, 50, False, 16)],
)
@pytest.mark.parametrize("stated", [True, False])
def test_it_recovers_impulses_and_the_noise_beneath_them(rate, level_db, shared, antennas, stated):
    recording = with_impulses(cell(antennas=antennas, users=120, frames=24), rate, level_db, shared)
    known = known_of(recording if stated else unstated(recording))
    assert_are(known.receiver.model.output, rate, level_db, shared)
    assert known.recording.noise_variance == pytest.approx(1, rel=0.2) and known.recording.pilot_correlation is None
    assert np.mean(known.recording.p_active) == pytest.approx(0.05, rel=0.2)
    assert verdict_of(known).kept and verdict_of(known).nats > 100 and "impulses on" in verdict_of(known).words


@pytest.mark.parametrize(("level", "antennas"), [(0.7, 1), (2.0, 4), (0.7, 16)])
def test_it_finds_clipping_and_the_noise_beneath_it(level, antennas):
    known = known_of(unstated(clipped(cell(antennas=antennas, users=120, frames=24), level)))
    part = known.receiver.model.output
    assert isinstance(part, Clipping) and part.impulses is None and known.recording.pilot_correlation is None
    assert known.recording.noise_variance == pytest.approx(1, rel=0.2) and known.learned["noise_variance"] < 1.2


def test_clipping_is_not_kept_where_transform_coding_hides_it():
    recording, fronthaul = clipped(cell()), ug.Fronthaul("qf", 8, quantiser="transform")
    context = LearningContext(recording.received, LearningOptions(model="learn"))
    known = output.with_output(Knowledge(recording, Receiver(ug.RobustDetector(), fronthaul=fronthaul)), context)
    assert not isinstance(known.receiver.model.output, Clipping)


def test_it_finds_both_in_short_frames():
    recording = padded(clipped(with_impulses(cell(frames=24), 0.05, 25), 1.5), [44, 36])
    part = known_of(recording).receiver.model.output
    assert isinstance(part, Clipping) and not part.impulses.shared
    assert 1 - part.impulses.weights[0] == pytest.approx(0.05, rel=0.25)


def test_one_ap_of_three_has_impulses_and_each_its_own_noise():
    clean, noise = cell(users=100, antennas=2, aps=3), np.array([1, 30, 0.01])
    received = clean.received.copy()
    received[:, 1] = with_impulses(clean, 0.15).received[:, 1]
    known = known_of(
        unstated(replace(clean, received=received * noise[:, None, None] ** 0.5, gains=clean.gains * noise))
    )
    assert_are(known.receiver.model.output, 0.05, 30, shared=False)
    np.testing.assert_allclose(known.recording.noise_variance, noise, rtol=0.2)


def in_counts(recording, step):
    return replace(recording, received=step * np.round(recording.received / step))


GAUSSIAN = {
    "right": cell,
    "short frames": lambda: padded(cell(), [30, 44]),
    "wrong gains": lambda: cell(true_gains=10 ** np.random.default_rng(5).uniform(0, 4, (200, 1))),
    "wrong noise": lambda: replace(cell(), noise_variance=0.01),
    "overload": lambda: draw(random_pilots(30, 300), 300, [0.2] * 12, antennas=2),
    "drift": lambda: draw(
        random_pilots(44, 100), np.geomspace(10, 1e5, 100)[:, None], [0.05] * 24, 4, ramps=(-0.3, 0.3)
    ),
    "coarse converter": lambda: in_counts(cell(antennas=1), 4),
    "mostly zeros": lambda: in_counts(cell(), 15),
}


@pytest.mark.parametrize("case", GAUSSIAN)
def test_nothing_else_passes_for_impulses_or_clipping(case):
    known = known_of(GAUSSIAN[case]())
    assert known.receiver.model.output_in_layers is None and not verdict_of(known).kept


@pytest.mark.parametrize("spoil", [with_impulses, lambda each: clipped(each, 1.5)], ids=["impulses", "clipping"])
def test_they_derail_neither_the_drift_nor_the_scale(spoil):
    drifting = cell(frames=24, ramps=(-0.3, 0.3))
    clean, spoilt = (known_of(each) for each in (drifting, spoil(drifting)))
    assert verdict_of(spoilt).kept
    assert relative_error(spoilt.recording.pilot_correlation, clean.recording.pilot_correlation) < 0.12
    recording = spoil(cell(frames=24))
    known = known_of(replace(recording, gains=recording.gains / 1000), gain_scale_db="learn")
    assert known.gain_scale_db == known.learned["gain_scale_db"] == pytest.approx(30, abs=1)
    np.testing.assert_allclose(known.recording.gains, recording.gains * 10 ** (known.gain_scale_db / 10 - 3))


@pytest.mark.parametrize(("frames", "kept"), [(1, False), (2, True)])
def test_it_takes_two_frames_to_hold_one_out(frames, kept):
    assert verdict_of(known_of(with_impulses(cell(frames=frames)))).kept == kept
    assert not verdict_of(known_of(unstated(cell(frames=frames)))).kept


def test_with_nothing_to_find_it_detects_once(monkeypatch):
    refine, calls = output.refine_statistics, []
    monkeypatch.setattr(output, "refine_statistics", lambda *arguments: calls.append(1) or refine(*arguments))
    known_of(cell())
    assert len(calls) == 1


def test_it_acts_only_where_it_is_asked_to_and_can():
    recording, own = with_impulses(cell(frames=4)), ug.make_detector(model=ug.Model(output=Impulses([0], [1])))
    for detector, model in (
        (None, None),
        (own, "learn"),
        *((ug.make_detector(n), "learn") for n in ("analytic", "vamp")),
    ):
        known = known_of(recording, detector, model)
        assert not known.verdicts and detector in (None, known.receiver.detector)


@pytest.mark.parametrize(
    ("name", "most"),
    [("front_plain", 23), ("front_impulses", 45), ("front_bursts", 35), ("front_clipped", 62), ("impulsive_t", 75)],
)
def test_the_reference_recordings(name, most):
    assert errors(ug.detect(shared_file(f"inputs/{name}.npz"), "unfolded", model="learn")) <= most
