"""Monte Carlo that survives a kill and splits into shards. A batch is one deployment's trials."""

import json
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np

from unfolded_gamp.atomic import write_json
from unfolded_gamp.errors import InputError, require, require_at_least, require_positive, warn
from unfolded_gamp.evaluation.agreement import first_found, offer
from unfolded_gamp.evaluation.budgets import bytes_for_choices, bytes_for_trials
from unfolded_gamp.evaluation.experiment import Experiment
from unfolded_gamp.evaluation.mismatch import nearest_difference, saved_settings
from unfolded_gamp.evaluation.reuse import SETTINGS, Batch, EarlierTrials, joined
from unfolded_gamp.progress import elapsed_time, progress_bar
from unfolded_gamp.scoring.intervals import FEWEST_DEPLOYMENTS, rate_interval
from unfolded_gamp.workers import in_order
from unfolded_gamp.workers.randomness import own_streams

# Raised only when an earlier release would misread a batch.
FORMAT_VERSION = 1
# An interval from fewer trials is too uncertain to stop on.
_FEWEST_TRIALS_TO_STOP = 8
# Every batch's file is looked for before the first one runs, and all results are held in memory.
_MOST_TRIALS = 10_000_000
# Beside the batches: what the first shard chose on validation draws.
_CHOICES = Path("choices", "choices.txt")


@dataclass
class Budget:
    """How many trials to run, and which of them this process takes.

    Attributes:
        trials: the cap.
        interval_width: stop once every arm's 95% EDR interval is narrower than this share of its EDR. For an arm that
            decodes, the share of packets lost takes the EDR's place.
        shard, shards: this process runs the batches whose number is ``shard`` modulo ``shards``.
        merge: other output folders whose finished batches count too.
        related: output folders of other evaluations. What they hold of our detectors on our draws is not run again.
    """

    trials: int
    interval_width: float | None = None
    shard: int = 0
    shards: int = 1
    merge: list[str] = field(default_factory=list)
    related: list[Path] = field(default_factory=list)

    def __post_init__(self) -> None:
        require_at_least("trials", self.trials, 0)
        require(self.trials <= _MOST_TRIALS, f"trials={self.trials} is too many; the limit is {_MOST_TRIALS:,}")
        require_at_least("shards", self.shards, 1)
        require(0 <= self.shard < self.shards, f"shard={self.shard} must be from 0 to {self.shards - 1}")
        if self.interval_width is not None:
            require_positive("interval_width", self.interval_width)
        for folder in self.merge:
            require((Path(folder) / "batches").is_dir(), f"merge: {folder} is not the output folder of an evaluation")


@dataclass
class Outcome:
    """Finished batches in order, and why there are no more: ``trials``, ``interval_width`` or ``waiting``.

    Attributes:
        reused_trials: those that were there for all arms.
        reused_arms: the labels of the arms that other evaluations had run in some of the rest.
    """

    batches: list[Batch]
    stopped_by: str
    reused_trials: int
    reused_arms: list[str] = field(default_factory=list)


class BatchStore:
    """One JSON file per finished batch, in a folder named after the experiment's fingerprint.

    Args:
        others: output folders whose batches count too.
        related: further ones, from which only `EarlierTrials` are taken.
    """

    def __init__(
        self, experiment: Experiment, output_dir: Path, others: Sequence[str], related: Sequence[Path] = ()
    ) -> None:
        self.folders = [Path(folder) / "batches" / experiment.fingerprint for folder in (str(output_dir), *others)]
        self.labels = [arm.label for arm in experiment.arms]
        self.earlier = EarlierTrials(experiment, [output_dir, *others, *related])

    def read(self, index: int, count: int) -> Batch | None:
        for folder in self.folders:
            if (batch := _read(folder, index, count)) is not None:
                if folder != self.folders[0]:
                    self.write(batch)
                return batch
        return None

    def read_earlier(self, index: int, count: int) -> Batch | None:
        """As many of the detectors as other evaluations have run on these draws. If that is all, it is saved."""
        batch = self.earlier.part_of(lambda folder: None if folder in self.folders else _read(folder, index, count))
        if batch is not None and self.is_whole(batch):
            self.write(batch)
        return batch

    def is_whole(self, batch: Batch) -> bool:
        return all(label in batch["arms"] for label in self.labels)

    def write(self, batch: Batch) -> None:
        path = self.folders[0] / f"{batch['deployment']:06d}-{batch['trials']}.json"
        write_json(path, {**batch, "format_version": FORMAT_VERSION}, indent=None)


