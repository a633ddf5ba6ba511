"""The report command's work, from Python."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from unfolded_gamp.atomic import prepare_folder
from unfolded_gamp.errors import InputError, first_line, printable, require
from unfolded_gamp.evaluation.results import FORMAT_VERSION
from unfolded_gamp.keywords import checked
from unfolded_gamp.reports.labels import resolve_labels
from unfolded_gamp.reports.report import comparison_report, study_report, written
from unfolded_gamp.reports.results import Results, study_of
from unfolded_gamp.workers import using_cores

_FILE = "results.json"


@checked()
def report(
    input: str | Path,
    *,
    labels: Any = None,
    output_dir: str | Path | None = None,
    workers: int | str = "auto",
    say: Callable[[str], Any] = print,
) -> Results:
    """Draw the figures and tables of an evaluation again, from its results.json alone, which is left as it is.

    The map is not among them, as it needs a trial.

    Args:
        input: the folder that `evaluate` wrote, or the results.json in it.
        labels: a list in the detectors' order, or a mapping from some of their names. The others keep the labels that
            `evaluate` was given. A label of None brings back the name.
        output_dir: None is the folder of the ``input``.
        say: gets what the command prints.

    Returns:
        The content of results.json, with these labels and a ``plot()``.
    """
    require(
        isinstance(input, str | Path), f"input must be the folder that evaluate wrote, not a {type(input).__name__}"
    )
    path = Path(input).expanduser()
    path = path / _FILE if path.is_dir() else path
    results = _read(path)
    folder = path.parent if output_dir is None else Path(output_dir).expanduser()
    with _blaming(path):
        names = [name for point in results.get("points", [results]) for name in point["detectors"]]
        stored = resolve_labels(results.pop("labels", None), names)
    if resolved := resolve_labels(labels, names, earlier=stored):
        results["labels"] = resolved
    with _blaming(path):
        whole = study_report(*study_of(results)) if "study" in results else comparison_report(results)
    prepare_folder(folder)
    other = folder / _FILE
    require(
        not other.is_file() or other.read_bytes() == path.read_bytes(),
        f"{folder} holds another evaluation, whose figures and tables would be overwritten; choose another output_dir",
    )
    with using_cores(workers), _blaming(path, passing=InputError):
        whole.write(folder)
    say(printable(whole.brief))
    say(printable(f"\n{written(results, with_json=False)} in {folder}"))
    return results


def _read(path: Path) -> Results:
    try:
        content = json.loads(path.read_bytes())
    except FileNotFoundError:
        raise InputError(f"{path} does not exist; input is the folder in which evaluate has finished") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, RecursionError):
        raise InputError(f"{path} is not JSON, or is damaged; the same evaluate command writes it again") from None
    keys = content.keys() if isinstance(content, dict) else set()
    is_ours = keys >= {"study", "points"} or keys >= {"settings", "detectors", "state_evolution"}
    # The first release wrote no version.
    version = content.pop("format_version", 0) if is_ours else 0
    require(is_ours and isinstance(version, int), f"{path} was not written by evaluate")
    require(version <= FORMAT_VERSION, f"{path} is from a later release; upgrade to read it")
    return Results(content)


@contextmanager
def _blaming(path: Path, passing: type[Exception] | tuple[()] = ()) -> Iterator[None]:
    """Results have too many entries to check one by one. Reading a wrong one raises one of these errors."""
    try:
        yield
    except passing:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, StopIteration) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else first_line(error)
        raise InputError(f"{path} is damaged ({cause}); the same evaluate command writes it again") from error
