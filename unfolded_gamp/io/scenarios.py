"""Scenarios by name, and the files that they point to."""

import io
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import fields, replace
from functools import lru_cache
from os import PathLike
from os.path import exists, expanduser
from pathlib import Path
from typing import Any

import torch

from unfolded_gamp.detectors.catalogue import DETECTORS, make_detector
from unfolded_gamp.errors import InputError, did_you_mean, require, require_choice
from unfolded_gamp.hardware import CPU, resolve_device
from unfolded_gamp.io.logs import load_log
from unfolded_gamp.io.pilots import load_pilots
from unfolded_gamp.io.recordings import load_recording
from unfolded_gamp.io.sites import load_sites
from unfolded_gamp.io.surveys import load_survey
from unfolded_gamp.keywords import keywords_of, whole_numbers
from unfolded_gamp.learning.base import Knowledge, LearningContext
from unfolded_gamp.learning.table import learn
from unfolded_gamp.system.pilots import PILOT_FAMILIES
from unfolded_gamp.system.recording import Recording
from unfolded_gamp.system.scenario import LOG_FIELDS, TRAFFIC_KINDS, Scenario
from unfolded_gamp.system.simulator import Simulator
from unfolded_gamp.system.traffic.log import TrafficLog
from unfolded_gamp.system.unused import unused_settings

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel has conf/ inside the package; a checkout has it beside.
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
# Whatever takes a detector's options, for `keywords.checked`.
detector_keywords: tuple[Any, ...] = (make_detector, DETECTORS.values())
# conf/scenario/recording.yaml leaves these null, so that even their default value is known to be the user's.
FROM_THE_RECORDING = ("pilots", "pilot_length", "antennas", "transmit_power_dbm")
# With another value of one of these, the scenario's files must be read again.
_FILE_SETTINGS = ("sites", "users", "recording", "survey", "encoding", "decimal")
_LOG_SETTINGS = ("traffic", *LOG_FIELDS)

Values = Mapping[str, Any]


def load_scenario(name: str = "paper", **changes: Any) -> Scenario:
    """A scenario of conf/scenario, with ``changes`` to any of its fields."""
    values = scenario_file(name) | changes
    scenario = _built(values)
    if scenario.recording is None:
        _refuse_unused(scenario, values)
    return scenario


def scenario_file(name: str) -> dict[str, Any]:
    """Its values over those of the files that it extends, as Hydra composes them."""
    require_choice("scenario", name, shipped_scenarios())
    own = config_file("scenario", name)
    require(own, f"scenario={name} is empty")
    inherited: dict[str, Any] = {}
    for parent in own.pop("defaults", ()):
        if parent != "_self_":
            inherited |= scenario_file(parent)
    return inherited | own


def config_file(group: str, name: str) -> dict[str, Any]:
    """One file of conf/ as it is written. Empty if there is none."""
    path = CONFIG_DIR / group / f"{name}.yaml"
    return deepcopy(_parsed(path.read_bytes())) if path.is_file() else {}


@lru_cache(maxsize=64)
def _parsed(content: bytes) -> Any:
    from omegaconf import OmegaConf

    return OmegaConf.to_container(OmegaConf.load(io.BytesIO(content)))


def shipped_scenarios() -> list[str]:
    return sorted(path.stem for path in (CONFIG_DIR / "scenario").glob("*.yaml"))


def _built(values: Values, names: Values | None = None, axes: Values | None = None) -> Scenario:
    known = keywords_of(Scenario)
    for key in values:
        require(key in known, f"a scenario has no setting {key}; {did_you_mean(key, known) or 'see ug.Scenario'}")
    stated = {key: value for key, value in values.items() if value is not None or key not in FROM_THE_RECORDING}
    if "pilots" in stated:
        stated["pilots"] = _read_pilots(stated["pilots"], names, axes)
    return Scenario(**whole_numbers(Scenario, stated, "scenario."))


def _read_pilots(pilots: Any, names: Values | None, axes: Values | None) -> Any:
    is_file = isinstance(pilots, str | PathLike) and pilots not in PILOT_FAMILIES
    return load_pilots(pilots, names, axes) if is_file else pilots


