"""Which detectors a comparison runs: the one under test, and those that it meets."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import torch

from unfolded_gamp.api.evaluation_options import EvaluationOptions
from unfolded_gamp.decoding.decoder import JOINT, LINEAR
from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.catalogue import make_detector, takes_checkpoint
from unfolded_gamp.detectors.checkpoints import shipped_checkpoints
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.traffic_choice import AUTO, MARKOV, choose_traffic
from unfolded_gamp.errors import InputError, require
from unfolded_gamp.evaluation.arm import as_seeds
from unfolded_gamp.evaluation.arms import Makers, arm_like, as_configured, named_arm, named_arms
from unfolded_gamp.evaluation.experiment import Arm, Experiment
from unfolded_gamp.evaluation.knowledge import DRIFT_ENDINGS
from unfolded_gamp.evaluation.learned_site import arm_at
from unfolded_gamp.evaluation.oracle import Oracle
from unfolded_gamp.evaluation.packets import method_of
from unfolded_gamp.io.checkpoint_files import checkpoint_files
from unfolded_gamp.learning.site.result import SiteModel
from unfolded_gamp.model.model import Model
from unfolded_gamp.model.saved.weights import arrays_of
from unfolded_gamp.parts import is_built_in
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.reports.setup import model_line
from unfolded_gamp.system.simulator import Simulator

# The strongest simple baseline, which the default comparison of earlier releases lacked.
_DAMPED = "damped"


def with_model(detector: Detector | Mapping[str, Any] | str, model: Model) -> Mapping[str, Any]:
    if isinstance(detector, Detector):
        raise InputError("the detector is already built; assign the Model to its .model instead")
    given = {"name": detector} if isinstance(detector, str) else detector
    require(given.get("model") is None, "give the Model as model or among the detector's options, not both")
    return {**given, "model": model}


class UnderTest(NamedTuple):
    """The first detector.

    Attributes:
        seeds: it, from each of the checkpoints that were given.
        given: the arguments that it was built from, if that was done here.
        sources: the seeds' checkpoints, if it has any.
    """

    seeds: list[Detector]
    given: Mapping[str, Any]
    sources: list[str]

    @classmethod
    def of(
        cls, detector: Detector | Mapping[str, Any] | str, files: list[str], options: EvaluationOptions, in_study: bool
    ) -> Self:
        """``files`` are the checkpoints that were given, or the shipped one."""
        if isinstance(detector, Detector):
            detector.name = getattr(detector, "name", type(detector).__name__)
            if options.checkpoint and takes_checkpoint(detector, files[0]):
                return cls([make_detector(detector, file) for file in files], {}, files)
            return cls([detector], {}, [])
        given = {"name": detector} if isinstance(detector, str) else {"name": "unfolded", **detector}
        used = in_study or any(str(item).startswith("unfolded") for item in options.compare or ())
        if "checkpoint" in given:
            sources = checkpoint_files(given["checkpoint"]) if given["checkpoint"] else []
        else:
            # A checkpoint that no detector would use is passed on, to be refused.
            sources = files if takes_checkpoint(given["name"], files[0]) or (options.checkpoint and not used) else []
        seeds = [make_detector(**given | {"checkpoint": source}) for source in sources]
        return cls(seeds or [make_detector(**given)], given, sources)

    def receivers(
        self, options: EvaluationOptions, window: Window, fronthaul: Fronthaul, device: torch.device, traffic: Any
    ) -> list[Receiver]:
        return [
            Receiver(
                detector.to(device),
                window,
                fronthaul,
                stream_iterations=self.given.get("iterations"),
                batch_size=options.batch_size,
                traffic=choose_traffic(traffic, detector),
            )
            for detector in self.seeds
        ]


def comparisons_of(
    under_test: UnderTest,
    receivers: Sequence[Receiver],
    options: EvaluationOptions,
    simulator: Simulator,
    *,
    files: list[str],
    own: Makers | None,
    site: SiteModel | None,
) -> list[list[Arm]]:
    """The arms. After them come those that earlier releases ran for the same command, whose saved trials go on."""
    detector, shipped = under_test.seeds[0], shipped_checkpoint(simulator)
    label = options.label or detector.name
    if label != "unfolded" and under_test.sources == files and Path(files[0]).expanduser().is_file():
        # The file is that detector's, so ``unfolded`` stands for ours.
        files = [shipped]
    ours = _ours_to_meet(detector, label, shipped)
    if options.compare is not None:
        # There, its own label can only mean the same detector without the user's part.
        ours = {key: each for key, each in ours.items() if key == f"plain {label}" and label in options.compare}
    if receivers[0].streams:
        label += ", streaming"
    if options.learn:
        label += ", learned"
    common: dict[str, Any] = {"traffic_chosen": options.traffic != AUTO, "checkpoints": tuple(under_test.sources)}
    seeds = [Arm(label, receiver, learn=tuple(options.learn), **common) for receiver in receivers]
    seeds = [as_configured(arm, under_test.given.get("name", ""), under_test.given) for arm in seeds]
    by_variant = zip(*(_variants(options, simulator, arm, site) for arm in seeds), strict=True)
    arms = [arm for alike in by_variant for arm in as_seeds(alike, alike[0].label)]
    arms += _others(options, simulator, arms, files=files, own=own, site=site)
    with_ours = [*arms, *_our_arms(ours, arms, simulator, own)]
    if site is not None:
        return [[arm_at(site, arm, simulator.device) for arm in with_ours]]
    if options.compare is not None:
        return [with_ours, arms]
    return [with_ours, arms, [arms[0], *(arm for arm in arms[1:] if arm.label != _DAMPED)]]


def shipped_checkpoint(simulator: Simulator) -> str:
    name = simulator.scenario.name
    return name if name in shipped_checkpoints() else "general"


def _ours_to_meet(detector: Detector, label: str, shipped: str) -> dict[str, str]:
    """What shows the worth of a user's part or trained detector: each label with its name for `named_arm`."""
    own_class = not is_built_in(detector) or type(detector) is LayeredDetector
    with_parts = isinstance(detector, LayeredDetector) and (model_line(detector) or detector.own_parts())
    if not (with_parts or (own_class and arrays_of(detector))):
        return {}
    kinds = [detector.name] if detector.name in ("robust", "ep") and not own_class else ["unfolded", "robust"]
    names = {kind: f"unfolded:{shipped}" if kind == "unfolded" else kind for kind in kinds}
    return {f"plain {kind}" if kind == label else kind: name for kind, name in names.items()}


