"""From a command's plain settings to the objects that do the work."""

import inspect
import pkgutil
import re
from copy import copy
from dataclasses import MISSING, dataclass, fields, make_dataclass
from typing import Any, TypeVar

import torch
from hydra.errors import HydraException
from hydra.utils import instantiate
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.catalogue import DETECTORS, make_detector
from unfolded_gamp.errors import InputError, first_line, require, require_at_least, require_choice
from unfolded_gamp.hardware import resolve_device, resolve_dtype
from unfolded_gamp.io.lookup import KEYS
from unfolded_gamp.io.scenarios import FROM_THE_RECORDING, detector_keywords, simulator_of
from unfolded_gamp.keywords import keywords_of, whole_numbers
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.system.simulator import Simulator

Settings = dict[str, Any]
_Kind = TypeVar("_Kind")
_SIMPLE = [kind for each in (int, float, bool, str) for kind in (each, each | None)]
# The options of our detectors that are objects, each with an example of its class.
PARTS = {"prior": "my_module.MyPrior", "model": "unfolded_gamp.Model"}
_GROUPS = {"scenario": Scenario, "window": Window, "fronthaul": Fronthaul, "detector": detector_keywords}


def keys(*own: Any, **groups: Any) -> dict[str, str]:
    """A command's settings and those of every command: each dotted name with its annotation. This is its ``KEYS``.

    Args:
        own: classes or functions whose arguments are settings, and the names of groups and of settings that are text.
        groups: for each group of settings, what takes them.
    """
    declared: dict[str, str] = {}
    for each in (_Common, *own):
        declared |= {each: "str"} if isinstance(each, str) else keywords_of(each)
    if "survey" in declared:
        declared["survey"] = "str"  # only from Python can it be anything but a file's name
    groups |= {group: taker for group, taker in _GROUPS.items() if group in declared}
    inner = {group: keywords_of(taker) for group, taker in groups.items()}
    inner |= {"names": dict.fromkeys(KEYS, "str | list[str]"), "axes": dict.fromkeys(KEYS, "str | list[str]")}
    dotted = {f"{group}.{key}": annotation for group in inner for key, annotation in inner[group].items()}
    declared |= dict.fromkeys(inner, "dict") | dotted
    if "detector" in inner:
        # The user's own class may take anything, even under the name of one of our options.
        declared |= {name: "Any" for name in dotted if name.startswith("detector.") and name != "detector.checkpoint"}
        declared["detector"] = "dict[str, Any]"
    return declared


def build(kind: type[_Kind], values: Settings, prefix: str = "") -> _Kind:
    """The dataclass ``kind`` from those ``values`` that are its fields, with their types checked."""
    record: Any = kind
    for field in fields(record):
        optional = field.default is not MISSING or field.default_factory is not MISSING
        require(optional or field.name in values, f"{prefix}{field.name} is not set")
    return kind(**_typed(kind, values, prefix))


def stated(kind: type, values: Settings, prefix: str = "") -> Settings:
    """Those fields of the dataclass ``kind`` that ``values`` does not leave null, with their types checked."""
    return _typed(kind, {key: value for key, value in values.items() if value is not None}, prefix)


def _typed(kind: type, values: Settings, prefix: str) -> Settings:
    typed, declared = OmegaConf.structured(kind), keywords_of(kind)
    OmegaConf.set_readonly(typed, False)
    checked = whole_numbers(kind, {name: values[name] for name in declared if name in values}, prefix)
    for name, value in checked.items():
        # OmegaConf would look for interpolations in the user's text a second time.
        if declared[name] == str(Any) or ("${" in str(value) and re.search(r"\b(str|Any)\b", declared[name])):
            continue
        try:
            typed[name] = value
        except (OmegaConfBaseException, ValueError) as error:
            reason = "a list takes [brackets]" if "not a ListConfig" in str(error) else first_line(error)
            raise InputError(f"{prefix}{name}={value} is not valid: {reason}") from None
        checked[name] = OmegaConf.to_object(typed[name]) if OmegaConf.is_config(typed[name]) else typed[name]
    return checked


@dataclass
class _Common:
    seed: int
    device: str
    dtype: str


def hardware(settings: Settings) -> tuple[torch.device, torch.dtype]:
    common = build(_Common, settings)
    require_at_least("seed", common.seed, 0)
    return resolve_device(common.device), resolve_dtype(common.dtype)


def simulator(settings: Settings, default_gains: Any = None) -> Simulator:
    seed = build(_Common, settings).seed
    device, _ = hardware(settings)
    values = scenario_values(settings)
    if settings.get("survey") is not None:
        values["survey"] = str(settings["survey"])
    names, axes = settings.get("names"), settings.get("axes")
    return simulator_of(values, seed, device, names=names, axes=axes, default_gains=default_gains)


