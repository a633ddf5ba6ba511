"""CUDA without a GPU: ``with emulated_cuda():``, or the fixture ``cuda``.

Tensors keep real values on the CPU, and their storages are marked as a device's. Torch then answers as it does with a
GPU, and refuses what `cuda_rules` lists, mixed operands, NumPy's access, a generator of the wrong kind, and use after
a fork. It also holds in threads that are started inside. A marked tensor is an ordinary one again outside.

It shows nothing of speed, of the kernels themselves, of NCCL, or of the memory that libraries take. Autocast has no
effect, and torch's own backward formulas run unchecked.
"""

import hashlib
import os
import sys
import threading
from collections import Counter
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from types import SimpleNamespace
from unittest.mock import patch

import cuda_rules as rules
import torch
from cuda_liberties import STAND_INS
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils import _device as default_device
from torch.utils import checkpoint

NAME = "Emulated CUDA"
_CPU = torch.device("cpu")
_TORCH = os.path.dirname(torch.__file__)  # noqa: PTH120
_CpuGenerator = torch.Generator
_FACTORIES = default_device._device_constructors()
_FROM_DATA = ("tensor", "as_tensor", "asarray")
_RAW = torch._C.DisableTorchFunction


class _Allocation:
    """The mark on a storage. It lives as long as that does."""

    __slots__ = ("index", "machine", "size")

    def __init__(self, machine, index, size):
        self.machine, self.index, self.size = machine, index, size
        held = machine.held[index] = machine.held[index] + size
        if held > machine.peak[index]:
            machine.peak[index] = held

    def __del__(self):
        self.machine.held[self.index] -= self.size

    def __reduce__(self):
        return type(None), ()


def _holder(tensor):
    try:
        return tensor.untyped_storage()
    except (NotImplementedError, RuntimeError):  # sparse, or wrapped by a transform
        return tensor


def _index_of(tensor):
    """None on the CPU."""
    mark = _holder(tensor).__dict__.get("_allocation")
    return None if mark is None else mark.index


def _tensors_in(values, found):
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, (list, tuple)):
            _tensors_in(value, found)
    return found


def _text(index):
    return "cpu" if index is None else f"cuda:{index}"


class CudaGenerator(_CpuGenerator):
    """As on a GPU, its state is a seed and an offset in 16 bytes, and its numbers are not the CPU's."""

    def __new__(cls, device="cuda"):
        return super().__new__(cls)

    def __init__(self, device="cuda"):
        self._device = torch.device(device)
        self.manual_seed(67280421310721)

    def __reduce__(self):
        return CudaGenerator, (self._device,), self.__dict__.copy()

    def __setstate__(self, state):
        self.__dict__.update(state)

    @property
    def device(self):
        return self._device

    def manual_seed(self, seed):
        self._seed, self._offset = int(seed) % 2**64, 0
        return self

    def initial_seed(self):
        return self._seed

    def get_state(self):
        content = self._seed.to_bytes(8, "little") + self._offset.to_bytes(8, "little")
        return torch.tensor(list(content), dtype=torch.uint8, device=_CPU)

    def set_state(self, state):
        if state.is_cuda or state.dtype != torch.uint8:
            raise TypeError("RNG state must be a torch.ByteTensor")
        if len(state) != 16:
            raise RuntimeError("RNG state is wrong size")
        content = bytes(state.tolist())
        self._seed, self._offset = int.from_bytes(content[:8], "little"), int.from_bytes(content[8:], "little")
        return self

    def next_stream(self):
        """A CPU generator for one draw."""
        self._offset += 4
        digest = hashlib.blake2s(f"{self._seed} {self._offset}".encode(), digest_size=4).digest()
        return _CpuGenerator().manual_seed(int.from_bytes(digest))


class _AnyGenerator(type(_CpuGenerator)):
    """Every generator is an instance of the class that stands in for torch's, but not of that one's subclasses."""

    def __instancecheck__(cls, value):
        return isinstance(value, _CpuGenerator) if cls.__base__ is _CpuGenerator else super().__instancecheck__(value)


