"""The figures of the paper, and ours, as lists of operating points."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from numbers import Real
from typing import Any

import numpy as np

from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.errors import counted, did_you_mean, require, require_at_least, require_choice, warn
from unfolded_gamp.evaluation.arms import Makers, arm_like, is_oracle, named_arms, with_depth
from unfolded_gamp.evaluation.experiment import Arm, Experiment
from unfolded_gamp.evaluation.shrinking import SIZES, shrink_factor, shrunk
from unfolded_gamp.io.checkpoint_files import Checkpoints
from unfolded_gamp.io.scenarios import load_scenario, with_changes
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.system.own_pilots import OwnPilots
from unfolded_gamp.system.pilots import PILOT_FAMILIES
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.system.simulator import Simulator

_WINDOW_STUDY_FRAMES = 10


@dataclass
class Study:
    """See conf/study.

    Attributes:
        kind: how ``values`` become operating points.
        x_label: of the figure's horizontal axis. None names a sweep's after its parameter.
        parameter: for a sweep, the scenario's field, or ``p_start``. Without one, ``values`` has a list for each.
        detectors: names as in `arms.named_arm`.
        quick_trials, full_trials: per point.
        as_given: run the scenario as it is given, by default the checkpoint's. ``size`` then only sets the trials.
        training_steps: in a study of depth, for each depth of ``unfolded``, unless a checkpoint is given.
    """

    name: str
    kind: str
    x_label: str | None
    values: Any
    detectors: list[str]
    parameter: str | None = None
    quick_trials: int = 16
    full_trials: int = 10_000
    extra: dict[str, Any] = field(default_factory=dict)
    as_given: bool = False
    training_steps: int = 60

    def __post_init__(self) -> None:
        require_choice("study.kind", self.kind, _KINDS)
        if isinstance(self.values, np.ndarray | range | tuple):
            self.values = [value.item() if isinstance(value, np.generic) else value for value in self.values]
        require(self.values and isinstance(self.values, list | dict), "study.values must be a list that is not empty")
        require(self.detectors, "study.detectors is empty")
        require_at_least("study.training_steps", self.training_steps, 1)
        if self.parameter is not None:
            require(self.kind == "sweep", f"study.parameter has no effect on study={self.name}; use study=sweep")
            require(isinstance(self.values, list), "with study.parameter, study.values must be one list")
            self.parameter = self.parameter.removeprefix("scenario.")
        self.detectors = list(dict.fromkeys(self.detectors))


@dataclass
class Point:
    x: Any
    experiment: Experiment
    parameter: str | None = None  # in a study that sweeps several

    @property
    def place(self) -> dict[str, Any]:
        return {"x": self.x} | ({"parameter": self.parameter} if self.parameter else {})


@dataclass
class _Bench:
    """What the points of a study start from.

    Attributes:
        names, axes: for the files that a point's scenario reads.
        train: gives ``unfolded`` trained at a depth. None where the checkpoint serves.
        resizes: a point has set one of `shrinking.SIZES`.
    """

    study: Study
    simulator: Simulator
    receiver: Receiver
    checkpoint: Checkpoints | None
    own: Makers | None
    names: Mapping[str, Any] | None
    axes: Mapping[str, Any] | None
    train: Callable[[int], Detector] | None
    resizes: bool = False

    def named(self, name: str, label: str | None = None, **changes: Any) -> list[Arm]:
        """One arm, or one for each training seed."""
        like = replace(self.receiver, **changes)
        return named_arms(name, like, self.simulator.device, checkpoint=self.checkpoint, own=self.own, label=label)

    def arms(self, title: str = "", **changes: Any) -> list[Arm]:
        """The study's detectors, labelled with ``title`` if there is one."""
        return [
            arm
            for name in self.study.detectors
            for arm in self.named(name, label=f"{name}, {title}" if title else None, **changes)
        ]

    def point(self, x: Any, arms: list[Arm], changes: dict[str, Any] | None = None, **options: Any) -> Point:
        self.resizes |= any(key in SIZES for key in changes or ())
        simulator = with_changes(self.simulator, changes, self.names, self.axes) if changes else self.simulator
        return Point(x, Experiment(simulator, arms, **options))


