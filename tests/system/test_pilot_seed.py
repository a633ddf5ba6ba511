"""``scenario.pilot_seed``: one draw of the pilots for everything."""

import numpy as np
import pytest
import torch

from unfolded_gamp.errors import InputError
from unfolded_gamp.io.scenarios import as_simulator, load_scenario


def cell(seed=0, **changes):
    return as_simulator("cell", seed, "cpu", users_per_cell=20, pilot_length=6, **changes)


@pytest.mark.parametrize("family", ["gaussian", "zadoff_chu"])
def test_all_deployments_splits_and_seeds_share_the_pilots(family):
    pilots = cell(pilots=family, pilot_seed=3).deployment("train", 0).pilots
    assert torch.equal(pilots, cell(5, pilots=family, pilot_seed=3).deployment("test", 7).pilots)
    assert torch.equal(pilots, cell(3, pilots=family).deployment("recording").pilots)
    assert not torch.equal(pilots, cell(pilots=family, pilot_seed=4).deployment("train", 0).pilots)


def test_it_is_described_only_where_it_is_set():
    assert "pilot_seed" not in cell().scenario.describe()
    assert cell(pilot_seed=0).scenario.describe()["pilot_seed"] == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pilot_seed": -1}, "whole number"),
        ({"pilot_seed": 1.5}, "whole number"),
        ({"pilot_seed": 0, "pilots": np.ones((3, 5))}, "would have no effect"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(InputError, match=message):
        load_scenario("cell", **changes)
