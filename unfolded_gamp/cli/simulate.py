"""The simulate command."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from unfolded_gamp.api.detection import record
from unfolded_gamp.atomic import prepare_file
from unfolded_gamp.cli import settings as parse
from unfolded_gamp.cli.outputs import claim_for_job, output_paths
from unfolded_gamp.errors import require
from unfolded_gamp.io.recordings import save_recording
from unfolded_gamp.io.writers import ARRAY_SUFFIXES


@dataclass
class _Options:
    frames: int
    channels: str


KEYS = parse.keys(_Options, "output", "survey", "scenario")


def run(settings: parse.Settings, overrides: Sequence[str]) -> None:
    options, simulator = parse.build(_Options, settings), parse.simulator(settings)
    outputs = output_paths(settings, ARRAY_SUFFIXES)
    source = simulator.scenario.recording
    for path in outputs:
        overwrites = source is not None and path.exists() and path.samefile(Path(source).expanduser())
        require(not overwrites, f"output={path} is scenario.recording; choose another name")
        prepare_file(path, ARRAY_SUFFIXES)
    claim_for_job(outputs)
    # A .mat has the tighter size limit, so it is the one to check.
    recording = record(simulator, options.frames, options.channels, min(outputs, key=lambda path: path.suffix.lower()))
    n_users, n_aps = recording.gains.shape
    for path in outputs:
        save_recording(path, recording)
        print(f"Wrote {path}: {options.frames} frames, {n_users:,} users, {n_aps} APs")
