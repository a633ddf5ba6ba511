"""The benchmark command."""

import platform
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from unfolded_gamp.atomic import prepare_folder, write_json, write_text
from unfolded_gamp.benchmark.parts import ONCE, PARTS, Bench
from unfolded_gamp.cli import settings as parse
from unfolded_gamp.errors import counted, require_choice
from unfolded_gamp.io.scenarios import load_scenario
from unfolded_gamp.reports.tables import markdown_table

# Raised only when an earlier release would misread benchmark.json.
FORMAT_VERSION = 1


@dataclass
class _Options:
    output_dir: str
    scenarios: list[str]
    parts: list[str]


KEYS = parse.keys(_Options, Bench)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else value


def run(settings: parse.Settings, overrides: Sequence[str]) -> None:
    options = parse.build(_Options, settings)
    device, _ = parse.hardware(settings)
    measure(parse.build(Bench, {**settings, "device": str(device)}), options, device)


def measure(bench: Bench, options: _Options, device: torch.device) -> None:
    for part in options.parts:
        require_choice("parts", part, PARTS)
    for scenario in options.scenarios:
        load_scenario(scenario)
    folder = Path(options.output_dir).expanduser()
    prepare_folder(folder)
    processor = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    machine = f"{processor}, {counted(torch.get_num_threads(), 'thread')}, torch {torch.__version__}, {bench.dtype}"
    sections, results = [machine], {}
    print(machine)
    for number, scenario in enumerate(options.scenarios):
        for part in options.parts:
            if number > 0 and part in ONCE:
                continue
            rows = results[f"{scenario}/{part}"] = PARTS[part](bench, scenario)
            table = markdown_table(list(rows[0]), [[_cell(value) for value in row.values()] for row in rows])
            sections.append(f"{scenario}: {PARTS[part].__doc__}\n\n{table}")
            print(f"\n{sections[-1]}", flush=True)
            content = {"format_version": FORMAT_VERSION, "machine": machine, "settings": vars(bench), "parts": results}
            write_json(folder / "benchmark.json", content)
            write_text(folder / "benchmark.md", "\n\n".join(sections))
    print(f"\nWrote benchmark.json and benchmark.md in {folder}")
