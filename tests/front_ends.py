"""What a receiver's front end does to the samples of a recording in noise units."""

from dataclasses import replace

import numpy as np
from drawn import draw, gaussian, random_pilots


def cell(length=44, users=200, antennas=4, frames=12, aps=1, **options):
    """Gains of 10 to 26 dB, with 5% of the users active."""
    gains = 10 ** np.random.default_rng(1).uniform(1, 2.6, (users, aps))
    return draw(random_pilots(length, users), gains, [0.05] * frames, antennas=antennas, aps=aps, **options)


def with_impulses(recording, rate=0.08, level_db=30, shared=False):
    random, shape = np.random.default_rng(2), recording.received.shape
    hit = random.random((*shape[:-1], 1) if shared else shape) < rate
    return replace(recording, received=recording.received + 10 ** (level_db / 20) * gaussian(random, *shape) * hit)


def clipped(recording, level=0.9):
    """At this ``level`` times the rms of I and Q."""
    samples = recording.received
    limit = level * np.sqrt(np.mean(np.abs(samples) ** 2) / 2)
    return replace(recording, received=samples.real.clip(-limit, limit) + 1j * samples.imag.clip(-limit, limit))


def padded(recording, lengths):
    """The frames take these ``lengths`` in turn."""
    samples = recording.received.copy()
    for number, frame in enumerate(samples):
        frame[:, lengths[number % len(lengths)] :] = 0
    return replace(recording, received=samples)
