"""Where vector AMP fails with many antennas, that is the published iteration on short pilots."""

import numpy as np
import pytest
import torch
from evaluated import evaluate
from scipy.special import expit

from unfolded_gamp import Network, Simulator, load_scenario, make_detector

P_ACTIVE, ANTENNAS = 0.05, 32


def cell(scale=1, trials=16):
    sizes = {"users_per_cell": 300 * scale, "pilot_length": 20 * scale, "antennas": ANTENNAS}
    simulator = Simulator(load_scenario("cell", **sizes, snr_db=10.0, p_active=P_ACTIVE))
    deployment = simulator.deployment()
    return deployment, simulator.trials(deployment, "test", range(trials), 1)


def literal_amp(deployment, draw, iterations, damping=1.0, onsager=1.0):
    """Liu and Yu's iteration with the MMSE denoiser, for each frame: the log-odds, [B, N]."""
    pilots, gain = deployment.pilots.numpy().astype(complex), deployment.links.gains[0].item()
    identity, found = np.eye(ANTENNAS), []
    for received in draw.received[:, 0, 0].numpy().astype(complex):
        estimate, residual = np.zeros((pilots.shape[1], ANTENNAS)), received
        for _ in range(iterations):
            matched, level = estimate + pilots.conj().T @ residual, np.mean(abs(residual) ** 2)
            shrinkage = gain / (gain + level)
            llr = (abs(matched) ** 2).sum(1) * shrinkage / level - ANTENNAS * np.log1p(gain / level)
            llr += np.log(P_ACTIVE / (1 - P_ACTIVE))
            active = expit(llr)
            new = shrinkage * active[:, None] * matched
            derivative = shrinkage**2 / level * (matched.conj().T * active * (1 - active)) @ matched
            derivative += shrinkage * active.sum() * identity
            derivative = onsager * derivative + (1 - onsager) * np.trace(derivative) / ANTENNAS * identity
            new_residual = received - pilots @ new + residual @ derivative / len(pilots)
            estimate, residual = estimate + damping * (new - estimate), residual + damping * (new_residual - residual)
        found.append(llr)
    return np.stack(found)


def error_rate(deployment, draw, name="vamp", **options):
    result = make_detector(name, **options)(Network.build(deployment), draw.received)
    return (result.active != draw.activity).double().mean().item()


@pytest.mark.quick
@pytest.mark.parametrize(("damping", "onsager"), [(1.0, 1.0), (0.6, 1.0), (0.6, 0.3), (0.3, 0.0)])
def test_it_is_the_literal_iteration(damping, onsager):
    deployment, draw = cell(trials=2)
    detector = make_detector("vamp", iterations=6, tolerance=0, damping=damping, onsager_damping=onsager)
    found = detector(Network.build(deployment, torch.float64), draw.received).llr[:, 0]
    np.testing.assert_allclose(found, literal_amp(deployment, draw, 6, damping, onsager), rtol=1e-5, atol=1e-5)


def test_the_published_iteration_is_worse_than_silence_on_short_pilots_alone():
    deployment, draw = cell()
    wrong = (literal_amp(deployment, draw, 50) > 0) != draw.activity[:, 0].numpy()
    assert wrong.mean() > 2 * P_ACTIVE and error_rate(deployment, draw) > 2 * P_ACTIVE
    assert error_rate(*cell(scale=8, trials=2)) == 0


@pytest.mark.parametrize("name", ["vamp", "si_amp"])
def test_only_damping_the_onsager_matrix_mends_it(name):
    deployment, draw = cell()
    silent = draw.activity.double().mean()
    assert error_rate(deployment, draw, name, damping=0.6) > silent
    assert error_rate(deployment, draw, name, damping=0.6, onsager_damping=0.3) < 0.5 * silent


@pytest.mark.parametrize("given", [{}, {"onsager_damping": 1.0}], ids=["chosen", "given"])
def test_evaluate_chooses_that_damping_and_otherwise_marks_the_point(given, tmp_path):
    scenario = load_scenario("cell", pilot_length=20, antennas=ANTENNAS, snr_db=10.0, p_active=P_ACTIVE)
    detector = {"name": "vamp", "iterations": 25, **given}
    results, _ = evaluate(scenario, detector, compare=[], trials=8, output_dir=str(tmp_path))
    summary = results["detectors"]["vamp"]
    assert summary["diverged"] == bool(given) == (summary["edr"] > P_ACTIVE)


def test_only_a_damped_detector_has_a_new_description():
    assert make_detector("vamp").describe() == {"name": "vamp", "iterations": 50, "tolerance": 1e-9, "damping": 1.0}
    assert make_detector("vamp", onsager_damping=0.3).describe()["onsager_damping"] == 0.3
