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
from unfolded_gamp.system.recording import Recording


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
        print(f"Wrote {path}: {sizes}, {snr_text(simulator)}{_data_text(recording)}")


def _data_text(recording: Recording) -> str:
    if recording.data is None or recording.spreading is None:
        return ""
    length = len(recording.spreading)
    symbols = f"{counted(recording.data.shape[2] // length, 'symbol')} of {str(recording.modulation).upper()}"
    spread = "unspread" if length == 1 else f"each spread over {length:,} samples"
    return f"; after each pilot {symbols}, {spread}{'' if recording.bits is None else ', with their bits'}"
