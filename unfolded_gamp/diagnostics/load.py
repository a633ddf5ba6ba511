"""Whether the decisions of a whole recording bear out the one p_active that was learned for it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from unfolded_gamp.diagnostics.findings import Finding

# A p_active this many times too low costs over half as many errors again. A few users more can meet by chance.
_FACTOR, _BY_CHANCE = 4.0, 2.0
_FEWEST_DECISIONS = 20
# A steady load keeps the square root of a frame's count this close to its mean: three standard deviations.
_STEADY = 1.5


def changing_loads(active: Tensor, expected: float) -> np.ndarray | None:
    """[F]: the active users of each frame of [F, N] over the ``expected``. None if a steady load could give them."""
    counts = active.sum(1).cpu().numpy()
    return counts / expected if abs(np.sqrt(counts) - np.sqrt(expected)).max() > _STEADY else None


@dataclass
class Load:
    """Sums over the frames: of the active users, and of the others that each of them met."""

    active: int = 0
    met: int = 0

    def add(self, active: Tensor) -> None:
        """[frames, N] bool."""
        counts = active.sum(1)
        self.active += int(counts.sum())
        self.met += int((counts * (counts - 1)).sum())

    def findings(self, p_active: float, n_users: int) -> Iterator[Finding]:
        """Under a steady load an active user meets p_active·N others. In a burst it meets far more."""
        met, expected = self.met / max(self.active, 1), p_active * n_users
        if self.active >= _FEWEST_DECISIONS and met > _FACTOR * expected + _BY_CHANCE:
            yield Finding(
                "load",
                f"an active user meets {met:.0f} others on average, where the learned p_active={p_active:.2g} expects "
                f"{expected:.2g}, so users are missed in the busy frames; detect those apart, or give "
                f"p_active={met / n_users / 2:.2g} and expect a warning that the quiet frames are too empty for it",
            )
