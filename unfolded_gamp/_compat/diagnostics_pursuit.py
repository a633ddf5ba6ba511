"""Released names, and what the released test for tones used."""

from collections.abc import Iterator

import numpy as np

from unfolded_gamp.diagnostics.pursuit import CellSignals as Cell
from unfolded_gamp.diagnostics.pursuit import CellSimulator as Twin
from unfolded_gamp.diagnostics.pursuit import _evidence, pursue


def clear_picks(cell: Cell) -> Iterator[tuple[np.ndarray, float]]:
    """For each of the cell's frames: the picks up to the greatest evidence, and that evidence."""
    picks, _, left = pursue(cell.pilots, cell.signals, cell.steps)
    for own, evidence in zip(picks, _evidence(left, cell, cell.signals.shape[2]), strict=True):
        yield own[: evidence.argmax()], evidence.max()
