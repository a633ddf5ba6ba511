"""The user's own words for detectors, in figures and tables."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from unfolded_gamp.errors import InputError, counted, did_you_mean, printable, require


def resolve_labels(labels: Any, names: Sequence[str], earlier: Mapping[str, str] | None = None) -> dict[str, str]:
    """The setting ``labels``, as the label of each detector that has one.

    Args:
        labels: None, a mapping from some of the ``names``, or a list with a label for each in their order.
            A label of None keeps the name. That of ``robust`` also renames a study's ``robust, stated``.
        names: the detectors'. In a study, those of all its points, which may repeat.
        earlier: the labels of those that ``labels`` leaves out.
    """
    names = list(dict.fromkeys(names))
    if labels is None:
        labels = {}
    if isinstance(labels, list | tuple):
        require(
            len(labels) == len(names),
            f"labels has {counted(len(labels), 'label')} for {counted(len(names), 'detector')}: {'; '.join(names)}. "
            "To label only some, write labels={NAME:LABEL}",
        )
        labels = dict(zip(names, labels, strict=True))
    if not isinstance(labels, Mapping):
        raise InputError(
            f"labels={labels} must be a list, [LABEL,...], or a mapping, which takes quotes: "
            """'labels={NAME:"LABEL",...}'"""
        )
    resolved = dict(earlier or {})
    for name, label in labels.items():
        variants = [each for each in names if each.startswith(f"{name}, ") and each not in labels]
        hint = did_you_mean(str(name), names) or f"those are {'; '.join(names)}"
        require(name in names or variants, f"labels names {name}, which is not among the detectors; {hint}")
        label = name if label is None else label
        require(isinstance(label, str | Real), f"the label of {name} must be text, got {label}; put it in quotes")
        require(str(label).strip(), f"the label of {name} is empty")
        resolved |= {each: f"{label}{each.removeprefix(name)}" for each in (name, *variants)}
    shown = {name: resolved.get(name, name) for name in names}
    _require_distinct(shown)
    return {name: label for name, label in shown.items() if label != name}


def _require_distinct(shown: Mapping[str, str]) -> None:
    owners: dict[str, str] = {}
    for name, label in shown.items():
        owner = owners.setdefault(" ".join(label.split()), name)
        require(
            owner == name,
            f"labels would show both {owner} and {name} as {label}. For the mean over training seeds, "
            "give their checkpoints as one detector: NAME:runs/*/detector.ckpt",
        )


def label_of(name: str, results: Mapping[str, Any]) -> str:
    """What a comparison or a study's point shows for a detector, on one line."""
    return printable(" ".join((results.get("labels") or {}).get(name, name).splitlines()).replace("\t", " "))


def with_labels(points: Sequence[Mapping[str, Any]], labels: Mapping[str, str] | None) -> list[Mapping[str, Any]]:
    """A study's points, each holding the labels as a comparison's results do."""
    return [{**point, "labels": labels} for point in points]
