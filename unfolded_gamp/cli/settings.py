"""From a command's plain settings to the objects that do the work."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypeVar

import torch
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfolded_gamp.detectors.catalogue import make_detector
from unfolded_gamp.errors import InputError, first_line, require, require_at_least
from unfolded_gamp.hardware import resolve_device, resolve_dtype
from unfolded_gamp.io.scenarios import make_simulator
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.system.simulator import Simulator

Settings = dict[str, Any]
_Kind = TypeVar("_Kind")


def build(kind: type[_Kind], values: Settings, prefix: str = "") -> _Kind:
    """The dataclass ``kind`` from those ``values`` that are its fields, with their types checked."""
    record: Any = kind
    typed, checked = OmegaConf.structured(kind), {}
    OmegaConf.set_readonly(typed, False)
    for name in (field.name for field in fields(record) if field.name in values):
        value = values[name]
        try:
            # Text is set aside, or OmegaConf would look for interpolations in it a second time.
            literal = isinstance(value, str) and "${" in value
            typed[name] = "text" if literal else value
            converted = typed[name]
        except (OmegaConfBaseException, ValueError) as error:
            raise InputError(f"{prefix}{name}={value} is not valid: {first_line(error)}") from None
        checked[name] = (
            value if literal else OmegaConf.to_object(converted) if OmegaConf.is_config(converted) else converted
        )
    return kind(**checked)


@dataclass
class _Common:
    seed: int
    device: str
    dtype: str


@dataclass
class DetectorOptions:
    name: str
    iterations: int | None = None
    tolerance: float | None = None
    learn_noise: bool | None = None
    damping: float | None = None
    evidence_damping: float | None = None
    threshold: float | None = None
    cavity: bool | None = None
    form: str | None = None


def hardware(settings: Settings) -> tuple[torch.device, torch.dtype]:
    common = build(_Common, settings)
    require_at_least("seed", common.seed, 0)
    return resolve_device(common.device), resolve_dtype(common.dtype)


def simulator(settings: Settings) -> Simulator:
    scenario = build(Scenario, settings["scenario"], "scenario.")
    return make_simulator(scenario, build(_Common, settings).seed, hardware(settings)[0], settings["names"])


def output_paths(settings: Settings) -> list[Path]:
    output = settings["output"]
    require(output, "output=FILE is needed")
    return [Path(str(path)).expanduser() for path in (output if isinstance(output, list) else [output])]


def window(settings: Settings) -> Window:
    return build(Window, settings["window"], "window.")


def fronthaul(settings: Settings) -> Fronthaul:
    return build(Fronthaul, settings["fronthaul"], "fronthaul.")


def detector_options(settings: Settings) -> DetectorOptions:
    return build(DetectorOptions, settings["detector"], "detector.")


def receiver(settings: Settings, checkpoint: str | None, batch_size: int | None) -> Receiver:
    options = detector_options(settings)
    detector = make_detector(checkpoint=checkpoint, **vars(options)).to(hardware(settings)[0])
    return Receiver(detector, window(settings), fronthaul(settings), options.iterations, batch_size)
