"""Keeping the jobs of a sweep from writing the same file or folder."""

import hashlib
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode

from unfolded_gamp.api.files import named_paths
from unfolded_gamp.cli.arguments import key_of
from unfolded_gamp.errors import require

# Jobs that differ only in these are parts of one evaluation, and share its folder.
_PARTS = {"shard", "point"}
_OWN_FOLDER = re.compile(r"\$\{hydra[:.](job\.(num|id|override_dirname)|runtime\.output_dir|sweep\.subdir)\}")


def claimed(output: Any, suffixes: Sequence[str], needed_as: str = "") -> list[Path]:
    """The paths in a setting, which this job now owns. ``needed_as`` names a setting that may not be empty."""
    require(output or not needed_as, f"{needed_as}=FILE is needed")
    paths = named_paths(output, suffixes)
    claim_for_job(paths)
    return paths


def claim_for_job(paths: Iterable[Path]) -> None:
    """Under --multirun, refuse a file that another job of the sweep writes. Jobs may run in any process."""
    if not HydraConfig.initialized() or HydraConfig.get().mode != RunMode.MULTIRUN:
        return
    job = HydraConfig.get()
    folder = Path(job.runtime.cwd, job.sweep.dir, ".outputs")
    number = str(job.job.num)
    folder.mkdir(parents=True, exist_ok=True)
    for path in paths:
        claim = folder / hashlib.sha256(bytes(path.resolve())).hexdigest()
        try:
            with claim.open("x", encoding="ascii") as file:
                file.write(number)
        except FileExistsError:
            owner = claim.read_text(encoding="ascii")
            require(
                owner == number,
                f"job {number} of this --multirun would overwrite {path}, which job {owner} writes; give each job "
                f"its own name, such as 'output=result_${{hydra:job.num}}{path.suffix}'",
            )


def job_folder(
    settings: dict[str, Any], raw: dict[str, Any], overrides: Sequence[str], swept: Sequence[str], sweep_dir: str
) -> str | None:
    """``output_dir``, with a subfolder for the swept settings that it does not yet tell apart."""
    folder, template = settings["output_dir"], str(raw["output_dir"])
    apart = {*_PARTS, "output_dir", *re.findall(r"\$\{([\w.]+?)(?:\.name)?\}", template)}
    keys = set(swept) - apart
    # The default folder is named after everything but the number of trials.
    if not keys or _OWN_FOLDER.search(template) or (folder is None and not keys & {"trials", "interval_width"}):
        return folder
    label = ",".join(item.lstrip("+") for item in overrides if key_of(item) in keys)
    safe = re.sub(r"[^\w=,.+@-]+", "_", label.replace("'", ""))[-100:]
    if safe != label.replace("'", ""):
        safe += "-" + hashlib.sha256(label.encode(errors="replace")).hexdigest()[:6]
    return str(Path(str(folder or sweep_dir), safe))
