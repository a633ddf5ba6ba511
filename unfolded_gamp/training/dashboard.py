"""What a training run shows while it runs: TensorBoard's charts, and its progress."""

from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.figures import line_style, new_figure
from unfolded_gamp.training.events import EventLogger
from unfolded_gamp.training.provenance import provenance_of
from unfolded_gamp.training.schedules import main_schedule
from unfolded_gamp.training.starts import TRAINED, labels_for
from unfolded_gamp.training.traffic_dashboard import CHARTS as TRAFFIC_CHARTS

_METRICS = {"edr": "EDR", "miss_rate": "Misses", "false_alarm_rate": "False alarms", "nmse_db": "NMSE (dB)"}
_PANELS = {
    "Damping": ("damping", "evidence_damping"),
    "LLR thresholds": ("llr_offset", "threshold"),
    "Residual and scales": (
        "residual_weight",
        "residual_floor",
        "variance_scale",
        "llr_scale",
        "onsager_scale",
        "cross_antenna",
    ),
}
_HISTOGRAM_RANGE = 30.0
# Scripts read a run by this name, though Algorithm 1 seldom converges. The charts' text does not use it.
_WITHOUT_LAYERS = ("analytic_converged", "damped", "robust")


def _chart(prefix: str) -> list[Any]:
    return ["Multiline", [f"^{prefix}/"]]


_LAYOUT = {
    "1 Detectors": {title: ["Multiline", [f"^Detectors/{metric}$"]] for metric, title in _METRICS.items()},
    "2 Training": {
        "Training loss": ["Multiline", ["^loss/train$"]],
        "Validation loss": ["Multiline", ["^loss/validation$"]],
        "Skipped steps": _chart("health"),
    },
    "3 By layer": {
        "EDR": _chart("layer_edr"),
        "Damping": _chart("layer_damping"),
        "Evidence damping": _chart("layer_evidence_damping"),
        "Denoiser's LLR offset": _chart("layer_llr_offset"),
        "Decision threshold": _chart("layer_threshold"),
    },
}


class Dashboard(lightning.Callback):
    """Lays out the Custom Scalars tab, and adds each detector's curves and the by-layer ones at each validation.

    TensorBoard gives colours and names to runs, not to curves, so every detector is a run in a subfolder.

    Args:
        logger: by default the trainer's.
        hyperparameters: by default the run's settings. A ``logger`` without them continues a run.

    Attributes:
        fresh: the folder has no hyperparameters yet. TensorBoard keeps only a run's first set.
    """

    def __init__(self, logger: TensorBoardLogger | None = None, hyperparameters: dict[str, Any] | None = None) -> None:
        self.logger, self.hyperparameters = logger, hyperparameters
        self.fresh = logger is None or hyperparameters is not None
        self._writers: dict[str, SummaryWriter] = {}

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        logger = self.logger or trainer.logger
        if isinstance(logger, TensorBoardLogger):
            detector, layout = module.detector, dict(_LAYOUT)
            if not main_schedule(detector):
                layout["3 By layer"] = {"EDR": _chart("layer_edr")}
            if isinstance(detector, LayeredDetector) and detector.model.traffic is not None:
                layout["4 Traffic"] = TRAFFIC_CHARTS
            logger.experiment.add_custom_scalars(layout)

    def teardown(self, *_: Any, **__: Any) -> None:
        for writer in reversed(self._writers.values()):
            writer.close()
        self._writers.clear()

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        logger = self.logger or trainer.logger
        if not trainer.is_global_zero or not isinstance(logger, TensorBoardLogger):
            return
        writer, step = logger.experiment, trainer.global_step
        result = module.validations[TRAINED]
        schedule, labels = main_schedule(module.detector), labels_for(module.detector)
        if self.fresh:
            settings = {
                key: value
                for key, value in provenance_of(module.detector).get("settings", {}).items()
                if value is not None
            }
            settings |= {"training": module.settings.recorded(), "max_steps": trainer.max_steps}
            settings |= {"start": provenance_of(module.detector).get("start"), "layers": module.detector.iterations}
            settings |= {"form": getattr(module.detector, "form_name", module.detector.name)}
            metrics = {f"{name}/{TRAINED}": value for name, value in result.metrics().items()}
            logger.log_hyperparams(self.hyperparameters or settings, metrics, step=step)
            self.fresh = False
        for name, validation in module.validations.items():
            if name == "damped":  # scripts go through the runs, so those stay the released ones
                continue
            if name not in self._writers:
                new_writer = logger.files.writer if isinstance(logger, EventLogger) else SummaryWriter
                self._writers[name] = new_writer(f"{logger.log_dir}/{name}")
            for metric, value in validation.metrics().items():
                self._writers[name].add_scalar(f"Detectors/{metric}", value, step)
            self._writers[name].flush()
        for name, values in {"edr": result.edr_by_layer(), **schedule}.items():
            for layer, value in enumerate(values, start=1):
                writer.add_scalar(f"layer_{name}/{layer:02d}", value, step)
        layered = {name: each for name, each in module.validations.items() if name not in _WITHOUT_LAYERS}
        curves = {labels.get(name, name): each.edr_by_layer() for name, each in layered.items()}
        writer.add_figure("by_layer/edr", _by_layer("EDR", curves, logarithmic=True), step)
        for title, names in _PANELS.items() if schedule else ():
            figure = _by_layer(title, {name: schedule[name] for name in names})
            writer.add_figure(f"by_layer/{title.lower().replace(' ', '_')}", figure, step)
        margins = torch.cat(result.margins).clamp(-_HISTOGRAM_RANGE, _HISTOGRAM_RANGE)
        activity = torch.cat(result.activity)
        for name, chosen in (("active_users", activity), ("inactive_users", ~activity)):
            if chosen.any():
                writer.add_histogram(f"llr/{name}", margins[chosen], step, bins=60)


