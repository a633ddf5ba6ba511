"""The setting ``top``: deciding by rank, as papers do that know how many users are active."""

from collections.abc import Iterator
from itertools import repeat
from numbers import Integral

from unfolded_gamp.errors import require
from unfolded_gamp.system.recording import Recording

# Each frame's true number.
KNOWN = "known"


def require_top(top: int | str | None, **thresholds: float | None) -> None:
    """``thresholds`` are the settings that it would replace."""
    if top is None:
        return
    is_count = isinstance(top, Integral) and not isinstance(top, bool) and int(top) > 0
    require(is_count or top == KNOWN, f"top must be a number of users from 1 on, or {KNOWN}; got {top}")
    for name, value in thresholds.items():
        require(value is None, f"give top or {name}, not both")


def require_top_fits(top: int | str | None, n_users: int, has_truth: bool = True) -> None:
    require(has_truth or top != KNOWN, f"top={KNOWN} needs the recording's activity; give a number instead")
    if top not in (None, KNOWN):
        require(int(top or 0) <= n_users, f"top={top} is more than the network's {n_users:,} users")


def counts_by_frame(top: int | str | None, recording: Recording) -> Iterator[int] | None:
    if top is None:
        return None
    if top != KNOWN:
        return repeat(int(top))
    assert recording.activity is not None
    return (int(frame.sum()) for frame in recording.activity)
