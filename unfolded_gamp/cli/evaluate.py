"""The evaluate command."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from unfolded_gamp.atomic import prepare_folder
from unfolded_gamp.cli import settings as parse
from unfolded_gamp.detectors.checkpoints import NEUTRAL, UNTRAINED, load_checkpoint, shipped_checkpoints
from unfolded_gamp.errors import require, require_at_least, require_choice, warn
from unfolded_gamp.evaluation.arms import TUNED, named_arm
from unfolded_gamp.evaluation.complexity import operation_counts
from unfolded_gamp.evaluation.experiment import Arm, Experiment
from unfolded_gamp.evaluation.monte_carlo import Budget, run_trials
from unfolded_gamp.evaluation.results import average_predictions, summarise_outcome
from unfolded_gamp.evaluation.state_evolution import can_predict
from unfolded_gamp.evaluation.studies import Study, study_points
from unfolded_gamp.gamp.network import Network
from unfolded_gamp.receiver.calibration import decide_trials
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.reports import report
from unfolded_gamp.reports.plots import plot_map
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.simulator import Simulator

_DEFAULT_TRIALS = 32


@dataclass
class _Options:
    output_dir: str | None
    checkpoint: str | None
    compare: list[str] | None
    false_alarm: float | None
    learn: list[str]
    trials: int | None
    trials_per_deployment: int | None
    validation_trials: int
    frames: int | None
    batch_size: int | None
    state_evolution: bool
    size: str
    point: int | None

    def __post_init__(self) -> None:
        for name in ("trials_per_deployment", "validation_trials", "frames", "batch_size"):
            if getattr(self, name) is not None:
                require_at_least(name, getattr(self, name), 1)
        for name in self.learn:
            require_choice("learn", name, ("p_active", "p_stay", "noise_variance"))

    def budget(self, settings: parse.Settings, default_trials: int) -> Budget:
        return parse.build(Budget, {**settings, "trials": default_trials if self.trials is None else self.trials})

    def sized(self, experiment: Experiment, settings: parse.Settings, trials: int) -> Experiment:
        return replace(
            experiment,
            dtype=parse.hardware(settings)[1],
            trials_per_deployment=self.trials_per_deployment or min(max(trials // 4, 1), 8),
            validation_trials=self.validation_trials,
        )

    def folder(self, name: str, experiments: Sequence[Experiment]) -> Path:
        digest = hashlib.sha256("".join(each.fingerprint for each in experiments).encode()).hexdigest()[:8]
        safe = "".join(letter if letter.isalnum() else "_" for letter in name)
        folder = Path(self.output_dir or f"outputs/{safe}-{digest}").expanduser()
        prepare_folder(folder)
        return folder


def run(settings: parse.Settings, overrides: Sequence[str]) -> None:
    options = parse.build(_Options, settings)
    if options.checkpoint not in (None, NEUTRAL, UNTRAINED) and not settings.get("study"):
        settings = _as_trained(settings, overrides, str(options.checkpoint))
        if options.compare is None and settings["detector"]["name"] != "unfolded":
            options.compare = ["analytic", "unfolded"]
    simulator = parse.simulator(settings)
    name = simulator.scenario.name
    checkpoint = options.checkpoint or (name if name in shipped_checkpoints() else "general")
    unfolded = settings["detector"]["name"] == "unfolded"
    used = unfolded or settings.get("study") or any(item.startswith("unfolded") for item in options.compare or ())
    receiver = parse.receiver(
        settings, checkpoint if unfolded else None if used else options.checkpoint, options.batch_size
    )
    if settings.get("study"):
        ignored = [
            item for item in overrides if item.startswith(("detector", "compare=", "false_alarm=", "learn=", "frames="))
        ]
        require(not ignored, f"{ignored and ignored[0]} has no effect on a study; choose with study.detectors=[...]")
        _run_study(settings, options, simulator, receiver, checkpoint)
    else:
        if unfolded:
            print(f"Checkpoint: {checkpoint}")
        _run_comparison(settings, options, simulator, receiver, checkpoint)


def _as_trained(settings: parse.Settings, overrides: Sequence[str], checkpoint: str) -> parse.Settings:
    """A named checkpoint brings its scenario, window and fronthaul, wherever the user has not said otherwise."""
    trained = load_checkpoint(checkpoint).provenance.get("settings", {})
    given = {item.partition("=")[0].lstrip("+") for item in overrides}
    merged = dict(settings)
    for group in {"scenario", "window", "fronthaul"} & trained.keys() - given:
        merged[group] = settings[group] | {
            key: value for key, value in trained[group].items() if f"{group}.{key}" not in given
        }
    return merged


def _arms(
    settings: parse.Settings, options: _Options, simulator: Simulator, receiver: Receiver, checkpoint: str
) -> list[Arm]:
    """The detector under test comes first."""
    detector, tune = receiver.detector, TUNED.get(receiver.detector.name)
    label = detector.name + (", streaming" if receiver.streams else "") + (", learned" if options.learn else "")
    first = Arm(label, receiver, None if tune and settings["detector"].get(tune) else tune, learn=tuple(options.learn))
    names = options.compare
    if names is None:
        names = (
            [f"analytic@{detector.iterations}", "analytic", "robust"] if detector.name == "unfolded" else ["analytic"]
        )
    others = [named_arm(name, receiver, simulator.device, checkpoint) for name in dict.fromkeys(names) if name != label]
    arms = [replace(first, predicted=options.state_evolution), *others]
    return [replace(arm, false_alarm=options.false_alarm) for arm in arms]


def _run_comparison(
    settings: parse.Settings, options: _Options, simulator: Simulator, receiver: Receiver, checkpoint: str
) -> None:
    budget = options.budget(settings, _DEFAULT_TRIALS)
    experiment = Experiment(simulator, _arms(settings, options, simulator, receiver, checkpoint), frames=options.frames)
    experiment = options.sized(experiment, settings, budget.trials)
    deployment = simulator.deployment()
    receiver.fronthaul.resolved(deployment.pilot_length, deployment.antennas, max(deployment.links.counts))
    predictable = options.state_evolution and can_predict(receiver.fronthaul)
    require(
        budget.trials or predictable, "trials=0 leaves only state evolution, which needs fronthaul=ideal or uniform qf"
    )
    folder = options.folder(simulator.scenario.name, [experiment])
    print(
        f"Scenario {simulator.scenario.name}: {deployment.n_users:,} users, {deployment.n_aps} APs, "
        f"L={deployment.pilot_length}, M={deployment.antennas}, {len(deployment.links):,} links; on {simulator.device}"
    )
    if uncovered := len(deployment.uncovered_users):
        warn(f"no AP covers {uncovered} of the users; they get the prior")

    outcome = run_trials(experiment, budget, folder)
    if outcome.stopped_by == "waiting":
        print(f"Shard {budget.shard} is done, in {folder}. The last shard to finish, or a run with merge=, reports.")
        return
    results = summarise_outcome(experiment, outcome)
    results["operation_counts"] = operation_counts(deployment, receiver.window)
    if not budget.trials:
        results["state_evolution"] = average_predictions([experiment.predict(deployment, 0)])
    else:
        why = "the trial cap" if outcome.stopped_by == "trials" else "the interval width"
        reused = f", {outcome.reused_trials} of them from an earlier run" if outcome.reused_trials else ""
        print(f"{results['trials']} trials on {results['deployments']} unseen deployments{reused}; stopped by {why}.\n")
    print(
        report.report_comparison(results, folder, _first_frame_map(experiment, deployment) if budget.trials else None)
    )
    _warn_unconverged([results])
    print(f"\nWrote results.json, table.md, plots and TensorBoard events in {folder}")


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
    settings: parse.Settings, options: _Options, simulator: Simulator, receiver: Receiver, checkpoint: str
) -> None:
    study = parse.build(Study, settings["study"], "study.")
    points = study_points(study, options.size, simulator, receiver, checkpoint)
    budget = options.budget(settings, study.quick_trials if options.size == "quick" else study.full_trials)
    require_at_least("trials", budget.trials, 1)
    require(options.point in (None, *range(len(points))), f"point={options.point} must be from 0 to {len(points) - 1}")
    experiments = [options.sized(point.experiment, settings, budget.trials) for point in points]
    folder = options.folder(f"{study.name}_{options.size}", experiments)
    for number, experiment in enumerate(experiments):
        if options.point in (None, number):
            run_trials(experiment, budget, folder, f"{study.name} {number + 1}/{len(points)}")
    # Gathered afterwards, so that whichever process finishes last sees everything.
    outcomes = [run_trials(experiment, budget, folder, compute=False) for experiment in experiments]
    if waiting := sum(outcome.stopped_by == "waiting" for outcome in outcomes):
        print(f"This part is done, in {folder}. {waiting} of {len(points)} points wait for other shards or points.")
        return
    results = [
        {"x": point.x, **summarise_outcome(experiment, outcome)}
        for point, experiment, outcome in zip(points, experiments, outcomes, strict=True)
    ]
    print(report.report_study(study, results, folder))
    _warn_unconverged(results)
    print(f"\nWrote {study.name}.csv, .png and .pdf, results.json and TensorBoard events in {folder}")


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
