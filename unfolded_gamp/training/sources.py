"""What a run trains on: draws from a scenario, or a recording's own samples."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from unfolded_gamp.errors import require, warn
from unfolded_gamp.io.recordings import as_recording
from unfolded_gamp.io.scenarios import load_scenario, scenario_file, shipped_scenarios
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.system.own_pilots import OwnPilots
from unfolded_gamp.system.recording import Recording
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.system.simulator import Simulator
from unfolded_gamp.training.draws import DrawSource, Ranges
from unfolded_gamp.training.outputs import frames_needed
from unfolded_gamp.training.recorded import RecordedSource, Split
from unfolded_gamp.training.settings import TrainingSettings

# What stands for the file in the checkpoint of a run on a `Recording` in memory.
_IN_MEMORY = "<Recording>"


def simulated_source(simulator: Simulator, window: Window, dtype: torch.dtype, ranges: Ranges | None) -> DrawSource:
    if ranges is not None:
        own_pilots = isinstance(simulator.scenario.pilots, OwnPilots)
        require(not (own_pilots and ranges.varies_pilots), "ranges cannot vary the sizes that scenario.pilots fixes")
        if replaced := _replaced_by(ranges, simulator.scenario):
            listed = ", ".join(f"scenario.{key}" for key in replaced)
            warn(f"ranges draws each deployment anew, in place of {listed}")
    return DrawSource(simulator, frames_needed(window), dtype, ranges)


def _replaced_by(ranges: Ranges, scenario: Scenario) -> list[str]:
    """The user's own settings that no deployment will have."""
    shipped = scenario_file(scenario.name) if scenario.name in shipped_scenarios() else Scenario().settings()
    drawn = ["pilot_length" if name == "pilots_per_user" else name for name in ranges.bounds]
    if ranges.scenarios:
        drawn = list(shipped)
    elif ranges.snr_db is not None:
        drawn.append("snr_db")
    return [key for key in drawn if key != "name" and scenario.settings()[key] != shipped[key]]


def recorded_source(
    source: Recording | str | Path,
    window: Window,
    training: Mapping[str, Any],
    *,
    survey: str | Path | None,
    names: Mapping[str, Any] | None,
    axes: Mapping[str, Any] | None,
    seed: int,
    device: torch.device,
    dtype: torch.dtype,
) -> tuple[RecordedSource, dict[str, Any]]:
    """The source, and the ``training`` settings with the size of its validation."""
    require("steps_per_deployment" not in training, "training.steps_per_deployment has no effect with input")
    TrainingSettings(**training)
    recording = as_recording(source, names, axes, default_gains=None, with_data=False)
    split = Split.of(recording.n_frames, window)
    stretches, windows = split.validation_sizes(
        training.get("validation_deployments"), training.get("validation_windows")
    )
    file = _IN_MEMORY if isinstance(source, Recording) else str(source)
    scenario = load_scenario("recording", recording=file, survey=None if survey is None else str(survey))
    recorded = RecordedSource(recording, scenario, split, stretches * windows, seed=seed, device=device, dtype=dtype)
    if not recorded.labelled:
        return recorded, dict(training)
    return recorded, {**training, "validation_deployments": stretches, "validation_windows": windows}
