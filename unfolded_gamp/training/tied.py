"""What a run does for a detector that is tied to its pilots: it keeps them fixed, and has defaults of its own."""

from dataclasses import replace
from typing import Any

from unfolded_gamp.detectors.baselines.tied import TiedBaseline
from unfolded_gamp.errors import require
from unfolded_gamp.system.own_pilots import OwnPilots
from unfolded_gamp.system.pilots import PILOT_FAMILIES
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.system.simulator import Simulator
from unfolded_gamp.training.provenance import provenance_of

# Not the run's seed, so that runs with several seeds can be compared on the same draws.
PILOT_SEED = 0
STEPS = 150
# A step's entries of X. Small cells get many windows, and a large network the fewest.
_STEP_ENTRIES, _FEWEST_WINDOWS, _MOST_WINDOWS = 200_000, 2, 12


def has_fixed_pilots(simulator: Simulator) -> bool:
    """Whether all its deployments share them."""
    scenario = simulator.scenario
    given = simulator.recording is not None or isinstance(scenario.pilots, OwnPilots)
    return given or simulator.one_site or scenario.pilot_seed is not None


def with_pilots_for(detector: TiedBaseline, simulator: Simulator) -> Simulator:
    """With the detector's pilots, or with one draw of the family's if it has none yet. Fixed ones stay as they are."""
    if not detector.is_tied:
        return simulator if has_fixed_pilots(simulator) else _changed(simulator, pilot_seed=PILOT_SEED)
    pilots = simulator.deployment("train").pilots
    reason = detector.other_pilots(*pilots.shape)
    advice = "give the scenario that it was trained on, or train it on this one"
    if has_fixed_pilots(simulator) or pilots.shape != detector.pilots.shape:
        require(detector.has_pilots(pilots), f"{reason}; {advice}")
        return simulator
    trained_on = provenance_of(detector).get("settings", {}).get("scenario", {})
    family, seed = trained_on.get("pilots"), trained_on.get("pilot_seed")
    if family not in PILOT_FAMILIES or trained_on.get("recording"):
        family, seed = Scenario.pilots, None
    require(
        simulator.scenario.pilots == family, f"{reason}, from scenario.pilots={simulator.scenario.pilots}; {advice}"
    )
    # The seed also gives back each pilot's norm.
    if seed is not None and detector.has_pilots(
        (seeded := _changed(simulator, pilot_seed=seed)).deployment("train").pilots
    ):
        return seeded
    return _changed(simulator, pilots=OwnPilots.of(detector.pilots))


def _changed(simulator: Simulator, **changes: Any) -> Simulator:
    return replace(simulator, scenario=replace(simulator.scenario, **changes))


def pilots_line(name: str, simulator: Simulator) -> str:
    """For the user, once `with_pilots_for` has changed the ``simulator``."""
    scenario = simulator.scenario
    which = "its checkpoint" if scenario.pilot_seed is None else f"scenario.pilot_seed={scenario.pilot_seed}"
    sizes = f"L={scenario.pilot_length}, N={simulator.n_users}"
    return f"{name} is tied to its pilots, so all draws use those of {which} ({sizes})."


def training_defaults(simulator: Simulator, frames: int, *, has_channels: bool) -> dict[str, Any]:
    """Of the ``training`` group. A window has so many ``frames``."""
    deployment = simulator.deployment("train")
    entries = frames * deployment.n_users * deployment.n_aps * deployment.antennas
    windows = min(max(_STEP_ENTRIES // entries, _FEWEST_WINDOWS), _MOST_WINDOWS)
    defaults = {"batch_size": windows, "validation_windows": 2 * windows, "validate_every": 30, "learning_rate": 0.03}
    return defaults | ({"loss": "both"} if has_channels else {})
