import itertools

import numpy as np
import pytest
import torch

from unfolded_gamp.gamp.refinement import refine_activity, steady_prior
from unfolded_gamp.system.activity import MarkovChain

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("frames", [1, 2, 6])
@pytest.mark.parametrize(
    ("p_active", "p_stay"), [(0.1, 0.9), (0.3, 0.0), (0.2, 1.0), ([0.1, 0.5, 0.7], [0.9, 0.2, 0.8])]
)
def test_refinement_equals_enumeration(frames, p_active, p_stay):
    evidence = np.random.default_rng(frames).normal(0, 3, (frames, 3))
    p, beta = np.broadcast_to(p_active, 3), np.broadcast_to(p_stay, 3)
    alpha = p * (1 - beta) / (1 - p)
    mass = np.zeros((2, frames, 3))
    for path in itertools.product((0, 1), repeat=frames):
        weight = (p if path[0] else 1 - p) * np.exp(np.array(path) @ evidence)
        for before, after in itertools.pairwise(path):
            on = beta if before else alpha
            weight = weight * (on if after else 1 - on)
        mass[path, range(frames)] += weight
    chain = MarkovChain.steady(p_active, p_stay)
    llr = refine_activity(torch.tensor(evidence)[None], chain, steady_prior(chain, 1, 3))
    np.testing.assert_allclose(llr[0], np.log(mass[1] / mass[0]), atol=1e-10)
