"""When a part is kept."""

import torch
from torch import Tensor

# A part must gain so many nats beyond so many of their standard errors.
LEAST_NATS, _LEAST_DEVIATIONS = 10.0, 2.5


def is_clear(gained: Tensor, least: float = 0.0) -> bool:
    """Whether the nats that independent held-out items have ``gained``, [items], are beyond chance and ``least``.

    A few items may rightly hold most of the gain, so it is the losses that tell how large chance is.
    """
    deviation = float(gained.clamp(max=0).norm()) * 2**0.5
    return bool(gained.sum() > max(LEAST_NATS + _LEAST_DEVIATIONS * deviation, least))


def mixture_weights(log_likelihoods: Tensor, counts: Tensor, steps: int) -> Tensor:
    """[K], by expectation-maximisation, for items with ``log_likelihoods`` [items, K] and ``counts`` [items]."""
    likelihoods = log_likelihoods.softmax(1)
    weights = torch.full_like(likelihoods[0], 1 / likelihoods.shape[1])
    for _ in range(steps):
        weights = weights * ((counts / (likelihoods @ weights)) @ likelihoods) / counts.sum()
    return weights
