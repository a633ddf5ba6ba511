"""Gains that are wrong link by link, and blocked links, get a warning. Fading of any kind does not."""

import numpy as np
import pytest
from drawn import draw, errors, random_pilots

import unfolded_gamp as ug

pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge")


@pytest.mark.parametrize("antennas", [1, 4])
def test_wrong_gains_get_the_advice_of_a_survey_which_helps(antennas):
    random = np.random.default_rng(0)
    gains = 10 ** random.uniform(1, 3.5, (80, 3))
    true_gains = gains * 10 ** random.normal(0, 0.6, gains.shape)
    recording = draw(random_pilots(24, 80), gains, [0.15] * 64, antennas=antennas, aps=3, true_gains=true_gains)
    with pytest.warns(ug.DetectionWarning, match="several dB wrong.*unfolded-gamp survey"):
        before = ug.detect(recording)
    after = ug.detect(recording, survey=ug.survey(recording))
    assert before.fit.kinds == ["links"] and after.fit.ok and errors(after) <= errors(before)


@pytest.mark.parametrize(("users", "aps"), [(60, 5), (6, 8)], ids=["all from half of the APs", "a few from most"])
def test_blocked_links_get_a_warning(users, aps):
    true_gains = np.full((60, 10), 240.0)
    for user in range(users):
        true_gains[user, np.random.default_rng(user).permutation(10)[:aps]] = 0.02
    recording = draw(random_pilots(12, 60), 240, [0.1] * 4, antennas=8, aps=10, true_gains=true_gains)
    with pytest.warns(ug.DetectionWarning, match="blocked.*survey"):
        assert ug.detect(recording).fit.kinds == ["links"]


@pytest.mark.parametrize(
    "changes",
    [
        {"angular_spread_deg": 1.0, "channel_memory": 1.0},
        {"antenna_correlation": 0.95},
        {"rician_k": 10.0},
        {"shadowing_db": 8.0},
        {"pilots": "reused", "p_active": 0.02},
    ],
    ids=str,
)
def test_fading_is_not_taken_for_wrong_gains(changes):
    assert ug.detect(ug.simulate("urban", 4, **changes)).fit.ok


def test_offsets_are_not_taken_for_wrong_gains():
    recording = draw(random_pilots(48, 40), 3000, [0.08] * 8, aps=2, ramps=(-2, 2))
    assert ug.detect(recording, frequency_offset=2).fit.ok
