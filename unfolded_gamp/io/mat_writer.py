"""Appending a long array to a MAT-file in bounded memory, which `scipy.io.savemat` cannot do."""

import math
import struct
import tempfile
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import IO

import numpy as np

_BLOCK_BYTES = 2**23
# From MathWorks' "MAT-File Format": each NumPy type's array class and data type.
_CLASSES = {"f8": 6, "f4": 7, "i1": 8, "u1": 9, "b1": 9, "i2": 10, "u2": 11, "i4": 12, "u4": 13, "i8": 14, "u8": 15}
_DATA_TYPES = {"i1": 1, "u1": 2, "b1": 2, "i2": 3, "u2": 4, "i4": 5, "u4": 6, "f4": 7, "f8": 9, "i8": 12, "u8": 13}
_INT8 = 1
_INT32 = 5
_UINT32 = 6
_MATRIX = 14
_FLAGS = {"c": 0x800, "b": 0x200}


def append_frames(
    file: IO[bytes], name: str, frames: Iterable[np.ndarray], shape: tuple[int, ...], dtype: np.dtype, folder: Path
) -> None:
    """Add a variable to a version 5 file in native byte order, with a scratch file in ``folder``."""
    dtype = dtype.newbyteorder("=")
    part = np.empty(0, dtype).real.dtype
    array_class, data_type = _CLASSES[part.str[1:]], _DATA_TYPES[part.str[1:]]
    dimensions = shape if len(shape) > 1 else (*shape, 1)
    header = (
        _element(_UINT32, struct.pack("=II", array_class | _FLAGS.get(dtype.kind, 0), 0))
        + _element(_INT32, struct.pack(f"={len(dimensions)}i", *dimensions))
        + _element(_INT8, name.encode("ascii"))
    )
    size = math.prod(shape) * part.itemsize
    takes = (np.real, np.imag) if dtype.kind == "c" else (np.real,)
    file.write(struct.pack("=II", _MATRIX, len(header) + len(takes) * (8 + size + _padding(size))) + header)
    with tempfile.TemporaryFile(dir=folder) as scratch:
        counts = _transpose_blocks(frames, shape, dtype, scratch) if size else []
        for take in takes:
            file.write(struct.pack("=II", data_type, size))
            if size:
                for columns in _columns(scratch, counts, shape, dtype):
                    file.write(take(columns).tobytes())
            file.write(bytes(_padding(size)))


def _element(data_type: int, data: bytes) -> bytes:
    return struct.pack("=II", data_type, len(data)) + data + bytes(_padding(len(data)))


def _padding(size: int) -> int:
    """The bytes up to the next multiple of 8."""
    return -size % 8


def _transpose_blocks(
    frames: Iterable[np.ndarray], shape: tuple[int, ...], dtype: np.dtype, scratch: IO[bytes]
) -> list[int]:
    """Write blocks of frames, each with time as its fastest axis as MATLAB has it. Returns their lengths."""
    # A frame costs at least an array object, however few values it has.
    step = max(_BLOCK_BYTES // max(math.prod(shape[1:]) * dtype.itemsize, 512), 1)
    counts, source = [], iter(frames)
    while block := list(islice(source, step)):
        scratch.write(np.array(block, dtype).tobytes(order="F"))
        counts.append(len(block))
    return counts


def _columns(scratch: IO[bytes], counts: list[int], shape: tuple[int, ...], dtype: np.dtype) -> Iterator[np.ndarray]:
    """[entries, T] for a few of a frame's entries at a time, gathered from every block."""
    entries = math.prod(shape[1:])
    step = max(_BLOCK_BYTES // (shape[0] * dtype.itemsize), 1)
    for first in range(0, entries, step):
        columns = np.empty((min(step, entries - first), shape[0]), dtype)
        start = 0
        for count in counts:
            scratch.seek((start * entries + first * count) * dtype.itemsize)
            piece = np.frombuffer(scratch.read(len(columns) * count * dtype.itemsize), dtype)
            columns[:, start : start + count] = piece.reshape(-1, count)
            start += count
        yield columns
