"""Recordings as people save them, good and bad."""

import csv
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import shared_file
from savers import save_h5py, save_matlab_73, save_npz, save_octave_hdf5
from scipy.io import loadmat, savemat
from scipy.sparse import csc_matrix

from unfolded_gamp import detect, load_recording, save_recording
from unfolded_gamp.atomic import write_csv
from unfolded_gamp.io import writers


@pytest.fixture
def arrays(recording):
    return {key: np.array(value) for key, value in vars(recording).items() if value is not None}


@pytest.fixture(scope="module")
def clean(original_recording):
    return detect(original_recording, iterations=6)


FORMATS = {
    "npz": save_npz,
    "compressed npz": lambda path, arrays: save_npz(path, arrays, np.savez_compressed),
    "fortran npz": lambda path, arrays: save_npz(path, {k: np.array(v, order="F") for k, v in arrays.items()}),
    "mat v5": lambda path, arrays: savemat(path, arrays, appendmat=False),
    "mat v7": lambda path, arrays: savemat(
        path, {**arrays, "coverage": csc_matrix(arrays["coverage"])}, appendmat=False, do_compression=True
    ),
    "mat v7.3": save_matlab_73,
    "octave hdf5": save_octave_hdf5,
    "h5py": save_h5py,
}


def assert_same(found, clean):
    np.testing.assert_allclose(np.clip(found.llr, -20, 20), np.clip(clean.llr, -20, 20), atol=0.02)
    assert found.scores["edr_counts"] == clean.scores["edr_counts"]
    assert found.scores["nmse_db"] == pytest.approx(clean.scores["nmse_db"], abs=0.01)


@pytest.mark.parametrize("kind", FORMATS)
def test_every_format_is_told_by_content(kind, arrays, clean, tmp_path):
    FORMATS[kind](tmp_path / "recording.dat", arrays)
    assert_same(detect(tmp_path / "recording.dat", iterations=6), clean)
    np.testing.assert_array_equal(load_recording(tmp_path / "recording.dat").channels, arrays["channels"])


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("share", [0.001, 0.4, 0.98])
def test_a_truncated_file_is_refused(kind, share, arrays, refused, tmp_path):
    FORMATS[kind](path := tmp_path / "cut.dat", arrays)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    assert "truncated" in refused("detect", f"input={path}", "output=out.npz")
    assert not Path("out.npz").exists()


def without(arrays, *keys):
    return {key: value for key, value in arrays.items() if key not in keys}


VARIATIONS = {
    "key case": lambda a: {key.title(): value for key, value in a.items()},
    "1x1 scalars": lambda a: {
        **a,
        "p_stay": a["p_stay"].reshape(1, 1),
        "noise_variance": a["noise_variance"].reshape(1, 1),
    },
    "row and column": lambda a: {
        **a,
        "p_active": np.full((1, 210), 0.1),
        "noise_variance": np.full((7, 1), a["noise_variance"]),
    },
    "precision": lambda a: {**a, "received": a["received"].astype(">c16"), "gains": a["gains"].astype(np.float32)},
    "integer logicals": lambda a: {
        **a,
        "coverage": a["coverage"].astype(np.int8),
        "activity": a["activity"].astype(float),
    },
    "extra variables": lambda a: {**a, "notes": np.array([{"a": 1}], dtype=object), "title": "run 3"},
    "decibels": lambda a: {**without(a, "gains"), "gains_dB": 10 * np.log10(a["gains"])},
}


@pytest.mark.parametrize("name", VARIATIONS)
def test_ordinary_variation_gives_the_clean_result(name, arrays, clean, tmp_path):
    save_npz(tmp_path / "in.npz", VARIATIONS[name](arrays))
    assert_same(detect(tmp_path / "in.npz", iterations=6), clean)


@pytest.mark.parametrize("gains_shape", [(-1,), (1, -1), (-1, 1)])
def test_dropped_axes_are_restored(arrays, gains_shape, tmp_path):
    kept = {"received": arrays["received"][:, :1, :, 0], "channels": arrays["channels"][:, :, 0, 0]}
    save_npz(
        tmp_path / "in.npz",
        {**without(arrays, "coverage", "ap_positions"), **kept, "gains": arrays["gains"][:, 0].reshape(gains_shape)},
    )
    found = load_recording(tmp_path / "in.npz", lazy=True)
    assert (found.received.shape, found.gains.shape, found.channels.shape) == ((7, 1, 16, 1), (210, 1), (7, 210, 1, 1))


@pytest.mark.parametrize("name", ["octave_v7_a.mat", "octave_hdf5_a.mat"])
def test_octaves_files_give_the_same_decisions(name):
    expected, found = detect(shared_file("cases/hygamp_dcs_a.npz")), detect(shared_file(f"cases/{name}"))
    assert expected.active.any() and (found.active == expected.active).all()
    assert found.scores["edr_counts"] == expected.scores["edr_counts"]


def spoiled(array, value):
    array = array.copy()
    array.flat[-1] = value
    return array