def _sweep(bench: _Bench) -> Iterator[Point]:
    study = bench.study
    several = isinstance(study.values, dict)
    require(several or study.parameter, "a sweep needs study.parameter=KEY, such as snr_db")
    known = [*(key for key in vars(bench.simulator.scenario) if key != "name"), "p_start"]
    swept = study.values if several else {str(study.parameter): study.values}
    for parameter, values in swept.items():
        hint = did_you_mean(parameter, known) or f"those are {', '.join(known)}"
        require(parameter in known, f"study.parameter={parameter} is not a setting of the scenario; {hint}")
        points = []
        for value in values if isinstance(values, list) else [values]:
            _require_like_default(parameter, value)
            changes = _at_p_start(bench.simulator, value) if parameter == "p_start" else {parameter: value}
            points.append(replace(bench.point(value, bench.arms(), changes), parameter=parameter if several else None))
        if parameter == "pilots":
            _warn_of_other_sizes(points)
        yield from points


def require_kept(study: Study, scenario: Scenario, given: Collection[str]) -> None:
    """Refuse a setting of the ``scenario`` that the user has ``given``, and that every point of a sweep replaces."""
    swept = study.values if isinstance(study.values, dict) else {study.parameter: study.values}
    # In a sweep of several settings, the value of each holds while the others are swept.
    if study.kind != "sweep" or len(swept) > 1:
        return
    ((parameter, values),) = swept.items()
    key = "p_active" if parameter == "p_start" else str(parameter)
    if key not in given:
        return
    value, values = getattr(scenario, key), values if isinstance(values, list) else [values]
    if key in SIZES and not study.as_given:
        warn(
            f"study={study.name} sweeps {key}, so scenario.{key}={value} only keeps size=quick from shrinking the "
            "network; give the values in study.values=[...]"
        )
        return
    if isinstance(value, OwnPilots):
        # The families take their sizes from it.
        is_needed = any(each in (*PILOT_FAMILIES, value.file) for each in values)
    else:
        # Other settings may need it, as scenario.frame_s needs a log in scenario.traffic.
        is_needed = isinstance(value, str | bool | None) and parameter == key and value in values
    require(
        is_needed,
        f"scenario.{key}={'null' if value is None else value} would have no effect: study={study.name} sweeps "
        f"{parameter}; leave it out, and give the values in study.values=[...]",
    )


def _warn_of_other_sizes(points: list[Point]) -> None:
    """A file of pilots brings its own L, and in a cell its own N."""
    scenarios = {point.x: point.experiment.simulator.scenario for point in points}
    sizes = {
        x: f"L={each.pilot_length} and {counted(each.users_per_cell, 'user')} a cell" for x, each in scenarios.items()
    }
    if len(set(sizes.values())) > 1:
        listed = "; ".join(f"{x} has {size}" for x, size in sizes.items())
        warn(
            f"the pilots differ in size too ({listed}). With scenario.pilots=FILE, the families take that file's sizes"
        )


def _require_like_default(parameter: str, value: Any) -> None:
    """One value of a sweep has its setting's type."""
    declared = str(Scenario.__annotations__.get(parameter, "float"))
    if value is None:
        fits, wanted = "None" in declared, "set"
    elif "bool" in declared:
        fits, wanted = isinstance(value, bool), "true or false"
    elif "str" in declared or parameter == "pilots":
        fits, wanted = isinstance(value, str), "names"
    else:
        fits, wanted = isinstance(value, Real) and not isinstance(value, bool), "numbers"
    require(fits, f"study.values must be {wanted} for {parameter}, got {value}")


