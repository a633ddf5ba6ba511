"""Workspaces as scripts leave them: other axes, cells, structs and variables that are none of ours."""

import re
import shutil
import struct
import subprocess
from itertools import permutations

import numpy as np
import pytest
from conftest import moderate_recording
from drawn import draw, random_pilots
from savers import cell, save_h5py, save_matlab_7, save_matlab_73, save_npz, struct_array
from scipy.io import savemat
from scipy.sparse import csc_matrix

from unfolded_gamp import DetectionWarning, InputError, load_recording
from unfolded_gamp.io.containers import StoredFrames

pytestmark = pytest.mark.filterwarnings("error::unfolded_gamp.DetectionWarning")

MATLAB = {"v7": save_matlab_7, "v7.3": save_matlab_73}
FORMATS = {
    **MATLAB,
    "h5py": save_h5py,
    "npz": save_npz,
    "fortran npz": lambda path, arrays: save_npz(path, arrays, save_in_fortran_order),
}
T, U, L, M, N = 5, 3, 7, 2, 11
TRUE = moderate_recording(0, users=N, aps=U, length=L, antennas=M, frames=T)
A, Y, GAINS = TRUE.pilots, TRUE.received, TRUE.gains
PLAIN = {"pilots": A, "received": Y, "gains": GAINS}
ACTIVITY = np.random.default_rng(0).random((T, N)) < 0.3


def save_in_fortran_order(file, **arrays):
    np.savez(file, **{key: np.array(value, order="F") for key, value in arrays.items()})


@pytest.fixture
def load(tmp_path):
    def saved_and_loaded(arrays, save=save_matlab_7, **options):
        save(tmp_path / "in.dat", arrays)
        return load_recording(tmp_path / "in.dat", **{"lazy": True, **options})

    return saved_and_loaded


def assert_holds(recording, **expected):
    for key, value in expected.items():
        found = getattr(recording, key)
        np.testing.assert_array_equal(np.stack(list(found)) if isinstance(found, StoredFrames) else found, value, key)


def lines_in(message):
    """Each alternative in a message, as `axes`."""
    advice = re.split(r"It would fit with|which of these it is:", str(message))[1]
    return [
        {key: order.split(",") for key, order in re.findall(r"axes\.(\w+)=\[(.*?)\]", text)}
        for text in advice.split(" or ")
    ]


@pytest.mark.parametrize("kind", FORMATS)
def test_every_order_of_axes_is_read(load, kind):
    for order in permutations(range(4)):
        arrays = {"pilots": A.T, "received": Y.transpose(order).copy(), "gains": GAINS.T, "activity": ACTIVITY.T}
        axes = {"pilots": "NL", "received": ["TULM"[at] for at in order], "gains": "[U,N]", "activity": "n, t"}
        found = load(arrays, FORMATS[kind], axes=axes)
        assert_holds(found, **PLAIN, activity=ACTIVITY)
        in_file = {"v7": False, "npz": order[0] == 0, "fortran npz": order[-1] == 0}.get(kind, True)
        assert isinstance(found.received, StoredFrames) == in_file


@pytest.mark.parametrize("kind", FORMATS)
def test_a_merged_axis_has_its_first_letter_slowest(load, kind):
    side_by_side = np.stack([np.hstack(list(frame)) for frame in Y], axis=2)
    assert_holds(load({**PLAIN, "received": side_by_side}, FORMATS[kind], axes={"received": ["L", "UM", "T"]}), **PLAIN)
    in_sequence = np.concatenate(list(Y), axis=1)
    assert_holds(load({**PLAIN, "received": in_sequence}, FORMATS[kind], axes={"received": ["U", "TL", "M"]}), **PLAIN)


@pytest.mark.parametrize("seed", range(40))
def test_a_misfit_is_told_the_lines_that_fit_and_is_never_guessed(load, seed):
    random = np.random.default_rng(seed)
    frames, aps, antennas = (int(random.choice([1, size, size])) for size in (T, U, M))
    true = {**PLAIN, "received": Y[:frames, :aps, :, :antennas], "gains": GAINS[:, :aps]}
    stored = {key: value.transpose(random.permutation(value.ndim)).squeeze() for key, value in true.items()}
    save = list(FORMATS.values())[seed % len(FORMATS)]
    try:
        readings = [load(stored, save, lazy=False)]
    except InputError as error:
        readings = [load(stored, save, lazy=False, axes=axes) for axes in lines_in(error)]
    assert any(all(np.array_equal(getattr(found, key), true[key]) for key in true) for found in readings)


