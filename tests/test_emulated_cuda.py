"""The emulation allows and refuses what CUDA does."""

import io
import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy

import numpy as np
import pytest
import scipy.special
import torch
from conftest import needs_fork
from emulated_cuda import emulated_cuda
from matplotlib.figure import Figure
from torch.utils.checkpoint import checkpoint


def assign(target, index, value):
    target[index] = value
    return target


def operands():
    return torch.arange(4.0, device="cuda"), torch.arange(4.0)


ON_THE_DEVICE = {
    "a CPU number": lambda gpu, cpu: cpu[1] * gpu,
    "CPU indices": lambda gpu, cpu: gpu[cpu.long()],
    "a CPU mask": lambda gpu, cpu: gpu[cpu > 1],
    "NumPy indices": lambda gpu, cpu: gpu[np.arange(2)],
    "copy_": lambda gpu, cpu: gpu.copy_(cpu),
    "a slice from the CPU": lambda gpu, cpu: assign(gpu, slice(None), cpu),
    "to another's": lambda gpu, cpu: cpu.to(gpu),
    "new": lambda gpu, cpu: gpu.new_tensor([1.0]),
    "like": lambda gpu, cpu: torch.zeros_like(gpu),
    "from NumPy": lambda gpu, cpu: torch.as_tensor(cpu.numpy(), device=gpu.device),
    "a named result": lambda gpu, cpu: gpu.max(0).values,
    "an attribute": lambda gpu, cpu: torch.complex(gpu, gpu).imag,
    "deepcopy": lambda gpu, cpu: deepcopy(gpu),
    "pickle": lambda gpu, cpu: pickle.loads(pickle.dumps(gpu)),
}
ON_THE_HOST = {
    "cpu": lambda gpu, cpu: gpu.cpu(),
    "copy_": lambda gpu, cpu: cpu.copy_(gpu),
    "a size": lambda gpu, cpu: torch.zeros(gpu[2].long()),
    "a list of numbers": lambda gpu, cpu: torch.tensor([gpu[0], gpu[1]]),
    "a position": lambda gpu, cpu: cpu[gpu[1].long()],
    "view_as": lambda gpu, cpu: cpu.view_as(gpu),
    "like": lambda gpu, cpu: torch.zeros_like(gpu, device="cpu"),
}
REFUSED = {
    "sum": ("same device", lambda gpu, cpu: gpu + cpu),
    "one entry": ("same device", lambda gpu, cpu: gpu + cpu[:1]),
    "a GPU number": ("same device", lambda gpu, cpu: gpu[0] * cpu),
    "into a CPU number": ("same device", lambda gpu, cpu: cpu[0].add_(gpu[0])),
    "stacked numbers": ("same device", lambda gpu, cpu: torch.stack([gpu[0], cpu[0]])),
    "a keyword": ("same device", lambda gpu, cpu: gpu.clamp(min=cpu)),
    "gather": ("same device", lambda gpu, cpu: gpu.gather(0, cpu.long())),
    "scattered values": ("same device", lambda gpu, cpu: assign(gpu, cpu.long(), cpu)),
    "GPU indices": ("indices should be", lambda gpu, cpu: cpu[gpu.long()]),
    "numpy": ("to numpy", lambda gpu, cpu: gpu.numpy()),
    "asarray": ("to numpy", lambda gpu, cpu: np.asarray(gpu)),
    "times an array": ("to numpy|unsupported", lambda gpu, cpu: gpu * np.ones(4)),
    "SciPy": ("to numpy", lambda gpu, cpu: scipy.special.expit(gpu)),
    "matplotlib": ("to numpy", lambda gpu, cpu: Figure().subplots().plot(gpu)),
    "a CPU generator": ("generator", lambda gpu, cpu: gpu.normal_(generator=torch.Generator())),
    "a GPU generator": ("generator", lambda gpu, cpu: torch.rand(2, generator=torch.Generator("cuda"))),
    "a CPU state": ("wrong size", lambda gpu, cpu: torch.Generator("cuda").set_state(torch.get_rng_state())),
    "integer product": ("not implemented", lambda gpu, cpu: gpu.long() @ gpu.long()),
    "integer einsum": ("not implemented", lambda gpu, cpu: torch.einsum("i,i", gpu.long(), gpu.long())),
    "histogram": ("CUDA", lambda gpu, cpu: torch.histogram(gpu, 2)),
    "lstsq": ("gels", lambda gpu, cpu: torch.linalg.lstsq(gpu[:, None], gpu[:, None], driver="gelsd")),
    "a second device": ("ordinal", lambda gpu, cpu: gpu.to("cuda:1")),
}


@pytest.mark.parametrize("name", ON_THE_DEVICE)
def test_results_on_the_device(cuda, name):
    gpu, cpu = operands()
    result = ON_THE_DEVICE[name](gpu, cpu)
    assert result.device == torch.device("cuda", 0) and result.is_cuda and not result.is_cpu and cpu.is_cpu
    assert torch.equal(result.cpu(), ON_THE_DEVICE[name](torch.arange(4.0), torch.arange(4.0)))


@pytest.mark.parametrize("name", ON_THE_HOST)
def test_results_on_the_host(cuda, name):
    gpu, cpu = operands()
    assert ON_THE_HOST[name](gpu, cpu).is_cpu and gpu.is_cuda


@pytest.mark.parametrize("name", REFUSED)
def test_refusals(cuda, name):
    message, call = REFUSED[name]
    with pytest.raises((RuntimeError, TypeError), match=message):
        call(*operands())


