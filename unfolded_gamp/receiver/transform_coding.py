"""Quantise-and-forward that copes with near users: transform coding of each frame.

A few near users carry most of an AP's received power, and they span only a few directions. The AP rotates its
samples onto the eigenvectors of their covariance, which the central unit also knows from the pilots and gains.
All coefficients share one quantiser step, so the error is white and the detector can treat it as noise. Rice
codes then give many bits to the strong directions and few to the rest.

The bit count is exact, and includes the side information. No bit stream is written.
"""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_gamp.errors import require
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation

# Side information of a frame: the step, the distortion, a flag per antenna, and a code parameter per band.
STEP_BITS, DISTORTION_BITS, PARAMETER_BITS = 12, 8, 5
# The step's 2¹² codes then span 128 octaves, upwards from far below the noise.
_STEPS_PER_OCTAVE, _FINEST_OCTAVE = 32, -16
# One more value of the parameter says that the band is all zero.
_RICE_PARAMETERS = 2**PARAMETER_BITS - 1
# Each band costs a parameter, so their number grows only with log L.
_BAND_GROWTH = 1.5


def band_sizes(length: int) -> list[int]:
    """Bands of coefficients, strongest first. They widen as the eigenvalues flatten."""
    sizes: list[int] = []
    while sum(sizes) < length:
        sizes.append(min(round(_BAND_GROWTH ** len(sizes)), length - sum(sizes)))
    return sizes


def side_bits(length: int, antennas: int) -> int:
    return STEP_BITS + DISTORTION_BITS + antennas + PARAMETER_BITS * len(band_sizes(length))


def coded_bits(indices: Tensor) -> Tensor:
    """Length of a frame's message, side information included: [..., 2, M, L] integers to [...]."""
    antennas, length = indices.shape[-2:]
    folded = torch.where(indices > 0, 2 * indices - 1, -2 * indices)
    total = folded.new_full(folded.shape[:-3], side_bits(length, antennas))
    for band in folded.split(band_sizes(length), -1):
        values = band.flatten(-3)
        # The best Rice parameter lies next to log2 of the mean.
        around = values.mean(-1, keepdim=True).clamp(min=1).log2().floor()
        parameter = (around + around.new_tensor([-1, 0, 1])).clamp(0, _RICE_PARAMETERS - 1)[..., None]
        lengths = ((values[..., None, :] / 2**parameter).floor() + 1 + parameter).sum(-1)
        total = total + torch.where(values.amax(-1) > 0, lengths.amin(-1), 0)
    return total


def choose_step(coefficients: Tensor, budget: int | Tensor) -> Tensor:
    """The finest step, [..., 1, 1, 1], whose message fits ``budget`` bits. Found bit by bit."""

    def step(code: Tensor) -> Tensor:
        return 2 ** (code / _STEPS_PER_OCTAVE + _FINEST_OCTAVE)

    code = coefficients.new_full((*coefficients.shape[:-3], 1, 1, 1), 2**STEP_BITS - 1)
    for bit in reversed(range(STEP_BITS)):
        finer = code - 2**bit
        fits = coded_bits((coefficients / step(finer)).round()) <= budget
        code = torch.where(fits[..., None, None, None], finer, code)
    return step(code)


def _eigenvectors(network: Network) -> Tensor:
    """[APs, L, L] complex128, strongest direction first."""
    if "eigenvectors" not in network.cache:
        loads = [row.flatten() for block in network.blocks for row in block.p_active]
        covariances = [
            (pilots * (gains * load[: len(gains)])) @ pilots.mH
            for (_, pilots, gains), load in zip(network.complex_pilots(), loads, strict=True)
        ]
        vectors = torch.linalg.eigh(torch.stack(covariances).cpu()).eigenvectors
        network.cache["eigenvectors"] = vectors.flip(-1).to(network.device)
    return network.cache["eigenvectors"]


def _rotate(samples: Tensor, matrices: Tensor) -> Tensor:
    rotated = torch.complex(*samples.unbind(3)) @ matrices[:, None, None]
    return torch.stack([rotated.real, rotated.imag], 3)


def _bits_for_missing_symbols(seen: Observation) -> Tensor | int:
    """[U, B, T]. A frame with missing symbols sends the distortion's last code, a flag for each, and then its own."""
    if seen.weights is None:
        return 0
    return (seen.weights == 0).flatten(3).any(3) * (DISTORTION_BITS + seen.weights.shape[-1])


def transform_code(network: Network, seen: Observation, bits: int) -> Observation:
    """What the central unit rebuilds from at most 2·L·M·``bits`` bits per AP and frame."""
    antennas, length = seen.samples.shape[-2:]
    budget, overhead = 2 * length * antennas * bits, side_bits(length, antennas)
    require(
        budget > overhead,
        f"fronthaul.bits={bits} gives {budget} bits a frame, but the transform's side information takes {overhead}",
    )
    basis = _eigenvectors(network)
    coefficients = _rotate(seen.samples.double(), basis.conj())
    step = choose_step(coefficients, budget - _bits_for_missing_symbols(seen))
    rebuilt = (coefficients / step).round() * step
    # The error power is sent as a share of its largest possible value, step²/2, on a scale of 1/8 octaves.
    live = seen.alive.sum(4, keepdim=True).clamp(min=1)
    error = (rebuilt - coefficients).square().sum((3, 4, 5), keepdim=True) / (live * length)
    code = (-8 * (2 * error / step.square()).log2()).floor().clamp(0, 2**DISTORTION_BITS - 2)
    distortion = step.square() / 2 * 2 ** (-code / 8)
    dtype = seen.samples.dtype
    return replace(seen, samples=seen.weighted(_rotate(rebuilt, basis.mT).to(dtype)), distortion=distortion.to(dtype))
