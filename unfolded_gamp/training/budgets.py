"""The memory that a worker needs to validate on one deployment."""

import math
from weakref import WeakKeyDictionary

from unfolded_gamp.hardware import NotEnoughMemory
from unfolded_gamp.layout.budgets import batch_bytes, drawn_bytes, layout_bytes
from unfolded_gamp.training.draws import DrawSource
from unfolded_gamp.workers import count_workers

# Every validation of a run has the same draws.
_known = WeakKeyDictionary[DrawSource, dict[tuple[int, int], float]]()


def validation_bytes(source: DrawSource, deployments: int, windows: int) -> float:
    """For ``windows`` on any of the validation's ``deployments``."""
    if deployments == 1 or count_workers("auto", source.simulator.device) == 1:
        return 0
    known = _known.setdefault(source, {})
    if (deployments, windows) not in known:
        # Without ranges, all are of one size.
        indices = range(deployments if source.ranges else 1)
        known[deployments, windows] = max(_bytes_on(source, index, windows) for index in indices)
    return known[deployments, windows]


def _bytes_on(source: DrawSource, index: int, windows: int) -> float:
    simulator = source.simulator_for("validation", index)
    deployment = simulator.told_the_drift(simulator.deployment("validation", index))
    dtype = source.dtype
    try:
        working = layout_bytes(deployment, dtype) + batch_bytes(deployment, dtype, windows, source.frames)
    except NotEnoughMemory:
        return math.inf
    return working + drawn_bytes(deployment, windows * source.frames)
