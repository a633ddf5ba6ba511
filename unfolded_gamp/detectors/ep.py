"""Expectation propagation, run until it settles."""

from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.stopping import TOLERANCE
from unfolded_gamp.detectors.table import TABLE
from unfolded_gamp.gamp.prior import ChannelPrior


class EpDetector(LayeredDetector):
    """Exact EP steps throughout: the accuracy reference. A step costs up to L/M of GAMP's.

    Args:
        iterations: the most that a window gets.
        tolerance: a window stops when `stopping.unsettled` falls below this; 0 turns that off.
        learn_noise: correct the stated noise and interference where the residual contradicts them.
        prior: in place of the Bernoulli-Gaussian one.
    """

    name = "ep"

    def __init__(
        self,
        iterations: int = 60,
        tolerance: float = TOLERANCE,
        learn_noise: bool = True,
        prior: ChannelPrior | None = None,
    ) -> None:
        super().__init__(TABLE["ep"], iterations, tolerance, learn_noise, prior=prior)
