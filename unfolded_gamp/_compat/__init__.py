"""The names of earlier releases that today's code no longer has, or has elsewhere.

Nothing here is imported until a program asks for such a name. What the module ``a.b`` has lost is in the file
``a_b.py`` of this package. A module or a package that moved is in `MOVED`, and what a class has lost is in `LOST`.
"""

import sys
from functools import wraps
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

_ROOT = "unfolded_gamp"
MOVED = {
    "_moved": "_compat",
    "api.detected": "api.detection_run",
    "detectors.distributed": "receiver.distributed",
    "detectors.fronthaul": "receiver.fronthaul",
    "detectors.learning": "learning.statistics",
    "detectors.receiver": "receiver.receiver",
    "detectors.streaming": "receiver.streaming",
    "detectors.transform_coding": "receiver.transform_coding",
    "detectors.windows": "receiver.windows",
    "evaluation.calibration": "receiver.calibration",
    "evaluation.figures": "figures",
    "evaluation.intervals": "scoring.intervals",
    "evaluation.metrics": "scoring.metrics",
    "evaluation.plots": "reports.plots",
    "evaluation.report": "reports.report",
    "evaluation.study_plots": "reports.study_plots",
    "evaluation.tables": "reports.tables",
    "evaluator": "api.evaluation",
    "gamp.beams": "layout.beams",
    "gamp.block": "layout.block",
    "gamp.caching": "layout.caching",
    "gamp.denoiser": "model.channel.isotropic",
    "gamp.layout": "layout.planning",
    "gamp.network": "layout.network",
    "gamp.observation": "layout.observation",
    "gamp.precision": "layout.precision",
    "gamp.priors": "model.channel",
    "gamp.priors.base": "gamp.prior",
    "gamp.products": "layout.products",
    "gamp.scaling": "layout.scaling",
    "io.atomic": "atomic",
    "io.catalogue": "detectors.catalogue",
    "io.checkpoints": "detectors.checkpoints",
    "job": "receiver.job",
    "receiver.drift": "learning.drift",
    "receiver.drift.learning": "learning.drift.search",
    "receiver.drift.ramps": "diagnostics.ramps",
    "receiver.drift.screening": "diagnostics.screening",
    "receiver.fit": "diagnostics",
    "receiver.learning": "learning.statistics",
    "receiver.reception": "receiver.deployed",
    "receiver.survey": "learning.survey",
    "reports.figures": "figures",
    "surveyor": "api.surveying",
    "traffic": "model.activity",
    "workers.parcels": "workers.buffers",
}
_HOOKS = (
    "apply_layer change conclude controls_at converged fallback final_threshold finish iterate lay_out running "
    "settled_below step_settled stream_iterations stream_layer stream_most"
)
# By module, a class and the attributes that its namesake in `_attributes` supplies.
LOST = {
    "detectors.layered": ("LayeredDetector", f"{_HOOKS} form gamp_layers named depth_of featured"),
    "detectors.stacks": (
        "Stack",
        f"{_HOOKS} form gamp_layers closing_layers depth forward iterations owner schedules tolerance",
    ),
    "diagnostics.examination": ("Examination", "agrees glance twin"),
    "gamp.iteration": ("Layer", "form start_block"),
    "gamp.noise": ("KeptNoise", "before"),
    "layout.block": ("PilotMatrices", "rows"),
    "layout.network": ("Network", "mixed"),
}
_KEPT = {path.stem for path in Path(__file__).parent.glob("[!_]*.py")}


def _add_lost_names(module: ModuleType, keeper: str) -> None:
    def lost(name: str) -> Any:
        if name == "__all__":
            return [each for each in listed() if not each.startswith("_")]
        if name.startswith("__") or not hasattr(import_module(keeper), name):
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        return getattr(import_module(keeper), name)

    def listed() -> list[str]:
        return sorted({*vars(module), *vars(import_module(keeper))})

    vars(module).update(__getattr__=lost, __dir__=listed)


class _LostAttribute:
    def __init__(self, kind: str, name: str) -> None:
        self.kind, self.name = kind, name

    def kept(self) -> Any:
        return getattr(getattr(import_module(f"{__name__}._attributes"), self.kind), self.name)

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        return kept.__get__(instance, owner) if hasattr(kept := self.kept(), "__get__") else kept


class _LostSetting(_LostAttribute):
    def __set__(self, instance: Any, value: Any) -> None:
        self.kept().__set__(instance, value)


def _honour_hooks(kind: type, **options: Any) -> None:
    """A subclass that overrides a released hook gets a base class that calls it."""
    overridden = {
        name for base in kind.__mro__ for name, value in vars(base).items() if not isinstance(value, _LostAttribute)
    }
    if overridden & set(_HOOKS.split()) or "stack_for" in vars(kind):
        hooked = import_module(f"{__name__}._attributes").Hooked
        kind.__bases__ = kind.__bases__ if hooked in kind.__mro__ else (hooked, *kind.__bases__)


def _add_lost_attributes(module: ModuleType, name: str, attributes: str) -> None:
    kind = getattr(module, name)
    for attribute in attributes.split():
        setattr(
            kind, attribute, (_LostSetting if attribute in ("form", "featured") else _LostAttribute)(name, attribute)
        )
    if name == "LayeredDetector":
        kind.__init_subclass__ = classmethod(_honour_hooks)
        _let_stacks_act_as_detectors(kind)


def _let_stacks_act_as_detectors(kind: type) -> None:
    """In dc70a85 a stack was a detector itself. For that, `_attributes.Stack` must find the one that made it."""
    initialise = kind.__init__

    @wraps(initialise)
    def __init__(self: Any, *arguments: Any, **options: Any) -> None:
        initialise(self, *arguments, **options)
        for stack in self.stacks.values():
            vars(stack)["made_by"] = self

    kind.__init__ = __init__


class _Alias(Loader):
    """The old path gives the very same module, so that setting one of its attributes still takes effect."""

    def __init__(self, target: str) -> None:
        self.target = target

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(self.target)


class _Completed(Loader):
    """Today's loader, for a module that has lost names."""

    def __init__(self, loader: Any, path: str) -> None:
        self.loader, self.old = loader, path

    def exec_module(self, module: ModuleType) -> None:
        self.loader.exec_module(module)
        if (file := self.old.replace(".", "_")) in _KEPT:
            _add_lost_names(module, f"{__name__}.{file}")
        if self.old in LOST:
            _add_lost_attributes(module, *LOST[self.old])

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "loader"), name)


class _ReleasedPaths(MetaPathFinder):
    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, old = fullname.partition(".")
        if package != _ROOT:
            return None
        if (file := old.replace(".", "_")) in _KEPT or old in LOST:
            if (spec := PathFinder.find_spec(fullname, path)) is None or spec.loader is None:
                return ModuleSpec(fullname, _Alias(f"{__name__}.{file}"))
            spec.loader = _Completed(spec.loader, old)
            return spec
        if old in MOVED:
            return ModuleSpec(fullname, _Alias(f"{_ROOT}.{MOVED[old]}"))
        parent, _, child = old.rpartition(".")
        if parent in MOVED and find_spec(new := f"{_ROOT}.{MOVED[parent]}.{child}"):
            return ModuleSpec(fullname, _Alias(new))
        return None


def install() -> None:
    sys.meta_path.insert(0, _ReleasedPaths())
