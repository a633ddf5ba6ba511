"""The prior for wrong gains, against quadrature and against the prior that it extends."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from conftest import relative_error, tiny_case
from test_devices import OneDevice, on_meta

import unfolded_gamp as ug
from unfolded_gamp.gamp.messages import Extrinsic
from unfolded_gamp.model.channel.gain_mixture import GainMixturePrior

pytestmark = pytest.mark.quick
PRIOR = GainMixturePrior([-6, 0, 4], [2, 5, 3])


def denoise(pseudo, gain=1.5, variance=0.7, log_odds=-0.4, scale=1.0):
    """The evidence, mean [M] and variance of one link with r̂ ``pseudo``, [M] complex."""

    def scalar(value):
        return torch.full((1,) * 6, float(value), dtype=torch.float64)

    mean = torch.tensor(np.stack([pseudo.real, pseudo.imag])).view(1, 1, 1, 2, -1, 1)
    extrinsic = Extrinsic(mean, scalar(variance), scalar(len(pseudo)), mean)
    slab = PRIOR.likelihood(SimpleNamespace(gains=scalar(gain)), extrinsic, scale)
    posterior = PRIOR.posterior(extrinsic, slab, slab.evidence + log_odds, scale)
    x_variance = posterior.variance().item()
    assert posterior.total_variance().item() == pytest.approx(x_variance)
    real, imaginary = posterior.mean().view(2, -1).numpy()
    return slab.evidence.item(), real + 1j * imaginary, x_variance


@pytest.mark.parametrize("pseudo", [[0.1j], [2 - 1j], [1 + 1j, -0.5, 2j]])
def test_evidence_mean_and_variance_equal_quadrature(pseudo):
    pseudo, axis = np.array(pseudo), np.linspace(-10, 10, 201)
    x = (axis + 1j * axis[:, None]).ravel()

    def density(value, variance):
        return np.exp(-(abs(value) ** 2) / variance) / (np.pi * variance)

    # Given the factor, the antennas are independent: [factors, antennas, points].
    powers = 1.5 * 10 ** (np.array(PRIOR.factors_db) / 10)
    joint = density(x, powers[:, None, None]) * density(pseudo[:, None] - x, 0.7) * 0.1**2
    mass = joint.sum(2)
    ratios = np.array(PRIOR.weights) * (mass / density(pseudo, 0.7)).prod(1)
    shares = ratios / (np.exp(0.4) + ratios.sum())
    mean, square = shares @ (joint @ x / mass), shares @ (joint @ abs(x) ** 2 / mass)
    found = denoise(pseudo)
    assert found[0] == pytest.approx(np.log(ratios.sum()))
    assert found[1] == pytest.approx(mean)
    assert found[2] == pytest.approx(np.mean(square - abs(mean) ** 2))


def test_the_variance_is_the_denoisers_slope_under_a_scaled_evidence():
    pseudo, step = np.array([1 + 0.5j]), 1e-6
    slopes = [
        (denoise(pseudo + step * way, scale=0.6)[1] - denoise(pseudo - step * way, scale=0.6)[1]) / (2 * step * way)
        for way in (1, 1j)
    ]
    assert denoise(pseudo, scale=0.6)[2] == pytest.approx(0.7 * np.mean(slopes).real)


def test_padding_has_no_evidence_and_no_signal():
    evidence, mean, variance = denoise(np.array([3 + 0j]), gain=0)
    assert evidence == 0 and mean == 0 and variance == 0


@pytest.mark.parametrize("name", ["robust", "ep", "unfolded"])
def test_one_factor_of_0_db_is_the_isotropic_prior(name):
    _, network, draw = tiny_case(antennas=2, pilot_length=40)
    mixed, plain = (
        ug.make_detector(name, iterations=6, prior=prior)(network, draw.received)
        for prior in (GainMixturePrior([0], [1]), ug.IsotropicPrior())
    )
    assert relative_error(mixed.llr.detach(), plain.llr.detach()) < 1e-8
    assert relative_error(mixed.estimates.detach(), plain.estimates.detach()) < 1e-8


def test_it_never_waits_for_the_device_or_leaves_it():
    _, network, draw = tiny_case(antennas=2, pilot_length=40, dtype=torch.float32)
    network, received = on_meta(network), draw.received.to("meta")
    detector = ug.make_detector("robust", iterations=3, tolerance=0, prior=PRIOR).to("meta")
    with OneDevice():
        assert detector(network, received).llr.is_meta


@pytest.mark.parametrize(
    ("factors", "weights"), [([], []), ([0, 5], [1]), ([0], [0]), ([np.nan], [1]), ([0], [np.inf]), (["a"], [1])]
)
def test_bad_factors_and_weights_are_refused(factors, weights):
    with pytest.raises(ug.InputError):
        GainMixturePrior(factors, weights)
