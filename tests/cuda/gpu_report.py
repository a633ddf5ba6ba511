"""The one page that tests/cuda writes. It is written again after every check, so a crash leaves what was known."""

import platform
import time
import traceback
from contextlib import contextmanager
from datetime import date
from importlib.metadata import version
from pathlib import Path

import emulated_cuda
import torch

import unfolded_gamp
from unfolded_gamp.atomic import prepare_folder, write_text
from unfolded_gamp.reports.tables import markdown_table

_EMULATED = (
    "**No GPU was used.** This ran under the emulation of tests/emulated_cuda.py, on the CPU. Its differences are "
    "those of emulated rounding, and its times say nothing of a GPU."
)
_CHECKS = (
    "Each job ran on the CPU and on the GPU. For real values the difference is the relative error. For decisions it is "
    "the number that differ, over the number of positive ones. The limits are in brackets."
)
_TIMES = (
    "Medians after a warm-up, in float32 with each detector's defaults. The devices took turns on the same frames, and "
    "the GPU was synchronised. The CPU had {cores}. No time is a check."
)
_LEFT_OUT = "left out"
_TIMES_HEADER = ("Scenario", "Detector", "Frames", "CPU, s", "GPU, s", "CPU over GPU", "CPU errors", "GPU errors")


class Report:
    """``planned`` is the number of tests that were selected."""

    def __init__(self, path, *, planned, cores):
        self.path, self.planned, self.cores = path, planned, cores
        self.is_emulated = torch.cuda.get_device_name(0) == emulated_cuda.NAME
        self.checks, self.times, self.failures = [], [], []
        self.started, self.machine = time.monotonic(), _machine()
        prepare_folder(path.parent)
        self.write()

    @property
    def seconds(self):
        return time.monotonic() - self.started

    def leave_out(self, name, dtype):
        self.checks.append((name, dtype, _LEFT_OUT, "-"))
        self.write()

    @contextmanager
    def check(self, name, dtype):
        """Yields a list for the `Difference`s that were measured. Any error, or one that is too large, fails it."""
        differences, verdict = [], "interrupted"
        try:
            yield differences
            large = [_text(each) for each in differences if not each.is_small]
            if large:
                raise AssertionError(f"the GPU differs from the CPU in {'; '.join(large)}")
            verdict = "passed"
        except (Exception, SystemExit) as error:
            verdict = "FAILED"
            self.failures.append(f"### {name}, {dtype}\n\n```text\n{_last_calls(error)}```")
            raise
        finally:
            self.checks.append((name, dtype, verdict, "; ".join(map(_text, differences)) or "-"))
            self.write()

    def add_times(self, scenario, detector, timing):
        cpu, gpu = timing.seconds["cpu"], timing.seconds["cuda"]
        figures = (f"{cpu:.3g}", f"{gpu:.3g}", f"{cpu / gpu:.3g}", *map(str, timing.errors.values()))
        self.times.append((scenario, detector, str(timing.frames), *figures))

    def write(self):
        passed = sum(verdict == "passed" for _, _, verdict, _ in self.checks)
        outcome = f"{passed} of {self.planned} checks passed, and {len(self.failures)} failed"
        if left_out := sum(verdict == _LEFT_OUT for _, _, verdict, _ in self.checks):
            outcome += f". For lack of time, {left_out} of the repeats in a second precision did not run"
        if missing := self.planned - passed - left_out - len(self.failures):
            outcome += f". **Unfinished:** {missing} did not end"
        sections = ["# CUDA against the CPU" + (", emulated" if self.is_emulated else "")]
        sections += [_EMULATED] * self.is_emulated
        sections += [f"{outcome}. It took {self.seconds:.0f} s.", self.machine]
        if self.times:
            cores = f"{self.cores} core{'s' * (self.cores > 1)}"
            sections += ["## Times", _TIMES.format(cores=cores), markdown_table(_TIMES_HEADER, self.times)]
        if self.failures:
            sections += ["## Failures", *self.failures]
        if self.checks:
            sections += [
                "## Checks",
                _CHECKS,
                markdown_table(("Job", "Precision", "Result", "Differences"), self.checks),
            ]
        write_text(self.path, "\n\n".join(sections))


def _text(difference):
    return f"{difference.name} {difference.found:.2g} ({difference.limit:g})"


def _last_calls(error):
    return "".join(traceback.format_exception(error, limit=-6))


def _processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), platform.machine())


def _machine():
    gpu = torch.cuda.get_device_properties(0)
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "lightning"))
    facts = [
        f"GPU: {gpu.name}, compute capability {gpu.major}.{gpu.minor}, {gpu.total_memory / 1e9:.0f} GB",
        f"CPU: {_processor()}, under {platform.system()}",
        f"unfolded-gamp {unfolded_gamp.__version__}, Python {platform.python_version()}, {libraries}",
        f"torch {torch.__version__}, built for CUDA {torch.version.cuda or 'none'}",
        f"Date: {date.today()}",
    ]
    return "\n".join(f"- {fact}" for fact in facts)
