"""A recording's decisions and estimates against the truth that it holds."""

from collections.abc import Iterator
from itertools import islice, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_gamp.errors import warn
from unfolded_gamp.scoring import metrics
from unfolded_gamp.scoring.equal_error import EDGES, count_between, equal_error_rate
from unfolded_gamp.scoring.intervals import independent_frames
from unfolded_gamp.scoring.packets import count_packets
from unfolded_gamp.system.deployment import Deployment
from unfolded_gamp.system.recording import Frames, Recording


class Scorer:
    """Takes the frames in order, as they are decided, and keeps a few numbers for each."""

    def __init__(self, recording: Recording, deployment: Deployment) -> None:
        self._deployment, self._labels = deployment, recording.activity
        self._activity = None if recording.activity is None else iter(recording.activity)
        self._bits = None if recording.bits is None else iter(recording.bits)
        self._channels = recording.true_channels(deployment.links)
        self._parts: list[dict[str, Tensor]] = []
        self._histogram = np.zeros((2, len(EDGES) + 1), np.int64)
        if recording.link_channels is not None and self._channels is None:
            warn("link_channels does not match the links in coverage, so the estimates are not scored")

    def add(self, active: Tensor, estimates: Tensor, margin: Tensor, bit_llr: Tensor | None = None) -> None:
        """The next frames.

        Args:
            active, margin: [1, frames, N], the decisions, and the LLRs over the threshold.
            estimates: [1, frames, E, M].
            bit_llr: [1, frames, N, bits], where the data were decoded.
        """
        frames = active.shape[1]
        scores: dict[str, Tensor] = {}
        if self._activity is not None:
            activity = self._next(self._activity, frames)
            scores |= metrics.count_decisions(active, activity)
            self._histogram += count_between(margin, activity).cpu().numpy()
            if bit_llr is not None and self._bits is not None:
                scores |= count_packets(active, bit_llr, activity=activity, bits=self._next(self._bits, frames))
        elif bit_llr is not None and self._bits is not None and not self._parts:
            warn("the recording has bits but no activity, which says whose were sent, so the packets are not scored")
        # Of several ranks, only the first has every link's estimates.
        if self._channels is not None and estimates.shape[2] == len(self._deployment.links):
            scores |= metrics.measure_estimates(self._deployment, estimates, self._next(self._channels, frames))
        self._parts.append(scores)

    def summary(self) -> dict[str, Any]:
        """As `metrics.summarise_recording`. Empty without truth."""
        by_frame = {}
        for name in self._parts[0]:
            by_frame[name] = torch.cat([part[name][0] for part in self._parts]).cpu().numpy()
        chain = self._deployment.chain
        stated = (chain.p_stay - chain.p_start).mean().item()
        measured = 0.0 if self._labels is None else _memory_of(self._labels)
        memory = max(stated, measured)
        summary = metrics.summarise_recording(by_frame, memory)
        if self._labels is not None:
            frames = len(by_frame["actives"])
            summary |= equal_error_rate(self._histogram[None], independent_frames(frames, memory) / frames)
        return summary

    def _next(self, truth: Iterator[np.ndarray], frames: int) -> Tensor:
        return torch.from_numpy(np.stack(list(islice(truth, frames))))[None].to(self._deployment.device)


def _memory_of(activity: Frames) -> float:
    """The correlation of the true activity between neighbouring frames, in case p_stay understates it."""
    stayed = active = total = 0
    for previous, frame in pairwise(activity):
        stayed += (frame & previous).sum()
        active += previous.sum()
        total += frame.size
    if not 0 < active < total:
        return 0.0
    p_active, p_stay = active / total, stayed / active
    return float((p_stay - p_active) / (1 - p_active))
