"""Why saved trials do not count towards an evaluation, in words."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from unfolded_gamp.evaluation.experiment import DRAWN_BY, Experiment
from unfolded_gamp.evaluation.reuse import SETTINGS

_MOST_DIFFERENCES = 3
_OTHER_DRAWS = "an earlier release ran them on CUDA, where it drew other random numbers"
# For the settings whose values say nothing.
_MEANINGS = {
    "digest": "a class of your own differs in its code or attributes, or is a Simulator on another device",
    "model": "the site's model differs; shards with model=learn must share output_dir, or be given the model's file",
}


def saved_settings(paths: Iterable[Path]) -> list[dict[str, Any]]:
    """Those of each experiment in these files, which are results.json or lie beside batches."""
    saved = []
    for path in paths:
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            content = json.loads(path.read_text(encoding="utf-8"))
            for point in content.get("points", [content]):
                # Since results name their hardware, their draws no longer depend on it.
                saved.append(point["settings"] | ({"device": DRAWN_BY} if "hardware" in point else {}))
    return saved


def nearest_difference(saved: Sequence[Mapping[str, Any]], experiments: Sequence[Experiment]) -> str:
    """Between the ``saved`` settings and the experiment that are most alike."""
    ours = [json.loads(json.dumps(each.describe())) for each in experiments]
    pairs = [(list(dict.fromkeys(_differences(theirs, own))), theirs, own) for theirs in saved for own in ours]
    if not pairs:
        return "other settings, detectors or input files"
    found, theirs, own = min(pairs, key=lambda pair: len(pair[0]))
    found = found[:_MOST_DIFFERENCES] or ["the settings are the same, but an input file's content differs"]
    if theirs.get("version") != own["version"]:
        found.append(f"the release is {theirs.get('version')} there and {own['version']} here")
    return "; ".join(found)


def _differences(theirs: Any, ours: Any, name: str = "") -> Iterator[str]:
    if name == "arms":
        theirs = {arm["label"]: arm for arm in theirs}
        ours = {arm["label"]: arm for arm in ours}
        if list(theirs) != list(ours):
            theirs, ours = list(theirs), list(ours)
            name = "the list of detectors"
    if isinstance(theirs, dict) and isinstance(ours, dict):
        for key in {**ours, **theirs}:
            yield from _differences(theirs.get(key), ours.get(key), f"{name}.{key}".lstrip("."))
    elif theirs != ours and name == "device":
        yield _OTHER_DRAWS
    elif theirs != ours and name != "version":
        meaning = f" ({_MEANINGS[name]})" if name in _MEANINGS and theirs and ours else ""
        yield f"{name} is {str(theirs)[:60]} there and {str(ours)[:60]} here{meaning}"


def earlier_cuda_note(experiments: Sequence[Experiment], folders: Iterable[str | Path]) -> str | None:
    """If the output ``folders`` hold trials that the same command saved when a GPU had draws of its own."""
    names = [each.fingerprint_with(each.describe()["arms"], drawn_by="cuda") for each in experiments]
    for folder in folders:
        if any(_deployments_in(Path(folder, "batches", name)) for name in names):
            return f"The trials saved in {folder} are not reused: {_OTHER_DRAWS}. Every device now has the CPU's draws."
    return None


def stray_note(
    waiting: Sequence[Experiment], ours: Sequence[Experiment], folders: Iterable[Path], shard: int, shards: int
) -> str | None:
    """If the output ``folders`` hold what looks like the missing work of ``waiting`` experiments, but never will count.

    That is trials of none of ``ours``, and only of other shards than this one.
    """
    fingerprints, strays = {each.fingerprint for each in ours}, []
    for batches in (path for folder in folders for path in sorted(folder.glob("batches/*"))):
        done = _deployments_in(batches)
        of_others = shards == 1 or all(index % shards != shard for index in done)
        if done and of_others and batches.name not in fingerprints:
            strays.append(batches)
    if not strays:
        return None
    where = " and ".join(dict.fromkeys(str(each.parents[1]) for each in strays))
    why = nearest_difference(saved_settings(each / SETTINGS for each in strays), waiting)
    return f"Other trials in {where} cannot be merged with these: {why}."


def _deployments_in(batches: Path) -> list[int]:
    numbers = (path.name.partition("-")[0] for path in batches.glob("*.json"))
    return [int(number) for number in numbers if number.isdecimal()]


def differing_choices(batches: Sequence[Mapping[str, Any]], tolerance: float = 0.01) -> list[str]:
    """The labels of the arms whose batches ran with other choices from validation draws, by more than rounding."""

    def alike(first: Mapping[str, float], other: Mapping[str, float]) -> bool:
        return first.keys() == other.keys() and all(abs(first[name] - other[name]) <= tolerance for name in first)

    choices = [batch["choices"] for batch in batches]
    labels = choices[0] if choices else ()
    return [label for label in labels if not all(alike(choices[0][label], each[label]) for each in choices)]
