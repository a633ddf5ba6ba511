"""A detector's layers: a stack for each recipe, built when it is first needed."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from unfolded_gamp.detectors.table import Recipe
from unfolded_gamp.gamp.controls import Controls
from unfolded_gamp.gamp.iteration import Layer

if TYPE_CHECKING:
    from unfolded_gamp.detectors.layered import LayeredDetector

# Each stack's trained layers, and then those of its ending.
Schedules = Mapping[str, tuple[Sequence[Controls], Sequence[Controls]]]


def by_control(layers: Iterable[Any]) -> dict[str, list[float]]:
    """Each control's value by layer."""
    rows = [layer.controls(torch.float32) for layer in layers]
    return {name: [torch.as_tensor(getattr(row, name)).item() for row in rows] for name in Controls._fields}


def is_hand_set(recipe: Recipe, layers: Sequence[Any], ending: Sequence[Any]) -> bool:
    """Whether these rows of controls are the recipe's own, in single precision."""
    both = [*chain(*recipe.hand_set(len(layers)))], [*layers, *ending]
    return torch.equal(*(torch.tensor(rows, dtype=torch.float32, device="cpu") for rows in both))


class Stack(nn.Module):
    """The ``layers`` that every window gets, and the ``ending``. Its ``owner``, the detector, has the options."""

    owner: "LayeredDetector"

    def __init__(self, recipe: Recipe, owner: "LayeredDetector", depth: int) -> None:
        super().__init__()
        vars(self)["owner"] = owner  # not a submodule
        self.recipe, self.name, self.layers = recipe, recipe.name, nn.ModuleList()
        controls = owner.saved.get(self.name, recipe.hand_set())[1]
        self.ending = nn.ModuleList(
            Layer(step, owner.prior or recipe.prior, own, learn_noise=False, trainable=bool(recipe.depth))
            for (step, _), own in zip(recipe.ending, controls, strict=True)
        )
        self._built: list[Any] = []
        # The controls as they were when the detector's `layers` were handed out, if they have been.
        self.shown: list[Any] | None = None
        self.resize(depth)

    def layer(self, index: int, dtype: torch.dtype) -> tuple[Layer, Controls]:
        """A layer and its controls. Beyond the stack's own, the controls are the hand-set ones."""
        layer: Any = self.layers[index] if index < len(self.layers) else self._new_layer(index)
        return layer, layer.controls(dtype)

    def _new_layer(self, index: int, trainable: bool = False) -> Layer:
        recipe, owner = self.recipe, self.owner
        saved = owner.saved.get(self.name, ((), ()))[0]
        controls = saved[index] if trainable and index < len(saved) else recipe.controls(index)
        options = {"learn_noise": owner.learn_noise, "first": index == 0 and not recipe.streams, "trainable": trainable}
        return Layer(recipe.step(index), owner.prior or recipe.prior, controls, **options)

    @torch.inference_mode(False)
    def resize(self, depth: int) -> None:
        new = [self._new_layer(index, bool(self.recipe.depth)) for index in range(len(self.layers), depth)]
        del self.layers[depth:], self._built[depth:]
        self.layers.extend(new)
        self._built += map(_parts, new)
        self.shown = self.shown and [*self.shown, *_values(new)][:depth]

    @property
    def trained_layers(self) -> list[Any]:
        """The layers with trainable controls, those of the ending last."""
        return [layer for layer in (*self.layers, *self.ending) if layer.values is not None]

    @property
    def trained(self) -> bool:
        """Its controls are not the hand-set ones."""
        return bool(self.recipe.depth) and not is_hand_set(self.recipe, _values(self.layers), _values(self.ending))

    @torch.no_grad()
    def restart(self, neutral: bool) -> None:
        """Set the trainable controls to the neutral or the hand-set ones."""
        for layer, controls in zip(self.trained_layers, chain(*self.recipe.hand_set(len(self.layers))), strict=True):
            layer.values.copy_(torch.tensor(Controls() if neutral else controls, dtype=torch.float32))
        self.shown = self.shown and []

    def changed_parts(self) -> list[str]:
        """A description of every layer if any was replaced or given other parts, and otherwise nothing."""
        parts = list(map(_parts, self.layers))
        return [] if parts == self._built else [", ".join(map(describe_part, each)) for each in parts]

    def show(self) -> nn.ModuleList:
        self.shown = self.shown or _values(self.layers)
        return self.layers

    def was_edited(self) -> bool:
        """Whether a user has changed the layers that were shown. Training's changes do not count."""
        if self.shown is None:
            return False
        edited = bool(self.changed_parts() or (self.shown and self.shown != _values(self.layers)))
        self.shown = [] if torch.is_grad_enabled() and not edited else self.shown
        return edited


def _parts(layer: Any) -> tuple[Any, ...]:
    return type(layer).__qualname__, layer.step, layer.prior, layer.learn_noise, layer.first, layer._fixed


def _values(layers: Iterable[Any]) -> list[Any]:
    return [None if layer.values is None else layer.values.tolist() for layer in layers]


def describe_part(part: Any) -> str:
    """The same for equal parts, in any process."""
    if not hasattr(part, "__dict__"):
        return repr(part)
    attributes = ", ".join(f"{name}={describe_part(value)}" for name, value in vars(part).items())
    return (
        f"{type(part).__qualname__}({attributes})" if attributes or not torch.is_tensor(part) else repr(part.tolist())
    )


class Stacks(nn.ModuleDict):
    """Every stack by name. Looking one up builds it, and so does asking for the parameters."""

    owner: "LayeredDetector"
    like: Tensor

    def __init__(self, owner: "LayeredDetector") -> None:
        super().__init__()
        vars(self)["owner"] = owner
        self.recipes = {recipe.name: recipe for recipe in owner.recipes.values()}
        # It follows `.to()`, for the stacks that are built later.
        self.register_buffer("like", torch.empty((), dtype=torch.float32, device="cpu"), persistent=False)

    def __getitem__(self, name: str) -> Stack:
        if name not in self._modules:
            with torch.inference_mode(False), torch.device(self.like.device):
                recipe = self.recipes[name]
                self._modules[name] = Stack(recipe, self.owner, self.owner.depth_of(recipe)).to(self.like)
            for each in [each for each in self.recipes if each in self._modules]:
                self._modules[each] = self._modules.pop(each)
        stack: Any = self._modules[name]
        return stack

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
        return [self[name] for name, recipe in self.recipes.items() if recipe.depth]

    def named_modules(self, *arguments: Any, **options: Any) -> Any:
        self._trainable()
        return super().named_modules(*arguments, **options)

    def state_dict(self, *arguments: Any, **options: Any) -> Any:
        self._trainable()
        return super().state_dict(*arguments, **options)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        for stack in self._trainable():
            stack.shown = stack.shown and []
        super()._load_from_state_dict(*arguments)
