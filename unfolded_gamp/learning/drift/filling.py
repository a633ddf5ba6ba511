"""Samples as Gaussian noise would have left them, for what assumes that noise and a whole pilot.

Each is drawn from its posterior under the detector's model, so it is noisier where it was an impulse, was clipped or is
missing. Those values follow the detection's channels. So they can weaken the signs of drift, but add none.
"""

from dataclasses import replace

import torch

from unfolded_gamp.detectors.inference import Beliefs
from unfolded_gamp.hardware import CPU
from unfolded_gamp.layout.block import PART
from unfolded_gamp.layout.planning import block_sizes_on_cpu
from unfolded_gamp.learning.sample import Sample


@torch.no_grad()
def filled_in(sample: Sample, beliefs: Beliefs) -> Sample:
    """The ``sample`` that the ``beliefs`` are of. It comes back as it is if it is complete and its noise Gaussian."""
    network, state, (layer, _) = beliefs.network, beliefs.state, beliefs.plan.layer(0)
    if layer.output is None and (beliefs.seen.weights is None or beliefs.seen.weights.all()):
        return sample
    generator, shape, by_block = torch.Generator().manual_seed(0), beliefs.seen.samples.shape[1:], []
    # In the CPU's blocks, so that every device gets the same numbers.
    sizes = block_sizes_on_cpu(network.blocks, network.pilot_length)
    noise = torch.cat([torch.randn(size, *shape, generator=generator, device=CPU) for size in sizes])
    predictions = layer.predictions(network, beliefs.seen, state)
    for block, messages, prediction in zip(network.blocks, state.blocks, predictions, strict=True):
        seen = beliefs.seen.of_aps(block.rows)
        mean, variance = seen.samples, torch.zeros_like(seen.alive)
        if layer.output is not None:
            mean, variance = layer.output.posterior(seen, prediction)
        if seen.weights is not None:
            level = seen.weighted_mean(messages.precision.mean((4, 5), keepdim=True).reciprocal())
            mean = mean.where(seen.weights > 0, block.project(messages.mean))
            variance = variance.where(seen.weights > 0, level)
        drawn = (mean + (variance / 2).sqrt() * noise[block.rows].to(mean)) * seen.alive
        by_block.append(drawn.where(drawn.isfinite(), seen.samples))
    drawn = torch.complex(*torch.cat(by_block).double().unbind(PART)).permute(1, 2, 0, 4, 3)
    drawn = (drawn * network.noise_scale[:, None, None]).to(sample.received)
    return replace(sample, received=sample.received.index_copy(2, network.aps.to(drawn.device), drawn))
