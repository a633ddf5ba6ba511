"""Algorithm 1 against independent references."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import relative_error, shared_file, tiny_case
from scipy import integrate
from transcription import algorithm_1

from unfolded_gamp import AnalyticDetector, Network, Recording, UnfoldedDetector, detect, make_detector
from unfolded_gamp.benchmark.references import PlainAlgorithm
from unfolded_gamp.gamp.denoiser import posterior_variance, posterior_weights, weigh_slab
from unfolded_gamp.gamp.refinement import refine_activity, steady_prior
from unfolded_gamp.system.activity import MarkovChain


def moderate_recording(seed, users=40, aps=3, length=24, antennas=2, frames=4):
    """Low enough in SNR that probabilities do not round to 0 or 1."""
    random = np.random.default_rng(seed)

    def gaussian(*shape):
        return (random.normal(size=shape) + 1j * random.normal(size=shape)) / math.sqrt(2)

    pilots = gaussian(length, users) * random.uniform(0.7, 1.4, users) / math.sqrt(length)
    gains, noise = random.uniform(0.2, 1, (users, aps)), random.uniform(0.3, 0.6, aps)
    x = gaussian(frames, users, aps, antennas) * np.sqrt(gains)[..., None] * (random.random((users, 1, 1)) < 0.2)
    received = (
        np.einsum("ln,tnum->tulm", pilots, x) + gaussian(frames, aps, length, antennas) * np.sqrt(noise)[:, None, None]
    )
    statistics = random.uniform(0.1, 0.3, users), random.uniform(0.5, 0.95, users)
    return Recording(pilots, received, gains, noise, *statistics, coverage=random.random((users, aps)) < 0.7)


def transcribed(r, iterations, learn_noise=True):
    return list(
        algorithm_1(
            r.pilots, r.received, r.gains, r.coverage, r.noise_variance, r.p_active, r.p_stay, iterations, learn_noise
        )
    )


@pytest.mark.parametrize("learn_noise", [True, False])
@pytest.mark.parametrize("block_entries", [1, math.inf])
@pytest.mark.parametrize("seed", range(3))
def test_every_iteration_equals_the_transcription(seed, block_entries, learn_noise):
    recording = moderate_recording(seed)
    deployment = recording.deployment()
    network = Network.build(deployment, torch.float64, block_entries=block_entries)
    steps = []
    AnalyticDetector(12, 0, learn_noise)(network, torch.tensor(recording.received)[None], observer=steps.append)
    users, aps = deployment.links.pairs.T
    for step, (x, probability, _) in zip(steps, transcribed(recording, 12, learn_noise), strict=True):
        np.testing.assert_allclose(network.estimates(step.means)[0], x[:, users, aps], rtol=0, atol=1e-8)
        np.testing.assert_allclose(step.llr[0].sigmoid(), probability, rtol=0, atol=1e-8)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-7])
def test_stops_where_the_papers_rule_does(tolerance):
    recording = moderate_recording(4)
    expected = next(i for i, (*_, ratio) in enumerate(transcribed(recording, 200), 1) if ratio < tolerance)
    network = Network.build(recording.deployment(), torch.float64)
    assert AnalyticDetector(200, tolerance)(network, torch.tensor(recording.received)[None]).iterations == expected


@pytest.mark.parametrize("frames", [1, 2, 6])
@pytest.mark.parametrize(
    ("p_active", "p_stay"), [(0.1, 0.9), (0.3, 0.0), (0.2, 1.0), ([0.1, 0.5, 0.7], [0.9, 0.2, 0.8])]
)
def test_refinement_equals_enumeration(frames, p_active, p_stay):
    evidence = np.random.default_rng(frames).normal(0, 3, (frames, 3))
    p, beta = np.broadcast_to(p_active, 3), np.broadcast_to(p_stay, 3)
    alpha = p * (1 - beta) / (1 - p)
    mass = np.zeros((2, frames, 3))
    for path in itertools.product((0, 1), repeat=frames):
        weight = (p if path[0] else 1 - p) * np.exp(np.array(path) @ evidence)
        for before, after in itertools.pairwise(path):
            on = beta if before else alpha
            weight = weight * (on if after else 1 - on)
        mass[path, range(frames)] += weight
    chain = MarkovChain.steady(p_active, p_stay)
    llr = refine_activity(torch.tensor(evidence)[None], chain, steady_prior(chain, 1, 3))
    np.testing.assert_allclose(llr[0], np.log(mass[1] / mass[0]), atol=1e-10)


@pytest.mark.parametrize(("r", "noise", "gain", "prior"), [(0.8, 0.5, 2.0, 0.1), (2.5, 1.0, 0.3, 0.6)])
def test_denoiser_equals_quadrature(r, noise, gain, prior):
    def moment(function):
        def density(b, a):
            return (
                function(a, b) * math.exp(-(a * a + b * b) / gain - ((r - a) ** 2 + b * b) / noise) / (math.pi * gain)
            )

        return prior * integrate.dblquad(density, -7, 7, -7, 7)[0]

    total = moment(lambda a, b: 1) + (1 - prior) * math.exp(-r * r / noise)
    mean = moment(lambda a, b: a) / total
    variance, pseudo = torch.tensor(noise).double(), torch.tensor([r, 0]).double().view(1, 1, 1, 2, 1, 1)
    slab = weigh_slab(pseudo, variance, torch.tensor(gain).double())
    weight, doubt = posterior_weights(slab, slab.evidence + math.log(prior / (1 - prior)))
    assert weight.item() * r == pytest.approx(mean, rel=1e-6)
    expected = moment(lambda a, b: a * a + b * b) / total - mean**2
    assert posterior_variance(slab, variance, weight, doubt).item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("case", "overrides"),
    [
        ("hygamp_dcs", ["detector=analytic", "detector.learn_noise=false"]),
        ("vamp", ["detector=vamp"]),
        ("si_amp", ["detector=si_amp"]),
    ],
)
def test_detect_gives_the_peers_results(run, case, overrides):
    path = shared_file(f"cases/{case}_a.npz")
    run("detect", f"input={path}", "output=out.npz", "detector.iterations=400", "detector.tolerance=0", *overrides)
    peer, ours = np.load(path), np.load("out.npz")
    expected = peer["peer_channels"][:, ours["links"][:, 0], ours["links"][:, 1]]
    assert ours["estimates"].dtype == np.complex64
    assert abs(ours["estimates"] - expected).max() < 1e-4 * abs(expected).max()
    np.testing.assert_allclose(torch.tensor(ours["llr"]).sigmoid(), peer["peer_probability"], atol=1e-4)


def test_neutral_unfolded_equals_analytic():
    _, network, draw = tiny_case(antennas=2)
    unfolded, analytic = (UnfoldedDetector(8)(network, draw.received), AnalyticDetector(8, 0)(network, draw.received))
    torch.testing.assert_close(unfolded.llr, analytic.llr, rtol=1e-9, atol=1e-9)
    assert relative_error(unfolded.estimates.detach(), analytic.estimates) < 1e-12


def test_the_benchmarks_plain_version_is_algorithm_1():
    _, network, draw = tiny_case(antennas=2)
    expected = AnalyticDetector(6, 0)(network, draw.received).llr
    torch.testing.assert_close(PlainAlgorithm(network)(draw.received, 6), expected, rtol=1e-6, atol=1e-6)


def test_cs_mmv_gamp_is_algorithm_1_without_memory():
    recording = moderate_recording(1)
    probability = transcribed(replace(recording, p_stay=recording.p_active), 9)[-1][1]
    network = Network.build(recording.deployment(), torch.float64)
    result = make_detector("cs_mmv_gamp", iterations=9, tolerance=0)(network, torch.tensor(recording.received)[None])
    np.testing.assert_allclose(result.llr[0].sigmoid(), probability, atol=1e-8)


def test_analytic_is_differentiable_in_the_signals():
    recording = moderate_recording(2, users=6, aps=2, length=4, frames=2)
    network = Network.build(recording.deployment(), torch.float64)
    received = torch.tensor(recording.received)[None].requires_grad_()
    assert torch.autograd.gradcheck(lambda y: AnalyticDetector(3, 0)(network, y).llr, received, fast_mode=True)


@pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
@pytest.mark.parametrize("name", ["analytic", "robust"])
def test_single_precision_follows_double_over_100_db(name):
    recording = moderate_recording(3, antennas=1)
    recording.gains[0] *= 1e10
    recording.coverage[0] = True
    recording.received += 1e5 * recording.pilots[:, :1]
    single, double = (
        detect(recording, name, dtype=dtype, iterations=40, tolerance=0) for dtype in ("float32", "float64")
    )
    assert abs(single.llr[:, 1:] - double.llr[:, 1:]).max() < 0.3
