"""HDF5 files whose values are not where they seem to be."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from conftest import moderate_recording
from savers import save_h5py

from unfolded_gamp import DetectionWarning, InputError, load_recording

pytestmark = pytest.mark.filterwarnings("error::unfolded_gamp.DetectionWarning")

TRUE = moderate_recording(0, users=11, length=7)
Y = TRUE.received


@pytest.fixture
def file(tmp_path):
    """Open for writing, with all but received."""
    save_h5py(tmp_path / "raw.h5", {"capture": {"iq": Y, "floor": 0.25}})
    with h5py.File(tmp_path / "in.h5", "w") as opened:
        opened.update(pilots=TRUE.pilots, gains=TRUE.gains)
        yield opened


def load(file, **options):
    path = file.filename
    file.close()
    return load_recording(path, lazy=True, **options)


def virtual(file, *sources):
    layout = h5py.VirtualLayout((len(sources) * len(Y), *Y.shape[1:]), Y.dtype)
    for number, (path, name) in enumerate(sources):
        layout[number * len(Y) : (number + 1) * len(Y)] = h5py.VirtualSource(path, name, Y.shape)
    file.create_virtual_dataset("received", layout)


def test_links_are_followed_and_other_files_are_named(file):
    file["received"] = h5py.ExternalLink("raw.h5", "capture/iq")
    file["levels/thermal"], file["noise_variance"] = 0.5, h5py.SoftLink("/levels/thermal")
    file["unused"] = h5py.ExternalLink("gone.h5", "x")
    with pytest.warns(DetectionWarning, match=r"received in .* from another file: .*raw\.h5"):
        found = load(file)
    np.testing.assert_array_equal(list(found.received), Y)
    assert found.noise_variance == 0.5


@pytest.mark.parametrize(
    "link", [h5py.ExternalLink("gone.h5", "x"), h5py.SoftLink("/gone"), h5py.SoftLink("/noise_variance")]
)
def test_a_broken_link_is_not_dropped_in_silence(file, link):
    file["received"], file["noise_variance"] = Y, link
    with pytest.raises(InputError, match=f"noise_variance .* link to {link.path}"):
        load(file)


def test_a_virtual_dataset_names_its_sources(file):
    file["own"] = 2 * Y
    virtual(file, ("raw.h5", "capture/iq"), (".", "own"))
    with pytest.warns(DetectionWarning, match=r"from another file: .*raw\.h5$"):
        np.testing.assert_array_equal(list(load(file).received), np.concatenate([Y, 2 * Y]))


@pytest.mark.parametrize("source", [("gone.h5", "capture/iq"), ("raw.h5", "gone"), ("raw.h5", "capture/floor")])
def test_a_lost_source_is_not_read_as_zeros(file, source):
    virtual(file, ("raw.h5", "capture/iq"), source)
    with pytest.raises(InputError, match=f"source, {source[1]} in {source[0]}, is (missing|too short)"):
        load(file)


def test_external_storage_that_is_cut_is_not_read_as_zeros(file, tmp_path):
    (tmp_path / "iq.bin").write_bytes(Y.tobytes()[:-16])
    file.create_dataset("received", Y.shape, Y.dtype, external=[(str(tmp_path / "iq.bin"), 0, Y.nbytes)])
    with pytest.raises(InputError, match=r"iq\.bin, which is missing or too short"):
        load(file)


@pytest.mark.parametrize("size", [512, 4096, 2**16])
def test_any_user_block(tmp_path, size):
    save_h5py(tmp_path / "in.h5", {"pilots": TRUE.pilots, "gains": TRUE.gains, "received": Y}, userblock_size=size)
    np.testing.assert_array_equal(load_recording(tmp_path / "in.h5").received, Y)


def test_a_missing_filter_is_not_called_damage(file):
    stored = file.create_dataset(
        "received", Y.shape, Y.dtype, chunks=Y.shape, compression=300, allow_unknown_filter=True
    )
    stored.id.write_direct_chunk((0, 0, 0, 0), b"compressed")
    with pytest.raises(InputError, match="filter 300, which is not installed"):
        load(file)


def test_a_group_that_holds_itself(file):
    path, group = Path(file.filename), file.create_group("loop")
    file["received"] = Y
    group.update({f"g{number}": group for number in range(40)})
    np.testing.assert_array_equal(list(load(file).received), Y)
    for name, cause in (("loop", "more than 3 deep"), ("loop.g1.g2.Y", "holds only")):
        with pytest.raises(InputError, match=cause):
            load_recording(path, {"received": name})


@pytest.mark.parametrize("written", [0, 4])
def test_frames_that_were_never_written_are_refused(file, written):
    stored = file.create_dataset("received", (10**9, *Y.shape[1:]), Y.dtype, chunks=(1, *Y.shape[1:]))
    stored[:written] = Y[:written]
    with pytest.raises(InputError, match=f"1,000,000,000 frames, but only about {written} were ever written"):
        load(file)


def test_a_few_unwritten_frames_are_missing_data(file):
    file.create_dataset("received", (10, *Y.shape[1:]), Y.dtype, chunks=(1, *Y.shape[1:]))[:4] = Y
    assert [frame.any() for frame in load(file).received] == [True] * 4 + [False] * 6