@pytest.mark.parametrize(
    "call",
    [
        lambda values: values.cumsum(0),
        lambda values: values.median(0),
        lambda values: values.kthvalue(1),
        lambda values: values.long().bincount(values),
    ],
)
def test_deterministic_mode_refuses_what_has_no_fixed_order(cuda, call):
    gpu, cpu = operands()
    call(gpu)
    torch.set_deterministic_debug_mode("error")
    try:
        call(cpu)
        with pytest.raises(RuntimeError, match="deterministic"):
            call(gpu)
    finally:
        torch.set_deterministic_debug_mode("default")


def test_a_move_is_a_copy(cuda):
    cpu = torch.zeros(2)
    gpu = cpu.cuda().add_(1)
    gpu.cpu().add_(1)
    assert cpu.tolist() == [0, 0] and gpu.tolist() == [1, 1] and gpu.to("cuda") is gpu


def test_two_devices_do_not_mix():
    with emulated_cuda(devices=2):
        with torch.cuda.device(1):
            second = torch.ones(2, device="cuda")
        assert second.device.index == 1 and torch.cuda.current_device() == 0
        with pytest.raises(RuntimeError, match="cuda:0 and cuda:1"):
            torch.ones(2, device="cuda") + second[0]


def test_draws_repeat_and_are_not_the_cpus(cuda):
    def draws(device):
        torch.manual_seed(1)
        own = torch.Generator(device).manual_seed(1)
        ones = torch.ones(40, device=device)
        drawn = (
            torch.rand(40, device=device),
            torch.rand(40, device=device, generator=own),
            torch.dropout(ones, 0.5, True),
        )
        return torch.stack(drawn).cpu()

    assert torch.equal(draws("cuda"), draws("cuda")) and (draws("cuda") != draws("cpu")).any(1).all()
    before = torch.get_rng_state()
    assert not torch.equal(torch.rand(9, device="cuda"), torch.rand(9, device="cuda"))
    assert torch.equal(before, torch.get_rng_state()) and isinstance(torch.Generator("cuda"), torch.Generator)


@pytest.mark.parametrize(
    "start",
    [
        lambda: torch.zeros(1).cuda(),
        lambda: torch.cuda.mem_get_info(),
        lambda: torch.cuda.get_device_capability(),
        lambda: torch.cuda.get_rng_state(),
    ],
)
def test_what_starts_cuda(cuda, start):
    torch.manual_seed(0)
    assert torch.cuda.is_available() and torch.cuda.device_count() == 1 and not torch.cuda.is_initialized()
    start()
    assert torch.cuda.is_initialized()


@needs_fork
def test_a_fork_can_use_cuda_only_if_its_parent_has_not(cuda):
    def exit_code():
        child = multiprocessing.get_context("fork").Process(target=lambda: torch.empty(1, device="cuda"))
        child.start()
        child.join()
        return child.exitcode

    assert exit_code() == 0
    torch.cuda.init()
    assert exit_code() == 1


def test_a_file_remembers_the_device():
    file = io.BytesIO()

    def load(**options):
        return torch.load(io.BytesIO(file.getvalue()), **options)

    with emulated_cuda():
        torch.save(torch.ones(2, device="cuda"), file)
        assert load().is_cuda and load(map_location="cpu").is_cpu
    with pytest.raises(RuntimeError, match="Attempting to deserialize object on a CUDA device"):
        load()
    assert load(map_location="cpu").tolist() == [1, 1]


def test_a_module_trains_in_a_thread_as_on_the_cpu(cuda):
    def train(module, device):
        module, inputs = deepcopy(module.to(device)), torch.ones(3, 2, device=device)
        optimizer = torch.optim.Adam(module.parameters())
        for _ in range(2):
            outputs = checkpoint(lambda x: module(x + torch.ones(2, device=device)) ** 2, inputs, use_reentrant=False)
            outputs.sum().backward()
            torch.nn.utils.clip_grad_norm_(module.parameters(), 1.0)
            optimizer.step()
        assert module.weight.grad.device.type == optimizer.state[module.weight]["exp_avg"].device.type == device
        return module.cpu().weight

    module = torch.nn.Linear(2, 1)
    with ThreadPoolExecutor(1) as pool:
        assert torch.allclose(train(module, "cpu"), pool.submit(train, module, "cuda").result())


def test_a_gradient_is_where_its_tensor_is(cuda):
    cpu = torch.ones(2, requires_grad=True)
    gpu = cpu.cuda()
    assert [each.device.type for each in torch.autograd.grad(gpu.square().sum(), [cpu, gpu])] == ["cpu", "cuda"]


def test_waits_and_memory_are_counted():
    with emulated_cuda(memory=1000) as machine:
        values = torch.ones(100, device="cuda")
        (values + 1).float().sum()
        assert not machine.waits and torch.cuda.mem_get_info() == (600, 1000)
        assert values.sum() > 0 and len(values[values > 1]) == 0
        assert machine.waits.total() == 2 and {file for file, _ in machine.waits} == {__file__}
        with pytest.raises(torch.OutOfMemoryError):
            values.double()


def test_nothing_is_left_behind():
    generator = torch.Generator
    with emulated_cuda():
        values, is_available = torch.ones(2, device="cuda"), torch.cuda.is_available
    assert torch.Generator is generator and not is_available() and not torch.cuda.is_initialized()
    assert values.numpy().tolist() == [1, 1]
