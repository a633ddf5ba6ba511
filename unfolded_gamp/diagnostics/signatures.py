"""Faults with a mark of their own, which neither the model's signals nor a failing detector imitate.

Drift, late devices and impulses show in the residual y - A·x̂. Their tests rest on its direction and not its size, so
no learned noise level or p_active can hide them.
"""

import math
from collections.abc import Iterator, Sequence
from statistics import mode

import numpy as np
import torch
from scipy.special import gammainccinv
from torch import Tensor

from unfolded_gamp.diagnostics.examination import SHORTEST_PILOTS, Context
from unfolded_gamp.diagnostics.figures import Excerpt, Measurement, span, surprise
from unfolded_gamp.diagnostics.findings import Finding, at_aps
from unfolded_gamp.diagnostics.guard import Guard
from unfolded_gamp.diagnostics.pursuit import CellSignals
from unfolded_gamp.diagnostics.ramps import alias_spacing, are_sparse, find_ramps
from unfolded_gamp.diagnostics.screening import screen
from unfolded_gamp.layout.network import Network
from unfolded_gamp.system.activity import MarkovChain

# Unclipped samples never tie with the largest, but those stored with few digits do now and then.
_CLIPPED_SHARE, _FEWEST_CLIPPED = 0.015, 6
# The chance of a spectral line by accident, were every frame to repeat one signal. It is far lower if they differ.
_TONE_CHANCE = 5e-4
# Pilots with this many times the mean power at a frequency, or one with this share of its own there, make lines.
_COLOURED, _TONAL = 2.5, 0.8
# Of the pilots that have lines, this many are tried in a tone's place.
_TRIED_PREAMBLES = 64
# Links this far above the residual are measured well enough to show what their channels do.
_CLEAR = 100.0
# The median change of a link's energy from one frame to the next, as |ln ratio|·√M. Fading gives about 1.
_STATIC_CHANGE, _FEWEST_PAIRS = 0.2, 12
# A stated p_stay is contradicted if another explains each active user better by this many nats, and all by this many.
# Stating 0.9 for a true 0.5 loses 0.9, and 0.6 for 0.9 loses 0.4, which adds few errors.
_STAY_NATS, _STAY_TOTAL = 0.5, 15.0
# An AP's strongest links and the longest delay that are tried. Their product bounds the cost.
_TRIED_LINKS, _TRIED_DELAY = 512, 16
# The most that one observation adds to a test, in nats, so that no single one decides.
_MOST_NATS = 15.0
# Under drift, this share of the symbols at each end of the pilot is not searched for impulses.
_EDGE_SHARE = 1 / 8
# Ramps this many times gentler than the one between two users' pilots are taken for what they seem.
_GENTLE = 16
# By `Context.drift`. Under ``learn``, `learning.drift` has already tried to learn it.
_DRIFT_ADVICE = {
    "auto": "the frames that drift=auto looked at show none, so give frequency_offset, timing_offset or delay_spread",
    "none": "give drift=auto",
    "ignored": "give detector=robust drift=auto, as this detector cannot model that",
    "stream": "learn it with `unfolded-gamp survey drift=auto`, and build the stream's network from that survey",
}
_NO_CONTEXT = Context()


def clipping(seen: Measurement, shares: np.ndarray, context: Context = _NO_CONTEXT) -> Iterator[Finding]:
    values = seen.alive.sum((1, 2)) * seen.samples.shape[3]
    clipped = (shares > _CLIPPED_SHARE) & (2 * shares * values >= _FEWEST_CLIPPED)
    if clipped.any():
        share = np.median(shares[clipped])
        where = at_aps(seen.aps[clipped].tolist(), len(seen.aps))
        one_bit = share > 0.95
        state = "have only 1 bit" if one_bit else f"look clipped or coarsely quantised ({share:.0%} at the limit)"
        what = f"the samples{where} {state}, and the detector takes them for exact"
        advice = (
            "lower the receiver's gain or record more bits. To study quantisation, give exact samples and fronthaul=qf"
        )
        # The model knows a limit on I and Q, and none on the magnitude. Of one bit it makes no better use.
        if one_bit or not (seen.tied_share(abs(seen.samples.view(float)))[clipped] > _CLIPPED_SHARE).any():
            yield Finding("clipping", f"{what}; {advice}")
        else:
            yield context.finding("clipping", what, advice)


