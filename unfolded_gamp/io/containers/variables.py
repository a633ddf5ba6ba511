"""What a file can hold, whatever its format. Nothing is read until it is asked for."""

import math
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from unfolded_gamp.errors import InputError
from unfolded_gamp.hardware import require_memory

# Cells within cells. A file can make a cell hold itself.
DEEPEST_CELL = 3
# In bytes.
_LONGEST_TEXT = 4096


class NotNumbers(InputError):
    """A variable is not an array of numbers. The message completes "X is ..."."""


@dataclass(frozen=True)
class StoredFrames:
    """An array that stays in its file. Iterating reads it along its first axis."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[], Iterator[np.ndarray]]

    def __iter__(self) -> Iterator[np.ndarray]:
        return (frame.reshape(self.shape[1:]) for frame in self.read())

    def reshape(self, shape: tuple[int, ...]) -> Self:
        return replace(self, shape=shape)


@dataclass(frozen=True)
class Array:
    """Numbers, indexed as the language that wrote them indexes them.

    Attributes:
        slices: yields the array piece by piece along an axis, which must be one of ``sliced_axes``.
        sources: the other files that the values come from.
        written: the share of the values that were ever stored. The others read as a fill value.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[], np.ndarray]
    slices: Callable[[int], Iterator[np.ndarray]] = lambda axis: iter(())
    sliced_axes: Collection[int] = ()
    sources: frozenset[str] = frozenset()
    written: float = 1.0

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        return cls(values.shape, values.dtype, lambda: values)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def require_memory(self, name: str) -> None:
        require_memory(2 * self.size * self.dtype.itemsize, f"{name}, of shape {list(self.shape)},")


@dataclass(frozen=True)
class Struct:
    """A struct, a group or a whole file."""

    fields: Sequence[str]
    field: Callable[[str], "Variable"]

    def spellings(self, name: str, separator: str) -> Iterator[str]:
        """The names within it that equal ``name`` but for case."""
        for field in self.fields:
            rest = _after(field.casefold(), name.casefold())
            if rest == "":
                yield field
            elif rest is not None:
                inner = first_struct(self.field(field))
                if inner is not None:
                    yield from (field + separator + found for found in inner.spellings(rest, separator))


@dataclass(frozen=True)
class CellArray:
    """A cell array, or a struct array as a cell of structs. ``item`` takes a flat index in row-major order."""

    shape: tuple[int, ...]
    item: Callable[[int], "Variable"]


@dataclass(frozen=True)
class Other:
    """Text, an object or the like. ``what`` completes "X is ..."."""

    what: str


@dataclass(frozen=True)
class Text(Other):
    """``stored`` gives its strings, its bytes or the codes of its characters."""

    stored: Callable[[], "Array"]


Variable = Array | Struct | CellArray | Other


def _after(field: str, name: str) -> str | None:
    """What is left of ``name`` inside ``field``: "" if it is the field, None if it lies elsewhere."""
    start, rest = field.replace("/", ".") + ".", name.replace("/", ".") + "."
    return rest[len(start) : -1] if rest.startswith(start) else None


def first_struct(variable: Variable) -> Struct | None:
    for _ in range(DEEPEST_CELL):
        if isinstance(variable, CellArray) and all(variable.shape):
            variable = variable.item(0)
    return variable if isinstance(variable, Struct) else None


def descend(variable: Variable, name: str) -> Variable | None:
    """A field of a struct array is the cell of every struct's field."""
    if not name:
        return variable
    if isinstance(variable, CellArray):
        return CellArray(variable.shape, lambda index: descend(variable.item(index), name) or Other(f"without {name}"))
    if isinstance(variable, Struct):
        # A field's own name may hold a dot.
        for field in variable.fields:
            rest = _after(field, name)
            if rest is None:
                continue
            found = descend(variable.field(field), rest)
            if found is not None:
                return found
    return None


def matlab_object(kind: str) -> Other:
    return Other(f"of MATLAB class {kind}")


def matlab_text(stored: Callable[[], Array]) -> Text:
    return Text("text (MATLAB class char)", stored)


def as_text(variable: Variable) -> str | None:
    """A short text, alone or in a cell of one item. It is empty for [], and None for anything else."""
    for _ in range(DEEPEST_CELL):
        if isinstance(variable, CellArray) and math.prod(variable.shape) == 1:
            variable = variable.item(0)
    array = variable.stored() if isinstance(variable, Text) else variable
    if not isinstance(array, Array) or array.size * array.dtype.itemsize > _LONGEST_TEXT:
        return None
    items = array.read().ravel().tolist()
    if all(isinstance(item, str | bytes) for item in items):
        return "".join(item.decode("latin1") if isinstance(item, bytes) else item for item in items)
    if array.dtype.kind in "iu" and array.dtype.itemsize <= 2 and (len(items) > 1 or isinstance(variable, Text)):
        return "".join(chr(item % 2**16) for item in items)
    return None


