"""Single passes on the meta device, which shows any wait or stray tensor. Whole jobs are in test_emulated_jobs.py."""

from dataclasses import fields, is_dataclass, replace

import pytest
import torch
from conftest import for_pilots, tiny_case
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from unfolded_gamp import Fronthaul, InputError, Network, Simulator, detect, load_scenario, make_detector, simulate
from unfolded_gamp.benchmark.parts import Bench, launches
from unfolded_gamp.detectors.catalogue import DETECTORS
from unfolded_gamp.hardware import resolve_device


class OneDevice(TorchDispatchMode):
    """The meta device alone lets a product with a CPU tensor through."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        tensors = [leaf for leaf in tree_leaves((args, kwargs, result)) if isinstance(leaf, torch.Tensor)]
        assert all(tensor.is_meta or tensor.ndim == 0 for tensor in tensors), function
        return result


def on_meta(value):
    if is_dataclass(value):
        return replace(value, **{field.name: on_meta(getattr(value, field.name)) for field in fields(value)})
    if isinstance(value, tuple):
        return tuple(map(on_meta, value))
    return value.to("meta") if isinstance(value, torch.Tensor) else value


def test_the_check_catches_a_stray_tensor():
    with pytest.raises(AssertionError), OneDevice():
        torch.ones(2, 2, device="meta") @ torch.ones(2, 2)


@pytest.mark.parametrize("fronthaul", [Fronthaul(), Fronthaul("qf", 5)])
@pytest.mark.parametrize("name", ["analytic", "robust", "ep", "unfolded", "cs_mmv_gamp"])
@pytest.mark.parametrize("length", [16, 40])
def test_layers_never_wait_for_the_device_or_leave_it(name, fronthaul, length):
    # Meta tensors hold no values, so reading one raises.
    _, network, draw = tiny_case(antennas=2, pilot_length=length, dtype=torch.float32)
    network, received = on_meta(network), draw.received.to("meta")
    detector = make_detector(name, iterations=3, tolerance=0).to("meta")
    with OneDevice():
        result = detector(network, fronthaul.observe(network, received))
    assert result.llr.is_meta and result.llr.shape == draw.activity.shape


@pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
@pytest.mark.parametrize("name", DETECTORS)
def test_no_tensor_is_made_on_the_default_device(name):
    detector = make_detector(name, iterations=2)
    scenario = load_scenario(
        "small",
        users_per_cell=10,
        pilot_length=24,
        antennas=2,
        rician_k=1.0,
        antenna_correlation=0.5,
        pilots="zadoff_chu",
    )
    with torch.device("meta"):
        simulator = Simulator(scenario)
        deployment = simulator.deployment()
        for_pilots(detector, deployment.pilots)
        network = Network.build(deployment)
        received = simulator.trials(deployment, "test", [0], 2).received
        result = detector(network, Fronthaul("qf", 6, quantiser="transform").observe(network, received))
    assert result.llr.device.type == "cpu" and result.llr.isfinite().all()


def test_kernels_per_layer_do_not_grow_with_the_aps():
    for row in launches(Bench(0, "cpu", "float32", 1, 1, 1, 1), "antennas"):
        most = 280 if row["detector"] == "unfolded" else 180  # its layer visits two tiers
        assert row["kernels a layer, 7 APs"] == row["kernels a layer, 37 APs"] < most


def test_auto_takes_cuda_where_there_is_one(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    for available, kind in ((True, "cuda"), (False, "cpu")):
        monkeypatch.setattr(torch.cuda, "is_available", lambda available=available: available)
        assert resolve_device("auto").type == kind
    with pytest.raises(InputError, match="CUDA is not available"):
        resolve_device("cuda")


def steady_site():
    sizes = {"users_per_cell": 60, "pilot_length": 16, "antennas": 2, "snr_db": 3.0, "p_stay": 0.3}
    recording = simulate("cell", 48, **sizes, steady_share=0.95, impulse_rate=0.05, impulse_db=25.0, device="cpu")
    return replace(recording, noise_variance=None, p_active=None)


@pytest.mark.filterwarnings("ignore::unfolded_gamp.DetectionWarning")
@pytest.mark.parametrize("streaming", [False, True])
def test_learning_a_site_makes_no_tensor_on_the_default_device(streaming):
    recording, detector = steady_site(), make_detector()
    with torch.device("meta"):
        result = detect(recording, detector, model="learn", device="cpu", window={"streaming": streaming})
    assert {"output", "covariances"} <= set(result.site.kept)
