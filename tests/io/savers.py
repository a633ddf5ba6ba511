"""Files as other programs write them. A dict is a struct, and an object array a cell array or a struct array."""

from uuid import uuid4

import h5py
import numpy as np
from scipy.io import savemat
from scipy.sparse import issparse


def cell(array, outer=1):
    """The first ``outer`` axes become a cell array's: a row if there is one."""
    items = np.empty(array.shape[:outer], object)
    for index in np.ndindex(items.shape):
        items[index] = array[index]
    return np.atleast_2d(items)


def struct_array(**fields):
    return np.array([[dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)]])


def is_cell(value):
    return isinstance(value, np.ndarray) and value.dtype == object


def is_struct_array(value):
    return is_cell(value) and isinstance(value.flat[0], dict)


def field_cell(structs, name):
    items = np.empty(structs.shape, object)
    for index in np.ndindex(items.shape):
        items[index] = structs[index][name]
    return items


def column_major(value):
    """As MATLAB and Octave put an array into HDF5."""
    value = np.atleast_2d(value)
    while value.ndim > 2 and value.shape[-1] == 1:
        value = value[..., 0]
    if np.iscomplexobj(value):
        value = np.rec.fromarrays([value.real, value.imag], names=["real", "imag"])
    return (value.astype(np.uint8) if value.dtype == bool else value).T


def save_matlab_7(path, arrays):
    def converted(value):
        if is_struct_array(value):
            return np.rec.fromarrays([field_cell(value, name) for name in value.flat[0]], names=list(value.flat[0]))
        return value

    savemat(path, {key: converted(value) for key, value in arrays.items()}, appendmat=False, do_compression=True)


def save_matlab_73(path, arrays):
    def references(group, name, items):
        store = group.file.require_group("#refs#")
        found = [write(store, uuid4().hex, item).ref for item in items.T.flat]
        return group.create_dataset(name, data=np.reshape(found, items.T.shape), dtype=h5py.ref_dtype)

    def write(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, item in value.items():
                write(node, field, item)
        elif is_struct_array(value):
            node, kind = group.create_group(name), "struct"
            for field in value.flat[0]:
                references(node, field, field_cell(value, field))
        elif is_cell(value):
            node, kind = references(group, name, value), "cell"
        elif issparse(value):
            node, kind = group.create_group(name), "double"
            node.update(data=value.data.astype(float), ir=value.indices.astype("u8"), jc=value.indptr.astype("u8"))
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=column_major(np.frombuffer(value.encode(), "u1"))), "char"
        else:
            node, kind = group.create_dataset(name, data=column_major(value)), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for key, value in arrays.items():
            write(file, key, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_octave_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        for key, value in arrays.items():
            file[f"{key}/type"], file[f"{key}/value"] = np.bytes_("matrix"), column_major(value)


def flattened(arrays, separator):
    for key, value in arrays.items():
        if isinstance(value, dict):
            yield from ((key + separator + name, item) for name, item in flattened(value, separator))
        else:
            yield key, value


def save_h5py(path, arrays, **options):
    with h5py.File(path, "w", **options) as file:
        file.update(flattened(arrays, "/"))


def save_npz(path, arrays, save=np.savez):
    with path.open("wb") as file:
        save(file, **dict(flattened(arrays, ".")))
