"""Properties that every detector must have, and the ones that go beyond the paper."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import covered_recording, for_pilots, moderate_recording, relative_error, tiny_case

from unfolded_gamp import (
    DetectionWarning,
    Network,
    RobustDetector,
    Simulator,
    detect,
    load_scenario,
    make_detector,
    simulate,
)
from unfolded_gamp.detectors.catalogue import DETECTORS
from unfolded_gamp.detectors.unfolded import untrained_detector

# Only `unfolded` has a training range, and only some detectors are still moving when their few iterations end.
beyond_the_checkpoint = pytest.mark.filterwarnings("ignore:the checkpoint is far outside its training range")
some_do_not_converge = pytest.mark.filterwarnings("ignore:.* windows did not converge")


def quick(name, source):
    return for_pilots(make_detector(name, iterations=3 if name == "covariance" else None), source.pilots)


@pytest.mark.parametrize("name", DETECTORS)
def test_a_window_does_not_depend_on_its_batch(name):
    deployment, network, draw = tiny_case(windows=3, antennas=2, pilot_length=24)
    detector = make_detector(name, tolerance=1e-4) if name in ("analytic", "vamp") else quick(name, deployment)
    with torch.no_grad():
        together = detector(network, draw.received)
        for window in range(3):
            alone = detector(network, draw.received[[window]])
            assert alone.iterations == together.iterations[window]
            torch.testing.assert_close(alone.llr[0].sigmoid(), together.llr[window].sigmoid(), rtol=0, atol=1e-5)
            assert relative_error(alone.estimates[0], together.estimates[window]) < 1e-6
    if name in ("analytic", "robust"):
        assert len(together.iterations.unique()) > 1


@pytest.mark.parametrize("name", DETECTORS)
def test_padding_changes_nothing(name):
    recording = moderate_recording(0)
    received = torch.tensor(recording.received)[None]
    networks = [Network.build(recording.deployment(), torch.float64, block_entries=size) for size in (1, math.inf)]
    assert [len(network.blocks) for network in networks] == [3, 1]
    with torch.no_grad():
        apart, padded = (quick(name, recording)(network, received) for network in networks)
    torch.testing.assert_close(apart.llr, padded.llr, rtol=1e-6, atol=1e-6)
    torch.testing.assert_close(apart.estimates, padded.estimates, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", DETECTORS)
@pytest.mark.parametrize("unit", [1e-16, 1e-70, 1e12])
@beyond_the_checkpoint
@some_do_not_converge
def test_units_do_not_matter(name, unit):
    recording = covered_recording(1)
    scaled = replace(
        recording,
        received=recording.received * unit**0.5,
        gains=recording.gains * unit,
        noise_variance=recording.noise_variance * unit,
    )
    clean, found = detect(recording, quick(name, recording)), detect(scaled, quick(name, recording))
    np.testing.assert_allclose(found.llr, clean.llr, atol=2e-3)
    assert relative_error(found.estimates.astype(complex) / unit**0.5, clean.estimates) < 1e-3


@pytest.mark.parametrize("name", DETECTORS)
@beyond_the_checkpoint
@some_do_not_converge
def test_pilot_norms_do_not_matter(name):
    recording = covered_recording(2)
    norms = np.random.default_rng(0).uniform(0.1, 30, 40)
    scaled = replace(recording, pilots=recording.pilots * norms, gains=recording.gains / norms[:, None] ** 2)
    clean, found = detect(recording, quick(name, recording)), detect(scaled, quick(name, recording))
    np.testing.assert_allclose(found.llr, clean.llr, atol=5e-3)
    assert relative_error(found.estimates * norms[found.links[:, :1]], clean.estimates) < 2e-3


@pytest.mark.parametrize("name", DETECTORS)
@beyond_the_checkpoint
@some_do_not_converge
def test_a_dead_antenna_is_as_if_it_were_absent(name):
    recording = covered_recording(3, antennas=3)
    absent = replace(recording, received=recording.received[..., :2].copy())
    recording.received[..., 2] = 0
    with pytest.warns(DetectionWarning, match="only zeros"):
        found = detect(recording, quick(name, recording), dtype="float64")
    expected = detect(absent, quick(name, recording), dtype="float64")
    np.testing.assert_allclose(found.llr, expected.llr, atol=1e-6)
    assert not found.estimates[..., 2].any()


@pytest.mark.parametrize("name", DETECTORS)
@beyond_the_checkpoint
@some_do_not_converge
def test_a_blank_last_frame_is_as_if_it_were_absent(name):
    recording = covered_recording(4)
    absent = replace(recording, received=recording.received[:3].copy())
    recording.received[3] = 0
    detector = for_pilots(make_detector(name, iterations=4, tolerance=0), recording.pilots)
    with pytest.warns(DetectionWarning, match="all zero in frames 3"):
        found = detect(recording, detector, dtype="float64")
    np.testing.assert_allclose(found.llr[:3], detect(absent, detector, dtype="float64").llr, atol=1e-6)
    assert np.isfinite(found.llr).all()


def test_an_uncovered_user_gets_the_prior():
    recording = moderate_recording(5)
    recording.coverage[:] = True
    recording.coverage[7] = False
    with pytest.warns(DetectionWarning, match=r"no AP covers 1 of the users \(7"):
        result = detect(recording)
    np.testing.assert_allclose(
        result.llr[:, 7], math.log(recording.p_active[7] / (1 - recording.p_active[7])), atol=1e-5
    )


def test_overflow_is_reported_and_never_nan():
    recording = covered_recording(6)
    recording.received *= 1e25
    with (
        pytest.warns(DetectionWarning, match="diverged"),
        pytest.warns(DetectionWarning, match="dB stronger than the gains"),
        pytest.warns(DetectionWarning, match="did not converge.*does not fit the model"),
    ):
        result = detect(recording, "analytic")
    assert np.isfinite(result.llr).all() and not result.estimates.any() and not result.converged.any()


def test_too_few_iterations_are_reported(recording):
    with pytest.warns(DetectionWarning, match="3 of 3 windows did not converge"):
        detect(recording, iterations=2)
    assert detect(recording).converged.all()


def test_robust_and_the_shipped_layers_beat_algorithm_1_with_antennas():
    simulator = Simulator(load_scenario("antennas"), seed=5)
    deployment = simulator.deployment()
    network, draw = Network.build(deployment), simulator.trials(deployment, "test", range(4), 4)

    @torch.no_grad()
    def edr(detector):
        return (detector(network, draw.received).active != draw.activity)[:, 1:3].float().mean()

    assert edr(RobustDetector()) < edr(RobustDetector(cavity=False)) < 0.018
    assert edr(make_detector("unfolded", "antennas")) < 0.5 * edr(make_detector("analytic", iterations=10))


@pytest.mark.parametrize(
    "factor", [0.01, pytest.param(30, marks=pytest.mark.filterwarnings("ignore:noise_variance looks .* too high"))]
)
def test_robust_survives_a_misstated_noise_variance(factor):
    truth = simulate("small", 4, antennas=2, device="cpu")
    misstated = replace(truth, noise_variance=factor * truth.noise_variance)
    right, corrected, trusting = (
        detect(recording, learn_noise=learn).scores["edr"]
        for recording, learn in ((truth, False), (misstated, True), (misstated, False))
    )
    assert corrected < 1.35 * right and trusting > 2 * right


def test_gradients_of_the_controls_match_finite_differences():
    recording = moderate_recording(7)
    network, received = (Network.build(recording.deployment(), torch.float64), torch.tensor(recording.received)[None])
    detector = untrained_detector(4).double()
    values = detector.layers[1].values

    def loss():
        return detector(network, received).llr.sigmoid().sum()

    loss().backward()
    plain, values.grad, detector.recompute = values.grad, None, True
    loss().backward()
    torch.testing.assert_close(values.grad, plain)
    with torch.no_grad():
        for index in range(len(values)):
            values[index] += 1e-6
            above = loss()
            values[index] -= 2e-6
            assert (above - loss()).item() / 2e-6 == pytest.approx(plain[index].item(), rel=1e-3, abs=1e-5)
            values[index] += 1e-6
