"""The entry point, and its help."""

import gc
import io
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

from unfolded_gamp import __version__
from unfolded_gamp.cli.messages import fail, guarded, handling
from unfolded_gamp.cli.printing import printing_until_closed

# A command is an entry here, conf/NAME.yaml, and `KEYS` and `run(settings, overrides)` in cli/NAME.py.
_COMMANDS = {
    "detect": (
        "Find the active users of a recording (.npz, .mat or HDF5) and estimate their channels.",
        "input=recording.npz output=result.npz",
        "input=mine.mat names.pilots=A names.received=Y output=[result.mat,active.csv]",
        "input=recording.npz output=result.npz detector=analytic window.size=6",
    ),
    "survey": (
        "Learn every link's gain and covariance from a recording, for survey=FILE on the other commands.",
        "input=recording.npz output=site.npz",
        "input=more.npz survey=site.npz output=site.npz",
    ),
    "simulate": ("Write a simulated recording, with its truth.", "scenario=small frames=20 output=recording.npz"),
    "evaluate": (
        "Compare detectors on the same unseen draws, or regenerate a figure of the paper.",
        "scenario=antennas trials=100",
        "scenario=sites scenario.sites=gateways.csv detector=robust compare=[analytic,vamp]",
        "study=sweep scenario=cell scenario.pilots=mine.npy study.parameter=snr_db study.values=[-15,-10,-5]",
        "study=pilot_length size=quick",
    ),
    "report": (
        "Draw the figures and tables of an evaluation again, without running a trial.",
        "input=outputs/sweep labels=[Proposed,SOMP]",
        "input=outputs/sweep +labels.somp=SOMP output_dir=figures",
    ),
    "train": (
        "Train the unfolded detector on synthetic draws, or on a labelled recording.",
        "scenario=antennas trainer.max_steps=200 output_dir=runs",
        "input=recording.npz",
    ),
    "benchmark": (
        "Measure speed and memory against the cost of the pilot products.",
        "scenarios=[paper] parts=[iteration]",
    ),
}


def _help(commands: Sequence[str]) -> None:
    print("usage: unfolded-gamp COMMAND [SETTING=VALUE ...]\n")
    for command in commands:
        summary, *examples = _COMMANDS[command]
        print(f"{command}: {summary}")
        for example in examples:
            print(f"    unfolded-gamp {command} {example}")
        print()
    own_groups = [group for command, group in (("evaluate", "study"), ("train", "ranges")) if command in commands]
    shared_groups = [] if list(commands) == ["report"] else ["detector", "scenario", "fronthaul"]
    for group in (*shared_groups, *own_groups):
        # A wheel has conf/ inside the package, and a checkout beside it.
        candidates = (root / "conf" / group for root in Path(__file__).resolve().parents)
        folder = next(path for path in candidates if path.is_dir())
        print(f"{group:11}{', '.join(sorted(path.stem for path in folder.glob('*.yaml')))}")
    if shared_groups:
        print()
    print("`unfolded-gamp COMMAND --cfg job` prints every setting. `--multirun` sweeps over values.")
    print("`--config-dir DIR` adds your own scenarios, detectors and experiments.")


def main(arguments: Sequence[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a narrow locale must not cost a finished run
    if arguments is None:
        arguments = sys.argv[1:]
    command, *rest = arguments or ["--help"]
    with printing_until_closed():
        _dispatch(command, *rest)


def _dispatch(command: str, *rest: str) -> None:
    if command in ("-h", "--help", "help"):
        _help(list(_COMMANDS))
    elif command == "--version":
        print(__version__)
    elif command not in _COMMANDS:
        fail(f"{command} is not a command; choose one of: {', '.join(_COMMANDS)}")
    elif {"-h", "--help"} & set(rest):
        _help([command])
    else:
        with handling(signal.SIGINT, _leave), _without_collecting_imports():
            from unfolded_gamp.cli.launch import launch

            import_module(f"unfolded_gamp.cli.{command}")
        guarded(lambda: launch(command, rest))


@contextmanager
def _without_collecting_imports() -> Iterator[None]:
    """The libraries' objects live to the end. Searching them for garbage takes over a second that no worker shares."""
    if "torch" in sys.modules or not gc.isenabled():
        yield  # this is another program's process
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _leave(number: int, _: object) -> None:
    """Nothing is written yet, and an exception inside a library's import comes out as another error, or aborts."""
    os.write(2, b"error: interrupted\n")
    os._exit(128 + number)
