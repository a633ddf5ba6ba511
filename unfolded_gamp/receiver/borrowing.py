"""A caller's modules, used on our device and then given back.

They are moved and not copied: a detector may keep notes on itself, a part may hold what cannot be copied, and an
optimiser holds the very parameters.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import fields, is_dataclass
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor, nn

from unfolded_gamp.hardware import CPU
from unfolded_gamp.model.model import Model
from unfolded_gamp.model.saved.weights import copy_of
from unfolded_gamp.parts import attributes_of

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")


class _Homes:
    """Where some modules were when they were first seen."""

    def __init__(self) -> None:
        # By id, since modules that are dataclasses may compare equal.
        self._seen: dict[int, tuple[nn.Module, torch.device, dict[str, torch.device]]] = {}

    def note(self, things: Any, home: torch.device | None = None) -> None:
        """``home`` stands in for where they are."""
        for root in modules_in(things):
            places = [tensor.device for module in root.modules() for tensor in _tensors(module).values()]
            usual = home or next(iter(places), CPU)
            for module in root.modules():
                own = {name: home or tensor.device for name, tensor in _tensors(module).items()}
                self._seen.setdefault(id(module), (module, usual, own))

    @torch.inference_mode(False)
    def restore(self) -> None:
        """What a module has registered meanwhile goes where the rest of it was."""
        for module, usual, own in self._seen.values():
            if any(tensor.device != own.get(name, usual) for name, tensor in _tensors(module).items()):
                module.to(usual)
        # A caller may have kept a part, or a single tensor, on another device than the rest.
        for module, usual, own in self._seen.values():
            for name, tensor in _tensors(module).items():
                _put(module, name, tensor, own.get(name, usual))


def _tensors(module: nn.Module) -> dict[str, Tensor]:
    """Its own, without those of its submodules."""
    return dict(module.named_parameters(recurse=False)) | dict(module.named_buffers(recurse=False))


def _put(module: nn.Module, name: str, tensor: Tensor, device: torch.device) -> None:
    if tensor.device == device:
        return
    if not isinstance(tensor, nn.Parameter):
        setattr(module, name, tensor.to(device))
        return
    tensor.data = tensor.data.to(device)
    if tensor.grad is not None:
        tensor.grad.data = tensor.grad.data.to(device)


def modules_in(things: Any) -> list[nn.Module]:
    """Those in containers and dataclasses, and those that a module holds beside its submodules, such as its traffic."""
    found: list[nn.Module] = []
    seen: set[int] = set()
    queue = [things]
    for thing in queue:
        if id(thing) in seen:
            continue
        if isinstance(thing, nn.Module):
            found.append(thing)
            for module in thing.modules():
                seen.add(id(module))
                queue += [held for held in attributes_of(module).values() if isinstance(held, nn.Module)]
        elif isinstance(thing, Mapping):
            queue += thing.values()
        elif isinstance(thing, list | tuple):
            queue += thing
        elif is_dataclass(thing) and not isinstance(thing, type):
            queue += [getattr(thing, field.name, None) for field in fields(thing)]
        seen.add(id(thing))
    return found


def elsewhere(things: Any, device: torch.device) -> list[nn.Module]:
    """Those of `modules_in` that have a parameter or a buffer on another device."""
    return [
        module
        for module in modules_in(things)
        if any(tensor.device != device for tensor in (*module.parameters(), *module.buffers()))
    ]


@torch.inference_mode(False)
def move(things: Any, device: torch.device) -> None:
    for module in elsewhere(things, device):
        module.to(device)


def usable_on_cpu(model: Model, callers: Any) -> Model:
    """With copies of the parts that are on a GPU, but for the ``callers``, which stay as they are."""
    theirs = {id(module) for root in modules_in(callers) for module in root.modules()}
    parts = {role: getattr(model, role) for role in ("activity", "channel", "output")}
    ours = {role: part for role, part in parts.items() if id(part) not in theirs and elsewhere(part, CPU)}
    return model.with_parts(**{role: copy_of(part).to(CPU) for role, part in ours.items()}) if ours else model


@contextmanager
def kept_in_place(things: Any) -> Iterator[_Homes]:
    """However the block moves the modules in ``things``, and however it ends, they are then where they were."""
    homes = _Homes()
    homes.note(things)
    try:
        yield homes
    finally:
        homes.restore()


@contextmanager
def borrowed(things: Any, device: torch.device) -> Iterator[None]:
    """The modules in ``things`` are on the ``device`` for a while."""
    with kept_in_place(things):
        move(things, device)
        yield


# Of the call of `gives_modules_back` that is running.
_homes = ContextVar[_Homes | None]("homes", default=None)


def gives_modules_back(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """The modules among its arguments are `kept_in_place`. Any others in its result are moved to the CPU."""

    @wraps(function)
    def giving_back(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Value:
        with kept_in_place([arguments, options]) as homes:
            token = _homes.set(homes)
            try:
                result = function(*arguments, **options)
            finally:
                _homes.reset(token)
            homes.note(result, home=CPU)
        return result

    return giving_back


def give_back_later(things: Any) -> None:
    """Within `gives_modules_back`: these count among the arguments. A caller's function has returned them."""
    if (homes := _homes.get()) is not None:
        homes.note(things)
