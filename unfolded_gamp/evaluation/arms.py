"""Detectors for a comparison, from short names such as ``robust@10``."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch

from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.catalogue import DETECTORS, make_detector
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.traffic_choice import AUTO, GENERAL, MARKOV, choose_traffic
from unfolded_gamp.detectors.trained import TrainedDetector
from unfolded_gamp.errors import InputError, require, require_choice
from unfolded_gamp.evaluation.experiment import Arm
from unfolded_gamp.evaluation.knowledge import DRIFT_ENDINGS, split_knowledge
from unfolded_gamp.receiver.receiver import Receiver

# What is chosen on validation draws, unless the user sets it. `damped` is analytic at its best constant damping.
TUNED = {"vamp": "damping", "si_amp": "damping", "damped": "damping", "covariance": "threshold"}
_STREAMED = "+streamed"

# Detectors by name. Each is called with no argument, or with ``iterations`` for ``NAME@ITERATIONS``. It returns the
# user's own detector, or the arguments of `make_detector` that a name of ours starts from.
Makers = Mapping[str, Callable[..., Detector | Mapping[str, Any]]]


def named_arm(
    name: str, like: Receiver, device: torch.device, checkpoint: str | None = None, own: Makers | None = None
) -> Arm:
    """``NAME``, ``NAME@ITERATIONS`` or ``NAME:CHECKPOINT``, with the fronthaul and window of ``like``.

    Any of them may end in ``+stated``, ``+true``, ``+surveyed`` or ``+surveyedFRAMES``, in one of `DRIFT_ENDINGS`,
    then in ``+markov`` or ``+general`` for the traffic model, and last in ``+streamed``.
    """
    if str(name).endswith(_STREAMED):
        arm = named_arm(name.removesuffix(_STREAMED), like, device, checkpoint=checkpoint, own=own)
        receiver = replace(arm.receiver, window=replace(like.window, streaming=True))
        require(receiver.streams, f"compare: {name}: {arm.label} works frame by frame and has no state to stream")
        steps = receiver.detector.iterations if "@" in arm.label else None
        return replace(arm, label=name, receiver=replace(receiver, stream_iterations=steps))
    plain, _, traffic = str(name).rpartition("+")
    if plain and traffic in (MARKOV, GENERAL):
        arm = named_arm(plain, like, device, checkpoint=checkpoint, own=own)
        model = choose_traffic(traffic, arm.receiver.detector)
        return replace(arm, label=name, receiver=replace(arm.receiver, traffic=model), traffic_chosen=True)
    plain, ending = split_knowledge(str(name))
    if ending:
        arm = replace(named_arm(plain, like, device, checkpoint=checkpoint, own=own), label=name)
        modelled = ending not in DRIFT_ENDINGS or arm.receiver.detector.models_drift
        require(modelled, f"compare: {name}: {plain} always ignores drift; robust, ep and unfolded can model it")
        return replace(arm, drift=DRIFT_ENDINGS[ending]) if ending in DRIFT_ENDINGS else replace(arm, told=ending)
    own = own or {}
    match = re.fullmatch(r"([\w.-]+)(?:@(\d+))?(?::(.+))?", plain)
    if match is None:
        raise InputError(
            f"compare: {name} is not of the form NAME, NAME@ITERATIONS, NAME+surveyed, NAME+drift_known, "
            "NAME+general, NAME+streamed or NAME:CHECKPOINT"
        )
    kind, depth, source = match.groups()
    require_choice("compare", kind, list(dict.fromkeys([*DETECTORS, "damped", *own])))
    base = "analytic" if kind == "damped" and kind not in own else kind
    exactly: dict[str, Any] = {"iterations": int(depth)} if depth else {}
    made = own[base](**exactly) if base in own else {"name": base}
    if isinstance(made, Detector):
        if source:
            made = make_detector(made, source, **(exactly if isinstance(made, LayeredDetector) else {}))
        arm = arm_like(name, made, like, device)
        return replace(arm, fixed_depth=arm.fixed_depth or bool(depth))
    # One of ours with a user's part is run like ours, so that the two differ only in that part.
    like_ours = made.get("name") if made.keys() & {"prior", "model"} else kind
    if depth:
        exactly["tolerance"] = 0
        if like_ours == "robust":
            # Cut to a depth, robust is its iterations and no more.
            exactly["cavity"] = False
    options = {"checkpoint": checkpoint if like_ours == "unfolded" else None, **made, **exactly}
    if source:
        options["checkpoint"] = source
    arm = arm_like(name, make_detector(**options), like, device)
    return as_configured(arm, kind, options)


def with_depth(name: str, depth: int) -> str:
    """``unfolded:FILE`` to ``unfolded@depth:FILE``. A name that has a depth keeps it."""
    return re.sub(r"^[\w.-]+(?=[:+]|$)", rf"\g<0>@{depth}", str(name))


def as_configured(arm: Arm, kind: str, options: Mapping[str, Any]) -> Arm:
    """What the user set is neither tuned nor warned about."""
    tune, detector = TUNED.get(kind), arm.receiver.detector
    fixed_depth = _has_fixed_depth(detector) or options.get("iterations") is not None
    if tune is not None and options.get(tune) is not None:
        tune = None
    return replace(arm, tune=tune, fixed_depth=fixed_depth)


def _has_fixed_depth(detector: Detector) -> bool:
    return isinstance(detector, TrainedDetector) and detector.fixed_depth is not None


def arm_like(label: str, detector: Detector, like: Receiver, device: torch.device) -> Arm:
    """It slides its window, even where the detector under test streams."""
    detector.name = getattr(detector, "name", label)
    window = replace(like.window, streaming=False)
    traffic = choose_traffic(AUTO, detector)
    receiver = Receiver(detector.to(device), window, like.fronthaul, batch_size=like.batch_size, traffic=traffic)
    return Arm(label, receiver, fixed_depth=_has_fixed_depth(detector))
