"""Checkpoints of the unfolded detector. They hold plain data only, and are read with ``weights_only=True``.

Three are shipped, and ``make checkpoints`` trains them, first for streams and then for windows. ``general`` starts from
the hand-set controls and is trained on ``ranges=wide``. ``antennas`` and ``paper`` start from ``general`` and are
trained on the scenario of their name. Each records its commands in ``provenance``.

They have no stacks for covariances, nor for pilots that are not independent. They were trained without drift, and need
no retraining for it.
"""

import math
import warnings
from pathlib import Path
from typing import Any, cast

import torch

from unfolded_gamp.atomic import write_torch
from unfolded_gamp.detectors.stacks import is_hand_set
from unfolded_gamp.detectors.table import TABLE
from unfolded_gamp.detectors.trainable import TrainableDetector
from unfolded_gamp.detectors.trained import TrainedDetector
from unfolded_gamp.detectors.unfolded import UnfoldedDetector
from unfolded_gamp.errors import InputError, require, warn
from unfolded_gamp.gamp.controls import HIGHEST, LOWEST, Controls
from unfolded_gamp.gamp.prior import ChannelPrior
from unfolded_gamp.model.activity.files import pack_traffic, unpack_traffic
from unfolded_gamp.system.deployment import Deployment

# Version 1 is one stack, an `UnfoldedDetector`, and is still written for one. Version 2 is a `TrainedDetector`.
# Version 3 may name a prior, and leaves untrained stacks out. Version 4 may fix the depth and hold a traffic
# model, and is written only where it does. A file of version 2 or 3 never fixes the depth. Training from one of
# version 1 keeps it a single stack of fixed depth, which uses only the gains of links that have covariances.
FORMAT_VERSION = 4
ENTRY = "unfolded_gamp"
# Names that stand for layers without a file.
NEUTRAL, UNTRAINED = "neutral", "untrained"
_SHIPPED = Path(__file__).parent.parent / "checkpoints"
# How far beyond its training range, as a factor, a checkpoint is used without a warning.
_MARGIN = 2.0


def shipped_checkpoints() -> list[str]:
    return sorted(path.stem for path in _SHIPPED.glob("*.ckpt"))


def pack(detector: TrainableDetector) -> dict[str, Any]:
    """The entry that makes a file a checkpoint of ours. Lightning's checkpoints carry it too."""
    entry = {"format_version": 3, **detector.packed_layers()}
    if isinstance(detector, TrainedDetector) and detector.fixed_depth is not None:
        entry |= {"format_version": FORMAT_VERSION, "fixed_depth": detector.fixed_depth}
    if detector.prior is not None:
        attributes = vars(detector.prior)
        plain = all(isinstance(value, bool | int | float | str | None) for value in attributes.values())
        names = {"class": type(detector.prior).__qualname__, "module": type(detector.prior).__module__}
        entry["prior"] = names | {"attributes": attributes if plain else None}
    elif "controls" in entry:
        entry["format_version"] = 1
    if detector.model.traffic is not None:
        entry |= {"format_version": FORMAT_VERSION, "traffic": pack_traffic(cast(Any, detector.model.traffic))}
    options = {name: getattr(detector, name) for name in ("learn_noise", "cavity", "provenance")}
    return {**entry, "form": detector.form_name, **options}


def save_checkpoint(path: Path, detector: TrainableDetector) -> None:
    write_torch(path, {ENTRY: pack(detector)})


def read_checkpoint(source: str | Path) -> dict[str, Any]:
    """The whole content of a file, or of the shipped checkpoint of that name."""
    shipped = shipped_checkpoints()
    path = _SHIPPED / f"{source}.ckpt" if source in shipped else Path(source).expanduser()
    require(
        path.is_file(), f"checkpoint {source} is neither a file nor one of: {', '.join([*shipped, NEUTRAL, UNTRAINED])}"
    )
    content = read_plain_data(path, f"checkpoint {source} is damaged, or holds more than tensors and plain data")
    return checked_checkpoint(content, source)


