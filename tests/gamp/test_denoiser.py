import math

import pytest
import torch
from scipy import integrate

from unfolded_gamp.gamp.messages import Extrinsic
from unfolded_gamp.model.channel.isotropic import PaperPrior, gaussian_slab

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(("r", "noise", "gain", "prior"), [(0.8, 0.5, 2.0, 0.1), (2.5, 1.0, 0.3, 0.6)])
def test_denoiser_equals_quadrature(r, noise, gain, prior):
    def moment(function):
        def density(b, a):
            return (
                function(a, b) * math.exp(-(a * a + b * b) / gain - ((r - a) ** 2 + b * b) / noise) / (math.pi * gain)
            )

        return prior * integrate.dblquad(density, -7, 7, -7, 7)[0]

    total = moment(lambda a, b: 1) + (1 - prior) * math.exp(-r * r / noise)
    mean = moment(lambda a, b: a) / total
    variance, pseudo = torch.tensor(noise).double(), torch.tensor([r, 0]).double().view(1, 1, 1, 2, 1, 1)
    slab = gaussian_slab(pseudo, variance, torch.tensor(gain).double())
    posterior = PaperPrior().posterior(
        Extrinsic(pseudo, variance, None, None), slab, slab.evidence + math.log(prior / (1 - prior))
    )
    assert posterior.mean().flatten()[0].item() == pytest.approx(mean, rel=1e-6)
    expected = moment(lambda a, b: a * a + b * b) / total - mean**2
    assert posterior.variance().item() == pytest.approx(expected, rel=1e-6)
