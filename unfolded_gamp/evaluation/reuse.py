"""A detector's trials from other evaluations, which had the same draws but other detectors beside it."""

import json
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from unfolded_gamp.evaluation.experiment import Experiment

Batch = dict[str, Any]
# Beside the batches of each experiment, to say whose they are.
SETTINGS = "settings.txt"
# The entries of a batch that have one item for each detector. Batches of earlier releases lack some.
_BY_LABEL = ("arms", "choices", "predictions", "layers", "complexity", "hardware")


class EarlierTrials:
    """Those in the output ``folders``. A detector is known by all that decides its results, but not by its label."""

    def __init__(self, experiment: Experiment, folders: Iterable[str | Path]) -> None:
        self._choices: dict[str, Any] = {}
        self._sources: list[tuple[Path, dict[str, str]]] = []
        ours = json.loads(json.dumps(experiment.describe()))
        for path in (path for folder in folders for path in sorted(Path(folder).glob(f"batches/*/{SETTINGS}"))):
            with suppress(OSError, ValueError, KeyError, TypeError):
                theirs = json.loads(path.read_text(encoding="utf-8"))["settings"]
                if _without(theirs, "arms", "version") != _without(ours, "arms", "version"):
                    continue
                labels = _same_arms(ours["arms"], theirs["arms"])
                # The folder's name also stands for the input files, which the settings only name.
                if labels and path.parent.name == experiment.fingerprint_with(theirs["arms"]):
                    self._sources.append((path.parent, labels))

    def __bool__(self) -> bool:
        return bool(self._sources)

    def keep_to(self, choices: dict[str, Any]) -> None:
        """From now on, take only trials that ran with these choices from validation draws."""
        self._choices |= choices

    def part_of(self, read: Callable[[Path], Batch | None]) -> Batch | None:
        """One batch, with as many of our detectors as are found. ``read`` gives it from a folder of batches."""
        parts = []
        for folder, labels in self._sources:
            if (batch := read(folder)) is None:
                continue
            chosen = {ours: batch["choices"][theirs] for ours, theirs in labels.items()}
            alike = [ours for ours in labels if self._choices.setdefault(ours, chosen[ours]) == chosen[ours]]
            if alike:
                parts.append(_relabelled(batch, {ours: labels[ours] for ours in alike}))
        return joined(parts) if parts else None


def joined(parts: Sequence[Batch]) -> Batch:
    """Batches of the same draws as one. Where several hold a detector, the first counts."""
    batch: Batch = parts[0] | {key: {} for key in _BY_LABEL}
    for part in parts:
        for label in [label for label in part["arms"] if label not in batch["arms"]]:
            for key in _BY_LABEL:
                if label in part.get(key, {}):
                    batch[key][label] = part[key][label]
    return batch


def _relabelled(batch: Batch, labels: dict[str, str]) -> Batch:
    held = {key: batch.get(key, {}) for key in _BY_LABEL}
    return batch | {
        key: {ours: items[theirs] for ours, theirs in labels.items() if theirs in items} for key, items in held.items()
    }


def _same_arms(ours: Sequence[dict[str, Any]], theirs: Sequence[dict[str, Any]]) -> dict[str, str]:
    """Their label for each of ours that they have."""
    return {
        arm["label"]: other["label"]
        for arm in ours
        for other in theirs
        if _without(arm, "label") == _without(other, "label")
    }


def _without(entries: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: entries[name] for name in entries if name not in names}
