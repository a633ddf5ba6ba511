"""The lines that tell a user which network a command simulates."""

from unfolded_gamp.system.own_pilots import OwnPilots
from unfolded_gamp.system.simulator import Simulator


def snr_text(simulator: Simulator) -> str:
    if simulator.recording is not None:
        whose = " for the median user"
    else:
        whose = "" if simulator.scenario.equal_gains else " at r0"
    return f"SNR {simulator.snr_db:.1f} dB{whose}"


def sizes_text(n_users: int, n_aps: int) -> str:
    return f"{n_users:,} users, 1 AP" if n_aps == 1 else f"{n_users:,} users, {n_aps} APs"


def network_line(simulator: Simulator) -> str:
    """Sizes and SNR."""
    deployment = simulator.deployment()
    return (
        f"{sizes_text(deployment.n_users, deployment.n_aps)}, L={deployment.pilot_length}, M={deployment.antennas}, "
        f"{len(deployment.links):,} links, {snr_text(simulator)}"
    )


def source_notes(simulator: Simulator) -> list[str]:
    """What is taken from the user's files, and what is not."""
    scenario, recording = simulator.scenario, simulator.recording
    if isinstance(scenario.pilots, OwnPilots):
        return [f"Pilots: {scenario.pilots.file or 'your array'}, each scaled to unit norm"]
    if recording is None:
        return []
    drifts = recording.pilot_correlation is not None or recording.max_delay
    kept = "pilots, gains and drift" if drifts else "pilots and gains"
    return [
        f"Activity, channels and noise are drawn anew, with the {kept} of {scenario.recording or 'the recording'}.",
        "Its own samples and activity are neither trained on nor scored: train input=FILE and detect do that.",
    ]
