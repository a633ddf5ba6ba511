"""Another thing to learn is one row of the table, and all rows look at the same sample."""

from dataclasses import replace

import numpy as np
import pytest
from drawn import draw, random_pilots

import unfolded_gamp as ug
from unfolded_gamp.learning import table
from unfolded_gamp.learning.sample import Sample

pytestmark = pytest.mark.quick
PILOTS = random_pilots(24, 60)


@pytest.fixture
def samples(monkeypatch):
    """Every sample that is taken."""
    taken, take = [], Sample.of

    def counted(received):
        taken.append(take(received))
        return taken[-1]

    monkeypatch.setattr(Sample, "of", counted)
    return taken


def test_a_new_learner_changes_the_result_and_is_reported(monkeypatch):
    def with_more_noise(known, context):
        noise = 2 * known.recording.noise_variance
        recording = replace(known.recording, noise_variance=noise)
        return replace(known, recording=recording, learned=known.learned | {"noise_factor": 2})

    recording = draw(PILOTS, 100, [0.05] * 4)
    before = ug.detect(recording)
    expected = ug.detect(replace(recording, noise_variance=2.0))

    monkeypatch.setattr(table, "LEARNERS", (*table.LEARNERS, with_more_noise))
    after = ug.detect(recording)

    assert before.learned == {} and after.learned == {"noise_factor": 2}
    assert not np.allclose(after.llr, before.llr, atol=0.1)
    np.testing.assert_array_equal(after.llr, expected.llr)


@pytest.mark.slow
def test_all_parts_share_one_sample(samples):
    recording = draw(PILOTS, 100, [0.05] * 8, ramps=(-0.4, 0.4))
    unknown = replace(recording, p_active=None, p_stay=None, noise_variance=None)

    result = ug.detect(unknown, gain_scale_db="learn", drift="learn")

    assert set(result.learned) == {"p_active", "p_stay", "noise_variance", "gain_scale_db"}
    assert result.pilot_correlation is not None
    assert len(samples) == 1


def test_no_sample_is_taken_where_there_is_nothing_to_learn(samples):
    result = ug.detect(draw(PILOTS, 100, [0.05] * 4), drift="none")
    assert result.learned == {} and not samples
