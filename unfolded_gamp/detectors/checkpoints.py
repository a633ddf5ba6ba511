"""Checkpoints of detectors. They hold tensors and plain data only, and are read with ``weights_only=True``.

Three are shipped, and ``make checkpoints`` trains them, first for streams and then for windows. ``general`` starts from
the hand-set controls and is trained on ``ranges=wide``. ``antennas`` and ``paper`` start from ``general`` and are
trained on the scenario of their name. Each records its commands in ``provenance``.

They have no stacks for covariances, nor for pilots that are not independent: the hand-set ones serve there. They were
trained without drift, and need no retraining for it.
"""

import math
import warnings
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from typing import Any

import torch

from unfolded_gamp.atomic import write_torch
from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.baselines.tied import TiedBaseline
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.saved_parts import (
    chosen_parts,
    pack_parts,
    pack_whole,
    parts_of,
    unpack_parts,
    unpack_whole,
)
from unfolded_gamp.detectors.stacks import is_hand_set
from unfolded_gamp.detectors.table import TABLE
from unfolded_gamp.detectors.trainable import TrainableDetector
from unfolded_gamp.detectors.trained import TrainedDetector
from unfolded_gamp.detectors.unfolded import UnfoldedDetector
from unfolded_gamp.errors import InputError, require, require_at_least, require_choice, warn
from unfolded_gamp.gamp.controls import HIGHEST, LOWEST, Controls
from unfolded_gamp.gamp.prior import ChannelPrior
from unfolded_gamp.layout.precision import PRECISIONS
from unfolded_gamp.model.activity.files import pack_traffic, unpack_traffic
from unfolded_gamp.model.activity.neural import NeuralTraffic
from unfolded_gamp.model.model import Model
from unfolded_gamp.model.saved.data import PLAIN
from unfolded_gamp.model.saved.parts import CannotBuild, defined_class
from unfolded_gamp.model.saved.weights import copy_of, pack_weights
from unfolded_gamp.parts import attributes_of, is_built_in
from unfolded_gamp.system.deployment import Deployment

# Version 1 is one stack, an `UnfoldedDetector`, and is still written for one. Version 2 is a `TrainedDetector`.
# Version 3 may name a prior, and leaves untrained stacks out. Version 4 may fix the depth and hold a traffic
# model, and is written only where it does. A file of version 2 or 3 never fixes the depth. Training from one of
# version 1 keeps it a single stack of fixed depth, which uses only the gains of links that have covariances.
# Version 5 may hold any part or detector, with its weights; see `saved_parts`. It too is written only where needed.
# A subclass of ``unfolded`` without weights of its own is held in both ways, so that the file loads without the class.
# Version 6 is a whole detector with the pilots that it is tied to, and is written only for such a one.
FORMAT_VERSION = 6
ENTRY = "unfolded_gamp"
# Names that stand for layers without a file.
NEUTRAL, UNTRAINED = "neutral", "untrained"
_SHIPPED = Path(__file__).parent.parent / "checkpoints"
# How far beyond its training range, as a factor, a checkpoint is used without a warning.
_MARGIN = 2.0


def shipped_checkpoints() -> list[str]:
    return sorted(path.stem for path in _SHIPPED.glob("*.ckpt"))


def pack(detector: Detector) -> dict[str, Any]:
    """The entry that makes a file a checkpoint of ours. Lightning's checkpoints carry it too."""
    if isinstance(detector, TrainableDetector) and _has_only_controls(detector):
        entry = _pack_unfolded(detector)
    elif isinstance(detector, TiedBaseline):
        entry = {"format_version": 6, "pilots": detector.pilots.cpu(), **pack_whole(detector)}
    else:
        entry = {"format_version": 5, **pack_whole(detector)}
    # Training goes on changing the weights.
    return deepcopy({**entry, "provenance": getattr(detector, "provenance", {})})


def _has_only_controls(detector: TrainableDetector) -> bool:
    """Apart from its model."""
    if any(stack.changed_parts() for stack in detector.stacks.values()):
        return False
    return is_built_in(detector) or not pack_weights(detector, apart=[detector.stacks, detector.model])