class Machine:
    """The state of the devices. Its methods in `CUDA_FUNCTIONS` stand in for those of `torch.cuda`.

    Attributes:
        waits: how often the host has waited for a device, by the (file, line) that made it.
        operations: how many calls of torch have returned a tensor on a device.
    """

    CUDA_FUNCTIONS = rules.names(
        "is_available device_count is_initialized init _lazy_init _is_in_bad_fork current_device set_device "
        "_exchange_device _maybe_exchange_device synchronize empty_cache mem_get_info memory_allocated memory_reserved "
        "max_memory_allocated reset_peak_memory_stats get_device_name get_device_capability get_device_properties "
        "is_bf16_supported is_current_stream_capturing manual_seed manual_seed_all initial_seed get_rng_state "
        "set_rng_state get_rng_state_all set_rng_state_all"
    )

    def __init__(self, devices, *, memory, capability, takes_liberties):
        self.stand_ins = STAND_INS if takes_liberties else {}
        self.count, self.memory, self.capability = devices, int(memory), capability
        self.held, self.peak = [0] * devices, [0] * devices
        self.generators = [CudaGenerator(f"cuda:{index}") for index in range(devices)]
        self.waits, self.operations = Counter(), 0
        self.is_on, self.drawing, self.workspace = True, threading.RLock(), None
        self._thread = threading.local()
        # The processes that first called the driver, made a context, and ran a backward pass.
        self._driver_pid = self._context_pid = self.autograd_pid = None

    def index(self, device=None):
        """Of a device in any of torch's spellings, or None for the CPU. It starts CUDA, as its use would."""
        if not isinstance(device, int):
            device = torch.device("cuda" if device is None else device)
            if device.type != "cuda":
                return None
            device = self.current_device() if device.index is None else device.index
        self.init()
        if not 0 <= device < self.count:
            raise RuntimeError("CUDA error: invalid device ordinal")
        return device

    def mark(self, holder, index):
        size = 0 if isinstance(holder, Tensor) else holder.nbytes()
        if self.held[index] + size > self.memory:
            raise torch.OutOfMemoryError(f"CUDA out of memory. Tried to allocate {size} bytes")
        holder._allocation = _Allocation(self, index, size)

    def note_wait(self):
        frame = sys._getframe(1)
        while frame.f_back and (frame.f_code.co_filename == __file__ or frame.f_code.co_filename.startswith(_TORCH)):
            frame = frame.f_back
        self.waits[frame.f_code.co_filename, frame.f_lineno] += 1

    def is_available(self):
        # Without this variable torch asks the driver, after which no forked process can use it.
        if os.environ.get("PYTORCH_NVML_BASED_CUDA_CHECK") != "1":
            self._driver_pid = self._driver_pid or os.getpid()
        return self.count > 0

    def device_count(self):
        return self.count

    def is_initialized(self):
        return self._context_pid == os.getpid()

    def _is_in_bad_fork(self):
        return self._driver_pid not in (None, os.getpid())

    def init(self):
        if self.is_initialized():
            return
        if self._is_in_bad_fork():
            raise RuntimeError(
                "Cannot re-initialize CUDA in forked subprocess. To use CUDA with multiprocessing, "
                "you must use the 'spawn' start method"
            )
        if not self.count:
            raise RuntimeError("No CUDA GPUs are available")
        self._driver_pid = self._context_pid = os.getpid()
        torch.cuda._initialized = True

    _lazy_init = init

    def current_device(self):
        self.init()
        return getattr(self._thread, "device", 0)

    def set_device(self, device):
        self._thread.device = self._cuda_index(device)

    def _exchange_device(self, index):
        if index < 0:
            return -1
        before = self.current_device()
        self.set_device(index)
        return before

    _maybe_exchange_device = _exchange_device

    def _cuda_index(self, device):
        index = self.index(device)
        if index is None:
            raise ValueError(f"Expected a cuda device, but got: {device}")
        return index

    def synchronize(self, device=None):
        self._cuda_index(device)
        self.note_wait()

    def empty_cache(self):
        pass

    def mem_get_info(self, device=None):
        return self.memory - self.held[self._cuda_index(device)], self.memory

    def memory_allocated(self, device=None):
        return self.held[self._cuda_index(device)] if self.is_initialized() else 0

    memory_reserved = memory_allocated

    def max_memory_allocated(self, device=None):
        return self.peak[self._cuda_index(device)] if self.is_initialized() else 0

    def reset_peak_memory_stats(self, device=None):
        index = self._cuda_index(device)
        self.peak[index] = self.held[index]

    def get_device_properties(self, device=None):
        self._cuda_index(device)
        major, minor = self.capability
        return SimpleNamespace(name=NAME, major=major, minor=minor, total_memory=self.memory)

    def get_device_name(self, device=None):
        return self.get_device_properties(device).name

    def get_device_capability(self, device=None):
        self._cuda_index(device)
        return self.capability

    def is_bf16_supported(self, including_emulation=True):
        return self.get_device_capability()[0] >= 8 or including_emulation

    def is_current_stream_capturing(self):
        return False

    def manual_seed(self, seed):
        self.generators[getattr(self._thread, "device", 0)].manual_seed(seed)

    def manual_seed_all(self, seed):
        for generator in self.generators:
            generator.manual_seed(seed)

    def initial_seed(self):
        return self.generators[self.current_device()].initial_seed()

    def get_rng_state(self, device="cuda"):
        return self.generators[self._cuda_index(device)].get_state()

    def set_rng_state(self, new_state, device="cuda"):
        self.generators[self._cuda_index(device)].set_state(new_state)

    def get_rng_state_all(self):
        return [self.get_rng_state(index) for index in range(self.count)]

    def set_rng_state_all(self, new_states):
        for index, state in enumerate(new_states):
            self.set_rng_state(state, index)


