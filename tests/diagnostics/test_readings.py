"""Pilots that were given conjugated or reversed, also where no user stands out alone."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from drawn import draw, gaussian, random_pilots
from scipy.optimize import minimize_scalar

import unfolded_gamp as ug

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
MISTAKES = {
    "conj(pilots)": np.conj,
    "the same symbols in reverse": lambda pilots: pilots[::-1],
    "conjugates in reverse": lambda pilots: pilots[::-1].conj(),
}


@pytest.mark.parametrize("unknown", [{}, {"p_active": None, "p_stay": None, "noise_variance": None}])
@pytest.mark.parametrize("words", MISTAKES)
def test_the_mistake_is_named_in_a_weak_cell(words, unknown):
    recording = replace(draw(random_pilots(20, 150), 10, [0.05] * 16, antennas=4), **unknown)
    (finding,) = ug.detect(replace(recording, pilots=MISTAKES[words](recording.pilots))).fit.findings
    assert finding.kind == "pilots" and words in finding.message


def test_short_pilots_are_detected_under_each_reading():
    recording = draw(random_pilots(10, 150), 10, [0.025] * 4, antennas=16)
    assert ug.detect(recording).fit.ok
    (finding,) = ug.detect(replace(recording, pilots=recording.pilots.conj())).fit.findings
    assert "conj(pilots)" in finding.message


def test_a_live_stream_names_it():
    recording = draw(random_pilots(32, 150), 10, [0.05] * 6, antennas=4)
    network = ug.Network.build(replace(recording, pilots=recording.pilots.conj()).deployment())
    stream = ug.StreamingDetector(ug.RobustDetector(), network)
    with pytest.warns(ug.DetectionWarning, match=r"conj\(pilots\)"):
        for frame in recording.received:
            stream.push(frame)


@pytest.mark.parametrize("seed", range(6))
def test_right_pilots_are_not_blamed_for_an_overloaded_or_idle_cell(seed):
    recording = draw(random_pilots(8 + 4 * seed, 300), 10, [0.2 * (seed % 2) + 1e-4] * 8, seed=seed)
    assert "pilots" not in ug.detect(recording).fit.kinds


def test_a_reading_that_only_guesses_less_is_not_advised():
    cell = {"users_per_cell": 100, "pilot_length": 8, "antennas": 8, "p_active": 0.35, "p_stay": 0.9, "snr_db": -20.0}
    assert "pilots" not in ug.detect(ug.simulate("cell", 24, seed=1118, **cell)).fit.kinds


def test_the_log_joint_equals_the_gaussian_density_at_its_best_noise():
    from unfolded_gamp.diagnostics.explanation import log_joint

    random = np.random.default_rng(0)
    pilots, gains = gaussian(random, 6, 10), random.uniform(5, 9, (10, 1))
    received = 3 * gaussian(random, 2, 1, 6, 2)
    network = ug.Network.build(ug.Recording(pilots, received, gains, 0.3, 0.2, 0.2).deployment(), "float64")
    active = np.arange(10) < np.array([[0], [3]])
    window = torch.tensor(received)[None]
    detection = replace(ug.AnalyticDetector(1)(network, window), llr=torch.tensor(active - 0.5)[None])

    def cost(log_noise, samples, chosen):
        covariance = (pilots * chosen * gains.T) @ pilots.conj().T + np.exp(log_noise) * np.eye(6)
        return 2 * np.linalg.slogdet(covariance)[1] + np.vdot(samples, np.linalg.solve(covariance, samples)).real

    costs = [minimize_scalar(cost, (0, 1), args=pair).fun for pair in zip(received[:, 0], active, strict=True)]
    expected = 3 * np.log(3 / 20) + 17 * np.log(17 / 20) - sum(costs)
    assert log_joint(network, window, detection) == pytest.approx(expected, abs=0.05)
