"""The synthetic data that training and validation see."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch

from unfolded_gamp.errors import require
from unfolded_gamp.io.scenarios import load_scenario
from unfolded_gamp.layout.network import Network
from unfolded_gamp.layout.observation import Observation
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.reports.setup import source_notes
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.seeding import derive_seed
from unfolded_gamp.system.simulator import Draw, Simulator

# Autograd triples the operations, and a step has few windows, so fewer and larger blocks repay their padding.
_TRAINING_BLOCK_ENTRIES = 1_200_000
# Fewer frames show no timer.
FEWEST_TRAFFIC_FRAMES = 48
# The frames of a traffic model's trials, and their number, which no window's reaches.
_LONG_FRAMES, _LONG_TRIAL = {"train": 256, "validation": 128}, 2**29


@dataclass
class Ranges:
    """Bounds between which each deployment's settings are drawn, log-uniformly. None keeps the scenario's value.

    Attributes:
        scenarios: names, one of which gives each deployment its other settings. By default the run's scenario does.
        snr_db: of ``scenario.snr_db``, which is drawn uniformly in dB.
    """

    antennas: list[float] | None = None
    users_per_cell: list[float] | None = None
    pilots_per_user: list[float] | None = None
    p_active: list[float] | None = None
    scenarios: list[str] | None = None
    snr_db: list[float] | None = None

    @property
    def bounds(self) -> dict[str, list[float]]:
        """Those that are drawn log-uniformly."""
        names = ("antennas", "users_per_cell", "pilots_per_user", "p_active")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    @property
    def varies_sizes(self) -> bool:
        return bool(self.scenarios or self.bounds.keys() - {"p_active"})

    @property
    def varies_pilots(self) -> bool:
        return bool(self.users_per_cell or self.pilots_per_user or self.scenarios)

    def __post_init__(self) -> None:
        require(
            self.bounds or self.scenarios or self.snr_db is not None, "ranges is empty; give bounds, or leave it out"
        )
        for name, bounds in self.bounds.items():
            valid = _is_interval(bounds) and bounds[0] > 0
            require(valid, f"ranges.{name} must be [lowest, highest], both positive; got {bounds}")
            setattr(self, name, np.asarray(bounds).tolist())
        if self.snr_db is not None:
            valid = _is_interval(self.snr_db) and max(map(abs, self.snr_db)) <= 300
            require(valid, f"ranges.snr_db must be [lowest, highest], within ±300 dB; got {self.snr_db}")
            self.snr_db = np.asarray(self.snr_db).tolist()

    def settings(self) -> dict[str, Any]:
        """As plain data. Without a range of SNRs, it is what the releases before those recorded."""
        return {name: value for name, value in vars(self).items() if name != "snr_db" or value is not None}

    def apply(self, simulator: Simulator, split: str, index: int) -> Simulator:
        require(
            simulator.recording is None or not (self.bounds or self.scenarios),
            "ranges cannot vary a network that comes from a recording, apart from its snr_db",
        )
        random = np.random.default_rng(derive_seed(simulator.seed, split, "scenario", index))
        drawn: dict[str, Any] = {name: math.exp(random.uniform(*np.log(each))) for name, each in self.bounds.items()}
        scenario = load_scenario(str(random.choice(self.scenarios))) if self.scenarios else simulator.scenario
        if "pilots_per_user" in drawn:
            users = drawn.get("users_per_cell", scenario.users_per_cell)
            drawn["pilot_length"] = max(round(users * drawn.pop("pilots_per_user")), 1)
        drawn |= {name: round(drawn[name]) for name in ("antennas", "users_per_cell") if name in drawn}
        if self.snr_db is not None:
            drawn["snr_db"] = float(random.uniform(self.snr_db[0], self.snr_db[1]))
        return replace(simulator, scenario=replace(scenario, **drawn))


def _is_interval(bounds: Any) -> bool:
    pair = isinstance(bounds, Sequence | np.ndarray) and len(bounds) == 2
    return pair and all(isinstance(each, Real) and math.isfinite(each) for each in bounds) and bounds[0] <= bounds[1]


class LongTrial(NamedTuple):
    """Consecutive frames for a traffic model: ``received`` is [T, U, L, M], and ``activity``, if known, [T, N]."""

    network: Network
    received: torch.Tensor
    activity: torch.Tensor | None


class DrawSource:
    """Windows by number. Nothing here has a position to save, so a resumed run sees what an unbroken one does.

    Attributes:
        knows_drift: the networks have the channels' true correlation along the pilot, and the largest delay.
        digest: of the user's data that the draws depend on, if any. A resumed run must have the same.
        labelled: the draws have their true activity, without which the layers cannot be trained.
        is_drawn: the samples come from the simulator.
    """

    knows_drift = True
    labelled = True
    is_drawn = True

    def __init__(self, simulator: Simulator, frames: int, dtype: torch.dtype, ranges: Ranges | None) -> None:
        self.simulator, self.frames, self.dtype, self.ranges = simulator.without_data(), frames, dtype, ranges
        self.digest = getattr(simulator.scenario.pilots, "digest", None)
        if simulator.log is not None:
            self.digest = (self.digest or "") + simulator.log.digest
        self._latest: dict[tuple[str, int], tuple[Simulator, Deployment, Network]] = {}

    def simulator_for(self, split: str, deployment_index: int) -> Simulator:
        return self.simulator if self.ranges is None else self.ranges.apply(self.simulator, split, deployment_index)

    def draw(self, split: str, deployment_index: int, trials: range) -> tuple[Deployment, Network, Draw]:
        key = (split, deployment_index)
        if (built := self._latest.get(key)) is None:
            self._latest = {}
            simulator = self.simulator_for(*key)
            deployment = simulator.deployment(*key)
            deployment = simulator.told_the_drift(deployment) if self.knows_drift else deployment
            built = (simulator, deployment, training_network(deployment, split, self.dtype))
            self._latest[key] = built
        simulator, deployment, network = built
        return deployment, network, simulator.trials(as_drawn(deployment), split, trials, self.frames)

    def first_window(self, fronthaul: Fronthaul) -> tuple[Network, Observation]:
        """Of the validation, as a detector sees it."""
        # A copy, or the source would keep this network when it moves to its rank's process and device.
        _, network, draw = copy(self).draw("validation", 0, range(1))
        network = fronthaul.detection_network(network)
        return network, fronthaul.observe(network, draw.received)

    @property
    def has_one_stack(self) -> bool:
        """All its networks are of one size, and so of one regime."""
        return self.ranges is None or not self.ranges.varies_sizes

    @property
    def has_own_traffic(self) -> bool:
        """Whether its activity may be other than Markov."""
        return self.simulator.scenario.traffic != "markov"

    def traffic_obstacle(self) -> str | None:
        """Why no traffic model can be trained on it, if none can."""
        frames = self._long_frames("train")
        if frames < FEWEST_TRAFFIC_FRAMES:
            return f"that needs {FEWEST_TRAFFIC_FRAMES} frames to train on, and there are {frames}"
        return None

    def _long_frames(self, split: str) -> int:
        most = self.simulator.most_frames(split)
        return _LONG_FRAMES[split] if most is None else min(most, _LONG_FRAMES[split])

    def long_trial(self, split: str) -> LongTrial:
        """In the first deployment of ``train`` or ``validation``."""
        simulator = self.simulator_for(split, 0)
        deployment = simulator.told_the_drift(simulator.deployment(split, 0))
        frames, received, activity = self._long_frames(split), [], []
        for draw in simulator.long_trial(as_drawn(deployment), split, _LONG_TRIAL, frames):
            received.append(draw.received)
            activity.append(draw.activity)
        return LongTrial(Network.build(deployment, self.dtype), torch.stack(received), torch.stack(activity))

    def describe(self) -> list[str]:
        """For the user, where the samples come from."""
        return source_notes(self.simulator)


def as_drawn(deployment: Deployment) -> Deployment:
    """Without what the detector was told. A simulator that changes a told copy would still draw from its source."""
    return deployment.source or deployment


def training_network(deployment: Deployment, split: str, dtype: torch.dtype) -> Network:
    entries = _TRAINING_BLOCK_ENTRIES if split == "train" and deployment.device.type == "cpu" else None
    return Network.build(deployment, dtype, block_entries=entries)
