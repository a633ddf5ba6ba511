"""Finding a trainable tensor that no optimiser would get, because it is not among its part's parameters."""

from collections import deque
from collections.abc import Iterator, Mapping
from inspect import ismodule, isroutine
from typing import Any

from torch import Tensor, nn

from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.errors import InputError, require
from unfolded_gamp.model.model import Model
from unfolded_gamp.parts import Part, attributes_of, is_built_in


def require_visible(given: Any) -> None:
    """Refuse a part, a model or a detector that holds a trainable tensor outside its parameters."""
    model = given.model if isinstance(given, LayeredDetector) else given
    holders = [given, model.activity] if isinstance(model, Model) else [given]
    visible = {id(values) for each in holders if isinstance(each, nn.Module) for values in each.parameters()}
    for name, part, values in _trainable_tensors(given):
        require(not nn.parameter.is_lazy(values), f"{name} has no shape yet; call its module once before training")
        if id(values) in visible:
            continue
        if isinstance(part, nn.Module):
            advice = "hold it as an nn.Parameter or a submodule, and several in an nn.ParameterList or nn.ModuleList"
        else:
            advice = f"make {type(part).__name__} an nn.Module too, with nn.Parameter for its weights"
        raise InputError(f"{name} is trainable, but the optimiser cannot see it; {advice}")


def _trainable_tensors(given: Any) -> Iterator[tuple[str, Any, Tensor]]:
    """Each with its name, and the part that holds it."""
    waiting, seen = deque([(type(given).__name__, given, given)]), {id(given)}
    while waiting:
        name, part, holder = waiting.popleft()
        for suffix, value in _contents(holder):
            if id(value) in seen:
                continue
            seen.add(id(value))
            if isinstance(value, Tensor):
                if value.requires_grad:
                    yield name + suffix, part, value
            elif isinstance(value, Part) and is_built_in(part):
                waiting.append((type(value).__name__, value, value))
            else:
                waiting.append((name + suffix, part, value))


def _contents(holder: Any) -> list[tuple[str, Any]]:
    if isinstance(holder, Mapping):
        return [(f"[{key!r}]", value) for key, value in holder.items()]
    if isinstance(holder, list | tuple | set | frozenset | deque):
        return [(f"[{index}]", value) for index, value in enumerate(holder)]
    if not hasattr(holder, "__dict__") or isinstance(holder, type) or ismodule(holder) or isroutine(holder):
        return []
    of_classes = (item for kind in reversed(type(holder).__mro__) for item in vars(kind).items())
    held: dict[str, Any] = {name: value for name, value in of_classes if isinstance(value, Tensor | nn.Module)}
    held |= attributes_of(holder)
    if isinstance(holder, nn.Module):
        held |= {**holder._parameters, **holder._buffers, **holder._modules}
    return [(f".{name}", value) for name, value in held.items()]