def _at_p_start(simulator: Simulator, p_start: float) -> dict[str, Any]:
    """The p_active at which the chain has this α, at its own p_stay."""
    traffic = simulator.scenario.traffic
    require(traffic == "markov", f"a sweep of p_start needs scenario.traffic=markov, not {traffic}")
    p_stay = np.asarray((simulator.recording or simulator.scenario).p_stay)
    return {"p_active": (p_start / (1 + p_start - p_stay)).tolist()}


def _depth(bench: _Bench) -> Iterator[Point]:
    """``values`` are numbers of layers. All points see the same draws."""
    depths = bench.study.values
    valid = isinstance(depths, list) and all(type(depth) is int and depth > 0 for depth in depths)
    require(valid, f"study.values must be numbers of layers, got {depths}")

    def arms_at(depth: int) -> dict[str, list[Arm]]:
        return {
            name: bench.named(name if is_oracle(name, bench.own) else with_depth(name, depth), label=name)
            for name in bench.study.detectors
        }

    # All names are checked before the first training.
    by_depth = [arms_at(depth) for depth in depths]
    for depth, arms in zip(depths, by_depth, strict=True):
        if bench.train and "unfolded" in arms:
            trained = arm_like("unfolded", bench.train(depth), bench.receiver, bench.simulator.device)
            arms["unfolded"] = [replace(trained, fixed_depth=True)]
        yield bench.point(depth, [arm for seeds in arms.values() for arm in seeds])


