"""What determines the results of a user's own code, so that trials saved before a change are not reused."""

import ast
import hashlib
import importlib.util
import inspect
import re
import sys
import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import is_dataclass
from functools import cached_property, partial
from pathlib import Path
from types import CodeType
from typing import Any

import joblib
import torch
from torch import Tensor, nn

_OURS = __name__.partition(".")[0]


def own_digest(detector: object) -> str | None:
    """Of the source, attributes and weights of a detector or a simulator; None if all its code is this package's."""
    # A step or a prior may be the user's, or one of ours that wraps the user's.
    plugged: list[Any] = getattr(detector, "own_parts", list)()
    wrapped = [value for part in plugged if not _packages(part) for value in vars(part).values()]
    plugged += [value for value in wrapped if hasattr(value, "__dict__")]
    parts = [*(detector.modules() if isinstance(detector, nn.Module) else [detector]), *plugged]
    if not (own := list(filter(_packages, parts))):
        return None
    files = set[Path]()
    if not all(_gather(package, files) for package in set().union(*map(_packages, own))):
        # A class typed into a notebook has no source to compare, so its trials are never reused.
        return uuid.uuid4().hex[:12]
    # Neither names nor order of the files count, so that a copy on another machine gives the same digest.
    sources = b"".join(sorted(hashlib.sha256(path.read_bytes()).digest() for path in files))
    return hashlib.sha256(sources + _text(own, files, {}).encode()).hexdigest()[:12]


def _packages(part: object) -> set[str]:
    """Those of the user's that its class, its hooks and the functions among its attributes come from."""
    held = list(vars(part).values())
    held += [hook for value in held if isinstance(value, dict) for hook in value.values()]
    functions = filter(inspect.isroutine, (value.func if isinstance(value, partial) else value for value in held))
    modules = [str(getattr(function, "__module__", None) or "builtins") for function in functions]
    modules = [name for name in modules if not _is_library(_file(sys.modules.get(name)))]
    modules += [kind.__module__ for kind in type(part).__mro__]
    return {name.partition(".")[0] for name in modules} - {_OURS, "torch", *sys.stdlib_module_names}


def _is_library(path: Path | None) -> bool:
    return path is not None and bool({"site-packages", "dist-packages"}.intersection(path.parts))


def _file(module: Any) -> Path | None:
    name = vars(module).get("__file__") if inspect.ismodule(module) else None
    return Path(name) if isinstance(name, str) else None


def _gather(package: str, files: set[Path], imported: bool = False) -> bool:
    """Add the package's files, and those of whatever they import that is not an installed library."""
    origin = _file(sys.modules.get(package))
    folders = list(getattr(sys.modules.get(package), "__path__", ()))
    if package not in sys.modules and (spec := importlib.util.find_spec(package)):
        origin, folders = Path(spec.origin) if spec.origin else None, list(spec.submodule_search_locations or ())
    roots = [Path(folder) for folder in folders] or ([origin] if origin and origin.is_file() else [])
    if imported and any(map(_is_library, roots)):
        return True
    for path in {path for root in roots for path in (root.rglob("*.py") if root.is_dir() else [root])} - files:
        files.add(path)
        with suppress(SyntaxError, ValueError):
            for node in ast.walk(ast.parse(path.read_bytes())):
                names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
                names += [node.module] if isinstance(node, ast.ImportFrom) and node.module and not node.level else []
                for name in {name.partition(".")[0] for name in names} - {_OURS, *sys.stdlib_module_names}:
                    _gather(name, files, imported=True)
    return bool(roots)


def _text(value: Any, files: set[Path], seen: dict[int, Any]) -> str:
    """The same for equal contents, in any process. Code from ``files`` counts as it is loaded, which may be older."""
    if isinstance(value, Tensor):
        value = value.shape, value.detach().cpu().resolve_conj().contiguous().flatten().view(torch.uint8).numpy()
    if isinstance(value, set | frozenset):
        return repr(sorted(_text(item, files, seen) for item in value))
    if isinstance(value, dict | list | tuple):
        return repr([_text(item, files, seen) for item in (value.items() if isinstance(value, dict) else value)])
    if (contents := _contents(value, files)) is not None:
        if id(value) in seen:
            return "again"
        seen[id(value)] = value
        return _text(contents, files, seen)
    if inspect.isroutine(value) or inspect.isclass(value) or inspect.ismodule(value):
        return str(getattr(value, "__name__", type(value)))
    with suppress(Exception):  # whatever an object that cannot be pickled raises
        return str(joblib.hash(value))
    return re.sub(r" at 0x\w+", "", repr(value))


def _contents(value: Any, files: set[Path]) -> Any:
    """What stands for code, or for an object that may hold some. None for any other value."""
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, value.co_consts
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if isinstance(value, property | cached_property | staticmethod | classmethod) or inspect.ismethod(value):
        return [getattr(value, name, None) for name in ("fget", "func", "__func__", "__self__")]
    own = _file(sys.modules.get(getattr(value, "__module__", ""))) in files
    if own and inspect.isroutine(value) and inspect.isfunction(function := inspect.unwrap(value)):
        # The globals that it names count, and the attributes that it names of the user's modules.
        names, scopes = sorted(set(_names(function.__code__))), [function.__globals__]
        scopes += [vars(each) for each in map(scopes[0].get, names) if _file(each) in files]
        used = [scope[name] for scope in scopes for name in names if name in scope]
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        return function.__code__, function.__defaults__, function.__kwdefaults__, cells, used
    if inspect.isclass(value):
        members = [item for item in vars(value).items() if inspect.isfunction(item[1]) or item[0][:2] != "__"]
        return (value.__bases__, members) if own else None
    holds_code = own or isinstance(value, nn.Module) or is_dataclass(value)
    return (type(value), vars(value)) if holds_code and hasattr(value, "__dict__") else None


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _names(inner)