def tones(network: Network, excerpt: Excerpt, seen: Measurement) -> Iterator[Finding]:
    """A line in the spectrum of the samples or of the residual, at a frequency that the pilots do not favour."""
    length = seen.samples.shape[3]
    if length < SHORTEST_PILOTS:
        return
    live = seen.alive.any(2, keepdims=True)
    found: dict[int, int] = {}
    for basis in map(span, (seen.samples, seen.residual)):
        shares = np.square(abs(np.fft.fft(basis, 2 * length))).sum(2) / length
        nats = (surprise(shares, basis.shape[2], length) * live).sum(1) / live.sum(1)
        # Frames may repeat one strong user. They count as up to two if their mean is as much smoother than one's.
        spread = np.subtract(*np.quantile(nats, [0.75, 0.25], axis=1, keepdims=True))
        frames = ((0.85 / spread.clip(1e-9)) ** 2).clip(1, live.sum(1).clip(max=2))
        heights = nats * frames / gammainccinv(frames, _TONE_CHANCE / nats.size)
        for row in np.flatnonzero(heights.max(1) > 1):
            ap, peak = int(seen.aps[row]), int(heights[row].argmax())
            if ap in found:
                continue
            cell = CellSignals.of(network, ap, excerpt.received)
            if cell is None or not foreign_frequencies(cell.pilots, heights[row, peak])[peak]:
                continue
            if not _is_preamble(cell.pilots, basis[row][cell.frames], peak):
                found[ap] = peak
    if found:
        peak, where = mode(found.values()), at_aps(sorted(found), len(seen.aps))
        # The peak counts steps of 1/2L cycles per symbol.
        what = f"a tone at {(peak / (2 * length) + 0.5) % 1 - 0.5:+.3f} cycles per symbol" if peak else "a DC offset"
        advice = "subtract it, or project it out of both received and pilots"
        yield Finding("tone", f"received holds {what}{where}, which the detector takes for users; {advice}")


def foreign_frequencies(pilots: np.ndarray, colour: float = np.inf) -> np.ndarray:
    """[2L] bool: where no mix of these pilots makes a line, and their power is below ``colour`` times its mean."""
    length = len(pilots)
    shares = np.square(abs(np.fft.fft(pilots, 2 * length, axis=0))) / length
    # Where the pilots are tones themselves, so are those of users outside coverage.
    tonal = np.maximum(shares.max(1), np.median(shares.max(0))) > _TONAL
    return (length * shares.mean(1) < min(_COLOURED, colour)) & ~tonal


def _is_preamble(pilots: np.ndarray, basis: np.ndarray, peak: int) -> bool:
    """Whether a pilot with a line of its own, moved to ``peak`` by drift, matches [F, rank, L] as a tone there does."""
    length = len(pilots)
    spectra = np.square(abs(np.fft.fft(pilots, 2 * length, axis=0))).T
    lined = np.flatnonzero(spectra.max(1) > _COLOURED * np.log(2 * length))[:_TRIED_PREAMBLES]
    tone = np.square(abs(np.fft.fft(basis, 2 * length)[..., peak])).sum() / length
    best = np.zeros(len(basis))
    for pilot, spectrum in zip(pilots.T[lined], spectra[lined], strict=True):
        ramps = (peak - np.flatnonzero(spectrum > spectrum.max() / 2)) % (2 * length)
        shares = np.square(abs(np.fft.fft(basis * pilot.conj(), 2 * length)[..., ramps])).sum(1)
        best = np.maximum(best, shares.max(1))
    return bool(best.sum() > _TONAL * tone)


def static_channels(seen: Measurement, context: Context = _NO_CONTEXT) -> Iterator[Finding]:
    """Strong links whose energy stays as it is from frame to frame."""
    residual = np.square(abs(seen.residual)).mean(3).sum(2) / seen.alive.sum(2).clip(1)
    clear = seen.energies > _CLEAR * np.maximum(residual, 1 + seen.interference[:, None])[..., None]
    same = (seen.links[:, :-1, :, None] == seen.links[:, 1:, None]) & clear[:, :-1, :, None] & clear[:, 1:, None]
    aps, frames, before, after = same.nonzero()
    if len(aps) >= _FEWEST_PAIRS:
        changes = abs(np.log(seen.energies[aps, frames, before] / seen.energies[aps, frames + 1, after]))
        if np.quantile(changes, 0.5 + 0.7 / len(aps) ** 0.5) * seen.samples.shape[2] ** 0.5 < _STATIC_CHANGE:
            yield context.finding(
                "static",
                "the channels hardly change between frames, where the model draws them anew, so the LLRs are too "
                "confident",
                "learn the links with `unfolded-gamp survey`, and give survey=FILE",
            )