def scenario_values(settings: Settings) -> Settings:
    """The scenario's settings, with their types checked."""
    given = settings["scenario"]
    require(
        given, "the scenario's file is empty; begin it with a scenario to extend, such as: defaults: [small, _self_]"
    )
    stated = {key: value for key, value in given.items() if value is not None or key not in FROM_THE_RECORDING}
    return _typed(Scenario, stated, "scenario.")


def input_file(settings: Settings) -> str:
    require(settings.get("input"), "input=FILE is needed")
    return str(settings["input"])


def window(settings: Settings) -> Window:
    return build(Window, settings["window"], "window.")


def fronthaul(settings: Settings) -> Fronthaul:
    return build(Fronthaul, settings["fronthaul"], "fronthaul.")


def detector_arguments(config: Settings) -> Settings:
    """The arguments of `make_detector`. Each key passes to the constructor, as the type that it declares.

    A ``prior`` or a ``model`` is built from its ``_target_``.
    """
    options = {key: value for key, value in config.items() if value is not None}
    require("name" in options, "a detector's config needs a name, or the _target_ of your own class")
    require_choice("detector", str(options["name"]), DETECTORS)
    declared = inspect.signature(DETECTORS[options["name"]], eval_str=True).parameters
    simple = [(key, each.annotation) for key, each in declared.items() if key in options and each.annotation in _SIMPLE]
    parts = {key: _built_part(options[key], f"detector.{key}") for key in PARTS if key in options}
    return options | _typed(make_dataclass("Options", simple), options, "detector.") | parts


def _built_part(config: Any, key: str) -> Any:
    require(
        isinstance(config, dict) and "_target_" in config,
        f"{key} needs the _target_ of a class, such as +{key}._target_={PARTS[key.removeprefix('detector.')]}",
    )
    return instantiated(config, key)


def instantiated(config: Any, what: str) -> Any:
    """What a config's ``_target_`` names. Only configs get here: never a checkpoint's or a recording's content."""
    try:
        return instantiate(config, _convert_="all")
    except HydraException as error:
        raise InputError(f"{what}: {_root_cause(error)}") from None


def _root_cause(error: BaseException) -> str:
    return _root_cause(error.__cause__) if error.__cause__ else f"{type(error).__name__}: {first_line(error)}"


def detector(config: Settings, checkpoint: str | None = None, iterations: int | None = None) -> Detector:
    """Ours, or the user's ``_target_``. With ``iterations`` it runs exactly so many, as ``NAME@10`` asks."""
    exactly = {} if iterations is None else {"iterations": iterations, "tolerance": 0}
    if "_target_" not in config:
        return make_detector(**{"checkpoint": checkpoint, **detector_arguments(config), **exactly})
    name = config["name"]
    what = f"detector={name} (_target_ {config['_target_']})"
    try:
        accepted = inspect.signature(pkgutil.resolve_name(str(config["_target_"]))).parameters
    except (ImportError, ValueError, TypeError, AttributeError, SyntaxError) as error:
        raise InputError(f"{what}: {_root_cause(error)}") from None
    # A config that extends one of ours inherits a name, and nulls that stand for defaults.
    needed = {key for key, each in accepted.items() if each.default is each.empty}
    options = {key: value for key, value in config.items() if key in needed or (value is not None and key != "name")}
    options |= {key: value for key, value in exactly.items() if key == "iterations" or key in accepted}
    built = instantiated(options, what)
    require(isinstance(built, Detector), f"{what} is not a subclass of unfolded_gamp.PlainDetector or Detector")
    # The options are kept as an attribute, where they count towards the identity of saved trials.
    built.name, built.configured_with = name, options
    return built if checkpoint is None else make_detector(built, checkpoint)


def with_own_traffic(settings: Settings) -> Settings:
    """A ``traffic`` with a ``_target_``, as training takes it, is the activity of the detector's model."""
    if not isinstance(settings.get("traffic"), dict):
        return settings
    config = settings["detector"]
    require("_target_" not in config, "traffic._target_ needs one of our detectors; give your own its model itself")
    model = {"_target_": PARTS["model"], "channel": config.get("prior"), **(config.get("model") or {})}
    changed = copy(settings)
    changed["detector"] = {**config, "prior": None, "model": {**model, "activity": settings["traffic"]}}
    changed["traffic"] = "auto"
    return changed


def label(config: Settings, file: str | None) -> str | None:
    """One of our detectors with a part of the user's goes by the name of the user's ``file``. None for any other."""
    with_part = "_target_" not in config and any(config.get(key) is not None for key in PARTS)
    return file if with_part else None