def _pack_unfolded(detector: TrainableDetector) -> dict[str, Any]:
    """In the earliest version that can hold it."""
    entry, parts = detector.packed_layers(), parts_of(detector)
    version = 1 if "controls" in entry else 3
    if "channel" in parts and _is_plain(prior := parts["channel"]):
        entry["prior"] = {"class": type(prior).__qualname__, "module": type(prior).__module__}
        entry["prior"]["attributes"] = vars(parts.pop("channel"))
        version = 3
    if isinstance(detector, TrainedDetector) and detector.fixed_depth is not None:
        entry["fixed_depth"], version = detector.fixed_depth, 4
    if type(parts.get("activity")) is NeuralTraffic:
        entry["traffic"], version = pack_traffic(parts.pop("activity")), 4
    if parts:
        entry, version = entry | pack_parts(parts), 5
    if not is_built_in(detector):
        entry["subclass"] = pack_whole(detector)
    options = {"form": detector.form_name, "learn_noise": detector.learn_noise, "cavity": detector.cavity}
    return {"format_version": version, **entry, **options}


def _is_plain(prior: ChannelPrior) -> bool:
    if isinstance(prior, torch.nn.Module) or pack_weights(prior):
        return False
    return all(type(value) in PLAIN and name in vars(prior) for name, value in attributes_of(prior).items())


def save_checkpoint(path: Path, detector: Detector) -> None:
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
        hint = ". It is a NumPy archive: a learned model goes to model=, and a survey to survey="
        raise InputError(refusal + hint if _is_numpy_archive(path) else refusal) from None


def _is_numpy_archive(path: Path) -> bool:
    with suppress(Exception), zipfile.ZipFile(path) as archive:  # zipfile raises many types for a damaged file
        return any(name.endswith(".npy") for name in archive.namelist())
    return False


def checked_checkpoint(content: Any, source: str | Path) -> dict[str, Any]:
    """The ``content`` of the file ``source``, if that is a checkpoint that this release reads."""
    require(
        isinstance(content, dict) and isinstance(content.get(ENTRY), dict),
        f"checkpoint {source} was not written by unfolded_gamp",
    )
    version = content[ENTRY].get("format_version")
    require(
        version in range(1, FORMAT_VERSION + 1),
        f"checkpoint {source} has format version {version}; this release reads up to {FORMAT_VERSION}, so upgrade it",
    )
    return content


def load_checkpoint(
    source: str | Path,
    iterations: int | None = None,
    tolerance: float | None = None,
    learn_noise: bool | None = None,
    cavity: bool | None = None,
    precision: str | None = None,
    prior: ChannelPrior | None = None,
    *,
    model: Model | None = None,
    like: Detector | None = None,
) -> Any:
    """The detector as it was trained, of whatever class. Options that are None stay as they were saved.

    A part that is given replaces the saved one. If it is of the same class, a copy of it takes the saved weights, and
    the file need not be able to build it.

    Args:
        iterations: fixes another depth.
        prior, model: give a channel, or all the parts that are not the default ones.
        like: gives copies of its parts, or of itself if the file holds a whole detector.
    """
    entry = read_checkpoint(source)[ENTRY]
    given = {} if model is None else chosen_parts(model)
    if prior is not None:
        given["channel"] = Model(channel=prior).channel
    asked = {"iterations": iterations, "tolerance": tolerance, "learn_noise": learn_noise, "cavity": cavity}
    options = {name: value for name, value in {**asked, "precision": precision}.items() if value is not None}
    try:
        detector = _detector_in(entry, options, given=given, like=like, where=f"checkpoint {source}")
    except CannotBuild:
        raise
    except InputError as error:
        raise InputError(str(error).replace("the checkpoint", f"checkpoint {source}")) from None
    except (AttributeError, IndexError, KeyError, RecursionError, TypeError, ValueError):
        raise InputError(f"checkpoint {source} is incomplete") from None
    if isinstance(detector, TrainableDetector):
        detector.shipped = source in shipped_checkpoints()
    return detector


def _detector_in(
    entry: dict[str, Any], options: dict[str, Any], *, given: Mapping[str, Any], like: Detector | None, where: str
) -> Detector:
    if whole := _whole_in(entry, like):
        try:
            detector = unpack_whole(whole, given, like, where)
        except CannotBuild as error:
            if whole is entry:
                raise
            warn(f"{error.reason}, so its layers run as a plain detector=unfolded")
        else:
            _set_options(detector, options)
            vars(detector)["provenance"] = dict(entry["provenance"])
            return detector
    if like is not None:
        require(isinstance(like, TrainableDetector), f"{where} holds detector=unfolded, not a {type(like).__name__}")
        given = {**copy_of(parts_of(like)), **given}
    parts = unpack_parts(entry, given, where)
    unfolded = unpack(entry, **options, prior=parts.get("channel"))
    if "traffic" in entry and type(parts.get("activity")) is NeuralTraffic:
        del parts["activity"]
    for role, part in parts.items():
        setattr(unfolded.model, role, part)
    return unfolded


def _whole_in(entry: dict[str, Any], like: Detector | None) -> dict[str, Any] | None:
    """What `pack_whole` gave, if anything. An instance of our own class asks for no subclass."""
    if "detector" in entry:
        return entry
    return entry.get("subclass") if like is None or not is_built_in(like) else None


def holds_class(source: str | Path, kind: type) -> bool:
    """Whether ``source`` is the checkpoint of a whole detector whose class has that name."""
    try:
        entry = read_checkpoint(source)[ENTRY]
        whole = entry.get("subclass", entry)
        return whole["parts"][whole["detector"]]["class"].rpartition(".")[2] == kind.__name__
    except (InputError, AttributeError, IndexError, KeyError, TypeError):
        return False


def _set_options(detector: Detector, options: dict[str, Any]) -> None:
    for name, value in options.items():
        is_of_depth = isinstance(detector, TiedBaseline) and name in ("iterations", "tolerance")
        require(
            isinstance(detector, LayeredDetector) or is_of_depth,
            f"the {type(detector).__name__} in the checkpoint has no option {name}",
        )
        if name == "precision":
            require_choice("detector.precision", value, PRECISIONS)
        if name == "tolerance":
            require_at_least("detector.tolerance", value, 0)
            if isinstance(detector, TiedBaseline):
                detector.require_fixed_depth(value)
        setattr(detector, name, value)


def unpack(
    entry: dict[str, Any],
    iterations: int | None = None,
    tolerance: float = 0.0,
    learn_noise: bool | None = None,
    cavity: bool | None = None,
    precision: str = "auto",
    prior: ChannelPrior | None = None,
) -> TrainableDetector:
    """The unfolded detector of an entry, with what versions 1 to 4 hold. One stack always runs in full precision."""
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
    """One of version 3. Earlier releases wrote no attributes unless all were plain."""
    reason = f"the checkpoint was trained with the prior {saved['class']}"
    advice = f"pass prior={saved['class']}(...)"
    if saved["attributes"] is None:
        raise CannotBuild(f"{reason}, and does not hold it", advice=advice)
    try:
        prior = object.__new__(defined_class(saved, [ChannelPrior], "it"))
    except CannotBuild as error:
        raise CannotBuild(f"{reason}: {error.reason}", error.remedy, advice) from None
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


def warn_if_out_of_range(detector: Detector, deployment: Deployment) -> None:
    ranges, remarks = getattr(detector, "provenance", {}).get("ranges", {}), []
    for name, value in operating_point(deployment).items():
        lowest, highest = ranges.get(name, (0, math.inf))
        if not lowest / _MARGIN <= value <= highest * _MARGIN:
            trained = f"{lowest:.3g}" if lowest == highest else f"{lowest:.3g} to {highest:.3g}"
            remarks.append(f"{value:.3g} {name}, trained on {trained}")
    if remarks:
        warn(f"the checkpoint is far outside its training range ({'; '.join(remarks)}); retrain or use robust")
