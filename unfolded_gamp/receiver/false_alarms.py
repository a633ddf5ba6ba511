"""The false-alarm rate at every threshold, counted in constant memory over recordings of any length."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.errors import require, warn
from unfolded_gamp.layout.network import Network
from unfolded_gamp.receiver.receiver import Progress, Receiver
from unfolded_gamp.system.simulator import Draw

# A rarer false alarm needs more than 13 million decisions.
LOWEST_RATE = 7.5e-6
# False alarms come in bursts, so it takes about this many to know their rate to 10%.
_ALARMS = 300
# Bins are even in asinh(LLR - threshold): 0.0005 wide near the threshold, and they reach beyond a million.
_BIN, _BINS_A_SIDE = 5e-4, 30_000
# Trials run side by side until they hold this many frames.
_MOST_FRAMES_AT_ONCE = 1536


def require_rate(rate: float) -> None:
    require(0 < rate < 1, f"false_alarm must lie strictly between 0 and 1, got {rate}")
    require(rate >= LOWEST_RATE, f"false_alarm={rate:g} is too rare to calibrate; the lowest is {LOWEST_RATE:g}")


def warn_if_far_below(rate: float, reached: float) -> None:
    if reached < rate / 2:
        warn(f"many users share one LLR, so the nearest false-alarm rate below {rate:g} is {reached:.2g}")


class FalseAlarms:
    """A histogram of the inactive users' LLRs, less the detector's threshold. A shift is added to that threshold."""

    def __init__(self) -> None:
        self._counts = torch.zeros(2 * _BINS_A_SIDE + 1, dtype=torch.float64, device="cpu")

    def add(self, part: Detection, inactive: Tensor) -> None:
        """``inactive``, [B, T, N], is the truth, or how probable it is."""
        margins = (part.llr - part.threshold).double()
        if part.heard is not None:
            margins = margins.masked_fill(~part.heard, -math.inf)
        bins = (margins.asinh() / _BIN).ceil().clamp(-_BINS_A_SIDE, _BINS_A_SIDE).long() + _BINS_A_SIDE
        self._counts.index_add_(0, bins.flatten().cpu(), inactive.flatten().cpu().double())

    def add_expected(self, part: Detection) -> None:
        """With the detector's own posteriors in place of the truth."""
        self.add(part, (-part.llr.double()).sigmoid())

    @property
    def is_empty(self) -> bool:
        """No threshold gives a false alarm. The lowest bin holds the users that no AP has heard."""
        return not self._counts[1:].any()

    def rate_at(self, shift: float) -> float:
        return float(self._rates()[round(math.asinh(shift) / _BIN) + _BINS_A_SIDE])

    def shift_for(self, rate: float) -> float:
        """The lowest that gives no more than ``rate``."""
        return math.sinh((int((self._rates() > rate).sum()) - _BINS_A_SIDE) * _BIN)

    def _rates(self) -> Tensor:
        """At each bin's upper edge. Summed from the top, so that the smallest rates are not rounded away."""
        from_bin = self._counts.flip(0).cumsum(0).flip(0)
        return torch.cat([from_bin[1:], from_bin.new_zeros(1)]) / from_bin[0]


def count_trials(rate: float, network: Network, frames: int) -> int:
    """How many trials of so many ``frames`` it takes to measure ``rate``."""
    idle = 1 - network.chain.p_active.mean().item()
    return max(math.ceil(_ALARMS / (rate * idle * network.n_users * frames)), 2)


def count_false_alarms(
    receiver: Receiver,
    network: Network,
    draw: Callable[[int], Iterator[Draw]],
    *,
    trials: int,
    frames: int,
    antennas: int,
    progress: Progress = lambda frames: None,
) -> tuple[FalseAlarms, FalseAlarms]:
    """In simulated trials: the true false alarms, and those that the posteriors expect.

    Args:
        draw: gives a trial's ``frames`` by its number.
        progress: told of the frames that are detected, in every pass.
    """
    true, expected = FalseAlarms(), FalseAlarms()

    def add(numbers: range) -> None:
        received, activity = _side_by_side([draw(number) for number in numbers])
        position = 0
        for part in receiver.decide(network, received, frames, progress=lambda done: progress(done * len(numbers))):
            end = position + part.llr.shape[1]
            true.add(part, ~activity[:, position:end])
            expected.add_expected(part)
            progress((end - position) * len(numbers))
            position = end

    windows = receiver.batch_size or network.batch_size(receiver.window.size, antennas)
    size = max(min(windows, _MOST_FRAMES_AT_ONCE // frames), 1)
    for first in range(0, trials, size):
        add(range(trials)[first : first + size])
    require(not true.is_empty, "false_alarm cannot be met, since every user is active in every frame; give threshold")
    return true, expected


def _side_by_side(trials: list[Iterator[Draw]]) -> tuple[list[Tensor], Tensor]:
    """Each frame's samples, [B, U, L, M], and the activity, [B, T, N]. The channels, far larger, are not kept."""
    received, activity = [], []
    for draws in zip(*trials, strict=True):
        received.append(torch.stack([each.received for each in draws]))
        activity.append(torch.stack([each.activity for each in draws]))
    return received, torch.stack(activity, 1)
