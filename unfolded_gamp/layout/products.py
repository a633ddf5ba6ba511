"""Products with a block's fixed matrices, in the layout that the device multiplies fastest.

On a CPU with AVX-512, large float32 products that need no gradient go to oneDNN. `torch.matmul` serves if its operators
are missing or wrong, or under ``torch.backends.mkldnn.enabled = False``.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor

from unfolded_gamp.layout.caching import DerivedOnce

# From here on, the CPU's GEMM is a fifth faster with the matrix on the left. Below, it is several times slower.
# It pays only where the result is short, since that has to be transposed.
_MANY_ROWS = 24
# oneDNN generates code for every new shape, which only a matrix with this many entries repays.
_ONEDNN_ENTRIES = 500_000


@dataclass(frozen=True)
class Matrices:
    """[G, Y, X] constants that many different rows are multiplied by.

    Attributes:
        pack: where oneDNN is used, keep two more copies in its own layouts, so that no product rearranges them.
    """

    values: Tensor
    pack: bool

    @DerivedOnce
    def _weights(self) -> dict[bool, Tensor]:
        return {}

    def __reduce__(self) -> tuple[Any, ...]:
        """Packed copies cannot be copied or sent to another process; they are made again."""
        return type(self), (self.values, self.pack)

    def times(self, rows: Tensor, transposed: bool = False) -> Tensor:
        """[G, ..., Y] times the matrices, or [G, ..., X] times their transposes. The result may not be contiguous."""
        left = rows.flatten(1, -2)
        right = self.values.mT if transposed else self.values
        differentiated = torch.is_grad_enabled() and (rows.requires_grad or right.requires_grad)
        eager = not differentiated and not torch.compiler.is_compiling()
        if len(right) == 1 and eager and onednn_pays(right.numel(), right.dtype, right.device):
            if transposed not in self._weights:
                self._weights[transposed] = _packed(right[0].T) if self.pack else right[0].T
            return _linear(left[0], self._weights[transposed]).view(*rows.shape[:-1], -1)
        swapped = transposed and left.shape[1] >= _MANY_ROWS
        if swapped:
            left, right = right.mT, left.mT
        # On the CPU, mm is about a third faster than a bmm of one matrix.
        product = (left[0] @ right[0])[None] if len(left) == 1 else left @ right
        return (product.mT if swapped else product).unflatten(1, rows.shape[1:-1])


def onednn_pays(entries: float, dtype: torch.dtype, device: torch.device) -> bool:
    """With AVX-512, oneDNN's products beat `torch.matmul`'s. With AVX2 they do not."""
    suitable = device.type == "cpu" and dtype == torch.float32 and entries >= _ONEDNN_ENTRIES
    return suitable and bool(torch.backends.mkldnn.enabled) and _has_avx512() and onednn_works()


@cache
def _has_avx512() -> bool:
    return torch.backends.cpu.get_cpu_capability() == "AVX512"


@cache
def onednn_works() -> bool:
    """These operators serve torch's compiler and are not public, so they are tried before they are trusted."""
    rows, weight = torch.arange(57.0, dtype=torch.float32, device="cpu").view(3, 19).split([2, 17], 1)
    try:
        found = [_linear(rows.T, each) for each in (weight.T, weight.T.contiguous(), _packed(weight.T))]
    except (AttributeError, RuntimeError):
        return False
    return all(torch.equal(each, rows.T @ weight) for each in found)


def _packed(weight: Tensor) -> Tensor:
    return torch.ops.mkldnn._reorder_linear_weight(weight.contiguous())


def _linear(rows: Tensor, weight: Tensor) -> Tensor:
    """``rows`` times the transpose of ``weight``."""
    return torch.ops.mkldnn._linear_pointwise(rows.contiguous(), weight, None, "none", [], "")