def _read(folder: Path, index: int, count: int) -> Batch | None:
    path = folder / f"{index:06d}-{count}.json"
    if not path.is_file():
        return None
    try:
        batch = json.loads(path.read_text(encoding="utf-8"))
        version = batch["format_version"]
    except (ValueError, KeyError, TypeError):
        warn(f"{path} is damaged, so its trials are run again")
        return None
    require(version == FORMAT_VERSION, f"{path} has format version {version}; this release reads {FORMAT_VERSION}")
    return batch


def holds_trials(folder: str, experiments: Sequence[Experiment]) -> bool:
    return any(Path(folder, "batches", each.fingerprint).is_dir() for each in experiments)


def require_mergeable(experiments: Sequence[Experiment], others: Sequence[str]) -> None:
    """Refuse a folder that holds the trials of none of these experiments, and name a difference if it is known."""
    for folder in others:
        if holds_trials(folder, experiments) or any(EarlierTrials(each, [folder]) for each in experiments):
            continue
        saved = saved_settings([*Path(folder).glob(f"batches/*/{SETTINGS}"), Path(folder) / "results.json"])
        detail = nearest_difference(saved, experiments)
        raise InputError(f"merge: the trials in {folder} are of another evaluation: {detail}")


def run_trials(
    experiment: Experiment, budget: Budget, output_dir: Path, title: str = "", compute: bool = True
) -> Outcome:
    """Run this shard's missing batches, or with ``compute`` off only gather what is there.

    The width is judged on the batches in order, with none missing, so shards stop at the same counts as one run.
    The cores of an enclosing `using_cores` share the batches.
    """
    store = BatchStore(experiment, output_dir, budget.merge, budget.related)
    size = experiment.trials_per_deployment
    plan = [(index, min(size, budget.trials - first)) for index, first in enumerate(range(0, budget.trials, size))]
    if not (store.folders[0] / SETTINGS).exists():
        write_json(store.folders[0] / SETTINGS, {"format_version": FORMAT_VERSION, "settings": experiment.describe()})
    saved, begun = _saved_batches(experiment, store, plan)
    own = {index: count for index, count in plan if compute and index % budget.shards == budget.shard}
    missing = {index: count for index, count in own.items() if index not in saved}
    if missing:
        _choose(experiment, store, with_others=budget.shards > 1)
    batches: list[Batch] = []
    stopped_by = "trials"
    with closing(_run_batches(experiment, missing, begun, store, title)) as computed:
        for index, count in plan:
            batch = next(computed) if index in missing else saved.get(index)
            if batch is None:
                # Another shard may have finished it since.
                batch = store.read(index, count)
            if batch is None:
                stopped_by = "waiting"
                continue
            batches.append(batch)
            if stopped_by == "trials" and _narrow_enough(experiment, batches, budget.interval_width):
                stopped_by = "interval_width"
                break
    reused_trials = sum(batch["trials"] for batch in batches if batch["deployment"] in saved)
    reused = {label for batch in batches for label in begun.get(batch["deployment"], {}).get("arms", ())}
    return Outcome(batches, stopped_by, reused_trials, [arm.label for arm in experiment.arms if arm.label in reused])


def _saved_batches(
    experiment: Experiment, store: BatchStore, plan: Sequence[tuple[int, int]]
) -> tuple[dict[int, Batch], dict[int, Batch]]:
    """By deployment, those that are whole and those that lack some arms. The experiment goes on with their choices."""
    saved = {index: batch for index, count in plan if (batch := store.read(index, count)) is not None}
    for batch in islice(saved.values(), 1):
        store.earlier.keep_to(batch["choices"])
    begun: dict[int, Batch] = {}
    for index, count in plan if store.earlier else ():
        if index not in saved and (batch := store.read_earlier(index, count)) is not None:
            (saved if store.is_whole(batch) else begun)[index] = batch
    for batch in [*begun.values(), *islice(saved.values(), 1)]:
        experiment.adopt(batch["choices"])
    return saved, begun


