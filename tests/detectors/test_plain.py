import numpy as np
import pytest
import torch
from conftest import covered_recording, moderate_recording, relative_error

import unfolded_gamp as ug

pytestmark = pytest.mark.quick


class Given(ug.PlainDetector):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def detect(self, problem):
        return self.function(problem)


def linear_mmse(pilots, received, gains, noise, p_active):
    """[T, N, U, M] in NumPy, in whatever units it is given."""
    estimates = []
    for ap in range(gains.shape[1]):
        weighted = pilots * gains[:, ap] * p_active
        covariance = weighted @ pilots.conj().T + noise[ap] * np.eye(len(pilots))
        estimates.append(weighted.conj().T @ np.linalg.solve(covariance, received[:, ap]))
    return np.stack(estimates, 2)


@pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
@pytest.mark.parametrize("seed", range(3))
def test_an_estimate_in_plain_units_is_the_one_in_the_recordings(seed):
    recording = moderate_recording(seed, frames=7)

    def detect(problem):
        arrays = (problem.pilots, problem.received, problem.gains, problem.noise_variance, problem.p_active)
        channels = linear_mmse(*(values.numpy() for values in arrays))
        problem.pilots.zero_()
        return np.full(channels.shape[:2], np.inf), channels

    result = ug.detect(recording, Given(detect), device="cpu", dtype="float64")
    power = recording.p_active * (abs(recording.pilots) ** 2).mean(0)
    noise = recording.noise_variance + power @ (recording.gains * ~recording.coverage)
    gains = recording.gains * recording.coverage
    expected = linear_mmse(recording.pilots, recording.received, gains, noise, recording.p_active)
    assert relative_error(result.estimates, expected[:, result.links[:, 0], result.links[:, 1]]) < 1e-9
    assert (result.active == recording.coverage.any(1)).all()


@pytest.mark.parametrize("answer", [None, torch.zeros(40, 4), (torch.zeros(4, 40), torch.zeros(4, 40))])
def test_an_answer_of_the_wrong_shape_is_named(answer):
    with pytest.raises(ug.InputError, match="detector=Given must return"):
        ug.detect(covered_recording(0), Given(lambda problem: answer))


@pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
@pytest.mark.parametrize("fronthaul", [ug.Fronthaul("qf", 4), ug.Fronthaul("df", 4)])
def test_decisions_pass_through_a_fronthaul(fronthaul):
    recording = moderate_recording(0)
    everyone = Given(lambda problem: torch.ones(4, len(problem.gains), dtype=torch.bool))
    assert (ug.detect(recording, everyone, fronthaul=fronthaul).active == recording.coverage.any(1)).all()


@pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
def test_each_ap_has_its_own_estimates_under_df():
    class Matched(ug.PlainDetector):
        def detect(self, problem):
            matched = torch.einsum("ln,tulm->tnum", problem.pilots.conj(), problem.received)
            return matched.abs().sum((2, 3)), matched

    recording = ug.simulate("small", 2, users_per_cell=10, pilot_length=8)
    ideal, forwarded = (ug.detect(recording, Matched(), fronthaul=each) for each in ({}, {"scheme": "df", "bits": 6}))
    np.testing.assert_allclose(forwarded.estimates, ideal.estimates, rtol=1e-3)
