"""Nests of plain data and tensors, as JSON text beside NumPy arrays.

A tuple comes back as a list. Any other value that JSON lacks is an object with one key, which says what it is.
"""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor


def to_text(data: Any, prefix: str) -> tuple[str, dict[str, np.ndarray]]:
    """The text, and the tensors that it refers to, by names that begin with ``prefix``."""
    arrays: dict[str, np.ndarray] = {}

    def encoded(value: Any) -> Any:
        if isinstance(value, Tensor):
            name, dense = f"{prefix}{len(arrays)}", value.detach().cpu().to_dense()
            # NumPy has no bfloat16.
            arrays[name] = (dense.float() if dense.dtype == torch.bfloat16 else dense).numpy(force=True)
            return {"tensor": [name, str(value.dtype), value.is_sparse]}
        if isinstance(value, torch.dtype | torch.device):
            return {type(value).__name__: str(value)}
        if isinstance(value, torch.Size):
            return {"size": list(value)}
        if isinstance(value, dict):
            return {"dict": [[key, encoded(each)] for key, each in value.items()]}
        return [encoded(each) for each in value] if isinstance(value, list | tuple) else value

    return json.dumps(encoded(data)), arrays


def from_text(text: str, array: Callable[[str], np.ndarray]) -> Any:
    """The inverse of `to_text`. ``array`` reads one by its name."""
    dtypes = {str(each): each for each in vars(torch).values() if isinstance(each, torch.dtype)}

    def tensor(content: list[Any]) -> Tensor:
        name, dtype, sparse = content
        values = torch.from_numpy(array(name).copy()).to(dtypes[dtype])
        return values.to_sparse() if sparse else values

    builders: dict[str, Callable[[Any], Any]] = {
        "tensor": tensor,
        "dtype": dtypes.__getitem__,
        "device": torch.device,
        "size": torch.Size,
        "dict": dict,
    }

    def decoded(entry: dict[str, Any]) -> Any:
        ((kind, content),) = entry.items()
        return builders[kind](content)

    return json.loads(text, object_hook=decoded)
