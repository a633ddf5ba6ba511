"""Devices, precision and memory limits."""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import torch

from unfolded_gamp.errors import InputError, require, require_choice

CPU = torch.device("cpu")
DTYPES = {"float32": torch.float32, "float64": torch.float64}
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# In a worker, ``memory`` is its part of the bytes that were free.
share = threading.local()


def resolve_device(name: str | torch.device = "auto") -> torch.device:
    """``auto`` is CUDA where there is one (this process's own under torchrun), else the CPU."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except RuntimeError:
        raise InputError(f"device={name} is not one of: auto, cpu, cuda, cuda:N") from None
    require(device.type in ("cpu", "cuda"), f"device={name} is not one of: auto, cpu, cuda, cuda:N")
    if device.type == "cpu":
        return CPU
    require(torch.cuda.is_available(), f"device={name}, but CUDA is not available here; use device=cpu")
    index = int(os.environ.get("LOCAL_RANK", 0)) if device.index is None else device.index
    count = torch.cuda.device_count()
    require(index < count, f"CUDA device {index} was asked for, but there are {count}")
    return torch.device("cuda", index)


def resolve_dtype(name: str | torch.dtype) -> torch.dtype:
    """Half precision is refused: gains span more than 100 dB."""
    text = str(name).removeprefix("torch.")
    require_choice("dtype", text, DTYPES)
    return DTYPES[text]


@contextmanager
def standard_arithmetic() -> Iterator[None]:
    """Torch's own defaults for a while: no TF32 or bfloat16 in float32 products, no autocast, float32 by default.

    Under TF32, what is left of a strong user after cancellation drowns the weak ones. It also serves as a decorator.
    """
    # From torch 2.9 each backend has its own switch, and the common one cannot be read once they disagree.
    backends = [getattr(backend, "matmul", None) for backend in (torch.backends.cuda, torch.backends.mkldnn)]
    switches = [(each, each.fp32_precision) for each in backends if each and hasattr(each, "fp32_precision")]
    for each, _ in switches:
        each.fp32_precision = "ieee"
    common, dtype = torch.get_float32_matmul_precision(), torch.get_default_dtype()
    torch.set_float32_matmul_precision("highest")
    torch.set_default_dtype(torch.float32)
    try:
        with ExitStack() as contexts:
            for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
                contexts.enter_context(torch.autocast(kind, enabled=False))
            yield
    finally:
        torch.set_default_dtype(dtype)
        torch.set_float32_matmul_precision(common)
        for each, value in switches:
            each.fp32_precision = value


def free_memory(device: torch.device) -> int:
    """Bytes that this process can still allocate on the device."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    used = psutil.Process().memory_info()
    limits = [psutil.virtual_memory().available, getattr(share, "memory", sys.maxsize)]
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()) - used.rss)
    if sys.platform == "linux":
        address_space = psutil.Process().rlimit(psutil.RLIMIT_AS)[0]
        if address_space != psutil.RLIM_INFINITY:
            limits.append(address_space - used.vms)
    return max(min(limits), 0)


def require_memory(needed: float, what: str, device: torch.device = CPU) -> None:
    """Refuse a job before it allocates ``needed`` bytes."""
    if needed < 1e7:
        return
    free = free_memory(device)
    require(
        needed <= free,
        f"{what} needs about {needed / 1e9:,.1f} GB of memory, "
        f"but the limit is the {free / 1e9:,.1f} GB free on {device}",
    )


def clock(device: torch.device) -> float:
    """Seconds, read after the device has finished its queued work."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()
