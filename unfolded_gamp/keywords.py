"""The keyword arguments of the public functions: their names, their places, and whole numbers written as 1e4."""

import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import is_dataclass
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from unfolded_gamp.errors import InputError, did_you_mean, nearest, require

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def keywords_of(taker: Any) -> dict[str, str]:
    """The named arguments of a class or function, or of several, each with its annotation as text."""
    if not callable(taker):
        keywords: dict[str, str] = {}
        for one in taker:
            keywords |= keywords_of(one)
        return keywords
    parameters = inspect.signature(taker).parameters.values()
    return {each.name: str(each.annotation) for each in parameters if each.kind is not each.VAR_KEYWORD}


def whole_numbers(taker: Any, values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """``values``, with an int for every number that ``taker`` declares as one."""
    converted = dict(values)
    for name, kind in keywords_of(taker).items():
        value: Any = values.get(name)
        if re.search(r"\bint\b", kind) and "float" not in kind and isinstance(value, float | np.floating | np.integer):
            require(value % 1 == 0, f"{prefix}{name} must be a whole number, got {value}")
            converted[name] = int(value)
    return converted


def checked(*further: Any, **groups: Any) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """Check a function's keywords before it runs. All that it takes are listed in its ``keywords``.

    Args:
        further: the classes or functions whose arguments its ``**options`` stand for. They join its signature, for
            a notebook's help and completion, unless they are given in a list.
        groups: for each argument that is a group of settings, what takes those. A dict may stand for that class.
    """

    def decorate(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        signature = inspect.signature(function)
        takers = (*further, function)

        @wraps(function)
        def call(*positional: Any, **named: Any) -> _Result:
            values = signature.bind_partial(*positional).arguments
            if "input" in named and "recording" in signature.parameters and "recording" not in named:
                named["recording"] = named.pop("input")  # as the command calls it
            if repeated := list(values.keys() & named.keys()):
                raise InputError(f"{function.__name__} was given {repeated[0]} twice, by position and by name")
            values = whole_numbers(takers, values | named)
            if unknown := named.keys() - keywords_of(takers).keys():
                name = min(unknown)
                current = {group: values.get(group, signature.parameters[group].default) for group in groups}
                hint = _hint(name, named[name], keywords_of(takers), groups, current)
                raise InputError(f"{function.__name__} has no option {name}; {hint}")
            for group in groups.keys() & values.keys():
                values[group] = _group(groups[group], values[group], signature.parameters[group])
            return function(**values)  # type: ignore[call-arg]

        added = []
        for kind in filter(callable, further):
            for parameter in inspect.signature(kind).parameters.values():
                if parameter.name not in signature.parameters:
                    added.append(parameter.replace(kind=parameter.KEYWORD_ONLY))
        own = list(signature.parameters.values())
        parameters = own[:-1] + added + own[-1:]  # **options stays last
        vars(call).update(keywords=list(keywords_of(takers)), __signature__=signature.replace(parameters=parameters))
        return call

    return decorate


def _hint(
    name: str, value: Any, known: Mapping[str, str], groups: Mapping[str, Any], current: Mapping[str, Any]
) -> str:
    """Where the keyword belongs if a group has it, and else the nearest spelling, at the top or in a group."""
    homes: dict[str, tuple[str, str]] = {}
    for group, taker in reversed(list(groups.items())):
        for key in keywords_of(taker):
            homes[key] = (group, key)
            homes[f"{group}_{key}"] = (group, key)
    meant = nearest(name.replace(".", "_"), [*known, *homes])
    if not meant or meant in known:
        return did_you_mean(meant, known) or f"it takes {', '.join(known)}"
    group, key = homes[meant]
    given = current[group]
    others = {"name": given} if isinstance(given, str) else (given or {})
    if not isinstance(others, Mapping):
        return f"set {key} on the {group} that you pass"
    return f"write {group}={ {**others, key: value} }"


def _group(taker: Any, value: Any, parameter: inspect.Parameter) -> Any:
    """A group that may also be given by name, such as a scenario, is left for the function to build."""
    group = parameter.name
    named = isinstance(parameter.default, str)
    declared = isinstance(taker, type) and taker.__name__ in str(parameter.annotation)
    builds = declared and is_dataclass(taker) and not named
    known = keywords_of(taker)
    if not isinstance(value, Mapping):
        wanted = f"a {taker.__name__}, or a dict" if builds else "a dict"
        fits = named or value is None or (builds and isinstance(value, taker))
        require(fits, f"{group} must be {wanted} with some of the keys {', '.join(known)}; got {value!r}")
        return value
    for key in value:
        if key not in known:
            hint = did_you_mean(key, known) or f"it has {', '.join(known)}"
            raise InputError(f"{group} has no setting {key}; {hint}")
    values = whole_numbers(taker, value, f"{group}.")
    return taker(**values) if builds else values