def test_the_truth_narrows_the_lines(load):
    arrays = {**PLAIN, "received": Y[:, 0].transpose(1, 2, 0), "gains": GAINS[:, 0]}
    with pytest.raises(InputError) as error:
        load(arrays)
    assert lines_in(error.value) == [{"received": list("LMT")}, {"received": list("LTM")}]
    with pytest.raises(InputError) as error:
        load({**arrays, "activity": ACTIVITY.T})
    assert lines_in(error.value) == [{"received": list("LMT"), "activity": list("NT")}]


@pytest.mark.parametrize(
    ("axes", "cause"),
    [
        ({"received": "LMT"}, "leaves out U=3"),
        ({"received": "ULMT"}, "or axes.received=[T,U,L,M]"),
        ({"received": "LKM"}, "received has no axis K"),
        ({"received": "LMM"}, "names M too often"),
        ({"gains_db": "TN"}, "gains_db has no axis T"),
        ({"recieved": "LM"}, "is not one of"),
        ("LMT", "as in axes.received="),
    ],
)
def test_wrong_axes_are_named(load, axes, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        load(PLAIN, axes=axes)


CELLS = {
    "per frame": (cell(Y), "TULM"),
    "column per AP": (cell(Y.transpose(1, 2, 3, 0)).T, "ULMT"),
    "two-dimensional": (cell(Y, 2), "TULM"),
    "two-dimensional, turned": (cell(Y, 2).T, "UTLM"),
    "nested": (cell(cell(Y, 2)[:, None]), "TULM"),
}


@pytest.mark.parametrize("kind", MATLAB)
@pytest.mark.parametrize("layout", CELLS)
def test_a_cells_index_comes_first(load, kind, layout):
    received, order = CELLS[layout]
    arrays = {**PLAIN, "received": received, "gains": cell(GAINS.T), "noise_variance": cell(TRUE.noise_variance)}
    found = load(arrays, MATLAB[kind], axes={"received": order, "gains": "UN"})
    assert_holds(found, **PLAIN, noise_variance=TRUE.noise_variance)


@pytest.mark.parametrize("kind", MATLAB)
def test_a_struct_array_is_a_cell_of_its_fields(load, kind):
    arrays = {"pilots": A, "ap": struct_array(Y=Y.swapaxes(0, 1), beta=GAINS.T, site="abc")}
    found = load(
        arrays, MATLAB[kind], names={"received": "ap.Y", "gains": "ap.beta"}, axes={"received": "UTLM", "gains": "UN"}
    )
    assert_holds(found, **PLAIN)


def test_numbered_members_are_a_cell_in_numerical_order(load):
    users = {f"user{number + 1}": row for number, row in enumerate(GAINS)}
    assert_holds(load({**PLAIN, "gains": users}, save_h5py), **PLAIN)


@pytest.mark.parametrize("kind", FORMATS)
def test_fields_are_found_at_any_depth(load, kind):
    arrays = {"A": A, "a": 3, "run": {"Y": Y, "note": "first", "par": {"b": {"c": {"d": {"Beta": GAINS, "s": 0.5}}}}}}
    names = {"pilots": "A", "received": "run/Y", "gains": "run.par.b.c.d.beta", "noise_variance": "run.par.b.c.d.s"}
    assert_holds(load(arrays, FORMATS[kind], names=names), **PLAIN, noise_variance=0.5)
    for name, cause in (
        ("run.Z", r"holds only run.Y \[5, 3, 7, 2\]"),
        ("run", "run.Y|name a field"),
        ("run.note", "text"),
    ):
        with pytest.raises(InputError, match=cause):
            load(arrays, FORMATS[kind], names={**names, "received": name})


@pytest.mark.parametrize("save", [save_npz, save_h5py])
def test_a_record_array_is_a_struct(load, save):
    par = np.array((GAINS, 0.5), [("beta", float, (N, U)), ("sigma2", float)])
    counts = np.rec.fromarrays([np.int16(100 * Y.real), np.int16(100 * Y.imag)], names=["I", "Q"])
    found = load({"pilots": A, "received": counts, "par": par}, save, names={"gains": "par.beta"})
    assert_holds(found, gains=GAINS, received=counts["I"] + 1j * counts["Q"])


@pytest.mark.parametrize("kind", MATLAB)
def test_matlabs_classes_and_habits(load, kind):
    places = np.arange(U) + 1j * np.arange(U, 0, -1)
    arrays = {
        "pilots": csc_matrix((A.real > 0).astype(float)),
        "Pilots": L,
        "received": Y.astype(np.complex64),
        "gains_dB": np.full((N, U), -20, np.int16),
        "gains": np.full((N, U), 0.01),
        "coverage": csc_matrix(TRUE.coverage),
        "ap_positions": places,
        "format_version": "draft",
    }
    assert_holds(
        load(arrays, MATLAB[kind]),
        pilots=A.real > 0,
        received=Y.astype(np.complex64),
        gains=arrays["gains"],
        coverage=TRUE.coverage,
        ap_positions=np.column_stack([places.real, places.imag]),
    )
    assert_holds(load({**PLAIN, "gains": 2}, MATLAB[kind]), gains=np.full((N, U), 2))


@pytest.mark.parametrize("kind", MATLAB)
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("channels", 4),
        ("channels", np.array([1, 6, 11])),
        ("Coverage", 500),
        ("activity", "bursty"),
        ("covariances", {"model": "one-ring"}),
        ("noise_variance", "auto"),
        ("ap_positions", np.ones((U, 5))),
    ],
)
def test_an_optional_key_that_means_something_else_is_skipped(load, kind, name, value):
    with pytest.warns(DetectionWarning, match=f"{name} in .* not used as {name.lower()}"):
        assert getattr(load({**PLAIN, name: value}, MATLAB[kind]), name.lower()) is None
    with pytest.raises(InputError, match=f"(?i){name}"):
        load({**PLAIN, name: value}, MATLAB[kind], names={name.lower(): name})


