"""A site's model in a receiver."""

from dataclasses import replace

from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.saved_parts import chosen_parts
from unfolded_gamp.detectors.traffic_choice import traffic_obstacle
from unfolded_gamp.errors import require, warn
from unfolded_gamp.model.model import Model
from unfolded_gamp.model.saved.weights import copy_of
from unfolded_gamp.parts import describe_part
from unfolded_gamp.receiver.receiver import Receiver


def detector_under(model: Model, detector: Detector) -> Detector:
    """The detector, or a copy that has the model's channel and output. It never loses a part of its own."""
    wanted = {role: part for role, part in chosen_parts(model).items() if role != "activity"}
    if not isinstance(detector, LayeredDetector) or detector.form_name == "paper":
        if wanted:
            names = " and ".join(type(part).__name__ for part in wanted.values())
            warn(f"detector={detector.name} keeps its own model, and runs without the site's {names}")
        return detector
    own = chosen_parts(detector.model)
    for role in wanted.keys() & own.keys():
        require(
            describe_part(wanted[role]) == describe_part(own[role]),
            f"the model's {role}, {type(wanted[role]).__name__}, would replace the detector's own "
            f"{type(own[role]).__name__}; learn the model with this detector",
        )
    if not wanted.keys() - own.keys():
        return detector
    changed = copy_of(detector)
    for role in wanted.keys() - own.keys():
        setattr(changed.model, role, copy_of(wanted[role]))
    return changed


def receiver_under(model: Model, receiver: Receiver, *, with_traffic: bool) -> Receiver:
    """Without ``with_traffic`` it keeps its own traffic model, or the chain."""
    receiver = replace(receiver, detector=detector_under(model, receiver.detector))
    if not with_traffic or model.traffic is None:
        return receiver
    if obstacle := traffic_obstacle(receiver.detector, receiver.fronthaul.scheme):
        warn(f"the site's traffic model is not used: {obstacle}")
        return receiver
    return replace(receiver, traffic=model.traffic)
