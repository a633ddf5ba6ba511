"""The content of a file that should hold text, whether or not it is compressed. Its name is never looked at."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from unfolded_gamp.errors import InputError, require

MOST_BYTES = 200_000_000
_COMPRESSIONS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
# By how a file begins, what it is and what to do.
_NOT_TEXT = {
    rb"PK\x03\x04": "a workbook or a ZIP archive; save the sheet as CSV, or unpack the archive",
    rb"\xd0\xcf\x11\xe0": "a workbook; save the sheet as CSV",
    rb".{257}ustar[\x00 ][0 ]": "a tar archive; unpack it",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": "compressed in another way than gzip, bzip2 or xz; unpack it",
    rb"%PDF-": "a PDF, not a text file; export the table as CSV",
}


def read_unpacked(path: Path) -> bytes:
    """At most `MOST_BYTES`. A larger file is refused before it can fill the memory."""
    advice = f"and a CSV may have {MOST_BYTES / 1e6:.0f} MB; keep only the columns and rows that are needed"
    try:
        size = path.stat().st_size
        require(size <= MOST_BYTES, f"{path} has {size / 1e6:,.0f} MB, {advice}")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    for signature, open_compressed in _COMPRESSIONS.items():
        if re.match(signature, content):
            try:
                with open_compressed(io.BytesIO(content)) as file:
                    content = file.read(MOST_BYTES + 1)
            except (OSError, EOFError, zlib.error, lzma.LZMAError):
                raise InputError(f"{path} is compressed, but cut short or damaged; copy or export it again") from None
            require(len(content) <= MOST_BYTES, f"{path} is too large once it is unpacked, {advice}")
    for signature, what in _NOT_TEXT.items():
        require(not re.match(signature, content, re.DOTALL), f"{path} is {what}")
    return content
