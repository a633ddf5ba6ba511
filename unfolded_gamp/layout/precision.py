"""Pilot products in bfloat16. Strong links, and all state, stay in float32.

They save time in the GAMP layers of `robust` and `unfolded`, on a CPU with AVX-512 BF16 or a GPU of compute capability
8 or more. They cost another copy of the pilots, of half the size. TF32 and autocast are no substitute: they would drown
weak users in the rounding of strong ones, so they are off while a detector runs.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import torch
from torch import Tensor

from unfolded_gamp.layout.block import Block, PilotMatrices
from unfolded_gamp.layout.caching import DerivedOnce
from unfolded_gamp.layout.products import Matrices

# `auto` is `bfloat16` where the device has it in hardware and the products are large. `mixed` is its older name.
PRECISIONS = ("auto", "bfloat16", "full", "mixed")
# bfloat16 leaves an error 50 dB below a link's own power, so links 30 dB above noise and interference are spared it.
_STRONG = 1000.0
# Pilot entries of the largest AP below which the conversions cost more than the products save.
_LEAST_ENTRIES = 120_000
# What rounding alone keeps `stopping.unsettled` at. It is taken off the decisions' change.
ROUNDING_FLOOR = 2e-3


@dataclass(frozen=True)
class Bfloat16Matrices(PilotMatrices):
    """``strong``, [G, K], are the links whose part in A·x is formed in full precision."""

    strong: Tensor

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.values, self.pack, self.strong)

    @DerivedOnce
    def _parts(self) -> tuple[Matrices, Matrices]:
        exact = self.values.gather(2, self.strong[:, None].expand(-1, self.values.shape[1], -1))
        return Matrices(self.values.bfloat16().contiguous(), pack=False), Matrices(exact, pack=False)

    def times(self, rows: Tensor, transposed: bool = False) -> Tensor:
        rounded, exact = self._parts
        # Aᴴ·s is always safe: its rounding is relative to the residual, not to the strongest user.
        if not transposed or not self.strong.shape[1]:
            return rounded.times(rows.bfloat16(), transposed).to(rows.dtype, memory_format=torch.contiguous_format)
        strong = self.strong.view(len(rows), *(1,) * (rows.ndim - 2), -1).expand(*rows.shape[:-1], -1)
        weak = rounded.times(rows.bfloat16().scatter_(-1, strong, 0), transposed=True)
        return exact.times(rows.gather(-1, strong), transposed=True) + weak


def count_strong(gains: Tensor, interference: Tensor) -> int:
    return int((gains > _STRONG * (1 + interference)).sum(-1).max())


def in_mixed_precision(block: Block) -> Block:
    strong = block.gains.flatten(1).topk(block.most_strong).indices
    matrices = Bfloat16Matrices(block.pilots, block.matrices.pack, strong)
    return replace(block, matrices=matrices, tiers=tuple(map(in_mixed_precision, block.tiers)))


def uses_bfloat16(precision: str, entries: int, dtype: torch.dtype, device: torch.device) -> bool:
    """float64 is always exact."""
    if precision == "auto":
        wanted = entries >= _LEAST_ENTRIES and has_bfloat16(device)
    else:
        wanted = precision in ("bfloat16", "mixed")
    return wanted and dtype == torch.float32


def has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    return device.type == "cpu" and bool(torch.backends.mkldnn.enabled) and _cpu_has_bfloat16()


# What `torch.compiler.assume_constant_result` does, without the 1.5 s that it takes to import the compiler.
has_bfloat16._dynamo_marked_constant = True  # type: ignore[attr-defined]


@cache
def _cpu_has_bfloat16() -> bool:
    if hasattr(torch.cpu, "get_capabilities"):
        return bool(torch.cpu.get_capabilities().get("avx512_bf16"))
    is_supported = getattr(torch.cpu, "_is_avx512_bf16_supported", None)
    return is_supported is not None and bool(is_supported())
