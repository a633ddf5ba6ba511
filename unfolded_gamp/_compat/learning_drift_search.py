"""The function of 65aea0d that learns the drift."""

import numpy as np
import torch

from unfolded_gamp.hardware import CPU
from unfolded_gamp.learning.base import Knowledge, LearningContext
from unfolded_gamp.learning.drift.summary import Drift
from unfolded_gamp.learning.options import LearningOptions
from unfolded_gamp.learning.table import learn
from unfolded_gamp.system.recording import Recording


def learn_drift(
    recording: Recording,
    mode: str = "auto",
    device: torch.device = CPU,
    dtype: str | torch.dtype = torch.float32,
    strongest_aps: int | None = None,
) -> np.ndarray | None:
    options = LearningOptions(drift=mode, strongest_aps=strongest_aps)
    context = LearningContext(recording.received, options, device, dtype)
    return learn(Knowledge(recording), context).recording.pilot_correlation
