"""What a user says about the things that can be learned."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

from unfolded_gamp.errors import require, require_at_least, require_choice
from unfolded_gamp.system.drift import StatedDrift

LEARN = "learn"
DRIFT_MODES = ("auto", LEARN, "none")
GAIN_ERROR_MODES = ("none", LEARN)
# A factor of 1e100 covers any unit, and its square is still a float64.
_MOST_SCALE_DB = 1000


@dataclass(kw_only=True)
class LearningOptions:
    """Choices that a recording leaves open.

    Attributes:
        strongest_aps: cover each user by its K strongest APs, in place of the recording's coverage.
        gain_scale_db: added to every gain, or ``learn``.
        drift: of the channels along the pilot. ``auto`` uses the recording's ``pilot_correlation``, or learns one if
            the signals show drift; ``learn`` always learns one; ``none`` takes the channels for constant.
        timing_offset, frequency_offset, delay_spread: a `StatedDrift`, which wins over the recording's correlation.
        gain_errors: ``learn`` how far the links' powers are from their gains, and allow for it; or ``none``.
        traffic: ``learn`` fits the receiver's traffic model. For the other values, see `choose_traffic`.
        model: ``learn`` tries every part, and keeps those that explain held-out frames better.
        seed: of what is drawn at random while learning.
    """

    strongest_aps: int | None = None
    gain_scale_db: Any = None
    drift: str = "auto"
    timing_offset: Any = None
    frequency_offset: Any = None
    delay_spread: Any = None
    gain_errors: str = "none"
    traffic: Any = "auto"
    model: Any = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.strongest_aps is not None:
            require_at_least("strongest_aps", self.strongest_aps, 1)
        require_choice("drift", self.drift, DRIFT_MODES)
        require_choice("gain_errors", self.gain_errors, GAIN_ERROR_MODES)
        if self.stated_drift.names:
            stated = " and ".join(self.stated_drift.names)
            require(self.drift == "auto", f"give {stated} or drift={self.drift}, not both")
        require(
            _is_valid_scale(self.gain_scale_db),
            f"gain_scale_db={self.gain_scale_db} must be learn, or a number of dB within ±{_MOST_SCALE_DB}",
        )

    @property
    def learns_site(self) -> bool:
        return isinstance(self.model, str) and self.model == LEARN

    @property
    def stated_drift(self) -> StatedDrift:
        return StatedDrift(self.timing_offset, self.frequency_offset, self.delay_spread)


def _is_valid_scale(scale: Any) -> bool:
    if scale is None:
        return True
    if isinstance(scale, str):
        return scale == LEARN
    return isinstance(scale, Real) and not isinstance(scale, bool) and abs(float(scale)) <= _MOST_SCALE_DB
