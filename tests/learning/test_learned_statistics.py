from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import tiny_case

from unfolded_gamp import (
    simulate,
)
from unfolded_gamp.learning.statistics import fit_chain, learn_statistics
from unfolded_gamp.system.activity import MarkovChain

pytestmark = pytest.mark.quick


def test_the_chain_is_learned_from_certain_evidence():
    _, _, draw = tiny_case(windows=1, frames=30, p_active=0.25, p_stay=0.7)
    activity = draw.activity[0]
    chain = fit_chain(torch.where(draw.activity, 40.0, -40.0), MarkovChain.steady(0.1, 0.5), ("p_active", "p_stay"))
    assert chain.p_active.item() == pytest.approx(activity.double().mean())
    assert chain.p_stay.item() == pytest.approx((activity[1:] & activity[:-1]).sum() / activity[:-1].sum())


def test_statistics_are_learned_from_the_signals():
    truth = simulate("small", 16, p_active=0.05, p_stay=0.75, pilot_length=100, device="cpu")
    learned = learn_statistics(replace(truth, p_active=None, p_stay=None, noise_variance=None))
    assert learned.p_active == pytest.approx(truth.activity.mean(), rel=0.05)
    assert learned.p_stay == pytest.approx(0.75, abs=0.03)
    assert np.median(learned.noise_variance) == pytest.approx(truth.noise_variance, rel=0.2, abs=0)


@pytest.mark.parametrize("changes", [{"pilots": "binary"}, {"pilots": "correlated"}, {"antennas": 16}])
def test_statistics_are_learned_where_gamp_fails(changes):
    truth = simulate("urban", 4, tiers=1, device="cpu", **changes)
    learned = learn_statistics(replace(truth, p_active=None, noise_variance=None))
    assert learned.p_active == pytest.approx(truth.activity.mean(), rel=0.15)
    assert learned.noise_variance == pytest.approx(truth.noise_variance, rel=0.25, abs=0)


def test_a_receiver_s_own_gain_does_not_change_what_is_learned():
    plain = replace(simulate("urban", 4, users_per_cell=20, device="cpu"), noise_variance=None)
    factors = np.array([1e4, 1, 1, 1, 1, 1, 1])
    louder = replace(plain, received=plain.received * np.sqrt(factors)[:, None, None], gains=plain.gains * factors)
    first, second = (learn_statistics(each, strongest_aps=1).noise_variance for each in (plain, louder))
    np.testing.assert_allclose(second, first * factors, rtol=0.01)
    np.testing.assert_allclose(first, simulate("urban", 1).noise_variance, rtol=0.4)
