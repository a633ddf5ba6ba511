"""What logs and lists of sites share: quotes, compression, and files that are not text."""

import bz2
import gzip
import io
import lzma
import tarfile

import numpy as np
import pytest

from unfolded_gamp import InputError
from unfolded_gamp.io.logs import load_log
from unfolded_gamp.io.pilots import load_pilots
from unfolded_gamp.io.sites import load_sites


def table(*notes):
    """Five rows that are both a log and a list of sites."""
    rows = [f"{row},d{row},{10 * row},{20 * row},{note}" for row, note in enumerate((*notes, *["ok"] * 5)[:5])]
    return "\n".join(["time,device,x_m,y_m,note", *rows]) + "\n"


@pytest.fixture(params=["log", "sites"])
def read(request, tmp_path):
    def load(content):
        """The numbers of the rows that were read."""
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        if request.param == "log":
            return (load_log(path).microseconds / 1e6).tolist()
        return (load_sites(path)[0].positions[:, 0] / 10).tolist()

    return load


@pytest.mark.parametrize(
    ("content", "line"),
    [
        (table("ok", '"roof'), 3),
        (table("ok", '"roof', "ok", '"mast"'), 3),
        (table("ok", '"roof', "ok", 'pipe of 5"'), 3),
        (table('"two\nlines"', '"roof').replace(",", ";").replace("\n", "\r\n"), 4),
        (table('"roof') + "5,d5,50,100,ok\n" * 20_000, 2),
        ('"Our gateways\n' + table(), 1),
    ],
    ids=["to the end", "to a quoted cell", "to a closing quote", "after a note", "a long file", "in a title"],
)
def test_an_open_quote_is_named_by_its_line(read, content, line):
    with pytest.raises(InputError, match=f"line {line} opens a quote"):
        read(content)


@pytest.mark.parametrize("note", ['"two\nlines"', '"a, b\nc, d, e, f, g, h" ', 'pipe of 5"', '"{\n ""a"": 1,\n}"'])
def test_quotes_that_close_and_inch_marks_lose_no_row(read, note):
    assert read(table("ok", note)) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("compression", [gzip, bz2, lzma])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_compression_is_told_by_the_content(read, compression, encoding):
    packed = compression.compress(table().encode(encoding))
    assert read(packed) == [0, 1, 2, 3, 4]
    with pytest.raises(InputError, match="cut short or damaged"):
        read(packed[:-12])


def test_a_file_that_unpacks_to_too_much_is_refused(read, monkeypatch):
    monkeypatch.setattr("unfolded_gamp.io.unpacking.MOST_BYTES", 10_000)
    with pytest.raises(InputError, match="too large once it is unpacked"):
        read(gzip.compress(table().encode() * 1000))


def saved(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def archived():
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("table.csv"))
    return file.getvalue()


BINARY = {
    "random": np.random.default_rng(0).bytes(5000),
    "floats": saved(np.linspace(0, 1, 500)),
    "integers": saved(np.arange(500)),
    "short integers": np.arange(200, dtype="<i2").tobytes(),
    "tar": archived(),
}


@pytest.mark.parametrize("kind", BINARY)
def test_a_binary_file_is_called_so_and_not_shown(read, kind):
    with pytest.raises(InputError, match=r"table.csv is (not a text file|a tar archive); [a-zA-Z ]+$"):
        read(BINARY[kind])


def test_a_damaged_cell_is_shown_short_and_without_control_characters(read):
    with pytest.raises(InputError, match="line 3") as error:
        read(table().replace("1,d1,10", "{0},d1,{0}".format("\x9b\u202e" + "x" * 5000)))
    assert str(error.value).isprintable() and len(str(error.value)) < 400


def test_binary_data_in_a_librarys_complaint_is_left_out(tmp_path):
    (tmp_path / "pilots.npy").write_bytes(saved(np.ones(3))[:10] + BINARY["random"])
    with pytest.raises(InputError, match="damaged") as error:
        load_pilots(tmp_path / "pilots.npy", None, None)
    assert str(error.value).isascii() and "\\x" not in str(error.value)
