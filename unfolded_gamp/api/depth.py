"""The trained detectors of a study of depth."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.errors import counted
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.system.simulator import Simulator


def trainer_for_depths(
    simulator: Simulator, receiver: Receiver, steps: int, folder: Path, dtype: Any, *, say: Callable[[str], Any]
) -> Callable[[int], Detector]:
    """What trains ``unfolded`` at a depth, in ``folder``. A finished run with the same settings is used again."""

    def trained(depth: int) -> Detector:
        from unfolded_gamp.training.run import train  # Lightning takes seconds to import

        say(f"Training unfolded at depth {depth} for {counted(steps, 'step')}, in {folder / f'depth_{depth}'}")
        run = train(
            simulator,
            iterations=depth,
            output_dir=folder / f"depth_{depth}",
            resume="auto",
            window=replace(receiver.window, streaming=False),
            fronthaul=receiver.fronthaul,
            trainer={"max_steps": steps, "logger": False, "enable_progress_bar": False},
            dtype=dtype,
            traffic="markov",
            command="evaluate.py study=depth",
            say=lambda _: None,
        )
        assert run is not None
        return run.detector

    return trained
