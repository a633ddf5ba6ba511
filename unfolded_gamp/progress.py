"""Progress on standard error: a bar on a terminal, and a line now and then in a log."""

import os
import sys
from typing import Any

from tqdm import tqdm

# A short job adds nothing to a log, and an hour's job about a hundred lines.
_FIRST_LINE_SECONDS, _LINE_SECONDS = 10, 30


class _Lines(tqdm):
    def display(self, msg: str | None = None, pos: int | None = None) -> Any:
        if msg != "":  # which clears a bar
            # Workers return their first results together, so an early estimate would be far off.
            early = self.total and self.n < self.total / 10
            print(str(self).partition(", about")[0] if early else self, file=sys.stderr, flush=True)
            self.mininterval = _LINE_SECONDS


def progress_bar(total: int | None, unit: str, label: str | None = None, show: bool = True) -> tqdm:
    """Only the first rank of a distributed run shows it."""
    common: dict[str, Any] = {"total": total, "unit": unit, "desc": label, "leave": False, "miniters": 1}
    common["disable"] = not show or os.environ.get("RANK", "0") != "0"
    if sys.stderr.isatty() or "ipykernel" in sys.modules:
        return tqdm(**common)
    layout = "{desc}{n_fmt}/{total_fmt} {unit}s after {elapsed}, about {remaining} left"
    common["desc"] = f"{label}: " if label else ""
    return _Lines(**common, bar_format=layout, delay=_FIRST_LINE_SECONDS, mininterval=_FIRST_LINE_SECONDS)
