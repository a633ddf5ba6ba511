"""Numbers, text, tensors, arrays and nests of those, in the few types that load without unpickling."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

PLAIN = (bool, int, float, str, type(None))
_NESTS: dict[str, type] = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}


class NotData(Exception):
    """Its argument is the value that a file cannot hold."""


def _refuse(value: Any) -> Any:
    raise NotData(value)


def pack_data(value: Any, pack_other: Callable[[Any], Any] = _refuse) -> Any:
    """A plain value as it is, and anything else as a pair of its kind and its content."""
    if type(value) in PLAIN:
        return value
    if isinstance(value, Tensor):
        kind = "parameter" if isinstance(value, nn.Parameter) else "tensor"
        return kind, (value.detach().cpu(), is_trainable(value))
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc":
        return "array", (torch.from_numpy(np.array(value, order="C")), isinstance(value, np.generic))
    if type(value) in _NESTS.values():
        return type(value).__name__, [pack_data(each, pack_other) for each in value]
    if type(value) is dict:
        return "dict", [pack_data(pair, pack_other) for pair in value.items()]
    if type(value) is complex:
        return "complex", (value.real, value.imag)
    if isinstance(value, Path):
        return "path", str(value)
    if isinstance(value, torch.dtype | torch.device | torch.Size):
        return "torch", value
    return "other", pack_other(value)


def unpack_data(packed: Any, unpack_other: Callable[[Any], Any] = _refuse) -> Any:
    """The inverse of `pack_data`."""
    if type(packed) in PLAIN:
        return packed
    kind, content = packed
    if kind == "parameter":
        return nn.Parameter(content[0].clone(), requires_grad=content[1])
    if kind == "tensor":
        return content[0].clone().requires_grad_(content[1])
    if kind == "array":
        array = content[0].numpy().copy()
        return array[()] if content[1] else array
    if kind in _NESTS:
        return _NESTS[kind](unpack_data(each, unpack_other) for each in content)
    if kind == "dict":
        return dict(unpack_data(pair, unpack_other) for pair in content)
    if kind == "complex":
        return complex(*content)
    if kind == "path":
        return Path(content)
    return content if kind == "torch" else unpack_other(content)


def is_data(value: Any) -> bool:
    try:
        pack_data(value)
    except (NotData, RecursionError):
        return False
    return True


def arrays_in(data: Any) -> list[Any]:
    """The tensors and NumPy arrays in a nest."""
    if isinstance(data, Tensor | np.ndarray):
        return [data]
    if isinstance(data, dict):
        data = list(data.values())
    return [array for each in data for array in arrays_in(each)] if type(data) in _NESTS.values() else []


def is_trainable(array: Any) -> bool:
    return isinstance(array, Tensor) and array.requires_grad and array.is_leaf
