"""The pilot products in every layout, and the benchmark's ratios to them."""

import copy

import numpy as np
import pytest
import torch
from conftest import relative_error

from unfolded_gamp import Network, Simulator, load_scenario, make_detector
from unfolded_gamp.layout import products

pytestmark = pytest.mark.quick


@pytest.fixture
def onednn(monkeypatch):
    """Sends products of any size to oneDNN, on any processor that has it."""
    if not products.onednn_works():
        pytest.skip("this build of torch has no oneDNN")
    monkeypatch.setattr(products, "_ONEDNN_ENTRIES", 0)
    monkeypatch.setattr(products, "_has_avx512", lambda: True)


@pytest.mark.parametrize("pack", [False, True])
@pytest.mark.parametrize("aps", [1, 2])
@pytest.mark.parametrize("count", [1, 7, 40])
def test_products_equal_numpy(onednn, pack, aps, count):
    rng = np.random.default_rng(count)
    values = rng.normal(size=(aps, 70, 131)).astype("float32")
    matrices = products.Matrices(torch.from_numpy(values), pack)
    for transposed, formula in ((False, "gbty,gyx->gbtx"), (True, "gbtx,gyx->gbty")):
        rows = rng.normal(size=(aps, count, 2, 131 if transposed else 70)).astype("float32")
        for each in (matrices, copy.deepcopy(matrices)):
            found = each.times(torch.from_numpy(rows), transposed)
            np.testing.assert_allclose(found, np.einsum(formula, rows, values), atol=1e-4)


@pytest.mark.parametrize("name", ["analytic", "robust", "unfolded", "vamp"])
def test_onednn_changes_results_only_by_rounding(onednn, name):
    simulator = Simulator(load_scenario("small", users_per_cell=60, pilot_length=30))
    deployment = simulator.deployment()
    received = simulator.trials(deployment, "test", range(2), 4).received
    fast, exact = Network.build(deployment, block_entries=1), Network.build(deployment, "float64")
    detector = make_detector(name, iterations=6, tolerance=0)
    with torch.no_grad():
        found, expected = detector(fast, received), detector(exact, received)
    used = fast.ranked.blocks[0].tiers[0] if name == "unfolded" else fast.blocks[0]
    assert used.matrices._weights[True].is_mkldnn
    assert relative_error(found.estimates, expected.estimates) < 1e-3
    assert (found.llr.sigmoid() - expected.llr.sigmoid()).abs().max() < 0.02


def test_gradients_flow_where_onednn_would_be_used(onednn):
    values, rows = torch.arange(6.0).view(1, 2, 3), torch.ones(1, 4, 2, requires_grad=True)
    products.Matrices(values, pack=True).times(rows).sum().backward()
    assert rows.grad.tolist() == [[[3, 12]] * 4]


@pytest.mark.parametrize("linear", [None, lambda rows, weight: torch.zeros(2, 17)])
def test_a_missing_or_wrong_operator_is_not_used(monkeypatch, linear):
    monkeypatch.setattr(products, "_linear", linear or (lambda rows, weight: torch.ops.mkldnn.no_such_operator()))
    assert not products.onednn_works.__wrapped__()
