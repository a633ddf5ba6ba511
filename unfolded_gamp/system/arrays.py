"""How an AP's antennas are correlated. The array is a half-wavelength line, and bearings are from its broadside."""

import math

import torch
from torch import Tensor

# Beyond order 1.5·x plus this many, the Bessel functions J(x) vanish in float64.
_SPARE_ORDERS = 16


def exponential_correlation(neighbours: float, antennas: int, device: torch.device) -> Tensor:
    """[M, M] float64: ``neighbours`` to the power |m - m'|."""
    element = torch.arange(antennas, device=device)
    return neighbours ** (element[:, None] - element).abs().double()


def scattering_correlation(bearings: Tensor, spread: float, antennas: int) -> Tensor:
    """[..., M, M] complex128: E[exp(jπ(m - m')·sin(θ + δ))] for δ ~ N(0, spread²), with angles in radians.

    A Gaussian blur of the angle damps each term of the Fourier series in θ, so this is exact at any spread.
    """
    device = bearings.device
    terms = 2 * (math.ceil(1.5 * math.pi * (antennas - 1)) + _SPARE_ORDERS)
    element = torch.arange(antennas, device=device)
    circle = torch.arange(terms, dtype=torch.float64, device=device) * (2 * math.pi / terms)
    orders = torch.fft.fftfreq(terms, 1 / terms, dtype=torch.float64, device=device)
    series = torch.fft.fft(phasors(math.pi * circle.sin()[:, None] * element), dim=0, norm="forward")
    by_lag = phasors(bearings[..., None] * orders) @ (series * (-0.5 * (orders * spread).square()).exp()[:, None])
    lag = element[:, None] - element
    return torch.where(lag >= 0, by_lag[..., lag.abs()], by_lag[..., lag.abs()].conj())


def phasors(phase: Tensor) -> Tensor:
    return torch.polar(torch.ones_like(phase), phase)


def outer(vectors: Tensor) -> Tensor:
    """v·vᴴ: [..., M] to [..., M, M]."""
    return vectors[..., :, None] * vectors[..., None, :].conj()


def mean_diagonal(matrices: Tensor) -> Tensor:
    """The power per antenna, real: [..., M, M] to [...]."""
    return matrices.diagonal(dim1=-2, dim2=-1).real.mean(-1)