@pytest.mark.parametrize("coverage", [np.ones((N, U + 1)), GAINS])
def test_an_optional_matrix_that_is_wrong_is_refused_with_a_way_out(load, coverage):
    with pytest.raises(InputError, match=r"names\.coverage=none"):
        load({**PLAIN, "coverage": coverage})
    assert load({**PLAIN, "coverage": coverage}, names={"coverage": "none"}).coverage is None


def with_matlab_object(kind):
    """A saver that adds ``note``, as MATLAB stores a string or a table, and a struct ``par`` with another."""

    def element(code, data):
        return struct.pack("=II", code, len(data)) + data + bytes(-len(data) % 8)

    def matrix(array_class, *parts):
        return element(14, element(6, struct.pack("=II", array_class, 0)) + b"".join(parts))

    handle = matrix(13, element(5, struct.pack("=ii", 6, 1)), element(1, b""), element(6, bytes(24)))
    note, field = (
        matrix(17, *(element(1, text) for text in (name, b"MCOS", kind.encode())), handle) for name in (b"note", b"")
    )
    scalar = element(5, struct.pack("=ii", 1, 1))
    half = matrix(6, scalar, element(1, b""), element(9, struct.pack("=d", 0.5)))
    fields = struct.pack("=Ii", 4 << 16 | 5, 8) + element(1, b"label\0\0\0sigma2\0\0")
    par = matrix(2, scalar, element(1, b"par"), fields, field, half)

    def save(path, arrays):
        save_matlab_7(path, arrays)
        content = path.read_bytes()
        path.write_bytes(content[:128] + note + par + content[128:])

    return save


@pytest.mark.parametrize("kind", ["string", "table", "datetime"])
def test_a_matlab_object_matters_only_when_it_is_needed(load, kind):
    found = load(PLAIN, with_matlab_object(kind), names={"noise_variance": "par.sigma2"})
    assert_holds(found, **PLAIN, noise_variance=0.5)
    for name in ("note", "par.label", "note.column"):
        with pytest.raises(InputError, match=f"{name.removesuffix('.column')} in .* is of MATLAB class {kind}"):
            load(PLAIN, with_matlab_object(kind), names={"gains": name})


def test_a_cell_of_one_item_keeps_its_axis(load):
    square = Y[:1, 0, :M]
    found = load({"pilots": A[:M], "received": cell(square), "gains": 1}, axes={"received": ["T L M"]})
    assert_holds(found, received=square[:, None])


def test_cells_of_unequal_shape_are_named(load):
    ragged = cell(Y)
    ragged[0, 2] = Y[2, :, :-1]
    with pytest.raises(InputError, match=re.escape("differ in shape, [3, 7, 2] and [3, 6, 2]")):
        load({**PLAIN, "received": ragged})


def test_decibels(load):
    decibels = 10 * np.log10(GAINS)
    decibels[3, 1] = -np.inf
    found = load({"pilots": A, "received": Y, "gains_db": decibels.T}, axes={"gains": "UN"}, noise_variance_db=-20)
    assert found.gains[3, 1] == 0 and found.gains[4, 1] == pytest.approx(GAINS[4, 1]) and found.noise_variance == 0.01
    decibels[3, 1] = np.nan
    with pytest.raises(InputError, match=r"gains_db holds NaN at index \[3, 1\].* -Inf where there is no link"):
        load({"pilots": A, "received": Y, "gains_db": decibels})


@pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not installed")
def test_octaves_own_cells_structs_and_sparse_matrices(tmp_path):
    script = """load('in.mat'); Y = cell(5, 3);
        for t = 1:5, for u = 1:3, Y{t, u} = squeeze(received(t, u, :, :)); end, end
        for u = 1:3, ap(u).beta = gains(:, u); ap(u).site = 'roof'; end
        par.noise.db = -10:-10:-30; par.label = 'x'; C = sparse(gains > 0.5);
        for flag = {'-v6', '-v7', '-hdf5'}, save(flag{1}, ['out' flag{1}], 'pilots', 'Y', 'ap', 'par', 'C'); end"""
    save_matlab_7(tmp_path / "in.mat", PLAIN)
    subprocess.run(["octave", "--no-gui", "--quiet", "--norc", "--eval", script], check=True, timeout=100, cwd=tmp_path)
    names = {"received": "Y", "gains": "ap.beta", "noise_variance_db": "par.noise.db", "coverage": "C"}
    for flag in ("-v6", "-v7", "-hdf5"):
        found = load_recording(tmp_path / f"out{flag}", names, axes={"gains": "UN"}, lazy=True)
        assert_holds(found, **PLAIN, coverage=GAINS > 0.5)
        np.testing.assert_allclose(found.noise_variance, [0.1, 0.01, 0.001])


# The frames, the APs, and `received` [T, U, L, M] as scripts in this field hold it.
LAYOUTS = {
    "[L, M]": (1, 1, lambda received: received[0, 0]),
    "[L, M, T]": (5, 1, lambda received: received[:, 0].transpose(1, 2, 0)),
    "[L, M, U]": (1, 3, lambda received: received[0].transpose(1, 2, 0)),
    "[L, UM]": (1, 3, lambda received: np.hstack(list(received[0]))),
    "a cell for each AP": (1, 3, lambda received: cell(received[0])),
}


@pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_scripts_layout_runs_with_the_lines_that_it_is_told(layout, run, refused, tmp_path):
    frames, aps, stored = LAYOUTS[layout]
    true = draw(random_pilots(24, 60), 300, [0.1] * frames, antennas=4, aps=aps)
    arrays = {"pilots": true.pilots, "received": stored(true.received), "gains": true.gains.T}
    save_matlab_7(tmp_path / "in.mat", {**arrays, "activity": true.activity.T, "noise_variance": 1, "p_active": 0.1})
    command = ("detect", "input=in.mat", "output=out.npz")
    lines = refused(*command).split("It would fit with ")[1].split()
    assert re.search(r"EDR: .*\(0/", run(*command, *lines).out)
    assert true.activity.any() and np.array_equal(np.load("out.npz")["active"], true.activity)


@pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
def test_names_and_axes_serve_the_commands(run, tmp_path):
    par = {"beta": GAINS.T, "sigma2": TRUE.noise_variance}
    save_matlab_7(tmp_path / "mine.mat", {"A": A, "Y": cell(Y.transpose(1, 2, 3, 0)), "par": par, "p_stay": 0.9})
    save_npz(tmp_path / "plain.npz", {**PLAIN, "noise_variance": TRUE.noise_variance, "p_stay": 0.9})
    lines = ["names.pilots=A", "names.received=Y", "names.gains=par.beta", "names.noise_variance=par.sigma2"]
    lines += ["axes.received=[U,L,M,T]", "axes.gains=[U,N]"]
    run("detect", "input=mine.mat", "output=a.npz", "p_active=0.2", *lines)
    run("detect", "input=plain.npz", "output=b.npz", "p_active=0.2")
    np.testing.assert_allclose(np.load("a.npz")["llr"], np.load("b.npz")["llr"], atol=1e-4)
    run(
        "simulate", "scenario=recording", "scenario.recording=mine.mat", "scenario.p_active=0.2", "output=c.npz", *lines
    )
    assert_holds(load_recording("c.npz"), pilots=A, gains=GAINS)


def test_a_sparse_logical_matrix_that_is_marked_as_full(tmp_path):
    """Octave writes them so."""
    path, coverage = tmp_path / "in.mat", np.random.default_rng(0).random((N, U)) < 0.5
    savemat(path, {"coverage": csc_matrix(coverage), **PLAIN})
    stored = bytearray(path.read_bytes())
    assert stored[144] == 5  # the first variable's class: sparse
    stored[144] = 9
    path.write_bytes(stored)
    assert_holds(load_recording(path), coverage=coverage)
