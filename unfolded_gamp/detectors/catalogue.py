"""Detectors by name."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

from unfolded_gamp.detectors.amp import SiAmpDetector, VampDetector
from unfolded_gamp.detectors.analytic import AnalyticDetector, CsMmvGampDetector
from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.baselines.amp import AmpDetector
from unfolded_gamp.detectors.baselines.group_lasso import GroupLassoDetector
from unfolded_gamp.detectors.baselines.lista import ListaDetector
from unfolded_gamp.detectors.baselines.sbl import SblDetector
from unfolded_gamp.detectors.baselines.somp import SompDetector
from unfolded_gamp.detectors.checkpoints import NEUTRAL, UNTRAINED, holds_class, load_checkpoint, read_checkpoint
from unfolded_gamp.detectors.covariance import CovarianceDetector
from unfolded_gamp.detectors.ep import EpDetector
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.robust import RobustDetector
from unfolded_gamp.detectors.saved_parts import chosen_parts
from unfolded_gamp.detectors.trained import TrainedDetector, starting_detector
from unfolded_gamp.detectors.unfolded import UnfoldedDetector
from unfolded_gamp.errors import InputError, require, require_choice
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
        SompDetector,
        GroupLassoDetector,
        SblDetector,
        AmpDetector,
        ListaDetector,
    )
}


def make_detector(
    name: str | Detector = "robust", checkpoint: str | Path | None = None, *, model: Model | None = None, **options: Any
) -> Detector:
    """Build a detector. An option that is None keeps the detector's default.

    Args:
        name: or your own detector, where the checkpoint cannot build that. A copy of it gets the saved weights.
        checkpoint: for ``unfolded``: a file, which may hold a detector of any class, a shipped name (default
            ``general``), ``neutral`` for layers that equal ``analytic`` but for drift, or ``untrained`` for the
            hand-set controls. For another detector, such as ``lista``: a file that holds one of its class.
        model: for a detector with layers, in place of its own. Parts that it leaves at their defaults are the
            checkpoint's. A part of the class that the checkpoint holds is copied, and gets the saved weights.
        options: the detector's own arguments, such as ``iterations``, ``tolerance`` and ``prior``.
    """
    if model is not None:
        require(isinstance(model, Model), f"model must be a Model, got {model!r}")
        require(options.get("prior") is None, "give prior or model, not both; the prior is the model's channel")
    if isinstance(name, Detector):
        return _loaded_like(name, checkpoint, model, options)
    require_choice("detector", name, DETECTORS)
    if checkpoint is not None and not takes_checkpoint(name, checkpoint):
        refusal = f"checkpoint={checkpoint} needs detector=unfolded, not {name}"
        if name == ListaDetector.name and checkpoint not in (NEUTRAL, UNTRAINED):
            read_checkpoint(checkpoint)
            refusal += "; lista takes one that train wrote with detector=lista"
        raise InputError(refusal)
    trained = name == "unfolded" and checkpoint != NEUTRAL
    build = starting_detector if trained else DETECTORS[name]
    options = _accepted(name, build, options)
    if checkpoint not in (None, NEUTRAL, UNTRAINED) or (trained and checkpoint is None):
        return _loaded(checkpoint or "general", model, _accepted(name, starting_detector, options))
    detector = build(**options)
    if model is not None:
        require(isinstance(detector, LayeredDetector), f"detector={name} takes no model; robust, unfolded and ep do")
        detector.model = model
    return detector


def takes_checkpoint(detector: str | Detector, checkpoint: str | Path) -> bool:
    """Whether the checkpoint is one for this detector. Any can be had by the name ``unfolded``."""
    if isinstance(detector, Detector):
        return holds_class(checkpoint, type(detector))
    kind = DETECTORS.get(detector)
    return detector == "unfolded" or (isinstance(kind, type) and holds_class(checkpoint, kind))


def _loaded_like(
    like: Detector, checkpoint: str | Path | None, model: Model | None, options: dict[str, Any]
) -> Detector:
    name = getattr(like, "name", type(like).__name__)
    if checkpoint is None:
        raise InputError(f"detector={name} is already built; make_detector takes one only with its checkpoint")
    read_checkpoint(checkpoint)
    require(
        takes_checkpoint(like, checkpoint) or type(like) in (TrainedDetector, UnfoldedDetector),
        f"checkpoint={checkpoint} needs detector=unfolded, not {name}: it holds no {type(like).__name__}",
    )
    return _loaded(checkpoint, model, _accepted(name, starting_detector, options), like)


def _accepted(name: str, build: Callable[..., Detector], options: dict[str, Any]) -> dict[str, Any]:
    accepted = inspect.signature(build).parameters
    options = {key: value for key, value in options.items() if value is not None}
    if "learn_noise" not in accepted:
        options.pop("learn_noise", None)
    for key in options:
        require(key in accepted, f"detector={name} has no option {key}")
    return options


def _loaded(
    checkpoint: str | Path, model: Model | None, options: dict[str, Any], like: Detector | None = None
) -> Detector:
    form = options.pop("form", None)
    detector = load_checkpoint(checkpoint, **options, model=model, like=like)
    own_form = getattr(detector, "form_name", None)
    require(form in (None, own_form), f"detector.form={form}, but the checkpoint's is {own_form}")
    # Where the checkpoint has added nothing, the detector shares the very model that it was given.
    if model is not None and isinstance(detector, LayeredDetector):
        own, given = chosen_parts(detector.model), chosen_parts(model)
        if all(part is given.get(role) for role, part in own.items()):
            detector.model = model
    return detector
