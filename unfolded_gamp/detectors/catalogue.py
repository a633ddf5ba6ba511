"""Detectors by name."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

from unfolded_gamp.detectors.amp import SiAmpDetector, VampDetector
from unfolded_gamp.detectors.analytic import AnalyticDetector, CsMmvGampDetector
from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.checkpoints import NEUTRAL, UNTRAINED, load_checkpoint
from unfolded_gamp.detectors.covariance import CovarianceDetector
from unfolded_gamp.detectors.ep import EpDetector
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.robust import RobustDetector
from unfolded_gamp.detectors.trained import starting_detector
from unfolded_gamp.detectors.unfolded import UnfoldedDetector
from unfolded_gamp.errors import require, require_choice
from unfolded_gamp.model.model import Model

DETECTORS: dict[str, Callable[..., Detector]] = {
    kind.name: kind
    for kind in (
        AnalyticDetector,
        UnfoldedDetector,
        RobustDetector,
        EpDetector,
        CsMmvGampDetector,
        VampDetector,
        SiAmpDetector,
        CovarianceDetector,
    )
}


def make_detector(
    name: str = "robust", checkpoint: str | Path | None = None, *, model: Model | None = None, **options: Any
) -> Detector:
    """Build a detector. An option that is None keeps the detector's default.

    Args:
        checkpoint: for ``unfolded``: a file, a shipped name (default ``general``), ``neutral`` for
            layers that equal ``analytic`` but for drift, or ``untrained`` for the hand-set controls.
        model: for a detector with layers, in place of its own or its checkpoint's.
        options: the detector's own arguments, such as ``iterations``, ``tolerance`` and ``prior``.
    """
    detector = _built(name, checkpoint, options)
    if model is not None:
        require(isinstance(detector, LayeredDetector), f"detector={name} takes no model; robust, unfolded and ep do")
        require(options.get("prior") is None, "give prior or model, not both; the prior is the model's channel")
        detector.model = model
    return detector


def _built(name: str, checkpoint: str | Path | None, options: dict[str, Any]) -> Detector:
    require_choice("detector", name, DETECTORS)
    require(checkpoint is None or name == "unfolded", f"checkpoint={checkpoint} needs detector=unfolded, not {name}")
    loaded = name == "unfolded" and checkpoint != NEUTRAL
    accepted = inspect.signature(starting_detector if loaded else DETECTORS[name]).parameters
    options = {key: value for key, value in options.items() if value is not None}
    if "learn_noise" not in accepted:
        options.pop("learn_noise", None)
    for key in options:
        require(key in accepted, f"detector={name} has no option {key}")
    if not loaded:
        return DETECTORS[name](**options)
    if checkpoint == UNTRAINED:
        return starting_detector(**options)
    form = options.pop("form", None)
    detector = load_checkpoint(checkpoint or "general", **options)
    require(form in (None, detector.form_name), f"detector.form={form}, but the checkpoint's is {detector.form_name}")
    return detector
