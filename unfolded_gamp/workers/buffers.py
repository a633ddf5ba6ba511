"""What passes between a process and its forked workers: items, results and errors."""

import os
import pickle
import tempfile
from collections.abc import Iterator
from types import FunctionType
from typing import Any

import torch


class SharedBuffer:
    """A file in memory that holds one value at a time, for this process and those forked from it.

    A pool's own pipe would copy a result twice more, and the pool waits for ever on one that a dying worker left half
    written. So only a buffer's number goes through the pipe.
    """

    def __init__(self) -> None:
        if hasattr(os, "memfd_create"):
            self._descriptor = os.memfd_create("buffer")
        else:
            with tempfile.TemporaryFile() as file:
                self._descriptor = os.dup(file.fileno())

    def put(self, value: Any) -> None:
        os.lseek(self._descriptor, 0, os.SEEK_SET)
        with open(self._descriptor, "wb", closefd=False) as file:
            _Packer(file, protocol=5).dump(value)

    def get(self) -> Any:
        os.lseek(self._descriptor, 0, os.SEEK_SET)
        with open(self._descriptor, "rb", closefd=False) as file:
            return pickle.load(file)

    def close(self) -> None:
        os.close(self._descriptor)


class _Packer(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if type(value) is torch.Tensor and value.dtype != torch.bfloat16:
            # As an array with its axes in the order of its memory, a tensor or a view is written without a copy.
            order = sorted(range(value.ndim), key=value.stride, reverse=True)
            array = value.permute(order).numpy(force=True)
            return _tensor, (array, [order.index(axis) for axis in range(value.ndim)])
        if isinstance(value, BaseException) and not isinstance(type(value).__reduce__, FunctionType):
            reduced: Any = value.__reduce__()
            maker, arguments, *state = reduced
            if maker is not type(value):
                return NotImplemented
            own = state[0] if state else {}
            attributes = {name: _or_its_repr(each) for name, each in own.items()}
            return _error, (type(value), tuple(map(_or_its_repr, arguments))), attributes
        if isinstance(value, type) and issubclass(value, BaseException) and not _can_pickle(value):
            picklable_base = next(filter(_can_pickle, value.__mro__))
            return _error_class, (id(value), value.__qualname__, picklable_base)
        return NotImplemented


def _tensor(array: Any, order: list[int]) -> torch.Tensor:
    return torch.from_numpy(array).permute(order)


def _error(kind: Any, arguments: tuple[Any, ...]) -> BaseException:
    """Without the class's own ``__init__``, which seldom takes the ``args`` that it leaves."""
    built_in: Any = next(base for base in kind.__mro__ if base.__module__ == "builtins")
    error = built_in.__new__(kind, *arguments)
    built_in.__init__(error, *arguments)
    return error


def _error_class(address: int, name: str, base: type) -> type:
    """A class that was defined inside a function has the same address on both sides of a fork, unless it came later."""
    return next((kind for kind in _subclasses(base) if (id(kind), kind.__qualname__) == (address, name)), base)


def _subclasses(base: type) -> Iterator[type]:
    kinds: list[type] = base.__subclasses__()
    for kind in kinds:
        yield kind
        yield from _subclasses(kind)


def _can_pickle(value: Any) -> bool:
    try:
        pickle.loads(pickle.dumps(value))
    except Exception:
        return False
    return True


def _or_its_repr(value: Any) -> Any:
    return value if _can_pickle(value) else repr(value)
