"""What all replaceable parts share: priors, steps, output channels, traffic models and detectors."""

import hashlib
from types import MemberDescriptorType
from typing import Any, Self

import torch
from torch import nn

BUILT_WITH = "_built_with"
OURS = __name__.partition(".")[0]
_TORCH_KEEPS = frozenset(vars(nn.Module()))


class Part:
    """One that is an `nn.Module` remembers its constructor's arguments, so that a checkpoint can build it again."""

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        part = super().__new__(cls)
        if isinstance(part, nn.Module):
            vars(part)[BUILT_WITH] = arguments, options
        return part


def is_built_in(part: object) -> bool:
    return type(part).__module__.partition(".")[0] == OURS


def attributes_of(part: object) -> dict[str, Any]:
    """Those that its own code has set, apart from parameters, buffers and submodules."""
    hidden = {BUILT_WITH, *(_TORCH_KEEPS if isinstance(part, nn.Module) else ())}
    in_slots = {name: getattr(part, name) for name in _slots_of(part) if hasattr(part, name)}
    return {name: value for name, value in getattr(part, "__dict__", {}).items() if name not in hidden} | in_slots


def set_attribute(part: object, name: str, value: Any) -> None:
    """Put back one of `attributes_of`, whatever the class does on assignment."""
    if name in _slots_of(part):
        object.__setattr__(part, name, value)
    else:
        vars(part)[name] = value


def _slots_of(part: object) -> list[str]:
    kinds = [kind for kind in type(part).__mro__ if "__slots__" in vars(kind)]
    return [name for kind in kinds for name, value in vars(kind).items() if isinstance(value, MemberDescriptorType)]


def describe_part(part: Any) -> str:
    """The same for equal parts, in any process."""
    if not hasattr(part, "__dict__"):
        return repr(part)
    if torch.is_tensor(part):
        return repr(part.tolist())
    attributes = [f"{name}={describe_part(value)}" for name, value in attributes_of(part).items()]
    if isinstance(part, nn.Module) and (weights := part.state_dict()):
        digest = hashlib.sha256(repr([(name, describe_part(values)) for name, values in weights.items()]).encode())
        attributes.append(f"weights={digest.hexdigest()[:12]}")
    return f"{type(part).__qualname__}({', '.join(attributes)})"
