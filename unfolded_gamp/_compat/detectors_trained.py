"""One stack of the trained detector, as a detector of its own."""

from collections.abc import Sequence

from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.detectors.stacks import Schedules, Stack, by_control
from unfolded_gamp.detectors.table import TABLE
from unfolded_gamp.detectors.trained import TrainedDetector
from unfolded_gamp.gamp.controls import Controls


class _AnyTrained(type(LayeredDetector)):
    """`TrainedDetector.stack_for` returned these."""

    def __instancecheck__(cls, value: object) -> bool:
        trained = isinstance(value, Stack) and isinstance(value.owner, TrainedDetector)
        return (cls is TrainedStack and trained) or cls in type(value).__mro__


class TrainedStack(LayeredDetector, metaclass=_AnyTrained):
    name = "unfolded"
    _most_layers = TrainedDetector._most_layers

    def __init__(
        self,
        recipe: str,
        trained: Sequence[Controls],
        ending: Sequence[Controls],
        depth: int | None,
        tolerance: float,
        learn_noise: bool,
        precision: str,
    ) -> None:
        saved = {recipe: (trained, ending)}
        super().__init__(TABLE["unfolded"][recipe], depth, tolerance, learn_noise, True, precision, schedules=saved)
        self.recipe, self.depth = self.recipes["gamp"], self.iterations

    @property
    def ending(self) -> Sequence[object]:
        return self.stacks[self.main_stack].ending

    @property
    def closing_layers(self) -> list[object]:
        return list(self.ending)

    def schedules(self) -> dict[str, dict[str, list[float]]]:
        return {"controls": by_control(self.gamp_layers), "ending": by_control(self.ending)}


def untrained_schedules(depth: int | None = None) -> Schedules:
    return {name: recipe.hand_set(depth) for name, recipe in TABLE["unfolded"].items()}
