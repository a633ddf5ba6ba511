"""A detector's layers: a stack for each recipe, built when it is first needed."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_gamp.detectors.edits import EditWatch, controls_of
from unfolded_gamp.detectors.table import Recipe
from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.gamp.iteration import Layer
from unfolded_gamp.gamp.priors.base import ChannelPrior

# Each stack's trained layers, and then those of its ending.
Schedules = Mapping[str, tuple[Sequence[Controls], Sequence[Controls]]]


def by_control(layers: Iterable[Any]) -> dict[str, list[float]]:
    """Each control's value by layer."""
    rows = [layer.controls(torch.float32) for layer in layers]
    return {name: [torch.as_tensor(getattr(row, name)).item() for row in rows] for name in Controls._fields}


def is_hand_set(recipe: Recipe, layers: Sequence[Any], ending: Sequence[Any]) -> bool:
    """Whether these rows of controls are the recipe's own, in single precision."""
    own_layers, own_ending = recipe.hand_set(len(layers))
    own = torch.tensor([*own_layers, *own_ending], dtype=torch.float32, device="cpu")
    return torch.equal(own, torch.tensor([*layers, *ending], dtype=torch.float32, device="cpu"))


@dataclass
class LayerOptions:
    """What layers are built with, beyond their recipe. A detector's stacks share one.

    Attributes:
        fixed_depth: the layers of every stack. None leaves that to the saved controls or the recipe.
        learn_noise: the steps' rules for the noise, on or off.
        prior: in place of the recipes' own.
        saved: controls for the stacks, in place of the hand-set ones.
    """

    fixed_depth: int | None = None
    learn_noise: bool = True
    prior: ChannelPrior | None = None
    saved: Schedules = field(default_factory=dict)

    def depth_of(self, recipe: Recipe) -> int:
        if self.fixed_depth is not None:
            return self.fixed_depth
        if recipe.name not in self.saved:
            return recipe.depth
        layers, _ = self.saved[recipe.name]
        return len(layers)

    def prior_of(self, recipe: Recipe) -> ChannelPrior:
        return recipe.prior if self.prior is None else self.prior


class Stack(nn.Module):
    """The ``layers`` that every window gets, and the ``ending``."""

    def __init__(self, recipe: Recipe, options: LayerOptions) -> None:
        super().__init__()
        self.recipe = recipe
        self.name = recipe.name
        self.options = options
        self.layers, self.edits = nn.ModuleList(), EditWatch()
        _, ending_controls = options.saved.get(self.name, recipe.hand_set())
        self.ending = nn.ModuleList(
            Layer(step, options.prior_of(recipe), controls, learn_noise=False, trainable=recipe.trainable)
            for (step, _), controls in zip(recipe.ending, ending_controls, strict=True)
        )
        self.resize()

    def layer(self, index: int, dtype: torch.dtype) -> tuple[Layer, Controls]:
        """A layer and its controls. Beyond the stack's own, the controls are the hand-set ones."""
        layer: Any = self.layers[index] if index < len(self.layers) else self._new_layer(index, trainable=False)
        return layer, layer.controls(dtype)

    def _new_layer(self, index: int, *, trainable: bool) -> Layer:
        recipe, options = self.recipe, self.options
        saved, _ = options.saved.get(self.name, ((), ()))
        return Layer(
            recipe.step(index),
            options.prior_of(recipe),
            saved[index] if trainable and index < len(saved) else recipe.controls(index),
            learn_noise=options.learn_noise,
            first=index == 0 and not recipe.streams,
            trainable=trainable,
        )

    @torch.inference_mode(False)
    def resize(self) -> None:
        """Cut or add layers, to the depth that the options ask for."""
        depth = self.options.depth_of(self.recipe)
        added = [self._new_layer(index, trainable=self.recipe.trainable) for index in range(len(self.layers), depth)]
        del self.layers[depth:]
        self.layers.extend(added)
        self.edits.resized(depth, added)

    @property
    def trained_layers(self) -> list[Any]:
        """The layers with trainable controls, those of the ending last."""
        return [layer for layer in (*self.layers, *self.ending) if layer.values is not None]

    @property
    def trained(self) -> bool:
        """Its controls are not the hand-set ones."""
        if not self.recipe.trainable:
            return False
        return not is_hand_set(self.recipe, controls_of(self.layers), controls_of(self.ending))

    @torch.no_grad()
    def restart(self, neutral: bool) -> None:
        """Set the trainable controls to the neutral or the hand-set ones."""
        layers, ending = self.recipe.hand_set(len(self.layers))
        for layer, hand_set in zip(self.trained_layers, [*layers, *ending], strict=True):
            layer.values.copy_(torch.tensor(Controls() if neutral else hand_set, dtype=torch.float32))
        self.edits.allow_new_controls()

    def hand_out_layers(self) -> nn.ModuleList:
        """For a user, whose changes to them then count as edits."""
        self.edits.hand_out(self.layers)
        return self.layers

    def changed_parts(self) -> list[str]:
        """See `EditWatch.changed_parts`."""
        return self.edits.changed_parts(self.layers)

    def was_edited(self) -> bool:
        """Whether a user has changed the layers that were handed out. Training's changes do not count."""
        return self.edits.finds_edits(self.layers)


