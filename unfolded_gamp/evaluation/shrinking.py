"""The smaller network of a study's quick size. Sizes that a user has chosen are never changed."""

from dataclasses import replace
from numbers import Real
from typing import Any

from unfolded_gamp.io.scenarios import config_file, scenario_file, shipped_scenarios
from unfolded_gamp.system.scenario import Scenario

SIZES = ("tiers", "users_per_cell", "pilot_length")
_MOST_USERS, _MOST_TIERS = 200, 2


def shrink_factor(scenario: Scenario, study_name: str, sizes_asked: Any) -> float:
    """On the users and the pilot length: 1 unless all sizes are those of our own files.

    Args:
        sizes_asked: the study's values, if they set any of `SIZES`.
    """
    from_files = scenario.recording or scenario.users or not isinstance(scenario.pilots, str)
    by_user = not all(isinstance(value, Real) for value in (scenario.p_active, scenario.p_stay))
    if scenario.shortest_pilot is not None:
        return 1
    if from_files or by_user or scenario.equal_gains or scenario.name not in shipped_scenarios():
        return 1
    study_file = config_file("study", study_name)
    shipped = scenario_file(scenario.name) | study_file.get("scenario", {})
    if any(getattr(scenario, key) != shipped[key] for key in SIZES):
        return 1
    if sizes_asked is not None and sizes_asked != study_file.get("study", {}).get("values"):
        return 1
    return min(_MOST_USERS / scenario.users_per_cell, 1)


def shrunk(scenario: Scenario, factor: float) -> Scenario:
    return replace(
        scenario,
        tiers=min(scenario.tiers, _MOST_TIERS),
        users_per_cell=round(scenario.users_per_cell * factor),
        pilot_length=max(round(scenario.pilot_length * factor), 1),
    )