@cache
def _describe(function):
    """Its name in `cuda_rules`, its spelling, and the method of `_Devices` that handles it."""
    spelling = getattr(function, "__name__", "")
    if spelling in ("__get__", "__set__"):
        attribute = getattr(function.__self__, "__name__", "")
        return attribute, spelling, _Devices.read if spelling == "__get__" else _Devices.write
    name = spelling.split(".")[0].strip("_")
    if function in _FACTORIES or name.startswith("new_") or name.endswith("_like"):
        return name, spelling, _Devices.make
    return name, spelling, _HANDLERS.get(name, _Devices.compute)


class _Devices(TorchFunctionMode):
    """Sees every call of torch. While it handles one, the calls inside see plain CPU tensors."""

    def __init__(self, machine):
        super().__init__()
        self.machine = machine

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if not self.machine.is_on:  # in a thread that outlives the emulation
            return function(*args, **(kwargs or {}))
        name, spelling, handle = _describe(function)
        return handle(self, function, name, spelling, args, kwargs or {})

    def untouched(self, function, name, spelling, args, kwargs):
        return function(*args, **kwargs)

    def read(self, function, name, spelling, args, kwargs):
        if name in ("device", "is_cuda", "is_cpu") and (index := _index_of(args[0])) is not None:
            return torch.device("cuda", index) if name == "device" else name == "is_cuda"
        value = function(*args)
        if not isinstance(value, Tensor):
            return value
        index = _index_of(args[0])
        if name == "grad" and _index_of(value) not in (None, index):
            del _holder(value)._allocation
        return self.result(value, index)

    def write(self, function, name, spelling, args, kwargs):
        tensor, value = args
        if name == "grad" and value is not None and _index_of(value) != _index_of(tensor):
            raise RuntimeError("attempting to assign a gradient with a device type other than the tensor's")
        return function(*args)

    def ask(self, function, name, spelling, args, kwargs):
        index = _index_of(args[0])
        if index is None:
            return function(*args, **kwargs)
        if name == "get_device":
            return index
        if name == "numpy" and kwargs.get("force"):
            self.machine.note_wait()
            return function(*args, **kwargs).copy()
        raise TypeError(
            f"can't convert cuda:{index} device type tensor to numpy. "
            "Use Tensor.cpu() to copy the tensor to host memory first."
        )

    def move(self, function, name, spelling, args, kwargs):
        tensor, *rest = args
        source = target = _index_of(tensor)
        if name == "cpu":
            target = None
        elif name == "cuda":
            target = self.machine.index(rest[0] if rest else kwargs.get("device"))
            function, rest, kwargs = Tensor.to, [], {}
        elif rest and isinstance(rest[0], Tensor):
            target = _index_of(rest[0])
        elif rest and isinstance(rest[0], (str, int, torch.device)):
            target = self.machine.index(rest[0])
            rest[0] = rest[0] if target is None else _CPU
        elif kwargs.get("device") is not None:
            target = self.machine.index(kwargs["device"])
            kwargs = kwargs if target is None else {**kwargs, "device": _CPU}
        result = function(tensor, *rest, **kwargs)
        if source != target:
            self.machine.init()
            self.machine.note_wait()
            if result is tensor:
                result = tensor.to(copy=True)
        return self.result(result, target)

    def make(self, function, name, spelling, args, kwargs):
        """Tensors among the arguments are only sizes, values or patterns here, so they may be anywhere."""
        device = kwargs.get("device")
        if device is None and function in _FACTORIES:
            device = default_device.CURRENT_DEVICE
        first = args[0] if args else next(iter(kwargs.values()), None)
        has_data = name in _FROM_DATA or name == "new_tensor"
        follows = isinstance(first, Tensor) and (has_data or function not in _FACTORIES)
        source = _index_of(first) if follows else None
        target = source if device is None else self.machine.index(device)
        if target is not None:
            kwargs = {**kwargs, "device": _CPU}
        result = self.run(function, name, target, args, kwargs)
        if name in _FROM_DATA and source != target:
            result = result.clone()
        if has_data and (source != target or (name == "new_tensor" and target is not None)):
            self.machine.note_wait()
        return self.result(result, target)

    def compute(self, function, name, spelling, args, kwargs):
        tensors = _tensors_in(args, [])
        if kwargs:
            _tensors_in(kwargs.values(), tensors)
        places = [_index_of(tensor) for tensor in tensors]
        index = places[0] if places else None
        mixed = places.count(index) != len(places)
        if mixed:
            index = _common_place(name, spelling, args, tensors, places)
        if kwargs and kwargs.get("device") is not None and (asked := self.machine.index(kwargs["device"])) is not None:
            index, kwargs = asked, {**kwargs, "device": _CPU}
        if index is None:
            if mixed:
                self.machine.note_wait()
            return self.run(function, name, None, args, kwargs)
        self.machine.init()
        if name in rules.CHECKED and (reason := self.refusal(name, tensors, args, kwargs)):
            raise RuntimeError(reason)
        copies = mixed and any(place is None and each.ndim for each, place in zip(tensors, places, strict=True))
        if copies or rules.waits(name, spelling, tensors, args, kwargs):
            self.machine.note_wait()
        on_host = [_holder(each) for each, place in zip(tensors, places, strict=True) if place is None] if mixed else ()
        if name in self.machine.stand_ins:
            function = partial(self.machine.stand_ins[name], function)
        return self.result(self.run(function, name, index, args, kwargs), index, on_host)

    def refusal(self, name, *call):
        if name in rules.PRODUCTS:
            # Torch 2.6 reads this once, at a process's first product.
            self.machine.workspace = self.machine.workspace or os.environ.get("CUBLAS_WORKSPACE_CONFIG", "unset")
            if torch.get_deterministic_debug_mode() == 2 and self.machine.workspace not in (":4096:8", ":16:8"):
                return "CuBLAS is not deterministic unless CUBLAS_WORKSPACE_CONFIG was set before its first use"
        with _Devices(self.machine):
            return rules.refusal(name, *call)

    def run(self, function, name, index, args, kwargs):
        """With the random numbers of the device."""
        generator = kwargs.get("generator")
        if generator is not None:
            wanted = "cpu" if index is None else "cuda"
            if generator.device.type != wanted:
                raise RuntimeError(
                    f"Expected a '{wanted}' device type for generator but found '{generator.device.type}'"
                )
            if index is not None:
                kwargs = {**kwargs, "generator": generator.next_stream()}
        elif index is not None and name in rules.DRAWS:
            with self.machine.drawing:
                of_cpu = torch.get_rng_state()
                torch.set_rng_state(self.machine.generators[index].next_stream().get_state())
                try:
                    return function(*args, **kwargs)
                finally:
                    torch.set_rng_state(of_cpu)
        return function(*args, **kwargs)

    def result(self, value, index, on_host=()):
        if index is None:
            return value
        for tensor in (value,) if isinstance(value, Tensor) else _tensors_in((value,), []):
            holder = _holder(tensor)
            if "_allocation" not in holder.__dict__ and not any(holder is each for each in on_host):
                self.machine.operations += 1
                self.machine.mark(holder, index)
        return value

    def placed(self, tensor, index):
        """Autograd makes gradients out of our sight, and may hand the same one to both sides of a copy."""
        return self.result(tensor if _index_of(tensor) == index else tensor.clone(), index)

    def differentiate(self, function, name, spelling, args, kwargs):
        gradients = function(*args, **kwargs)
        inputs = _tensors_in((args[1],), [])
        pairs = zip(gradients, inputs, strict=True)
        return tuple(None if each is None else self.placed(each, _index_of(tensor)) for each, tensor in pairs)

    def hook(self, function, name, spelling, args, kwargs):
        tensor, hook = args
        index = _index_of(tensor)

        def with_placed(gradient):
            with _RAW():
                gradient = gradient if gradient is None else self.placed(gradient, index)
            return hook(gradient)

        return function(tensor, with_placed)


