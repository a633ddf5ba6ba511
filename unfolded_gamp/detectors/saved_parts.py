"""What version 5 of a checkpoint adds: the parts of a detector's model, or a whole detector of any class.

``parts`` is the list of `model.saved.parts`. ``model`` and ``detector`` hold places in it.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.baselines.tied import TiedBaseline
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.stacks import Stack
from unfolded_gamp.detectors.stopping import Rule
from unfolded_gamp.detectors.table import Recipe
from unfolded_gamp.errors import require, warn
from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.gamp.iteration import Layer
from unfolded_gamp.model.channel import gain_mixture, per_layer  # noqa: F401  # ours must be defined to be found
from unfolded_gamp.model.channel.rayleigh import RayleighPrior
from unfolded_gamp.model.model import Model
from unfolded_gamp.model.output import clipping  # noqa: F401
from unfolded_gamp.model.saved.parts import CannotBuild, Packer, Unpacker
from unfolded_gamp.model.saved.weights import copy_of

_RECORDS = (Recipe, Rule, Controls)
_HOW_TO_GIVE = {
    "activity": "model=ug.Model(activity={}(...))",
    "channel": "prior={}(...)",
    "output": "model=ug.Model(output={}(...))",
    "detector": "an instance, as in ug.make_detector({}(...), FILE)",
}


def chosen_parts(model: Model) -> dict[str, Any]:
    """Those that are not the default ones, by their role."""
    channel = None if type(model.channel) is RayleighPrior else model.channel
    parts = {"activity": model.traffic, "channel": channel, "output": model.output_in_layers}
    return {role: part for role, part in parts.items() if part is not None}


def parts_of(detector: Detector) -> dict[str, Any]:
    """The `chosen_parts` of its model, if it has one. A prior that came with its recipes belongs to those."""
    if not isinstance(detector, LayeredDetector):
        return {}
    parts = chosen_parts(detector.model)
    return {role: part for role, part in parts.items() if role != "channel" or detector.prior is not None}


def pack_parts(parts: Mapping[str, Any]) -> dict[str, Any]:
    packer = Packer(_RECORDS)
    return {"model": {role: packer.add(part) for role, part in parts.items()}, "parts": packer.packed}


def pack_whole(detector: Detector) -> dict[str, Any]:
    packer, parts = Packer(_RECORDS), parts_of(detector)
    entry = {
        "model": {role: packer.add(part) for role, part in parts.items()},
        "detector": packer.add(detector, apart=list(parts.values())),
        "parts": packer.packed,
    }
    if isinstance(detector, LayeredDetector):
        entry["layers"] = {name: _pack_stack(stack, packer) for name, stack in detector.stacks.items()}
        entry["fixed_depth"] = detector.fixed_depth
    return entry


def _pack_stack(stack: Stack, packer: Packer) -> dict[str, Any]:
    """Its controls and its steps' weights are among the detector's weights."""
    if not stack.changed_parts():
        return {"depth": len(stack.layers)}
    for layer in stack.layers:
        require(
            type(layer) is Layer,
            f"stack {stack.name} has a {type(layer).__name__} for a layer, which a checkpoint cannot hold; "
            "assign a step or a prior to the layer that was there",
        )
    held = [
        (each.step, each.recipe_prior, each.own_prior, each.fixed_controls, _options_of(each)) for each in stack.layers
    ]
    for part in (part for layer in held for part in layer[:3] if part is not None):
        packer.place_of(part)
    return {"replaced": packer.pack(held), "taken": stack.taken}


def _options_of(layer: Layer) -> dict[str, Any]:
    options = {name: getattr(layer, name) for name in ("learn_noise", "first", "index")}
    return options | {"trainable": layer.values is not None}


def unpack_parts(entry: Mapping[str, Any], given: Mapping[str, Any], where: str) -> dict[str, Any]:
    """The model's parts by role. One that is ``given`` replaces the saved one, and takes its weights if it can."""
    unpacker = Unpacker(entry.get("parts", []), where, _RECORDS)
    parts = dict(given)
    for role, place in entry.get("model", {}).items():
        if role in given:
            parts[role] = _with_saved_weights(unpacker, place, given[role])
        else:
            with _advice(role, unpacker.name(place)):
                parts[role] = unpacker.load(place, unpacker.build(place))
    return parts


def _with_saved_weights(unpacker: Unpacker, place: int, part: Any) -> Any:
    if not unpacker.has_weights(place):
        return part
    if unpacker.is_of_class(place, part):
        return unpacker.load(place, copy_of(part))
    warn(f"{type(part).__name__} replaces {unpacker.name(place)} of {unpacker.where}, whose weights are not used")
    return part


def unpack_whole(entry: Mapping[str, Any], given: Mapping[str, Any], like: Detector | None, where: str) -> Detector:
    """The inverse of `pack_whole`, as a copy of ``like`` if there is one. ``given`` is as in `unpack_parts`."""
    unpacker, place, places = Unpacker(entry["parts"], where, _RECORDS), entry["detector"], entry["model"]
    name = unpacker.name(place)
    parts = {role: _with_saved_weights(unpacker, places[role], given[role]) for role in places if role in given}
    if like is None:
        for role, part in parts.items():
            unpacker.use(places[role], part)
        detector = _built_detector(unpacker, place, places)
    else:
        require(unpacker.is_of_class(place, like), f"{where} holds a {name}, not a {type(like).__name__}")
        detector = copy_of(like)
    if not isinstance(detector, LayeredDetector):
        require(not given, f"{where} holds a {name}, which takes no prior or model")
        if isinstance(detector, TiedBaseline):
            # That gives its weights their sizes.
            with torch.inference_mode(False):
                detector.tie(entry["pilots"])
        return unpacker.load(place, detector)

    own = parts_of(detector)
    for role in [role for role in places if role not in parts]:
        parts[role] = _saved_part(unpacker, role, places[role], own.get(role), prefer_own=like is not None)
    for role in ("activity", "channel", "output"):
        if role in parts:
            setattr(detector.model, role, parts[role])
        elif role in own and like is None:
            setattr(detector.model, role, None)
    with _advice("detector", name):
        _rebuild_stacks(detector, entry["layers"], unpacker, as_built=like is None)
    unpacker.load(place, detector, apart=list(parts_of(detector).values()))
    if detector.fixed_depth != entry["fixed_depth"]:
        # ``like`` asks for another depth than the stacks have been given for loading.
        detector.fixed_depth = detector.fixed_depth
    for role in [role for role in given if role not in places]:
        setattr(detector.model, role, _in_place_of(getattr(detector.model, role), given[role]))
    return detector


def _built_detector(unpacker: Unpacker, place: int, places: Mapping[str, int]) -> Detector:
    try:
        with _advice("detector", unpacker.name(place)):
            return unpacker.build(place)
    except CannotBuild:
        # If it failed for a part of its model, that part alone need be given.
        for role, own_place in places.items():
            with _advice(role, unpacker.name(own_place)):
                unpacker.build(own_place)
        raise


def _saved_part(unpacker: Unpacker, role: str, place: int, own: Any, *, prefer_own: bool) -> Any:
    """``own`` is what the detector has for that role, if anything."""
    fits = own is not None and unpacker.is_of_class(place, own)
    if prefer_own and own is not None:
        return unpacker.load(place, own) if fits else _with_saved_weights(unpacker, place, own)
    with _advice(role, unpacker.name(place)):
        try:
            part = unpacker.build(place)
        except CannotBuild:
            if not fits:
                raise
            part = own
    return unpacker.load(place, part)


def _in_place_of(loaded: Any, given: Any) -> Any:
    """A recipe's prior was saved with the detector. One of its class that is ``given`` takes its weights."""
    packer = Packer(_RECORDS)
    place = packer.add(loaded)
    return _with_saved_weights(Unpacker(packer.packed, "the checkpoint"), place, given)


def _rebuild_stacks(detector: LayeredDetector, stacks: Mapping[str, Any], unpacker: Unpacker, as_built: bool) -> None:
    if as_built:
        # Its attributes are restored, and the layers learn of this one only when it is assigned.
        detector.learn_noise = detector.learn_noise
    for name, saved in stacks.items():
        require(name in detector.stacks, f"{unpacker.where} has a stack {name}, which this detector lacks")
        stack = detector.stacks[name]
        if "depth" in saved:
            stack.resize(saved["depth"])
        elif as_built or not stack.changed_parts():
            stack.layers = nn.ModuleList(_layer(*held) for held in unpacker.unpack(saved["replaced"]))
            stack.follow(detector.model)
            if saved["taken"]:
                stack.take_layers()


def _layer(step: Any, prior: Any, own_prior: Any, controls: Controls, options: dict[str, Any]) -> Layer:
    layer = Layer(step, prior, controls, **options)
    layer.own_prior = own_prior
    return layer


@contextmanager
def _advice(role: str, name: str) -> Iterator[None]:
    try:
        yield
    except CannotBuild as error:
        raise error.advising(_HOW_TO_GIVE[role].format(name.rpartition(".")[2])) from None
