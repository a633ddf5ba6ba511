"""A comparison or a study, from its settings to its report."""

import inspect
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

from unfolded_gamp.api.compared import UnderTest, comparisons_of, shipped_checkpoint, with_model
from unfolded_gamp.api.depth import trainer_for_depths
from unfolded_gamp.api.evaluated_site import learned_site
from unfolded_gamp.api.evaluation_options import EvaluationOptions
from unfolded_gamp.api.shards import outlook
from unfolded_gamp.api.tied_pilots import on_tied_pilots
from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.catalogue import DETECTORS
from unfolded_gamp.detectors.traffic_choice import LEARN, MARKOV
from unfolded_gamp.errors import counted, require, require_at_least, warn
from unfolded_gamp.evaluation.arms import Makers
from unfolded_gamp.evaluation.complexity import operation_counts
from unfolded_gamp.evaluation.experiment import Arm, Experiment
from unfolded_gamp.evaluation.learned_site import experiments_at, gains_for, simulator_at, warn_of_other_noise
from unfolded_gamp.evaluation.mismatch import differing_choices, earlier_cuda_note
from unfolded_gamp.evaluation.monte_carlo import Budget, Outcome, run_trials
from unfolded_gamp.evaluation.packets import require_decodable
from unfolded_gamp.evaluation.results import average_predictions, summarise_outcome
from unfolded_gamp.evaluation.state_evolution import can_predict
from unfolded_gamp.evaluation.studies import Point, Study, require_kept, study_points
from unfolded_gamp.hardware import standard_arithmetic
from unfolded_gamp.io.checkpoint_files import checkpoint_files
from unfolded_gamp.io.scenarios import as_simulator, detector_keywords
from unfolded_gamp.io.site_models import load_model
from unfolded_gamp.keywords import checked
from unfolded_gamp.learning.site.result import SiteModel
from unfolded_gamp.model.model import Model
from unfolded_gamp.receiver.borrowing import gives_modules_back
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.reports import report
from unfolded_gamp.reports.labels import resolve_labels
from unfolded_gamp.reports.plots import plot_map
from unfolded_gamp.reports.results import Results
from unfolded_gamp.reports.setup import model_line, network_line, site_notes, source_notes
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.system.simulator import Simulator
from unfolded_gamp.workers import using_cores

_DEFAULT_TRIALS = 32
# With a traffic model, one trial has as many decisions as a hundred windows.
_LONG_TRIALS = 4
_PUBLISHED = ("analytic", "cs_mmv_gamp", "si_amp", "vamp")


