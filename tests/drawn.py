"""Recordings drawn in NumPy, in noise units, with faults that the simulator does not have."""

import numpy as np

import unfolded_gamp as ug
from unfolded_gamp.learning.base import Knowledge, LearningContext
from unfolded_gamp.learning.options import LearningOptions
from unfolded_gamp.learning.table import learn


def gaussian(random, *shape):
    return (random.normal(size=shape) + 1j * random.normal(size=shape)) / np.sqrt(2)


def random_pilots(length, users):
    return gaussian(np.random.default_rng(length), length, users) / np.sqrt(length)


def preambles(length, zone, users=24, first_root=1):
    """Zadoff-Chu sequences on subcarriers: cyclic shifts ``zone`` apart, root after root."""
    n, (roots, shifts) = np.arange(length)[:, None], np.divmod(np.arange(users), length // zone)
    return np.exp(1j * np.pi * (2 * n * shifts * zone - (first_root + roots) * n * (n + 1)) / length) / np.sqrt(length)


def draw(pilots, gains, load, antennas=2, aps=1, ramps=(0, 0), drifts_from=0, true_gains=None, seed=0):
    """``load`` is each frame's p_active. Each active user has a phase ramp within ``ramps``, in cycles per pilot."""
    random, (length, users) = np.random.default_rng(seed), pilots.shape
    gains = np.broadcast_to(gains, (users, aps)).astype(float)
    amplitudes = np.sqrt(gains if true_gains is None else true_gains)
    activity = random.random((len(load), users)) < np.array(load)[:, None]
    received = gaussian(random, len(load), aps, length, antennas)
    for frame, active in enumerate(activity):
        cycles = random.uniform(*ramps, active.sum()) * (frame >= drifts_from)
        sent = pilots[:, active] * np.exp(2j * np.pi * np.outer(np.arange(length), cycles) / length)
        channels = gaussian(random, active.sum(), aps, antennas) * amplitudes[active, :, None]
        received[frame] += np.einsum("ln,num->ulm", sent, channels)
    return ug.Recording(pilots, received, gains, 1.0, np.mean(load), np.mean(load), activity=activity)


def errors(result):
    return result.scores["edr_counts"][0]


def learned(recording, **options):
    """The recording with all that `detect` would learn of it."""
    return learn(Knowledge(recording), LearningContext(recording.received, LearningOptions(**options))).recording
