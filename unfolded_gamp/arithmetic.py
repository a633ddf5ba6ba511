"""The precision that the detectors rely on, whatever the caller has set."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch

# By the name of a setting, what puts the caller's value back.
Undo = dict[str, Callable[[], None]]


class _Loan:
    """The settings belong to the whole process, so the last of the threads that rely on our values puts them back."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.borrowers = 0
        self.undo: Undo = {}

    def borrow(self) -> bool:
        """False if the caller's own settings are standard, so that there is nothing to give back."""
        with self.lock:
            self.undo |= _make_standard()
            if self.undo:
                self.borrowers += 1
            return bool(self.undo)

    def give_back(self) -> None:
        with self.lock:
            self.borrowers -= 1
            if not self.borrowers:
                # A value that another thread has set meanwhile is the newer wish.
                undo = self.undo | _make_standard()
                self.undo = {}
                for restore in undo.values():
                    restore()

    def renew_lock(self) -> None:
        """After a fork, the thread that held it may be gone."""
        self.lock = threading.RLock()


_loan = _Loan()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_loan.renew_lock)


@contextmanager
def standard_arithmetic() -> Iterator[None]:
    """Torch's own defaults for a while: no TF32 or bfloat16 in float32 products, no autocast, float32 by default.

    Under TF32, what is left of a strong user after cancellation drowns the weak ones. Once CUDA is in use, bfloat16
    products also keep their partial sums in float32, as on a CPU. That alone is not torch's default.

    It also serves as a decorator. Threads may overlap in it, and settings that are right already are not touched.
    """
    with ExitStack() as contexts:
        if _loan.borrow():
            contexts.callback(_loan.give_back)
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            contexts.enter_context(torch.autocast(kind, enabled=False))
        yield


def _make_standard() -> Undo:
    undo: Undo = {}
    dtype = torch.get_default_dtype()
    if dtype != torch.float32:
        undo["dtype"] = partial(torch.set_default_dtype, dtype)
        torch.set_default_dtype(torch.float32)
    # From torch 2.9 each backend has its own switch, and the common one cannot be read once they disagree.
    backends = [getattr(backend, "matmul", None) for backend in (torch.backends.cuda, torch.backends.mkldnn)]
    switches = [(each, each.fp32_precision) for each in backends if each and hasattr(each, "fp32_precision")]
    if any(value not in ("none", "ieee") for _, value in switches) or torch.get_float32_matmul_precision() != "highest":
        for each, _ in switches:
            each.fp32_precision = "ieee"
        undo["precision"] = partial(_set_precision, torch.get_float32_matmul_precision(), switches)
        torch.set_float32_matmul_precision("highest")
    cublas = torch.backends.cuda.matmul
    if torch.cuda.is_initialized() and cublas.allow_bf16_reduced_precision_reduction:
        undo["sums"] = partial(setattr, cublas, "allow_bf16_reduced_precision_reduction", True)
        cublas.allow_bf16_reduced_precision_reduction = False
    return undo


def _set_precision(common: str, switches: list[tuple[Any, str]]) -> None:
    torch.set_float32_matmul_precision(common)
    for each, value in switches:
        each.fp32_precision = value