class Stacks(nn.ModuleDict):
    """Every stack by name. Looking one up builds it, and so does asking for the parameters."""

    like: Tensor

    def __init__(self, recipes: Iterable[Recipe], options: LayerOptions) -> None:
        super().__init__()
        self.recipes = {recipe.name: recipe for recipe in recipes}
        self.options = options
        # It follows `.to()`, for the stacks that are built later.
        self.register_buffer("like", torch.empty((), dtype=torch.float32, device="cpu"), persistent=False)

    def __getitem__(self, name: str) -> Stack:
        if name not in self._modules:
            with torch.inference_mode(False), torch.device(self.like.device):
                self._modules[name] = Stack(self.recipes[name], self.options).to(self.like)
            # A saved optimiser knows the parameters by their order, which must not depend on who was built first.
            for each in self.recipes:
                if each in self._modules:
                    self._modules[each] = self._modules.pop(each)
        stack: Any = self._modules[name]
        return stack

    def set_option(self, name: str, value: Any) -> None:
        """Change one of the `LayerOptions`, in the layers that are built too."""
        setattr(self.options, name, value)
        for stack in self.built():
            if name == "fixed_depth":
                stack.resize()
                stack.to(self.like)
            elif name == "learn_noise":
                for layer in stack.layers:
                    layer.learn_noise = value
            elif name == "prior":
                for layer in (*stack.layers, *stack.ending):
                    layer.prior = self.options.prior_of(stack.recipe)

    def if_built(self, name: str) -> Stack | None:
        return self[name] if name in self._modules else None

    def __iter__(self) -> Iterator[str]:
        return iter(self.recipes)

    def __len__(self) -> int:
        return len(self.recipes)

    def __contains__(self, name: str) -> bool:
        return name in self.recipes

    def keys(self) -> Any:
        return self.recipes.keys()

    def items(self) -> Any:
        return [(name, self[name]) for name in self]

    def values(self) -> Any:
        return [self[name] for name in self]

    def built(self) -> list[Any]:
        return list(self._modules.values())

    def _trainable(self) -> list[Stack]:
        return [self[name] for name, recipe in self.recipes.items() if recipe.trainable]

    def named_modules(self, *arguments: Any, **options: Any) -> Any:
        self._trainable()
        return super().named_modules(*arguments, **options)

    def state_dict(self, *arguments: Any, **options: Any) -> Any:
        self._trainable()
        return super().state_dict(*arguments, **options)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        for stack in self._trainable():
            stack.edits.allow_new_controls()
        super()._load_from_state_dict(*arguments)
