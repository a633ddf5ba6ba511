"""All the weights of a part: its `state_dict`, and the tensors, arrays and modules that it holds in other ways."""

import hashlib
import inspect
import logging
from collections.abc import Sequence
from copy import deepcopy
from functools import partial
from types import CellType, FunctionType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from unfolded_gamp.errors import InputError, first_line, require
from unfolded_gamp.model.saved.data import arrays_in, is_data, is_trainable, pack_data, unpack_data
from unfolded_gamp.parts import attributes_of, set_attribute

_EMPTY = CellType()


class _Place(NamedTuple):
    owner: Any
    key: Any
    value: Any


class _Inventory:
    """What a part holds, each by its shortest path, such as ``net.0``. What lies in ``apart`` is saved elsewhere.

    Attributes:
        objects: the part itself under the empty path, and all the objects and containers within it.
        modules: those of the ``objects`` that are modules, and in no other module's `state_dict`.
        data: the attributes and items that are plain data or tensors, and in no `state_dict`.
    """

    def __init__(self, part: Any, apart: Sequence[Any] = ()) -> None:
        self.objects: dict[str, Any] = {"": part}
        self.modules: dict[str, nn.Module] = {}
        self.data: dict[str, _Place] = {}
        self._apart = {id(each) for each in apart}
        self._registered: set[int] = set()
        seen, queue = {id(part), *self._apart}, [("", part)]
        for path, owner in queue:
            if isinstance(owner, nn.Module) and id(owner) not in self._registered:
                self.modules[path] = owner
                self._registered |= {*map(id, (*owner.modules(), *owner.parameters(), *owner.buffers()))}
            for key, value in _contents(owner).items():
                name = _joined(path, key)
                if is_data(value) and not any(id(array) in self._registered for array in arrays_in(value)):
                    self.data[name] = _Place(owner, key, value)
                elif id(value) not in seen and not isinstance(value, Tensor):
                    seen.add(id(value))
                    self.objects[name] = value
                    queue.append((name, value))

    def state_of(self, module: nn.Module) -> dict[str, Any]:
        named = module.named_modules(remove_duplicate=False)
        apart = tuple(f"{name}." for name, each in named if id(each) in self._apart)
        return {name: values for name, values in module.state_dict().items() if not name.startswith(apart)}

    def state(self) -> dict[str, Any]:
        """The `state_dict` of all its modules."""
        states = {path: self.state_of(module) for path, module in self.modules.items()}
        return {_joined(path, name): values for path, state in states.items() for name, values in state.items()}

    def loose(self) -> dict[str, Any]:
        """The ``data`` that holds tensors or arrays."""
        return {name: place.value for name, place in self.data.items() if arrays_in(place.value)}


def _joined(path: str, key: Any) -> str:
    return f"{path}.{key}" if path else str(key)


def _contents(owner: Any) -> dict[Any, Any]:
    if isinstance(owner, nn.Module):
        return {**dict(owner.named_children()), **attributes_of(owner)}
    if isinstance(owner, dict):
        return {key: value for key, value in owner.items() if not isinstance(key, Tensor)}
    if isinstance(owner, list | tuple):
        return dict(enumerate(owner))
    if isinstance(owner, type | logging.Logger) or inspect.ismodule(owner) or inspect.isroutine(owner):
        return {}
    return attributes_of(owner)


def arrays_of(part: Any) -> list[Any]:
    """Every tensor and array that `pack_weights` would hold."""
    inventory = _Inventory(part)
    return arrays_in([inventory.state(), inventory.loose()])


def digest_of_weights(part: Any) -> str:
    """The same for equal values, on any device and in either precision."""
    digest = hashlib.sha256()
    for array in arrays_of(part):
        values = (
            array.detach().cpu().to_dense().to(torch.complex128).numpy(force=True) if torch.is_tensor(array) else array
        )
        digest.update(values.astype(complex).tobytes())
    return digest.hexdigest()[:12]


def pack_weights(part: Any, apart: Sequence[Any] = ()) -> dict[str, Any]:
    """Empty if the part has none."""
    inventory = _Inventory(part, apart)
    _require_nothing_out_of_reach(part, inventory)
    state = inventory.state()
    for name, values in state.items():
        require(is_data(values), f"{name} of {type(part).__name__} is neither a tensor nor plain data")
    weights = {"state_dict": state, "attributes": inventory.loose()}
    return {kind: {name: pack_data(each) for name, each in held.items()} for kind, held in weights.items() if held}


def _require_nothing_out_of_reach(part: Any, inventory: _Inventory) -> None:
    """Copies of a part share its functions and its class, so weights in those cannot be loaded into one."""
    reached = {id(each) for each in _trainable(inventory)}
    shared: dict[str, Any]
    for path, owner in inventory.objects.items():
        if inspect.isfunction(owner):
            shared = {path: [*(cell.cell_contents for cell in _filled_cells(owner)), owner.__defaults__]}
        elif isinstance(owner, partial):
            shared = {path: [owner.args, owner.keywords]}
        else:
            members = [member for kind in type(owner).__mro__ for member in vars(kind).items()]
            held = Tensor | nn.Module | list | tuple | dict
            shared = {
                _joined(path, name): each for name, each in members if isinstance(each, held) and name[:2] != "__"
            }
        for name, value in shared.items():
            require(
                all(id(each) in reached for each in _trainable(_Inventory([value]))),
                f"{type(part).__name__}.{name} holds weights in a function or a class, where they cannot be saved; "
                "make them attributes in __init__",
            )


