"""Release 4249390's way to run a training."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from unfolded_gamp.detectors.checkpoints import read_checkpoint
from unfolded_gamp.errors import require
from unfolded_gamp.training.fitting import LayerFit
from unfolded_gamp.training.module import UnfoldedModule
from unfolded_gamp.training.process import own_settings


def find_resumable(resume: bool | str, output_dir: Path) -> Path | None:
    if resume is False:
        return None
    if resume is True:
        found = list(output_dir.glob("version_*/last.ckpt"))
        require(found, f"resume=true, but {output_dir} holds no version_*/last.ckpt")
        path = max(found, key=lambda path: path.stat().st_mtime)
    else:
        path = Path(str(resume)).expanduser()
    require("optimizer_states" in read_checkpoint(path), f"{path} has no optimiser state; use it as checkpoint=")
    return path


def fit(
    module: UnfoldedModule,
    output_dir: Path,
    device: torch.device,
    trainer_arguments: dict[str, Any],
    hyperparameters: dict[str, Any],
    resume: Path | None = None,
) -> Path | None:
    """Train, and write last.ckpt, best.ckpt and the small detector.ckpt. Returns their folder on rank 0."""
    module.source.simulator = replace(module.source.simulator, device=device)
    with own_settings():
        run = LayerFit(module, trainer_arguments, lambda _: None)
        run.dashboard.hyperparameters = hyperparameters
        result = run.fit(output_dir, resume)
    return result.folder if result else None
