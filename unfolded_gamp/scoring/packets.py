"""Packets and their bits against the truth.

A packet is lost if it was sent, and was missed or has a wrong bit. It is invented if it was declared and not sent.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from torch import Tensor

COUNTS = ("lost_packets", "found_bits", "wrong_bits", "wrong_bits_squared")


class Rate(NamedTuple):
    """Errors and their chances, [trials] each. An error comes in a ``group`` of so many."""

    counts: np.ndarray
    totals: np.ndarray
    group: float = 1.0


def count_packets(active: Tensor, bit_llr: Tensor, *, activity: Tensor, bits: Tensor) -> dict[str, Tensor]:
    """`COUNTS` by frame, [B, T], from decisions and truth, [B, T, N] and [B, T, N, bits]."""
    found = active & activity
    wrong = ((bit_llr > 0) != bits).sum(-1) * found
    return {
        "lost_packets": activity.sum(-1) - (found & (wrong == 0)).sum(-1),
        "found_bits": found.sum(-1) * bits.shape[-1],
        "wrong_bits": wrong.sum(-1),
        "wrong_bits_squared": wrong.square().sum(-1),
    }


def packet_rates(sums: Mapping[str, np.ndarray]) -> dict[str, Rate]:
    """From each trial's `COUNTS` and counts of decisions: of the packets sent, of those declared, of the bits found."""
    found = sums["actives"] - sums["misses"]
    # Wrong bits gather in the few packets that fail, and the worst may not have been seen yet. So one packet of random
    # bits is counted with those that were.
    random = sums["found_bits"].sum() / found.sum() / 2 if found.any() else 1.0
    group = (sums["wrong_bits_squared"].sum() + random**2) / (sums["wrong_bits"].sum() + random)
    return {
        "lost_packet_rate": Rate(sums["lost_packets"], sums["actives"]),
        "invented_packet_rate": Rate(sums["false_alarms"], found + sums["false_alarms"]),
        "bit_error_rate": Rate(sums["wrong_bits"], sums["found_bits"], max(float(group), 1.0)),
    }
