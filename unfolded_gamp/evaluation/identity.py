"""What determines the results of a user's own code, so that trials saved before a change are not reused.

That covers its source, the local modules that it imports, its attributes and weights, and the globals that it names. It
holds for a detector, a hook on one of ours, and a subclass of `Simulator`. A file that the code reads is not watched.
"""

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

from unfolded_gamp.detectors.layered import LayeredDetector
from unfolded_gamp.parts import BUILT_WITH, OURS
from unfolded_gamp.system.recording import DATA_KEYS, Recording
from unfolded_gamp.system.scenario import DATA_FIELDS, FRONT_END_FIELDS, STEADY_FIELDS, Scenario
from unfolded_gamp.system.simulator import Simulator

# Each level of nesting doubles a text's backslashes, so a deep network's would fill the memory.
_LONGEST_TEXT = 100_000
# These count only where they are set, so that the trials of a subclass that were saved before they existed go on.
_LATER_FIELDS: dict[type, tuple[str, ...]] = {
    Scenario: (*STEADY_FIELDS, *FRONT_END_FIELDS, "pilot_seed", *DATA_FIELDS),
    Simulator: ("own_front_end", "gain_factors", "one_site"),
    Recording: ("link_steady", *DATA_KEYS),
}


def own_digest(detector: object) -> str | None:
    """Of the source, attributes and weights of a detector or a simulator; None for one of this package's alone."""
    # A step or a prior may be the user's, or one of ours that wraps the user's.
    plugged: list[Any] = getattr(detector, "own_parts", list)()
    wrapped = [value for part in plugged if not _packages(part) for value in vars(part).values()]
    plugged += [value for value in wrapped if hasattr(value, "__dict__")]
    # Neither the recipes nor the controls of a detector that a user has put together are in its description.
    made_of = [detector.recipes, detector.state_dict()] if type(detector) is LayeredDetector else []
    for recipe in detector.recipes.values() if isinstance(detector, LayeredDetector) else ():
        plugged += [part for part in (recipe.stopping, *(step for step, _ in recipe.ending)) if _packages(part)]
    parts = [*(detector.modules() if isinstance(detector, nn.Module) else [detector]), *plugged]
    own = [part for part in parts if _packages(part)]
    if not own and not made_of:
        return None
    files = set[Path]()
    packages = {package for part in own for package in _packages(part)}
    if not all(_gather(package, files) for package in packages):
        # A class typed into a notebook has no source to compare, so its trials are never reused.
        return uuid.uuid4().hex[:12]
    # Neither names nor order of the files count, so that a copy on another machine gives the same digest.
    sources = b"".join(sorted(hashlib.sha256(path.read_bytes()).digest() for path in files))
    return hashlib.sha256(sources + _text(own + made_of, files, {}).encode()).hexdigest()[:12]


def _packages(part: object) -> set[str]:
    """Those of the user's that its class, its hooks and the functions among its attributes come from."""
    held = list(vars(part).values())
    held += [hook for value in held if isinstance(value, dict) for hook in value.values()]
    unwrapped = [value.func if isinstance(value, partial) else value for value in held]
    functions = filter(inspect.isroutine, unwrapped)
    modules = [str(getattr(function, "__module__", None) or "builtins") for function in functions]
    modules = [name for name in modules if not _is_library(_file(sys.modules.get(name)))]
    modules += [kind.__module__ for kind in type(part).__mro__]
    return {name.partition(".")[0] for name in modules} - {OURS, "torch", *sys.stdlib_module_names}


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
        origin = Path(spec.origin) if spec.origin else None
        folders = list(spec.submodule_search_locations or ())
    roots = [Path(folder) for folder in folders]
    if not roots and origin and origin.is_file():
        roots = [origin]
    if imported and any(map(_is_library, roots)):
        return True
    paths = set[Path]()
    for root in roots:
        paths.update(root.rglob("*.py") if root.is_dir() else [root])
    for path in paths - files:
        files.add(path)
        with suppress(SyntaxError, ValueError):
            for node in ast.walk(ast.parse(path.read_bytes())):
                for name in _imported_packages(node) - {OURS, *sys.stdlib_module_names}:
                    _gather(name, files, imported=True)
    return bool(roots)


def _imported_packages(node: ast.AST) -> set[str]:
    """Relative imports do not count."""
    if isinstance(node, ast.Import):
        return {alias.name.partition(".")[0] for alias in node.names}
    if isinstance(node, ast.ImportFrom) and node.module and not node.level:
        return {node.module.partition(".")[0]}
    return set()


def _text(value: Any, files: set[Path], seen: dict[int, Any]) -> str:
    """The same for equal contents, in any process. Code from ``files`` counts as it is loaded, which may be older."""
    if isinstance(value, Tensor):
        value = value.shape, value.detach().cpu().resolve_conj().contiguous().flatten().view(torch.uint8).numpy()
    if isinstance(value, set | frozenset):
        return repr(sorted(_text(item, files, seen) for item in value))
    if isinstance(value, dict | list | tuple):
        text = repr([_text(item, files, seen) for item in (value.items() if isinstance(value, dict) else value)])
        return text if len(text) <= _LONGEST_TEXT else hashlib.sha256(text.encode()).hexdigest()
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
    function = inspect.unwrap(value) if own and inspect.isroutine(value) else None
    if inspect.isfunction(function):
        # The globals that it names count, and the attributes that it names of the user's modules.
        names = sorted(set(_names(function.__code__)))
        named_globals = [function.__globals__.get(name) for name in names]
        scopes = [function.__globals__, *(vars(each) for each in named_globals if _file(each) in files)]
        used = [scope[name] for scope in scopes for name in names if name in scope]
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        return function.__code__, function.__defaults__, function.__kwdefaults__, cells, used
    if inspect.isclass(value):
        members = [
            (name, member) for name, member in vars(value).items() if inspect.isfunction(member) or name[:2] != "__"
        ]
        return (value.__bases__, members) if own else None
    holds_code = own or isinstance(value, nn.Module) or is_dataclass(value)
    if not holds_code or not hasattr(value, "__dict__"):
        return None
    left_out = {BUILT_WITH, *_unset_later_fields(value)}
    return type(value), {name: held for name, held in vars(value).items() if name not in left_out}


def _unset_later_fields(value: Any) -> Iterator[str]:
    for kind, names in _LATER_FIELDS.items():
        for name in names if isinstance(value, kind) else ():
            held = getattr(value, name)
            if isinstance(held, int | float | None) and held == getattr(kind, name):
                yield name


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _names(inner)
