"""Comparisons with ``lista``, which works only on the pilots that it was trained on."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from unfolded_gamp.evaluation.experiment import Experiment


def on_tied_pilots(experiment: Experiment, *, folder: Path, dtype: Any, say: Callable[[str], Any]) -> Experiment:
    return experiment