def _our_arms(ours: Mapping[str, str], arms: Sequence[Arm], simulator: Simulator, own: Makers | None) -> list[Arm]:
    """Those of `_ours_to_meet` that are not among the ``arms``."""
    first, taken = arms[0], [arm.label for arm in arms]
    return [
        replace(named_arm(name, first.receiver, simulator.device, own=own), label=label)
        for label, name in ours.items()
        if label not in taken
    ]


def _variants(options: EvaluationOptions, simulator: Simulator, first: Arm, site: SiteModel | None) -> list[Arm]:
    """The detector under test. By default it meets itself without the ``site``, and with the other decoder.

    If it decodes nothing, it meets itself without its traffic, or with other drift.
    """
    label, others = first.label, []
    if site is not None:
        others.append(replace(first, label=f"{label}+stated", told="stated"))
        first = arm_at(site, first, simulator.device)
    if method := method_of(first, simulator, options.decode):
        other = LINEAR if method == JOINT else JOINT
        others.append(replace(first, label=f"{label}+{other}", decode=other))
    if not method and first.receiver.traffic is not None:
        others.append(replace(first, label=f"{label}+{MARKOV}", receiver=replace(first.receiver, traffic=None)))
    if not method and site is None and Experiment(simulator, [first]).drift_of(first):
        own_mode = "learn" if options.drift == "auto" else options.drift
        ways = {end: mode for end, mode in DRIFT_ENDINGS.items() if mode != own_mode}
        others += [replace(first, label=f"{label}+{end}", drift=mode) for end, mode in ways.items()]
    # State evolution knows only the Markov chain.
    first = replace(first, predicted=options.state_evolution and first.receiver.traffic is None)
    return [first, *others] if options.compare is None else [first]


def _others(
    options: EvaluationOptions,
    simulator: Simulator,
    before: Sequence[Arm],
    files: list[str],
    own: Makers | None,
    site: SiteModel | None,
) -> list[Arm]:
    """Those of ``compare``, which follow the arms ``before``."""
    receiver, label = before[0].receiver, before[0].label
    names = options.compare
    if names is None:
        names = [Oracle.name] if method_of(before[0], simulator, options.decode) else _usual_names(receiver, site)
    others: list[Arm] = []
    for item in dict.fromkeys(names):
        if isinstance(item, Detector):
            name = getattr(item, "name", type(item).__name__)
            if name in [label, *names, *(arm.label for arm in others)]:
                name = f"{name} {len(others) + 2}"
            others.append(arm_like(name, item, receiver, simulator.device))
        elif item != label:
            others += named_arms(item, receiver, simulator.device, checkpoint=files, own=own)
    return others


def _usual_names(receiver: Receiver, site: SiteModel | None) -> list[str]:
    detector = receiver.detector
    names = ["analytic", _DAMPED]
    if receiver.traffic is not None:
        # The trials are long, so the comparison is short.
        names = [_DAMPED, "robust"] if detector.name != "robust" else [_DAMPED]
    elif detector.name == "unfolded":
        names = [f"analytic@{detector.iterations}", *names, "robust"]
    # The published algorithms can use little of a model.
    return names if site is None else [name for name in names if name == "robust"]
