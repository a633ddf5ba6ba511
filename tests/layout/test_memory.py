import weakref

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from unfolded_gamp import Network, Simulator, load_scenario, make_detector
from unfolded_gamp.gamp.steps import whitening
from unfolded_gamp.layout import network as network_module
from unfolded_gamp.receiver.fronthaul import Fronthaul

pytestmark = pytest.mark.quick


class PeakBytes(TorchDispatchMode):
    """The most bytes alive at once in the tensors that operations made."""

    def __init__(self):
        super().__init__()
        self.alive, self.now, self.peak = set(), 0, 0

    def _free(self, key, size):
        self.alive.discard(key)
        self.now -= size

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        given = {id(each.untyped_storage()) for each in tree_leaves((args, kwargs)) if _is_plain(each)}
        result = function(*args, **(kwargs or {}))
        for storage in (each.untyped_storage() for each in tree_leaves(result) if _is_plain(each)):
            if id(storage) not in given | self.alive:
                self.alive.add(id(storage))
                self.now += storage.nbytes()
                weakref.finalize(storage, self._free, id(storage), storage.nbytes())
        self.peak = max(self.peak, self.now)
        return result


def _is_plain(value):
    return isinstance(value, torch.Tensor) and not value.is_mkldnn


SCATTERED = {"angular_spread_deg": 20, "known_covariances": True}
CASES = {
    "paper": ("analytic", {"antennas": 4}),
    "pooled": ("robust", {"antennas": 16, "pilot_length": 80}),
    "tiers": ("unfolded", {"antennas": 4}),
    "ep": ("ep", {"pilot_length": 64}),
    "ep in float64": ("robust", {"pilots": "correlated"}),
    "quantised": ("robust", {"antennas": 4, "pilot_length": 100, "users_per_cell": 10}),
    "columns": ("robust", {"frequency_offset": 0.3, "max_delay": 2}),
    "beams": ("robust", {"antennas": 2, **SCATTERED}),
    "beams, dead antenna": ("robust", {"antennas": 8, **SCATTERED}),
    "beam ep, dead antenna": ("ep", {"antennas": 16, "pilot_length": 24, "users_per_cell": 20, **SCATTERED}),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", CASES)
def test_a_batch_peaks_within_the_memory_that_it_was_sized_for(case, monkeypatch):
    name, changes = CASES[case]
    simulator = Simulator(load_scenario("small", **{"users_per_cell": 40, "pilot_length": 40, **changes}))
    deployment = simulator.told_the_drift(simulator.deployment())
    # All APs in one block, as on a GPU.
    network, detector = Network.build(deployment, block_entries=1e12), make_detector(name, iterations=2)
    received = simulator.trials(deployment, "test", range(2), 4).received
    received[:, 1, 0, :, 0] *= "dead" not in case
    fronthaul, meter = Fronthaul("qf", 4) if case == "quantised" else Fronthaul(), PeakBytes()
    free = 4 * network.window_bytes(4, deployment.antennas)
    with torch.no_grad():
        detector(network, fronthaul.observe(network, received[:1]))  # derives what the network keeps
        for module in (network_module, whitening):
            monkeypatch.setattr(module, "free_memory", lambda device: free - meter.now)
        assert network.batch_size(4, deployment.antennas) == 2
        with meter:
            detector(network, fronthaul.observe(network, received))
    # Half of the free memory is for the batch. The pieces of EP's algebra take from the rest.
    assert free / 12 < meter.peak < (free if case.startswith("ep") else free / 2)
