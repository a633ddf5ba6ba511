"""MAT-files of versions 5 to 7. SciPy reads the values, but cannot list a file that holds a MATLAB object."""

import io
import zlib
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, Literal

import numpy as np

from unfolded_gamp.io.containers.base import Container
from unfolded_gamp.io.containers.variables import (
    Array,
    CellArray,
    Other,
    Struct,
    Variable,
    matlab_object,
    matlab_text,
    typed,
)

# Codes from MathWorks' "MAT-File Format".
_COMPRESSED = 15
_CELL = 1
_STRUCT = 2
_OBJECT = 3
_CHAR = 4
_SPARSE = 5
_SINGLE = 7
_FUNCTION = 16
_OPAQUE = 17
_LOGICAL_FLAG, _COMPLEX_FLAG = 0x200, 0x800
_HEADER_BYTES = 4096

_ByteOrder = Literal["little", "big"]


class Mat(Container):
    def _root(self) -> Struct:
        readers = {name: reader for name, reader in self._directory() if name}
        # A struct is read whole, so it is kept for its other fields.
        return Struct(list(readers), cache(lambda name: readers[name]()))

    def _directory(self) -> Iterator[tuple[str, Callable[[], Variable]]]:
        size = self.path.stat().st_size
        with self.path.open("rb") as file:
            order: _ByteOrder = "little" if file.read(128).endswith(b"IM") else "big"
            while True:
                tag = file.read(8)
                if not tag.strip(b"\0"):
                    break
                length = int.from_bytes(tag[4:], order)
                end = file.tell() + length
                if len(tag) < 8 or end > size:
                    raise EOFError("it ends inside a variable")
                header = file.read(min(length, _HEADER_BYTES))
                if int.from_bytes(tag[:4], order) == _COMPRESSED:
                    header = zlib.decompressobj().decompress(header, _HEADER_BYTES)[8:]
                if header:
                    yield self._entry(header, order, (end - length - 8, end))
                file.seek(end)

    def _entry(self, header: bytes, order: _ByteOrder, span: tuple[int, int]) -> tuple[str, Callable[[], Variable]]:
        """The name of the variable that lies in ``span``, and a function that gives it."""
        flags, second, third, *rest = _elements(header, order)
        bits = int.from_bytes(flags[:4], order)
        code = bits & 0xFF
        name = (second if code == _OPAQUE else third).decode("latin1")  # an opaque one has no dimensions before it
        if code in (_OBJECT, _OPAQUE):
            class_name = rest[0].decode("latin1") if rest else ""
            return name, lambda: matlab_object(class_name or "object")
        if code == _CHAR:
            return name, lambda: matlab_text(lambda: Array.of(self._load(name)))
        if code == _FUNCTION:
            return name, lambda: matlab_object("function_handle")
        if code in (_CELL, _STRUCT):
            return name, lambda: _loaded(self._load(name))
        shape = tuple(int.from_bytes(second[at : at + 4], order) for at in range(0, len(second), 4))
        dtype: np.dtype = np.dtype(np.float32 if code == _SINGLE else np.float64)
        if bits & _COMPLEX_FLAG:
            dtype = np.result_type(dtype, np.complex64)
        logical_span = span if bits & _LOGICAL_FLAG else None
        return name, lambda: Array(shape, dtype, lambda: _dense(self._load(name, logical_span)))

    def _load(self, name: str, logical_span: tuple[int, int] | None = None) -> Any:
        from scipy.io import loadmat

        try:
            value = loadmat(str(self.path), appendmat=False, variable_names=[name])[name]
        except (TypeError, ValueError):
            if logical_span is None:
                raise
            value = loadmat(self._as_sparse(*logical_span))[name]
        if isinstance(value, str):  # SciPy's way to report an unreadable variable
            raise ValueError(value)
        return value

    def _as_sparse(self, start: int, end: int) -> io.BytesIO:
        """A file of one variable, marked as sparse. Octave marks its sparse logical matrices as full."""
        with self.path.open("rb") as file:
            head = file.read(128)
            file.seek(start)
            stored = file.read(end - start)
        little = head.endswith(b"IM")
        # The data type and the array's class are the lowest bytes of the 32-bit words at 0 and at 16.
        lowest_byte = 0 if little else 3
        variable = bytearray(zlib.decompress(stored[8:]) if stored[lowest_byte] == _COMPRESSED else stored)
        variable[16 + lowest_byte] = _SPARSE
        return io.BytesIO(head + variable)


def _elements(data: bytes, order: _ByteOrder) -> Iterator[bytes]:
    at = 0
    while at + 8 <= len(data):
        short_length = int.from_bytes(data[at : at + 4], order) >> 16
        if short_length:
            yield data[at + 4 : at + 4 + short_length]
            at += 8
        else:
            length = int.from_bytes(data[at + 4 : at + 8], order)
            yield data[at + 8 : at + 8 + length]
            padding = -length % 8
            at += 8 + length + padding


def _dense(value: Any) -> np.ndarray:
    return value.toarray() if hasattr(value, "toarray") else value


def _loaded(value: Any) -> Variable:
    """What `scipy.io.loadmat` made of a cell, a struct, or something in one."""
    from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque

    if value is None:
        return Other("a struct without fields")
    if isinstance(value, MatlabOpaque):
        kind = value.flat[0]["_Class" if "_Class" in value.dtype.names else "s2"]
        return matlab_object(kind.decode("latin1") if isinstance(kind, bytes) else str(kind))
    if isinstance(value, MatlabFunction | MatlabObject):
        return matlab_object(getattr(value, "classname", "function_handle"))
    if value.dtype.kind == "U":
        return matlab_text(lambda: Array.of(value))
    if value.dtype.names:
        cell = CellArray(value.shape, lambda at: Struct(value.dtype.names, lambda name: _loaded(value[name].flat[at])))
        return cell.item(0) if value.size == 1 else cell
    if value.dtype.kind == "O":
        return CellArray(value.shape, lambda at: _loaded(value.flat[at]))
    return typed(Array(value.shape, value.dtype, lambda: _dense(value)))