_HANDLERS = {
    **dict.fromkeys(("to", "cpu", "cuda", "type_as"), _Devices.move),
    **dict.fromkeys((*rules.NEED_THE_HOST, "get_device"), _Devices.ask),
    **dict.fromkeys(("device", "parse_to", "backward", "len", "dim", "size", "numel", "hash"), _Devices.untouched),
    "grad": _Devices.differentiate,
    "register_hook": _Devices.hook,
}


def _common_place(name, spelling, args, tensors, places):
    """Where an operation on tensors of several devices runs, if it does."""
    first = places[0]
    if name in rules.FOLLOW_THE_FIRST:
        return first
    if name in ("getitem", "setitem"):
        indices = _tensors_in((args[1],), [])
        # A whole number without axes is read, and selects as a Python int does.
        arrays = [each for each in indices if each.ndim or each.dtype == torch.bool]
        if any(_index_of(each) not in (None, first) for each in arrays):
            raise RuntimeError(
                f"indices should be either on cpu or on the same device as the indexed tensor ({_text(first)})"
            )
        parts = args[1] if isinstance(args[1], tuple) else (args[1],)
        only_slices = not arrays and not any(isinstance(part, list) or getattr(part, "ndim", 0) for part in parts)
        if name == "getitem" or only_slices or not isinstance(args[2], Tensor):
            return first
        if _index_of(args[2]) == first or args[2].ndim == 0:
            return first
    elif name in ("index_put", "index_put_impl") and first is not None and places[-1] == first:
        return first
    else:
        devices = set(places) - {None}
        only_numbers = all(each.ndim == 0 for each, place in zip(tensors, places, strict=True) if place is None)
        in_place = (spelling.endswith("_") and not spelling.endswith("__")) or spelling in _AUGMENTED
        writes_to_host = in_place and first is None
        if len(devices) == 1 and only_numbers and name not in rules.NO_CPU_SCALARS and not writes_to_host:
            return devices.pop()
    found = " and ".join(dict.fromkeys(map(_text, places)))
    raise RuntimeError(f"Expected all tensors to be on the same device, but found at least two devices, {found}!")