def _read_log(scenario: Scenario) -> TrafficLog | None:
    file = scenario.log_file
    if file is None:
        return None
    require(
        exists(expanduser(file)),  # noqa: PTH110, PTH111 (unlike Path's, these never raise)
        f"scenario.traffic={file} is neither a file nor one of: {', '.join(TRAFFIC_KINDS)}",
    )
    return load_log(
        file,
        time=scenario.log_time,
        device=scenario.log_device,
        dates=scenario.log_dates,
        encoding=scenario.encoding,
        decimal=scenario.decimal,
    )


def _values(scenario: Scenario) -> dict[str, Any]:
    return {field.name: getattr(scenario, field.name) for field in fields(scenario)}


def _refuse_unused(scenario: Scenario, values: Values, whole: bool = False) -> None:
    """Refuse one of the ``values`` that the ``scenario`` made from them does not apply, unless it is only inherited.

    ``whole`` values are those of a `Scenario`, in which a default says nothing of what the user wants.
    """
    for key, reason in unused_settings(scenario).items():
        if _contradicts(scenario, key, values.get(key)) and not _is_inherited(key, values, whole):
            raise _no_effect(scenario, key, values[key], reason)


def _contradicts(scenario: Scenario, key: str, value: Any) -> bool:
    """Of an unused setting. A size that a file sets may be repeated."""
    set_by_file = key in ("pilot_length", "antennas") or (key == "users_per_cell" and scenario.equal_gains)
    return value is not None and not (set_by_file and value == getattr(scenario, key))


def _no_effect(scenario: Scenario, key: str, value: Any, reason: str) -> InputError:
    shown = scenario.pilots if key == "pilots" else value
    return InputError(f"scenario.{key}={shown} would have no effect: {reason}")


def _is_inherited(key: str, values: Values, whole: bool) -> bool:
    """Whether the value is that of the shipped scenario of this name, or under a user's own name that of any."""
    value, name = values[key], values.get("name")
    shipped = shipped_scenarios()
    if not isinstance(value, str | int | float):
        return False
    is_default = value == getattr(Scenario, key)
    if is_default and values.get("recording") and key in FROM_THE_RECORDING:
        # Stored settings have a value for each of these, and scenario=recording for none.
        return all(values.get(each) is not None for each in FROM_THE_RECORDING)
    if is_default and (whole or name not in shipped):
        return True
    candidates = [name] if name in shipped else shipped
    return any(scenario_file(each).get(key) == value for each in candidates)


def applied_settings(stored: Values) -> dict[str, Any]:
    """A checkpoint's scenario, with the shipped values in place of those that had no effect or came from a file."""
    name = stored.get("name")
    usual = Scenario().settings()
    if name in shipped_scenarios():
        usual |= scenario_file(str(name))
    known = {key: value for key, value in stored.items() if key in usual}
    # The settings that go with a file may be meant for one that the user now gives.
    unused = set(unused_settings(Scenario(**known))) - set(_FILE_SETTINGS)
    if stored.get("pilots", "gaussian") not in PILOT_FAMILIES:
        unused.add("pilot_length")
        if stored.get("equal_gains"):
            unused.add("users_per_cell")
    return {**stored, **{key: usual[key] for key in unused}}


def as_simulator(
    scenario: Simulator | Scenario | Values | str,
    seed: int = 0,
    device: str | torch.device = "auto",
    survey: str | Path | None = None,
    names: Values | None = None,
    axes: Values | None = None,
    default_gains: Any = None,
    **changes: Any,
) -> Simulator:
    """From a scenario, its name, or the arguments of `load_scenario`. A `Simulator` brings its own seed and device."""
    if survey is not None:
        changes["survey"] = str(survey)
    if isinstance(scenario, Simulator):
        require(not (changes or names or axes), "a Simulator cannot be changed; pass its scenario instead")
        return scenario
    if isinstance(scenario, Scenario):
        changed = replace(scenario, **changes)
        simulator = make_simulator(changed, seed, resolve_device(device), names, axes, default_gains=default_gains)
        _refuse_unused(simulator.scenario, _values(scenario) | changes, whole=True)
        return simulator
    require(isinstance(scenario, str | Mapping), f"expected a scenario or its name, got {type(scenario).__name__}")
    stated = {"name": scenario} if isinstance(scenario, str) else scenario
    given = {**stated, **changes}
    values = scenario_file(given.pop("name", "paper")) | given
    return simulator_of(values, seed, resolve_device(device), names=names, axes=axes, default_gains=default_gains)


