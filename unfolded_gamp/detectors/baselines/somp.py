"""To be written."""

from unfolded_gamp.detectors.baselines.base import Baseline


class SompDetector(Baseline):
    name = "somp"
