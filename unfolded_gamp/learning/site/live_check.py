"""The fit check beside a stream that learns."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.diagnostics.findings import Finding, Fit
from unfolded_gamp.layout.network import Network
from unfolded_gamp.learning.base import LearningContext
from unfolded_gamp.learning.site.estimate import Estimate
from unfolded_gamp.learning.site.start import fit_of_sample

# Earlier, it would warn of what is about to be learned.
_FEWEST_FRAMES = 32


class LiveCheck:
    """A `Checker` of the latest frames under the latest estimate: after each review, and at the end.

    Args:
        latest: gives that estimate, and the context of those frames if there are any.
    """

    def __init__(self, latest: Callable[[], tuple[Estimate, LearningContext | None]]) -> None:
        self._latest = latest
        self.fit = Fit()
        self._is_due = False
        self._reported: set[str] = set()

    def start(self, arrived: int = 0, decided: int = 0) -> None:
        """What has been learned outlasts a stream."""

    def add_frame(self, frame: Tensor | np.ndarray) -> None:
        """The learner keeps the frames."""

    def after_review(self, arrived: int) -> None:
        self._is_due = arrived >= _FEWEST_FRAMES

    def add_result(self, result: Detection) -> list[Finding]:
        return self.finish() if self._is_due else []

    def finish(self) -> list[Finding]:
        estimate, context = self._latest()
        self._is_due = False
        if context is None:
            return []
        network = Network.build(estimate.deployment, context.dtype)
        self.fit = fit_of_sample(network, estimate.start, estimate.model, context, site_learned=True)
        new = [finding for finding in self.fit.findings if finding.kind not in self._reported]
        self._reported.update(self.fit.kinds)
        return new