def simulator_of(
    values: Values,
    seed: int,
    device: torch.device,
    *,
    names: Values | None = None,
    axes: Values | None = None,
    default_gains: Any = None,
) -> Simulator:
    """From a scenario's settings. One that its kind of network cannot apply is refused."""
    simulator = make_simulator(_built(values, names, axes), seed, device, names, axes, default_gains=default_gains)
    _refuse_unused(simulator.scenario, values)
    return simulator


def with_changes(simulator: Simulator, changes: Values, names: Values | None, axes: Values | None) -> Simulator:
    """The same network with other scenario settings, each of which must take effect."""
    for key in changes:
        require_choice("a study's scenario setting", key, vars(simulator.scenario))
    before = simulator.scenario
    stated = whole_numbers(Scenario, changes, "scenario.")
    if "pilots" in stated:
        stated["pilots"] = _read_pilots(stated["pilots"], names, axes)
    scenario = replace(before, **stated)
    changed = {key for key in (*_FILE_SETTINGS, *_LOG_SETTINGS) if getattr(scenario, key) != getattr(before, key)}
    log = _read_log(scenario) if changed.intersection(_LOG_SETTINGS) else simulator.log
    if changed.intersection(_FILE_SETTINGS):
        loaded = make_simulator(scenario, simulator.seed, simulator.device, names, axes)
        # The caller's simulator may be of a subclass.
        simulator = replace(simulator, **{field.name: getattr(loaded, field.name) for field in fields(Simulator)})
    elif simulator.recording is None:
        simulator = replace(simulator, scenario=scenario, log=log)
    else:
        traffic = {key: stated[key] for key in ("p_active", "p_stay") if stated.get(key) is not None}
        simulator = replace(
            simulator,
            scenario=replace(scenario, pilot_length=before.pilot_length, antennas=before.antennas),
            recording=replace(simulator.recording, **traffic),
            unsurveyed=None if simulator.unsurveyed is None else replace(simulator.unsurveyed, **traffic),
            log=log,
        )
    for key, reason in unused_settings(simulator.scenario).items():
        if _contradicts(simulator.scenario, key, stated.get(key)):
            raise _no_effect(simulator.scenario, key, stated[key], reason)
    return simulator


def make_simulator(
    scenario: Scenario,
    seed: int = 0,
    device: torch.device = CPU,
    names: Values | None = None,
    axes: Values | None = None,
    *,
    default_gains: Any = None,
) -> Simulator:
    """A simulator with the scenario's files loaded. See `load_recording` for the last three arguments."""
    require(scenario.users is None or scenario.sites is not None, "scenario.users needs scenario.sites")
    if scenario.recording is not None:
        require(scenario.sites is None, "scenario.sites and scenario.recording exclude each other")
        recording = load_recording(
            scenario.recording,
            names,
            axes=axes,
            lazy=True,
            default_gains=default_gains,
            default_modulation=scenario.modulation,
            p_active=scenario.p_active,
            p_stay=scenario.p_stay,
        )
        return recorded_simulator(scenario, recording, seed, device)
    scenario = replace(scenario, pilots=_read_pilots(scenario.pilots, names, axes))
    if scenario.sites is None:
        return Simulator(scenario, seed, device, log=_read_log(scenario))
    sites, users = load_sites(scenario.sites, scenario.users, scenario.encoding, scenario.decimal)
    return Simulator(scenario, seed, device, sites, users, log=_read_log(scenario))


def recorded_simulator(scenario: Scenario, recording: Recording, seed: int, device: torch.device) -> Simulator:
    """On the recording's network. Its drift and the statistics that it lacks are learned from its samples."""
    scenario = replace(scenario, pilot_length=len(recording.pilots), antennas=recording.received.shape[3])
    log = _read_log(scenario)
    known = recording
    if scenario.survey is not None:
        given = [name for name in ("p_active", "p_stay") if getattr(scenario, name) is not None]
        known = load_survey(scenario.survey).applied_to(recording, given)
    known = learn(Knowledge(known), LearningContext(known.received, device=device)).recording
    if scenario.survey is None:
        return Simulator(scenario, seed, device, recording=known, log=log)
    stated = replace(recording, **{name: getattr(known, name) for name in recording.unknowns})
    return Simulator(scenario, seed, device, recording=known, unsurveyed=stated, log=log)
