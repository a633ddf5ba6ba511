"""Which of a scenario's settings its kind of network cannot apply, and why."""

from unfolded_gamp.errors import counted
from unfolded_gamp.system.own_pilots import OwnPilots
from unfolded_gamp.system.scenario import LOG_FIELDS, Scenario

_POWER = ("transmit_power_dbm", "noise_density_dbm_hz", "bandwidth_hz", "pilot_energy")
_PATH_LOSS = ("r0_m", "path_loss_1km_db", "path_loss_slope_db")


def unused_settings(scenario: Scenario) -> dict[str, str]:
    """By setting, the reason. Of several reasons, the last one here is given."""
    reasons: dict[str, str] = {}

    def add(reason: str, *names: str) -> None:
        reasons.update(dict.fromkeys(names, reason))

    if scenario.coverage != "radius":
        add("it needs scenario.coverage=radius", "coverage_radius")
    if scenario.coverage != "strongest":
        add("it needs scenario.coverage=strongest", "strongest_aps")
    if scenario.sites is None and scenario.log_file is None:
        add("it describes the file in scenario.sites, or a log in scenario.traffic", "encoding", "decimal")
    if not scenario.steady_share:
        add("it needs a scenario.steady_share above 0", "steady_users")
    if not scenario.impulse_rate:
        add("it needs a scenario.impulse_rate above 0", "impulse_db", "impulses_shared")
    if scenario.sites is not None:
        add("scenario.sites places the APs", "tiers")
    if scenario.users is not None:
        add("scenario.users lists the users", "users_per_cell")
        if scenario.coverage == "strongest" and scenario.snr_db is None:
            add("scenario.users places the users, and their strongest APs cover them", "r0_m")
    if scenario.snr_db is not None:
        add(f"scenario.snr_db={scenario.snr_db:g} sets the power over the noise; change that, or set it null", *_POWER)
    if scenario.equal_gains:
        add("one AP covers all users at the same gain", "min_distance_m", "coverage", "coverage_radius")
        add("there is only one AP", "strongest_aps")
        if scenario.snr_db is not None:
            add("scenario.snr_db sets every user's gain", *_PATH_LOSS)
    if isinstance(scenario.pilots, OwnPilots):
        length, n_users = scenario.pilots.matrix.shape
        add(f"the pilots in scenario.pilots have {counted(length, 'symbol')}", "pilot_length")
        add("scenario.pilots gives the pilots, so none are drawn", "pilot_seed")
        if scenario.equal_gains:
            add(f"scenario.pilots has pilots for {counted(n_users, 'user')}", "users_per_cell")
    if scenario.recording is not None:
        add("the recording gives the users and their gains", "tiers", "users_per_cell", "min_distance_m", *_PATH_LOSS)
        add("the recording gives the gains and the noise; change their ratio with scenario.snr_db", *_POWER)
        add("the recording gives the pilots", "pilots", "pilot_seed")
        add(f"the recording's pilots have {counted(scenario.pilot_length, 'symbol')}", "pilot_length")
        add(f"the recording has {counted(scenario.antennas, 'antenna')} at an AP", "antennas")
        add("the recording gives the coverage; only scenario.coverage=strongest replaces it", "coverage_radius")
        if scenario.coverage != "strongest":
            reasons["coverage"] = reasons["coverage_radius"]
    elif not scenario.data_symbols:
        add("it needs a scenario.data_symbols above 0", "spreading_length", "modulation")
    if (scenario.spreading_length or 1) > 1:
        # It also seeds the codes.
        reasons.pop("pilot_seed", None)
    return reasons | _unused_by_traffic(scenario)


def _unused_by_traffic(scenario: Scenario) -> dict[str, str]:
    traffic = scenario.traffic
    reasons: dict[str, str] = {}
    if traffic != "markov":
        reasons |= dict.fromkeys(("p_stay", "bursts"), f"it needs scenario.traffic=markov, not {traffic}")
    if traffic != "periodic":
        reasons |= dict.fromkeys(("timer_jitter", "timer_loss"), "it needs scenario.traffic=periodic")
    if traffic != "alarms":
        reasons |= dict.fromkeys(("alarm_neighbours", "alarm_wake"), "it needs scenario.traffic=alarms")
    if scenario.log_file is not None:
        reasons["p_active"] = "the log in scenario.traffic gives the activity; a longer scenario.frame_s raises it"
        return reasons
    reasons |= dict.fromkeys(LOG_FIELDS, "it describes a log in scenario.traffic")
    if traffic == "burst":
        reasons["p_active"] = "each device reports once in a burst, so the mean activity is scenario.frame_s over 10 s"
    else:
        reasons["frame_s"] = "it needs scenario.traffic=burst or a log; other traffic counts in frames"
    return reasons
