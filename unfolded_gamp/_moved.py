"""Module paths of earlier releases, which still import."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each old module, and where its names are now.
MOVED = {
    "detectors.distributed": "receiver.distributed",
    "detectors.fronthaul": "receiver.fronthaul",
    "detectors.learning": "receiver.learning",
    "detectors.receiver": "receiver.receiver",
    "detectors.stack": "detectors.layer_stack detectors.analytic detectors.robust detectors.unfolded",
    "detectors.streaming": "receiver.streaming",
    "detectors.transform_coding": "receiver.transform_coding",
    "detectors.windows": "receiver.windows",
    "evaluation.calibration": "receiver.calibration",
    "evaluation.figures": "reports.figures",
    "evaluation.intervals": "scoring.intervals",
    "evaluation.metrics": "scoring.metrics",
    "evaluation.plots": "reports.plots",
    "evaluation.report": "reports.report",
    "evaluation.study_plots": "reports.study_plots",
    "evaluation.tables": "reports.tables",
    "gamp.cavity": "gamp.steps.ep gamp.layer",
    "gamp.denoiser": "gamp.priors.isotropic",
    "gamp.forms": "gamp.block gamp.form _released_forms",
    "io.atomic": "atomic",
    "io.catalogue": "detectors.catalogue",
    "io.checkpoints": "detectors.checkpoints",
    "job": "receiver.job",
}


class _OldPaths(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, old = fullname.partition(".")
        return ModuleSpec(fullname, self) if package == __package__ and old in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        for entry in MOVED[module.__name__.partition(".")[2]].split():
            home = vars(import_module(f"{__package__}.{entry}"))
            vars(module).update({name: value for name, value in home.items() if not name.startswith("__")})


def install() -> None:
    sys.meta_path.append(_OldPaths())
