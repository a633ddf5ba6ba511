"""A comparison or a study, from its settings to its report."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

from unfolded_gamp.atomic import prepare_folder
from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.catalogue import make_detector
from unfolded_gamp.detectors.checkpoints import shipped_checkpoints
from unfolded_gamp.errors import require, require_at_least, require_choice, warn
from unfolded_gamp.evaluation.arms import TUNED, Makers, arm_like, named_arm
from unfolded_gamp.evaluation.complexity import operation_counts
from unfolded_gamp.evaluation.experiment import Arm, Experiment
from unfolded_gamp.evaluation.monte_carlo import Budget, require_mergeable, run_trials
from unfolded_gamp.evaluation.results import average_predictions, summarise_outcome
from unfolded_gamp.evaluation.state_evolution import can_predict
from unfolded_gamp.evaluation.studies import Point, Study, study_points
from unfolded_gamp.hardware import resolve_device, resolve_dtype
from unfolded_gamp.io.scenarios import load_scenario, make_simulator
from unfolded_gamp.layout.network import Network
from unfolded_gamp.receiver.calibration import decide_trials
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.reports import report
from unfolded_gamp.reports.plots import plot_map
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.system.simulator import Simulator

_DEFAULT_TRIALS = 32
Results = dict[str, Any]


@dataclass
class EvaluationOptions:
    """See conf/evaluate.yaml."""

    output_dir: str | None = None
    checkpoint: str | None = None
    compare: list[Any] | None = None
    false_alarm: float | None = None
    learn: list[str] = field(default_factory=list)
    trials: int | None = None
    interval_width: float | None = None
    trials_per_deployment: int | None = None
    validation_trials: int = 4
    frames: int | None = None
    batch_size: int | None = None
    state_evolution: bool = True
    size: str = "quick"
    point: int | None = None
    shard: int = 0
    shards: int = 1
    merge: list[str] = field(default_factory=list)
    dtype: Any = "float32"

    def __post_init__(self) -> None:
        for name in ("trials_per_deployment", "validation_trials", "frames", "batch_size"):
            if getattr(self, name) is not None:
                require_at_least(name, getattr(self, name), 1)
        for name in self.learn:
            require_choice("learn", name, ("p_active", "p_stay", "noise_variance"))

    def budget(self, default_trials: int) -> Budget:
        trials = default_trials if self.trials is None else self.trials
        return Budget(
            trials, self.interval_width, self.shard, self.shards, [str(Path(each).expanduser()) for each in self.merge]
        )

    def sized(self, experiment: Experiment, trials: int) -> Experiment:
        return replace(
            experiment,
            dtype=resolve_dtype(self.dtype),
            trials_per_deployment=self.trials_per_deployment or min(max(trials // 4, 1), 8),
            validation_trials=self.validation_trials,
        )

    def folder(self, name: str, experiments: Sequence[Experiment]) -> Path:
        require_mergeable(experiments, self.budget(0).merge)
        digest = hashlib.sha256("".join(each.fingerprint for each in experiments).encode()).hexdigest()[:8]
        safe = "".join(letter if letter.isalnum() else "_" for letter in name)
        folder = Path(self.output_dir or f"outputs/{safe}-{digest}").expanduser()
        prepare_folder(folder)
        return folder


def evaluate(
    scenario: Simulator | Scenario | str = "antennas",
    detector: Detector | Mapping[str, Any] | str = "unfolded",
    *,
    study: Study | None = None,
    detectors: Makers | None = None,
    window: Window | None = None,
    fronthaul: Fronthaul | None = None,
    seed: int = 0,
    device: str | torch.device = "auto",
    say: Callable[[str], Any] = print,
    **settings: Any,
) -> Results | None:
    """Compare detectors on the same unseen draws, and write the report.

    Args:
        scenario: a `Simulator` brings its own ``seed`` and ``device``.
        detector: the one under test: built, a name, or the arguments of `make_detector`.
        detectors: your own classes or functions, by the names that ``compare`` and the study use.
            ``compare`` also takes built detectors.
        say: gets what the command prints.
        settings: those of conf/evaluate.yaml, such as ``compare=["robust"]``, ``trials=100`` and ``output_dir``.

    Returns:
        The content of results.json; None from a shard or a point while others are missing.
    """
    for key in settings:
        require_choice("evaluate", key, [each.name for each in fields(EvaluationOptions)])
    options = EvaluationOptions(**settings)
    require(study is None or isinstance(study, Study), "study must be a Study, with the keys of a file in conf/study")
    scenario = load_scenario(scenario) if isinstance(scenario, str) else scenario
    simulator = make_simulator(scenario, seed, resolve_device(device)) if isinstance(scenario, Scenario) else scenario
    name = simulator.scenario.name
    checkpoint = options.checkpoint or (name if name in shipped_checkpoints() else "general")
    given: Detector | Mapping[str, Any] = {"name": detector} if isinstance(detector, str) else detector
    tune = None
    if not isinstance(given, Detector):
        unfolded = given["name"] == "unfolded"
        used = unfolded or study or any(str(item).startswith("unfolded") for item in options.compare or ())
        if unfolded and not study:
            say(f"Checkpoint: {given.get('checkpoint', checkpoint)}")
        tune = None if given.get(TUNED.get(given["name"], "")) else TUNED.get(given["name"])
        detector = make_detector(
            **{"checkpoint": checkpoint if unfolded else None if used else options.checkpoint, **given}
        )
    assert isinstance(detector, Detector)
    detector.name = getattr(detector, "name", type(detector).__name__)
    iterations = None if isinstance(given, Detector) else given.get("iterations")
    receiver = Receiver(
        detector.to(simulator.device), window or Window(), fronthaul or Fronthaul(), iterations, options.batch_size
    )
    if study:
        return _run_study(
            study, study_points(study, options.size, simulator, receiver, checkpoint, detectors), options, say
        )
    return _run_comparison(options, simulator, _arms(options, simulator, receiver, tune, checkpoint, detectors), say)


def _arms(
    options: EvaluationOptions,
    simulator: Simulator,
    receiver: Receiver,
    tune: str | None,
    checkpoint: str,
    own: Makers | None,
) -> list[Arm]:
    """The detector under test comes first."""
    detector = receiver.detector
    label = detector.name + (", streaming" if receiver.streams else "") + (", learned" if options.learn else "")
    first = Arm(label, receiver, tune, learn=tuple(options.learn))
    names = options.compare
    if names is None:
        names = (
            [f"analytic@{detector.iterations}", "analytic", "robust"] if detector.name == "unfolded" else ["analytic"]
        )
    others: list[Arm] = []
    for item in dict.fromkeys(names):
        if isinstance(item, Detector):
            name = getattr(item, "name", type(item).__name__)
            taken = [label, *names, *(arm.label for arm in others)]
            others.append(
                arm_like(f"{name} {len(others) + 2}" if name in taken else name, item, receiver, simulator.device)
            )
        elif item != label:
            others.append(named_arm(item, receiver, simulator.device, checkpoint, own))
    arms = [replace(first, predicted=options.state_evolution), *others]
    return [replace(arm, false_alarm=options.false_alarm) for arm in arms]


def _run_comparison(
    options: EvaluationOptions, simulator: Simulator, arms: list[Arm], say: Callable[[str], Any]
) -> Results | None:
    budget, receiver = options.budget(_DEFAULT_TRIALS), arms[0].receiver
    experiment = options.sized(Experiment(simulator, arms, frames=options.frames), budget.trials)
    deployment = simulator.deployment()
    receiver.fronthaul.resolved(deployment.pilot_length, deployment.antennas, max(deployment.links.counts))
    predictable = options.state_evolution and can_predict(receiver.fronthaul)
    require(
        budget.trials or predictable, "trials=0 leaves only state evolution, which needs fronthaul=ideal or uniform qf"
    )
    folder = options.folder(simulator.scenario.name, [experiment])
    say(
        f"Scenario {simulator.scenario.name}: {deployment.n_users:,} users, {deployment.n_aps} APs, "
        f"L={deployment.pilot_length}, M={deployment.antennas}, {len(deployment.links):,} links; on {simulator.device}"
    )
    if uncovered := len(deployment.uncovered_users):
        warn(f"no AP covers {uncovered} of the users; they get the prior")

    outcome = run_trials(experiment, budget, folder)
    if outcome.stopped_by == "waiting":
        # Gathered again after this shard's last write, so that whichever finishes last sees everything.
        outcome = replace(run_trials(experiment, budget, folder, compute=False), reused_trials=outcome.reused_trials)
    if outcome.stopped_by == "waiting":
        say(f"Shard {budget.shard} is done, in {folder}. The last shard to finish, or a run with merge=, reports.")
        return None
    results = summarise_outcome(experiment, outcome)
    results["operation_counts"] = operation_counts(deployment, receiver.window)
    if not budget.trials:
        results["state_evolution"] = average_predictions([experiment.predict(deployment, 0)])
    else:
        why = "the trial cap" if outcome.stopped_by == "trials" else "the interval width"
        reused = f", {outcome.reused_trials} of them from an earlier run" if outcome.reused_trials else ""
        say(f"{results['trials']} trials on {results['deployments']} unseen deployments{reused}; stopped by {why}.\n")
    say(report.report_comparison(results, folder, _first_frame_map(experiment, deployment) if budget.trials else None))
    _warn_unconverged([results])
    say(f"\nWrote results.json, table.md, plots and TensorBoard events in {folder}")
    return results


def _first_frame_map(experiment: Experiment, deployment: Deployment) -> Figure | None:
    """The first scored frame of the first trial, as the detector under test decides it."""
    if deployment.ap_positions is None or deployment.user_positions is None:
        return None
    simulator, arm, (frames, scored) = experiment.simulator, experiment.arms[0], experiment.layout
    draw = simulator.trials(deployment, "test", [0], frames)
    receiver, shift = experiment.tuned(arm)
    result = decide_trials(receiver, Network.build(deployment, experiment.dtype), draw.received, scored)
    active = result.llr - result.threshold > shift
    tensors = (deployment.ap_positions, deployment.user_positions, active[0, 0], draw.activity[0, scored.start])
    aps, users, decided, truth = (tensor.cpu().numpy() for tensor in tensors)
    title = f"{receiver.detector.name}, one frame of {simulator.scenario.name}"
    return plot_map(aps, users, decided, truth, title, simulator.sites.names if simulator.sites else ())


def _run_study(
    study: Study, points: list[Point], options: EvaluationOptions, say: Callable[[str], Any]
) -> Results | None:
    budget = options.budget(study.quick_trials if options.size == "quick" else study.full_trials)
    require_at_least("trials", budget.trials, 1)
    require(options.point in (None, *range(len(points))), f"point={options.point} must be from 0 to {len(points) - 1}")
    experiments = [options.sized(point.experiment, budget.trials) for point in points]
    folder = options.folder(f"{study.name}_{options.size}", experiments)
    for number, experiment in enumerate(experiments):
        if options.point in (None, number):
            run_trials(experiment, budget, folder, f"{study.name} {number + 1}/{len(points)}")
    # Gathered afterwards, so that whichever process finishes last sees everything.
    outcomes = [run_trials(experiment, budget, folder, compute=False) for experiment in experiments]
    if waiting := sum(outcome.stopped_by == "waiting" for outcome in outcomes):
        say(f"This part is done, in {folder}. {waiting} of {len(points)} points wait for other shards or points.")
        return None
    results = [
        {"x": point.x, **summarise_outcome(experiment, outcome)}
        for point, experiment, outcome in zip(points, experiments, outcomes, strict=True)
    ]
    say(report.report_study(study, results, folder))
    _warn_unconverged(results)
    say(f"\nWrote {study.name}.csv, .png and .pdf, results.json and TensorBoard events in {folder}")
    return {"study": vars(study), "points": results}


def _warn_unconverged(points: Sequence[Mapping[str, Any]]) -> None:
    for key, verb in (
        ("unconverged_trials", "did not converge"),
        ("diverged_trials", "diverged, and was scored on the prior,"),
    ):
        totals: dict[str, list[int]] = {}
        for point in points:
            for label, summary in point["detectors"].items():
                count, trials = totals.get(label, (0, 0))
                totals[label] = [count + summary[key], trials + point["trials"]]
        for label, (count, trials) in totals.items():
            if count:
                warn(f"{label} {verb} in {count} of {trials} trials")
