"""The released functions that learn from a recording."""

import torch

from unfolded_gamp.hardware import CPU
from unfolded_gamp.learning.base import Knowledge, LearningContext
from unfolded_gamp.learning.options import LearningOptions
from unfolded_gamp.learning.scale import estimate_scale
from unfolded_gamp.learning.statistics import with_statistics
from unfolded_gamp.system.recording import Recording


def learn_statistics(
    recording: Recording,
    device: torch.device = CPU,
    dtype: str | torch.dtype = torch.float32,
    strongest_aps: int | None = None,
) -> Recording:
    context = LearningContext(recording.received, LearningOptions(strongest_aps=strongest_aps), device, dtype)
    return with_statistics(Knowledge(recording), context).recording


def learn_gain_scale(recording: Recording, device: torch.device = CPU, strongest_aps: int | None = None) -> float:
    options = LearningOptions(strongest_aps=strongest_aps)
    return estimate_scale(recording, LearningContext(recording.received, options, device))
