"""Scores of detections against the truth."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.scoring.equal_error import count_between
from unfolded_gamp.scoring.intervals import burst_size, independent_frames, rate_interval, ratio_half_width
from unfolded_gamp.scoring.packets import Rate, packet_rates
from unfolded_gamp.system.deployment import Deployment

# Thresholds, relative to a detector's own, for the curve of misses against false alarms.
THRESHOLDS = np.arange(-15, 15.01, 0.25)
# From this many independent trials on, their spread alone sets an interval.
_ENOUGH_TRIALS = 4
# A stretch of a recording counts as a trial if it is worth this many independent frames.
_STRETCH_WORTH = 3
# An estimate on its way to diverging can be finite while its square is not. It counts as this, so scores stay finite.
_MOST_ENERGY = 1e38


def count_decisions(active: Tensor, activity: Tensor) -> dict[str, Tensor]:
    """Counts by frame, [B, T], from decisions and truth [B, T, N]."""
    return {
        "misses": (activity & ~active).sum(-1),
        "false_alarms": (active & ~activity).sum(-1),
        "actives": activity.sum(-1),
        "inactives": (~activity).sum(-1),
    }


def measure_estimates(deployment: Deployment, estimates: Tensor, channels: Tensor) -> dict[str, Tensor]:
    """Sums by frame, [B, T], from estimates and truth [B, T, E, M]. Energies are in units of the mean noise."""
    links, noise = deployment.links, deployment.noise_variance
    scale = noise.mean().rsqrt().item()

    def energies(values: Tensor) -> Tensor:
        sums = torch.view_as_real((values * scale).contiguous()).square().sum((-2, -1)).double()
        return sums.nan_to_num(_MOST_ENERGY).clamp(max=_MOST_ENERGY) / values.shape[-1]

    error, energy = energies(estimates - channels), energies(channels)
    live = (energy > 0) & (links.gains > 0)
    per_ap = torch.tensor(links.counts, device=noise.device)
    return {
        "error": error.sum(-1),
        "energy": energy.sum(-1),
        "mse": error @ (noise.mean() / (noise * per_ap)[links.aps]) / (per_ap > 0).sum(),
        "link_error": torch.where(live, error * (noise.mean() / links.gains), 0).sum(-1),
        "live_links": live.sum(-1),
    }


def count_above(margin: Tensor, activity: Tensor) -> Tensor:
    """[2, thresholds]: how many inactive and how many active users have a ``margin`` above each threshold."""
    in_or_above = count_between(margin, activity, THRESHOLDS).flip(1).cumsum(1).flip(1)
    return in_or_above[:, 1:]


def decibels(numerator: float, denominator: float = 1.0) -> float | None:
    """None, not NaN, where there is nothing to compare."""
    return float(10 * np.log10(numerator / denominator)) if numerator > 0 and denominator > 0 else None


def summarise(
    scores: Mapping[str, np.ndarray], clusters: np.ndarray | None = None, worth: float | None = None
) -> dict[str, Any]:
    """Rates with counts and 95% intervals, and NMSE, from arrays [trials, frames]. Missing scores are left out.

    Scores may be means over several detectors, whose counts are then rounded up.
    ``worth`` is how many independent frames all are worth at most. By default one of few trials counts as one frame.
    """
    sums = {name: values.sum(1) for name, values in scores.items() if values.ndim == 2}
    summary: dict[str, Any] = {}
    if "misses" in sums:
        actives, inactives = sums["actives"].sum(), sums["inactives"].sum()
        frames = int(np.count_nonzero(scores["actives"] + scores["inactives"]))
        if worth is None and len(sums["actives"]) < _ENOUGH_TRIALS:
            worth = len(sums["actives"])
        rates = {
            "edr": Rate(sums["misses"] + sums["false_alarms"], sums["actives"] + sums["inactives"]),
            "miss_rate": Rate(sums["misses"], sums["actives"]),
            "false_alarm_rate": Rate(sums["false_alarms"], sums["inactives"]),
            **(packet_rates(sums) if "lost_packets" in sums else {}),
        }
        for name, (counts, totals, group) in rates.items():
            summary[name] = float(counts.sum() / totals.sum()) if totals.sum() else None
            size = totals.sum() / group
            if worth:
                size = burst_size(counts.sum() / group, size, frames, worth, actives, inactives)
            summary[f"{name}_interval"] = list(rate_interval(counts, totals, clusters, size))
            summary[f"{name}_counts"] = [math.ceil(counts.sum() - 1e-6), round(totals.sum())]
    if "error" in sums:
        defined = (scores["energy"] > 0) & (scores["error"] > 0)
        by_frame = 10 * np.log10(np.divide(scores["error"], scores["energy"], np.ones(defined.shape), where=defined))
        half_width = ratio_half_width(by_frame.sum(1), defined.sum(1), clusters)
        summary |= {
            "nmse_db": float(by_frame.sum() / defined.sum()) if defined.any() else None,
            "nmse_db_half_width": half_width if np.isfinite(half_width) else None,
            "nmse_pooled_db": decibels(sums["error"].sum(), sums["energy"].sum()),
            "link_nmse_db": decibels(sums["link_error"].sum(), sums["live_links"].sum()),
            "mse": float(scores["mse"].mean()),
        }
    return summary


def nmse_gap(
    scores: Mapping[str, np.ndarray], reference: Mapping[str, np.ndarray], clusters: np.ndarray | None = None
) -> dict[str, float | None]:
    """The NMSE in dB above that of a ``reference`` on the same draws, and half its 95% interval.

    A few near users set a deployment's NMSE for all detectors alike. That spread cancels here, frame by frame.
    """
    defined = (scores["energy"] > 0) & (scores["error"] > 0) & (reference["error"] > 0)
    by_frame = 10 * np.log10(np.divide(scores["error"], reference["error"], np.ones(defined.shape), where=defined))
    half_width = ratio_half_width(by_frame.sum(1), defined.sum(1), clusters)
    return {
        "nmse_gap_db": float(by_frame.sum() / defined.sum()) if defined.any() else None,
        "nmse_gap_db_half_width": half_width if np.isfinite(half_width) else None,
    }


def summarise_recording(by_frame: Mapping[str, np.ndarray], memory: float) -> dict[str, Any]:
    """`summarise` for consecutive frames, [T] each, whose activity has the correlation ``memory`` between neighbours.

    The trials are stretches that outlast a burst several times, if the recording holds enough of them.
    """
    if not by_frame:
        return {}
    frames = len(next(iter(by_frame.values())))
    worth = independent_frames(frames, memory)
    count = int(worth / _STRETCH_WORTH)
    if count < _ENOUGH_TRIALS:
        count = 1
    size = math.ceil(frames / count)
    padding = -frames % size
    stretches = {name: np.pad(values, (0, padding)).reshape(-1, size) for name, values in by_frame.items()}
    summary = summarise(stretches, worth=worth if count < 2 * _ENOUGH_TRIALS else None)
    if "mse" in by_frame:
        summary["mse"] = float(by_frame["mse"].mean())  # without the padding
    return summary
