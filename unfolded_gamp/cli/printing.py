"""Standard output that may lose its reader, as under ``| head``. The work goes on, and its files are written."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any


class _UntilClosed:
    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_stream"), name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
        except BrokenPipeError:
            self._discard()
        return len(text)

    def flush(self) -> None:
        try:
            self._stream.flush()
        except BrokenPipeError:
            self._discard()

    def _discard(self) -> None:
        """Also what is still buffered, or Python would complain of it at exit."""
        nowhere = os.open(os.devnull, os.O_WRONLY)
        os.dup2(nowhere, self._stream.fileno())
        os.close(nowhere)


@contextmanager
def printing_until_closed() -> Iterator[None]:
    if sys.stdout is None:  # started without one
        yield
        return
    stream: Any = _UntilClosed(sys.stdout)
    with redirect_stdout(stream):
        try:
            yield
        finally:
            stream.flush()
