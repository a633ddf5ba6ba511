"""Quantise-and-forward and detect-and-forward."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import covered_recording, decide, moderate_recording, tiny_case

from unfolded_gamp import AnalyticDetector, Fronthaul, InputError, Network, RobustDetector, Window, detect
from unfolded_gamp.detectors.unfolded import untrained_detector
from unfolded_gamp.gamp.refinement import refine_activity, steady_prior
from unfolded_gamp.receiver import transform_coding
from unfolded_gamp.receiver.fronthaul import quantise
from unfolded_gamp.receiver.receiver import Receiver

pytestmark = pytest.mark.quick


def test_the_uniform_quantiser():
    levels, lower, upper = quantise(torch.tensor([-9.0, -0.5, 0.0, 0.2, 0.51, 9.0]), 1.0, 2)
    assert levels.tolist() == [-0.75, -0.75, -0.25, 0.25, 0.75, 0.75]
    assert lower[2:].tolist() == [-0.5, 0, 0.5, 0.5] and upper[:4].tolist() == [-0.5, -0.5, 0, 0.5]
    assert lower[0] < -1e20 and upper[-1] > 1e20


def test_qf_is_finite_and_differentiable_at_every_resolution():
    _, network, draw = tiny_case(windows=1, dtype=torch.float32, antennas=2)
    for bits, form in itertools.product((1, 2, 5, 11, 16), ("paper", "pooled")):
        detector = untrained_detector(5, form)
        result = detector(network, Fronthaul("qf", bits).observe(network, draw.received))
        result.llr.sigmoid().sum().backward()
        gradient = detector.gamp_layers[1].values.grad
        assert not result.diverged.any() and gradient.isfinite().all() and gradient.any()


def test_fine_qf_matches_the_unquantised_detector_without_noise_learning():
    recording = covered_recording(0)
    exact = detect(recording, "analytic", learn_noise=False)
    unclipped = detect(recording, "analytic", fronthaul=Fronthaul("qf", 14, range_rms=5.0))
    np.testing.assert_allclose(unclipped.llr, exact.llr, atol=0.01)
    assert (detect(recording, "analytic", fronthaul=Fronthaul("qf", 14)).active == exact.active).mean() > 0.99


@pytest.mark.parametrize("message", ["posterior", "evidence"])
def test_df_equals_separate_single_ap_runs(message):
    r = moderate_recording(1)
    r.coverage[:, 0] = True
    detector, total = AnalyticDetector(8, 0), 0
    for ap in range(3):
        own = replace(
            r,
            received=r.received[:, [ap]],
            gains=r.gains[:, [ap]],
            coverage=r.coverage[:, [ap]],
            noise_variance=r.noise_variance[ap],
        )
        deployment = own.deployment()
        local = detector(Network.build(deployment, torch.float64), torch.tensor(own.received)[None])
        sent = (local.llr if message == "posterior" else local.evidence).numpy()
        total = total + (np.clip(np.ceil(sent / 0.5), -7, 8) - 0.5) * 0.5 * r.coverage[:, ap]
    if message == "evidence":
        total = refine_activity(torch.tensor(total), deployment.chain, steady_prior(deployment.chain, 1, 40)).numpy()
    found = detect(r, detector, fronthaul=Fronthaul("df", 4, message=message, llr_range=4.0), dtype="float64")
    np.testing.assert_allclose(found.llr, total[0], atol=1e-9)


def test_evidence_crosses_the_fronthaul_once():
    _, network, draw = tiny_case(frames=9)
    receiver = Receiver(AnalyticDetector(6), Window(), Fronthaul("df", 5, message="evidence"))
    result = decide(receiver, network, draw.received)
    # Had a later window sent a frame again, its decisions would not follow from one sequence of evidence.
    prior = steady_prior(network.chain, 2, network.n_users)
    for known, decided in ((4, [0, 1, 2]), (6, [3, 4]), (8, [5, 6]), (9, [7, 8])):
        expected = refine_activity(result.evidence[:, :known], network.chain, prior)
        torch.testing.assert_close(result.llr[:, decided], expected[:, decided])


def test_capacity_sets_the_bits():
    assert Fronthaul("qf", capacity=7000).resolved(350, 10, 3500).bits == 1
    assert Fronthaul("qf", capacity=10_000).resolved(350, 2, 3500).bits == 7
    assert Fronthaul("df", capacity=17_500).resolved(350, 10, 3500).bits == 5
    with pytest.raises(InputError, match="at least 7000 bits"):
        Fronthaul("qf", capacity=6999).resolved(350, 10, 3500)


def rice_code(values, parameter):
    folded = [2 * value - 1 if value > 0 else -2 * value for value in values]
    return "".join(
        "1" * (v >> parameter) + "0" + (f"{v % 2**parameter:0{parameter}b}" if parameter else "") for v in folded
    )


@pytest.mark.parametrize("bits", [1, 3, 5])
def test_the_transforms_bitstream_fits_its_budget(bits):
    generator = torch.Generator().manual_seed(bits)
    coefficients = torch.randn(2, 2, 60, generator=generator).double() * 1e3 / torch.arange(1, 61) ** 2
    budget = 2 * 2 * 60 * bits
    indices = (coefficients / transform_coding.choose_step(coefficients, budget)).round()
    length = 12 + 8 + 2
    for band in indices.split(transform_coding.band_sizes(60), -1):
        values = band.flatten().long().tolist()
        length += 5 + (min(len(rice_code(values, parameter)) for parameter in range(16)) if any(values) else 0)
    assert 0.9 * budget < length <= budget
    assert length == transform_coding.coded_bits(indices)


def test_the_transform_states_its_distortion_and_beats_the_uniform_quantiser():
    _, network, draw = tiny_case(users_per_cell=100, pilot_length=60, antennas=2)
    exact = network.observe(draw.received).samples
    uniform, coded = (
        Fronthaul("qf", 4, quantiser=kind).observe(network, draw.received) for kind in ("uniform", "transform")
    )
    error = 2 * (coded.samples - exact).square().mean((3, 4, 5), keepdim=True)
    assert ((error <= coded.distortion) & (coded.distortion < 1.1 * error)).all()
    wrong = [(RobustDetector()(network, seen).active != draw.activity).sum() for seen in (uniform, coded)]
    assert wrong[1] < 0.7 * wrong[0]
