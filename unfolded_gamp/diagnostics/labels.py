"""Whether a recording's labels belong to its signals, judged by a detector's decisions.

In a hard cell the decisions are poor, so their errors alone prove nothing. Labels are contradicted only where

- another reading of them, shifted or inverted, tells clearly more about the decisions than they do as given; or
- they miss even the decisions of which the detector is sure.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import expit, rel_entr

from unfolded_gamp.errors import counted

# What another reading must gain in nats, beyond the logarithm of how many were tried. Where the labels are known to be
# wrong, less is enough to name it.
_CLEAR_NATS, _LIKELY_NATS = 9.0, 4.0
# The LLR from which a decision is sure.
_SURE_LLR = 5.0
# Under any fault of the model, right labels hold more than this share of the sure detections, beyond chance.
_LEAST_SHARE = 0.25
# They seldom hold less than this share, even if they are noisy.
_USUAL_SHARE = 0.7
# A cell is easy if the LLRs are believable, and the detector expects fewer errors than this for each active user.
_EASY_ERRORS = 0.1
# Right labels then hold this share, and a sure mistake lasts only so many frames, however long the bursts are.
_SHARE_IF_EASY, _MISTAKE_FRAMES_IF_EASY = 0.9, 3.0
# A fault may begin anywhere, as when a frame is lost. So the frames are cut into so many parts, and every stretch of
# parts is also judged alone.
_PARTS = 4


class _Fault(NamedTuple):
    """Another reading of the labels, against the given one.

    Attributes:
        nats: what it gains, beyond what the best of as many readings would by chance.
        complete: it holds the usual share of the sure detections. Of permuted labels, a shift mends only a few users.
    """

    nats: float
    complete: bool
    words: str


@dataclass(frozen=True)
class _Reading:
    """Another way to read the labels.

    Attributes:
        labels: [T, N] bool.
        fault: what is wrong with the given ones, if these are right.
        rivals: the readings of its kind, of which it is the best.
        lag: the frames of a shift in time alone, which changes only the ends of bursts. 0 for any other reading.
    """

    labels: np.ndarray
    fault: str
    rivals: int = 1
    lag: int = 0


def contradiction(labels: np.ndarray, margins: np.ndarray, *, believable: bool) -> str | None:
    """What the signals have against the labels, in words that follow "the labels". None if nothing is clear.

    Args:
        labels: [T, N] bool.
        margins: [T, N], the LLRs less their threshold. NaN in frames without a signal.
        believable: the model fits and the cells are not crowded, so the LLRs can be taken at their word.
    """
    edges = np.unique(np.linspace(0, len(labels), _PARTS + 1).round().astype(int))
    stretches = [slice(first, stop) for first, stop in combinations(edges, 2) if stop - first < len(labels)]
    faults = [_best_reading(labels, margins)]
    for frames in stretches:
        nats, complete, words = _best_reading(labels[frames], margins[frames])
        faults.append(_Fault(nats - math.log(len(stretches)), complete, f"{_of(frames)} {words}"))
    best = max(faults)
    if unrelated := _unrelated(labels, margins, easy=believable and _is_decisive(margins)):
        enough = _LIKELY_NATS if best is faults[0] else _CLEAR_NATS
        return best.words if best.complete and best.nats > enough else unrelated
    if best.nats > _CLEAR_NATS:
        return best.words
    for frames in sorted(stretches, key=lambda frames: frames.stop - frames.start):
        unrelated = _unrelated(labels[frames], margins[frames], easy=False)
        if unrelated and _hold_elsewhere(labels, margins, frames):
            return f"{_of(frames)} {unrelated}"
    return None


def _of(frames: slice) -> str:
    return f"of frames {frames.start} to {frames.stop - 1}"


def _hold_as_usual(labels: np.ndarray, margins: np.ndarray) -> bool:
    active = margins > _SURE_LLR
    return _count(labels & active) >= _USUAL_SHARE * _count(active)


def _hold_elsewhere(labels: np.ndarray, margins: np.ndarray, frames: slice) -> bool:
    """Only the other frames can show that the detector is not as poor throughout, and only with enough detections."""
    other_labels, other_margins = (np.delete(each, frames, axis=0) for each in (labels, margins))
    enough = 2 * _count(other_margins > _SURE_LLR) >= _count(margins[frames] > _SURE_LLR)
    return enough and _hold_as_usual(other_labels, other_margins)


def _count(chosen: np.ndarray) -> int:
    return int(np.count_nonzero(chosen))


def confirm(labels: np.ndarray, decided: np.ndarray) -> bool:
    """Whether the ``labels`` hold far more of the detections than chance would. Both are [T, N] bool."""
    chance = labels.mean()
    return bool(_count(labels & decided) > (chance + _LEAST_SHARE * (1 - chance)) * _count(decided))


def _best_reading(labels: np.ndarray, margins: np.ndarray) -> _Fault:
    decided = margins > 0
    given, burst = _information(labels, decided), _frames_per_sample(labels, decided)
    faults = []
    for reading in _readings(labels, decided):
        run = min(burst, reading.lag or burst)
        # Where bursts are long, labels a frame apart are about as good, and either may be ahead by chance.
        if reading.lag and not _wins_clearly(reading.labels, labels, decided, run):
            continue
        nats = labels.size / run * (_information(reading.labels, decided) - given) - math.log(reading.rivals)
        before, after = (_count(each != decided) for each in (labels, reading.labels))
        counts = f"They differ from {before:,} of robust's decisions, and from {after:,} once that is mended"
        faults.append(_Fault(nats, _hold_as_usual(reading.labels, margins), f"{reading.fault}. {counts}"))
    return max(faults)


def _wins_clearly(mended: np.ndarray, labels: np.ndarray, decided: np.ndarray, run: float) -> bool:
    """By a sign test where the two differ: on all decisions, or on the detections alone if many users are missed."""
    differ = mended != labels
    return any(
        _clearly_below(_count(among & (labels == decided)), _count(among), 0.5, run)
        for among in (differ, differ & decided)
    )


def _readings(labels: np.ndarray, decided: np.ndarray) -> Iterator[_Reading]:
    """The inverse, and the best shift in users, in frames and in both. A shift wraps around."""
    yield _Reading(~labels, "are inverted: true must mean active")
    spectra = [fft.rfft2(each.astype(np.float32)) for each in (labels, decided)]
    # [T, N]: how many detections are labelled, if the labels are so many frames late and users high.
    matches = fft.irfft2(spectra[0] * spectra[1].conj(), labels.shape)
    for tried in (matches[:1], matches[:, :1], matches):
        late, high = map(_nearest_to_zero, np.unravel_index(tried.argmax(), tried.shape), labels.shape)
        if late or high:
            mended = np.roll(labels, (-late, -high), (0, 1))
            yield _Reading(mended, _shift_in_words(late, high), tried.size, lag=0 if high else abs(late))


def _nearest_to_zero(shift: np.integer, size: int) -> int:
    return int((shift + size // 2) % size - size // 2)


def _shift_in_words(late: int, high: int) -> str:
    sizes = [counted(abs(shift), unit) for shift, unit in ((high, "user"), (late, "frame")) if shift]
    frame, user = (f"{name}{shift:+d}" if shift else name for name, shift in (("t", late), ("n", high)))
    return f"are shifted by {' and '.join(sizes)}: activity[{frame}, {user}] belongs to frame t and user n"


def _is_decisive(margins: np.ndarray) -> bool:
    return bool(np.nansum(expit(-abs(margins))) < _EASY_ERRORS * np.nansum(expit(margins)))


def _unrelated(labels: np.ndarray, margins: np.ndarray, *, easy: bool) -> str | None:
    active, silent = margins > _SURE_LLR, margins < -_SURE_LLR
    n_active, confirmed, denied = (_count(each) for each in (active, labels & active, labels & silent))
    run = _frames_per_sample(labels, active)
    by_chance = not confirm(labels, active) and _clearly_below(confirmed, n_active, _USUAL_SHARE, run)
    if easy:
        # Labels that are only incomplete still teach, so they must also hold users that are not there.
        both_ways = confirmed < _USUAL_SHARE * min(n_active, confirmed + denied)
        clear = _clearly_below(confirmed, n_active, _SHARE_IF_EASY, min(run, _MISTAKE_FRAMES_IF_EASY))
        wrong = by_chance or (both_ways and clear)
    else:
        # A misled detector can be sure of nearly everyone, but then it finds the labelled users too.
        wrong = by_chance and _count(labels & (margins <= 0)) > _count(labels & (margins > 0))
    if not wrong:
        return None
    return (
        f"do not belong to its signals: they hold only {confirmed:,} of the {n_active:,} user-frames that robust is "
        f"sure are active, and {denied:,} that it is sure are silent. Check that they are this recording's, with the "
        "users in the order of the pilots"
    )


def _clearly_below(count: int, total: int, share: float, run: float) -> bool:
    """By Chernoff's bound, where a ``run`` of so many counts as one sample."""
    if count >= share * total:
        return False
    seen = count / total
    return bool(total / run * rel_entr([seen, 1 - seen], [share, 1 - share]).sum() > _LIKELY_NATS)


def _information(labels: np.ndarray, decided: np.ndarray) -> float:
    """Their mutual information, in nats a user-frame. 0 if labelled users are detected less often than the others."""
    both, labelled, detected = (_count(each) for each in (labels & decided, labels, decided))
    if both * labels.size <= labelled * detected:
        return 0.0
    joint = np.array([[both, labelled - both], [detected - both, labels.size - labelled - detected + both]])
    joint = joint / labels.size
    return float(rel_entr(joint, joint.sum(1, keepdims=True) * joint.sum(0)).sum())


def _frames_per_sample(labels: np.ndarray, decided: np.ndarray) -> float:
    """How many of a user's frames are worth one independent sample of their agreement, by Bartlett's formula."""
    correlations = []
    for each in (labels, decided):
        power = (abs(fft.rfft(each - np.float32(each.mean()), axis=0)) ** 2).sum(1)
        by_lag = fft.irfft(power, len(each))
        correlations.append(by_lag / max(by_lag[0], 1e-9))
    return max(float(correlations[0] @ correlations[1]), 1.0)