@checked(
    EvaluationOptions, window=Window, fronthaul=Fronthaul, study=Study, scenario=Scenario, detector=detector_keywords
)
@gives_modules_back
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
        detector, model = with_model(detector, model), None
    model = saved_or_learn(model)
    simulator = as_simulator(
        scenario, seed, device, survey=survey, names=names, axes=axes, default_gains=gains_for(model)
    )
    files = checkpoint_files(options.checkpoint or shipped_checkpoint(simulator))
    with using_cores(options.workers, simulator.device), standard_arithmetic():
        under_test = UnderTest.of(detector, files, options, in_study=study is not None)
        if under_test.sources and not study:
            say(f"Checkpoint: {', '.join(under_test.sources)}")
        if assumed := model_line(under_test.seeds[0]):
            say(assumed)
        receivers = under_test.receivers(
            options,
            window or Window(),
            fronthaul or Fronthaul(),
            simulator.device,
            MARKOV if study else options.traffic,
        )
        receiver = receivers[0]
        if study:
            _check_study_options(study, options)
            require_kept(study, simulator.scenario, scenario.keys() if isinstance(scenario, Mapping) else ())
        site = learned_site(simulator, receiver, options, say) if isinstance(model, str) else model
        if not study:
            if site is not None:
                simulator = simulator_at(site, simulator)
                warn_of_other_noise(site, simulator)
            arms = comparisons_of(under_test, receivers, options, simulator, files=files, own=detectors, site=site)
            return _run_comparison(options, simulator, arms, site, say)
        train = None
        if study.kind == "depth" and options.checkpoint is None:
            train = trainer_for_depths(
                simulator,
                receiver,
                steps=study.training_steps,
                folder=options.training_folder("depth"),
                dtype=options.dtype,
                say=say,
                others=options.merged_training_folders(),
                with_others=options.shards > 1 or options.point is not None,
            )
        elif any(str(name).partition("+")[0] == "unfolded" for name in study.detectors):
            say(f"Checkpoint: {', '.join(files)}")
        points = study_points(
            study,
            options.size,
            simulator,
            receiver,
            checkpoint=files,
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


def saved_or_learn(model: SiteModel | str | Path | None) -> SiteModel | str | None:
    """The setting ``model``, with its file read."""
    if model is None:
        return None
    return LEARN if isinstance(model, str) and model == LEARN else load_model(model)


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
    require_decodable(arms, options.decode, has_data=simulator.sends_data)
    experiment = Experiment(simulator, arms, frames=options.frames, site=site)
    labels = resolve_labels(options.labels, list(experiment.reported))
    experiment = _prepared(experiment, options, say)
    simulator = experiment.simulator
    budget = options.budget(_LONG_TRIALS if experiment.has_traffic_model else _DEFAULT_TRIALS)
    earlier = [Experiment(simulator, each, frames=options.frames) for each in comparisons[1:] if len(each) < len(arms)]
    earlier = [options.at_operating_point(each) for each in earlier]
    (experiment,) = options.resumed(name, [experiment], budget.trials, earlier=earlier)
    budget.related = options.related_folders(name)
    deployment = simulator.deployment()
    receiver.fronthaul.resolved(deployment.pilot_length, deployment.antennas, max(deployment.links.counts))
    predictable = arms[0].predicted and can_predict(receiver.fronthaul)
    require(
        budget.trials or predictable, "trials=0 leaves only state evolution, which needs fronthaul=ideal or uniform qf"
    )
    folder = options.folder(name, [experiment])
    _say_scenario(experiment, say)
    _say_undecodable([experiment], say)
    _say_other_draws([experiment], budget, folder, say)
    if uncovered := len(deployment.uncovered_users):
        warn(f"no AP covers {uncovered} of the users; they get the prior")

    outcome = run_trials(experiment, budget, folder)
    if outcome.stopped_by == "waiting":
        # Gathered again after this shard's last write, so that whichever finishes last sees everything.
        again = run_trials(experiment, budget, folder, compute=False)
        outcome = replace(outcome, batches=again.batches, stopped_by=again.stopped_by)
    if outcome.stopped_by == "waiting":
        missing = budget.trials - sum(batch["trials"] for batch in outcome.batches)
        say(f"Shard {budget.shard} is done, in {folder}. Other shards have {counted(missing, 'trial')} still to run.")
        say(outlook([experiment], [experiment], budget, folder))
        return None
    _warn_of_other_choices([outcome])
    results = Results(summarise_outcome(experiment, outcome))
    if labels:
        results["labels"] = labels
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
        if outcome.reused_arms:
            say(f"From earlier runs: the trials of {'; '.join(outcome.reused_arms)}.")
        say(f"{trials} on {deployments}{reused}; stopped by {why}.\n")
    # A map would take a whole long trial again.
    site_map = _first_frame_map(experiment, deployment, labels) if budget.trials and receiver.traffic is None else None
    say(report.report_comparison(results, folder, site_map))
    _explain_unsettled([results], experiment.arms, say)
    say(f"\n{report.written(results)} in {folder}")
    return results


def _prepared(experiment: Experiment, options: EvaluationOptions, say: Callable[[str], Any]) -> Experiment:
    """At the operating point, and on the pilots of a detector that is tied to its own."""
    experiment = options.at_operating_point(experiment)
    folder, others = options.training_folder("lista"), options.merged_training_folders()
    return on_tied_pilots(experiment, folder=folder, others=others, dtype=options.dtype, say=say)


def _say_scenario(experiment: Experiment, say: Callable[[str], Any], where: str = "") -> None:
    simulator, site = experiment.simulator, experiment.site
    say(f"Scenario {simulator.scenario.name}{where}: {network_line(simulator)}; on {simulator.device}")
    for note in [*source_notes(simulator), *([] if site is None else site_notes(site, simulator))]:
        say(note)


def _say_undecodable(experiments: Sequence[Experiment], say: Callable[[str], Any]) -> None:
    arms = [arm for each in experiments if each.simulator.sends_data for arm in each.arms]
    if any(arm.receiver.fronthaul.scheme == "df" for arm in arms):
        say("Under fronthaul=df the data are not decoded, since it forwards no samples.")


def _say_other_draws(
    experiments: Sequence[Experiment], budget: Budget, folder: Path, say: Callable[[str], Any]
) -> None:
    if note := earlier_cuda_note(experiments, [folder, *budget.related, *budget.merge]):
        say(note)


def _warn_of_other_choices(outcomes: Sequence[Outcome]) -> None:
    if labels := dict.fromkeys(label for outcome in outcomes for label in differing_choices(outcome.batches)):
        warn(
            f"the merged runs chose other constants or thresholds for {'; '.join(labels)}, and the report names only "
            "the first; shards that share output_dir agree on them"
        )


def _first_frame_map(experiment: Experiment, deployment: Deployment, labels: Mapping[str, str]) -> Figure | None:
    """The first scored frame of the first trial, as the detector under test decides it."""
    if deployment.ap_positions is None or deployment.user_positions is None:
        return None
    simulator, arm = experiment.simulator, experiment.arms[0]
    frames, scored = experiment.layout
    draw = simulator.trials(deployment, "test", [0], frames)
    receiver, shift = experiment.tuned(arm)
    result = experiment.decide(
        replace(arm, receiver=receiver), deployment, experiment.network(arm, deployment), draw, scored
    )
    _, active = arm.decisions(result, shift)
    tensors = (deployment.ap_positions, deployment.user_positions, active[0, 0], draw.activity[0, scored.start])
    aps, users, decided, truth = (tensor.cpu().numpy() for tensor in tensors)
    title = f"{labels.get(arm.label, arm.label)}, one frame of {simulator.scenario.name}"
    ap_names = simulator.sites.names if simulator.sites else ()
    return plot_map(aps, users, active=decided, activity=truth, title=title, ap_names=ap_names)


def _check_study_options(study: Study, options: EvaluationOptions) -> None:
    for key in ("compare", "learn", "traffic", "label"):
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
    require(options.point in (None, *range(len(points))), f"point={options.point} must be from 0 to {len(points) - 1}")
    name = f"{study.name}_{options.size}"
    experiments = [replace(point.experiment, frames=options.frames or point.experiment.frames) for point in points]
    has_data = any(each.simulator.sends_data for each in experiments)
    require_decodable([arm for each in experiments for arm in each.arms], options.decode, has_data=has_data)
    labels = resolve_labels(options.labels, [label for each in experiments for label in each.reported])
    varies = any(each.simulator.scenario != experiments[0].simulator.scenario for each in experiments)
    _say_scenario(experiments[0], say, ", at the first point" if varies else "")
    _say_undecodable(experiments, say)
    experiments = options.resumed(name, [_prepared(each, options, say) for each in experiments], budget.trials)
    budget.related = options.related_folders(name)
    folder = options.folder(name, experiments)
    _say_other_draws(experiments, budget, folder, say)
    ran = [
        run_trials(experiment, budget, folder, title=f"{study.name} {number + 1}/{len(points)}")
        for number, experiment in enumerate(experiments)
        if options.point in (None, number)
    ]
    _say_reused(ran, say)
    # Gathered afterwards, so that whichever process finishes last sees everything.
    outcomes = [run_trials(experiment, budget, folder, compute=False) for experiment in experiments]
    waiting = [each for each, outcome in zip(experiments, outcomes, strict=True) if outcome.stopped_by == "waiting"]
    if waiting:
        how_many = f"{len(waiting)} of {counted(len(points), 'point')} {'waits' if len(waiting) == 1 else 'wait'}"
        say(f"This part is done, in {folder}. {how_many} for other shards or points.")
        say(outlook(waiting, experiments, budget, folder))
        return None
    _warn_of_other_choices(outcomes)
    summaries = map(summarise_outcome, experiments, outcomes)
    by_point = [point.place | summary for point, summary in zip(points, summaries, strict=True)]
    results = Results(study=vars(study), points=by_point, **({"labels": labels} if labels else {}))
    say(report.report_study(study, by_point, folder, labels=labels))
    _explain_unsettled(by_point, [arm for each in experiments for arm in each.arms], say)
    say(f"\n{report.written(results)} in {folder}")
    return results


def _say_reused(outcomes: Sequence[Outcome], say: Callable[[str], Any]) -> None:
    """Of a study's points."""
    parts = []
    if trials := sum(outcome.reused_trials for outcome in outcomes):
        total = sum(batch["trials"] for outcome in outcomes for batch in outcome.batches)
        parts.append(f"{trials:,} of {counted(total, 'trial')}")
    if labels := dict.fromkeys(label for outcome in outcomes for label in outcome.reused_arms):
        parts.append(f"{'in the others, those' if trials else 'the trials'} of {'; '.join(labels)}")
    if parts:
        say(f"From earlier runs: {', and '.join(parts)}.")


def _explain_unsettled(points: Sequence[Mapping[str, Any]], arms: Sequence[Arm], say: Callable[[str], Any]) -> None:
    for label, arm in {arm.label: arm for arm in arms if arm.seed_of is None}.items():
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
