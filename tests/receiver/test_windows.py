import itertools

import pytest

from unfolded_gamp import (
    Window,
)

pytestmark = pytest.mark.quick
WINDOWS = [
    Window(size, step, offset)
    for size, step, offset in itertools.product(range(1, 6), repeat=3)
    if step + offset <= size
]


def test_every_frame_is_decided_once_inside_its_window():
    for window, frames in itertools.product(WINDOWS, range(1, 14)):
        placements = list(window.placements(frames))
        assert [t for p in placements for t in range(p.first, p.last)] == list(range(frames))
        for p in placements:
            assert p.start <= p.first < p.last <= p.stop == p.start + min(window.size, frames) <= frames


def test_mean_latency_is_the_mean_wait():
    for window in WINDOWS:
        middle = list(window.placements(40))[3]
        waits = [middle.stop - 1 - frame for frame in range(middle.first, middle.last)]
        assert window.mean_latency == sum(waits) / len(waits)
