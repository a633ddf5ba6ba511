"""Detectors for a comparison, from short names such as ``robust@10``."""

import re
from dataclasses import replace

import torch

from unfolded_gamp.detectors.catalogue import DETECTORS, make_detector
from unfolded_gamp.errors import InputError, require_choice
from unfolded_gamp.evaluation.experiment import Arm
from unfolded_gamp.receiver.receiver import Receiver

# What is chosen on validation draws, unless the user sets it. `damped` is analytic at its best constant damping.
TUNED = {"vamp": "damping", "si_amp": "damping", "damped": "damping", "covariance": "threshold"}


def named_arm(name: str, like: Receiver, device: torch.device, checkpoint: str | None = None) -> Arm:
    """``NAME``, ``NAME@ITERATIONS`` or ``unfolded:CHECKPOINT``, with the fronthaul and window of ``like``.

    A detector that is named here slides its window; only the one under test streams.
    """
    match = re.fullmatch(r"(\w+)(?:@(\d+))?(?::(.+))?", name)
    if match is None:
        raise InputError(f"compare: {name} is not of the form NAME, NAME@ITERATIONS or unfolded:CHECKPOINT")
    kind, depth, source = match.groups()
    require_choice("compare", kind, [*DETECTORS, "damped"])
    detector = make_detector(
        "analytic" if kind == "damped" else kind,
        source or (checkpoint if kind == "unfolded" else None),
        iterations=int(depth) if depth else None,
        tolerance=0 if depth else None,
        # Cut to a depth, robust is its iterations and no more.
        cavity=False if depth and kind == "robust" else None,
    )
    window = replace(like.window, streaming=False)
    return Arm(name, Receiver(detector.to(device), window, like.fronthaul, None, like.batch_size), TUNED.get(kind))
