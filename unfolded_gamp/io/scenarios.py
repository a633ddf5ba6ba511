"""Scenarios by name, and the files that they point to."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import torch

from unfolded_gamp.errors import require, require_choice
from unfolded_gamp.hardware import CPU
from unfolded_gamp.io.recordings import load_recording
from unfolded_gamp.io.sites import load_sites
from unfolded_gamp.io.surveys import load_survey
from unfolded_gamp.receiver.learning import learn_statistics
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.system.simulator import Simulator

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel has conf/ inside the package; a checkout has it beside.
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def load_scenario(name: str = "paper", **changes: Any) -> Scenario:
    """A scenario of conf/scenario, with ``changes`` to any of its fields."""
    from omegaconf import OmegaConf

    folder = CONFIG_DIR / "scenario"
    require_choice("scenario", name, sorted(path.stem for path in folder.glob("*.yaml")))
    values: Any = OmegaConf.to_container(OmegaConf.load(folder / f"{name}.yaml"))
    values = {key: value for key, value in {**values, **changes}.items() if key != "defaults"}
    for key in values:
        require(key in {field.name for field in fields(Scenario)}, f"a scenario has no setting {key}")
    return Scenario(**values)


def make_simulator(
    scenario: Scenario,
    seed: int = 0,
    device: torch.device = CPU,
    names: dict[str, Any] | None = None,
    axes: dict[str, Any] | None = None,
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
