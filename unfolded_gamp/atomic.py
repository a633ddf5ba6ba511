"""Writing files so that a failure or a kill leaves the old content in place."""

import csv
import io
import json
import os
import stat
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch

from unfolded_gamp.errors import InputError, require


def prepare_folder(folder: Path) -> None:
    """Create the folder, and find out now, not after the work, whether it can be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Not tempfile, which on Windows takes a denial for a name clash, and tries other names almost without end.
        probe = folder / f".{uuid.uuid4().hex}.part"
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}") from None


def prepare_file(path: Path, suffixes: Sequence[str]) -> None:
    require(path.suffix.lower() in suffixes, f"cannot write {path}: its name must end in {' or '.join(suffixes)}")
    require(not path.is_dir(), f"cannot write {path}: it is a folder")
    prepare_folder(path.parent)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path beside ``path``, which takes its place and its permissions if the block succeeds."""
    path = path.resolve()
    temporary = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        old = path.stat() if path.exists() else None
        if old:
            temporary.touch(0o600)  # the new content of a private file is private from its first byte
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if old:
            _inherit(temporary, old)
        temporary.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        temporary.unlink(missing_ok=True)


def _inherit(path: Path, old: os.stat_result) -> None:
    """As far as this user and this file system allow."""
    for owner in ((-1, old.st_gid), (old.st_uid, -1)):
        with suppress(OSError, AttributeError):  # Windows has no chown
            os.chown(path, *owner)
    with suppress(OSError):
        path.chmod(stat.S_IMODE(old.st_mode))


def write_json(path: Path, content: Any, indent: int | None = 1) -> None:
    """JSON has no NaN or Inf, so those become null."""
    finite = json.loads(json.dumps(content), parse_constant=lambda _: None)
    write_text(path, json.dumps(finite, indent=indent))


def write_torch(path: Path, content: Any) -> None:
    """By way of memory, as `torch.save` turns a failed write into an error that names no cause."""
    buffer = io.BytesIO()
    torch.save(content, buffer)
    with replacing(path) as temporary:
        temporary.write_bytes(buffer.getbuffer())


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(header)
        writer.writerows([_as_text(cell) for cell in row] for row in rows)


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell
