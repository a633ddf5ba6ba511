"""The data that follow a pilot. Symbol j of an active user arrives as code·s_j·x, with the x of its pilot."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.errors import InputError, require, require_choice

BITS_PER_SYMBOL = {"bpsk": 1, "qpsk": 2, "16qam": 4}
# 4-QAM is QPSK's square. 4-PSK is left out, since it often lies on the axes.
_OTHER_NAMES = {"qam16": "16qam", "4qam": "qpsk", "qam4": "qpsk"}


def modulation_named(text: object, setting: str = "modulation") -> str:
    """One of `BITS_PER_SYMBOL`, from any usual spelling, such as ``QPSK``, ``16-QAM`` or ``qam16``."""
    choices = ", ".join(BITS_PER_SYMBOL)
    require(text is not None, f"{setting} is missing; data need one of: {choices}")
    spelled = text.item() if isinstance(text, np.ndarray) and text.size == 1 else text
    if isinstance(spelled, bytes):
        spelled = spelled.decode("latin1")
    if isinstance(spelled, str):
        name = re.sub(r"[\s\0_-]", "", spelled).lower()
        name = _OTHER_NAMES.get(name, name)
        if name in BITS_PER_SYMBOL:
            return name
        spelled = str(spelled)
    raise InputError(f"{setting} is {spelled!r:.60}, which is not one of: {choices}")


@dataclass(frozen=True)
class Constellation:
    """As in 3GPP TS 38.211, Section 5.1, with unit mean power.

    Attributes:
        points: [Q] complex128.
        bits: [Q, bits a symbol] bool, in the order in which they are sent. Read as a binary number, row q is q.
    """

    points: Tensor
    bits: Tensor

    @classmethod
    def of(cls, modulation: str, device: torch.device) -> Self:
        require_choice("modulation", modulation, BITS_PER_SYMBOL)
        width = BITS_PER_SYMBOL[modulation]
        bits = (torch.arange(2**width, device=device)[:, None] & _place_values(width, device)) > 0
        signs = 1 - 2 * bits.double()
        parts = signs.expand(-1, 2) if width == 1 else signs[:, :2]
        if width == 4:
            parts = parts * (2 - signs[:, 2:])
        return cls(torch.complex(*parts.unbind(1)) / parts.square().sum(1).mean().sqrt(), bits)

    def modulate(self, bits: Tensor) -> Tensor:
        """[..., J·bits a symbol] bool to [..., J] complex128."""
        width = self.bits.shape[1]
        return self.points[(bits.unflatten(-1, (-1, width)) * _place_values(width, bits.device)).sum(-1)]

    def bit_llr(self, log_likelihoods: Tensor) -> Tensor:
        """From those of the points, [..., Q], to ln P(1)/P(0) of the bits, [..., bits a symbol]."""
        ordered = self.bits.T.to(torch.uint8).argsort(stable=True).unflatten(1, (2, -1))
        zeros, ones = log_likelihoods[..., ordered].logsumexp(-1).unbind(-1)
        return ones - zeros


def _place_values(width: int, device: torch.device) -> Tensor:
    return 2 ** torch.arange(width - 1, -1, -1, device=device)


@dataclass(frozen=True)
class Payload:
    """What every packet of a network has in common.

    Attributes:
        spreading: [S, N] complex, each user's code, in the units of the pilots.
        modulation: one of `BITS_PER_SYMBOL`.
        symbols: J, in a packet. Each takes S samples in a row.
    """

    spreading: Tensor
    modulation: str
    symbols: int

    @property
    def n_bits(self) -> int:
        """B, in a packet."""
        return self.symbols * BITS_PER_SYMBOL[self.modulation]

    @property
    def n_samples(self) -> int:
        return self.symbols * len(self.spreading)

    @property
    def constellation(self) -> Constellation:
        return Constellation.of(self.modulation, self.spreading.device)


def unspread(pilot_energies: Tensor, pilot_length: int) -> Tensor:
    """[1, N] complex128: one sample a symbol, at the power of a pilot's sample."""
    return (pilot_energies / pilot_length).sqrt().to(torch.complex128)[None]
