import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import moderate_recording

from unfolded_gamp import DetectionWarning, InputError, Network, Recording, hardware
from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.gamp.iteration import Layer
from unfolded_gamp.gamp.refinement import carry_forward, refine, steady_prior
from unfolded_gamp.gamp.steps.ep import PooledEp
from unfolded_gamp.model.channel.isotropic import IsotropicPrior

pytestmark = pytest.mark.quick


def gaussian(random, *shape):
    return (random.normal(size=shape) + 1j * random.normal(size=shape)) / np.sqrt(2)


def delay_spread(spread, length):
    return 1 / (1 + 2j * np.pi * spread * np.subtract.outer(np.arange(length), np.arange(length)) / length)


def log_density(samples, covariance):
    """Of [L, M] samples, up to a constant."""
    quadratic = (samples.conj() * np.linalg.solve(covariance, samples)).sum().real
    return -quadratic - samples.shape[1] * np.linalg.slogdet(covariance)[1]


def test_the_columns_evidence_and_response_are_those_of_the_exact_gaussian_model():
    random, length, gains, noise = np.random.default_rng(0), 8, np.array([3e3, 1e3]), 0.5
    pilot = 0.7 * np.exp(2j * np.pi * random.random(length))
    values, vectors = np.linalg.eigh(delay_spread(0.4, length))
    root = vectors[:, -3:] * np.sqrt(values[-3:] * length / values[-3:].sum())
    correlation = root @ root.conj().T
    received = pilot[:, None] * (root @ gaussian(random, 2, 3, 2)) * 20 + gaussian(random, 2, length, 2)
    recording = Recording(pilot[:, None], received[None], gains[None], noise, 0.3, 0.3, pilot_correlation=correlation)
    network = Network.build(recording.deployment(), torch.float64)
    assert network.n_columns == 6
    layer, seen = (
        Layer(PooledEp(), IsotropicPrior(), Controls()),
        network.observe(torch.from_numpy(received)[None, None]),
    )
    state, outcome = layer(network, seen, layer.start(network, seen)), {"threshold": 0.0, "iterations": 1}
    result = Detection.of_means(
        network, state.llr, state.evidence, state.means, converged=torch.tensor([True]), **outcome
    )

    white, evidence = noise * np.eye(length), 0
    for ap, (samples, gain) in enumerate(zip(received, gains, strict=True)):
        covariance = gain * np.outer(pilot, pilot.conj()) * correlation + white
        evidence += log_density(samples, covariance) - log_density(samples, white)
        response = gain * correlation * pilot.conj() @ np.linalg.solve(covariance, samples)
        found = network.columns.responses(result.columns[0, 0], torch.tensor([ap]))[0]
        np.testing.assert_allclose(found, response, rtol=1e-4)
        np.testing.assert_allclose(result.estimates[0, 0, ap], response[3:5].mean(0), rtol=1e-4)
    assert result.evidence.item() == pytest.approx(evidence, rel=1e-6)


@pytest.mark.parametrize(("max_delay", "extra"), [(0, 0), (2, 0), (2, 1), (2, 2)])
def test_columns_and_noise_hold_the_power_and_the_covariance_of_the_model(max_delay, extra):
    recording, length = moderate_recording(1, aps=2), 24
    received = np.pad(recording.received, ((0, 0), (0, 0), (0, extra), (0, 0)))
    correlation, gains = delay_spread(0.3, length), recording.gains * np.geomspace(1, 1e3, 40)[:, None]
    recording = replace(recording, received=received, gains=gains, pilot_correlation=correlation, max_delay=max_delay)
    network = Network.build(recording.deployment(), torch.float64, block_entries=1)
    assert 1.5 < network.n_columns / network.n_links / (max_delay + 1) < 5
    for ap, block, (_, pilots, powers) in zip(network.aps, network.blocks, network.complex_pilots(), strict=True):
        found = ((pilots * powers * block.p_active.flatten()) @ pilots.mH).numpy() * recording.noise_variance[ap]
        weights = recording.p_active * gains[:, ap] * recording.coverage[:, ap] / (max_delay + 1)
        prompt = (recording.pilots * weights) @ recording.pilots.conj().T * correlation
        shifted = (np.pad(prompt, (delay, max_delay - delay)) for delay in range(max_delay + 1))
        expected = sum(shifted)[: length + extra, : length + extra]
        assert np.linalg.norm(found - expected) < 0.02 * np.linalg.norm(expected)
        if extra == max_delay:
            total = (recording.p_active * gains[:, ap] * np.square(abs(recording.pilots)).sum(0)).sum()
            rest = block.interference.item() * recording.noise_variance[ap] * len(found)
            assert np.trace(found).real + rest == pytest.approx(total, rel=0.01)


