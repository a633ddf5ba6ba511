"""HDF5 as h5py, MATLAB's -v7.3 and Octave's -hdf5 write it. The last two store their axes reversed."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import IO, Any

import numpy as np

from unfolded_gamp.io.containers import hdf5_storage as storage
from unfolded_gamp.io.containers.base import Container
from unfolded_gamp.io.containers.variables import (
    Array,
    CellArray,
    Other,
    Struct,
    Text,
    Variable,
    as_array,
    matlab_object,
    matlab_text,
    typed,
)

_READ_BYTES = 64_000_000
_MATLAB_DATA = ("double", "single", "logical", "int", "uint", "canonical empty", "cell", "struct")

# The way from the root to an object: members' names, and object references. The file is open only while it is read.
_Route = tuple[Any, ...]


def is_hdf5(file: IO[bytes]) -> bool:
    """The signature follows a user block of 0, 512, 1024, ... bytes."""
    offset = 0
    while file.seek(offset) == offset:
        found = file.read(8)
        if not found:
            break
        if found == b"\x89HDF\r\n\x1a\n":
            return True
        offset = max(2 * offset, 512)
    return False


class Hdf5(Container):
    separator = "/"
    # Only once it is needed, since the library does not notice a truncated file in that mode.
    _swmr = False

    def _root(self) -> Struct:
        with self.path.open("rb") as raw:
            self._from_matlab = raw.read(6) == b"MATLAB"
        root = self._variable(())
        assert isinstance(root, Struct)
        return root

    @contextmanager
    def _node(self, route: _Route) -> Iterator[Any]:
        with storage.open_file(self.path, self._swmr) as file:
            node = file
            for step in route:
                node = storage.member(node, step) if isinstance(step, str) else node.file[step]
            yield node

    def _variable(self, route: _Route, reverse: bool = False) -> Variable:
        if not self._swmr:
            with suppress(storage.BeingWritten):
                return self._described(route, reverse)
            self._swmr = True
        return self._described(route, reverse)

    def _described(self, route: _Route, reverse: bool) -> Variable:
        with self._node(route) as node:
            if not route:
                return self._struct(node, route)
            kind = _text(node.attrs.get("MATLAB_class", ""))
            if kind == "char":
                return matlab_text(self._characters(node, route))
            if (kind and not kind.startswith(_MATLAB_DATA)) or "MATLAB_object_decode" in node.attrs:
                return matlab_object(kind)
            if {"MATLAB_empty", "OCTAVE_EMPTY_MATRIX"} & set(node.attrs):
                return Array.of(np.empty(0))
            if hasattr(node, "shape"):
                return self._dataset(node, route, reverse or bool(kind) or self._from_matlab)
            if not hasattr(node, "keys"):
                return Other("a named HDF5 type")
            if "MATLAB_sparse" in node.attrs:
                shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
                return self._sparse(node, route, shape, ("data", "ir", "jc"))
            fields = self._struct(node, route).fields if kind == "struct" else ()
            if fields:
                # In a struct array, every field is an array of references that has no class of its own.
                if "MATLAB_class" not in node[fields[0]].attrs and _holds_references(node[fields[0]]):
                    return _struct_array({name: self._variable((*route, name), reverse=True) for name in fields})
            elif "value" in node and "type" in node and getattr(node["type"], "dtype", np.dtype(int)).kind == "S":
                return self._octave(node, (*route, "value"), _text(node["type"][()]))
            return self._struct(node, route)

    def _struct(self, group: Any, route: _Route) -> Struct:
        fields = [name for name in group if isinstance(name, str) and not name.startswith("#")]
        return Struct(fields, lambda name: self._variable((*route, name)))

    def _octave(self, group: Any, route: _Route, kind: str) -> Variable:
        """Octave wraps every variable in a group of its ``type`` and its ``value``."""
        value = group["value"]
        if "string" in kind:
            return Text("text", self._characters(value, route))
        if "OCTAVE_EMPTY_MATRIX" in value.attrs:
            return Array.of(np.empty(0))
        if kind == "cell":
            shape = tuple(value["dims"][()].tolist()[::-1])
            names = sorted((name for name in value if name != "dims"), key=lambda name: int(name[1:]))
            items = np.reshape(names, shape, order="F").ravel().tolist()
            return CellArray(shape, lambda index: self._variable((*route, items[index])))
        if kind == "scalar struct":
            return self._struct(value, route)
        if kind == "struct":
            return _struct_array({name: self._variable((*route, name)) for name in value})
        if kind.startswith("sparse"):
            shape = (int(value["nr"][()]), int(value["nc"][()]))
            return self._sparse(value, route, shape, ("data", "ridx", "cidx"))
        if kind.endswith("range"):
            steps, count = value[()], int(value.attrs["OCTAVE_RANGE_NELEM"])
            base, increment = steps["base"], steps["increment"]
            return Array((1, count), np.dtype(float), lambda: base + increment * np.arange(count)[None])
        if kind.endswith(("matrix", "scalar", "bool")):
            return self._variable(route, reverse=True)
        return Other(f"of Octave type {kind}")

    def _characters(self, node: Any, route: _Route) -> Callable[[], Array]:
        """As `Text.stored`."""
        if {"MATLAB_empty", "OCTAVE_EMPTY_MATRIX"} & set(node.attrs) or getattr(node, "shape", None) is None:
            return lambda: Array.of(np.empty(0))
        shape, dtype = node.shape, node.dtype

        def read() -> np.ndarray:
            with self._node(route) as opened:
                return np.asarray(storage.read(opened, ()))

        return lambda: Array(shape, dtype, read)

    def _sparse(self, group: Any, route: _Route, shape: tuple[int, int], names: tuple[str, str, str]) -> Array:
        """From compressed columns: ``names`` are those of the values, their rows, and where each column starts."""
        if names[0] not in group:
            return Array(shape, np.dtype(float), lambda: np.zeros(shape))
        parts = [as_array(self._variable((*route, name))) for name in names]

        def read() -> np.ndarray:
            values, rows, starts = (part.read().ravel() for part in parts)
            columns = np.repeat(np.arange(shape[1]), np.diff(starts).astype(np.int64))
            dense = np.zeros(shape, values.dtype)
            dense[rows[: len(columns)], columns] = values[: len(columns)]
            return dense

        return Array(shape, parts[0].dtype, read, sources=parts[0].sources)

    def _dataset(self, node: Any, route: _Route, reverse: bool) -> Variable:
        if node.shape is None:
            return Array.of(np.empty(0))
        stored, dtype = node.shape, node.dtype
        shape = stored[::-1] if reverse else stored

        def values(opened: Any, index: Any) -> np.ndarray:
            found = np.asarray(storage.read(opened, index))
            return found.T if reverse else found

        if _holds_references(node):
            references = values(node, ())
            return CellArray(shape, lambda index: self._variable((*route, references.flat[index])))
        if dtype.kind == "O":
            return Text("text, or rows of varying length", self._characters(node, route))

        def read() -> np.ndarray:
            with self._node(route) as opened:
                return values(opened, tuple(map(slice, stored)))  # a writer may have added more since

        def slices(axis: int) -> Iterator[np.ndarray]:
            count = max(_READ_BYTES * shape[axis] // (math.prod(shape) * dtype.itemsize), 1)
            before = (slice(None),) * (len(shape) - 1 - axis if reverse else axis)
            for first in range(0, shape[axis], count):
                with self._node(route) as opened:
                    block = values(opened, (*before, slice(first, first + count)))
                yield from np.moveaxis(block, axis, 0)

        sources, written = storage.provenance(node, self.path)
        array = Array(shape, dtype, read, slices, sliced_axes=range(len(shape)), sources=sources, written=written)
        return typed(replace(array, shape=shape + dtype.shape, dtype=dtype.base))


def _text(value: Any) -> str:
    return bytes(value).decode("latin1").rstrip("\0") if isinstance(value, bytes | np.ndarray) else str(value)


def _holds_references(node: Any) -> bool:
    import h5py

    return hasattr(node, "dtype") and h5py.check_ref_dtype(node.dtype) is h5py.Reference


def _struct_array(fields: dict[str, Any]) -> Variable:
    """From a struct of cells to a cell of structs."""
    shapes = [field.shape for field in fields.values() if isinstance(field, CellArray)]
    if not shapes or len(shapes) < len(fields):
        return Struct(list(fields), fields.__getitem__)
    return CellArray(shapes[0], lambda index: Struct(list(fields), lambda name: fields[name].item(index)))