def _choose(experiment: Experiment, store: BatchStore, *, with_others: bool) -> None:
    """Make every arm's choices now, so that workers need not. Shards all take those of the first to make them."""
    _adopt_offered(experiment, store, [arm.label for arm in experiment.unchosen])
    arms = experiment.unchosen
    with elapsed_time("validation"):
        experiment.choose(arms, bytes_for_choices(experiment, arms))
    own = {arm.label: experiment.choices(arm) for arm in experiment.arms if arm.calibrated}
    if with_others and own and not offer(store.folders[0] / _CHOICES, lambda path: write_json(path, own)):
        _adopt_offered(experiment, store, [arm.label for arm in arms])


def _adopt_offered(experiment: Experiment, store: BatchStore, labels: Sequence[str]) -> None:
    if (path := first_found(_CHOICES, store.folders)) is None:
        return
    try:
        offered = json.loads(path.read_text(encoding="utf-8"))
        experiment.adopt({label: {name: float(each) for name, each in offered[label].items()} for label in labels})
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        warn(f"{path} is damaged, so this run makes its own choices on the validation draws")


def _run_batches(
    experiment: Experiment, counts: dict[int, int], begun: dict[int, Batch], store: BatchStore, title: str
) -> Generator[Batch, None, None]:
    """Each is saved by the worker that ran it, so that a stop loses none that had finished."""

    def run(index: int) -> Batch:
        if (batch := store.read(index, counts[index])) is None:
            # By the deployment's number, so that a user's random code draws the same in a shard or a resumed run.
            with own_streams(experiment.simulator.seed, "test", index):
                if index in begun:
                    lacking = experiment.only(set(store.labels) - begun[index]["arms"].keys())
                    batch = joined([lacking.run_batch(index, counts[index]), begun[index]])
                else:
                    batch = experiment.run_batch(index, counts[index])
            store.write(batch)
        return batch

    batches = in_order(run, counts, "auto", experiment.simulator.device, bytes_for_trials(experiment))
    try:
        with progress_bar(sum(counts.values()), "trial", title or None) as bar, closing(batches):
            for batch in batches:
                bar.update(batch["trials"])
                yield batch
    except (KeyboardInterrupt, ChildProcessError) as stop:
        kept = f"Finished trials are saved in {store.folders[0].parents[1]}, and the same command resumes"
        stop.args = (f"{str(stop) or 'interrupted'}. {kept}",)
        raise


def gather(batches: Sequence[Batch], label: str, name: str) -> np.ndarray:
    """One score of one arm, over all batches."""
    return np.concatenate([batch["arms"][label][name] for batch in batches])


def clusters(batches: Sequence[Batch]) -> np.ndarray:
    """The deployment of each trial."""
    return np.repeat([batch["deployment"] for batch in batches], [batch["trials"] for batch in batches])


def errors_and_decisions(batches: Sequence[Batch], label: str) -> tuple[np.ndarray, np.ndarray]:
    """Both by trial."""
    misses, false_alarms, actives, inactives = (
        gather(batches, label, name).sum(1) for name in ("misses", "false_alarms", "actives", "inactives")
    )
    return misses + false_alarms, actives + inactives


def _narrow_enough(experiment: Experiment, batches: Sequence[Batch], width: float | None) -> bool:
    if width is None or len(batches) < FEWEST_DEPLOYMENTS or len(clusters(batches)) < _FEWEST_TRIALS_TO_STOP:
        return False
    for arm in experiment.arms:
        if arm.is_bound:
            continue
        errors, decisions = errors_and_decisions(batches, arm.label)
        if experiment.decoding_of(arm):
            errors, decisions = (gather(batches, arm.label, name).sum(1) for name in ("lost_packets", "actives"))
        low, high = rate_interval(errors, decisions, clusters(batches))
        if high - low >= width * errors.sum() / max(decisions.sum(), 1):
            return False
    return True
