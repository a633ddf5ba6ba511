"""The traffic model beside the Markov chain, in TensorBoard. Each is a run, so that it has its own colour."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import lightning
from matplotlib.figure import Figure
from torch import Tensor

from unfolded_gamp.figures import new_figure
from unfolded_gamp.training.events import EventFiles

# For the Custom Scalars tab.
CHARTS = {
    "EDR of robust": ["Multiline", ["^Traffic/edr$"]],
    "Nats over the chain, with all frames": ["Multiline", ["^Traffic/advantage_stored$"]],
    "Nats over the chain, in a stream": ["Multiline", ["^Traffic/advantage_live$"]],
}
_MODEL, _CHAIN = "traffic_model", "markov_chain"
_SHOWN_USERS, _SHOWN_FRAMES = 40, 100


class TrafficDashboard(lightning.Callback):
    """Without a ``log_dir`` it writes nothing."""

    def __init__(self, log_dir: Path | None, files: EventFiles) -> None:
        self._writers = {} if log_dir is None else {run: files.writer(log_dir / run) for run in (_MODEL, _CHAIN)}

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        for name, advantage in module.latest.items():
            self._add(f"Traffic/advantage_{name}", trainer.global_step, model=advantage, chain=0.0)

    def add_error_rates(self, errors: Mapping[str, int], decisions: int, last_step: int) -> None:
        for step, name in ((0, "start"), (last_step, "trained")):
            self._add("Traffic/edr", step, model=errors[name] / decisions, chain=errors["markov"] / decisions)

    def add_activity(self, panels: Mapping[str, Tensor], step: int) -> None:
        if self._writers:
            self._writers[_MODEL].add_figure("traffic/activity", plot_predictions(panels), step)

    def _add(self, tag: str, step: int, *, model: float, chain: float) -> None:
        if self._writers:
            self._writers[_MODEL].add_scalar(tag, model, step)
            self._writers[_CHAIN].add_scalar(tag, chain, step)


def plot_predictions(panels: Mapping[str, Tensor]) -> Figure:
    """By title, probabilities of activity, [T, N]. The first users and the last frames are shown."""
    figure, axes = new_figure(len(panels), width=8, height=2.2, rows=len(panels))
    for panel, (title, values) in zip(axes, panels.items(), strict=True):
        shown = values[-_SHOWN_FRAMES:, :_SHOWN_USERS].T.float().numpy(force=True)
        extent = (len(values) - shown.shape[1] - 0.5, len(values) - 0.5, len(shown) - 0.5, -0.5)
        picture = panel.imshow(shown, cmap="gray_r", vmin=0, vmax=1, aspect="auto", interpolation="none", extent=extent)
        panel.set(title=title, ylabel="User")
        panel.grid(False)
    axes[-1].set(xlabel="Validation frame")
    figure.colorbar(picture, ax=axes, label="Probability of being active")
    return figure
