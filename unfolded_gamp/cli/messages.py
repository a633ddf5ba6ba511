"""One clear line for each warning, and for bad input."""

import os
import sys
import warnings
from collections.abc import Callable
from typing import Any

from unfolded_gamp.errors import DetectionWarning, InputError, first_line


def guarded(action: Callable[[], Any]) -> Any:
    """Run ``action``, with our warnings and errors as single lines on standard error."""
    speaks = os.environ.get("RANK", "0") == "0"
    show_others, shown = warnings.showwarning, set()

    def show(message: Warning | str, category: type[Warning], *where: Any) -> None:
        if not issubclass(category, DetectionWarning):
            show_others(message, category, *where)
        elif speaks and str(message) not in shown:
            shown.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings(action="always", category=DetectionWarning):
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


def fail(message: str, status: int = 2) -> None:
    print("error:", " ".join(message.splitlines()), file=sys.stderr)
    raise SystemExit(status)
