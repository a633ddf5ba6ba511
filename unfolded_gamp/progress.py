"""Progress on standard error: a bar on a terminal, and a line now and then in a log."""

import os
import sys
import threading
import time
from typing import Any, ClassVar, Self

from tqdm import tqdm

# A short job adds nothing to a log, and an hour's job about a hundred lines.
_FIRST_LINE_SECONDS, _LINE_SECONDS = 10, 30
# How often a bar looks whether it is due, while its count stands still.
_BEAT_SECONDS = 2.0


class _Bar(tqdm):
    """Within ``with``, the innermost one shows the time pass, also while a single step takes long."""

    monitor_interval = 0  # tqdm's own thread redraws only bars that skip counts
    _open: ClassVar[list[int]] = []

    def __enter__(self) -> Self:
        self._done = threading.Event()
        self._beats = threading.Thread(target=self._beat, daemon=True)
        if not self.disable:
            self._open.append(id(self))
            self._beats.start()
        return self

    def __exit__(self, *details: Any) -> None:
        if id(self) in self._open:
            self._open.remove(id(self))
            self._done.set()
            self._beats.join()
        super().__exit__(*details)

    def _beat(self) -> None:
        while not self._done.wait(_BEAT_SECONDS):
            if self._open[-1:] == [id(self)] and time.time() - self.last_print_t >= self.mininterval:
                self.last_print_t = time.time()
                self.refresh()


class _Lines(_Bar):
    def display(self, msg: str | None = None, pos: int | None = None) -> Any:
        if msg != "":  # which clears a bar
            # Workers return their first results together, so an early estimate would be far off.
            early = self.total and self.n < self.total / 10
            print(str(self).partition(", about")[0] if early else self, file=sys.stderr, flush=True)
            self.mininterval = _LINE_SECONDS


def progress_bar(total: int | None, unit: str, label: str | None = None, show: bool = True) -> tqdm:
    """For ``with``, around work that counts up to ``total``."""
    common: dict[str, Any] = {"total": total, "unit": unit, "desc": label, "leave": False, "miniters": 1}
    common["disable"] = _is_hidden(show)
    if _has_screen():
        return _Bar(**common)
    layout = "{desc}{n_fmt}/{total_fmt} {unit}s after {elapsed}, about {remaining} left"
    common["desc"] = f"{label}: " if label else ""
    return _Lines(**common, bar_format=layout, delay=_FIRST_LINE_SECONDS, mininterval=_FIRST_LINE_SECONDS)


def elapsed_time(label: str, show: bool = True) -> tqdm:
    """For ``with``, around work that has nothing to count. It shows only once that takes long."""
    wait = _BEAT_SECONDS if _has_screen() else _FIRST_LINE_SECONDS
    return (_Bar if _has_screen() else _Lines)(
        desc=label,
        bar_format="{desc}: at work for {elapsed}",
        leave=False,
        delay=wait,
        mininterval=wait,
        disable=_is_hidden(show),
    )


def milestone(line: str, show: bool = True) -> None:
    """A line that stays, for work of a few long stages."""
    if _is_hidden(show):
        return
    if _has_screen():
        tqdm.write(line, file=sys.stderr)
    else:
        print(line, file=sys.stderr, flush=True)  # tqdm would redraw every open bar, each on a line of its own


def _is_hidden(show: bool) -> bool:
    """Only the first rank of a distributed run shows anything."""
    return not show or os.environ.get("RANK", "0") != "0"


def _has_screen() -> bool:
    """A terminal, or a notebook. A script may have imported the notebook's kernel without running in one."""
    return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
