"""One clear line for each warning, and for bad input."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from unfolded_gamp.errors import DetectionWarning, InputError, Interrupted, first_line, printable


def guarded(action: Callable[[], Any]) -> Any:
    """Run ``action``, with our warnings and errors as single lines on standard error."""
    speaks = os.environ.get("RANK", "0") == "0"
    show_others = warnings.showwarning
    shown = set()

    def show(message: Warning | str, category: type[Warning], *where: Any) -> None:
        if not issubclass(category, DetectionWarning):
            show_others(message, category, *where)
        elif speaks and str(message) not in shown:
            shown.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    def terminate(number: int, _: Any) -> None:
        raise Interrupted("stopped by SIGTERM", number)

    with warnings.catch_warnings(action="always", category=DetectionWarning), handling(signal.SIGTERM, terminate):
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            return action()
        except (InputError, OSError) as error:
            fail(str(error))
        except (MemoryError, RuntimeError) as error:
            exhausted = any(sign in str(error) for sign in ("out of memory", "can't allocate memory"))
            if isinstance(error, RuntimeError) and not exhausted:
                raise
            fail(f"out of memory: {first_line(error)}")
        except KeyboardInterrupt as stop:
            fail(str(stop) or "interrupted", getattr(stop, "status", 130))


@contextmanager
def handling(number: signal.Signals, handler: Callable[[int, Any], None]) -> Iterator[None]:
    """Handle a signal for a while, unless something else already does, such as a cluster's launcher."""
    free = signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler)
    with ExitStack() as restoring:
        if free and threading.current_thread() is threading.main_thread():
            before = signal.signal(number, handler)
            restoring.callback(signal.signal, number, before)
        yield


def fail(message: str, status: int = 2) -> None:
    print("error:", printable(" ".join(message.splitlines())), file=sys.stderr)
    raise SystemExit(status)
