"""Invented activity, and evidence of it from a scalar Gaussian channel: all that the shipped model is trained on.

A cell is a random mix of timers, bursts, independent reports and alarms. No detector runs, and no real log is used.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from unfolded_gamp.model.activity.base import Users
from unfolded_gamp.system.activity import MarkovChain


class InventedCell(NamedTuple):
    """``activity`` and ``evidence`` are [T, N]."""

    activity: Tensor
    evidence: Tensor
    users: Users


def _log_uniform(random: Generator, low: float, high: float, size: Any = None) -> Any:
    """One number, or an array of that ``size``."""
    return np.exp(random.uniform(np.log(low), np.log(high), size))


def _timers(random: Generator, frames: int, users: int) -> np.ndarray:
    """Periods of 2 to 160 frames, a few for all or one each, with jitter, wander and lost reports."""
    shortest = _log_uniform(random, 2, 30)
    kinds = random.integers(1, 6) if random.random() < 0.5 else users
    periods = _log_uniform(random, shortest, min(shortest * _log_uniform(random, 2, 30), 160), kinds)
    if random.random() < 0.4:
        periods = periods.round()
    period = random.choice(periods, users)
    steps = np.arange(-1, int(frames / period.min()) + 2)[:, None]
    jitter = random.choice([0, _log_uniform(random, 0.05, 1.0), _log_uniform(random, 0.005, 0.08)], p=[0.25, 0.5, 0.25])
    wander = random.choice([0, _log_uniform(random, 0.002, 0.1)], p=[0.6, 0.4])
    times = (steps + random.random(users)) * period
    times += (wander * period * random.normal(size=times.shape)).cumsum(0)
    times += random.normal(size=times.shape) * jitter * (period if jitter < 0.08 else 1)
    lost = random.random(times.shape) < random.uniform(0, 1, users) * random.choice([0, 0.1, 0.4, 0.9])
    sent, user = np.nonzero((times >= 0) & (times < frames) & ~lost)
    activity = np.zeros((frames, users), bool)
    activity[times[sent, user].astype(int), user] = True
    if random.random() < 0.15:
        activity[1:] |= activity[:-1] & (random.random((frames - 1, users)) < random.uniform(0.2, 1))  # repeats
    return activity


def _rates(random: Generator, users: int, highest: float = 0.25) -> np.ndarray:
    spread = random.choice([0, random.uniform(0.2, 1.8)])
    return (_log_uniform(random, 0.004, highest) * np.exp(spread * random.normal(size=users))).clip(1e-4, 0.5)


def _bursts(random: Generator, frames: int, users: int) -> np.ndarray:
    p_active, p_stay = _rates(random, users), 1 - _log_uniform(random, 0.02, 0.7)
    p_start, draws = p_active * (1 - p_stay) / (1 - p_active), random.random((frames, users))
    activity = draws < p_active
    for frame in range(1, frames):
        activity[frame] = draws[frame] < np.where(activity[frame - 1], p_stay, p_start)
    return activity


def _independent(random: Generator, frames: int, users: int) -> np.ndarray:
    """In some cells the load rises and falls for all."""
    load = np.ones(frames)
    if random.random() < 0.25:
        knots = np.exp(random.uniform(0.5, 2) * random.normal(size=random.integers(3, 12)))
        load = np.interp(np.linspace(0, len(knots) - 1, frames), np.arange(len(knots)), knots)
    return random.random((frames, users)) < (load / load.mean())[:, None] * _rates(random, users)


def _alarms(random: Generator, frames: int, users: int) -> np.ndarray:
    """Events wake the users near them, at once or a little later. They happen anywhere, or at a few places."""
    share, wakes = _log_uniform(random, 0.015, 0.25), random.uniform(0.3, 1)
    count = random.poisson(frames * _log_uniform(random, 0.01, 0.1) / (share * wakes))
    places = random.random((count + 1 if random.random() < 0.6 else int(2 / share), 2))
    distances = np.square(random.random((users, 2)) - random.choice(places, count)[:, None]).sum(2) * np.pi / share
    near = distances < 1 if random.random() < 0.5 else np.exp(-distances)
    event, user = np.nonzero(random.random((count, users)) < wakes * near)
    delays = random.geometric(random.choice([1, random.uniform(0.3, 0.9)], p=[0.7, 0.3]), len(event)) - 1
    activity = random.random((frames, users)) < _log_uniform(random, 0.001, 0.02)
    activity[(random.integers(0, frames, count)[event] + delays) % frames, user] = True
    return activity


_KINDS: list[Callable[[Generator, int, int], np.ndarray]] = [_timers, _bursts, _independent, _alarms]
_KIND_SHARES = [0.5, 0.14, 0.16, 0.2]


def _activity(random: Generator, frames: int, users: int) -> np.ndarray:
    count = random.choice([1, 2, 3], p=[0.5, 0.3, 0.2])
    sizes = 1 + random.multinomial(users - count, random.dirichlet(np.full(count, 2)))
    groups = [_KINDS[random.choice(len(_KINDS), p=_KIND_SHARES)](random, frames, size) for size in sizes]
    activity = np.concatenate(groups, 1)
    if random.random() < 0.3:
        activity |= random.random((frames, users)) < _log_uniform(random, 0.0005, 0.02)  # stray reports
    if random.random() < 0.3:
        # Devices come and go.
        first, last = np.sort(random.uniform(-frames, 2 * frames, (2, users)), 0)
        activity &= (first < np.arange(frames)[:, None]) & (np.arange(frames)[:, None] < last)
    return activity[:, random.permutation(users)]


def _evidence(random: Generator, activity: np.ndarray) -> np.ndarray:
    """Of M looks at CN(0, 1 + snr) or CN(0, 1). Each user has its own SNR, and some frames are worse or missing."""
    (frames, users), antennas = activity.shape, random.choice([1, 2, 4, 8])
    snr_db = random.uniform(8, 20) - 7 * np.log10(antennas) + random.uniform(0, 9) * random.uniform(-1, 1, users)
    snr = 10 ** ((snr_db + random.uniform(0, 2) * random.normal(size=(frames, 1))) / 10)
    power = random.gamma(antennas, size=activity.shape) * (1 + snr * activity)
    present = random.random((frames, 1)) >= random.choice([0, 0.05], p=[0.9, 0.1])
    return present * (power * snr / (1 + snr) - antennas * np.log1p(snr))


def _chain(random: Generator, activity: np.ndarray) -> MarkovChain:
    """The chain that fits best, or now and then one that was stated wrongly."""
    p_active = (activity.sum() + 1) / (activity.size + 20)
    p_stay = ((activity[1:] & activity[:-1]).sum() + p_active) / (activity[:-1].sum() + 1)
    if random.random() < 0.15:
        p_active, p_stay = p_active * _log_uniform(random, 0.4, 2.5), random.choice([p_stay, random.uniform(0, 0.95)])
    return MarkovChain.steady(min(p_active, 0.5), min(p_stay, 0.99)).to(torch.device("cpu"), torch.float32)


def invent_cell(seed: int) -> InventedCell:
    random = np.random.default_rng(seed)
    frames = int(_log_uniform(random, 4, 100) if random.random() < 0.3 else random.uniform(100, 640))
    users = int(_log_uniform(random, 40, 500))
    activity = _activity(random, frames, users)
    if random.random() < 0.1:
        change = random.integers(frames)
        activity[change:] = _activity(random, frames, users)[change:]
    evidence = torch.from_numpy(_evidence(random, activity)).float()
    return InventedCell(
        torch.from_numpy(activity), evidence, Users(_chain(random, activity), torch.zeros(users, dtype=torch.int64), 1)
    )
