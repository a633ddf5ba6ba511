"""The simulate command."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from unfolded_gamp.api.files import prepared
from unfolded_gamp.api.simulation import record, scenario_files
from unfolded_gamp.cli import settings as parse
from unfolded_gamp.cli.outputs import claimed
from unfolded_gamp.errors import counted
from unfolded_gamp.io.recordings import save_recording
from unfolded_gamp.io.writers import ARRAY_SUFFIXES
from unfolded_gamp.reports.setup import sizes_text, snr_text, source_notes


@dataclass
class _Options:
    output: Any
    frames: int
    channels: str


KEYS = parse.keys(_Options, "survey", "scenario")


def run(settings: parse.Settings, overrides: Sequence[str]) -> None:
    options, simulator = parse.build(_Options, settings), parse.simulator(settings)
    sources = scenario_files(simulator.scenario)
    outputs = prepared(claimed(options.output, ARRAY_SUFFIXES, "output"), ARRAY_SUFFIXES, sources)
    # A .mat has the tighter size limit, so it is the one to check.
    recording = record(simulator, options.frames, options.channels, min(outputs, key=lambda path: path.suffix.lower()))
    for note in source_notes(simulator, recorded=True):
        print(note)
    for path in outputs:
        save_recording(path, recording)
        sizes = f"{counted(recording.n_frames, 'frame')}, {sizes_text(*recording.gains.shape)}"
        print(f"Wrote {path}: {sizes}, {snr_text(simulator)}")
