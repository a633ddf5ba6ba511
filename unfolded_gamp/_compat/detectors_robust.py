"""The released schedule of ``robust``."""

from unfolded_gamp.detectors.table import GAMP
from unfolded_gamp.gamp.controls import Controls

WARM_UP = max(GAMP.schedule)


def robust_controls(depth: int) -> Controls:
    return GAMP.controls(depth)