def wrong_memory(
    excerpt: Excerpt, chain: MarkovChain, learned: bool = False, context: Context = _NO_CONTEXT
) -> Iterator[Finding]:
    """The likelihood of the evidence in pairs of adjacent frames, under the stated p_stay and under others."""
    first = np.flatnonzero(np.diff(excerpt.numbers) == 1)
    if excerpt.result is None or not len(first):
        return
    # Clipped, so that no single user decides.
    odds = excerpt.result.evidence[0].double().clamp(-_STAY_TOTAL / 2, _STAY_TOTAL / 2).exp().cpu().numpy()
    before, after = odds[first], odds[first + 1]
    # At the load that was detected, or a wrong p_active would pass for a wrong p_stay.
    load = excerpt.result.llr.sigmoid().mean() / chain.p_active.mean()
    active = (load * chain.p_active).double().clamp(1e-6, 0.99).cpu().numpy()

    def log_likelihood(stay: np.ndarray) -> float:
        start = (active * (1 - stay) / (1 - active)).clip(max=1)
        return np.log((1 - active) * (1 + start * (after - 1)) + active * before * (1 + stay * (after - 1))).sum()

    stated = chain.p_stay.double().cpu().numpy()
    best = max(np.linspace(0.01, 0.99, 15).tolist(), key=log_likelihood)
    if log_likelihood(best) - log_likelihood(stated) > max(_STAY_NATS * int(excerpt.active[first].sum()), _STAY_TOTAL):
        advised = f"{best:.2f}" if learned else "learn"
        yield context.finding(
            "memory",
            f"active users stay active far {'less' if best < stated.mean() else 'more'} often than "
            f"p_stay={stated.mean():.3g} says",
            f"give p_stay={advised}",
        )


def drift(
    network: Network, excerpt: Excerpt, setting: str, unusual: bool, context: Context = _NO_CONTEXT
) -> Iterator[Finding]:
    """The test that ``drift=auto`` makes, where nothing else has made it."""
    if setting not in _DRIFT_ADVICE or network.pilot_correlation is not None or excerpt.result is None:
        return
    if setting == "auto" and not network.white_pilots:
        return  # structured pilots mislead the test now and then, and `learning.drift` has found nothing with it
    ramp = screen(network, torch.from_numpy(excerpt.received)[None], excerpt.result)
    if ramp is None:
        return
    # A ramp turns one structured pilot into another. A true one also makes the figures ``unusual``.
    if ramp == 0 or (unusual and network.white_pilots):
        what = "strong users' phases drift along their pilots, as with frequency offsets, timing errors or delay spread"
        # ``model=learn`` would look at the same frames as ``drift=auto`` did. Once it has run, the drift alone is left.
        if setting == "auto" or context.site_learned:
            yield Finding("frequency", f"{what}; {_DRIFT_ADVICE[setting]}")
        else:
            yield context.finding("frequency", what, _DRIFT_ADVICE[setting])


def ambiguous_drift(network: Network, received: Tensor, setting: str) -> Iterator[Finding]:
    """Ramps in [1, T, U, L, M], where a ramp also turns one user's pilot into another's. No learning can tell which.

    It has a guard of its own, since a survey and the search for drift run it alone.
    """
    yield from Guard().findings(lambda: _ambiguous_drift(network, received, setting))


def _ambiguous_drift(network: Network, received: Tensor, setting: str) -> Iterator[Finding]:
    if network.pilot_correlation is not None or network.pilot_length < SHORTEST_PILOTS:
        return
    spacing = alias_spacing(network.flat)
    if spacing is None:
        return
    ramps = find_ramps(network, received)
    if len(ramps) and _GENTLE * ramps.abs().max() >= spacing:
        state = {
            "ignored": "give detector=robust, and state",
            "stream": "build the stream's network from a survey that states",
            "none": "give drift=auto, and state",
            "learn": "in place of drift=learn, state",
        }.get(setting, "state")
        yield Finding(
            "ambiguity",
            f"the signals drift, and these pilots differ only by phase ramps, about {spacing:g} cycles apart, as the "
            f"cyclic shifts of a Zadoff-Chu root do. A late device then looks like another user, so distrust the "
            f"decisions; {state} the range, such as timing_offset=[0,{max(0.9 * spacing // 0.5 / 2, 0.25):g}] for "
            "late devices, or frequency_offset",
        )


