"""Algorithm 1 against independent references."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import moderate_recording, relative_error, shared_file, tiny_case
from transcription import algorithm_1

from unfolded_gamp import AccessPoint, AnalyticDetector, Network, UnfoldedDetector, detect, make_detector, reference
from unfolded_gamp.benchmark.references import PlainAlgorithm

pytestmark = pytest.mark.quick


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


@pytest.mark.parametrize("tolerance", [0, 1e-3])
def test_the_reference_equals_the_transcription(tolerance):
    r, tensor = moderate_recording(5), torch.tensor
    users = [np.flatnonzero(column) for column in r.coverage.T]
    aps = [
        AccessPoint(*map(tensor, (own, r.pilots[:, own], r.gains[own, u], r.received[:, u].swapaxes(1, 2), noise)))
        for u, (own, noise) in enumerate(zip(users, r.noise_variance, strict=True))
    ]
    llr, means = reference.algorithm_1(aps, tensor(r.p_active), tensor(r.p_stay), 30, tolerance)
    steps = transcribed(r, 30)
    x, probability, _ = next((step for step in steps if step[2] < tolerance), steps[-1])
    np.testing.assert_allclose(llr.sigmoid(), probability, atol=1e-8)
    for u, own in enumerate(users):
        np.testing.assert_allclose(means[u].mT, x[:, own, u], atol=1e-8)


def test_analytic_equals_the_reference():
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