def _trainable(inventory: _Inventory) -> list[Tensor]:
    registered = [values for module in inventory.modules.values() for values in module.parameters()]
    return [*filter(is_trainable, [*registered, *arrays_in(inventory.loose())])]


def require_finite_weights(weights: dict[str, Any], whose: str) -> None:
    """Only NaN is wrong wherever it is: a mask may hold infinities."""
    for held in weights.values():
        for name, packed in held.items():
            wrong = any(array.isnan().any() for array in arrays_in(packed) if not array.is_sparse)
            require(not wrong, f"{name} of {whose} holds NaN")


def load_weights(part: Any, weights: dict[str, Any], whose: str, apart: Sequence[Any] = ()) -> None:
    """What `pack_weights` gave, in place. ``whose`` says in an error where they are from."""
    require_finite_weights(weights, whose)
    inventory = _Inventory(part, apart)
    try:
        _load_state(inventory, {name: unpack_data(each) for name, each in weights.get("state_dict", {}).items()})
        _load_loose(inventory, {name: unpack_data(each) for name, each in weights.get("attributes", {}).items()})
    except (InputError, RuntimeError) as error:
        raise InputError(
            f"the weights of {whose} do not fit this {type(part).__name__}: {first_line(error)}; "
            "define and build it as it was when they were saved"
        ) from None
    for name, values in part.named_parameters() if isinstance(part, nn.Module) else ():
        require(values.isfinite().all(), f"{name} of {whose} holds Inf")


def _load_state(inventory: _Inventory, saved: dict[str, Any]) -> None:
    for path, module in inventory.modules.items():
        state = {}
        for key, own in inventory.state_of(module).items():
            name = _joined(path, key)
            require(name in saved, f"{name} was not saved")
            state[key] = saved.pop(name)
            if isinstance(own, Tensor) and not nn.parameter.is_lazy(own):
                _require_same_shapes(name, state[key], own)
        module.load_state_dict(state, strict=False)
    require(not saved, f"it has no {next(iter(saved), '')}")


def _load_loose(inventory: _Inventory, saved: dict[str, Any]) -> None:
    for name, own in inventory.loose().items():
        require(name in saved or not any(map(is_trainable, arrays_in(own))), f"{name} was not saved")
    for name, value in saved.items():
        path, _, attribute = name.rpartition(".")
        owner, key, own = inventory.data.get(name, _Place(inventory.objects.get(path), attribute, None))
        # What is not trained may be a cache, of any size.
        if any(map(is_trainable, arrays_in(own))):
            _require_same_shapes(name, value, own)
        for new, old in zip(arrays_in(value), arrays_in(own), strict=False):
            if isinstance(new, Tensor) and isinstance(old, Tensor):
                new.data = new.data.to(old.device)
        if isinstance(owner, dict) or (isinstance(owner, list) and name in inventory.data):
            owner[key] = value
        elif isinstance(owner, tuple):
            _require_same_shapes(name, value, own)
            with torch.no_grad():
                for new, old in zip(arrays_in(value), arrays_in(own), strict=True):
                    old[...] = new
        else:
            require(owner is not None and not isinstance(owner, list), f"it has no {name}")
            set_attribute(owner, key, value)


def _require_same_shapes(name: str, saved: Any, own: Any) -> None:
    there, here = (", ".join(str(list(array.shape)) for array in arrays_in(each)) for each in (saved, own))
    require(there == here, f"{name} was saved with shape {there}, and has {here}")


def copy_of(part: Any) -> Any:
    """A deep copy, also of the two things that `deepcopy` gets wrong.

    Torch refuses a result that a part has kept with its gradient. And a ``lambda: self.net(x)`` would go on using the
    original's weights.
    """
    inventory = _Inventory(part)
    kept = [array for array in arrays_in(inventory.loose()) if isinstance(array, Tensor) and not array.is_leaf]
    closures = [each for each in inventory.objects.values() if inspect.isfunction(each) and each.__closure__]
    with torch.inference_mode(False):
        copies = {id(array): array.detach().clone() for array in kept} | {id(f): _with_own_cells(f) for f in closures}
        copied = deepcopy(part, copies)
    for function in closures:
        for cell in _filled_cells(copies[id(function)]):
            cell.cell_contents = copies.get(id(cell.cell_contents), cell.cell_contents)
    return copied


def _with_own_cells(function: Any) -> Any:
    cells = tuple(cell if cell == _EMPTY else CellType(cell.cell_contents) for cell in function.__closure__)
    copied = FunctionType(function.__code__, function.__globals__, function.__name__, function.__defaults__, cells)
    copied.__kwdefaults__ = function.__kwdefaults__
    return copied


def _filled_cells(function: Any) -> list[CellType]:
    return [cell for cell in function.__closure__ or () if cell != _EMPTY]
