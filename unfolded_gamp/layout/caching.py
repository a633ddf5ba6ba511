"""Values that are derived from a frozen record once."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import torch

Value = TypeVar("Value")


class DerivedOnce(Generic[Value]):
    """`functools.cached_property` without its lock, which `torch.compile` cannot trace in Python 3.11."""

    def __init__(self, derive: Callable[[Any], Value]) -> None:
        self.derive, self.name, self.__doc__ = derive, derive.__name__, derive.__doc__

    def __get__(self, record: Any, kind: type | None = None) -> Value:
        if record is None:
            return self  # type: ignore[return-value]
        value = self.derive(record)
        if not torch.compiler.is_compiling():
            record.__dict__[self.name] = value
        return value
