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
from unfolded_gamp.detectors.saved_parts import chosen_parts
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
        checkpoint: for ``unfolded``: a file, which may hold a detector of any class, a shipped name (default
            ``general``), ``neutral`` for layers that equal ``analytic`` but for drift, or ``untrained`` for the
            hand-set controls.
        model: for a detector with layers, in place of its own. Parts that it leaves at their defaults are the
            checkpoint's. A part of the class that the checkpoint holds is copied, and gets the saved weights.
        options: the detector's own arguments, such as ``iterations``, ``tolerance`` and ``prior``.
    """
    require_choice("detector", name, DETECTORS)
    require(checkpoint is None or name == "unfolded", f"checkpoint={checkpoint} needs detector=unfolded, not {name}")
    if model is not None:
        require(isinstance(model, Model), f"model must be a Model, got {model!r}")
        require(options.get("prior") is None, "give prior or model, not both; the prior is the model's channel")
    trained = name == "unfolded" and checkpoint != NEUTRAL
    build = starting_detector if trained else DETECTORS[name]
    options = _accepted(name, build, options)
    if trained and checkpoint != UNTRAINED:
        return _loaded(checkpoint or "general", model, options)
    detector = build(**options)
    if model is not None:
        require(isinstance(detector, LayeredDetector), f"detector={name} takes no model; robust, unfolded and ep do")
        detector.model = model
    return detector


def _accepted(name: str, build: Callable[..., Detector], options: dict[str, Any]) -> dict[str, Any]:
    accepted = inspect.signature(build).parameters
    options = {key: value for key, value in options.items() if value is not None}
    if "learn_noise" not in accepted:
        options.pop("learn_noise", None)
    for key in options:
        require(key in accepted, f"detector={name} has no option {key}")
    return options


def _loaded(checkpoint: str | Path, model: Model | None, options: dict[str, Any]) -> Detector:
    form = options.pop("form", None)
    detector = load_checkpoint(checkpoint, **options, model=model)
    own_form = getattr(detector, "form_name", None)
    require(form in (None, own_form), f"detector.form={form}, but the checkpoint's is {own_form}")
    # Where the checkpoint has added nothing, the detector shares the very model that it was given.
    if model is not None and isinstance(detector, LayeredDetector):
        own, given = chosen_parts(detector.model), chosen_parts(model)
        if all(part is given.get(role) for role, part in own.items()):
            detector.model = model
    return detector