BAD = {
    "gains is negative at index [209, 6]": lambda a: {**a, "gains": spoiled(a["gains"], -1)},
    "received holds NaN or Inf at index [6, 6, 15, 1]": lambda a: {**a, "received": spoiled(a["received"], np.nan)},
    "pilots holds NaN or Inf": lambda a: {**a, "pilots": spoiled(a["pilots"], np.inf)},
    "channels holds NaN": lambda a: {**a, "channels": spoiled(a["channels"], np.nan)},
    "gains has shape [7, 210]; expected [N=210, U=7]": lambda a: {**a, "gains": a["gains"].T},
    "received has shape [7, 16, 7, 2]; expected [T, U, L=16, M]": lambda a: {
        **a,
        "received": a["received"].swapaxes(1, 2),
    },
    "received is empty": lambda a: {**a, "received": a["received"][:0]},
    "noise_variance has shape [3]": lambda a: {**a, "noise_variance": np.ones(3)},
    "noise_variance must be positive": lambda a: {**a, "noise_variance": -104},
    "p_active must lie strictly between": lambda a: {**a, "p_active": 10},
    "coverage must hold only 0 and 1": lambda a: {**a, "coverage": 2 * a["coverage"]},
    "no link in coverage": lambda a: {**a, "gains": 0 * a["gains"]},
    "is an object array": lambda a: {**a, "gains": a["gains"].astype(object)},
    "has no pilots": lambda a: without(a, "pilots"),
    "both gains and gains_db": lambda a: {**a, "gains_db": a["gains"]},
    "both pilots and Pilots": lambda a: {**a, "Pilots": a["pilots"]},
    "format_version [2]": lambda a: {**a, "format_version": 2},
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_content_is_named_and_harms_no_output(cause, arrays, refused, tmp_path):
    save_npz(tmp_path / "in.npz", BAD[cause](arrays))
    Path("out.npz").write_text("precious")
    assert cause in refused("detect", "input=in.npz", "output=out.npz", "detector.iterations=2")
    assert Path("out.npz").read_text() == "precious"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.npz", "out.npz"]


def test_a_huge_array_is_refused_from_its_header(arrays, refused, tmp_path):
    save_npz(tmp_path / "in.npz", without(arrays, "gains"))
    with zipfile.ZipFile("in.npz", "a") as archive, archive.open("gains.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**6)})
    line = refused("detect", "input=in.npz", "output=out.npz")
    assert "gains" in line and "160,000.0 GB" in line and "limit" in line


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_nothing_is_unpickled(arrays, refused, recording_file, tmp_path):
    save_npz(tmp_path / "trap.npz", {**arrays, "gains": np.array([Trap()], dtype=object)})
    assert "object array" in refused("detect", "input=trap.npz", "output=out.npz")
    torch.save({"unfolded_gamp": Trap()}, "trap.ckpt")
    Path("trap.pkl").write_bytes(pickle.dumps(Trap()))
    for name in ("trap.ckpt", "trap.pkl"):
        assert "plain data" in refused(
            "detect", "input=in.npz", "output=out.npz", "detector=unfolded", f"checkpoint={name}"
        )
    assert not Path("unpickled").exists()


def test_all_outputs_agree(run, recording_file, recording):
    printed = run("detect", "input=in.npz", "output=[out.npz,out.mat,out.csv]", "map=map.png").out
    npz, mat = np.load("out.npz"), loadmat("out.mat")
    for key in ("llr", "active", "links", "estimates"):
        np.testing.assert_array_equal(mat[key], npz[key])
    assert (
        npz["estimates"].shape == (7, recording.coverage.sum(), 2) and recording.coverage[tuple(npz["links"].T)].all()
    )
    header, *rows = csv.reader(Path("out.csv").read_text().splitlines())
    assert header == ["frame_from_0", "user_from_0", "llr"]
    assert [[int(row[0]), int(row[1])] for row in rows] == np.argwhere(npz["active"]).tolist()
    assert f"({(npz['active'] != recording.activity).sum()}/1470)" in printed
    truth = recording.channels[:, npz["links"][:, 0], npz["links"][:, 1]].astype(complex)
    by_frame = (abs(npz["estimates"] - truth) ** 2).sum((1, 2)) / (abs(truth) ** 2).sum((1, 2))
    assert f"NMSE: {np.mean(10 * np.log10(by_frame)):.1f} dB" in printed
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")


def test_own_names_and_overrides(run, arrays, recording, tmp_path):
    renamed = {**without(arrays, "pilots", "received"), "A": arrays["pilots"], "Y": arrays["received"], "p_active": 7}
    savemat(tmp_path / "mine.mat", renamed)
    run("detect", "input=mine.mat", "output=out.npz", "names.pilots=A", "names.received=Y", "p_active=0.1")
    np.testing.assert_allclose(np.load("out.npz")["llr"], detect(recording).llr, rtol=1e-4, atol=1e-3)


def test_a_failed_write_keeps_the_old_file(refused, recording_file, monkeypatch):
    def full_disk(self, target):
        raise OSError(28, "No space left on device")

    Path("out.npz").write_text("precious")
    monkeypatch.setattr(writers.Spool, "write_npy", full_disk)
    assert "No space left" in refused("detect", "input=in.npz", "output=out.npz")
    assert Path("out.npz").read_text() == "precious" and not list(Path().glob(".*"))


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_lazy_recording_can_be_saved_again(recording_file, recording, suffix, tmp_path):
    save_recording(tmp_path / f"copy.{suffix}", load_recording(recording_file, lazy=True))
    np.testing.assert_array_equal(load_recording(tmp_path / f"copy.{suffix}").received, recording.received)


def test_text_stays_text_in_a_csv(tmp_path):
    write_csv(tmp_path / "table.csv", ["name", "value"], [["=1+1", -2.5]])
    assert (tmp_path / "table.csv").read_text().splitlines()[1] == "'=1+1,-2.5"
