"""The simulate command's work, and state evolution, from Python."""

from collections.abc import Mapping
from itertools import islice
from pathlib import Path
from typing import Any

import torch

from unfolded_gamp.api.files import prepared
from unfolded_gamp.errors import counted, require_at_least, require_choice, warn
from unfolded_gamp.evaluation.state_evolution import Prediction, evolve
from unfolded_gamp.hardware import require_memory, resolve_dtype, standard_arithmetic
from unfolded_gamp.io.recordings import save_recording
from unfolded_gamp.io.scenarios import as_simulator
from unfolded_gamp.io.writers import ARRAY_SUFFIXES, Spool, require_room
from unfolded_gamp.keywords import checked
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.windows import Window
from unfolded_gamp.system.own_pilots import OwnPilots
from unfolded_gamp.system.recording import DATA_KEYS, Recording
from unfolded_gamp.system.scenario import Scenario
from unfolded_gamp.system.seeding import host_generator
from unfolded_gamp.system.simulator import Simulator

_DENSE_TRUTH_BYTES = 256e6


@checked([Scenario])
@standard_arithmetic()
def simulate(
    scenario: Simulator | Scenario | Mapping[str, Any] | str = "small",
    frames: int = 20,
    *,
    output: Any = None,
    channels: str = "auto",
    names: Mapping[str, Any] | None = None,
    axes: Mapping[str, Any] | None = None,
    seed: int = 0,
    device: str | torch.device = "auto",
    dtype: str | torch.dtype = "float32",
    **changes: Any,
) -> Recording:
    """A recording with its truth, in watts. ``changes`` are fields of `Scenario`; see `record` for ``channels``.

    ``dtype`` is the detectors' precision, so it does not change the draws.
    """
    resolve_dtype(dtype)
    simulator = as_simulator(scenario, seed, device, names=names, axes=axes, **changes)
    paths = prepared(output, ARRAY_SUFFIXES, scenario_files(simulator.scenario))
    recording = record(simulator, frames, channels)
    for path in paths:
        save_recording(path, recording)
    return recording


def scenario_files(scenario: Scenario) -> dict[str, str | None]:
    """By setting, the files that an output must not replace."""
    pilots = scenario.pilots.file if isinstance(scenario.pilots, OwnPilots) else None
    return {
        "scenario.recording": scenario.recording,
        "scenario.pilots": pilots,
        "scenario.traffic": scenario.log_file,
        "the survey": scenario.survey,
    }


@standard_arithmetic()
def record(simulator: Simulator, frames: int, channels: str = "auto", destination: Path | None = None) -> Recording:
    """Draw a recording from a split that training and evaluation never use.

    A log of traffic plays from its start, as far as it goes.

    Args:
        channels: the true channels to keep: ``dense``, ``links``, ``none``, or ``auto`` for dense up to 256 MB.
        destination: the file that it is meant for. The frames then wait on that disk, not in memory.
    """
    require_at_least("frames", frames, 1)
    require_choice("channels", channels, ("auto", "dense", "links", "none"))
    most = simulator.most_frames("recording")
    if most is not None and frames > most:
        length = counted(most, "frame")
        warn(f"the log in scenario.traffic lasts for {length}, so the recording has those, not {frames:,}")
        frames = most
    deployment = simulator.deployment("recording")
    per_pair = frames * deployment.antennas * deployment.sample_dtype.itemsize
    sizes = {"received": per_pair * deployment.n_aps * deployment.pilot_length, "activity": frames * deployment.n_users}
    dense = per_pair * deployment.n_users * deployment.n_aps
    if channels == "dense" or (channels == "auto" and dense <= _DENSE_TRUTH_BYTES):
        sizes["channels"] = dense
    elif channels != "none":
        sizes["link_channels"] = per_pair * len(deployment.links)
    if simulator.sends_data and (payload := deployment.payload) is not None:
        sizes["data"] = per_pair * deployment.n_aps * payload.n_samples
        sizes["bits"] = frames * deployment.n_users * payload.n_bits
    total = sum(sizes.values())
    require_memory(2 * total / (frames if destination else 1), f"a recording of {frames:,} frames")
    if destination:
        require_room(destination, f"a recording of {frames:,} frames", total)
    folder = destination.parent if destination else None
    stores: dict[str, Any] = {name: Spool(folder) for name in sizes}
    for draw in islice(simulator.frames(deployment, "recording", 0, dense="channels" in sizes), frames):
        for name in stores.keys() & DATA_KEYS:
            if getattr(draw, name) is None:  # as from a subclass's own frames
                del stores[name]
        for name, store in stores.items():
            store.extend(getattr(draw, name)[None].cpu().numpy())
    arrays = stores if destination else {name: store.mapped() for name, store in stores.items()}
    return Recording.of_deployment(deployment, **arrays)


@checked([Scenario], window=Window, fronthaul=Fronthaul)
@standard_arithmetic()
def predict(
    scenario: Scenario | str = "paper",
    *,
    window: Window | None = None,
    fronthaul: Fronthaul | None = None,
    iterations: int = 50,
    seed: int = 0,
    device: str | torch.device = "auto",
    **changes: Any,
) -> Prediction:
    """State evolution on one deployment: EDR and MSE by iteration, with no pilot matrix formed."""
    simulator = as_simulator(scenario, seed, device, **changes).without_data()
    generator = host_generator(simulator.device, seed, "test", "evolution", 0)
    return evolve(simulator.deployment(), generator, window or Window(), fronthaul or Fronthaul(), iterations)
