"""What radios save: I and Q as real numbers, no gains, a pilot correlation, and symbols past the pilot's end."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from conftest import moderate_recording
from savers import save_h5py
from scipy.io import savemat

import unfolded_gamp as ug

pytestmark = pytest.mark.filterwarnings("error::unfolded_gamp.DetectionWarning")
TRUE = moderate_recording(0, users=11, length=7, antennas=5)
A, Y = TRUE.pilots, TRUE.received
LAGS = np.subtract.outer(range(7), range(7))
CORRELATION = 1 / (1 + 0.2j * LAGS)
SAVERS = {"npz": lambda path, arrays: np.savez(path, **arrays), "mat": savemat, "h5": save_h5py}


@pytest.fixture(params=SAVERS)
def load(request, tmp_path):
    def saved_and_loaded(arrays, *names, **options):
        path = tmp_path / f"in.{request.param}"
        SAVERS[request.param](path, {"pilots": A, "received": Y, "gains": TRUE.gains, **arrays})
        return ug.load_recording(path, *names, lazy=True, **options)

    return saved_and_loaded


def parts(values, axis=-1):
    return np.stack([values.real, values.imag], axis)


@pytest.mark.parametrize(
    ("stored", "axes"),
    [
        (parts(Y), "T,U,L,M,C"),
        (parts(Y, 0), "C,T,U,L,M"),
        (parts(Y.transpose(2, 3, 1, 0), 2), "L,M,C,U,T"),
        (parts(Y, 3).reshape(4, 3, 14, 5), "T,U,LC,M"),
        (parts(Y, 2).reshape(4, 3, 14, 5), "T,U,CL,M"),
    ],
)
def test_i_and_q_along_an_axis(load, stored, axes):
    found = load({"received": stored, "pilots": parts(A)}, axes={"received": axes, "pilots": "L,N,C"})
    np.testing.assert_array_equal(list(found.received), Y)
    np.testing.assert_array_equal(found.pilots, A)


def test_i_and_q_in_two_variables_and_in_integers(load):
    counts = (1000 * Y).round()
    arrays = {"I": counts.real.astype(np.int16), "Q": counts.imag.astype(np.int16), "re": A.real, "im": A.imag}
    found = load({**arrays, "pilots": 7}, {"received": ["i", "Q"], "pilots": "re,im"})
    np.testing.assert_array_equal(list(found.received), counts)
    np.testing.assert_array_equal(found.pilots, A)


@pytest.mark.parametrize(
    ("arrays", "expected"),
    [
        ({"received": parts(Y[..., 0])}, Y[..., :1]),
        ({"received": parts(Y[:2])}, Y[:2]),
        ({"received": parts(Y, 0), "pilots": parts(A)}, Y),
    ],
)
def test_an_unexplained_axis_of_two_gets_advice_that_works(load, arrays, expected):
    with pytest.raises(ug.InputError, match=r"names\.received=\[I,Q\]") as refusal:
        load(arrays)
    found = load(arrays, axes=dict(re.findall(r"axes\.(\w+)=\[(.*?)\]", str(refusal.value))))
    np.testing.assert_array_equal(list(found.received), expected)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"names": {"received": ["I", "re"]}}, "I has shape"),
        ({"names": {"received": ["I", "received"]}}, "must be real"),
        ({"names": {"received": ["I", "gone"]}}, "names.received=gone"),
        ({"names": {"gains": ["re", "re"]}}, "only I and Q of a complex array"),
        ({"axes": {"received": "T,U,L,C"}}, "is complex"),
        ({"axes": {"gains": "N,C"}}, "has no axis C"),
    ],
)
def test_parts_that_are_none(load, options, cause):
    with pytest.raises(ug.InputError, match=cause):
        load({"I": Y.real, "re": A.real}, **options)


def test_real_samples_are_never_taken_in_silence(load):
    with pytest.warns(ug.DetectionWarning, match="received is real"):
        load({"received": Y.real})


def test_a_sigmf_capture_is_sent_to_the_recipe(refused):
    assert "SigMF of docs/data.md" in refused("detect", "input=capture.sigmf-meta", "output=o.npz")


def test_a_pilot_correlation_keeps_its_orientation(load):
    np.testing.assert_array_equal(load({"C": CORRELATION}, {"pilot_correlation": "C"}).pilot_correlation, CORRELATION)


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (np.eye(6), r"pilot_correlation has shape \[6, 6\]; expected \[L=7, L=7\]"),
        (CORRELATION[0], "pilot_correlation has shape"),
        (np.where(LAGS, -0.5, 1), "not positive semidefinite"),
        (np.triu(CORRELATION), "not Hermitian"),
    ],
)
def test_a_matrix_that_is_no_correlation(load, matrix, cause):
    with pytest.raises(ug.InputError, match=cause):
        load({"pilot_correlation": matrix})


def test_late_symbols_need_max_delay(load):
    longer = np.concatenate([Y, Y[:, :, :2]], 2)
    for too_little in (None, 1):
        with pytest.raises(ug.InputError, match="say max_delay=2"):
            load({"received": longer}, max_delay=too_little)
    found = load({"received": longer.transpose(2, 3, 1, 0), "max_delay": 1e-6}, axes={"received": "LMUT"}, max_delay=3)
    np.testing.assert_array_equal(list(found.received), longer)
    assert found.max_delay == 3 and load({"max_delay": 1e-6}).max_delay is None


@pytest.mark.parametrize("name", ["r.npz", "r.mat"])
def test_what_an_older_release_would_ignore_raises_the_version(tmp_path, name):
    late = replace(TRUE, received=np.concatenate([Y, Y[:, :, :1]], 2), max_delay=2, pilot_correlation=CORRELATION)
    ug.save_recording(tmp_path / name, replace(late, surveyed=True))
    np.testing.assert_equal(vars(ug.load_recording(tmp_path / name)), vars(late))
    for recording, version in ((TRUE, 1), (late, 2)):
        ug.save_recording(tmp_path / "v.npz", recording)
        assert np.load(tmp_path / "v.npz")["format_version"] == version


def test_a_stored_delay_that_was_edited(load):
    assert [load({"format_version": 2, "max_delay": delay}).max_delay for delay in (2.0, [])] == [2, None]
    for delay in (1.5, np.nan, np.inf, 1j, [1, 2]):
        with pytest.raises(ug.InputError, match="must be one whole number of symbols"):
            load({"format_version": 2, "max_delay": delay})


@pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
def test_a_file_without_gains_is_offered_a_way_that_helps(run, refused):
    recording = ug.simulate("small", 64, tiers=1, users_per_cell=60, pilot_length=24, antennas=2, p_stay=0.6)
    np.savez("in.npz", **{key: getattr(recording, key) for key in ("pilots", "received", "noise_variance")})
    before = Path("in.npz").read_bytes()
    assert "gain_scale_db=learn" in refused("detect", "input=in.npz", "output=o.npz")
    assert "all links get the same" in run("detect", "input=in.npz", "output=one.npz", "gain_scale_db=learn").err
    run("survey", "input=in.npz", "output=site.npz", "gain_scale_db=learn")
    run("detect", "input=in.npz", "output=own.npz", "survey=site.npz")
    one, own = ((np.load(name)["active"] != recording.activity).sum() for name in ("one.npz", "own.npz"))
    assert own < one < recording.activity.sum() / 2 and Path("in.npz").read_bytes() == before
