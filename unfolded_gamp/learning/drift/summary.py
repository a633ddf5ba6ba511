"""The drift that a detection used, in words."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Drift:
    """The ``correlation``, [L, L], that was detected with, and the ``columns`` a link that it takes on average."""

    correlation: np.ndarray
    learned: bool
    columns: float

    def describe(self) -> str:
        source = "learned" if self.learned else "given"
        return (
            f"Drift along the pilot ({source}): {changing_power(self.correlation)}; {self.columns:.2f} columns a link"
        )


def changing_power(correlation: np.ndarray) -> str:
    share = max(1 - np.linalg.eigvalsh(correlation)[-1] / len(correlation), 0)
    return f"{100 * share:.2g}% of a link's power changes along it"
