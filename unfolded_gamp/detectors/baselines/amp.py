"""To be written."""

from unfolded_gamp.detectors.baselines.base import Baseline


class AmpDetector(Baseline):
    name = "amp"