class ProgressBar(TQDMProgressBar):
    """One bar over the steps, with the latest validation EDR."""

    def get_metrics(self, trainer: lightning.Trainer, module: Any) -> dict[str, Any]:
        return _progress(module) if TRAINED in module.validations else {}

    def on_train_epoch_start(self, trainer: lightning.Trainer, *arguments: Any) -> None:
        super().on_train_epoch_start(trainer, *arguments)
        self.train_progress_bar.set_description("Training")

    def init_sanity_tqdm(self) -> Any:
        return tqdm(disable=True)

    init_validation_tqdm = init_sanity_tqdm


class PrintedProgress(lightning.Callback):
    """One line a validation, in place of a progress bar that would flood a log file."""

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            figures = ", ".join(f"{name} {value}" for name, value in _progress(module).items())
            print(f"Step {trainer.global_step} of {trainer.max_steps}: {figures}", flush=True)


def _progress(module: Any) -> dict[str, str]:
    metrics = module.validations[TRAINED].metrics()
    figures = {"validation EDR": f"{metrics['edr']:.4g}"}
    if module.loss.of_channels and "nmse_db" in metrics:
        figures["NMSE"] = f"{metrics['nmse_db']:.2f} dB"
    return figures


def plot_controls(schedule: dict[str, list[float]]) -> Figure:
    """Damping and thresholds against the layer number."""
    return _by_layer("Control", {name: schedule[name] for name in (*_PANELS["Damping"], *_PANELS["LLR thresholds"])})


def _by_layer(title: str, curves: dict[str, list[float]], logarithmic: bool = False) -> Figure:
    figure, (panel,) = new_figure()
    for number, (name, values) in enumerate(curves.items()):
        panel.plot(range(1, len(values) + 1), values, label=name, **line_style(number))
    positive = any(value > 0 for values in curves.values() for value in values)
    panel.set(xlabel="Layer", ylabel=title, yscale="log" if logarithmic and positive else "linear")
    panel.locator_params(axis="x", integer=True)
    panel.legend(fontsize=8)
    return figure
