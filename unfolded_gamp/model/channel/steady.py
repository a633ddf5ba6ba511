"""Devices that stay put: an active link is x = exp(jφ)·m + CN(0, R), with φ uniform for each link and frame.

A fixed device keeps its direction and its amplitude, but not its phase. Under a covariance alone, its silence could
pass for a deep fade.

m = a·f₁, for the first column f₁ of the F in `directional`. So x = F·z + CN(0, floor·I), with z ~ CN(a·exp(jφ)·e₁, I).
Given φ that is Gaussian, and φ itself has a von Mises posterior. With a = 0 nothing changes.
"""

import torch
from torch import Tensor

# Keeps |c| and its gradient finite at zero.
_TINY = 1e-20


def common_phase(amplitude: Tensor, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From the posterior of z for a = 0 to that for a = ``amplitude``, [..., 1, E].

    Args:
        mean: [..., rank, E] complex, Fᴴ·(R + S)⁻¹·r̂.
        covariance: [..., rank, rank, E] complex, H⁻¹.

    Returns:
        The mean and the covariance, and what is added to the evidence, [..., E]: ln I₀(2|c|) - mᴴ·(R + S)⁻¹·m, with
        c = mᴴ·(R + S)⁻¹·r̂.
    """
    matched = 2 * amplitude * mean[..., :1, :]
    concentration = (matched.real.square() + matched.imag.square() + _TINY).sqrt()
    scaled_bessel = torch.special.i0e(concentration)
    length = torch.special.i1e(concentration) / scaled_bessel  # |E exp(jφ)|
    pull = amplitude * covariance[..., 0, :]  # how far z moves with exp(jφ)
    spread = (pull * (1 - length.square()).clamp(min=0))[..., :, None, :] * pull.conj()[..., None, :, :]
    energy = amplitude.square() * (1 - covariance[..., :1, 0, :].real)
    added = scaled_bessel.log() + concentration - energy
    return mean + pull * (matched * (length / concentration)), covariance + spread, added[..., 0, :]
