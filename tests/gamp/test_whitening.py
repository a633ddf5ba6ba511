"""EP's algebra where the links are fewer than the pilots' symbols."""

import numpy as np
import pytest
import torch
from drawn import draw, errors, gaussian, random_pilots

import unfolded_gamp as ug
from unfolded_gamp.gamp.steps.whitening import solve_lmmse

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("reused", [False, True])
def test_it_equals_the_inverse_of_the_whole_covariance(reused):
    random = np.random.default_rng(0)
    pilots = random_pilots(40, 6)[:, [0, 1, 2, 3, 4, 0 if reused else 5]]
    pilots /= np.linalg.norm(pilots, axis=0)
    (block,) = ug.Network.build(draw(pilots, 1, [0.5]).deployment(), "float64").blocks
    signals, variances, noise = gaussian(random, 3, 2, 40), 10 ** random.uniform(-3, 5, (3, 6)), [0.5, 1, 2]
    found = solve_lmmse(
        block,
        torch.tensor(np.stack([signals.real, signals.imag], 1))[None, None],
        torch.tensor(variances).view(1, 1, 3, 1, 1, 6),
        torch.tensor(noise).double().view(1, 1, 3, 1, 1, 1),
    )
    for frame in range(3):
        inverse = np.linalg.inv((pilots * variances[frame]) @ pilots.conj().T + noise[frame] * np.eye(40))
        score, information, _, precision = (values[0, 0, frame].numpy() for values in found)
        np.testing.assert_allclose(score[0] + 1j * score[1], signals[frame] @ inverse.T, atol=1e-8)
        np.testing.assert_allclose(information.ravel(), (pilots.conj() * (inverse @ pilots)).sum(0).real, rtol=1e-6)
        assert precision.item() == pytest.approx(np.trace(inverse).real / 40)


def test_few_long_pilots_need_no_large_factorisation(monkeypatch):
    factorise = torch.linalg.cholesky_ex

    def small_only(matrices):
        assert matrices.shape[-1] <= 10
        return factorise(matrices)

    monkeypatch.setattr(torch.linalg, "cholesky_ex", small_only)
    pilots = random_pilots(600, 10) + random_pilots(600, 1)
    assert errors(ug.detect(draw(pilots, 300, [0.2] * 8), "ep")) == 0