def from_parts(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    """I + jQ, in single precision where that holds both exactly."""
    values = np.empty(real.shape, np.result_type(real, imag, np.complex64))
    values.real, values.imag = real, imag
    return values


def typed(array: Array) -> Variable:
    """What an array's type makes of it: numbers, complex numbers in two fields, a struct, or something else."""
    dtype = array.dtype
    if dtype.kind in "biufc":
        return array
    if dtype.kind in "SU":
        return Text("text", lambda: array)
    if not dtype.names:
        return Other("an object array, which is never unpickled" if dtype.kind == "O" else f"of type {dtype}")

    def view(pick: Callable[[np.ndarray], np.ndarray], kind: np.dtype) -> Array:
        picked = replace(array, read=lambda: pick(array.read()), slices=lambda axis: map(pick, array.slices(axis)))
        return replace(picked, shape=array.shape + kind.shape, dtype=kind.base)

    names = {name.lower(): name for name in dtype.names}
    for parts in (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q")):
        if set(names) == set(parts) and all(dtype[name].kind in "iuf" for name in dtype.names):
            real, imag = (names[part] for part in parts)
            joined = np.result_type(dtype[real], dtype[imag], np.complex64)
            return view(lambda pairs: from_parts(pairs[real], pairs[imag]), joined)  # noqa: B023 - the loop ends here
    if dtype.hasobject:
        return Other("a record array with objects, which are never unpickled")
    return Struct(dtype.names, lambda name: typed(view(lambda records: np.asarray(records[name]), dtype[name])))


def as_array(variable: Variable, depth: int = 0) -> Array:
    """The numbers in a variable. A cell's items are stacked, its own axes first; a row or a column is one axis."""
    if isinstance(variable, Array):
        return variable
    if isinstance(variable, Other):
        raise NotNumbers(variable.what)
    cell = variable if isinstance(variable, CellArray) else _numbered(variable)
    if depth == DEEPEST_CELL:
        raise NotNumbers(f"cells or groups more than {DEEPEST_CELL} deep")
    count = math.prod(cell.shape)
    try:
        items = [as_array(cell.item(index), depth + 1) for index in range(count)]
    except NotNumbers as error:
        within = "" if depth or count == 1 else "a cell or struct array in which an item is "
        raise NotNumbers(f"{within}{error}") from None
    if not any(item.size for item in items):
        return Array.of(np.empty(0))
    return _stacked(items, tuple(length for length in cell.shape if length != 1) or (1,))


def _numbered(struct: Struct) -> CellArray:
    """Members such as ap0, ap1, ... are the cell array of a language that has none."""
    names = _in_counting_order(struct.fields)
    if not names:
        fields = ", ".join(struct.fields[:8])
        if len(struct.fields) > 8:
            fields += ", ..."
        raise NotNumbers(f"a struct or group with the fields {fields or '(none)'}")
    return CellArray((len(names),), lambda index: struct.field(names[index]))


def _in_counting_order(names: Sequence[str]) -> list[str]:
    """Empty unless all have one prefix, and numbers that count up from 0 or 1 without a gap."""
    prefixes = set()
    by_number = {}
    for name in names:
        match = re.fullmatch(r"(\D*)(\d+)", name)
        if match is None:
            return []
        prefix, digits = match.groups()
        prefixes.add(prefix)
        by_number[int(digits)] = name
    first = 0 if 0 in by_number else 1
    numbers = range(first, first + len(names))
    if len(prefixes) != 1 or set(by_number) != set(numbers):
        return []
    return [by_number[number] for number in numbers]


def _stacked(items: Sequence[Array], outer: tuple[int, ...]) -> Array:
    def essence(shape: tuple[int, ...]) -> tuple[int, ...]:
        """A row and a column are the same vector, and a last axis of length 1 is none."""
        long = [axis for axis, length in enumerate(shape) if length != 1]
        return shape[: long[-1] + 1] if len(long) > 1 else tuple(shape[axis] for axis in long)

    inner = essence(items[0].shape)
    for item in items:
        if essence(item.shape) != inner:
            raise NotNumbers(f"an array of cells that differ in shape, {list(items[0].shape)} and {list(item.shape)}")
    dtype = np.result_type(*{item.dtype for item in items})

    def read(first: int, shape: tuple[int, ...]) -> np.ndarray:
        values = np.empty((math.prod(shape), *inner), dtype)
        for index in range(len(values)):
            values[index] = items[first + index].read().reshape(inner)
        return values.reshape(shape + inner)

    return Array(
        shape=outer + inner,
        dtype=dtype,
        read=lambda: read(0, outer),
        slices=lambda axis: (read(first, outer[1:]) for first in range(0, len(items), math.prod(outer[1:]))),
        sliced_axes=(0,),
        sources=frozenset().union(*(item.sources for item in items)),
        written=sum(item.written for item in items) / len(items),
    )
