"""Where a command's results go, with the slips that would lose one."""

import hashlib
from collections.abc import Collection, Iterable
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode

from unfolded_gamp.cli import settings as parse
from unfolded_gamp.errors import require


def output_paths(settings: parse.Settings, suffixes: Collection[str]) -> list[Path]:
    """``a.mat,b.csv`` is a list without its brackets. Any other comma belongs to the name."""
    if isinstance(output := settings["output"], str):
        names = [name.strip() for name in output.split(",")]
        if all(Path(name).suffix.lower() in suffixes for name in names):
            output = names if len(names) > 1 else output
    return parse.output_paths({"output": output})


def claim_for_job(paths: Iterable[Path]) -> None:
    """Under --multirun, refuse a file that another job of the sweep writes. Jobs may run in any process."""
    if not HydraConfig.initialized() or HydraConfig.get().mode != RunMode.MULTIRUN:
        return
    job = HydraConfig.get()
    folder, number = Path(job.runtime.cwd, job.sweep.dir, ".outputs"), str(job.job.num)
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
