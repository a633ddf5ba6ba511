"""A comparison or a study, from its settings to its report."""

import hashlib
import inspect
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

from unfolded_gamp.api.depth import trainer_for_depths
from unfolded_gamp.api.simulation import record
from unfolded_gamp.api.sites import with_learned_site
from unfolded_gamp.atomic import prepare_folder
from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.catalogue import DETECTORS, make_detector, takes_checkpoint
from unfolded_gamp.detectors.checkpoints import shipped_checkpoints
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.traffic_choice import AUTO, LEARN, MARKOV, choose_traffic
from unfolded_gamp.errors import InputError, counted, require, require_at_least, require_choice, warn
from unfolded_gamp.evaluation.arms import Makers, arm_like, as_configured, named_arm
from unfolded_gamp.evaluation.complexity import operation_counts
from unfolded_gamp.evaluation.experiment import Arm, Experiment
from unfolded_gamp.evaluation.knowledge import DRIFT_ENDINGS, SURVEYED_FRAMES
from unfolded_gamp.evaluation.learned_site import arm_at, experiments_at, gains_for, simulator_at, warn_of_other_noise
from unfolded_gamp.evaluation.monte_carlo import Budget, holds_trials, require_mergeable, run_trials
from unfolded_gamp.evaluation.results import average_predictions, summarise_outcome
from unfolded_gamp.evaluation.state_evolution import can_predict
from unfolded_gamp.evaluation.studies import Point, Study, require_kept, study_points
from unfolded_gamp.hardware import resolve_dtype, standard_arithmetic
from unfolded_gamp.io.scenarios import as_simulator, detector_keywords
from unfolded_gamp.io.site_models import load_model
from unfolded_gamp.keywords import checked
from unfolded_gamp.learning.base import Knowledge, LearningContext
from unfolded_gamp.learning.options import LearningOptions
from unfolded_gamp.learning.site.result import SiteModel
from unfolded_gamp.model.model import Model
from unfolded_gamp.model.saved.weights import arrays_of
from unfolded_gamp.parts import is_built_in
from unfolded_gamp.receiver.calibration import decide_trials
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.reports import report
from unfolded_gamp.reports.plots import plot_map
from unfolded_gamp.reports.results import Results
from unfolded_gamp.reports.setup import model_line, network_line, site_notes, source_notes
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.system.simulator import Simulator
from unfolded_gamp.workers import using_cores