_AUGMENTED = {f"__i{name}__" for name in ("add", "sub", "mul", "div", "truediv", "pow", "and", "or", "xor")}


def _while_on(machine, name):
    """A module that is first imported inside may keep the function, which must then be torch's own again."""
    emulated, real = getattr(machine, name), getattr(torch.cuda, name)
    return lambda *args, **kwargs: (emulated if machine.is_on else real)(*args, **kwargs)


def _generator_class(machine):
    class Generator(_CpuGenerator, metaclass=_AnyGenerator):
        def __new__(cls, device="cpu"):
            if cls is not Generator:
                return super().__new__(cls, device)
            if not machine.is_on or machine.index(device) is None:
                return _CpuGenerator(device)
            return CudaGenerator(device)

    return Generator


def _serialization(machine):
    """An entry of torch's registry, which says where a storage was and puts it back there."""

    def locate(storage):
        mark = storage.__dict__.get("_allocation")
        return mark and _text(mark.index)

    def restore(storage, location):
        if not location.startswith("cuda"):
            return None
        machine.mark(storage, machine.index(torch.serialization._validate_device(location, "cuda")))
        return storage

    return 0, locate, restore


def _in_every_thread(machine):
    start = threading.Thread._bootstrap_inner

    def bootstrap(thread):
        with _Devices(machine):
            start(thread)

    return patch.object(threading.Thread, "_bootstrap_inner", bootstrap)


