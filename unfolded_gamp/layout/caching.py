"""Values that are derived from a frozen record once."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import torch

Value = TypeVar("Value")


class DerivedOnce(Generic[Value]):
    """`functools.cached_property` without its lock, which `torch.compile` cannot trace in Python 3.11."""

    def __init__(self, derive: Callable[[Any], Value]) -> None:
        self.derive = derive
        self.name = derive.__name__
        self.__doc__ = derive.__doc__

    def __get__(self, record: Any, kind: type | None = None) -> Value:
        if record is None:
            return self  # type: ignore[return-value]
        if torch.compiler.is_compiling():
            return self.derive(record)
        # Or a first use without gradients would cut learned pilots out of every later one.
        with torch.enable_grad():
            value = record.__dict__[self.name] = self.derive(record)
        return value
