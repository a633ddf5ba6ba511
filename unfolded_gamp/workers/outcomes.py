"""All that a task did in another process, so that its caller meets it as if it had run in place."""

import io
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, Self


class WorkerTraceback(Exception):
    """The cause of an error that a worker raised. Its message is the traceback there."""


@dataclass
class Outcome:
    """A task's result or its error.

    Attributes:
        trace: the error's traceback, as text.
        remarks: the message, category, file and line of each warning.
        printed: by ``stdout`` and ``stderr``, the text that a worker could not write itself.
    """

    result: Any = None
    error: BaseException | None = None
    trace: str = ""
    remarks: list[tuple[Any, ...]] = field(default_factory=list)
    printed: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, task: Callable[[], Any]) -> Self:
        outcome = cls()
        with warnings.catch_warnings(record=True) as caught, outcome._keeping("stdout"), outcome._keeping("stderr"):
            try:
                outcome.result = task()
            except BaseException as error:
                outcome.error, outcome.trace = error, traceback.format_exc()
        outcome.remarks = [(each.message, each.category, each.filename, each.lineno) for each in caught]
        return outcome

    def unwrap(self, shown: dict[Any, Any]) -> Any:
        """Print, warn, and return or raise. ``shown`` is the registry of the warnings that were shown already."""
        for name, text in self.printed.items():
            if text:
                print(text, end="", file=getattr(sys, name), flush=True)
        for message, category, file, line in self.remarks:
            warnings.warn_explicit(message, category, file, line, registry=shown)
        if self.error is not None:
            raise self.error from WorkerTraceback(f"in a worker process\n{self.trace.rstrip()}")
        return self.result

    @contextmanager
    def _keeping(self, name: str) -> Iterator[None]:
        """The process's own stream gets each line at once. A notebook's, or a redirected one, is the parent's alone."""
        stream = getattr(sys, name)
        if stream is getattr(sys, f"__{name}__") and isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(line_buffering=True, write_through=False)
            yield
            with suppress(OSError):
                stream.flush()
            return
        kept = io.StringIO()
        setattr(sys, name, kept)
        try:
            yield
        finally:
            setattr(sys, name, stream)
            self.printed[name] = kept.getvalue()
