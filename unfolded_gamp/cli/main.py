"""The entry point: help, and one clear line for bad input."""

import io
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from unfolded_gamp import __version__
from unfolded_gamp.errors import DetectionWarning, InputError, first_line

_COMMANDS = {
    "detect": (
        "Find the active users of a recording (.npz, .mat or HDF5) and estimate their channels.",
        "input=recording.npz output=result.npz",
        "input=mine.mat names.pilots=A names.received=Y output=[result.mat,active.csv]",
        "input=recording.npz output=result.npz detector=analytic window.size=6",
    ),
    "simulate": ("Write a simulated recording, with its truth.", "scenario=small frames=20 output=recording.npz"),
    "evaluate": (
        "Compare detectors on the same unseen draws, or regenerate a figure of the paper.",
        "scenario=antennas trials=100",
        "scenario=sites scenario.sites=gateways.csv detector=robust compare=[analytic,vamp]",
        "study=pilot_length size=quick",
    ),
    "train": (
        "Train the unfolded detector on synthetic draws.",
        "scenario=antennas trainer.max_steps=200 output_dir=runs",
    ),
    "benchmark": (
        "Measure speed and memory against the cost of the pilot products.",
        "scenarios=[paper] parts=[iteration]",
    ),
}


def _help(commands: Sequence[str]) -> str:
    lines = ["usage: unfolded-gamp COMMAND [SETTING=VALUE ...]", ""]
    for command in commands:
        summary, *examples = _COMMANDS[command]
        lines += [f"{command}: {summary}", *(f"    unfolded-gamp {command} {example}" for example in examples), ""]
    return "\n".join(
        [
            *lines,
            "detector   robust, analytic, unfolded, cs_mmv_gamp, vamp, si_amp, covariance",
            "scenario   small, paper, antennas, antennas_large, array, fronthaul, sites, recording",
            "fronthaul  ideal, qf, df",
            "",
            "`unfolded-gamp COMMAND --cfg job` prints every setting. `--multirun` sweeps over values.",
        ]
    )


def guarded(action: Callable[[], Any]) -> None:
    """Run ``action``, with our warnings and errors as single lines on standard error."""
    speaks = os.environ.get("RANK", "0") == "0"
    show_others, shown = warnings.showwarning, set()

    def show(message: Warning | str, category: type[Warning], *where: Any) -> None:
        if not issubclass(category, DetectionWarning):
            show_others(message, category, *where)
        elif speaks and str(message) not in shown:
            shown.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings(action="always", category=DetectionWarning):
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            action()
        except (InputError, OSError) as error:
            _fail(str(error))
        except (MemoryError, RuntimeError) as error:
            exhausted = any(sign in str(error) for sign in ("out of memory", "can't allocate memory"))
            if isinstance(error, RuntimeError) and not exhausted:
                raise
            _fail(f"out of memory: {first_line(error)}")
        except KeyboardInterrupt:
            _fail("interrupted", status=130)


def _fail(message: str, status: int = 2) -> None:
    print("error:", " ".join(message.splitlines()), file=sys.stderr)
    raise SystemExit(status)


def main(arguments: Sequence[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a narrow locale must not cost a finished run
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help", "help"):
        print(_help(list(_COMMANDS)))
    elif command == "--version":
        print(__version__)
    elif command not in _COMMANDS:
        _fail(f"{command} is not a command; choose one of: {', '.join(_COMMANDS)}")
    elif {"-h", "--help"} & set(rest):
        print(_help([command]))
    else:
        from unfolded_gamp.cli.launch import launch

        guarded(lambda: launch(command, rest))
