"""Which files of a run can still be used. A damaged one is never deleted or overwritten."""

import os
import zipfile
from itertools import count
from pathlib import Path

from unfolded_gamp.atomic import replacing
from unfolded_gamp.detectors.checkpoints import ENTRY, read_checkpoint
from unfolded_gamp.errors import InputError, warn
from unfolded_gamp.training.traffic_progress import is_before_layers

LAST, BEST, SMALL = "last.ckpt", "best.ckpt", "detector.ckpt"
_TRAINERS_STATE = {"global_step", "state_dict", "optimizer_states", "lr_schedulers", "loops"}


def damage_of(path: Path) -> str | None:
    """What is wrong with one of a run's checkpoints, to follow its name. None if it is sound."""
    try:
        # Torch does not compare the checksums that it has written.
        with zipfile.ZipFile(path) as archive:
            if any(each.CRC for each in archive.infolist()) and archive.testzip() is not None:
                return "is damaged"
    except OSError as error:
        return f"cannot be read ({error.strerror})" if error.strerror else "is damaged"
    except Exception:  # zipfile raises many types for a damaged file
        return "is damaged"
    try:
        content = read_checkpoint(path)
    except InputError as error:
        return str(error).removeprefix(f"checkpoint {path} ")
    has_state = path.name == SMALL or is_before_layers(content) or content.keys() >= _TRAINERS_STATE
    return None if has_state and isinstance(content[ENTRY].get("provenance"), dict) else "is incomplete"


def is_sound(path: Path) -> bool:
    return damage_of(path) is None


def mend(folder: Path) -> None:
    """Before a run goes on in its ``folder``. A sound best.ckpt takes the place of a damaged last.ckpt."""
    for name in (BEST, SMALL):
        if os.path.lexists(folder / name) and (damage := damage_of(folder / name)):
            lost = ", and the steps before this one can no longer be chosen" if name == BEST else ""
            warn(f"{folder / name} {damage}; it is kept as {set_aside(folder / name).name}{lost}")
    if os.path.lexists(folder / LAST) and not is_sound(folder / LAST):
        set_aside(folder / LAST)
        if (folder / BEST).is_file():
            copy(folder / BEST, folder / LAST)


def set_aside(path: Path) -> Path:
    """Under a name that no run reads or writes."""
    names = (f"{path.name}.damaged{number or ''}" for number in count())
    target = next(path.with_name(name) for name in names if not os.path.lexists(path.with_name(name)))
    try:
        return path.rename(target)
    except OSError as error:
        raise InputError(f"cannot rename the damaged {path}: {error.strerror}") from None


def copy(source: Path, target: Path) -> None:
    with replacing(target) as temporary:
        temporary.write_bytes(source.read_bytes())
