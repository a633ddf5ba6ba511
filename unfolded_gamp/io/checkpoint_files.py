"""The files that a setting names where it takes several checkpoints."""

import glob
import os
from collections.abc import Sequence
from pathlib import Path

from unfolded_gamp.errors import require

# A name, a file, a pattern such as runs/*/detector.ckpt, or a list of these.
Checkpoints = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def checkpoint_files(given: Checkpoints) -> list[str]:
    """At least one. A file whose own name holds a wildcard is that file."""
    if not isinstance(given, str | os.PathLike):
        require(given, "checkpoint=[] names no file")
        files = [file for each in given for file in checkpoint_files(each)]
        require(len(set(files)) == len(files), "checkpoint names a file twice, which would hide the seeds' spread")
        return files
    text = str(given)
    if not {"*", "?"} & set(text) or Path(text).expanduser().exists():
        return [text]
    files = sorted(glob.glob(str(Path(text).expanduser())))  # noqa: PTH207, as Path.glob takes no absolute pattern
    require(files, f"no checkpoint matches {text}")
    return files
