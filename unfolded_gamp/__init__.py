"""Activity detection and channel estimation for cooperative grant-free massive access."""

from importlib import import_module
from typing import Any

from unfolded_gamp import _compat

__version__ = "0.2.0"
_compat.install()

# Imported on first use, so that `unfolded-gamp --help` does not wait for torch.
_HOMES = {
    "AnalyticDetector": "detectors.analytic",
    "Detection": "detectors.base",
    "DetectionWarning": "errors",
    "Detector": "detectors.base",
    "Fronthaul": "receiver.fronthaul",
    "InputError": "errors",
    "Network": "layout.network",
    "PlainDetector": "detectors.plain",
    "Problem": "detectors.plain",
    "Recording": "system.recording",
    "EpDetector": "detectors.ep",
    "RobustDetector": "detectors.robust",
    "Scenario": "system.scenario",
    "Simulator": "system.simulator",
    "StreamingDetector": "receiver.streaming",
    "Study": "evaluation.studies",
    "Survey": "receiver.survey.result",
    "UnfoldedDetector": "detectors.unfolded",
    "Window": "receiver.windows",
    "detect": "api.detection",
    "evaluate": "api.evaluation",
    "load_recording": "io.recordings",
    "load_scenario": "io.scenarios",
    "load_survey": "io.surveys",
    "make_detector": "detectors.catalogue",
    "predict": "api.detection",
    "save_recording": "io.recordings",
    "save_survey": "io.surveys",
    "simulate": "api.detection",
    "survey": "api.surveying",
    "train": "training.run",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
