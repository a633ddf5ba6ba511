"""Long arrays in .mat files, and what overwriting keeps."""

import os
import stat
import tracemalloc

import numpy as np
import pytest
from scipy.io import loadmat, whosmat

from unfolded_gamp.atomic import replacing
from unfolded_gamp.io import mat_writer
from unfolded_gamp.io.writers import Spool, write_arrays

pytestmark = pytest.mark.quick


def spooled(folder, array):
    spool = Spool(folder)
    spool.extend(array)
    return spool


@pytest.mark.parametrize("shape", [(37,), (37, 1), (1, 5, 3), (37, 5, 3, 2), (3, 201)])
def test_a_spool_becomes_the_same_mat_variable(tmp_path, monkeypatch, shape):
    monkeypatch.setattr(mat_writer, "_BLOCK_BYTES", 2048)
    real, imag = 100 * np.random.default_rng(0).normal(size=(2, *shape))
    arrays = {"a": real > 0, "bb": np.float32(real), "complex64": np.complex64(real + 1j * imag), "z": real + 1j * imag}
    write_arrays(tmp_path / "out.mat", {**{key: spooled(tmp_path, value) for key, value in arrays.items()}, "s": "x"})
    found = loadmat(tmp_path / "out.mat")
    for key, value in arrays.items():
        np.testing.assert_array_equal(found[key], value if value.ndim > 1 else value[:, None])
    classes = {name: kind for name, _, kind in whosmat(tmp_path / "out.mat")}
    assert classes == {"a": "logical", "bb": "single", "complex64": "single", "z": "double", "s": "char"}


def test_memory_for_a_mat_does_not_grow_with_the_frames(tmp_path, monkeypatch):
    monkeypatch.setattr(mat_writer, "_BLOCK_BYTES", 2**17)
    spool = spooled(tmp_path, np.ones((1000, 250, 4), np.complex64))
    tracemalloc.start()
    write_arrays(tmp_path / "out.mat", {"estimates": spool})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6 and (tmp_path / "out.mat").stat().st_size > 8e6


@pytest.mark.skipif(os.name != "posix", reason="the permissions are POSIX's")
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440])
def test_overwriting_keeps_the_permissions(tmp_path, mode):
    path = tmp_path / "out.csv"
    path.write_text("old")
    path.chmod(mode)
    with replacing(path) as temporary:
        temporary.write_text("new")
        assert not temporary.stat().st_mode & 0o077
    assert path.read_text() == "new" and stat.S_IMODE(path.stat().st_mode) == mode