@pytest.mark.parametrize("scale", [1.0, 30.0])
def test_one_chain_and_one_delay_at_a_time_equal_enumeration(scale):
    recording = replace(moderate_recording(0, users=2, aps=1), coverage=None, max_delay=2)
    network, frames = Network.build(recording.deployment(), torch.float64), 3
    by_delay = scale * np.random.default_rng(0).normal(size=(frames, 3, 2))
    by_column = torch.from_numpy(by_delay[:, network.columns.delays, network.columns.links])
    evidence = network.fuse(network.by_block(by_column[None, :, None, None]), 1, frames)
    prior = steady_prior(network.chain, 1, 2)
    found = refine(network, evidence, prior)[0].view(frames, 4, 2).numpy()
    for user, (p_active, p_stay) in enumerate(zip(recording.p_active, recording.p_stay, strict=True)):
        p_start, mass, ahead = p_active * (1 - p_stay) / (1 - p_active), np.zeros((frames, 4)), np.zeros(2)
        for path in itertools.product(range(4), repeat=frames):  # 0 is idle, and d + 1 the delay d
            weight, chance = 1.0, p_active
            for frame, state in enumerate(path):
                weight *= chance / 3 * np.exp(by_delay[frame, state - 1, user]) if state else 1 - chance
                chance = p_stay if state else p_start
            mass[range(frames), path] += weight
            ahead += weight * np.array([chance, 1 - chance])
        expected = np.log(mass / (mass @ (1 - np.eye(4)))) * [-1, 1, 1, 1]
        np.testing.assert_allclose(found[..., user].clip(-40, 40), expected.clip(-40, 40), atol=1e-7)
        assert carry_forward(evidence, network.chain, prior)[0, user] == pytest.approx(np.log(ahead[0] / ahead[1]))
    assert not network.fuse(network.by_block(0 * by_column[None, :, None, None]), 1, frames).any()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"pilot_correlation": np.eye(23)}, r"shape \[23, 23\]; expected \[L, L\] = \[24, 24\]"),
        ({"pilot_correlation": 2 * np.ones((24, 24)) - np.eye(24)}, "not positive semidefinite"),
        ({"pilot_correlation": np.triu(np.ones((24, 24)))}, "not Hermitian"),
        ({"pilot_correlation": 24 * np.eye(24)}, "unit diagonal"),
        ({"pilot_correlation": np.full((24, 24), np.nan)}, "finite"),
        ({"max_delay": 24}, "0 to 23"),
        ({"max_delay": 1.5}, "whole number"),
        ({"max_delay": 1, "received": np.ones((1, 3, 26, 2))}, "allows 24 to 25"),
    ],
)
def test_what_is_no_correlation_or_delay_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        replace(moderate_recording(0), **changes).deployment()


def test_a_correlation_saved_with_four_decimals_is_accepted():
    recording = replace(moderate_recording(0), pilot_correlation=delay_spread(0.1, 24).round(4))
    assert Network.build(recording.deployment()).columns.shares.min() > 0


def test_columns_that_cannot_fit_are_refused(monkeypatch):
    recording = moderate_recording(0, users=400)
    recording = replace(recording, gains=recording.gains * 1e4, pilot_correlation=np.eye(24), max_delay=20)
    monkeypatch.setattr(hardware, "free_memory", lambda device: 10**7)
    with pytest.raises(InputError, match=r"drift and max_delay=20, with .* columns a link, needs about"):
        Network.build(recording.deployment())


def test_tensors_that_require_grad_or_are_conjugate_views_serve():
    plain = moderate_recording(0)
    given = {
        name: torch.tensor(getattr(plain, name).conj(), requires_grad=True).conj() for name in ("pilots", "received")
    }
    with pytest.warns(DetectionWarning, match="Recording.pilots is detached"):
        recording = replace(plain, **given)
    network, expected = Network.build(recording.deployment()), Network.build(plain.deployment())
    assert torch.equal(network.blocks[0].pilots, expected.blocks[0].pilots)
    seen = network.observe(given["received"][None])
    assert torch.equal(seen.samples, expected.observe(torch.from_numpy(plain.received)[None]).samples)
