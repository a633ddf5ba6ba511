"""Keeps a fault in the fit check's own code from costing a result. It becomes a finding, of the kind ``unchecked``.

No test of the fit check refuses its input. So an `InputError` from within one, as when its second detection has too
little memory, is such a fault too. Whoever refuses a recording for what the check has found does that outside a guard.
"""

import traceback
from collections.abc import Callable, Iterable
from functools import wraps
from pathlib import Path
from typing import ParamSpec, TypeVar

from unfolded_gamp.diagnostics.findings import UNCHECKED, Finding, Fit
from unfolded_gamp.errors import first_line

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


class Guard:
    """Runs the stages of one check until one fails. The later ones are left out, as they would build on its state.

    Attributes:
        failures: none, or the finding that names what failed.
    """

    failures: tuple[Finding, ...] = ()

    def run(self, stage: Callable[[], Value], otherwise: Value) -> Value:
        """What the stage returns, or ``otherwise`` if it or an earlier one has failed."""
        if self.failures:
            return otherwise
        try:
            return stage()
        except Warning:
            raise  # the caller's own filter has made it an error
        except Exception as error:
            self.failures = (_failure(error),)
            return otherwise

    def findings(self, stage: Callable[[], Iterable[Finding]]) -> list[Finding]:
        """The stage's, or else the failure."""
        found: list[Finding] = self.run(lambda: list(stage()), [])
        return [*found, *self.failures]


def guarded_fit(test: Callable[Arguments, Fit]) -> Callable[Arguments, Fit]:
    """For a check that keeps no state. If it fails, its `Fit` says only that."""

    @wraps(test)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Fit:
        guard = Guard()
        return guard.run(lambda: test(*args, **kwargs), Fit()).with_findings(guard.failures)

    return guarded


def _failure(error: Exception) -> Finding:
    place = traceback.extract_tb(error.__traceback__)[-1]
    cause = f"{type(error).__name__} in {place.name} ({Path(place.filename).name}, line {place.lineno})"
    if str(error):
        cause += f": {first_line(error)}"
    what = "the fit check failed, so wrong units, pilots or statistics may have gone unnoticed"
    return Finding(UNCHECKED, f"{what}. It met {cause}")
