"""NumPy's .npz."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np

from unfolded_gamp.errors import require
from unfolded_gamp.io.containers.base import Container
from unfolded_gamp.io.containers.variables import Array, Struct, Variable, typed


class Npz(Container):
    def _root(self) -> Struct:
        with zipfile.ZipFile(self.path) as archive:
            members = archive.namelist()
        pickled = any(name.endswith("/data.pkl") for name in members)
        require(not pickled, "it is PyTorch's pickle, which is never loaded; save the arrays with numpy.savez")
        return Struct([name.removesuffix(".npy") for name in members if name.endswith(".npy")], self._variable)

    @contextmanager
    def _member(self, name: str) -> Iterator[tuple[IO[bytes], tuple[int, ...], bool, np.dtype]]:
        with zipfile.ZipFile(self.path) as archive, archive.open(f"{name}.npy") as member:
            old = np.lib.format.read_magic(member) == (1, 0)
            read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            yield (member, *read_header(member))

    def _variable(self, name: str) -> Variable:
        with self._member(name) as (_, shape, column_major, dtype):
            slowest = len(shape) - 1 if column_major else 0

        def read() -> np.ndarray:
            with np.load(self.path, allow_pickle=False) as archive:
                return archive[f"{name}.npy"]

        def slices(axis: int) -> Iterator[np.ndarray]:
            others = shape[:axis] + shape[axis + 1 :]
            with self._member(name) as (member, *_):
                for _ in range(shape[axis]):
                    piece = np.frombuffer(member.read(math.prod(others) * dtype.itemsize), dtype)
                    yield piece.reshape(others, order="F" if column_major else "C")

        return typed(Array(shape, dtype, read, slices, sliced_axes=(slowest,) if shape else ()))
