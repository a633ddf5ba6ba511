"""The prior with a covariance per link, and the beams that it works in."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import tiny_case

from unfolded_gamp import GainMixturePrior, Network
from unfolded_gamp.gamp.messages import Extrinsic
from unfolded_gamp.layout.beams import MOST_RANK, fit_basis
from unfolded_gamp.model.channel.directional import CovariancePrior
from unfolded_gamp.model.channel.isotropic import IsotropicPrior

pytestmark = pytest.mark.quick


def gaussian(random, *shape):
    return random.normal(size=shape) + 1j * random.normal(size=shape)


def one_ap(covariances, dtype=torch.float64):
    """The block of a single AP with these covariances in noise units, and its basis."""
    links, antennas, _ = covariances.shape
    deployment = tiny_case(1, 1, tiers=1, users_per_cell=links, antennas=antennas, pilots="qpsk")[0]
    noise, unit = torch.ones(1, dtype=torch.float64), deployment.pilots.to(torch.complex128)
    told = deployment.links.with_covariances(torch.tensor(covariances))
    deployment = replace(deployment, links=told, noise_variance=noise, make_pilots=lambda: unit / unit.norm(dim=0))
    (block,) = Network.build(deployment, dtype).blocks
    return block, block.beams and torch.complex(*block.beams.basis[0, 0, 0, :, :antennas].double().chunk(2)).numpy()


def extrinsic_of(pseudo, variance, dtype=torch.float64):
    """From [E, M] arrays."""
    planar = torch.tensor(np.stack([pseudo.real.T, pseudo.imag.T]), dtype=dtype)[None, None, None]
    sharing = torch.full((1,) * 6, pseudo.shape[1], dtype=dtype)
    return Extrinsic(planar, torch.tensor(variance.T, dtype=dtype)[None, None, None, None], sharing, planar)


def denoise(prior, block, extrinsic, prior_log_odds):
    """Evidence [E], mean [E, M] and variance [E, M or 1]."""
    slab = prior.likelihood(block, extrinsic, 1.0)
    posterior = prior.posterior(extrinsic, slab, slab.evidence + prior_log_odds, 1.0)
    variance, mean = posterior.variance()[0, 0, 0, 0].T, torch.complex(*posterior.mean()[0, 0, 0]).T
    return [values.detach().numpy() for values in (slab.evidence.flatten(), mean, variance)]


def transcription(covariance, noise, r, prior_log_odds):
    total = covariance + noise
    quadratic = r.conj() @ (np.linalg.inv(noise) - np.linalg.inv(total)) @ r
    evidence = quadratic.real - np.linalg.slogdet(total)[1] + np.linalg.slogdet(noise)[1]
    p, gain = 1 / (1 + np.exp(-evidence - prior_log_odds)), covariance @ np.linalg.inv(total)
    mean = gain @ r
    return evidence, p * mean, p * gain @ noise + p * (1 - p) * np.outer(mean, mean.conj())


@pytest.mark.parametrize(
    ("antennas", "rank", "floor", "gain", "dtype", "tolerance"),
    [
        (2, 2, 0, 1, torch.float64, 1e-9),
        (4, 4, 0, 1, torch.float64, 1e-9),
        (4, 1, 0, 1, torch.float64, 1e-9),
        (16, MOST_RANK, 0.3, 0.1, torch.float64, 1e-9),
        (4, 1, 0, 1e7, torch.float32, 1e-3),
        (4, 2, 0, 1e6, torch.float32, 1e-3),
    ],
)
def test_the_prior_equals_a_literal_transcription(antennas, rank, floor, gain, dtype, tolerance):
    random = np.random.default_rng(antennas + rank)
    roots = gaussian(random, 12, antennas, rank)
    covariances = gain * (roots @ roots.conj().swapaxes(1, 2) + floor * np.eye(antennas))
    block, basis = one_ap(covariances, dtype)
    assert block.beams.rank == min(rank, antennas - 1)
    pseudo, variance = gaussian(random, 12, antennas), random.uniform(0.3, 3, (12, antennas))
    found = denoise(CovariancePrior(), block, extrinsic_of(pseudo, variance, dtype), 2.0)
    for link, covariance in enumerate(covariances):
        noise = basis * variance[link] @ basis.conj().T
        evidence, mean, spread = transcription(covariance, noise, basis @ pseudo[link], 2.0)
        for own, expected in zip(
            found, (evidence, basis.conj().T @ mean, np.diag(basis.conj().T @ spread @ basis).real), strict=True
        ):
            np.testing.assert_allclose(own[link], expected, rtol=tolerance, atol=tolerance * np.abs(expected).max())


def test_gain_errors_with_covariances_are_the_mixture_of_the_scaled_covariances():
    random, factors_db, weights = np.random.default_rng(0), np.array([-10.0, 0, 6]), np.array([0.2, 0.5, 0.3])
    roots = gaussian(random, 12, 4, 2)
    covariances = roots @ roots.conj().swapaxes(1, 2) + 0.1 * np.eye(4)
    block, basis = one_ap(covariances)
    pseudo, variance = 2 * gaussian(random, 12, 4), random.uniform(0.3, 3, (12, 4))
    prior = GainMixturePrior(factors_db, weights).in_layer(0, CovariancePrior())
    found = denoise(prior, block, extrinsic_of(pseudo, variance), -1.0)
    for link, covariance in enumerate(basis.conj().T @ covariances @ basis):
        noise, r = np.diag(variance[link]), pseudo[link]
        slabs = [transcription(10 ** (factor / 10) * covariance, noise, r, 500.0) for factor in factors_db]
        ratios = weights * np.exp([evidence for evidence, _, _ in slabs])
        shares = ratios / (np.e + ratios.sum())
        mean = shares @ [mean for _, mean, _ in slabs]
        moment = shares @ [np.diag(spread).real + abs(mean) ** 2 for _, mean, spread in slabs]
        for own, expected in zip(found, (np.log(ratios.sum()), mean, moment - abs(mean) ** 2), strict=True):
            np.testing.assert_allclose(own[link], expected, rtol=1e-8, atol=1e-9)


def test_it_is_the_isotropic_prior_where_r_is_gain_times_identity_and_s_is_scalar():
    random = np.random.default_rng(0)
    covariances = random.uniform(0.1, 9, (10, 1, 1)) * np.eye(3, dtype=complex)
    assert one_ap(covariances)[0].beams is None
    covariances[0] += 1
    block, _ = one_ap(covariances)
    pseudo, variance = gaussian(random, 10, 3), np.full((1, 3), 0.7)
    evidence, mean, spread = denoise(CovariancePrior(), block, extrinsic_of(pseudo, variance), -1.0)
    isotropic = denoise(IsotropicPrior(), block, extrinsic_of(pseudo, variance[:, :1]), -1.0)
    for own, expected in zip((evidence, mean, spread.mean(1, keepdims=True)), isotropic, strict=True):
        np.testing.assert_allclose(own[1:], expected[1:], rtol=1e-10)


def test_directions_beyond_the_rank_keep_their_power():
    roots = gaussian(np.random.default_rng(1), 5, 16, 16)
    block, _ = one_ap(roots @ roots.conj().swapaxes(1, 2))
    assert block.beams.rank == MOST_RANK
    torch.testing.assert_close(block.beams.powers.mean(4, keepdim=True), block.gains)


def test_the_beams_find_a_basis_that_all_links_share():
    random = np.random.default_rng(2)
    hidden = np.linalg.qr(gaussian(random, 5, 5))[0]
    factors = hidden.T[random.integers(5, size=60)] + 0.02 * gaussian(random, 60, 5)
    found = fit_basis(torch.tensor(factors)[None, ..., None])[0].numpy()
    assert abs(hidden.conj().T @ found).max(0).min() > 0.999
