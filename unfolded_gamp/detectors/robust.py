"""The detector that needs no training and no tuning.

With several antennas and short pilots, Algorithm 1 oscillates. The GAMP here is the same layer with five changes:

1. It pools the variances: one for each AP and frame, with an AP's antennas denoised together.
2. It takes the known interference from outside coverage in place of Line 19. See `gamp.noise.CheckedNoise`.
3. It starts on the measured residual power, and goes on with the model's. `table.GAMP` is that schedule. Its Onsager
   term is an M×M matrix at first, because all antennas share one pilot matrix.
4. It stops when the decisions have settled, the weak users' included. See `stopping`.
5. It ends with one undamped EP step, where `regimes.ending_pays`.

A window or a stream's step that GAMP does not settle starts again with EP, and `loop.better_of` picks the result.
"""

from functools import partial
from typing import Any

from unfolded_gamp.detectors.ep import EpDetector
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.stopping import TOLERANCE
from unfolded_gamp.detectors.table import TABLE
from unfolded_gamp.gamp.prior import ChannelPrior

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
        return partial(EpDetector, self.iterations, self.tolerance, learn_noise=self.learn_noise)

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "cavity": self.cavity, "precision": self.precision}
