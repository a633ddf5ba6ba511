"""Detectors for a comparison, from short names such as ``robust@10``."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace

import torch

from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.catalogue import DETECTORS, make_detector
from unfolded_gamp.errors import InputError, require, require_choice
from unfolded_gamp.evaluation.experiment import Arm
from unfolded_gamp.evaluation.knowledge import split_knowledge
from unfolded_gamp.receiver.receiver import Receiver

# What is chosen on validation draws, unless the user sets it. `damped` is analytic at its best constant damping.
TUNED = {"vamp": "damping", "si_amp": "damping", "damped": "damping", "covariance": "threshold"}


# The user's detectors by name. Each is called with no argument, or with ``iterations`` for ``NAME@ITERATIONS``.
Makers = Mapping[str, Callable[..., Detector]]


def named_arm(
    name: str, like: Receiver, device: torch.device, checkpoint: str | None = None, own: Makers | None = None
) -> Arm:
    """``NAME``, ``NAME@ITERATIONS`` or ``unfolded:CHECKPOINT``, with the fronthaul and window of ``like``.

    Any of them may end in ``+stated``, ``+true``, ``+surveyed`` or ``+surveyedFRAMES``; see `knowledge`.
    """
    plain, told = split_knowledge(str(name))
    if told:
        return replace(named_arm(plain, like, device, checkpoint, own), label=name, told=told)
    match, own = re.fullmatch(r"([\w.-]+)(?:@(\d+))?(?::(.+))?", plain), own or {}
    if match is None:
        raise InputError(
            f"compare: {name} is not of the form NAME, NAME@ITERATIONS, NAME+surveyed or unfolded:CHECKPOINT"
        )
    kind, depth, source = match.groups()
    require_choice("compare", kind, [*DETECTORS, "damped", *own])
    if kind in own:
        require(source is None, f"compare: {name} names a checkpoint, which only unfolded takes")
        return arm_like(name, own[kind](iterations=int(depth)) if depth else own[kind](), like, device)
    detector = make_detector(
        "analytic" if kind == "damped" else kind,
        source or (checkpoint if kind == "unfolded" else None),
        iterations=int(depth) if depth else None,
        tolerance=0 if depth else None,
        # Cut to a depth, robust is its iterations and no more.
        cavity=False if depth and kind == "robust" else None,
    )
    return replace(arm_like(name, detector, like, device), tune=TUNED.get(kind))


def arm_like(label: str, detector: Detector, like: Receiver, device: torch.device) -> Arm:
    """It slides its window; only the detector under test streams."""
    detector.name = getattr(detector, "name", label)
    window = replace(like.window, streaming=False)
    return Arm(label, Receiver(detector.to(device), window, like.fronthaul, None, like.batch_size))
