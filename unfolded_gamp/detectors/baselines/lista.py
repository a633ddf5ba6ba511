"""To be written."""

from unfolded_gamp.detectors.baselines.base import Baseline


class ListaDetector(Baseline):
    name = "lista"
