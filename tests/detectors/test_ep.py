"""Expectation propagation against a transcription and against enumeration, and where `robust` turns to it."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import moderate_recording, relative_error, tiny_case
from transcription import refine

import unfolded_gamp as ug
from unfolded_gamp.detectors.regimes import regime
from unfolded_gamp.detectors.table import EP
from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.gamp.steps.whitening import solve_lmmse
from unfolded_gamp.layout.scaling import look_white

pytestmark = pytest.mark.quick


def literal_ep(recording, weights, measured):
    """Each link is left out of its own matrix inverse. Yields Pr(active) [T, N] and x̂ [T, N, U, M]."""
    energies = np.sum(np.abs(recording.pilots) ** 2, 0)
    a, member, p = recording.pilots / np.sqrt(energies), recording.coverage, recording.p_active
    frames, aps, length, antennas = recording.received.shape
    every = recording.gains * energies[:, None]
    g, noise = every * member, recording.noise_variance + (p[:, None] * every * ~member).sum(0) / length
    m, v = np.zeros((frames, *g.shape, antennas), complex), np.tile(p[:, None] * g, (frames, 1, 1))
    for weight in weights:
        r, nu = np.zeros_like(m), np.zeros_like(v)
        for t, u in itertools.product(range(frames), range(aps)):
            sigma = noise[u] * np.eye(length) + (a * v[t, :, u]) @ a.conj().T
            residual, inverse = recording.received[t, u] - a @ m[t, :, u], np.linalg.inv(sigma)
            misfit = np.sum(np.abs(inverse @ residual) ** 2) / antennas / np.trace(inverse).real
            for n, own in enumerate(a.T):
                w = np.linalg.solve(sigma - v[t, n, u] * np.outer(own, own.conj()), own)
                r[t, n, u] = w.conj() @ (residual + np.outer(own, m[t, n, u])) / (w.conj() @ own)
                nu[t, n, u] = (misfit if measured else 1) / (w.conj() @ own).real
        k, power = g / (g + nu), np.sum(np.abs(r) ** 2, -1)
        likelihood = (1 - k) ** antennas * np.exp(k * power / nu)
        alpha = p * (1 - recording.p_stay) / (1 - p)
        _, active = refine(likelihood / (1 + likelihood), member, p, alpha, recording.p_stay)
        on = active[..., None]
        x = (on * k)[..., None] * r
        slope = np.minimum(on * k + on * (1 - on) * k**2 * power / antennas / nu, np.clip(k, 0.7, 0.995))
        m += weight * ((x - slope[..., None] * r) / (1 - slope[..., None]) - m)
        v += weight * (nu * slope / (1 - slope) - v)
        yield active, x / np.sqrt(energies)[:, None, None]


@pytest.mark.parametrize(("measured", "table"), [(False, True), (True, True), (True, False)])
def test_layers_equal_the_transcription(measured, table):
    recording, weights, steps = moderate_recording(0, length=12), [1.0, 0.7, 0.4, 0.9], []
    deployment = recording.deployment()
    network = ug.Network.build(deployment, "float64")
    network = replace(network, blocks=tuple(replace(block, tabulate=table) for block in network.blocks))
    schedule = {index: Controls(weight, residual_weight=float(measured)) for index, weight in enumerate(weights)}
    stack = ug.LayeredDetector(replace(EP, schedule=schedule), 4, learn_noise=False)
    stack(network, torch.tensor(recording.received)[None], observer=steps.append)
    for step, (active, x) in zip(steps, literal_ep(recording, weights, measured), strict=True):
        np.testing.assert_allclose(step.llr[0].sigmoid(), active, atol=1e-9)
        expected = x[:, deployment.links.users, deployment.links.aps]
        np.testing.assert_allclose(network.estimates(step.means)[0], expected, atol=1e-9)


def exact_posterior(recording):
    """Pr(active) [N] of one frame, by a sum over every pattern."""
    a, p = recording.pilots, recording.p_active
    patterns = np.array(list(itertools.product((0, 1), repeat=a.shape[1])))
    logs = patterns @ np.log(p) + (1 - patterns) @ np.log(1 - p)
    for y, gains, noise in zip(recording.received[0], recording.gains.T, recording.noise_variance, strict=True):
        sigma = noise * np.eye(len(a)) + (a * (patterns * gains)[:, None]) @ a.conj().T
        logs -= (
            y.shape[1] * np.linalg.slogdet(sigma)[1] + np.einsum("lm,plk,km->p", y.conj(), np.linalg.inv(sigma), y).real
        )
    weights = np.exp(logs - logs.max())
    return weights @ patterns / weights.sum()


def test_ep_is_near_the_exact_posterior_where_gamp_is_not():
    gaps = {"ep": [], "gamp": []}
    for seed in range(20):
        recording = replace(moderate_recording(seed, users=9, aps=2, length=6, antennas=1, frames=1), coverage=None)
        random = np.random.default_rng(seed)
        recording.pilots = recording.pilots + 0.5
        x = random.normal(size=(2, 9, 2)) @ [1, 1j] * np.sqrt(recording.gains.T * 2) * (random.random(9) < 0.2)
        noise = random.normal(size=(2, 6, 2)) @ [1, 1j] * np.sqrt(recording.noise_variance / 2)[:, None]
        recording = replace(
            recording, gains=4 * recording.gains, received=(x @ recording.pilots.T + noise)[None, ..., None]
        )
        network, received = ug.Network.build(recording.deployment(), "float64"), torch.tensor(recording.received)[None]
        for name, detector in (("ep", ug.EpDetector(learn_noise=False)), ("gamp", ug.RobustDetector(cavity=False))):
            found = detector(network, received).llr.sigmoid().flatten().numpy()
            gaps[name].append(np.abs(found - exact_posterior(recording)).mean())
    assert np.mean(gaps["ep"]) < 0.03 and np.mean(gaps["ep"]) < 0.4 * np.mean(gaps["gamp"])


def test_a_truncation_that_holds_every_link_with_a_variance_is_exact_on_those():
    _, network, draw = tiny_case(windows=1, frames=2, antennas=2, tiers=1)
    (block,), residual = network.blocks, network.observe(draw.received).samples
    variance = torch.rand(1, 1, 2, 1, 1, 30, generator=torch.Generator().manual_seed(0)).double()
    variance = variance * (variance > variance.median(-1, keepdim=True).values)
    exact, truncated = (
        solve_lmmse(block, residual, variance, torch.ones(1, 1, 2, 1, 1, 1), size) for size in (None, 15)
    )
    torch.testing.assert_close(truncated.score, exact.score)
    torch.testing.assert_close(truncated.information[variance > 0], exact.information[variance > 0])


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        *(({"pilots": family}, "gamp") for family in ("gaussian", "qpsk", "zadoff_chu")),
        *(({"pilots": family}, "ep") for family in ("binary", "correlated", "reused")),
        ({"antennas": 16}, "ep_array"),
        ({"antennas": 2, "pilot_length": 24}, "ep"),
        ({"antennas": 1, "pilot_length": 24}, "gamp"),
    ],
)
def test_the_regime_follows_pilots_and_sizes(changes, expected):
    _, network, draw = tiny_case(windows=1, frames=1, **{"pilot_length": 48, **changes})
    assert regime(network, network.observe(draw.received)) == expected


@pytest.mark.parametrize(("spike", "white"), [(1, True), (5, False)])
def test_a_small_common_mean_is_noticed_in_long_pilots(spike, white):
    pilots = torch.randn(300, 3000, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    pilots = torch.nn.functional.normalize(pilots + (spike / 300) ** 0.5 * (0.6 + 0.8j), dim=0)
    assert look_white(torch.cat([pilots.real, pilots.imag])) == white


@pytest.mark.parametrize("name", ["robust", "ep", "unfolded"])
@pytest.mark.parametrize(
    "changes", [{"pilots": "binary"}, {"pilots": "correlated"}, {"antennas": 64, "pilot_length": 8}]
)
def test_hard_pilots_and_arrays_are_solved(name, changes):
    settings = {"tiers": 1, "users_per_cell": 150, "pilot_length": 40, "antennas": 4, "transmit_power_dbm": 40.0}
    _, network, draw = tiny_case(dtype=torch.float32, **{**settings, **changes})
    with torch.no_grad():
        found, gamp = (
            each(network, draw.received) for each in (ug.make_detector(name), ug.RobustDetector(cavity=False))
        )
    errors = [int((result.active != draw.activity).sum()) for result in (found, gamp)]
    assert found.converged.all() and errors[0] <= errors[1] / 3 and errors[1] > 30


@pytest.mark.parametrize("name", ["robust", "unfolded"])
def test_a_window_that_gamp_fails_to_settle_starts_again_with_ep(name, monkeypatch):
    monkeypatch.setattr("unfolded_gamp.detectors.trained._MOST_LAYERS", 10)
    recording = ug.simulate("small", 4, device="cpu", tiers=1, users_per_cell=300, pilot_length=80)
    pilots = recording.pilots + 0.035
    random = np.random.default_rng(0)
    channels = (
        random.normal(size=(4, 300, 1, 2)) @ [1, 1j] * np.sqrt(recording.gains / 2) * recording.activity[..., None]
    )
    noise = random.normal(size=(4, 80, 1, 2)) @ [1, 1j] * np.sqrt(recording.noise_variance / 2)
    received = torch.tensor(pilots @ channels + noise)[None, :, None]
    network = ug.Network.build(replace(recording, pilots=pilots).deployment(), "float64")
    unsuspected = replace(network, blocks=tuple(replace(block, white_pilots=True) for block in network.blocks))
    with torch.no_grad():
        found, expected = ug.make_detector(name)(unsuspected, received), ug.EpDetector()(network, received)
    assert found.converged.all() and relative_error(found.llr, expected.llr) < 1e-6
    alone = ug.make_detector(name, **{"robust": {"cavity": False}, "unfolded": {"iterations": 10}}[name])
    assert found.iterations == expected.iterations + alone(unsuspected, received).iterations
