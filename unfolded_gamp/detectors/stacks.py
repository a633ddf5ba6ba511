"""A detector's layers: a stack for each recipe."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import nn

from unfolded_gamp.detectors.table import Recipe
from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.gamp.iteration import Layer
from unfolded_gamp.model.model import Model
from unfolded_gamp.parts import describe_part

# A stack's trained layers, and then those of its ending.
Schedule = tuple[Sequence[Controls], Sequence[Controls]]
Schedules = Mapping[str, Schedule]


def by_control(layers: Iterable[Any]) -> dict[str, list[float]]:
    """Each control's value by layer."""
    rows = [layer.controls(torch.float32) for layer in layers]
    return {name: [torch.as_tensor(getattr(row, name)).item() for row in rows] for name in Controls._fields}


def is_hand_set(recipe: Recipe, layers: Sequence[Any], ending: Sequence[Any]) -> bool:
    """Whether these rows of controls are the recipe's own, in single precision."""
    own_layers, own_ending = recipe.hand_set(len(layers))
    own = torch.tensor([*own_layers, *own_ending], dtype=torch.float32, device="cpu")
    return torch.equal(own, torch.tensor([*layers, *ending], dtype=torch.float32, device="cpu"))


class Stack(nn.Module):
    """The ``layers`` that every window gets, and the ``ending``.

    Args:
        depth: None leaves it to the saved controls, or else to the recipe.
        saved: controls in place of the hand-set ones.

    Attributes:
        taken: a user has had the layers, through `take_layers`.
    """

    model: Model

    def __init__(
        self, recipe: Recipe, model: Model, *, depth: int | None, learn_noise: bool, saved: Schedule | None = None
    ) -> None:
        super().__init__()
        self.recipe, self.name, self.saved, self.learn_noise = recipe, recipe.name, saved, learn_noise
        vars(self)["model"] = model  # the detector's submodule
        self.taken = False
        self.layers: Any = nn.ModuleList()
        _, ending_controls = saved or recipe.hand_set()
        self.ending: Any = nn.ModuleList(
            Layer(step, recipe.prior, controls, learn_noise=False, trainable=recipe.trainable, model=model)
            for (step, _), controls in zip(recipe.ending, ending_controls, strict=True)
        )
        self._built: list[tuple[Any, ...]] = []
        self.resize(depth)

    def layer(self, index: int, dtype: torch.dtype) -> tuple[Layer, Controls]:
        """A layer and its controls. Beyond the stack's own, the controls are the hand-set ones."""
        layer = self.layers[index] if index < len(self.layers) else self._new_layer(index, trainable=False)
        return layer, layer.controls(dtype)

    def _new_layer(self, index: int, *, trainable: bool) -> Layer:
        recipe, saved = self.recipe, self.saved[0] if self.saved and trainable else ()
        return Layer(
            recipe.step(index),
            recipe.prior,
            saved[index] if index < len(saved) else recipe.controls(index),
            learn_noise=self.learn_noise,
            first=index == 0 and not recipe.streams,
            trainable=trainable,
            model=self.model,
            index=index,
        )

    @property
    def own_depth(self) -> int:
        return len(self.saved[0]) if self.saved else self.recipe.depth

    def resize(self, depth: int | None) -> None:
        """Cut or add layers."""
        depth = self.own_depth if depth is None else depth
        added = [self._new_layer(index, trainable=self.recipe.trainable) for index in range(len(self.layers), depth)]
        if self.trained_layers:
            added = [layer.to(self.trained_layers[0].values) for layer in added]
        del self.layers[depth:]
        self.layers.extend(added)
        self._built = [*self._built[:depth], *map(_parts_of, added)]
        if self.taken:
            self.take_layers()

    def follow(self, model: Model) -> None:
        vars(self)["model"] = model
        for layer in (*self.layers, *self.ending):
            layer.follow(model)

    def set_learn_noise(self, learn_noise: bool) -> None:
        unchanged = not self.changed_parts()
        self.learn_noise = learn_noise
        for layer in self.layers:
            layer.learn_noise = learn_noise
        if unchanged:
            self._built = [*map(_parts_of, self.layers)]

    @property
    def trained_layers(self) -> list[Any]:
        """The layers with trainable controls, those of the ending last."""
        return [layer for layer in (*self.layers, *self.ending) if layer.values is not None]

    @property
    def trained(self) -> bool:
        """Its controls are not the hand-set ones."""
        if not self.recipe.trainable:
            return False
        layers, ending = ([layer.values.tolist() for layer in each] for each in (self.layers, self.ending))
        return not is_hand_set(self.recipe, layers, ending)

    def restart(self, neutral: bool) -> None:
        """Set the trainable controls to the neutral or the hand-set ones."""
        layers, ending = self.recipe.hand_set(len(self.layers))
        for layer, hand_set in zip(self.trained_layers, [*layers, *ending], strict=True):
            layer.restart(Controls() if neutral else hand_set)

    def take_layers(self) -> nn.ModuleList:
        """For a user, whose changes to them then count as edits."""
        self.taken = True
        for layer in self.layers:
            layer.watch()
        return self.layers

    def changed_parts(self) -> list[str]:
        """A description of every layer if any was replaced or given other parts, and otherwise nothing."""
        parts = [*map(_parts_of, self.layers)]
        return [] if parts == self._built else [", ".join(map(describe_part, each)) for each in parts]

    def was_edited(self) -> bool:
        """Whether a user has changed the layers that were taken. An optimiser's steps and loading do not count."""
        return self.taken and (bool(self.changed_parts()) or any(layer.set_by_hand for layer in self.layers))


def _parts_of(layer: Any) -> tuple[Any, ...]:
    prior = layer.recipe_prior if layer.own_prior is None else layer.own_prior
    return type(layer).__qualname__, layer.step, prior, layer.learn_noise, layer.first, layer.fixed_controls