# With 16 deployments a paired comparison has its full power. More trials a deployment only make larger batches.
_DEFAULT_TRIALS, _DEPLOYMENTS, _RELEASED_DEPLOYMENTS = 32, 16, 4
# With a traffic model, one trial has as many decisions as a hundred windows.
_LONG_TRIALS = 4
# They are not saved as they go, and each candidate damping runs them all.
_MOST_VALIDATION_TRIALS = 100_000
_PUBLISHED = ("analytic", "cs_mmv_gamp", "si_amp", "vamp")
# The strongest simple baseline, which the default comparison of earlier releases lacked.
_DAMPED = "damped"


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
    drift: str = "auto"
    workers: int | str = "auto"
    traffic: Any = AUTO
    label: str | None = None

    def __post_init__(self) -> None:
        for name in ("trials_per_deployment", "validation_trials", "frames", "batch_size"):
            if getattr(self, name) is not None:
                require_at_least(name, getattr(self, name), 1)
        require(
            self.validation_trials <= _MOST_VALIDATION_TRIALS,
            f"validation_trials={self.validation_trials} is too many; the limit is {_MOST_VALIDATION_TRIALS:,}",
        )
        for name in self.learn:
            require_choice("learn", name, ("p_active", "p_stay", "noise_variance"))
        require(self.traffic != LEARN, "traffic=learn fits one recording; here, train with scenario.traffic instead")
        require_choice("drift", self.drift, ("auto", *DRIFT_ENDINGS.values()))

    def budget(self, default_trials: int) -> Budget:
        trials = default_trials if self.trials is None else self.trials
        folders = [str(Path(each).expanduser()) for each in self.merge]
        return Budget(trials, self.interval_width, shard=self.shard, shards=self.shards, merge=folders)

    def sized(self, experiment: Experiment, trials: int, deployments: int = _DEPLOYMENTS) -> Experiment:
        return replace(
            experiment,
            dtype=resolve_dtype(self.dtype),
            trials_per_deployment=self.trials_per_deployment or min(max(trials // deployments, 1), 8),
            validation_trials=self.validation_trials,
            drift=self.drift,
        )

    def resumed(
        self, name: str, experiments: Sequence[Experiment], trials: int, earlier: Sequence[Experiment] = ()
    ) -> list[Experiment]:
        """`sized`. Trials that an earlier release saved are continued as they began.

        That may have been on fewer deployments, and with one of the ``earlier`` default comparisons.
        """
        forms = [experiments, *([each] for each in earlier)]
        for form, deployments in product(forms, (_DEPLOYMENTS, _RELEASED_DEPLOYMENTS)):
            sized = [self.sized(each, trials, deployments) for each in form]
            folders = [str(self._path(name, sized)), *self.budget(0).merge]
            if any(holds_trials(folder, sized) for folder in folders):
                return sized
        return [self.sized(each, trials) for each in experiments]

    def folder(self, name: str, experiments: Sequence[Experiment]) -> Path:
        require_mergeable(experiments, self.budget(0).merge)
        folder = self._path(name, experiments)
        prepare_folder(folder)
        return folder

    def _path(self, name: str, experiments: Sequence[Experiment]) -> Path:
        digest = hashlib.sha256("".join(each.fingerprint for each in experiments).encode()).hexdigest()[:8]
        safe = "".join(letter if letter.isalnum() else "_" for letter in name)
        return Path(self.output_dir or f"outputs/{safe}-{digest}").expanduser()


@checked(
    EvaluationOptions, window=Window, fronthaul=Fronthaul, study=Study, scenario=Scenario, detector=detector_keywords
)
def evaluate(
    scenario: Simulator | Scenario | Mapping[str, Any] | str = "antennas",
    detector: Detector | Mapping[str, Any] | str = "unfolded",
    *,
    study: Study | None = None,
    detectors: Makers | None = None,
    window: Window | None = None,
    fronthaul: Fronthaul | None = None,
    seed: int = 0,
    device: str | torch.device = "auto",
    survey: str | Path | None = None,
    model: SiteModel | Model | str | Path | None = None,
    names: Mapping[str, Any] | None = None,
    axes: Mapping[str, Any] | None = None,
    say: Callable[[str], Any] = print,
    **settings: Any,
) -> Results | None:
    """Compare detectors on the same unseen draws, and write the report.

    Args:
        scenario: a `Simulator` brings its own ``seed`` and ``device``.
        detector: the one under test: built, a name, or the arguments of `make_detector`. It takes the weights of a
            ``checkpoint`` that was saved from one of its class, and ``unfolded`` is whatever detector that holds.
        detectors: your own classes or functions, by the names that ``compare`` and the study use.
            ``compare`` also takes built detectors.
        survey, names, axes: of ``scenario.recording``.
        model: ``learn``, what ``detect`` has learned of a site, or its file. The scenario is that site's recording, or
            the one that `simulate` was given, with its ``seed``. Every detector gets it but ``NAME+stated``,
            ``+surveyed`` and ``+true``. A `Model` holds parts alone, which go to the detector under test.
        say: gets what the command prints.
        settings: those of conf/evaluate.yaml, such as ``compare=["robust"]``, ``trials=100`` and ``output_dir``.

    Returns:
        The content of results.json, with a ``plot()``; None from a shard or a point while others are missing.
    """
    options = EvaluationOptions(**settings)
    if isinstance(model, Model):
        detector, model = _with_model(detector, model), None
    model = saved_or_learn(model)
    simulator = as_simulator(
        scenario, seed, device, survey=survey, names=names, axes=axes, default_gains=gains_for(model)
    )
    name = simulator.scenario.name
    shipped = name if name in shipped_checkpoints() else "general"
    checkpoint = options.checkpoint or shipped
    with using_cores(options.workers, simulator.device), standard_arithmetic():
        detector, given, source = _under_test(detector, checkpoint, options, study)
        if source and not study:
            say(f"Checkpoint: {source}")
        if assumed := model_line(detector):
            say(assumed)
        receiver = Receiver(
            detector.to(simulator.device),
            window or Window(),
            fronthaul or Fronthaul(),
            stream_iterations=given.get("iterations"),
            batch_size=options.batch_size,
            traffic=None if study else choose_traffic(options.traffic, detector),
        )
        if study:
            _check_study_options(study, options)
            require_kept(study, simulator.scenario, scenario.keys() if isinstance(scenario, Mapping) else ())
        site = _learned_site(simulator, receiver, options) if isinstance(model, str) else model
        if study:
            train = None
            if study.kind == "depth" and options.checkpoint is None:
                where = Path(options.output_dir or "outputs/depth").expanduser() / "trained"
                train = trainer_for_depths(
                    simulator, receiver, steps=study.training_steps, folder=where, dtype=options.dtype, say=say
                )
            elif any(str(name).partition("+")[0] == "unfolded" for name in study.detectors):
                say(f"Checkpoint: {checkpoint}")
            points = study_points(
                study,
                options.size,
                simulator,
                receiver,
                checkpoint=checkpoint,
                own=detectors,
                names=names,
                axes=axes,
                train=train,
                say=say,
            )
            if site is not None:
                experiments = experiments_at(site, [point.experiment for point in points])
                points = [replace(point, experiment=each) for point, each in zip(points, experiments, strict=True)]
            return _run_study(study, points, options, say)
        label = options.label or detector.name
        if label != "unfolded" and source == checkpoint and Path(checkpoint).expanduser().is_file():
            # The file is that detector's, so ``unfolded`` stands for ours.
            checkpoint = shipped
        ours = _ours_to_meet(detector, label, shipped)
        if options.compare is not None:
            # There, its own label can only mean the same detector without the user's part.
            ours = {key: each for key, each in ours.items() if key == f"plain {label}" and label in options.compare}
        if receiver.streams:
            label += ", streaming"
        if options.learn:
            label += ", learned"
        first = as_configured(Arm(label, receiver, learn=tuple(options.learn)), given.get("name", ""), given)
        first = replace(first, traffic_chosen=options.traffic != AUTO)
        if site is not None:
            simulator = simulator_at(site, simulator)
            warn_of_other_noise(site, simulator)
        arms = _arms(options, simulator, first, checkpoint=checkpoint, own=detectors, site=site)
        comparisons = [[*arms, *_our_arms(ours, arms, simulator, detectors)], arms]
        if options.compare is None:
            comparisons.append([arms[0], *(arm for arm in arms[1:] if arm.label != _DAMPED)])
        if site is not None:
            comparisons = [[arm_at(site, arm, simulator.device) for arm in comparisons[0]]]
        return _run_comparison(options, simulator, comparisons, site, say)


def saved_or_learn(model: SiteModel | str | Path | None) -> SiteModel | str | None:
    """The setting ``model``, with its file read."""
    if model is None:
        return None
    return LEARN if isinstance(model, str) and model == LEARN else load_model(model)


def _learned_site(simulator: Simulator, receiver: Receiver, options: EvaluationOptions) -> SiteModel:
    """As `detect` would learn it: from the scenario's recording, or else from one that `simulate` draws."""
    require(simulator.scenario.survey is None, "give survey or model, not both; a model holds all that a survey does")
    recording = simulator.recording
    if recording is None:
        log = simulator.framed_log
        # A log plays from its start, and its later frames are the trials'.
        frames = SURVEYED_FRAMES if log is None else min(SURVEYED_FRAMES, len(log.stretch("train")))
        recording = record(simulator, frames, channels="none")
    known = Knowledge(recording, replace(receiver, window=Window()))
    learning = LearningOptions(model=LEARN, traffic=options.traffic, seed=simulator.seed)
    dtype, model = resolve_dtype(options.dtype), known.receiver.model
    context = LearningContext(recording.received, learning, simulator.device, dtype, progress=True, model=model)
    _, site = with_learned_site(known, context, recording)
    return site


def _with_model(detector: Detector | Mapping[str, Any] | str, model: Model) -> Mapping[str, Any]:
    if isinstance(detector, Detector):
        raise InputError("the detector is already built; assign the Model to its .model instead")
    given = {"name": detector} if isinstance(detector, str) else detector
    require(given.get("model") is None, "give the Model as model or among the detector's options, not both")
    return {**given, "model": model}


def _under_test(
    detector: Detector | Mapping[str, Any] | str, checkpoint: str, options: EvaluationOptions, study: Study | None
) -> tuple[Detector, Mapping[str, Any], str | None]:
    """The detector, the arguments that it was built from if that was done here, and its checkpoint if it has one."""
    if isinstance(detector, Detector):
        detector.name = getattr(detector, "name", type(detector).__name__)
        if options.checkpoint and takes_checkpoint(detector, checkpoint):
            return make_detector(detector, checkpoint), {}, checkpoint
        return detector, {}, None
    given: dict[str, Any] = {"name": detector} if isinstance(detector, str) else {"name": "unfolded", **detector}
    used = study or any(str(item).startswith("unfolded") for item in options.compare or ())
    source: str | None
    if takes_checkpoint(given["name"], checkpoint):
        source = checkpoint
    elif used:
        source = None
    else:
        # A checkpoint that no detector would use is passed on, to be refused.
        source = options.checkpoint
    arguments = {"checkpoint": source, **given}
    return make_detector(**arguments), given, arguments["checkpoint"]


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
        replace(named_arm(name, first.receiver, simulator.device, own=own), label=label, false_alarm=first.false_alarm)
        for label, name in ours.items()
        if label not in taken
    ]


def _arms(
    options: EvaluationOptions,
    simulator: Simulator,
    first: Arm,
    checkpoint: str,
    own: Makers | None,
    site: SiteModel | None,
) -> list[Arm]:
    """The detector under test comes first. By default it meets itself without the ``site``, or with other drift."""
    without_site = replace(first, label=f"{first.label}+stated", told="stated")
    if site is not None:
        first = arm_at(site, first, simulator.device)
    receiver, label = first.receiver, first.label
    detector = receiver.detector
    names = options.compare
    others: list[Arm] = []
    if names is None:
        names = ["analytic", _DAMPED]
        if receiver.traffic is not None:
            # The trials are long, so the comparison is short.
            names = [_DAMPED, "robust"] if detector.name != "robust" else [_DAMPED]
            others = [replace(first, label=f"{label}+{MARKOV}", receiver=replace(receiver, traffic=None))]
        elif detector.name == "unfolded":
            names = [f"analytic@{detector.iterations}", *names, "robust"]
        if site is not None:
            # The published algorithms can use little of a model.
            names = [name for name in names if name == "robust"]
            others.insert(0, without_site)
        elif Experiment(simulator, [first]).drift_of(first):
            own_mode = "learn" if options.drift == "auto" else options.drift
            ways = {end: mode for end, mode in DRIFT_ENDINGS.items() if mode != own_mode}
            others += [replace(first, label=f"{label}+{end}", drift=mode) for end, mode in ways.items()]
    for item in dict.fromkeys(names):
        if isinstance(item, Detector):
            name = getattr(item, "name", type(item).__name__)
            taken = [label, *names, *(arm.label for arm in others)]
            if name in taken:
                name = f"{name} {len(others) + 2}"
            others.append(arm_like(name, item, receiver, simulator.device))
        elif item != label:
            others.append(named_arm(item, receiver, simulator.device, checkpoint=checkpoint, own=own))
    # State evolution knows only the Markov chain.
    arms = [replace(first, predicted=options.state_evolution and receiver.traffic is None), *others]
    return [replace(arm, false_alarm=options.false_alarm) for arm in arms]


def _run_comparison(
    options: EvaluationOptions,
    simulator: Simulator,
    comparisons: Sequence[list[Arm]],
    site: SiteModel | None,
    say: Callable[[str], Any],
) -> Results | None:
    """The first of the ``comparisons``. The others are those of earlier releases, whose saved trials go on."""
    arms = comparisons[0]
    name, receiver = simulator.scenario.name, arms[0].receiver
    experiment = Experiment(simulator, arms, frames=options.frames, site=site)
    budget = options.budget(_LONG_TRIALS if experiment.has_traffic_model else _DEFAULT_TRIALS)
    earlier = [Experiment(simulator, each, frames=options.frames) for each in comparisons[1:] if len(each) < len(arms)]
    (experiment,) = options.resumed(name, [experiment], budget.trials, earlier=earlier)
    deployment = simulator.deployment()
    receiver.fronthaul.resolved(deployment.pilot_length, deployment.antennas, max(deployment.links.counts))
    predictable = arms[0].predicted and can_predict(receiver.fronthaul)
    require(
        budget.trials or predictable, "trials=0 leaves only state evolution, which needs fronthaul=ideal or uniform qf"
    )
    folder = options.folder(name, [experiment])
    _say_scenario(experiment, say)
    if uncovered := len(deployment.uncovered_users):
        warn(f"no AP covers {uncovered} of the users; they get the prior")

    outcome = run_trials(experiment, budget, folder)
    if outcome.stopped_by == "waiting":
        # Gathered again after this shard's last write, so that whichever finishes last sees everything.
        outcome = replace(run_trials(experiment, budget, folder, compute=False), reused_trials=outcome.reused_trials)
    if outcome.stopped_by == "waiting":
        say(f"Shard {budget.shard} is done, in {folder}. The last shard to finish, or a run with merge=, reports.")
        return None
    results = Results(summarise_outcome(experiment, outcome))
    results["operation_counts"] = operation_counts(deployment, receiver.window)
    if not budget.trials:
        results["state_evolution"] = average_predictions([experiment.predict(deployment, 0)])
    else:
        why = "the trial cap" if outcome.stopped_by == "trials" else "the interval width"
        reused = f", {outcome.reused_trials} of them from an earlier run" if outcome.reused_trials else ""
        trials = counted(results["trials"], "trial")
        if experiment.has_traffic_model:
            trials += f" of {counted(experiment.layout[0], 'frame')}"
        deployments = counted(results["deployments"], "unseen deployment") if site is None else "the model's site"
        say(f"{trials} on {deployments}{reused}; stopped by {why}.\n")
    # A map would take a whole long trial again.
    site_map = _first_frame_map(experiment, deployment) if budget.trials and receiver.traffic is None else None
    say(report.report_comparison(results, folder, site_map))
    _explain_unsettled([results], experiment.arms, say)
    tables = "table.md, roc.csv" if budget.trials else "table.md"
    say(f"\nWrote results.json, {tables}, plots and TensorBoard events in {folder}")
    return results


def _say_scenario(experiment: Experiment, say: Callable[[str], Any], where: str = "") -> None:
    simulator, site = experiment.simulator, experiment.site
    say(f"Scenario {simulator.scenario.name}{where}: {network_line(simulator)}; on {simulator.device}")
    for note in [*source_notes(simulator), *([] if site is None else site_notes(site, simulator))]:
        say(note)


def _first_frame_map(experiment: Experiment, deployment: Deployment) -> Figure | None:
    """The first scored frame of the first trial, as the detector under test decides it."""
    if deployment.ap_positions is None or deployment.user_positions is None:
        return None
    simulator, arm = experiment.simulator, experiment.arms[0]
    frames, scored = experiment.layout
    draw = simulator.trials(deployment, "test", [0], frames)
    receiver, shift = experiment.tuned(arm)
    result = decide_trials(receiver, experiment.network(arm, deployment), draw.received, scored)
    active = result.llr - result.threshold > shift
    tensors = (deployment.ap_positions, deployment.user_positions, active[0, 0], draw.activity[0, scored.start])
    aps, users, decided, truth = (tensor.cpu().numpy() for tensor in tensors)
    title = f"{arm.label}, one frame of {simulator.scenario.name}"
    ap_names = simulator.sites.names if simulator.sites else ()
    return plot_map(aps, users, active=decided, activity=truth, title=title, ap_names=ap_names)


def _check_study_options(study: Study, options: EvaluationOptions) -> None:
    for key in ("compare", "false_alarm", "learn", "traffic", "label"):
        unset = getattr(options, key) == getattr(EvaluationOptions(), key)
        require(unset, f"{key}={getattr(options, key)} has no effect on a study; choose with study.detectors=[...]")
    own_frames = study.kind in ("window", "convergence")
    require(not (own_frames and options.frames), f"frames={options.frames} has no effect on study={study.name}")
    require_at_least("trials", _study_budget(study, options).trials, 1)


def _study_budget(study: Study, options: EvaluationOptions) -> Budget:
    return options.budget(study.quick_trials if options.size == "quick" else study.full_trials)


def _run_study(
    study: Study, points: list[Point], options: EvaluationOptions, say: Callable[[str], Any]
) -> Results | None:
    budget = _study_budget(study, options)
    first = points[0].experiment.simulator
    require(options.point in (None, *range(len(points))), f"point={options.point} must be from 0 to {len(points) - 1}")
    name = f"{study.name}_{options.size}"
    experiments = [replace(point.experiment, frames=options.frames or point.experiment.frames) for point in points]
    experiments = options.resumed(name, experiments, budget.trials)
    folder = options.folder(name, experiments)
    varies = any(point.experiment.simulator.scenario != first.scenario for point in points)
    _say_scenario(points[0].experiment, say, ", at the first point" if varies else "")
    for number, experiment in enumerate(experiments):
        if options.point in (None, number):
            run_trials(experiment, budget, folder, title=f"{study.name} {number + 1}/{len(points)}")
    # Gathered afterwards, so that whichever process finishes last sees everything.
    outcomes = [run_trials(experiment, budget, folder, compute=False) for experiment in experiments]
    if waiting := sum(outcome.stopped_by == "waiting" for outcome in outcomes):
        how_many = f"{waiting} of {counted(len(points), 'point')} {'waits' if waiting == 1 else 'wait'}"
        say(f"This part is done, in {folder}. {how_many} for other shards or points.")
        return None
    summaries = map(summarise_outcome, experiments, outcomes)
    results = [point.place | summary for point, summary in zip(points, summaries, strict=True)]
    say(report.report_study(study, results, folder))
    _explain_unsettled(results, [arm for each in experiments for arm in each.arms], say)
    say(f"\nWrote {study.name}.csv, .png and .pdf, roc.csv, results.json and TensorBoard events in {folder}")
    return Results(study=vars(study), points=results)


def _explain_unsettled(points: Sequence[Mapping[str, Any]], arms: Sequence[Arm], say: Callable[[str], Any]) -> None:
    for label, arm in {arm.label: arm for arm in arms}.items():
        detector = arm.receiver.detector
        own = [point for point in points if label in point["detectors"]]
        trials = counted(sum(point["trials"] for point in own), "trial")
        unsettled = sum(point["detectors"][label]["unconverged_trials"] for point in own)
        diverged = sum(point["detectors"][label]["diverged_trials"] for point in own)
        if diverged:
            warn(f"{label} diverged, and was scored on the prior, in {diverged} of {trials}")
        # A detector that came built shows the depth that was asked for only by differing from the default.
        default = inspect.signature(type(detector)).parameters.get("iterations")
        if not unsettled or arm.fixed_depth or (default and default.default not in (None, detector.iterations)):
            continue
        if detector.name in _PUBLISHED and type(detector) is DETECTORS[detector.name]:
            what = "the published algorithm with damping" if arm.tune == "damping" else "the published algorithm"
            note = (
                f"Note: {label} runs {what}, which does not settle on this scenario in {unsettled} "
                f"of {trials}. Those are scored as they stand after {counted(detector.iterations, 'iteration')}."
            )
            say(textwrap.fill(note, 100, break_long_words=False, break_on_hyphens=False))
        else:
            warn(f"{label} did not converge in {unsettled} of {trials}")