def _window(bench: _Bench) -> Iterator[Point]:
    """Each window decides its middle frame. Any further detectors are frame-by-frame references."""
    first, *others = bench.study.detectors
    arms = []
    for size in bench.study.values:
        arms += bench.named(first, f"{first}, window {size}", window=Window(size, 1, size // 2))
    for name in others:
        arms += bench.named(name)
    yield bench.point(None, arms, frames=_WINDOW_STUDY_FRAMES, score_all_frames=True)


def _convergence(bench: _Bench) -> Iterator[Point]:
    arms = []
    for bits in bench.study.values:
        if bits is None:
            fronthaul, title = Fronthaul(), "ideal"
        else:
            fronthaul, title = Fronthaul("qf", bits), f"QF, {bits} {'bit' if bits == 1 else 'bits'}"
        first, *others = bench.arms(title, fronthaul=fronthaul)
        arms += [replace(first, predicted=True), *others]
    yield bench.point(None, arms, trace_estimates=True)


def _fronthaul(bench: _Bench) -> Iterator[Point]:
    """``values`` maps each scheme to its numbers of bits. All points see the same draws."""
    variants: dict[str, Any] = {"qf_transform": {"quantiser": "transform"}, "df_evidence": {"message": "evidence"}}
    for scheme, resolutions in bench.study.values.items():
        require_choice("study.values", scheme, ["ideal", "qf", "df", *variants])
        for bits in resolutions:
            fronthaul = Fronthaul() if scheme == "ideal" else Fronthaul(scheme[:2], bits, **variants.get(scheme, {}))
            yield bench.point(bits, bench.arms(scheme, fronthaul=fronthaul))


def _mismatch(bench: _Bench) -> Iterator[Point]:
    """``values`` maps a name to changes of the scenario, and ``extra`` a name to a retrained checkpoint."""
    for name, changes in bench.study.values.items():
        arms = bench.arms()
        if checkpoint := bench.study.extra.get(name):
            arms += bench.named(f"unfolded:{checkpoint}", "unfolded, retrained")
        yield bench.point(name, arms, changes)


def _survey(bench: _Bench) -> Iterator[Point]:
    """``values`` are numbers of surveyed frames. All points see the same draws."""
    for frames in bench.study.values:
        require(isinstance(frames, int) and frames > 0, f"study.values must be numbers of frames, got {frames}")
        endings = {"stated": "+stated", "surveyed": f"+surveyed{frames}", "true": "+true"}
        arms = []
        for name in bench.study.detectors:
            if is_oracle(name, bench.own):
                arms += bench.named(name)
                continue
            for title, ending in endings.items():
                arms += bench.named(name + ending, f"{name}, {title}")
        yield bench.point(frames, arms)


def _grid(bench: _Bench) -> Iterator[Point]:
    """Every combination of antennas, pilot symbols per user of a cell, and p_active.

    ``extra`` names further points, each with its changes of the scenario. Its ``like`` names a scenario to start from.
    """
    require(bench.simulator.recording is None, f"study={bench.study.name} draws networks of its own, not a recording's")
    values, users = bench.study.values, bench.simulator.scenario.users_per_cell
    for antennas, share, p_active in product(values["antennas"], values["pilots_per_user"], values["p_active"]):
        changes = {"antennas": antennas, "pilot_length": round(share * users), "p_active": p_active}
        point = bench.point(f"M={antennas} L/users={share} p={p_active}", bench.arms(), changes)
        seed = bench.simulator.seed + antennas * 10**6 + round(share * 1000) * 1000 + round(p_active * 1000)
        point.experiment.simulator = replace(point.experiment.simulator, seed=seed)
        yield point
    for name, given in bench.study.extra.items():
        changes = {key: value for key, value in given.items() if key != "like"}
        if "like" in given:
            simulator = replace(bench.simulator, scenario=load_scenario(given["like"], **changes))
            yield Point(name, Experiment(simulator, bench.arms()))
        else:
            yield bench.point(name, bench.arms(), changes)


_KINDS = {
    "sweep": _sweep,
    "depth": _depth,
    "window": _window,
    "convergence": _convergence,
    "fronthaul": _fronthaul,
    "mismatch": _mismatch,
    "survey": _survey,
    "grid": _grid,
}


def study_points(
    study: Study,
    size: str,
    simulator: Simulator,
    receiver: Receiver,
    checkpoint: Checkpoints | None,
    own: Makers | None = None,
    *,
    names: Mapping[str, Any] | None = None,
    axes: Mapping[str, Any] | None = None,
    train: Callable[[int], Detector] | None = None,
    say: Callable[[str], Any] = print,
) -> list[Point]:
    """``receiver`` gives the window and fronthaul wherever the study does not vary them. See `_Bench` for the rest."""
    require_choice("size", size, ("quick", "full"))
    require(
        study.kind not in ("convergence", "fronthaul") or receiver.fronthaul == Fronthaul(),
        f"fronthaul would have no effect: study={study.name} varies it; give the bits in study.values",
    )
    require(
        study.kind not in ("fronthaul", "mismatch", "grid") or isinstance(study.values, dict),
        f"study.values must be a mapping, not a list; conf/study/ has examples of kind {study.kind}",
    )
    bench = _Bench(study, simulator, receiver, checkpoint, own, names=names, axes=axes, train=train)
    points = list(_KINDS[study.kind](bench))
    if size == "full" or study.as_given:
        return points
    factor = shrink_factor(simulator.scenario, study.name, study.values if bench.resizes else None)
    if factor == 1:
        return points
    before, after = simulator.scenario, shrunk(simulator.scenario, factor)
    say(
        f"size=quick shrinks the network from {before.users_per_cell:,} to {after.users_per_cell} users a cell, on at "
        f"most {counted(after.tiers, 'tier')},\nand every pilot length by the same factor. size=full runs it whole."
    )
    return [_shrunk_point(point, point.parameter or study.parameter, factor) for point in points]


def _shrunk_point(point: Point, parameter: str | None, factor: float) -> Point:
    simulator = point.experiment.simulator
    scenario = shrunk(simulator.scenario, factor)
    experiment = replace(point.experiment, simulator=replace(simulator, scenario=scenario))
    x = getattr(scenario, str(parameter)) if parameter in SIZES else point.x
    return replace(point, x=x, experiment=experiment)
