"""Detectors for a comparison, from short names such as ``robust@10``."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.baselines.base import Baseline
from unfolded_gamp.detectors.catalogue import DETECTORS, make_detector, takes_checkpoint
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.traffic_choice import AUTO, GENERAL, MARKOV, choose_traffic
from unfolded_gamp.detectors.trained import TrainedDetector
from unfolded_gamp.errors import InputError, require, require_choice
from unfolded_gamp.evaluation.arm import Arm, as_seeds
from unfolded_gamp.evaluation.knowledge import DRIFT_ENDINGS, split_knowledge
from unfolded_gamp.evaluation.oracle import Oracle
from unfolded_gamp.evaluation.packets import DECODE_ENDINGS
from unfolded_gamp.io.checkpoint_files import Checkpoints, checkpoint_files
from unfolded_gamp.receiver.borrowing import give_back_later
from unfolded_gamp.receiver.receiver import Receiver

# What is chosen on validation draws, unless the user sets it. `damped` is analytic at its best constant damping.
TUNED = {"vamp": "damping", "si_amp": "damping", "damped": "damping", "covariance": "threshold"}
_STREAMED = "+streamed"

# Detectors by name. Each is called with no argument, or with ``iterations`` for ``NAME@ITERATIONS``. It returns the
# user's own detector, or the arguments of `make_detector` that a name of ours starts from.
Makers = Mapping[str, Callable[..., Detector | Mapping[str, Any]]]


def named_arms(
    name: str,
    like: Receiver,
    device: torch.device,
    checkpoint: Checkpoints | None = None,
    own: Makers | None = None,
    label: str | None = None,
) -> list[Arm]:
    """`named_arm` for each training seed, under ``label`` or the name."""
    build = partial(named_arm, name, like, device, checkpoint=checkpoint, own=own)
    first = build()
    return as_seeds([first, *(build(seed=seed) for seed in range(1, len(first.checkpoints)))], label or name)


def named_arm(
    name: str,
    like: Receiver,
    device: torch.device,
    checkpoint: Checkpoints | None = None,
    own: Makers | None = None,
    seed: int = 0,
) -> Arm:
    """``NAME``, ``NAME@ITERATIONS`` or ``NAME:CHECKPOINT``, with the fronthaul and window of ``like``.

    Any of them may end in ``+stated``, ``+true``, ``+surveyed`` or ``+surveyedFRAMES``, in one of `DRIFT_ENDINGS`,
    then in ``+markov`` or ``+general`` for the traffic model, in ``+streamed``, and in one of `DECODE_ENDINGS`.
    Of several checkpoints, it takes that of this ``seed``.
    """
    inner = partial(named_arm, like=like, device=device, checkpoint=checkpoint, own=own, seed=seed)
    if str(name).endswith(_STREAMED):
        arm = inner(name.removesuffix(_STREAMED))
        receiver = replace(arm.receiver, window=replace(like.window, streaming=True))
        require(receiver.streams, f"compare: {name}: {arm.label} works frame by frame and has no state to stream")
        steps = receiver.detector.iterations if "@" in arm.label else None
        return replace(arm, label=name, receiver=replace(receiver, stream_iterations=steps))
    plain, _, last = str(name).rpartition("+")
    if plain and last in DECODE_ENDINGS:
        arm = inner(plain)
        require(arm.decode is None, f"compare: {name} names two decoders")
        return replace(arm, label=name, decode=DECODE_ENDINGS[last])
    if plain and last in (MARKOV, GENERAL):
        arm = inner(plain)
        model = choose_traffic(last, arm.receiver.detector)
        return replace(arm, label=name, receiver=replace(arm.receiver, traffic=model), traffic_chosen=True)
    plain, ending = split_knowledge(str(name))
    if ending:
        arm = replace(inner(plain), label=name)
        require(not arm.is_bound, f"compare: {name}: the oracle is always told the truth")
        modelled = ending not in DRIFT_ENDINGS or arm.receiver.detector.models_drift
        require(modelled, f"compare: {name}: {plain} always ignores drift; robust, ep and unfolded can model it")
        return replace(arm, drift=DRIFT_ENDINGS[ending]) if ending in DRIFT_ENDINGS else replace(arm, told=ending)
    own = own or {}
    match = re.fullmatch(r"([\w.-]+)(?:@(\d+))?(?::(.+))?", plain)
    if match is None:
        raise InputError(
            f"compare: {name} is not of the form NAME, NAME@ITERATIONS, NAME+surveyed, NAME+drift_known, "
            "NAME+general, NAME+streamed, NAME+linear or NAME:CHECKPOINT"
        )
    kind, depth, source = match.groups()
    require_choice("compare", kind, list(dict.fromkeys([*DETECTORS, "damped", Oracle.name, *own])))
    if is_oracle(kind, own):
        require(name == kind, f"compare: {name}: the oracle has neither iterations nor a checkpoint")
        return Arm(name, Receiver(Oracle(), replace(like.window, streaming=False), like.fronthaul), told="true")
    base = "analytic" if kind == "damped" and kind not in own else kind
    exactly: dict[str, Any] = {"iterations": int(depth)} if depth else {}
    made = own[base](**exactly) if base in own else {"name": base}
    give_back_later(made)
    if isinstance(made, Detector):
        files = checkpoint_files(source) if source else []
        if files:
            made = make_detector(made, files[seed], **(exactly if isinstance(made, LayeredDetector) else {}))
        arm = arm_like(name, made, like, device)
        return replace(arm, fixed_depth=arm.fixed_depth or bool(depth), checkpoints=tuple(files))
    # One of ours with a user's part is run like ours, so that the two differ only in that part.
    like_ours = made.get("name") if made.keys() & {"prior", "model"} else kind
    if depth:
        exactly["tolerance"] = 0
        if like_ours == "robust":
            # Cut to a depth, robust is its iterations and no more.
            exactly["cavity"] = False
    options = {"checkpoint": _meant_for(like_ours, checkpoint), **made, **exactly}
    source = source or options["checkpoint"]
    files = checkpoint_files(source) if source else []
    options["checkpoint"] = files[seed] if files else None
    arm = arm_like(name, make_detector(**options), like, device)
    return replace(as_configured(arm, kind, options), checkpoints=tuple(files))


def _meant_for(kind: str | None, checkpoint: Checkpoints | None) -> Checkpoints | None:
    """The command's ``checkpoint`` goes to ``lista`` if it holds one, and otherwise to ``unfolded``."""
    if not checkpoint or kind not in ("unfolded", "lista"):
        return None
    owner = "lista" if takes_checkpoint("lista", checkpoint_files(checkpoint)[0]) else "unfolded"
    return checkpoint if kind == owner else None


