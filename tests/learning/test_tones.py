"""Sparse pilots whose tones fade alone."""

from dataclasses import replace

import numpy as np
import pytest
from drawn import errors, gaussian

import unfolded_gamp as ug

pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge")


def sparse_codes(fading, antennas=2, length=48, users=50, tones=6, frames=12, noise=0.1):
    random = np.random.default_rng(0)
    pilots = (random.random((length, users)).argsort(0) < tones).astype(complex)
    activity = random.random((frames, users)) < 0.05
    channels = gaussian(random, frames, users, length if fading else 1, antennas) * activity[..., None, None]
    received = (pilots.T[..., None] * channels).sum(1) + gaussian(random, frames, length, antennas) * noise**0.5
    return ug.Recording(pilots, received[:, None], 1.0, noise, 0.05, 0.05, activity=activity)


@pytest.mark.parametrize("options", [{}, {"noise_variance": "learn", "p_active": "learn"}, {"gain_errors": "learn"}])
def test_tones_that_fade_alone_are_found(options):
    result = ug.detect(sparse_codes(fading=True), **options)
    np.testing.assert_array_equal(result.pilot_correlation, np.eye(48))
    assert errors(result) <= 5 and result.fit.ok  # of 29 reports; ramps leave over 20


def test_constant_channels_stay_so():
    result = ug.detect(sparse_codes(fading=False))
    assert result.pilot_correlation is None and errors(result) <= 3


def test_a_link_gets_a_column_for_each_of_its_tones_also_where_its_mean_power_is_below_the_noise():
    recording = replace(sparse_codes(fading=True, antennas=8, noise=1.0), pilot_correlation=np.eye(48))
    columns = ug.Network.build(recording.deployment()).columns
    np.testing.assert_array_equal(np.stack([columns.links, columns.orders]), recording.pilots.T.nonzero())
    assert errors(ug.detect(recording)) <= 6


def test_a_survey_measures_their_gains():
    recording = sparse_codes(fading=True, antennas=4, users=12, frames=200)
    surveyed = ug.survey(replace(recording, gains=0.1)).applied_to(replace(recording, gains=0.1))
    assert np.median(surveyed.gains) == pytest.approx(1, rel=0.4)
