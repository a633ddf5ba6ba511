"""Named arrays in .npz, MAT and HDF5 files, told apart by content. Nothing is ever unpickled."""

from pathlib import Path

from unfolded_gamp.errors import InputError, require
from unfolded_gamp.io.containers.base import Container
from unfolded_gamp.io.containers.hdf5 import Hdf5, is_hdf5
from unfolded_gamp.io.containers.mat import Mat
from unfolded_gamp.io.containers.npz import Npz
from unfolded_gamp.io.containers.variables import StoredFrames

__all__ = ["Container", "StoredFrames", "open_container"]


def open_container(path: Path) -> Container:
    require(
        not path.suffix.lower().startswith(".sigmf"),
        f"{path} is a SigMF capture: samples without frames, pilots or gains. The section SigMF of docs/data.md "
        "turns it into a recording",
    )
    try:
        with path.open("rb") as file:
            head = file.read(128)
            require(head, f"cannot read {path}: the file is empty")
            hdf5 = is_hdf5(file)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or 'it must be a plain file'}") from None
    if head.startswith(b"PK"):
        return Npz(path)
    if hdf5:
        return Hdf5(path)
    if head[126:128] in (b"IM", b"MI"):
        return Mat(path)
    if head.startswith((b"# Created by Octave", b"Octave-1-")):
        raise InputError(f"{path} is in Octave's own format; save it again with save -v7")
    require(not head.startswith(b"\x93NUMPY"), f"{path} is a single .npy array; save all the arrays with numpy.savez")
    raise InputError(f"{path} is not an .npz, a MAT-file (v5 to v7.3) or HDF5, or it is truncated")