def is_oracle(name: str, own: Makers | None) -> bool:
    """With any ending. A user's own detector may have that name."""
    return str(name).partition("+")[0] == Oracle.name and Oracle.name not in (own or {})


def with_depth(name: str, depth: int) -> str:
    """``unfolded:FILE`` to ``unfolded@depth:FILE``. A name that has a depth keeps it."""
    return re.sub(r"^[\w.-]+(?=[:+]|$)", rf"\g<0>@{depth}", str(name))


def as_configured(arm: Arm, kind: str, options: Mapping[str, Any]) -> Arm:
    """What the user set is neither tuned nor warned about."""
    detector = arm.receiver.detector
    tune = TUNED.get(kind) or _tuning_of(detector)
    fixed_depth = _has_fixed_depth(detector) or options.get("iterations") is not None
    if tune is not None and any(name.endswith(tune) and value is not None for name, value in options.items()):
        tune = None
    return replace(arm, tune=tune, fixed_depth=fixed_depth)


def _tuning_of(detector: Detector) -> str | None:
    return "threshold" if isinstance(detector, Baseline) else None


def _has_fixed_depth(detector: Detector) -> bool:
    return isinstance(detector, TrainedDetector) and detector.fixed_depth is not None


def arm_like(label: str, detector: Detector, like: Receiver, device: torch.device) -> Arm:
    """It slides its window, even where the detector under test streams."""
    detector.name = getattr(detector, "name", label)
    window = replace(like.window, streaming=False)
    traffic = choose_traffic(AUTO, detector)
    receiver = Receiver(detector.to(device), window, like.fronthaul, batch_size=like.batch_size, traffic=traffic)
    return Arm(label, receiver, tune=_tuning_of(detector), fixed_depth=_has_fixed_depth(detector))
