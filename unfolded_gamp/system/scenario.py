"""The settings of a simulated network."""

import math
from copy import deepcopy
from dataclasses import dataclass, fields
from numbers import Integral
from os import PathLike, fspath
from typing import Any

import numpy as np

from unfolded_gamp.errors import require, require_at_least, require_choice, require_positive
from unfolded_gamp.system.activity import ACTIVITY_MODELS, MarkovChain
from unfolded_gamp.system.own_pilots import OwnPilots
from unfolded_gamp.system.payload import modulation_named
from unfolded_gamp.system.traffic.burst import BURST_S

# Any other ``traffic`` is the file of a log.
TRAFFIC_KINDS = ("markov", "periodic", "alarms", "burst")
LOG_FIELDS = ("log_time", "log_device", "log_dates")
STEADY_FIELDS = ("steady_share", "steady_users")
FRONT_END_FIELDS = ("impulse_rate", "impulse_db", "impulses_shared", "clip_level", "shortest_pilot")
DATA_FIELDS = ("data_symbols", "spreading_length", "modulation")
# Described only when on, so that Monte Carlo batches stored before they existed keep their names.
_LATER_FIELDS = (
    "angular_spread_deg",
    "channel_memory",
    "random_phase",
    "known_covariances",
    "survey",
    "snr_db",
    "equal_gains",
    "traffic",
    "frame_s",
    "timer_jitter",
    "timer_loss",
    "alarm_neighbours",
    "alarm_wake",
    *LOG_FIELDS,
    *STEADY_FIELDS,
    *FRONT_END_FIELDS,
    "pilot_seed",
    *DATA_FIELDS,
)
_DRIFT_FIELDS = ("frequency_offset", "timing_offset", "delay_spread", "max_delay")


