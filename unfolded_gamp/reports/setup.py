"""The lines that tell a user which network a command simulates."""

from unfolded_gamp.detectors.base import Detector
from unfolded_gamp.detectors.saved_parts import parts_of
from unfolded_gamp.errors import counted
from unfolded_gamp.learning.site.result import SiteModel
from unfolded_gamp.model.activity.neural import NeuralTraffic
from unfolded_gamp.parts import is_built_in
from unfolded_gamp.system.own_pilots import OwnPilots
from unfolded_gamp.system.simulator import Simulator
from unfolded_gamp.system.traffic.burst import BURST_S, Burst
from unfolded_gamp.system.traffic.log import FramedLog
from unfolded_gamp.system.traffic.replay import count_copies


def snr_text(simulator: Simulator) -> str:
    if simulator.recording is not None:
        whose = " for the median user"
    else:
        whose = "" if simulator.scenario.equal_gains else " at r0"
    return f"SNR {simulator.snr_db:.1f} dB{whose}"


def sizes_text(n_users: int, n_aps: int) -> str:
    return f"{counted(n_users, 'user')}, {counted(n_aps, 'AP')}"


def network_line(simulator: Simulator) -> str:
    """Sizes and SNR."""
    deployment = simulator.deployment()
    return (
        f"{sizes_text(deployment.n_users, deployment.n_aps)}, L={deployment.pilot_length}, M={deployment.antennas}, "
        f"{counted(len(deployment.links), 'link')}, {snr_text(simulator)}"
    )


def source_notes(simulator: Simulator, recorded: bool = False) -> list[str]:
    """What is taken from the user's files, and any traffic but the paper's. ``recorded`` is for one recording."""
    notes = _network_notes(simulator)
    if simulator.scenario.traffic != "markov":
        notes.append(f"Traffic: {_traffic_text(simulator, recorded)}")
    return notes


def _traffic_text(simulator: Simulator, recorded: bool) -> str:
    scenario = simulator.scenario
    if (log := simulator.framed_log) is not None:
        return _log_text(simulator, log, recorded)
    if scenario.traffic == "periodic":
        jitter = f"{scenario.timer_jitter:g} {'frame' if scenario.timer_jitter == 1 else 'frames'}"
        return f"timers, with a jitter of {jitter} and {100 * scenario.timer_loss:g}% lost"
    if scenario.traffic == "alarms":
        near = counted(scenario.alarm_neighbours, "nearest user")
        return f"alarms, which each wake {100 * scenario.alarm_wake:g}% of the {near}"
    frames = counted(Burst(simulator.n_users, scenario.frame_s).frames, "frame")
    start = "from the start of one" if recorded else "with trials that begin anywhere in one"
    return f"bursts of 3GPP TR 37.868, in which each device reports once in {BURST_S:g} s ({frames}), {start}"


def _log_text(simulator: Simulator, log: FramedLog, recorded: bool) -> str:
    scenario, n_users = simulator.scenario, simulator.n_users
    devices, frames = counted(log.n_devices, "device"), counted(log.n_frames, "frame")
    parts = [f"{scenario.traffic}, {devices} over {frames} of {scenario.frame_s:g} s"]
    if n_users < log.n_devices:
        parts.append(f"The users play a random {n_users:,} of them")
    elif n_users > log.n_devices:
        parts.append(f"Up to {count_copies(log, n_users)} of the {n_users:,} users play each, some frames apart")
    if recorded:
        most = simulator.most_frames("recording") or log.n_frames
        parts.append(f"It plays from its start, for at most {counted(most, 'frame')}")
    else:
        train, validation, test = (len(log.stretch(split)) for split in ("train", "validation", "test"))
        parts.append(
            f"Training has the first {counted(train, 'frame')}, validation the next {validation:,}, "
            f"test the last {test:,}"
        )
        parts.append("Trials share their stretch, so intervals hold for that stretch alone")
    return ". ".join(parts) + "."


def _network_notes(simulator: Simulator) -> list[str]:
    scenario, recording = simulator.scenario, simulator.recording
    if isinstance(scenario.pilots, OwnPilots):
        return [f"Pilots: {scenario.pilots.file or 'your array'}, each scaled to unit norm"]
    if recording is None:
        return []
    drifts = recording.pilot_correlation is not None or recording.max_delay
    kept = "pilots, gains and drift" if drifts else "pilots and gains"
    drawn = "Activity, channels and noise" if scenario.log_file is None else "Channels and noise"
    return [
        f"{drawn} are drawn anew, with the {kept} of {scenario.recording or 'the recording'}.",
        "Its own samples and activity are neither trained on nor scored: train input=FILE and detect do that.",
    ]


def site_notes(site: SiteModel, simulator: Simulator) -> list[str]:
    """What a learned model changes in a comparison."""
    notes = [*site.lines(), "A detector named NAME+stated runs without it."]
    if simulator.recording is None:
        notes.append("All trials are new draws in the deployment that simulate records.")
    else:
        notes.append("The draws follow the model, so its detectors know more than they would of the real site.")
    if isinstance(site.model.traffic, NeuralTraffic) and simulator.scenario.traffic == "markov":
        notes.append("Activity is a Markov chain here, so the model's traffic finds no pattern; see scenario.traffic.")
    return notes


def model_line(detector: Detector) -> str:
    """What it assumes in place of the paper's model, if anything. Our own traffic models have their own line."""
    parts = {role: part for role, part in parts_of(detector).items() if role != "activity" or not is_built_in(part)}
    return f"Model: {', '.join(f'{role} {type(part).__name__}' for role, part in parts.items())}" if parts else ""
