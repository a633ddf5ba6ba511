"""The scale of the gains: one number of dB that brings them all into the unit of the samples."""

import math
from dataclasses import replace

import numpy as np
import torch

from unfolded_gamp.diagnostics.examination import SHORTEST_PILOTS, Context, Examination
from unfolded_gamp.errors import require
from unfolded_gamp.layout.network import Network
from unfolded_gamp.learning.base import Knowledge, LearningContext
from unfolded_gamp.learning.options import LEARN
from unfolded_gamp.learning.statistics import with_first_guesses
from unfolded_gamp.system.recording import Recording

_MOST_APS = 7


def with_gain_scale(known: Knowledge, context: LearningContext) -> Knowledge:
    """With ``gain_scale_db``, as it is given or learned, added to every gain."""
    scale_db, learned = context.options.gain_scale_db, known.learned
    if scale_db == LEARN:
        scale_db = estimate_scale(known.recording, context)
        learned = learned | {"gain_scale_db": scale_db}
    if not scale_db:
        return replace(known, learned=learned)
    recording = known.recording.scale_gains(10 ** (float(scale_db) / 10))
    return replace(known, recording=recording, learned=learned, gain_scale_db=float(scale_db))


def estimate_scale(recording: Recording, context: LearningContext) -> float:
    """The dB to add to every gain, from the energies of the users that stand out at up to 7 APs.

    It needs neither the noise level nor p_active, unless no user stands out and only the power is left to go by.
    """
    length = len(recording.pilots)
    require(length >= SHORTEST_PILOTS, f"gain_scale_db=learn needs {SHORTEST_PILOTS} pilot symbols, not {length}")
    sample = context.sample_for("gain_scale_db")
    received, numbers = sample.frames[0].numpy(), sample.numbers.ravel().tolist()
    deployment = with_first_guesses(recording, received).deployment(context.device, context.options.strongest_aps)
    live = np.flatnonzero(received.any((0, 2, 3)) & (np.array(deployment.links.counts) > 0))
    require(len(live), "no AP with links holds a signal, so gain_scale_db cannot be learned")
    aps = live[:: math.ceil(len(live) / _MOST_APS)].tolist()
    network = Network.build(deployment, torch.float64, aps=aps)
    examination = Examination(network.flat, received, numbers, aps, Context(recording.unknowns))
    require(examination.cells, "no AP with links holds a signal, so gain_scale_db cannot be learned")
    return float(examination.scale_db)
