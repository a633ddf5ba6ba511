"""A pilot matrix in a file of its own, or among others."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_gamp.errors import InputError, first_line, require
from unfolded_gamp.io.containers import Container, open_container
from unfolded_gamp.io.containers.variables import Array
from unfolded_gamp.io.layout import parse_order, place_all
from unfolded_gamp.io.lookup import FIELDS, contents, look_up
from unfolded_gamp.system.own_pilots import OwnPilots
from unfolded_gamp.system.pilots import PILOT_FAMILIES


def load_pilots(
    file: str | Path, names: Mapping[str, Any] | None = None, axes: Mapping[str, Any] | None = None
) -> OwnPilots:
    """[L, N] from .npy, or the variable ``pilots`` or the only matrix of .npz, .mat or HDF5.

    Of ``names`` and ``axes``, which are as in `load_recording`, only ``pilots`` is read.
    """
    path = Path(file).expanduser()
    require(
        not str(file).startswith("<array "),
        "the pilots of this run were an array, which is not stored; give them as scenario.pilots=FILE",
    )
    require(path.is_file(), f"scenario.pilots={file} is neither a file nor one of: {', '.join(PILOT_FAMILIES)}")
    name = (names or {}).get("pilots")
    order = (axes or {}).get("pilots")
    array = _single_array(path) if _is_npy(path) else _variable(open_container(path), name)
    if order is None:
        require(
            len(array.shape) == 2,
            f"scenario.pilots={file} has shape {list(array.shape)}; expected [L, N]. "
            "Say what it is, such as axes.pilots=[L,N,C] where C holds I and Q",
        )
        return OwnPilots.of(array.read(), str(file))
    placement = place_all({"pilots": array.shape}, {"pilots": parse_order("pilots", order, "pilots")})["pilots"]
    return OwnPilots.of(placement.arrange(array), str(file))


def _is_npy(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return file.read(6) == b"\x93NUMPY"
    return False


def _single_array(path: Path) -> Array:
    try:
        # Mapped, so that a header cannot claim more than the file holds.
        return Array.of(np.array(np.load(path, mmap_mode="r", allow_pickle=False)))
    except (ValueError, OSError) as error:
        raise InputError(f"cannot read {path}: it is damaged, or holds objects ({first_line(error)})") from None


def _variable(container: Container, name: Any) -> Array:
    named = {} if name is None else {"pilots": ",".join(map(str, np.ravel(name)))}
    found = look_up(container, named, described=(), unwanted=set(FIELDS.values()) - {"pilots"})
    if "pilots" in found:
        return found["pilots"].array
    matrices = []
    for each in container.names:
        with suppress(InputError):
            array = container.variable(each)
            if sum(length > 1 for length in array.shape) >= 2:
                matrices.append(array)
    require(
        len(matrices) == 1,
        f"{container.path} has no variable pilots; it holds {contents(container)}. "
        "Give its name as names.pilots=NAME, or as names.pilots=[I,Q] for two real variables",
    )
    return matrices[0]
