"""What the shards of an evaluation would each work out a little differently, on other hardware: the first one's counts.

That is a choice from validation draws, a learned model or trained weights. Each lies in a folder that appears whole.
"""

import shutil
import uuid
from collections.abc import Callable, Iterable
from pathlib import Path

from unfolded_gamp.atomic import prepare_folder
from unfolded_gamp.errors import InputError


def first_found(name: str | Path, folders: Iterable[Path]) -> Path | None:
    """The file of that ``name`` in the first of the ``folders`` that has one."""
    return next((folder / name for folder in folders if (folder / name).is_file()), None)


def offer(path: Path, write: Callable[[Path], object]) -> bool:
    """``write`` this file, alone in its folder, unless another process was quicker. Returns whether ours counts."""
    prepare_folder(path.parent.parent)
    scratch = path.parent.with_name(f".{uuid.uuid4().hex}.part")
    try:
        scratch.mkdir()
        write(scratch / path.name)
        # Unlike a file, a folder never replaces one that holds something.
        scratch.rename(path.parent)
    except OSError as error:
        if not path.is_file():
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        return False
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    return True
