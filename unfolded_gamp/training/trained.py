"""What `train` returns."""

from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.errors import require
from unfolded_gamp.training.dashboard import plot_controls
from unfolded_gamp.training.provenance import provenance_of
from unfolded_gamp.training.schedules import main_schedule
from unfolded_gamp.training.summary import traffic_lines, validation_lines


@dataclass(frozen=True)
class Trained:
    """A finished run.

    Attributes:
        detector: the best by `KeepBest`; the last where there was no validation or no checkpoint. It is in eval mode,
            and the trained copies of a user's parts are in its ``model``.
        folder: None if nothing was written.
        edr: that detector's, on the validation draws.
    """

    detector: Detector
    folder: Path | None
    edr: float | None

    def __post_init__(self) -> None:
        self.detector.eval()

    def __repr__(self) -> str:
        step, where = provenance_of(self.detector).get("steps"), f", in {self.folder}" if self.folder else ""
        title = f"Trained detector{'' if step is None else f' of step {step}'}{where}"
        return "\n".join([title, *validation_lines(self.detector), *traffic_lines(self.detector)])

    def plot(self) -> Figure:
        """The trained damping and thresholds, by layer."""
        schedule = main_schedule(self.detector)
        require(schedule, f"detector={self.detector.name} has no controls to plot; its curves are in TensorBoard")
        return plot_controls(schedule)
