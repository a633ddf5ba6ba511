"""What is learned comes from the whole recording, however it starts."""

import re
import weakref
from dataclasses import replace

import numpy as np
import pytest
from drawn import draw, errors, random_pilots

import unfolded_gamp as ug
from unfolded_gamp.learning.statistics import learn_gain_scale, learn_statistics

PILOTS = random_pilots(24, 150)
LOADS = {
    "a burst after a quiet start": [0.001] * 40 + [0.06] * 30 + [0.001] * 30,
    "a short burst in a long silence": [0.0] * 410 + [0.06] * 12 + [0.0] * 178,
    "a busy start": [0.06] * 16 + [0.005] * 150,
    "a rising load": np.linspace(0, 0.06, 60),
}


@pytest.mark.parametrize("load", LOADS)
def test_p_active_is_that_of_the_whole_recording(load):
    recording = draw(PILOTS, 100, LOADS[load], antennas=4)
    learned = learn_statistics(replace(recording, p_active=None, p_stay=None))
    assert learned.p_active == pytest.approx(recording.activity.mean(), rel=0.3)


def test_the_scale_is_learned_after_a_silent_start():
    recording = draw(PILOTS, 300, [0.0] * 40 + [0.03] * 40)
    assert learn_gain_scale(recording.scale_gains(0.01)) == pytest.approx(20, abs=2)


@pytest.mark.parametrize("length", [24, 48])
def test_one_frame_that_overflows_spoils_nothing(length):
    recording = draw(random_pilots(length, 150), 100, [0.04] * 100)
    recording.received[51] *= 1e20
    learned = learn_statistics(replace(recording, p_active=None, noise_variance=None))
    assert (learned.p_active, *learned.noise_variance) == pytest.approx((0.04, 1), rel=0.25)


def test_a_long_recording_is_never_held():
    alive, most = weakref.WeakValueDictionary(), []
    recording = draw(PILOTS, 100, [0.03] * 400)

    class Stored:
        shape = recording.received.shape

        def __iter__(self):
            for frame in recording.received:
                alive[len(most)] = copy = frame.copy()
                most.append(len(alive))
                yield copy

    learn_statistics(replace(recording, received=Stored(), p_active=None))
    assert len(most) >= 400 and max(most) < 40


@pytest.mark.filterwarnings("ignore:.*did not converge", "ignore:the activity is far from")
@pytest.mark.parametrize("start", [0.0, 0.04], ids=["with the first users", "among users that were steady"])
def test_drift_that_starts_late_is_learned(start):
    gains = 10 ** np.linspace(2, 4.5, 150)[:, None]
    recording = draw(PILOTS, gains, [start] * 50 + [0.04] * 20, ramps=(-0.2, 0.2), drifts_from=50)
    result = ug.detect(recording)
    assert result.pilot_correlation is not None and errors(result) <= 3


@pytest.mark.filterwarnings("ignore:.*did not converge", "ignore:the activity is far from")
def test_decisions_that_contradict_the_learned_load_get_advice_that_helps():
    recording = replace(
        draw(PILOTS, 25, [0.0] * 150 + [0.07] * 10 + [0.0] * 140, antennas=4), p_active=None, p_stay=None
    )
    with pytest.warns(ug.DetectionWarning, match="learned p_active") as caught:
        before = ug.detect(recording, iterations=20)
    advised = float(re.search(r"give p_active=([\d.]+)", " ".join(str(each.message) for each in caught))[1])
    with pytest.warns(ug.DetectionWarning):
        after = ug.detect(recording, p_active=advised, iterations=20)
    assert before.fit.kinds == ["load", "traffic"] and errors(after) < errors(before)
