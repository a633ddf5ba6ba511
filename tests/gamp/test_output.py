import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from unfolded_gamp.gamp.output import output_step
from unfolded_gamp.gamp.truncated import truncated_moments
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.receiver.fronthaul import quantise

pytestmark = pytest.mark.quick


def parts(*values):
    return torch.tensor(values, dtype=torch.float64).view(1, 1, 1, -1, 1, 1)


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
