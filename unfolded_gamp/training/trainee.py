"""The detector that a run is asked to train. It is made of copies, so the caller's parts stay as they are."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.catalogue import make_detector
from unfolded_gamp.detectors.checkpoints import ENTRY, NEUTRAL, UNTRAINED, load_checkpoint, read_checkpoint
from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.traffic_choice import MARKOV
from unfolded_gamp.detectors.trainable import TrainableDetector
from unfolded_gamp.errors import InputError, first_line, require
from unfolded_gamp.model.activity.base import TrafficModel
from unfolded_gamp.model.activity.markov import WindowedMarkov
from unfolded_gamp.model.model import Model
from unfolded_gamp.model.saved.weights import copy_of
from unfolded_gamp.training.identity import identity_of
from unfolded_gamp.training.provenance import provenance_of
from unfolded_gamp.training.visibility import require_visible

UNFOLDED = "unfolded"
# The keys of `Trainee.described` that stand for a user's own objects.
PARTS = ("prior", "model", "traffic")


@dataclass(frozen=True)
class Trainee:
    """Our unfolded detector is built only once it is known that no run resumes: its checkpoint may be gone by then.

    Attributes:
        described: what was given, as plain data. It is the same for a part with other weights.
        built: the detector, unless it is our unfolded one.
        options: for `make_detector`.
        model: the parts that were given for it, in whichever way.
        keeps_traffic: ``traffic=markov`` was not asked for.
    """

    described: dict[str, Any]
    built: Detector | None
    options: dict[str, Any]
    checkpoint: str | None
    model: Model | None
    keeps_traffic: bool

    @classmethod
    def of(cls, detector: Detector | Mapping[str, Any] | str, traffic: Any, options: Mapping[str, Any]) -> Self:
        """``options`` are those of `make_detector` that were given."""
        given = _arguments(detector, options)
        checkpoint = str(given.pop("checkpoint", "")) or None
        if isinstance(traffic, TrafficModel):
            given["traffic"] = traffic
        objects = [key for key in given if key in PARTS or isinstance(given[key], Detector)]
        copies = {key: _checked_copy(key, given[key]) for key in objects}
        described, given = given | {key: identity_of(given[key]) for key in objects}, given | copies

        name, activity = given.pop("name", UNFOLDED), given.pop("traffic", None)
        model = (
            name.model
            if isinstance(name, LayeredDetector)
            else _model_of(given.pop("prior", None), given.pop("model", None))
        )
        if activity is not None or (model is not None and traffic == MARKOV):
            model = model or Model()
            model.activity = activity
        if isinstance(name, Detector):
            built = load_like(checkpoint, name) if checkpoint else name
        elif name != UNFOLDED or _holds_another_detector(checkpoint):
            built = make_detector(name, checkpoint, model=model, **given)
        else:
            built = None
        return cls(described, built, options=given, checkpoint=checkpoint, model=model, keeps_traffic=traffic != MARKOV)

    @property
    def activity(self) -> TrafficModel | None:
        """The traffic model that was given."""
        return None if self.model is None else self.model.traffic

    @property
    def name(self) -> str:
        return UNFOLDED if self.built is None else self.built.name

    @property
    def has_parameters(self) -> bool:
        """Apart from its traffic model's."""
        return self.built is None or any(values.requires_grad for values in self.built.parameters())

    def new(self, trains_layers: bool) -> Detector:
        """Layers that are not trained are the shipped ones."""
        checkpoint = self.checkpoint or (UNTRAINED if trains_layers else None)
        detector = self.built or make_detector(UNFOLDED, checkpoint, model=self.model, **self.options)
        if isinstance(detector, LayeredDetector) and not self.keeps_traffic:
            detector.model.activity = WindowedMarkov()
            provenance_of(detector).pop("traffic", None)
        return detector

    def resumed(self, last: Path) -> Detector:
        if self.built is not None:
            return load_like(last, self.built)
        return load_checkpoint(last, precision=self.options.get("precision"), model=self.model)


def _arguments(detector: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `make_detector` that were given. A built detector is the ``name``, and ours by default has none."""
    require(
        isinstance(detector, str | Mapping | Detector),
        f"detector must be a name, a dict or an instance of a Detector, got {detector!r}",
    )
    named = detector if isinstance(detector, Mapping) else {"name": detector}
    given = {key: value for each in (named, options) for key, value in each.items() if value is not None}
    if isinstance(given.get("name"), Detector):
        others = [key for key in given if key not in ("name", "checkpoint")]
        require(not others, f"{', '.join(others)} cannot change a detector that is built")
    elif given.get("name") == UNFOLDED:
        del given["name"]
    return given


def _model_of(prior: Any, model: Any) -> Model | None:
    require(model is None or isinstance(model, Model), f"model must be a Model, got {model!r}")
    require(model is None or prior is None, "give prior or model, not both; the prior is the model's channel")
    return model if prior is None else Model(channel=prior)


def _checked_copy(key: str, given: Any) -> Any:
    require(not isinstance(given, type), f"give {key} as an instance, not as the class {given}")
    require_visible(given)
    try:
        return copy_of(given)
    except (TypeError, RuntimeError) as error:
        raise InputError(f"training works on a copy of {type(given).__name__}, but {first_line(error)}") from None


def _holds_another_detector(checkpoint: str | None) -> bool:
    if checkpoint in (None, NEUTRAL, UNTRAINED) or not Path(str(checkpoint)).expanduser().is_file():
        return False
    return "detector" in read_checkpoint(str(checkpoint))[ENTRY]


def load_like(source: str | Path, like: Detector) -> Detector:
    """A detector of the class of ``like``, with what the checkpoint holds. The same parameters are frozen."""
    detector = load_checkpoint(source, like=like)
    if isinstance(like, TrainableDetector) and type(detector) is not type(like):
        # Of a subclass that adds no weights, a file holds only the controls.
        saved, detector = detector, copy_of(like)
        same_layers = saved.state_dict().keys() == like.state_dict().keys()
        require(same_layers, f"checkpoint {source} holds other layers than this {type(like).__name__} has")
        detector.load_state_dict(saved.state_dict())
        detector.model.activity, detector.provenance = saved.model.activity, provenance_of(saved)
    frozen = {name for name, values in like.named_parameters() if not values.requires_grad}
    for name, values in detector.named_parameters():
        values.requires_grad_(values.requires_grad and name not in frozen)
    return detector