def _in_backward_passes(machine):
    """Checkpointed layers, hooks and a `Function`'s own backward run Python inside the engine."""
    engine, apply = torch.autograd._engine_run_backward, torch.autograd.function.BackwardCFunction.apply
    running = threading.local()

    def run(outputs, *args, **kwargs):
        # With a GPU in the machine, the first pass starts a thread for it, even if all its tensors are on the CPU.
        machine.autograd_pid = machine.autograd_pid or os.getpid()
        if machine.autograd_pid != os.getpid():
            raise RuntimeError("Unable to handle autograd's threading in combination with fork-based multiprocessing")
        running.index = next((_index_of(each) for each in outputs if isinstance(each, Tensor)), None)
        with _Devices(machine):
            return engine(outputs, *args, **kwargs)

    def backward(node, *gradients):
        with _RAW():
            _Devices(machine).result(gradients, getattr(running, "index", None))
        return apply(node, *gradients)

    # A checkpoint compares devices too, but first sees its tensors inside an operation, before they are marked.
    checks = checkpoint._allowed_determinism_checks_to_fns
    yield patch.dict(checks, default=lambda tensor: {"shape": tensor.shape, "dtype": tensor.dtype})
    yield patch.object(torch.autograd, "_engine_run_backward", run)
    yield patch.object(torch.autograd.function.BackwardCFunction, "apply", backward)


@contextmanager
def emulated_cuda(devices=1, *, memory=16e9, capability=(8, 0), takes_liberties=False):
    """A machine with this many GPUs, of ``memory`` bytes each. It yields their `Machine`.

    Its operations give the CPU's very numbers, unless it takes the liberties of `cuda_liberties`.
    """
    machine = Machine(devices, memory=memory, capability=capability, takes_liberties=takes_liberties)
    functions = {name: _while_on(machine, name) for name in Machine.CUDA_FUNCTIONS}
    registry = [_serialization(machine), *torch.serialization._package_registry]
    with ExitStack() as stack:
        stack.callback(setattr, machine, "is_on", False)
        for each in (
            patch.multiple(torch.cuda, _initialized=False, **functions),
            # A build for CUDA would ask the real driver for its streams.
            patch.object(torch.accelerator, "current_accelerator", lambda check_available=False: None),
            patch.object(torch, "Generator", _generator_class(machine)),
            patch.object(torch.serialization, "_package_registry", registry),
            _in_every_thread(machine),
            *_in_backward_passes(machine),
            _Devices(machine),
        ):
            stack.enter_context(each)
        yield machine
