"""What determines the results of a user's own detector, so that trials saved before a change are not reused."""

import ast
import hashlib
import importlib.util
import inspect
import re
import site
import sys
import sysconfig
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from unfolded_gamp.detectors.base import Detector

_OURS = __name__.partition(".")[0]
_LIBRARIES = [
    Path(folder).resolve()
    for folder in (*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib"))
]


def own_digest(detector: Detector) -> str | None:
    """Of its source, its attributes and its weights; None for a detector of this package."""
    kinds = {kind for part in detector.modules() for kind in type(part).__mro__}
    packages = {kind.__module__.partition(".")[0] for kind in kinds - {object}} - {_OURS, "torch", "abc", "typing"}
    if not packages:
        return None
    digest, files = hashlib.sha256(), set[Path]()
    for package in packages:
        if not _gather(package, files):
            # A class typed into a notebook has no source to compare, so its trials are never reused.
            return uuid.uuid4().hex[:12]
    # Neither names nor order of the files count, so that a copy on another machine gives the same digest.
    digest.update(b"".join(sorted(hashlib.sha256(path.read_bytes()).digest() for path in files)))
    # What was imported can be older than the file.
    loaded = [module for module in list(sys.modules.values()) if _file(module) in files]
    digest.update("".join(sorted({text for module in loaded for text in _loaded_code(module)})).encode())
    digest.update(_text(detector, set()).encode())
    return digest.hexdigest()[:12]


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
    if imported and any(root.resolve().is_relative_to(library) for root in roots for library in _LIBRARIES):
        return True
    for path in {path for root in roots for path in (root.rglob("*.py") if root.is_dir() else [root])} - files:
        files.add(path)
        with suppress(SyntaxError, ValueError):
            for node in ast.walk(ast.parse(path.read_bytes())):
                names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
                names += [node.module] if isinstance(node, ast.ImportFrom) and node.module and not node.level else []
                for name in {name.partition(".")[0] for name in names} - {_OURS}:
                    _gather(name, files, imported=True)
    return bool(roots)


def _loaded_code(module: Any) -> Iterator[str]:
    for value in list(vars(module).values()):
        if inspect.isclass(value) or inspect.isfunction(value):
            members = list(vars(value).values()) if inspect.isclass(value) else [value]
            if value.__module__ == module.__name__:
                yield from (_text(inspect.unwrap(each).__code__, set()) for each in members if inspect.isfunction(each))


def _text(value: Any, seen: set[int]) -> str:
    """The same for equal contents, in any process."""
    if isinstance(value, Tensor):
        value = value.detach().cpu().resolve_conj().contiguous().flatten().view(torch.uint8).numpy()
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, CodeType):
        return _text([value.co_code, value.co_names, value.co_consts], seen)
    if isinstance(value, dict):
        return _text(list(value.items()), seen)
    if isinstance(value, list | tuple | set | frozenset):
        parts = [_text(item, seen) for item in value]
        return repr(sorted(parts) if isinstance(value, set | frozenset) else parts)
    named = inspect.isroutine(value) or inspect.isclass(value) or inspect.ismodule(value)
    if not named and id(value) not in seen and (isinstance(value, nn.Module) or hasattr(value, "__dataclass_fields__")):
        return type(value).__name__ + _text(getattr(value, "__dict__", repr(value)), seen | {id(value)})
    return str(value.__name__) if named else re.sub(r" at 0x\w+", "", repr(value))
