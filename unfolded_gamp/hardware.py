"""Devices, precision and memory limits."""

import ctypes
import os
import sys
import threading
import time

import psutil
import torch

from unfolded_gamp.arithmetic import standard_arithmetic as standard_arithmetic
from unfolded_gamp.cgroups import room_in_groups
from unfolded_gamp.errors import InputError, require, require_choice

CPU = torch.device("cpu")
DTYPES = {"float32": torch.float32, "float64": torch.float64}


class NotEnoughMemory(InputError):
    """A job was refused before it allocated more than is free."""


class _Share(threading.local):
    """A worker's part of the memory.

    Attributes:
        memory: the most bytes that it may hold.
        is_process: what it holds already can be told apart from the other workers', and counts.
    """

    memory = sys.maxsize
    is_process = False


share = _Share()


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


def free_memory(device: torch.device) -> int:
    """Bytes that this process can still allocate on the device."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        free, _ = torch.cuda.mem_get_info(device)
        return free + cached
    used = psutil.Process().memory_info()
    own_share = share.memory - held_memory() if share.is_process else share.memory
    limits = [psutil.virtual_memory().available, own_share, *room_in_groups(used.rss)]
    if sys.platform == "linux":
        address_space, _ = psutil.Process().rlimit(psutil.RLIMIT_AS)
        if address_space != psutil.RLIM_INFINITY:
            limits.append(address_space - used.vms)
    return max(min(limits), 0)


def held_memory() -> int:
    """This process's resident bytes, without the libraries and files that it maps."""
    used = psutil.Process().memory_info()
    return used.rss - getattr(used, "shared", 0)


def release_freed_heap() -> None:
    """Give the system back the pages that were freed, so that using one again adds to `held_memory`. Needs glibc."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(ctypes.c_size_t(0))


def require_memory(needed: float, what: str, device: torch.device = CPU) -> None:
    """Refuse a job before it allocates ``needed`` bytes."""
    if needed < 1e7:
        return
    free = free_memory(device)
    if needed > free:
        raise NotEnoughMemory(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, "
            f"but the limit is the {free / 1e9:,.1f} GB free on {device}"
        )


def lacks_memory(error: BaseException) -> bool:
    """Whether it is our refusal, or an allocation that failed in Python, NumPy or torch."""
    if isinstance(error, RuntimeError):
        return any(sign in str(error) for sign in ("out of memory", "can't allocate memory"))
    return isinstance(error, NotEnoughMemory | MemoryError)


def clock(device: torch.device) -> float:
    """Seconds, read after the device has finished its queued work."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()
