"""True gains that are the stated ones times one of a few factors."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

import torch

from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.seeding import uniform


def with_gain_errors(
    deployment: Deployment, factors_db: Sequence[float], weights: Sequence[float], generator: torch.Generator
) -> Deployment:
    """Each true gain is the stated one times one of ``factors_db``, whose probabilities are the ``weights``."""
    chances = uniform(generator, deployment.n_users, deployment.n_aps)
    chosen = torch.bucketize(chances, chances.new_tensor(list(accumulate(weights[:-1])))).to(torch.int32)
    factors = 10 ** (deployment.noise_variance.new_tensor(factors_db) / 10)
    return replace(
        deployment, true_gains=lambda users, aps: deployment.true_gains(users, aps) * factors[chosen[users, aps]]
    )