def read_plain_data(path: Path, refusal: str) -> Any:
    """What `torch.save` wrote, without unpickling. ``refusal`` is the error for any other file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # torch raises many types for a damaged file
        raise InputError(refusal) from None


def checked_checkpoint(content: Any, source: str | Path) -> dict[str, Any]:
    """The ``content`` of the file ``source``, if that is a checkpoint that this release reads."""
    require(
        isinstance(content, dict) and isinstance(content.get(ENTRY), dict),
        f"checkpoint {source} was not written by unfolded_gamp",
    )
    version = content[ENTRY].get("format_version")
    require(
        version in (1, 2, 3, FORMAT_VERSION),
        f"checkpoint {source} has format version {version}; this release reads up to {FORMAT_VERSION}, so upgrade it",
    )
    return content


def load_checkpoint(
    source: str | Path,
    iterations: int | None = None,
    tolerance: float = 0.0,
    learn_noise: bool | None = None,
    cavity: bool | None = None,
    precision: str = "auto",
    prior: ChannelPrior | None = None,
) -> TrainableDetector:
    """The detector as it was trained. ``iterations`` fixes another depth. One stack always runs in full precision."""
    entry = read_checkpoint(source)[ENTRY]
    try:
        detector = unpack(
            entry, iterations, tolerance, learn_noise=learn_noise, cavity=cavity, precision=precision, prior=prior
        )
    except InputError as error:
        raise InputError(str(error).replace("the checkpoint", f"checkpoint {source}")) from None
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(f"checkpoint {source} is incomplete") from None
    detector.shipped = source in shipped_checkpoints()
    return detector


def unpack(
    entry: dict[str, Any],
    iterations: int | None = None,
    tolerance: float = 0.0,
    learn_noise: bool | None = None,
    cavity: bool | None = None,
    precision: str = "auto",
    prior: ChannelPrior | None = None,
) -> TrainableDetector:
    """The inverse of `pack`."""
    learn_noise = bool(entry["learn_noise"]) if learn_noise is None else learn_noise
    cavity = bool(entry["cavity"]) if cavity is None else cavity
    if prior is None and "prior" in entry:
        prior = _saved_prior(entry["prior"])
    if entry["format_version"] == 1 or "stacks" not in entry:
        require(precision in ("auto", "full"), f"the checkpoint has one stack, without detector.precision={precision}")
        schedule = _by_layer(entry["controls"])
        depth = len(schedule) if iterations is None else iterations
        detector: TrainableDetector = UnfoldedDetector(
            depth, tolerance, learn_noise, form=str(entry["form"]), schedule=schedule, cavity=cavity, prior=prior
        )
    else:
        recipes, stacks = TABLE["unfolded"], entry["stacks"]
        require(set(stacks) <= set(recipes), "the checkpoint has a stack that this release lacks, so upgrade it")
        held = {name: (_by_layer(part["controls"]), _by_layer(part["ending"])) for name, part in stacks.items()}
        require(all(layers for layers, _ in held.values()), "the checkpoint has a stack without layers")
        schedules = {name: recipes[name].hand_set(depth) for name, depth in entry.get("depths", {}).items()} | held
        iterations = entry.get("fixed_depth") if iterations is None else iterations
        detector = TrainedDetector(
            schedules, iterations, tolerance, learn_noise, cavity, precision, featured=entry["featured"], prior=prior
        )
        trained = {name for name in held if not is_hand_set(recipes[name], *held[name])}
        detector.untrained_stacks = set(recipes) - trained if trained else set()
    detector.provenance = dict(entry["provenance"])
    if "traffic" in entry:
        detector.model.activity = unpack_traffic(entry["traffic"])
    return detector


def _saved_prior(saved: dict[str, Any]) -> ChannelPrior:
    """Only a class that the program has defined itself: a file never makes us import or run anything."""
    kinds: list[type[Any]] = [ChannelPrior]
    for kind in kinds:
        kinds += kind.__subclasses__()
    named = [kind for kind in kinds if kind.__qualname__ == saved["class"]]
    # The class may have moved to another module, but must then be the only one of its name.
    named = [kind for kind in named if kind.__module__ == saved.get("module")] or named
    require(
        len({kind.__module__ for kind in named}) == 1 and saved["attributes"] is not None,
        f"the checkpoint was trained with the prior {saved['class']}; in Python, pass prior={saved['class']}(...)",
    )
    prior = object.__new__(named[-1])
    vars(prior).update(saved["attributes"])
    return prior


def _by_layer(by_control: dict[str, Any]) -> list[Controls]:
    columns = [[float(value) for value in by_control[name]] for name in Controls._fields]
    for name, column, lowest, highest in zip(Controls._fields, columns, LOWEST, HIGHEST, strict=True):
        in_range = all(lowest - 1e-6 <= value <= highest + 1e-6 for value in column)
        require(in_range, f"the checkpoint has a {name} that is NaN or outside [{lowest}, {highest}]")
    return [Controls(*row) for row in zip(*columns, strict=True)]


def operating_point(deployment: Deployment) -> dict[str, float]:
    """The quantities by which a training range is stated."""
    per_ap = deployment.n_users / deployment.n_aps
    return {
        "antennas": float(deployment.antennas),
        "pilot symbols per user and AP": deployment.pilot_length / per_ap,
        "active users per AP and pilot symbol": (
            deployment.chain.p_active.mean().item() * per_ap / deployment.pilot_length
        ),
    }


def warn_if_out_of_range(detector: TrainableDetector, deployment: Deployment) -> None:
    ranges, remarks = detector.provenance.get("ranges", {}), []
    for name, value in operating_point(deployment).items():
        lowest, highest = ranges.get(name, (0, math.inf))
        if not lowest / _MARGIN <= value <= highest * _MARGIN:
            trained = f"{lowest:.3g}" if lowest == highest else f"{lowest:.3g} to {highest:.3g}"
            remarks.append(f"{value:.3g} {name}, trained on {trained}")
    if remarks:
        warn(f"the checkpoint is far outside its training range ({'; '.join(remarks)}); retrain or use robust")
