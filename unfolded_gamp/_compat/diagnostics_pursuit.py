"""What the released test for tones used."""

from collections.abc import Iterator

import numpy as np

from unfolded_gamp.diagnostics.pursuit import Cell, _evidence, pursue


def clear_picks(cell: Cell) -> Iterator[tuple[np.ndarray, float]]:
    """For each of the cell's frames: the picks up to the greatest evidence, and that evidence."""
    picks, _, left = pursue(cell.pilots, cell.signals, cell.steps)
    for own, evidence in zip(picks, _evidence(left, cell, cell.signals.shape[2]), strict=True):
        yield own[: evidence.argmax()], evidence.max()
