"""What the model lacks shows in the residual y - A·x̂: late devices, drift along the pilot, and impulses.

These tests use the residual's direction and not its size, so no learned noise level or p_active can hide a fault.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from unfolded_gamp.layout.network import Network
from unfolded_gamp.receiver.drift.screening import screen
from unfolded_gamp.receiver.fit.figures import Excerpt, Measurement, span, surprise
from unfolded_gamp.receiver.fit.findings import Finding
from unfolded_gamp.receiver.fit.pursuit import Cell

# An AP's strongest links and the longest delay that are tried. Their product bounds the cost.
_TRIED_LINKS, _TRIED_DELAY = 512, 16
# The most that one observation adds to a test, in nats, so that no single one decides.
_MOST_NATS = 15.0
# By `Context.drift`. Under ``auto`` and ``learn`` the job has already looked for drift.
_DRIFT_ADVICE = {
    "none": "give drift=auto",
    "ignored": "this detector cannot model that, so give detector=robust drift=auto",
    "stream": "learn it with `unfolded-gamp survey drift=auto`, and build the stream's network from that survey",
}


def drift(network: Network, excerpt: Excerpt, setting: str, unusual: bool) -> Iterator[Finding]:
    """The test that ``drift=auto`` makes, where nothing else has made it."""
    if setting not in _DRIFT_ADVICE or network.pilot_correlation is not None or excerpt.result is None:
        return
    ramp = screen(network, torch.from_numpy(excerpt.received)[None], excerpt.result)
    # A ramp turns one structured pilot into another. A true one also makes the figures ``unusual``.
    if ramp == 0 or (ramp and unusual and network.white_pilots):
        yield Finding(
            "frequency",
            "strong users' phases drift along their pilots, as with frequency offsets, timing errors or delay "
            f"spread; {_DRIFT_ADVICE[setting]}",
        )


def late_devices(seen: Measurement, cells: Sequence[Cell], modelled: int, setting: str) -> Iterator[Finding]:
    """Pilots that match the residual when delayed by more than ``modelled`` symbols.

    A random pilot's energy within the residual's span is Beta distributed. Structured pilots match by accident, but as
    often when advanced.
    """
    length = seen.residual.shape[3]
    delays = range(modelled + 1, min(length // 3, modelled + _TRIED_DELAY) + 1)
    late, early = sums = np.zeros((2, len(delays)))
    for cell in cells:
        basis, pilots = span(seen.residual_of(cell)).conj().astype(np.complex64), cell.pilots[:, :_TRIED_LINKS]
        if np.median(abs((pilots[1:] * pilots[:-1].conj()).sum(0))) > 0.75:
            return  # a delayed tone is the same tone
        rank, links, rows = basis.shape[1], pilots.shape[1], basis.reshape(-1, length)
        for place, delay in enumerate(delays):
            for side, products in enumerate((rows[:, delay:] @ pilots[:-delay], rows[:, :-delay] @ pilots[delay:])):
                shares = np.square(abs(products)).reshape(-1, rank, links).sum(1)
                shares /= (shares.mean(1, keepdims=True) * length / rank).clip(1)  # what coloured pilots all have
                # By chance one link in a frame passes ln(links), and by one nat on average. Small shares cannot.
                nats = surprise(shares[shares > 1.5 * rank / length], rank, length) - np.log(links)
                sums[side, place] += nats.clip(0, _MOST_NATS).sum()
    fits = sum(len(cell.frames) for cell in cells)
    # For random pilots each sum has the mean ``fits`` and the variance 2·fits. Others scatter as much more as they add.
    chance = early.max(initial=0)
    found = np.flatnonzero(late > chance + (4 * fits**0.5 + 10) * max(chance / (fits + 5), 1))
    if len(found):
        delay = delays[found[-1]]
        yield Finding(
            "delay",
            f"some devices start up to {delay} whole symbol{'s' * (delay > 1)} late; correct the symbol timing, or "
            f"give {'detector=robust ' * (setting == 'ignored')}max_delay={delay}",
        )


def impulses(seen: Measurement, cells: Sequence[Cell]) -> Iterator[Finding]:
    """One symbol holds more of a frame's residual than Gaussian noise gives it, and four times the median."""
    nats: list[float] = []
    for cell in cells:
        residual, length = seen.residual_of(cell), len(cell.pilots)
        # What is left of a sparse pilot is an impulse too. This kurtosis is 2 for Gaussian and on-off pilots.
        if length * np.mean(np.sum(abs(cell.pilots[:, :_TRIED_LINKS]) ** 4, 0)) > 3:
            return
        powers = np.square(abs(residual)).sum(1).clip(1e-300)
        # How many antennas count as independent, from how alike the symbols' directions are.
        directions = residual / np.sqrt(powers)[:, None]
        alike = np.square(abs(directions @ directions.conj().swapaxes(1, 2))).sum((1, 2)) - length
        antennas = 1 / (alike / (length * (length - 1))).clip(1 / residual.shape[1], 1)
        peaks = surprise(powers.max(1) / powers.sum(1), antennas, length * antennas) - np.log(length)
        nats.extend(peaks.clip(0, _MOST_NATS) * (powers.max(1) > 4 * np.median(powers, 1)))
    # Under the model their mean is at most 1, and no single frame passes this.
    if sum(nats) > 2 * len(nats) + 1.25 * _MOST_NATS:
        yield Finding(
            "impulses",
            "the noise is impulsive, or heavy-tailed: a few symbols hold far more of it than the rest. The detector "
            "takes it for Gaussian, so expect false alarms and overconfident LLRs",
        )
