"""Writing named arrays to .npz and .mat, long ones included."""

import io
import math
import shutil
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from unfolded_gamp.atomic import prepare_file, replacing
from unfolded_gamp.errors import require
from unfolded_gamp.io.mat_writer import append_frames

ARRAY_SUFFIXES = (".npz", ".mat")
_MAT_LIMIT = 2**31


class Spool:
    """An array that grows along its first axis in a nameless file in ``folder``, or else in memory."""

    def __init__(self, folder: Path | None) -> None:
        self._file: Any = tempfile.TemporaryFile(dir=folder) if folder else io.BytesIO()  # noqa: SIM115 - stays open
        self.shape: tuple[int, ...] = (0,)
        self.dtype: np.dtype = np.dtype(float)

    def extend(self, frames: np.ndarray) -> None:
        self.shape = (self.shape[0] + len(frames), *frames.shape[1:])
        self.dtype = frames.dtype
        self._file.write(np.ascontiguousarray(frames).ravel().data)

    def __iter__(self) -> Iterator[np.ndarray]:
        self._file.seek(0)
        size = math.prod(self.shape[1:]) * self.dtype.itemsize
        for _ in range(self.shape[0]):
            yield np.frombuffer(self._file.read(size), self.dtype).reshape(self.shape[1:])

    def mapped(self) -> np.ndarray:
        if isinstance(self._file, io.BytesIO):
            return np.frombuffer(self._file.getbuffer(), self.dtype).reshape(self.shape)
        self._file.flush()
        return np.memmap(self._file, self.dtype, "r", shape=self.shape)

    def write_npy(self, target: IO[bytes]) -> None:
        header = {"descr": np.lib.format.dtype_to_descr(self.dtype), "fortran_order": False, "shape": self.shape}
        np.lib.format.write_array_header_1_0(target, header)
        self._file.seek(0)
        shutil.copyfileobj(self._file, target, 2**22)


def require_room(path: Path, name: str, size: float) -> None:
    """Refuse, before the work, an array of ``size`` bytes that the format or the disk cannot hold."""
    mat = path.suffix.lower() == ".mat"
    if mat:
        _require_mat_size(name, size)
    # The spool and the output, and for a .mat the transposed copy between them.
    needed = (3 if mat else 2) * size
    free = shutil.disk_usage(path.parent).free
    require(
        needed < free,
        f"writing {name} needs {needed / 1e9:,.1f} GB of disk, but the limit is the {free / 1e9:,.1f} GB free",
    )


def _require_mat_size(name: str, size: float) -> None:
    require(
        size < _MAT_LIMIT,
        f"{name} would take {size / 1e9:,.1f} GB, but the limit of a .mat variable is 2.1 GB; write .npz",
    )


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Values are arrays, numbers, text or spools. The suffix chooses the format."""
    prepare_file(path, ARRAY_SUFFIXES)
    with replacing(path) as temporary, temporary.open("wb") as file:
        if path.suffix.lower() == ".mat":
            _write_mat(file, arrays, temporary.parent)
        else:
            write_npz(file, arrays)


def write_npz(file: IO[bytes], arrays: Mapping[str, Any]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for name, value in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                if isinstance(value, Spool):
                    value.write_npy(member)
                else:
                    np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)


def _write_mat(file: IO[bytes], arrays: Mapping[str, Any], folder: Path) -> None:
    from scipy.io import savemat

    for name, value in arrays.items():
        if isinstance(value, Spool | np.ndarray):
            _require_mat_size(name, math.prod(value.shape) * value.dtype.itemsize)
    spools = {name: value for name, value in arrays.items() if isinstance(value, Spool)}
    savemat(file, {name: value for name, value in arrays.items() if name not in spools}, oned_as="column")
    for name, spool in spools.items():
        append_frames(file, name, spool, spool.shape, spool.dtype, folder)
