"""The samples that plain Gaussian noise would have left, which is what every test of the fit check expects.

Missing symbols, and whatever the model's output channel accounts for, are drawn anew around the detector's A·x̂. What
the model does not account for stays in the samples, and is found.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.diagnostics.figures import Excerpt
from unfolded_gamp.gamp.equivalent import Prediction
from unfolded_gamp.layout.block import PART, power
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.model.model import Model


def completed(network: Network, excerpt: Excerpt, model: Model | None) -> Excerpt:
    """With samples in the input's units. It is the same excerpt where there is nothing to draw."""
    output = None if model is None else model.output_in_layers
    if excerpt.estimates is None or (output is None and excerpt.received.any(3).all()):
        return excerpt
    seen = network.observe(torch.from_numpy(excerpt.received)[None])
    if output is None and (seen.weights is None or seen.weights.all()):
        return excerpt
    means = network.means(excerpt.estimates[None])
    predicted = torch.cat([block.project(own) for block, own in zip(network.blocks, means, strict=True)])
    predicted = predicted.nan_to_num(0, 0, 0)
    present = (
        torch.ones_like(seen.samples[..., :1, :1, :], dtype=torch.bool) if seen.weights is None else seen.weights > 0
    )
    level = _usual_power(seen, predicted, present)
    samples, doubt = seen.samples, torch.zeros_like(level)
    if output is not None:
        # A·x̂ has fitted some of the noise, so what it leaves can be less than the output channel must allow for.
        variance = torch.maximum(level, 1 + torch.cat([block.interference for block in network.blocks]))
        samples, spread = output.posterior(seen, Prediction(predicted, variance))
        doubt = (spread / variance).clamp(0, 1)
    # The draws are seeded, so a verdict can be repeated.
    draws = torch.from_numpy(np.random.default_rng(0).standard_normal(tuple(samples.shape))).to(samples)
    samples = torch.where(present, samples, predicted) + draws * (torch.where(present, doubt, 1) * level / 2).sqrt()
    by_ap = (
        torch.complex(*(samples * seen.alive).double().unbind(PART))[:, 0] * network.noise_scale[:, None, None, None]
    )
    received = excerpt.received.copy()
    received[:, network.aps.tolist()] = by_ap.permute(1, 0, 3, 2).cpu().numpy()
    return replace(excerpt, received=received) if np.isfinite(received).all() else excerpt


def _usual_power(seen: Observation, predicted: Tensor, present: Tensor) -> Tensor:
    """[U, B, T, 1, 1, 1]: the residual's power, from its median, which impulses hardly move."""
    powers = power(seen.samples - predicted).where(present & (seen.alive > 0), torch.nan)
    median = powers.flatten(PART).nanquantile(0.5, PART).nan_to_num(0, 0)
    return median[..., None, None, None] / math.log(2)