@dataclass
class Scenario:
    """The defaults are the paper's Section VI. conf/scenario/paper.yaml and docs/configuration.md explain them.

    ``pilots`` is a family's name, a file, or an array [L, N]. Own pilots set ``pilot_length``, and with
    ``equal_gains`` also ``users_per_cell``. A family's are drawn for each deployment, or once from ``pilot_seed``.
    ``traffic`` is one of `TRAFFIC_KINDS`, or a log's file. ``data_symbols`` follow the pilot, by default unspread and
    in QPSK. A recording's own data stand for whichever of `DATA_FIELDS` are unset.
    """

    name: str = "custom"
    tiers: int = 3
    users_per_cell: int = 1000
    pilot_length: int = 300
    antennas: int = 1
    p_active: Any = 0.1
    p_stay: Any = 0.9

    r0_m: float = 500 * math.sqrt(3)
    min_distance_m: float = 10.0
    coverage: str = "radius"
    coverage_radius: float = 2.5
    strongest_aps: int = 4

    transmit_power_dbm: float = 13.0
    noise_density_dbm_hz: float = -174.0
    bandwidth_hz: float = 1e7
    path_loss_1km_db: float = 128.1
    path_loss_slope_db: float = 37.6
    pilot_energy: str = "per_symbol"

    pilots: Any = "gaussian"
    bursts: str = "markov"
    shadowing_db: float = 0.0
    gain_error_db: float = 0.0
    antenna_correlation: float = 0.0
    rician_k: float = 0.0

    sites: str | None = None
    users: str | None = None
    recording: str | None = None
    encoding: str | None = None
    decimal: str | None = None

    angular_spread_deg: float | None = None
    channel_memory: float = 0.0
    random_phase: bool = False
    frequency_offset: float = 0.0
    known_covariances: bool = False
    survey: str | None = None

    timing_offset: float = 0.0
    delay_spread: float = 0.0
    max_delay: int = 0

    snr_db: float | None = None
    equal_gains: bool = False

    traffic: str = "markov"
    frame_s: float = 1.0
    timer_jitter: float = 0.2
    timer_loss: float = 0.05
    alarm_neighbours: int = 20
    alarm_wake: float = 0.8
    log_time: str | None = None
    log_device: str | None = None
    log_dates: str | None = None

    steady_share: float = 0.0
    steady_users: float = 1.0

    impulse_rate: float = 0.0
    impulse_db: float = 25.0
    impulses_shared: bool = False
    clip_level: float | None = None
    shortest_pilot: int | None = None

    pilot_seed: int | None = None

    data_symbols: int = 0
    spreading_length: int | None = None
    modulation: str | None = None

    def __post_init__(self) -> None:
        self._take_own_pilots()
        for name in ("tiers", "users_per_cell", "pilot_length", "antennas", "strongest_aps"):
            require_at_least(f"scenario.{name}", getattr(self, name), 1)
        for name in ("r0_m", "min_distance_m", "coverage_radius", "bandwidth_hz"):
            require_positive(f"scenario.{name}", getattr(self, name))
        for name in ("shadowing_db", "gain_error_db", "rician_k", "path_loss_slope_db", *_DRIFT_FIELDS):
            require_at_least(f"scenario.{name}", getattr(self, name), 0)
        for name in ("transmit_power_dbm", "noise_density_dbm_hz", "path_loss_1km_db", "snr_db"):
            value = getattr(self, name) or 0
            require(abs(value) <= 300, f"scenario.{name} must lie within ±300 dB, got {value}")
        require(
            self.min_distance_m < self.r0_m,
            f"scenario.min_distance_m={self.min_distance_m:g} must be below scenario.r0_m={self.r0_m:g}",
        )
        require(
            0 <= self.antenna_correlation < 1,
            f"scenario.antenna_correlation must lie in [0, 1), got {self.antenna_correlation}",
        )
        if self.angular_spread_deg is not None:
            require_at_least("scenario.angular_spread_deg", self.angular_spread_deg, 0)
        require(0 <= self.channel_memory <= 1, f"scenario.channel_memory must lie in [0, 1], got {self.channel_memory}")
        require(isinstance(self.max_delay, Integral), f"scenario.max_delay counts whole symbols, got {self.max_delay}")
        require_choice("scenario.coverage", self.coverage, ("radius", "adjacent", "strongest"))
        require_choice("scenario.pilot_energy", self.pilot_energy, ("per_symbol", "unit"))
        require_choice("scenario.bursts", self.bursts, ACTIVITY_MODELS)
        if self.name in ("sites", "recording"):
            require(getattr(self, self.name), f"scenario={self.name} needs scenario.{self.name}=FILE")
        if self.equal_gains:
            require(self.tiers == 1, f"a cell of equal gains has one AP, so scenario.tiers={self.tiers} must be 1")
            require(
                self.sites is None and self.recording is None,
                "a cell of equal gains has no sites and no recording; use scenario=sites or scenario=recording",
            )
        require(self.survey is None or self.recording, "survey=FILE needs scenario=recording scenario.recording=FILE")
        # A recording may supply the probabilities.
        if self.recording is None:
            require(self.p_active is not None, "scenario.p_active is not set")
            require(self.p_stay is not None, "scenario.p_stay is not set")
            MarkovChain.steady(self.p_active, self.p_stay)
        self._check_traffic()
        self._check_steady_part()
        self._check_front_end()
        self._check_data()
        if self.pilot_seed is not None:
            valid = isinstance(self.pilot_seed, Integral) and self.pilot_seed >= 0
            require(valid, f"scenario.pilot_seed must be a whole number from 0, got {self.pilot_seed}")

    def _check_steady_part(self) -> None:
        for name in STEADY_FIELDS:
            require(0 <= getattr(self, name) <= 1, f"scenario.{name} must lie in [0, 1], got {getattr(self, name)}")
        require(
            not self.steady_share or self.channel_memory < 1,
            "scenario.channel_memory=1 already keeps the whole channel, so leave scenario.steady_share at 0; "
            "scenario.random_phase=true gives it a new phase in each frame",
        )

    def _check_front_end(self) -> None:
        require(0 <= self.impulse_rate < 1, f"scenario.impulse_rate must lie in [0, 1), got {self.impulse_rate}")
        require(0 <= self.impulse_db <= 100, f"scenario.impulse_db must lie in [0, 100] dB, got {self.impulse_db}")
        if self.clip_level is not None:
            require_positive("scenario.clip_level", self.clip_level)
        if self.shortest_pilot is not None:
            require_at_least("scenario.shortest_pilot", self.shortest_pilot, 1)
            require(
                isinstance(self.shortest_pilot, Integral),
                f"scenario.shortest_pilot counts symbols, got {self.shortest_pilot}",
            )

    def _check_data(self) -> None:
        length = 1 if self.spreading_length is None else self.spreading_length
        for name, value, least in (("data_symbols", self.data_symbols, 0), ("spreading_length", length, 1)):
            valid = isinstance(value, Integral) and not isinstance(value, bool) and value >= least
            require(valid, f"scenario.{name} must be a whole number from {least}, got {value}")
        if self.modulation is not None:
            self.modulation = modulation_named(self.modulation, "scenario.modulation")
        require(
            not (self.data_symbols and self.max_delay),
            "scenario.data_symbols and scenario.max_delay exclude each other: a late device's symbols would overlap "
            "the next ones of the others, which is not simulated",
        )

    def _check_traffic(self) -> None:
        require(
            isinstance(self.traffic, str | PathLike),
            f"scenario.traffic must be a log's file or one of: {', '.join(TRAFFIC_KINDS)}; got {self.traffic!r}",
        )
        self.traffic = fspath(self.traffic)
        require_at_least("scenario.frame_s", self.frame_s, 1e-6)
        require_at_least("scenario.timer_jitter", self.timer_jitter, 0)
        require(0 <= self.timer_loss < 1, f"scenario.timer_loss must lie in [0, 1), got {self.timer_loss}")
        require_at_least("scenario.alarm_neighbours", self.alarm_neighbours, 1)
        require(
            isinstance(self.alarm_neighbours, Integral),
            f"scenario.alarm_neighbours counts users, got {self.alarm_neighbours}",
        )
        require(0 < self.alarm_wake <= 1, f"scenario.alarm_wake must lie in (0, 1], got {self.alarm_wake}")
        if self.log_dates is not None:
            require_choice("scenario.log_dates", self.log_dates, ("day_first", "month_first"))
        if self.traffic == "burst":
            require(
                self.frame_s <= BURST_S / 2,
                f"a burst lasts {BURST_S:g} s, so scenario.frame_s={self.frame_s:g} must be at most {BURST_S / 2:g}",
            )
        if self.traffic in ("periodic", "alarms"):
            require(
                np.size(self.p_active) == 1,
                f"scenario.traffic={self.traffic} takes one scenario.p_active, the mean of all users",
            )

    def _take_own_pilots(self) -> None:
        if isinstance(self.pilots, str | PathLike):
            self.pilots = fspath(self.pilots)
            return
        if not isinstance(self.pilots, OwnPilots):
            self.pilots = OwnPilots.of(self.pilots)
        self.pilot_length, n_users = self.pilots.matrix.shape
        if self.equal_gains:
            self.users_per_cell = n_users

    def settings(self) -> dict[str, Any]:
        """Every field as plain data. Own pilots go by their file's name."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return deepcopy(values | {"pilots": str(self.pilots)})

    def describe(self) -> dict[str, Any]:
        """`settings`, without the newer ones that are off."""
        off = [name for name in _LATER_FIELDS + _DRIFT_FIELDS if getattr(self, name) == getattr(Scenario, name)]
        return {name: value for name, value in self.settings().items() if name not in off}

    @property
    def departures(self) -> tuple[str, ...]:
        """The options that take the draws away from the paper's model. A random phase alone changes nothing."""
        names = ["traffic", "bursts", "gain_error_db", "rician_k", "channel_memory", *_DRIFT_FIELDS]
        names += ["steady_share", "impulse_rate", "clip_level", "shortest_pilot"]
        if self.antennas > 1:
            names += ["antenna_correlation", "angular_spread_deg"]
        if self.recording:
            names.append("shadowing_db")
        elif self.pilots != "qpsk":
            names.append("pilots")
        return tuple(name for name in names if getattr(self, name) != getattr(Scenario, name))

    @property
    def log_file(self) -> str | None:
        """The log that ``traffic`` names, if any."""
        return None if self.traffic in TRAFFIC_KINDS else self.traffic

    @property
    def drifts(self) -> bool:
        """Whether an option makes channels vary along the pilot, or devices late."""
        return any(getattr(self, name) for name in _DRIFT_FIELDS)

    @property
    def is_directional(self) -> bool:
        """Whether an option correlates an AP's antennas."""
        return self.angular_spread_deg is not None or self.antenna_correlation > 0 or self.rician_k > 0

    @property
    def noise_variance(self) -> float:
        """Watts per received sample."""
        if self.snr_db is not None:
            return self.gain_at_r0 / self.pilot_length / 10 ** (self.snr_db / 10)
        return 10 ** (self.noise_density_dbm_hz / 10 - 3) * self.bandwidth_hz

    @property
    def gain_at_r0(self) -> float:
        """As `gain_at_1km`. Each of a pilot's L symbols carries 1/L of it."""
        return self.gain_at_1km * (self.r0_m / 1000) ** (-self.path_loss_slope_db / 10)

    @property
    def gain_at_1km(self) -> float:
        """Variance of an active user's entry of X at 1 km, in watts, for unit-norm pilots."""
        symbols = self.pilot_length if self.pilot_energy == "per_symbol" else 1
        return symbols * 10 ** ((self.transmit_power_dbm - self.path_loss_1km_db) / 10 - 3)
