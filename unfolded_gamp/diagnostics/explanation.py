"""How well a detection explains its samples, for a choice between models that each find their own users."""

import math

import torch
from torch import Tensor

from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.layout.network import Network

# Each AP and frame gets the likeliest of these noise levels, in dB over the stated one.
_LOWEST_DB, _HIGHEST_DB, _LEVELS = -20, 100, 241


@torch.no_grad()
def log_joint(network: Network, received: Tensor, detection: Detection) -> float:
    """ln p(samples, decisions) for [1, T, U, L, M] in the input's units, so that networks' noise levels may differ.

    The active users' channels are Rayleigh with their gains. The decisions cost what it takes to name them.
    """
    seen, active = network.observe(received), detection.active[0]
    by_column = active
    if detection.delays is not None:
        by_delay = (active & (detection.delays[0] == delay) for delay in range(network.max_delay + 1))
        by_column = torch.cat([active, *by_delay], 1)
    total = network.noise_scale.new_zeros(1)
    for place, (users, pilots, gains) in enumerate(network.complex_pilots()):
        samples = torch.complex(*seen.samples[place, 0].double().unbind(1))
        unit = 2 * network.pilot_length * network.noise_scale[place].log()
        for own, chosen, antennas in zip(
            samples, by_column[:, users], seen.live_antennas[place].flatten(), strict=True
        ):
            total += _log_likelihood(own, pilots[:, chosen] * gains[chosen].sqrt(), antennas) - antennas * unit
    rate = active.double().mean()
    naming = active.numel() * (torch.special.entr(rate) + torch.special.entr(1 - rate))
    return (network.sum_over_ranks(total) - naming).item()


def _log_likelihood(samples: Tensor, columns: Tensor, antennas: Tensor) -> Tensor:
    """Of [M, L] ``samples`` under Σ = B·Bᴴ + ν·I, for ``columns`` B, [L, K], and the likeliest ν."""
    basis, sizes, _ = torch.linalg.svd(columns, full_matrices=False)
    along = samples @ basis.conj()
    outside = (samples - along @ basis.mT).abs().square().sum()
    levels = torch.linspace(_LOWEST_DB, _HIGHEST_DB, _LEVELS, dtype=sizes.dtype, device=sizes.device)
    noise = (levels * math.log(10) / 10).exp()
    variances = sizes.square() + noise[:, None]
    log_determinant = variances.log().sum(1) + (len(basis) - len(sizes)) * noise.log()
    cost = antennas * log_determinant + (along.abs().square().sum(0) / variances).sum(1) + outside / noise
    return -cost.min()
