"""Pilot sequences."""

import math

import torch
from torch import Tensor

from unfolded_gamp.system.seeding import destination_of, normal, uniform

_CONDITION_NUMBER = 100


def gaussian_pilots(length: int, n_users: int, generator: torch.Generator) -> Tensor:
    """[L, N] complex64 with CN(0, 1/L) entries. Each user's sequence is contiguous in memory."""
    return normal(generator, n_users, length, dtype=torch.complex64).mul_(length**-0.5).T


def qpsk_pilots(length: int, n_users: int, generator: torch.Generator) -> Tensor:
    """[L, N] complex64, unit norm, with independent QPSK symbols."""
    signs = torch.where(normal(generator, n_users, length, 2) > 0, 1.0, -1.0).float()
    return torch.view_as_complex(signs.mul_((2 * length) ** -0.5)).T


def zadoff_chu_pilots(length: int, n_users: int, generator: torch.Generator) -> Tensor:
    """[L, N] complex64, unit norm: distinct (root, cyclic shift) pairs, dealt out at random.

    The period is the smallest odd prime, L or more, that has a pair for every user. Sequences are cut to L.
    """
    period = max(length, 3)
    while period * (period - 1) < n_users or not _is_prime(period):
        period += 1
    pairs = uniform(generator, period * (period - 1)).argsort()[:n_users, None]
    root, shift = pairs // period + 1, pairs % period
    position = (torch.arange(length, device=destination_of(generator)) + shift) % period
    phase = (root * (position * (position + 1) // 2) % period).float() * (-2 * math.pi / period)
    return torch.polar(torch.full_like(phase, length**-0.5), phase).T


def _is_prime(number: int) -> bool:
    return all(number % factor != 0 for factor in range(2, math.isqrt(number) + 1))


def binary_pilots(length: int, n_users: int, generator: torch.Generator) -> Tensor:
    """[L, N] complex64, unit norm: on-off keying, each symbol on with probability 1/2. Their mean is not zero."""
    draws = uniform(generator, n_users, length)
    # The lowest draw is always on, so that no pilot is silent.
    on = ((draws < 0.5) | (draws == draws.amin(1, keepdim=True))).float()
    return (on * on.sum(1, keepdim=True).rsqrt()).to(torch.complex64).T


def correlated_pilots(length: int, n_users: int, generator: torch.Generator) -> Tensor:
    """[L, N] complex64, unit norm: Gaussian pilots through a filter whose singular values fall geometrically by 100."""
    # On the CPU, since the phases of Q's columns are the library's choice.
    rotation = torch.linalg.qr(normal(generator, length, length, dtype=torch.complex64).cpu()).Q
    decades = math.log10(_CONDITION_NUMBER)
    singular_values = torch.logspace(0, -decades, length, dtype=torch.float32, device=destination_of(generator))
    pilots = (gaussian_pilots(length, n_users, generator).T * singular_values) @ rotation.to(singular_values.device)
    return (pilots / torch.linalg.vector_norm(pilots, dim=1, keepdim=True)).T


def reused_pilots(length: int, n_users: int, generator: torch.Generator) -> Tensor:
    """[L, N] complex64, unit norm: the L orthogonal DFT sequences, dealt out at random to N/L users each."""
    sequence = uniform(generator, n_users).argsort()[:, None] % length
    phase = (sequence * torch.arange(length, device=destination_of(generator)) % length).float() * (
        -2 * math.pi / length
    )
    return torch.polar(torch.full_like(phase, length**-0.5), phase).T


def dft_pilots(length: int, n_users: int, generator: torch.Generator) -> Tensor:
    """[L, N] complex64, unit norm: L random rows of the DFT matrix of order max(L, N), cut to N columns."""
    order = max(length, n_users)
    rows = uniform(generator, order).argsort()[:length]
    columns = torch.arange(n_users, device=destination_of(generator))
    phase = (columns[:, None] * rows % order).float() * (-2 * math.pi / order)
    return torch.polar(torch.full_like(phase, length**-0.5), phase).T


def hadamard_pilots(length: int, n_users: int, generator: torch.Generator) -> Tensor:
    """[L, N] complex64, unit norm: L random rows of the smallest Sylvester matrix that fits, cut to N columns."""
    order = 2 ** (max(length, n_users) - 1).bit_length()
    rows = uniform(generator, order).argsort()[:length]
    columns = torch.arange(n_users, device=destination_of(generator))
    # An entry's sign is the parity of the bits that its row and its column share.
    shared = columns[:, None].int() & rows.int()
    for shift in (16, 8, 4, 2, 1):
        shared ^= shared >> shift
    return ((1 - 2 * (shared & 1)).to(torch.complex64) * length**-0.5).T


PILOT_FAMILIES = {
    "gaussian": gaussian_pilots,
    "qpsk": qpsk_pilots,
    "zadoff_chu": zadoff_chu_pilots,
    "binary": binary_pilots,
    "correlated": correlated_pilots,
    "reused": reused_pilots,
    "dft": dft_pilots,
    "hadamard": hadamard_pilots,
}
