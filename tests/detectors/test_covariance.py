import numpy as np
import pytest
from conftest import moderate_recording
from scipy.optimize import minimize

from unfolded_gamp import (
    detect,
)

pytestmark = pytest.mark.quick


def test_covariance_reaches_the_minimum_that_a_general_optimiser_finds():
    r = moderate_recording(8, users=20, aps=2, length=10, antennas=16, frames=1)
    r.coverage[:] = True

    def cost(gamma):
        total = 0
        for ap, y in enumerate(r.received[0]):
            sigma = (r.pilots * (gamma * r.gains[:, ap])) @ r.pilots.conj().T + r.noise_variance[ap] * np.eye(10)
            total += np.linalg.slogdet(sigma)[1] + np.trace(np.linalg.solve(sigma, y @ y.conj().T)).real / 16
        return total

    result = detect(r, "covariance", iterations=40, tolerance=0, dtype="float64")
    best = minimize(cost, np.full(20, 0.1), bounds=[(0, None)] * 20, tol=1e-12)
    np.testing.assert_allclose(0.3 * np.exp(result.llr[0]), best.x, atol=2e-3)
