"""The detector that needs no training and no tuning."""

from functools import partial
from typing import Any

from unfolded_gamp.detectors.ep import EpDetector
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.stopping import TOLERANCE
from unfolded_gamp.detectors.table import TABLE
from unfolded_gamp.gamp.priors.base import ChannelPrior

# A window that has had fewer iterations was cut short, and has not failed.
_FAIR_TRIAL = 50


class RobustDetector(LayeredDetector):
    """Pooled GAMP on a stable schedule, and EP where that cannot work or does not settle.

    The arguments are those of `LayeredDetector`; a window stops when `stopping.unsettled` falls below the tolerance.
    """

    name = "robust"

    def __init__(
        self,
        iterations: int = 100,
        tolerance: float = TOLERANCE,
        learn_noise: bool = True,
        cavity: bool = True,
        precision: str = "auto",
        prior: ChannelPrior | None = None,
    ) -> None:
        super().__init__(TABLE["robust"], iterations, tolerance, learn_noise, cavity, precision, prior)

    def _second_try(self) -> Any:
        if not self.cavity or not self.tolerance or self.iterations < _FAIR_TRIAL:
            return None
        return partial(EpDetector, self.iterations, self.tolerance, learn_noise=self.learn_noise, prior=self.prior)

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "cavity": self.cavity, "precision": self.precision}
