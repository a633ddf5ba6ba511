"""Two other ways to train a stack, which papers on unfolding compare: tied layers, and one layer after another."""

from dataclasses import dataclass
from typing import NamedTuple

from unfolded_gamp.detectors.stacks import Stack


def tie(stack: Stack) -> None:
    """All its layers, the ending's too, share the controls of the last one before the ending, which bear repeating."""
    shared = stack.layers[-1].values
    for layer in stack.trained_layers:
        layer.values = shared


class Stage(NamedTuple):
    """The first ``depth`` layers run, and ``progress`` of their steps, from 0 to 1, has gone."""

    depth: int
    progress: float

    @property
    def newest_alone(self) -> bool:
        return self.progress < 0.5


@dataclass(frozen=True)
class LayerByLayer:
    """Greedy training, as of LISTA and LAMP.

    The ``layers`` share the ``steps`` equally. Each in turn is added and trained alone for half of its steps. For the
    other half, all the layers so far are trained together.
    """

    layers: int
    steps: int

    def stage(self, step: int) -> Stage:
        earlier, rest = divmod(min(step, self.steps - 1) * self.layers, self.steps)
        return Stage(earlier + 1, rest / self.steps)
