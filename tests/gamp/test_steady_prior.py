"""The prior with a steady part, against quadrature over the common phase."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import tiny_case
from scipy.special import logsumexp
from test_directional import denoise, extrinsic_of, gaussian

from unfolded_gamp import GainMixturePrior, Network
from unfolded_gamp.model.channel.directional import CovariancePrior

pytestmark = pytest.mark.quick
LINKS, PRIOR = 6, -1.0


def steady_links(random, antennas, gain, share):
    """Covariances [E, M, M] of the whole link, and steady parts [E, M] along their strongest directions."""
    roots = gaussian(random, LINKS, antennas, antennas) * 0.3 ** np.arange(antennas)
    covariances = roots @ roots.conj().transpose(0, 2, 1)
    covariances *= gain * antennas / np.trace(covariances, axis1=1, axis2=2).real[:, None, None]
    powers, directions = np.linalg.eigh(covariances)
    standing_out = powers[:, -1] - (powers[:, 0] if antennas > 1 else 0)
    return covariances, directions[:, :, -1] * np.sqrt(share * standing_out)[:, None]


def block_of(covariances, steady, dtype=torch.float64):
    antennas = steady.shape[1]
    deployment = tiny_case(1, 1, tiers=1, users_per_cell=LINKS, antennas=antennas, pilots="qpsk")[0]
    shares = np.square(abs(steady)).sum(1) / np.trace(covariances, axis1=1, axis2=2).real
    links = replace(deployment.links.with_covariances(torch.tensor(covariances)), steady=torch.tensor(shares))
    unit = deployment.pilots.to(torch.complex128)
    noise = torch.ones(1, dtype=torch.float64)
    deployment = replace(deployment, links=links, noise_variance=noise, make_pilots=lambda: unit / unit.norm(dim=0))
    (block,) = Network.build(deployment, dtype).blocks
    return block, torch.complex(*block.beams.basis[0, 0, 0, :, :antennas].double().chunk(2)).numpy()


def by_quadrature(covariance, steady, r, noise, factors=(1.0,), weights=(1.0,), points=4096):
    """The evidence, the mean [M] and the variances [M] of one link, all in the basis of its arguments."""
    phases, logs, means, squares = np.exp(2j * np.pi * np.arange(points) / points), [], [], []
    for factor, weight in zip(factors, weights, strict=True):
        rest = factor * (covariance - np.outer(steady, steady.conj()))
        inverse, centres = np.linalg.inv(rest + np.diag(noise)), np.sqrt(factor) * phases[:, None] * steady
        left = r - centres
        distances = np.einsum("pm,mn,pn->p", left.conj(), inverse, left).real
        logs.append(np.log(weight / points) + np.linalg.slogdet(inverse)[1] - distances)
        means.append(centres + left @ (rest @ inverse).T)
        squares.append(abs(means[-1]) ** 2 + np.diag(rest - rest @ inverse @ rest).real)
    logs, means, squares = map(np.concatenate, (logs, means, squares))
    evidence = logsumexp(logs) + (abs(r) ** 2 / noise + np.log(noise)).sum()
    shares = np.exp(logs - logsumexp(logs)) / (1 + np.exp(-evidence - PRIOR))
    return evidence, shares @ means, shares @ squares - abs(shares @ means) ** 2


def compare(prior, antennas, gain, share, dtype=torch.float64, tolerance=1e-7, **mixture):
    random = np.random.default_rng(antennas)
    covariances, steady = steady_links(random, antennas, gain, share)
    block, basis = block_of(covariances, steady, dtype)
    covariances, steady = basis.conj().T @ covariances @ basis, steady @ basis.conj()
    noise = random.uniform(0.5, 2, (LINKS, antennas))
    sent = steady * np.exp(2j * np.pi * random.random((LINKS, 1))) * (np.arange(LINKS) % 2)[:, None]
    r = sent + gaussian(random, LINKS, antennas) * np.sqrt(noise / 2)
    found = denoise(prior, block, extrinsic_of(r, noise, dtype), PRIOR)
    expected = zip(*map(lambda *link: by_quadrature(*link, **mixture), covariances, steady, r, noise), strict=True)
    for own, right in zip(found, expected, strict=True):
        np.testing.assert_allclose(own, np.array(right), rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("antennas", [1, 2, 3])
@pytest.mark.parametrize("gain", [0.5, 30.0])
@pytest.mark.parametrize("share", [0.2, 0.85, 0.995])
def test_the_posterior_is_that_of_quadrature(antennas, gain, share):
    compare(CovariancePrior(), antennas, gain, share)


@pytest.mark.parametrize("antennas", [1, 3])
def test_a_strong_link_is_right_in_single_precision(antennas):
    compare(CovariancePrior(), antennas, 1e4, 0.95, torch.float32, tolerance=5e-3)


@pytest.mark.parametrize("antennas", [1, 3])
def test_gain_errors_scale_the_steady_part_too(antennas):
    prior = GainMixturePrior([-10, 0, 10], [1, 2, 1]).in_layer(0, CovariancePrior())
    compare(prior, antennas, 5.0, 0.85, factors=(0.1, 1.0, 10.0), weights=(0.25, 0.5, 0.25))


def test_a_link_without_a_steady_part_is_rayleigh_beside_those_with_one():
    random = np.random.default_rng(0)
    covariances, steady = steady_links(random, 3, 5.0, 0.85)
    steady[::2] = 0
    block, _ = block_of(covariances, steady)
    extrinsic = extrinsic_of(gaussian(random, LINKS, 3), np.ones((LINKS, 3)))
    fading = replace(block, beams=replace(block.beams, steady=None))
    for own, right in zip(
        *(denoise(CovariancePrior(), each, extrinsic, PRIOR) for each in (block, fading)), strict=True
    ):
        np.testing.assert_allclose(own[::2], right[::2], atol=1e-9)
        assert not np.allclose(own[1::2], right[1::2], atol=1e-3)


def test_the_gradient_is_finite_where_nothing_was_received():
    block, _ = block_of(*steady_links(np.random.default_rng(0), 2, 5.0, 0.85))
    extrinsic = extrinsic_of(np.zeros((LINKS, 2), complex), np.ones((LINKS, 2)))
    slab = CovariancePrior().likelihood(block, extrinsic._replace(mean=(r := extrinsic.mean.requires_grad_())), 1.0)
    (slab.evidence.sum() + slab.mean.sum() + slab.slope.sum()).backward()
    assert r.grad.isfinite().all() and r.grad.any()
