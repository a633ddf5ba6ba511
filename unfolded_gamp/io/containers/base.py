"""Finding a variable by its name, and reading it safely."""

import re
import warnings
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from unfolded_gamp.errors import InputError, first_line
from unfolded_gamp.hardware import require_memory
from unfolded_gamp.io.containers.variables import (
    Array,
    NotNumbers,
    Other,
    StoredFrames,
    Struct,
    as_array,
    as_text,
    descend,
    first_struct,
)

# Groups can hold themselves, so a listing must stop somewhere. Finding a name does not use the listing.
_MOST_LISTED = 200


class Container(ABC):
    """A file of named arrays. A name is ``a``, or ``a.b.c`` or ``a/b/c`` for a field or a member."""

    separator = "."

    def __init__(self, path: Path) -> None:
        self.path = path
        with self.reading():
            self._top = self._root()

    @abstractmethod
    def _root(self) -> Struct: ...

    @contextmanager
    def reading(self, name: str | None = None) -> Iterator[None]:
        what = f"{name} in {self.path}" if name else str(self.path)
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        except MemoryError:
            raise
        except NotNumbers as error:
            raise NotNumbers(f"{what} is {error}") from None
        except InputError as error:
            raise InputError(f"cannot read {what}: {error}") from None
        except Exception as error:  # the readers raise many types for a damaged file
            raise InputError(f"cannot read {what}: the file is truncated or damaged ({first_line(error)})") from None

    @cached_property
    def names(self) -> list[str]:
        """Every variable, and then the first fields of its structs and groups."""
        names = list(self._top.fields)
        waiting = deque((name, self._top, name) for name in names[:_MOST_LISTED])
        while waiting and len(names) < _MOST_LISTED:
            name, parent, field = waiting.popleft()
            with suppress(InputError), self.reading():
                if struct := first_struct(parent.field(field)):
                    for member in struct.fields:
                        full_name = name + self.separator + member
                        names.append(full_name)
                        waiting.append((full_name, struct, member))
        return names

    def spellings(self, name: str) -> list[str]:
        """The file's names that equal ``name`` but for case."""
        with self.reading(name):
            return list(self._top.spellings(name.lstrip("/"), self.separator))

    def obstacle(self, name: str) -> str | None:
        """Why a field is out of reach, where it lies inside something that cannot be read, such as a table."""
        with self.reading(name):
            for mark in re.finditer("[./]", name):
                outer = name[: mark.start()]
                found = descend(self._top, outer)
                if isinstance(found, Other):
                    return f"{outer} in {self.path} is {found.what}"
        return None

    def variable(self, name: str) -> Array:
        """The numbers under that exact name, not yet read. Raises `NotNumbers` for anything else."""
        with self.reading(name):
            found = descend(self._top, name.lstrip("/"))
            if found is None:
                raise InputError("there is no such variable")
            array = as_array(found)

        def read() -> np.ndarray:
            array.require_memory(name)
            with self.reading(name):
                return array.read()

        def slices(axis: int) -> Iterator[np.ndarray]:
            size = 2 * array.size // array.shape[axis] * array.dtype.itemsize
            require_memory(size, f"a frame of {name}, which has shape {list(array.shape)},")
            pieces = array.slices(axis)
            for _ in range(array.shape[axis]):
                with self.reading(name):
                    piece = next(pieces)
                yield piece

        return replace(array, read=read, slices=slices)

    def text(self, name: str) -> str:
        """The short text under that exact name."""
        with self.reading(name):
            found = descend(self._top, name.lstrip("/"))
            text = None if found is None else as_text(found)
        if text is None:
            what = found.what if type(found) is Other else "no short text"
            raise InputError(f"{name} in {self.path} is {what}")
        return text

    def array(self, name: str) -> np.ndarray:
        return self.variable(name).read()

    def frames(self, name: str) -> np.ndarray | StoredFrames:
        """Like `array`, but left in the file where the format allows it."""
        array = self.variable(name)
        if 0 in array.sliced_axes and array.size > max(array.shape):
            return StoredFrames(array.shape, array.dtype, lambda: array.slices(0))
        return array.read()
