"""Scenarios by name, and the files that they point to."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from unfolded_gamp.detectors.catalogue import DETECTORS, make_detector
from unfolded_gamp.errors import did_you_mean, require, require_choice
from unfolded_gamp.hardware import CPU, resolve_device
from unfolded_gamp.io.recordings import load_recording
from unfolded_gamp.io.sites import load_sites
from unfolded_gamp.io.surveys import load_survey
from unfolded_gamp.keywords import keywords_of, whole_numbers
from unfolded_gamp.receiver.learning import learn_statistics
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.system.simulator import Simulator

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel has conf/ inside the package; a checkout has it beside.
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
# Whatever takes a detector's options, for `keywords.checked`.
detector_keywords = (make_detector, DETECTORS.values())


def load_scenario(name: str = "paper", **changes: Any) -> Scenario:
    """A scenario of conf/scenario, with ``changes`` to any of its fields."""
    values, known = _scenario_file(name) | changes, keywords_of(Scenario)
    for key in values:
        require(key in known, f"a scenario has no setting {key}; {did_you_mean(key, known) or 'see ug.Scenario'}")
    return Scenario(**whole_numbers(Scenario, values, "scenario."))


def _scenario_file(name: str) -> dict[str, Any]:
    """Its values over those of the files that it extends, as Hydra composes them."""
    from omegaconf import OmegaConf

    folder = CONFIG_DIR / "scenario"
    require_choice("scenario", name, sorted(path.stem for path in folder.glob("*.yaml")))
    own: Any = OmegaConf.to_container(OmegaConf.load(folder / f"{name}.yaml"))
    parents = [_scenario_file(parent) for parent in own.pop("defaults", ()) if parent != "_self_"]
    return {key: value for values in (*parents, own) for key, value in values.items()}


def as_simulator(
    scenario: Simulator | Scenario | Mapping[str, Any] | str,
    seed: int = 0,
    device: str | torch.device = "auto",
    survey: str | Path | None = None,
    names: Mapping[str, Any] | None = None,
    axes: Mapping[str, Any] | None = None,
    **changes: Any,
) -> Simulator:
    """From a scenario, its name, or the arguments of `load_scenario`. A `Simulator` brings its own seed and device."""
    changes |= {} if survey is None else {"survey": str(survey)}
    if isinstance(scenario, Simulator):
        require(not (changes or names or axes), "a Simulator cannot be changed; pass its scenario instead")
        return scenario
    if isinstance(scenario, Scenario):
        scenario = replace(scenario, **changes)
    else:
        scenario = load_scenario(**{**({"name": scenario} if isinstance(scenario, str) else scenario), **changes})
    return make_simulator(scenario, seed, resolve_device(device), names, axes)


def make_simulator(
    scenario: Scenario,
    seed: int = 0,
    device: torch.device = CPU,
    names: Mapping[str, Any] | None = None,
    axes: Mapping[str, Any] | None = None,
) -> Simulator:
    """A simulator with the scenario's site lists or recording loaded. See `load_recording` for the last two."""
    require(scenario.users is None or scenario.sites is not None, "scenario.users needs scenario.sites")
    if scenario.recording is not None:
        require(scenario.sites is None, "scenario.sites and scenario.recording exclude each other")
        recording = load_recording(
            scenario.recording, names, axes=axes, lazy=True, p_active=scenario.p_active, p_stay=scenario.p_stay
        )
        scenario = replace(scenario, pilot_length=len(recording.pilots), antennas=recording.received.shape[3])
        if scenario.survey is None:
            return Simulator(scenario, seed, device, recording=learn_statistics(recording, device))
        given = [name for name in ("p_active", "p_stay") if getattr(scenario, name) is not None]
        surveyed = learn_statistics(load_survey(scenario.survey).applied_to(recording, given), device)
        stated = replace(recording, **{name: getattr(surveyed, name) for name in recording.unknowns})
        return Simulator(scenario, seed, device, recording=surveyed, unsurveyed=stated)
    if scenario.sites is None:
        return Simulator(scenario, seed, device)
    sites, users = load_sites(scenario.sites, scenario.users, scenario.encoding, scenario.decimal)
    return Simulator(scenario, seed, device, sites, users)
