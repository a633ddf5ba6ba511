"""Named arrays in .npz, MAT and HDF5 files, told apart by content. Nothing is ever unpickled."""

import math
import warnings
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, Self

import numpy as np

from unfolded_gamp.errors import InputError, first_line, require
from unfolded_gamp.hardware import require_memory

_HDF5_READ_BYTES = 64_000_000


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


def _has_frames(shape: tuple[int, ...]) -> bool:
    """Not so for a vector, which may lie either way."""
    return all(shape) and (len(shape) > 2 or (len(shape) == 2 and min(shape) > 1))


class Container(ABC):
    """A file of named arrays, each indexed as the language that wrote it indexes it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self.reading():
            self.names = self._names()

    @contextmanager
    def reading(self, name: str | None = None) -> Iterator[None]:
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        except (InputError, MemoryError):
            raise
        except Exception as error:  # the readers raise many types for a damaged file
            what = f"{name} in {self.path}" if name else str(self.path)
            raise InputError(f"cannot read {what}: the file is truncated or damaged ({first_line(error)})") from None

    def array(self, name: str) -> np.ndarray:
        with self.reading(name):
            return self._array(name)

    def frames(self, name: str) -> np.ndarray | StoredFrames:
        """Like `array`, but left in the file where the format allows it."""
        with self.reading(name):
            stored = self._frames(name)
        if stored is None:
            return self.array(name)

        def guarded() -> Iterator[np.ndarray]:
            frames = stored.read()
            for _ in range(stored.shape[0]):
                with self.reading(name):
                    frame = next(frames)
                yield frame

        return replace(stored, read=guarded)

    def _admit(self, name: str, shape: tuple[int, ...], dtype: np.dtype, copies: int = 2) -> None:
        """Refuse what is not numbers, or too large, before it is read."""
        what = "an object array (a cell, struct or list)" if dtype.kind in "OV" else f"of type {dtype}"
        require(dtype.kind in "biufc", f"{name} in {self.path} is {what}; save it as a plain numeric array")
        require_memory(copies * math.prod(shape) * dtype.itemsize, f"{name}, of shape {list(shape)},")

    @abstractmethod
    def _names(self) -> list[str]: ...

    @abstractmethod
    def _array(self, name: str) -> np.ndarray: ...

    def _frames(self, name: str) -> StoredFrames | None:
        return None


class _Npz(Container):
    def _names(self) -> list[str]:
        with zipfile.ZipFile(self.path) as archive:
            return [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]

    @contextmanager
    def _member(self, name: str) -> Iterator[tuple[IO[bytes], tuple[int, ...], bool, np.dtype]]:
        with zipfile.ZipFile(self.path) as archive, archive.open(f"{name}.npy") as member:
            old = np.lib.format.read_magic(member) == (1, 0)
            read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            yield (member, *read_header(member))

    def _array(self, name: str) -> np.ndarray:
        with self._member(name) as (member, shape, _, dtype):
            self._admit(name, shape, dtype)
            member.seek(0)
            return np.lib.format.read_array(member, allow_pickle=False)

    def _frames(self, name: str) -> StoredFrames | None:
        with self._member(name) as (_, shape, fortran_order, dtype):
            if fortran_order or not _has_frames(shape):
                return None
        self._admit(name, shape[1:], dtype)

        def read() -> Iterator[np.ndarray]:
            with self._member(name) as (member, *_):
                for _ in range(shape[0]):
                    frame = np.frombuffer(member.read(math.prod(shape[1:]) * dtype.itemsize), dtype)
                    yield frame.reshape(shape[1:])

        return StoredFrames(shape, dtype, read)


class _Mat(Container):
    """MAT-file versions 5 to 7."""

    def _names(self) -> list[str]:
        from scipy.io import whosmat

        self._shapes = {name: shape for name, shape, _ in whosmat(str(self.path), appendmat=False)}
        self._require_whole()
        return list(self._shapes)

    def _require_whole(self) -> None:
        """SciPy takes a file that is cut inside a variable it skips for a file with fewer variables."""
        with self.path.open("rb") as file:
            little, size = file.read(128).endswith(b"IM"), self.path.stat().st_size
            while len(tag := file.read(8)) == 8:
                file.seek(int.from_bytes(tag[4:], "little" if little else "big"), 1)
            if tag.strip(b"\0") or file.tell() > size:
                raise EOFError("it ends inside a variable")

    def _array(self, name: str) -> np.ndarray:
        from scipy.io import loadmat
        from scipy.sparse import issparse

        self._admit(name, self._shapes[name], np.dtype(np.complex128))
        value = loadmat(str(self.path), appendmat=False, variable_names=[name])[name]
        value = value.toarray() if issparse(value) else np.asarray(value)
        self._admit(name, (), value.dtype)
        return value


class _Hdf5(Container):
    """h5py's files, MATLAB's -v7.3 and Octave's -hdf5. The last two store their axes reversed."""

    def _open(self) -> Any:
        import h5py

        return h5py.File(self.path, "r")

    def _names(self) -> list[str]:
        def walk(group: Any, depth: int) -> Iterator[str]:
            for name, node in group.items():
                if node is not None and not name.startswith("#"):
                    yield node.name.lstrip("/")
                    if hasattr(node, "items") and depth < 4 and "value" not in node:
                        yield from walk(node, depth + 1)

        with self.path.open("rb") as raw:
            self._from_matlab = raw.read(6) == b"MATLAB"
        with self._open() as file:
            return list(walk(file, 0))

    def _dataset(self, file: Any, name: str) -> tuple[Any, bool, np.dtype]:
        """The dataset, whether its axes are reversed, and the type that its values will have."""
        node = file[name]
        reverse = "MATLAB_class" in node.attrs or self._from_matlab
        text = node.attrs.get("MATLAB_class") in (b"char", b"string")
        if hasattr(node, "items") and "value" in node and "type" in node:
            node, reverse, text = node["value"], True, b"string" in bytes(node["type"][()])
        require(not text, f"{name} in {self.path} is text; save it as a plain numeric array")
        require(
            hasattr(node, "dtype"),
            f"{name} in {self.path} is a group, struct, cell or sparse matrix; save it as a full numeric array",
        )
        paired = set(node.dtype.names or ()) == {"real", "imag"}
        return node, reverse, np.result_type(node.dtype["real"], np.complex64) if paired else node.dtype

    @staticmethod
    def _values(raw: Any, reverse: bool, dtype: np.dtype) -> np.ndarray:
        values = np.asarray(raw)
        if values.dtype.names:
            joined = np.empty(values.shape, dtype)
            joined.real, joined.imag = values["real"], values["imag"]
            values = joined
        return values.T if reverse else values

    def _array(self, name: str) -> np.ndarray:
        with self._open() as file:
            node, reverse, dtype = self._dataset(file, name)
            if {"MATLAB_empty", "OCTAVE_EMPTY_MATRIX"} & set(node.attrs):
                return np.empty(0)
            self._admit(name, node.shape, dtype)
            return self._values(node[()], reverse, dtype)

    def _frames(self, name: str) -> StoredFrames | None:
        with self._open() as file:
            node, reverse, dtype = self._dataset(file, name)
            shape = node.shape[::-1] if reverse else node.shape
        if not _has_frames(shape):
            return None
        self._admit(name, shape[1:], dtype)
        count = max(_HDF5_READ_BYTES // (math.prod(shape[1:]) * dtype.itemsize), 1)

        def read() -> Iterator[np.ndarray]:
            with self._open() as file:
                node = self._dataset(file, name)[0]
                for first in range(0, shape[0], count):
                    span = slice(first, first + count)
                    yield from self._values(node[..., span] if reverse else node[span], reverse, dtype)

        return StoredFrames(shape, dtype, read)


def open_container(path: Path) -> Container:
    try:
        with path.open("rb") as file:
            head = file.read(4096)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    require(head, f"cannot read {path}: the file is empty")
    if head.startswith(b"PK"):
        return _Npz(path)
    if any(head.startswith(b"\x89HDF\r\n\x1a\n", offset) for offset in (0, 512, 1024, 2048)):
        return _Hdf5(path)
    if head[126:128] in (b"IM", b"MI"):
        return _Mat(path)
    require(
        not head.startswith((b"# Created by Octave", b"Octave-1-")),
        f"{path} is in Octave's own format; save it again with save -v7",
    )
    raise InputError(f"{path} is not an .npz, a MAT-file (v5 to v7.3) or HDF5, or it is truncated")
