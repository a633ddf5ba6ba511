"""Quantise-and-forward and detect-and-forward."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import tiny_case
from scipy import integrate, stats
from test_algorithm import moderate_recording
from test_windows import decide

from unfolded_gamp import AnalyticDetector, Fronthaul, InputError, Network, RobustDetector, Window, detect
from unfolded_gamp.detectors import transform_coding
from unfolded_gamp.detectors.fronthaul import quantise
from unfolded_gamp.detectors.receiver import Receiver
from unfolded_gamp.detectors.stack import untrained_detector
from unfolded_gamp.gamp.observation import Observation
from unfolded_gamp.gamp.output import output_step
from unfolded_gamp.gamp.refinement import refine_activity, steady_prior
from unfolded_gamp.gamp.truncated import truncated_moments

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")


def parts(*values):
    return torch.tensor(values, dtype=torch.float64).view(1, 1, 1, -1, 1, 1)


def test_the_uniform_quantiser():
    levels, lower, upper = quantise(torch.tensor([-9.0, -0.5, 0.0, 0.2, 0.51, 9.0]), 1.0, 2)
    assert levels.tolist() == [-0.75, -0.75, -0.25, 0.25, 0.75, 0.75]
    assert lower[2:].tolist() == [-0.5, 0, 0.5, 0.5] and upper[:4].tolist() == [-0.5, -0.5, 0, 0.5]
    assert lower[0] < -1e20 and upper[-1] > 1e20


@pytest.mark.parametrize("bits", [1, 3, 8, 16])
@pytest.mark.parametrize(("p", "y"), [((0.3, -0.2), (0.9, 0.1)), ((-2.0, 1.0), (5.0, -1.5))])
def test_quantised_mean_and_variance_equal_quadrature(bits, p, y):
    nu_p, sigma2 = 0.8, 0.3
    levels, lower, upper = quantise(parts(*y), 3.0, bits)
    score, precision = output_step(Observation(levels, parts(1), lower, upper), parts(*p), parts(nu_p + sigma2))
    means, variance = [], 0
    z = np.linspace(-12, 12, 20_001)
    for centre, low, high in zip(p, lower.flatten().tolist(), upper.flatten().tolist(), strict=True):
        noise = stats.norm(z, math.sqrt(sigma2 / 2))
        cell = np.where(z < low, noise.sf(low) - noise.sf(high), noise.cdf(high) - noise.cdf(low))
        weight = stats.norm.pdf(z, centre, math.sqrt(nu_p / 2)) * cell
        means.append(np.average(z, weights=weight))
        variance += np.average((z - means[-1]) ** 2, weights=weight)
    np.testing.assert_allclose((parts(*p) + nu_p * score).flatten(), means, atol=1e-7)
    assert nu_p - nu_p**2 * precision.item() == pytest.approx(variance, abs=1e-7)


@pytest.mark.parametrize("width", [1e-9, 1e-4, 0.009, 0.3, 5.0, 1e30])
@pytest.mark.parametrize("near", [-0.1, 0.0, 6.0, 40.0, 99.0, 101.0, 1e4])
def test_truncated_moments_hold_in_the_tails(near, width):
    reach = min(width, 40 / max(near, 3))
    mass, first, second = (
        integrate.quad(lambda t, k=k: t**k * math.exp(-near * t - t * t / 2), 0, reach, epsabs=0)[0] for k in range(3)
    )
    for sign in (1, -1):
        edges = torch.tensor(sorted([sign * near, sign * (near + width)]), dtype=torch.float64, requires_grad=True)
        mean, variance = truncated_moments(*edges)
        assert sign * mean.item() == pytest.approx(near + first / mass, abs=1e-5)
        assert variance.item() == pytest.approx(second / mass - (first / mass) ** 2, abs=1e-6)
        # Moving the cell by one moves the mean by one minus the variance.
        assert torch.autograd.grad(mean, edges, retain_graph=True)[0].sum().item() == pytest.approx(
            1 - variance.item(), abs=1e-4
        )
        assert torch.autograd.grad(variance, edges)[0].isfinite().all()


def test_qf_is_finite_and_differentiable_at_every_resolution():
    _, network, draw = tiny_case(windows=1, dtype=torch.float32, antennas=2)
    for bits, form in itertools.product((1, 2, 5, 11, 16), ("paper", "pooled")):
        detector = untrained_detector(5, form)
        result = detector(network, Fronthaul("qf", bits).observe(network, draw.received))
        result.llr.sigmoid().sum().backward()
        gradient = detector.gamp_layers[1].values.grad
        assert not result.diverged.any() and gradient.isfinite().all() and gradient.any()


def test_fine_qf_matches_the_unquantised_detector_without_noise_learning():
    recording = moderate_recording(0)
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
