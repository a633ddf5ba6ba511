"""Errors after each iteration of a batch of one-window trials."""

import torch
from torch import Tensor

from unfolded_gamp.detectors.base import Progress
from unfolded_gamp.hardware import clock
from unfolded_gamp.layout.network import Network
from unfolded_gamp.scoring import metrics
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.simulator import Draw


class Trace:
    """An observer of a detector. A window that has stopped keeps its last values.

    Attributes:
        seconds: spent here, and not in the detector.
    """

    def __init__(self, deployment: Deployment, network: Network, draw: Draw, scored: slice, iterations: int) -> None:
        self.deployment, self.network = deployment, network
        self.draw, self.scored = draw, scored
        self.seconds = 0.0
        self._values = torch.zeros(len(draw.activity), 3, iterations, dtype=torch.float64, device=network.device)

    def __call__(self, progress: Progress) -> None:
        started = clock(self.network.device)
        windows, scored = progress.windows, self.scored
        wrong = (progress.llr[:, scored] > progress.threshold) != self.draw.activity[windows, scored]
        estimates = self.network.estimates([mean[:, :, scored] for mean in progress.means]).nan_to_num(0, 0, 0)
        found = metrics.measure_estimates(self.deployment, estimates, self.draw.link_channels[windows, scored])
        defined = (found["energy"] > 0) & (found["error"] > 0)
        nmse_db = torch.where(defined, 10 * (found["error"] / found["energy"]).log10(), 0)
        values = torch.stack([wrong.sum((1, 2)).double(), found["mse"].mean(1), nmse_db.sum(1)], 1)
        self._values[windows, :, progress.iteration - 1 :] = values[..., None]
        self.seconds += clock(self.network.device) - started

    def totals(self) -> dict[str, Tensor]:
        """[1, iterations] each: sums over the trials, and for errors and the NMSE in dB over their frames too."""
        names = ("errors_by_iteration", "mse_by_iteration", "nmse_db_by_iteration")
        return dict(zip(names, self._values.sum(0, keepdim=True).unbind(1), strict=True))
