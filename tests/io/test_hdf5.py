"""HDF5 files whose values are not where they seem to be."""

import sys
from contextlib import contextmanager
from pathlib import Path
from subprocess import PIPE, Popen

import h5py
import numpy as np
import pytest
from conftest import moderate_recording
from savers import save_h5py

from unfolded_gamp import DetectionWarning, InputError, load_recording

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("error::unfolded_gamp.DetectionWarning")]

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


def test_a_percent_sign_in_a_sources_name(file, tmp_path):
    save_h5py(tmp_path / "load 50%.h5", {"iq": Y})
    virtual(file, ("load 50%%.h5", "iq"))
    with pytest.warns(DetectionWarning, match=r"load 50%\.h5"):
        np.testing.assert_array_equal(list(load(file).received), Y)


def test_a_numbered_series_of_sources(file, tmp_path):
    for block in range(3):
        save_h5py(tmp_path / f"part{block}.h5", {"iq": (block + 1) * Y})
    unlimited, rest = h5py.h5s.UNLIMITED, Y.shape[1:]
    space = h5py.h5s.create_simple((0, *rest), (unlimited, *rest))
    space.select_hyperslab((0, 0, 0, 0), (unlimited, 1, 1, 1), (len(Y), 1, 1, 1), Y.shape)
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_virtual(space, b"part%b.h5", b"iq", h5py.h5s.create_simple(Y.shape))
    h5py.h5d.create(file.id, b"received", h5py.h5t.py_create(Y.dtype), space, dcpl=properties).close()
    with pytest.warns(DetectionWarning, match=r"part0\.h5 and 2 more"):
        np.testing.assert_array_equal(list(load(file).received), np.concatenate([Y, 2 * Y, 3 * Y]))


WRITER = """
import sys, h5py
with h5py.File("live.h5", "w", libver="latest") as live, h5py.File("plain.h5") as plain:
    live.update({name: plain[name][()] for name in ("pilots", "gains")})
    frames = plain["received"][()]
    stored = live.create_dataset("received", data=frames, maxshape=(None, *frames.shape[1:]))
    if sys.argv[1] == "swmr":
        live.swmr_mode = True
    while not live.flush() and not print(flush=True) and sys.stdin.readline():
        stored.resize(len(stored) + 1, 0)
"""


@contextmanager
def writer(folder, mode):
    """Another process that holds live.h5 open. What this yields makes it add a frame."""
    save_h5py(folder / "plain.h5", {"pilots": TRUE.pilots, "gains": TRUE.gains, "received": Y})
    with Popen([sys.executable, "-c", WRITER, mode], cwd=folder, stdin=PIPE, stdout=PIPE, bufsize=0) as process:
        process.stdout.readline()
        yield lambda: (process.stdin.write(b"\n"), process.stdout.readline())


def test_a_file_that_a_single_writer_holds_is_read_as_it_was_when_opened(file, tmp_path):
    virtual(file, ("live.h5", "received"))
    with writer(tmp_path, "swmr") as add_frame:
        with pytest.warns(DetectionWarning, match=r"live\.h5"):
            np.testing.assert_array_equal(list(load(file).received), Y)
        found = load_recording(tmp_path / "live.h5", lazy=True)
        add_frame()
        np.testing.assert_array_equal(list(found.received), Y)
        assert load_recording(tmp_path / "live.h5").n_frames == len(Y) + 1


def test_a_file_that_any_other_writer_holds_is_refused(tmp_path):
    with writer(tmp_path, "plain"), pytest.raises(InputError, match="open for writing; close it there"):
        load_recording(tmp_path / "live.h5")
