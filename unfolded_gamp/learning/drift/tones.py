"""Sparse pilots whose tones fade alone, so that C is the identity.

A few tones that lie far apart in the band each meet a channel of their own. No sum of gentle ramps describes that, and
a fit cannot find it from the users that constant channels detect, most of whom are wrong. So the identity gets a
detection of its own, and is kept if that explains the signals better.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from unfolded_gamp.diagnostics.explanation import log_joint
from unfolded_gamp.diagnostics.ramps import are_sparse
from unfolded_gamp.layout.network import Network
from unfolded_gamp.learning.drift.search import FirstLook, detect_sample
from unfolded_gamp.learning.sample import Sample
from unfolded_gamp.system.recording import Recording
from unfolded_gamp.system.selectivity import LONGEST_PILOTS


def may_fade_alone(recording: Recording, first: FirstLook, lay_out: Callable[[Recording], Network]) -> bool:
    """The pilots are sparse, and even the users that constant channels find are likelier under the identity."""
    length = len(recording.pilots)
    if length > LONGEST_PILOTS or not are_sparse(recording.pilots):
        return False
    alone = lay_out(replace(recording, pilot_correlation=np.eye(length, dtype=complex)))
    frames = first.frames
    return log_joint(alone, frames, first.detection) > log_joint(first.network, frames, first.detection)


def identity_if_likelier(
    correlation: np.ndarray | None, first: FirstLook, length: int, network_for: Callable[[np.ndarray, Sample], Network]
) -> np.ndarray | None:
    """Or else the ``correlation``, for which None is constant channels. Each is judged with its own detection."""
    identity, sample = np.eye(length, dtype=complex), first.sample
    rival = first.network if correlation is None else network_for(correlation, sample)

    def explained(network: Network) -> float:
        return log_joint(network, first.frames, detect_sample(first.model, network, sample))

    return identity if explained(network_for(identity, sample)) > explained(rival) else correlation
