"""The figures of the paper, and ours, as lists of operating points."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, product
from typing import Any

from unfolded_gamp.errors import require, require_choice
from unfolded_gamp.evaluation.arms import Makers, named_arm
from unfolded_gamp.evaluation.experiment import Arm, Experiment
from unfolded_gamp.io.scenarios import load_scenario
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.system.simulator import Simulator

# The quick size has at most this many users a cell, and scales the pilot length with them.
_QUICK_USERS, _QUICK_TIERS = 200, 2
_WINDOW_STUDY_FRAMES = 10


@dataclass
class Study:
    """See conf/study.

    Attributes:
        kind: how ``values`` become operating points.
        x_label: of the figure's horizontal axis.
        parameter: for a sweep, the scenario's field, or ``p_start``. Without one, ``values`` has a list for each.
        detectors: names as in `arms.named_arm`.
        quick_trials, full_trials: per point.
    """

    name: str
    kind: str
    x_label: str
    values: Any
    detectors: list[str]
    parameter: str | None = None
    quick_trials: int = 16
    full_trials: int = 10_000
    extra: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_choice("study.kind", self.kind, _KINDS)
        require(self.values and isinstance(self.values, list | dict), "study.values must be a list that is not empty")
        require(self.detectors, "study.detectors is empty")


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
    """What the points of a study start from. ``shrink`` is the quick size's factor on users and pilots."""

    study: Study
    simulator: Simulator
    receiver: Receiver
    checkpoint: str | None
    shrink: float
    own: Makers | None

    def arm(self, name: str, label: str | None = None, **changes: Any) -> Arm:
        arm = named_arm(name, replace(self.receiver, **changes), self.simulator.device, self.checkpoint, self.own)
        return replace(arm, label=label or name)

    def arms(self, title: str = "", ending: str = "", **changes: Any) -> list[Arm]:
        """The study's detectors, each named NAME + ``ending``, and labelled with ``title`` if there is one."""
        return [self.arm(name + ending, title and f"{name}, {title}", **changes) for name in self.study.detectors]

    def point(self, x: Any, arms: list[Arm], changes: dict[str, Any] | None = None, **options: Any) -> Point:
        for key in changes or ():
            require_choice(f"study {self.study.name}: scenario setting", key, vars(self.simulator.scenario))
        scenario = replace(self.simulator.scenario, **(changes or {}))
        if self.shrink < 1:
            scenario = replace(
                scenario,
                tiers=min(scenario.tiers, _QUICK_TIERS),
                users_per_cell=round(scenario.users_per_cell * self.shrink),
                pilot_length=max(round(scenario.pilot_length * self.shrink), 1),
            )
        return Point(x, Experiment(replace(self.simulator, scenario=scenario), arms, **options))


def _sweep(bench: _Bench) -> Iterator[Point]:
    study, several = bench.study, isinstance(bench.study.values, dict)
    for parameter, values in (study.values if several else {str(study.parameter): study.values}).items():
        require_choice("study.parameter", parameter, [*vars(bench.simulator.scenario), "p_start"])
        for value in values if isinstance(values, list) else [values]:
            require(isinstance(value, int | float), f"study.values must be numbers, got {value}")
            changes = {parameter: value}
            if parameter == "p_start":
                changes = {"p_active": value / (1 + value - bench.simulator.scenario.p_stay)}
            experiment = bench.point(value, bench.arms(), changes).experiment
            x = getattr(experiment.simulator.scenario, parameter, value)
            yield Point(x, experiment, parameter if several else None)


def _window(bench: _Bench) -> Iterator[Point]:
    """Each window decides its middle frame. Any further detectors are frame-by-frame references."""
    first, *others = bench.study.detectors
    arms = [
        bench.arm(first, f"{first}, window {size}", window=Window(size, 1, size // 2)) for size in bench.study.values
    ]
    arms += [bench.arm(name) for name in others]
    yield bench.point(None, arms, frames=_WINDOW_STUDY_FRAMES, score_all_frames=True)


def _convergence(bench: _Bench) -> Iterator[Point]:
    arms = []
    for bits in bench.study.values:
        fronthaul, title = (Fronthaul(), "ideal") if bits is None else (Fronthaul("qf", bits), f"QF, {bits} bits")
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
            arms.append(bench.arm(f"unfolded:{checkpoint}", "unfolded, retrained"))
        yield bench.point(name, arms, changes)


def _survey(bench: _Bench) -> Iterator[Point]:
    """``values`` are numbers of surveyed frames. All points see the same draws."""
    for frames in bench.study.values:
        require(isinstance(frames, int) and frames > 0, f"study.values must be numbers of frames, got {frames}")
        endings = {"stated": "+stated", "surveyed": f"+surveyed{frames}", "true": "+true"}
        ways = [bench.arms(title, ending) for title, ending in endings.items()]
        yield bench.point(frames, list(chain(*zip(*ways, strict=True))))


def _grid(bench: _Bench) -> Iterator[Point]:
    """Every combination of antennas, pilot symbols per user of a cell, and p_active.

    ``extra`` names further points, each with its changes of the scenario. Its ``like`` names a scenario to start from.
    """
    values, users = bench.study.values, bench.simulator.scenario.users_per_cell
    for antennas, share, p_active in product(values["antennas"], values["pilots_per_user"], values["p_active"]):
        changes = {"antennas": antennas, "pilot_length": round(share * users), "p_active": p_active}
        point = bench.point(f"M={antennas} L/users={share} p={p_active}", bench.arms(), changes)
        seed = bench.simulator.seed + antennas * 10**6 + round(share * 1000) * 1000 + round(p_active * 1000)
        point.experiment.simulator = replace(point.experiment.simulator, seed=seed)
        yield point
    for name, given in bench.study.extra.items():
        changes = {key: value for key, value in given.items() if key != "like"}
        base = vars(load_scenario(given["like"])) if "like" in given else {}
        yield bench.point(name, bench.arms(), {**base, **changes})


_KINDS = {
    "sweep": _sweep,
    "window": _window,
    "convergence": _convergence,
    "fronthaul": _fronthaul,
    "mismatch": _mismatch,
    "survey": _survey,
    "grid": _grid,
}


def study_points(
    study: Study, size: str, simulator: Simulator, receiver: Receiver, checkpoint: str | None, own: Makers | None = None
) -> list[Point]:
    """``receiver`` gives the window and fronthaul wherever the study does not vary them."""
    require_choice("size", size, ("quick", "full"))
    require(simulator.recording is None, "a study varies the scenario, which scenario.recording fixes")
    shrink = min(_QUICK_USERS / simulator.scenario.users_per_cell, 1) if size == "quick" else 1
    return list(_KINDS[study.kind](_Bench(study, simulator, receiver, checkpoint, shrink, own)))
