"""Recordings of timers and other traffic, drawn with NumPy alone."""

import numpy as np

import unfolded_gamp as ug


def timers(random, frames, users, periods=(7.3, 11, 16.5)):
    period = random.choice(periods, users)
    times = (np.arange(frames)[:, None] + random.random(users)) * period + 0.1 * random.normal(size=(frames, users))
    activity = np.zeros((frames, users), bool)
    report, user = np.nonzero((times >= 0) & (times < frames))
    activity[times[report, user].astype(int), user] = True
    return activity


def chain(random, frames, users, p_active=0.1, p_stay=0.9):
    activity = random.random((frames, users)) < p_active
    for frame in range(1, frames):
        p_next = np.where(activity[frame - 1], p_stay, p_active * (1 - p_stay) / (1 - p_active))
        activity[frame] = random.random(users) < p_next
    return activity


def heard(random, activity, p_stay=None, aps=1, length=20, antennas=2):
    """At an SNR that leaves the chain many errors. It states the activity's own mean, and ``p_stay``."""
    frames, users = activity.shape

    def gaussian(*shape):
        return (random.normal(size=shape) + 1j * random.normal(size=shape)) / np.sqrt(2)

    pilots, gains = gaussian(length, users) / np.sqrt(length), 10 ** random.uniform(0.7, 1.8, (users, aps)) / aps
    channels = gaussian(frames, users, aps, antennas) * np.sqrt(gains)[..., None] * activity[..., None, None]
    received = np.einsum("ln,tnum->tulm", pilots, channels) + gaussian(frames, aps, length, antennas)
    if p_stay is None:
        p_stay = ((activity[1:] & activity[:-1]).sum() + 1) / activity[:-1].sum()
    return ug.Recording(pilots, received, gains, 1.0, activity.mean(), p_stay, activity=activity)


def timer_recording(seed=0, frames=96, users=80, **sizes):
    random = np.random.default_rng(seed)
    return heard(random, timers(random, frames, users), **sizes)


def errors(recording, *arguments, **options):
    return int((ug.detect(recording, *arguments, **options).active != recording.activity).sum())
