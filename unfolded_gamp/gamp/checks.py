"""What a user's own part returns is checked, so that a mistake in it is named and does not pass for divergence."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_gamp.errors import InputError

# An iteration that diverges grows past this long before it overflows. No part is blamed from there on.
_MODERATE = 1e12


def call_in_own_precision(part: nn.Module, *arguments: Tensor) -> Any:
    """In the precision of its weights, if it has any."""
    held = (each for each in chain(part.parameters(), part.buffers()) if each.is_floating_point() or each.is_complex())
    like = next(held, None)
    if like is None:
        return part(*arguments)
    real = like.dtype.to_real()
    return part(*(each.to(real.to_complex() if each.is_complex() else real) for each in arguments))


def require_shape(part: object, what: str, values: Any, *allowed: Sequence[int]) -> None:
    if not isinstance(values, Tensor) or values.shape not in [tuple(shape) for shape in allowed]:
        got = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise InputError(f"{type(part).__name__} must return {what} = {list(allowed[0])}, but returned {got}")


def require_finite(parts: Sequence[object], results: Iterable[Tensor], given: Iterable[Tensor]) -> None:
    """The ``parts`` have made these ``results`` from what they were ``given``. It waits for the device."""
    if torch.compiler.is_compiling() or all(values.detach().sum().isfinite() for values in results):
        return
    if all((values.detach().abs() < _MODERATE).all() for values in given):
        raise InputError(f"{' or '.join(type(part).__name__ for part in parts)} gave NaN or Inf for finite input")
