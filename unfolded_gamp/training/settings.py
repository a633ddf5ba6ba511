"""The ``training`` group of conf/train.yaml."""

from dataclasses import dataclass
from typing import Any

from unfolded_gamp.errors import require, require_at_least, require_choice, require_positive
from unfolded_gamp.training.losses import DECISIONS, LOSSES
from unfolded_gamp.training.starts import HAND_SET, NEUTRAL

# Windows are drawn one by one, so a larger batch would only stall. Memory usually limits it far sooner.
_MOST_DRAWS = 10_000
# A run records these only where they are on, so that it is still the same run as one from before they existed.
LATER_DEFAULTS = {"weights_learning_rate": None, "loss": DECISIONS, "tied": False, "layer_by_layer": False}


@dataclass
class TrainingSettings:
    """See conf/train.yaml."""

    batch_size: int = 2
    steps_per_deployment: int = 2
    learning_rate: float = 0.01
    early_layer_weight: float = 0.2
    validation_deployments: int = 4
    validation_windows: int = 4
    validate_every: int = 10
    recompute: bool = False
    start: str = "auto"
    weights_learning_rate: float | None = None
    loss: str = DECISIONS
    tied: bool = False
    layer_by_layer: bool = False

    def __post_init__(self) -> None:
        for name in (
            "batch_size",
            "steps_per_deployment",
            "validation_deployments",
            "validation_windows",
            "validate_every",
        ):
            require_at_least(f"training.{name}", getattr(self, name), 1)
        for name in ("batch_size", "validation_deployments", "validation_windows"):
            count = getattr(self, name)
            require(count <= _MOST_DRAWS, f"training.{name}={count:,} is beyond the limit of {_MOST_DRAWS:,}")
        require_positive("training.learning_rate", self.learning_rate)
        require_positive("training.weights_learning_rate", self.rate_of_weights)
        require_choice("training.start", self.start, ("auto", NEUTRAL, HAND_SET))
        require_choice("training.loss", self.loss, LOSSES)
        require_at_least("training.early_layer_weight", self.early_layer_weight, 0)
        for name in ("tied", "layer_by_layer"):
            value = getattr(self, name)
            require(value in (True, False), f"training.{name} must be true or false, got {value!r}")

    @property
    def rate_of_weights(self) -> float:
        return self.learning_rate if self.weights_learning_rate is None else self.weights_learning_rate

    def recorded(self) -> dict[str, Any]:
        return without_later_defaults(vars(self))


def without_later_defaults(training: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in training.items() if (key, value) not in LATER_DEFAULTS.items()}
