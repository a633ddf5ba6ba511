"""Where an HDF5 dataset's values really are. The library fills in zeros, in silence, for those that it cannot find."""

import math
import os
from contextlib import nullcontext, suppress
from importlib import import_module
from itertools import count
from pathlib import Path
from typing import Any

from unfolded_gamp.errors import InputError, require

_DEEPEST_VIRTUAL = 4


class BeingWritten(InputError):
    """Another program holds the file. If it writes in single-writer mode (SWMR), a reader in that mode can follow."""


def open_file(path: Path, swmr: bool) -> Any:
    import h5py

    try:
        return h5py.File(path, "r", swmr=swmr)
    except OSError as error:
        if isinstance(error, BlockingIOError) or "open for write" in str(error) or "open for SWMR" in str(error):
            raise BeingWritten(f"another program has {path.name} open for writing; close it there") from None
        raise


def member(group: Any, name: str) -> Any:
    """``group[name]``, with a message for a link that leads nowhere."""
    try:
        return group[name]
    except (KeyError, RuntimeError, OSError):
        link = group.get(name, getlink=True)
        if not hasattr(link, "path"):
            raise
        target = f"{link.path} in {link.filename}" if hasattr(link, "filename") else link.path
        raise InputError(f"it is a link to {target}, which is missing") from None


def read(dataset: Any, index: Any) -> Any:
    """``dataset[index]``, with a message for a compression filter that is not installed."""
    if _missing_filters(dataset):
        with suppress(ImportError):
            import_module("hdf5plugin")
    try:
        return dataset[index]
    except OSError:
        missing = " and ".join(_missing_filters(dataset))
        advice = "pip install hdf5plugin, or save it with gzip"
        require(not missing, f"it is compressed with the HDF5 filter {missing}, which is not installed; {advice}")
        raise


def _missing_filters(dataset: Any) -> list[str]:
    from h5py import h5z

    properties = dataset.id.get_create_plist()
    filters = (properties.get_filter(index) for index in range(properties.get_nfilters()))
    names = {code: name.decode("latin1").split(";")[0] for code, _, _, name in filters}
    return [f"{code} {name}".strip() for code, name in names.items() if not h5z.filter_avail(code)]


def provenance(dataset: Any, opened: Path, depth: int = 0) -> tuple[frozenset[str], float]:
    """The files other than ``opened`` that the values come from, and the share of the values that were ever written."""
    home = Path(dataset.file.filename)
    sources = set() if home.samefile(opened) else {str(home)}
    if not dataset.size:
        written = 1.0
    elif dataset.is_virtual:
        require(depth < _DEEPEST_VIRTUAL, f"its virtual datasets are more than {_DEEPEST_VIRTUAL} deep")
        parts = [_virtual_part(dataset, mapping, opened, depth) for mapping in dataset.virtual_sources()]
        sources.update(*(files for files, _ in parts))
        written = sum(values for _, values in parts) / dataset.size
    elif dataset.external:
        sources.update(_raw_files(dataset))
        written = 1.0
    elif dataset.chunks:
        along_axes = zip(dataset.shape, dataset.chunks, strict=True)
        chunks = math.prod(math.ceil(length / chunk) for length, chunk in along_axes)
        written = dataset.id.get_num_chunks() / chunks
    else:
        written = 1.0 if dataset.id.get_storage_size() > 0 else 0.0
    return frozenset(sources), min(written, 1.0)


def _virtual_part(dataset: Any, mapping: Any, opened: Path, depth: int) -> tuple[frozenset[str], float]:
    """The files behind one part of a virtual dataset, and how many values they give it."""
    import h5py

    files: frozenset[str] = frozenset()
    values = 0.0
    home = Path(dataset.file.filename)
    patterns = (mapping.file_name, mapping.dset_name)
    # In the names, %% is a percent sign, and %b counts the sources of a series, up to the first that is missing.
    for block in count():
        file_name, name = (_source_name(pattern, block) for pattern in patterns)
        lost = f"it is a virtual dataset whose source, {name} in {home.name if file_name == '.' else file_name}, is"
        place = _source_file(home, file_name)
        with open_file(place, dataset.file.swmr_mode) if place else nullcontext({}) as file:
            source = file.get(name)
            if not isinstance(source, h5py.Dataset):
                require(block > 0, f"{lost} missing")
                break
            try:
                taken = mapping.vspace.get_select_npoints()
            except (RuntimeError, ValueError):  # an unlimited mapping takes whatever the source has
                taken = source.size
            require(taken <= source.size, f"{lost} too short")
            if source.size:
                read(source, (0,) * source.ndim)
            sources, written = provenance(source, opened, depth + 1)
        files |= sources
        values += taken * written
        is_series = any("%b" in pattern.replace("%%", "") for pattern in patterns)
        if not is_series:
            break
    return files, values


def _source_name(pattern: str, block: int) -> str:
    return "%".join(piece.replace("%b", str(block)) for piece in pattern.split("%%"))


def _source_file(home: Path, file_name: str) -> Path | None:
    """The first of the places where the library looks, in its order."""
    name = home.absolute() if file_name == "." else Path(file_name)
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(home.parent)).split(os.pathsep)
    folders = [folder for folder in (*prefixes, str(home.parent), ".") if folder]
    if name.is_absolute():
        places = [name, *(Path(folder, name.name) for folder in folders)]
    else:
        places = [Path(folder, name) for folder in folders]
    return next(filter(Path.is_file, places), None)


def _raw_files(dataset: Any) -> list[str]:
    """The files of a dataset with external storage, which must be long enough."""
    left = dataset.nbytes
    prefix = os.fsdecode(dataset.id.get_access_plist().get_efile_prefix())
    names = []
    for name, offset, size in dataset.external:
        path, needed = Path(prefix, name), min(left, size)
        whole = not needed or (path.is_file() and path.stat().st_size >= offset + needed)
        require(whole, f"its values are in {path}, which is missing or too short")
        names.append(str(path))
        left -= needed
    return names