def late_devices(network: Network, seen: Measurement, cells: Sequence[CellSignals], setting: str) -> Iterator[Finding]:
    """Pilots that match the residual when delayed by more symbols than the network models.

    A random pilot's energy within the residual's span is Beta distributed. Structured pilots match by accident, but as
    often when advanced. Drift can imitate a delay of a Zadoff-Chu pilot. So under drift no pilot is tried at such a
    delay, and a match must also beat that with no delay, which a missed user gives and a late one does not.
    """
    length, modelled = seen.residual.shape[3], network.max_delay
    delays = range(modelled + 1, min(length // 3, modelled + _TRIED_DELAY) + 1)
    late, early = np.zeros(len(delays)), np.zeros(len(delays))
    # K shapes span about ±K/2 cycles, and what they leave of a user lies just beyond.
    reach, on_time = 0, 0.0
    if network.pilot_correlation is not None and network.columns is not None:
        reach = len(network.columns.shares)
    for cell in cells:
        basis = span(seen.residual_of(cell)).conj().astype(np.complex64)
        pilots = cell.pilots[:, :_TRIED_LINKS]
        if np.median(abs((pilots[1:] * pilots[:-1].conj()).sum(0))) > 0.75:
            return  # a delayed tone is the same tone
        if are_sparse(pilots) and np.median(abs(pilots[:-1, :8].conj().T @ pilots[1:]).max(1)) > 0.75:
            return  # and a delayed hopping pattern may be the next user's
        for place, delay in enumerate(delays):
            tried = pilots * ~_delay_is_a_ramp(pilots, delay, reach) if reach else pilots
            late[place] += _matching_nats(basis[..., delay:], tried[:-delay], length)
            early[place] += _matching_nats(basis[..., :-delay], tried[delay:], length)
        if reach:
            on_time += _matching_nats(basis, pilots, length)
    fits = sum(len(cell.frames) for cell in cells)
    # For random pilots each sum has the mean ``fits`` and the variance 2·fits. Others scatter as much more as they add.
    chance = early.max(initial=on_time)
    found = np.flatnonzero(late > chance + (4 * fits**0.5 + 10) * max(chance / (fits + 5), 1))
    if len(found):
        delay = delays[found[-1]]
        symbols = "symbols" if delay > 1 else "symbol"
        advice = f"detector=robust max_delay={delay}" if setting == "ignored" else f"max_delay={delay}"
        yield Finding(
            "delay",
            f"some devices start up to {delay} whole {symbols} late; correct the symbol timing, or give {advice}",
        )


def _delay_is_a_ramp(pilots: np.ndarray, delay: int, reach: int) -> np.ndarray:
    """[E] bool: the delay only turns a pilot of [L, E] by up to ``reach`` cycles, as with some Zadoff-Chu roots."""
    length = len(pilots)
    spectrum = np.square(abs(np.fft.fft(pilots[delay:] * pilots[:-delay].conj(), length, axis=0)))
    gentle = abs(np.fft.fftfreq(length, 1 / length)) <= min(reach, length / 4)
    return spectrum[gentle].sum(0) > 0.75 * spectrum.sum(0)


def _matching_nats(basis: np.ndarray, pilots: np.ndarray, length: int) -> float:
    """How far beyond chance [L', E] pilots match the frames' spans, [F, rank, L']. Both are cut from ``length``."""
    frames, rank, symbols = basis.shape
    links = pilots.shape[1]
    shares = np.square(abs(basis.reshape(-1, symbols) @ pilots)).reshape(frames, rank, links).sum(1)
    shares /= (shares.mean(1, keepdims=True) * length / rank).clip(1)  # what coloured pilots all have
    # By chance one link in a frame passes ln(links), and by one nat on average. Small shares cannot.
    nats = surprise(shares[shares > 1.5 * rank / length], rank, length) - np.log(links)
    return float(nats.clip(0, _MOST_NATS).sum())


def impulses(
    network: Network, seen: Measurement, cells: Sequence[CellSignals], context: Context = _NO_CONTEXT
) -> Iterator[Finding]:
    """One symbol holds more of a frame's residual than Gaussian noise gives it, and four times the median.

    It must also pass the noise level: a fit that takes up nearly all the noise leaves the rest unevenly.
    """
    nats: list[float] = []
    for cell in cells:
        if are_sparse(cell.pilots):
            return  # what is left of a sparse pilot is an impulse too
        residual = seen.residual_of(cell)
        if network.pilot_correlation is not None:
            # What a drift's few shapes leave of a strong user gathers at the pilot's ends.
            edge = math.ceil(_EDGE_SHARE * len(cell.pilots))
            residual = residual[..., edge:-edge]
        length = residual.shape[2]
        powers = np.square(abs(residual)).sum(1).clip(1e-300)
        # How many antennas count as independent, from how alike the symbols' directions are.
        directions = residual / np.sqrt(powers)[:, None]
        alike = np.square(abs(directions @ directions.conj().swapaxes(1, 2))).sum((1, 2)) - length
        antennas = 1 / (alike / (length * (length - 1))).clip(1 / residual.shape[1], 1)
        peaks = surprise(powers.max(1) / powers.sum(1), antennas, length * antennas) - np.log(length)
        least = np.maximum(4 * np.median(powers, 1), residual.shape[1])
        nats.extend(peaks.clip(0, _MOST_NATS) * (powers.max(1) > least))
    # Under the model their mean is at most 1, and no single frame passes this.
    if sum(nats) > 2 * len(nats) + 1.25 * _MOST_NATS:
        yield context.finding(
            "impulses",
            "the noise is impulsive, or heavy-tailed: a few symbols hold far more of it than the detector allows for",
            "expect false alarms and overconfident LLRs",
        )
