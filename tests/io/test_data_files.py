"""Data, codes, modulation and bits in files, and variables that only have their names."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
import torch
from conftest import TINY, TINY_OVERRIDES, moderate_recording, shared_file
from savers import cell, save_h5py, save_matlab_7, save_matlab_73, save_npz

import unfolded_gamp as ug
from unfolded_gamp import DetectionWarning, InputError, load_recording
from unfolded_gamp.io.containers import StoredFrames
from unfolded_gamp.io.recordings import as_recording

FORMATS = {"v7": save_matlab_7, "v7.3": save_matlab_73, "h5py": save_h5py, "npz": save_npz}
T, U, L, M, N, J, S = 5, 3, 7, 2, 11, 4, 6
RANDOM = np.random.default_rng(0)
TRUE = moderate_recording(0, users=N, aps=U, length=L, antennas=M, frames=T)
PLAIN = {"pilots": TRUE.pilots, "received": TRUE.received, "gains": TRUE.gains}
DATA = RANDOM.normal(size=(T, U, J * S, M, 2)) @ [1, 1j]
CODES = np.exp(2j * np.pi * RANDOM.random((S, N)))
BITS = RANDOM.random((T, N, 2 * J)) < 0.5
SENT = {"data": DATA, "spreading": CODES, "modulation": "qpsk", "bits": BITS}


@pytest.fixture
def load(tmp_path):
    def saved_and_loaded(changes, save=save_npz, base=PLAIN | SENT, **options):
        save(tmp_path / "in.dat", {key: value for key, value in (base | changes).items() if value is not None})
        return load_recording(tmp_path / "in.dat", lazy=True, **options)

    return saved_and_loaded


def assert_holds(recording, **changes):
    for key, value in (SENT | changes).items():
        found = getattr(recording, key)
        found = np.stack(list(found)) if isinstance(found, StoredFrames) else found
        assert np.shape(found) == np.shape(value), key
        np.testing.assert_array_equal(found, value, key)


def assert_no_data(recording):
    assert recording.data is recording.spreading is recording.modulation is recording.bits is None
    assert recording.received.shape == (T, U, L, M)


def parts(values):
    return np.stack([values.real, values.imag], -1)


@pytest.mark.quick
@pytest.mark.parametrize("kind", FORMATS)
def test_every_format_holds_data(load, kind):
    recording = load({"bits": BITS.astype(float)}, FORMATS[kind])
    assert_holds(recording)
    assert isinstance(recording.data, StoredFrames) == isinstance(recording.bits, StoredFrames) == (kind != "v7")


@pytest.mark.parametrize("kind", FORMATS)
def test_the_keys_may_be_fields_of_a_struct_called_data(load, kind):
    struct = {"Y": TRUE.received, "D": DATA, "codes": CODES, "mod": "QPSK", "b": BITS}
    names = {"received": "data.Y", "data": "data.D", "spreading": "data.codes", "modulation": "data.mod"}
    assert_holds(load({"received": None, "data": struct}, FORMATS[kind], PLAIN, names=names | {"bits": "data.b"}))
    only_pilots = {"received": None, "data": struct, "modulation": "qpsk"}
    assert_no_data(load(only_pilots, FORMATS[kind], PLAIN, names={"received": "data.Y"}))


@pytest.mark.parametrize(
    ("stored", "options"),
    [
        ({"received": TRUE.received.T, "data": DATA.T}, {"axes": {"received": "MLUT"}}),
        ({"received": TRUE.received.T}, {"axes": {"received": "MLUT", "data": "TULM"}}),
        ({"received": parts(TRUE.received), "data": parts(DATA)}, {"axes": {"received": "TULMC"}}),
        ({"received": parts(TRUE.received)}, {"axes": {"received": "TULMC"}}),
        ({"data": DATA.reshape(T, U, J, S, M).swapaxes(2, 3)}, {"axes": {"data": "TUSJM"}}),
        ({"data": None, "I": DATA.real, "Q": DATA.imag}, {"names": {"data": ["I", "Q"]}}),
        ({"data": cell(DATA, 2), "modulation": np.array([["QPSK"]], object)}, {}),
        ({"spreading": CODES.T, "bits": BITS.T}, {"axes": {"spreading": "NS", "bits": "BNT"}}),
    ],
)
@pytest.mark.parametrize("save", [save_matlab_7, save_matlab_73])
def test_data_load_as_scripts_hold_them(load, save, stored, options):
    assert_holds(load(stored, save, **options))


@pytest.mark.parametrize("shape", [(N,), (N, 1), (1, N)])
def test_matlab_drops_a_last_axis_and_a_vector_is_codes_of_one_sample(load, shape):
    signs = np.sign(CODES[0].real).astype(np.int8)
    one = {"received": TRUE.received[..., 0], "data": DATA[:, :, :1, 0].squeeze(), "bits": BITS[..., 0]}
    recording = load(one | {"spreading": signs.reshape(shape), "modulation": "BPSK"}, save_matlab_73)
    assert_holds(recording, data=DATA[:, :, :1, :1], spreading=signs[None], modulation="bpsk", bits=BITS[..., :1])


@pytest.mark.parametrize("text", ["16-QAM", "qam16", b"16QAM ", np.array(["16_qam"]), np.array(list("16 QAM"))])
def test_the_modulation_has_many_spellings(load, text):
    assert load({"modulation": text, "bits": None}).modulation == "16qam"


def test_text_as_matlab_and_octave_put_it_into_hdf5(load, tmp_path):
    def matlab(file):
        file["modulation"] = np.frombuffer("BPSK".encode("utf-16-le"), "<u2")[:, None]
        file["modulation"].attrs.update(MATLAB_class=np.bytes_("char"), MATLAB_int_decode=2)

    def octave(file):
        file["modulation/type"], file["modulation/value"] = (
            np.bytes_("sq_string"),
            np.frombuffer(b"BPSK", "i1")[:, None],
        )

    for write in (matlab, octave):
        save_h5py(tmp_path / "in.h5", PLAIN | {"data": DATA})
        with h5py.File(tmp_path / "in.h5", "a") as file:
            write(file)
        assert load_recording(tmp_path / "in.h5").modulation == "bpsk"


def test_a_stated_modulation_wins_and_must_take_effect(load):
    assert_holds(load({"modulation": None}, modulation="QPSK"))
    assert_holds(load({"modulation": 4}, modulation="qpsk"))
    with pytest.raises(InputError, match="modulation=qpsk would have no effect"):
        load({}, base=PLAIN, modulation="qpsk")


def with_value(array, value):
    changed = array.astype(np.result_type(array, value))
    changed[(1,) * array.ndim] = value
    return changed


MISFITS = [
    ({"data": DATA[1:]}, r"data has shape \[4, 3, 24, 2\]; expected \[T=5, U=3, JS, M=2\]"),
    ({"data": DATA[:, 1:]}, r"data has shape \[5, 2, 24, 2\]"),
    ({"data": DATA[..., :1]}, r"data has shape \[5, 3, 24, 1\]"),
    ({"data": DATA[:, :, 1:]}, "23 samples a frame, which is no multiple of the S=6"),
    ({"spreading": CODES[:, 1:]}, r"spreading has shape \[6, 10\]; expected \[S, N=11\]"),
    ({"spreading": 0 * CODES}, "spreading is all zero"),
    ({"bits": BITS[:, 1:]}, r"bits has shape \[5, 10, 8\]"),
    ({"modulation": "16qam"}, r"B=16\], where B is the bits in 4 symbols of 16qam"),
    ({"modulation": "8psk"}, "modulation.* is '8psk', which is not one of: bpsk, qpsk, 16qam"),
    ({"modulation": None}, "no modulation|modulation is missing"),
    ({"modulation": 4}, "modulation.* is (no short text|4)"),
    ({"data": with_value(DATA, np.nan)}, r"data holds NaN or Inf at index \[1, 1, 1, 1\]"),
    ({"spreading": with_value(CODES, np.inf)}, "spreading holds NaN or Inf"),
    ({"bits": with_value(BITS, np.nan)}, "bits holds NaN or Inf"),
    ({"bits": with_value(BITS, -1)}, "bits must hold only 0 and 1"),
]


@pytest.mark.parametrize(("changes", "message"), MISFITS)
def test_what_disagrees_is_refused_by_name_in_a_file_and_in_memory(load, changes, message):
    with pytest.raises(InputError, match=message):
        load(changes)
    with pytest.raises(InputError, match=message):
        as_recording(replace(TRUE, **SENT | changes), None, None, None)


@pytest.mark.parametrize(
    ("changes", "key", "order"),
    [
        ({"spreading": CODES.T}, "spreading", "N,S"),
        ({"spreading": parts(CODES)}, "spreading", "S,N,C"),
        ({"data": DATA.reshape(T, U, J, S, M)}, "data", "T,U,J,S,M"),
        ({"data": DATA.T}, "data", "M,JS,U,T"),
        ({"data": parts(DATA)}, "data", "T,U,JS,M,C"),
        ({"bits": BITS.T}, "bits", "B,N,T"),
    ],
)
def test_other_axes_are_refused_with_the_line_that_reads_them(load, changes, key, order):
    with pytest.raises(InputError, match=rf"axes.{key}=\[{order}\]"):
        load(changes)
    assert_holds(load(changes, axes={key: order}))


@pytest.mark.parametrize(
    "others",
    [
        {"bits": 12, "modulation": "OFDM", "spreading": "Gold"},
        {"data": "12 March"},
        {"data": {"site": 3}},
        {"data": np.empty(0), "modulation": "qpsk"},
    ],
)
def test_unrelated_variables_are_passed_over(load, others):
    assert_no_data(load(others, save_matlab_7, PLAIN))


@pytest.mark.parametrize(
    "others",
    [
        {"data": 3},
        {"data": DATA[1:]},
        {"data": DATA.real},
        {"data": RANDOM.integers(4, size=(N, 9)), "modulation": "qpsk"},
    ],
)
def test_an_array_called_data_that_is_no_samples_is_left_out_with_a_warning(load, others):
    with pytest.warns(DetectionWarning, match="not used as data"):
        assert_no_data(load(others, base=PLAIN))


def test_data_may_be_the_name_of_the_pilots_samples_or_be_left_out(load):
    assert_no_data(load({"received": None, "data": TRUE.received}, names={"received": "DATA"}))
    assert_no_data(load({"modulation": None}, names={"data": "none"}))
    assert_no_data(load({"modulation": None}, with_data=False))
    with pytest.warns(DetectionWarning, match="not used as bits"):
        assert load({"bits": 12}).bits is None


def test_a_recording_in_memory_may_hold_tensors():
    tensors = {key: torch.from_numpy(SENT[key]) for key in ("data", "spreading", "bits")}
    given = replace(TRUE, **tensors, modulation=np.array("QPSK"))
    assert_holds(as_recording(given, None, None, None))
    assert given.deployment().payload.n_bits == 2 * J
    assert_no_data(as_recording(replace(given, data=None), None, None, None))


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_simulate_writes_the_data_and_they_can_be_saved_again(run, tmp_path, suffix):
    data = {"data_symbols": 3, "spreading_length": 2, "modulation": "16qam"}
    settings = [f"scenario.{key}={value}" for key, value in data.items()]
    printed = run("simulate", *TINY_OVERRIDES, *settings, "frames=3", f"output={tmp_path}/a{suffix}")
    assert "3 symbols of 16QAM, each spread over 2 samples" in printed.out
    ug.save_recording(tmp_path / f"b{suffix}", load_recording(tmp_path / f"a{suffix}", lazy=True))
    drawn = ug.simulate("small", 3, **TINY, **data)
    assert_holds(load_recording(tmp_path / f"b{suffix}"), **{key: getattr(drawn, key) for key in SENT})


@pytest.mark.parametrize(
    ("name", "symbols", "length"), [("spread", 8, 22), ("one_antenna", 6, 48), ("unspread", 32, 1)]
)
def test_recordings_from_another_program_load(name, symbols, length):
    recording = load_recording(shared_file(f"inputs/bits_{name}.npz"), lazy=True)
    payload = recording.deployment().payload
    assert (payload.symbols, len(payload.spreading), payload.modulation) == (symbols, length, "qpsk")
    assert recording.bits.shape == (*recording.activity.shape, 2 * symbols)
