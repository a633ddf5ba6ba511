"""What a shard, or a study's point, says while the others are missing."""

from collections.abc import Sequence
from pathlib import Path

from unfolded_gamp.evaluation.experiment import Experiment
from unfolded_gamp.evaluation.mismatch import stray_note
from unfolded_gamp.evaluation.monte_carlo import Budget


def outlook(waiting: Sequence[Experiment], experiments: Sequence[Experiment], budget: Budget, folder: Path) -> str:
    """Whether anyone will report on the ``experiments``, of which some are ``waiting``, and what it takes."""
    if not all(each.is_recognisable for each in waiting):
        return (
            "No other process can add to these trials, since a class of yours has no source file to be recognised by. "
            "Put it into a module, and run all parts again."
        )
    folders = dict.fromkeys([folder, *budget.related, *map(Path, budget.merge)])
    if note := stray_note(waiting, experiments, folders, budget.shard, budget.shards):
        return f"{note} If those are the missing parts, none will report; run them again with these settings."
    return (
        "The others need the same settings, on any device. If they write to this folder, the last to finish reports; "
        "otherwise run this again with merge=[their folders]."
    )
