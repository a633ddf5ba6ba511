"""What a comparison chooses on validation draws: a detector's free constants, and then its threshold.

The draws come from several deployments, as the test's do. Their number follows from what is to be measured, so a
small network gets many. Detectors share them, and no detector's choice depends on which others are there.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from torch import Tensor

from unfolded_gamp.detectors.base import Detection
from unfolded_gamp.errors import require, warn
from unfolded_gamp.receiver.false_alarms import warn_if_far_below

Choice = dict[str, float]
SHIFT = "threshold_shift"

# Constants are compared on at least so many active users, and at a target rate on so many false alarms.
_ACTIVES_TO_COMPARE, _ALARMS_TO_COMPARE = 1500, 40
# A network with hardly any activity must not draw without end.
_MOST_TRIALS_TO_COMPARE, _MOST_DECISIONS_TO_COMPARE = 2000, 2e6
_DEPLOYMENTS = 16
# The relative standard error of the false-alarm rate at which a threshold stands. A test then lies within 30% of the
# target, with room for its own error. Where alarms come in bursts, `_ROUGH` is accepted at four times the first draws.
_PRECISION, _ROUGH, _MOST_GROWTH = 0.07, 0.12, 8
_TOO_ROUGH = 0.2
# So many reach that precision if they are independent.
_FIRST_ALARMS = 225
_FEWEST_INACTIVES = 0.01
_NOBODY_INACTIVE = "false_alarm cannot be met, since every user is active in nearly every frame"


class Scores(NamedTuple):
    """One detector's in one deployment: the margins over its threshold, and the errors of its own decisions.

    Of the ``inactives``, ``inactive`` may hold only the highest margins.
    """

    active: np.ndarray
    inactive: np.ndarray
    inactives: int
    errors: int

    @classmethod
    def of(cls, result: Detection, activity: Tensor) -> Self:
        margin = result.llr - result.threshold
        active, inactive = (margin[which].numpy(force=True) for which in (activity, ~activity))
        return cls(active, inactive, inactives=len(inactive), errors=int((result.active != activity).sum()))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        active, inactive, inactives, errors = zip(*parts, strict=True)
        return cls(np.concatenate(active), np.concatenate(inactive), inactives=sum(inactives), errors=sum(errors))

    def highest(self, share: float) -> Self:
        kept = math.ceil(share * self.inactives) + 1
        return self._replace(inactive=np.sort(self.inactive)[-kept:].copy())


class Tunable(NamedTuple):
    """A detector by its label. Its ``candidates`` are at least one, of which the earliest wins a tie."""

    label: str
    candidates: Sequence[Choice]
    moves_threshold: bool


class Draws(NamedTuple):
    """So many validation ``deployments``, with ``trials`` in each."""

    deployments: int
    trials: int

    @classmethod
    def of(cls, trials: int, fewest_deployments: int = 1) -> Self:
        deployments = max(min(trials, _DEPLOYMENTS), fewest_deployments)
        return cls(deployments, math.ceil(trials / deployments))


# For each of these deployments in order, the scores of each label under its choice, on so many trials. Of the inactive
# users' margins, the given share is kept.
Measure = Callable[[Sequence[tuple[str, Choice]], range, int, float], Iterator[list[Scores]]]


@dataclass(frozen=True)
class Tuning:
    """The choices at one operating point.

    Attributes:
        actives, inactives: how many users a trial scores, on average.
        fewest_trials: for any choice.
        fewest_deployments: for a false-alarm rate, whose spread between them must show.
        false_alarm: the target rate, if there is one.
    """

    measure: Measure
    actives: float
    inactives: float
    fewest_trials: int
    fewest_deployments: int
    false_alarm: float | None

    def choose(self, tunables: Sequence[Tunable]) -> dict[str, Choice]:
        at_rate = self.false_alarm is not None
        require(not at_rate or self.inactives > _FEWEST_INACTIVES, _NOBODY_INACTIVE)
        compared = [each for each in tunables if len(each.candidates) > 1 or (each.moves_threshold and not at_rate)]
        chosen = {each.label: each.candidates[0] for each in tunables} | self._best_candidates(compared)
        if self.false_alarm is None:
            return chosen
        shifts = self._thresholds(chosen, self.false_alarm)
        return {label: choice | {SHIFT: shifts[label]} for label, choice in chosen.items()}

    def _best_candidates(self, tunables: Sequence[Tunable]) -> dict[str, Choice]:
        """Those with the fewest errors; at a target rate, the fewest misses."""
        if not tunables:
            return {}
        trials = _ACTIVES_TO_COMPARE / self.actives
        if self.false_alarm is not None:
            trials = max(trials, _ALARMS_TO_COMPARE / (self.false_alarm * self.inactives))
        trials = min(trials, _MOST_TRIALS_TO_COMPARE, _MOST_DECISIONS_TO_COMPARE / self.inactives)
        draws = Draws.of(max(math.ceil(trials), self.fewest_trials))
        runs = [(each.label, candidate) for each in tunables for candidate in each.candidates]
        share = 1.0 if self.false_alarm is None else self.false_alarm * draws.deployments * 2
        by_run = zip(*self.measure(runs, range(draws.deployments), draws.trials, share), strict=True)
        best = {}
        for each in tunables:
            outcomes = [self._judged(each, candidate, next(by_run)) for candidate in each.candidates]
            _, best[each.label] = min(outcomes, key=lambda outcome: outcome[0])
        return best

    def _judged(self, tunable: Tunable, candidate: Choice, scores: Sequence[Scores]) -> tuple[int, Choice]:
        if self.false_alarm is not None:
            shift = shift_for_rate(scores, self.false_alarm)
            return sum(int((each.active <= shift).sum()) for each in scores), candidate
        if tunable.moves_threshold:
            errors, shift = fewest_errors(scores)
            return errors, candidate | {SHIFT: shift}
        return sum(each.errors for each in scores), candidate

    def _thresholds(self, chosen: dict[str, Choice], rate: float) -> dict[str, float]:
        """More deployments are drawn for those detectors whose rate is still uncertain."""
        trials = max(math.ceil(_FIRST_ALARMS / (rate * self.inactives)), self.fewest_trials)
        first = Draws.of(trials, self.fewest_deployments)
        share = rate * first.deployments * _MOST_GROWTH * 2
        pending: dict[str, list[Scores]] = {label: [] for label in chosen}
        shifts, done, due = {}, 0, first.deployments
        while pending:
            runs = [(label, chosen[label]) for label in pending]
            for found in self.measure(runs, range(done, due), first.trials, share):
                for scores, new in zip(pending.values(), found, strict=True):
                    scores.append(new)
            growth = due / first.deployments
            for label, scores in list(pending.items()):
                shift = shift_for_rate(scores, rate)
                reached, error = _rate_and_error(scores, shift)
                if error <= (_PRECISION if growth < 4 else _ROUGH) or growth >= _MOST_GROWTH or reached < rate / 2:
                    shifts[label] = shift
                    del pending[label]
                    _warn_if_missed(label, rate, reached, error)
            done, due = due, min(math.ceil(1.4 * due), _MOST_GROWTH * first.deployments)
        return shifts


def shift_for_rate(scores: Sequence[Scores], rate: float) -> float:
    """The lowest above which at most this share of the inactive users lie."""
    margins = np.sort(np.concatenate([each.inactive for each in scores]))[::-1]
    require(len(margins), _NOBODY_INACTIVE)
    allowed = int(rate * sum(each.inactives for each in scores))
    return float(margins[min(allowed, len(margins) - 1)])


def fewest_errors(scores: Sequence[Scores]) -> tuple[int, float]:
    """The errors at the best shift, and that shift: midway between two margins. Of equally good ones, the median."""
    active = np.sort(np.concatenate([each.active for each in scores]))
    inactive = np.sort(np.concatenate([each.inactive for each in scores]))
    margins = np.unique(np.concatenate([active, inactive])).astype(float)
    shifts = np.concatenate([margins[:1] - 1, (margins[1:] + margins[:-1]) / 2, margins[-1:] + 1])
    errors = np.searchsorted(active, shifts, "right") + len(inactive) - np.searchsorted(inactive, shifts, "right")
    best = np.flatnonzero(errors == errors.min())
    return int(errors.min()), float(shifts[best[len(best) // 2]])


def _rate_and_error(scores: Sequence[Scores], shift: float) -> tuple[float, float]:
    """The false-alarm rate, and its relative standard error: by the deployments' spread, and at least Poisson's."""
    alarms = np.array([(each.inactive > shift).sum() for each in scores], float)
    totals = np.array([each.inactives for each in scores], float)
    rate = alarms.sum() / totals.sum()
    variance = len(scores) * (alarms - rate * totals).var(ddof=1)
    return rate, math.sqrt(max(variance, alarms.sum())) / max(alarms.sum(), 1)


def _warn_if_missed(label: str, rate: float, reached: float, error: float) -> None:
    warn_if_far_below(rate, reached)
    if error > _TOO_ROUGH and reached >= rate / 2:
        warn(
            f"the false alarms of {label} come in a few bursts, so its threshold meets false_alarm={rate:g} only to "
            f"about {error:.0%}; raise validation_trials"
        )
