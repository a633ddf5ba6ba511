"""The simulator against the model's own arithmetic."""

import math
from dataclasses import asdict, replace
from itertools import islice

import numpy as np
import pytest
import torch
from conftest import TINY, tiny_case
from scipy.spatial.distance import cdist, pdist

from unfolded_gamp import Scenario, Simulator, load_scenario, simulate
from unfolded_gamp.system.activity import ACTIVITY_MODELS, MarkovChain
from unfolded_gamp.system.geometry import hexagonal_sites
from unfolded_gamp.system.pilots import PILOT_FAMILIES
from unfolded_gamp.system.seeding import SPLITS, derive_seed

pytestmark = pytest.mark.quick


def test_the_paper_scenario_is_the_dataclass_default():
    assert asdict(load_scenario("paper")) == asdict(Scenario(name="paper"))


@pytest.mark.parametrize(("tiers", "cells"), [(2, 7), (3, 19), (9, 217)])
def test_hexagonal_grid(tiers, cells):
    sites = hexagonal_sites(tiers, 100.0)
    assert len(sites) == cells and pdist(sites).min() == pytest.approx(200)


def test_users_fill_their_cells_uniformly():
    deployment = Simulator(load_scenario("small", users_per_cell=3000, min_distance_m=50.0)).deployment()
    distance = cdist(deployment.user_positions, deployment.ap_positions)
    assert (distance.argmin(1) == np.arange(7).repeat(3000)).all()
    assert 50 <= distance.min() < 55 and 990 < distance.min(1).max() <= 1000
    hexagon = 1.5 * math.sqrt(3) * 1000**2 - math.pi * 50**2
    assert (distance.min(1) < 600).mean() == pytest.approx(math.pi * (600**2 - 50**2) / hexagon, abs=0.012)


@pytest.mark.parametrize(("energy", "symbols"), [("per_symbol", 16), ("unit", 1)])
def test_link_budget(energy, symbols):
    r = simulate("small", 1, pilot_energy=energy, **TINY)
    km = cdist(r.user_positions, r.ap_positions) / 1000
    np.testing.assert_allclose(10 * np.log10(r.gains / symbols) + 30, 13 - 128.1 - 37.6 * np.log10(km), atol=1e-9)
    assert 10 * math.log10(r.noise_variance) + 30 == pytest.approx(-104)
    assert (r.coverage == (km <= 2.5 * math.sqrt(3) / 2)).all()


def test_adjacent_and_strongest_coverage():
    adjacent = simulate("paper", 1, coverage="adjacent", **TINY).coverage.sum(0)
    assert sorted(adjacent // 30) == [4] * 6 + [5] * 6 + [7] * 7
    r = simulate("paper", 1, coverage="strongest", strongest_aps=3, shadowing_db=8.0, **TINY)
    assert (r.coverage == (r.gains >= np.sort(r.gains, 1)[:, [-3]])).all()


def test_received_is_pilots_times_all_channels_plus_noise():
    r = simulate("small", 60, antennas=2, min_distance_m=200.0, coverage_radius=1.2, **TINY)
    noise = r.received - np.einsum("ln,tnum->tulm", r.pilots, r.channels)
    assert np.mean(abs(noise) ** 2) / r.noise_variance == pytest.approx(1, abs=0.03)
    assert (r.channels.any((2, 3)) == r.activity).all()
    assert np.mean((abs(r.channels) ** 2 / r.gains[..., None])[r.activity]) == pytest.approx(1, abs=0.03)
    expected = 0.1 * ((abs(r.pilots) ** 2).sum(0) @ (r.gains * ~r.coverage)) / 16
    np.testing.assert_allclose(r.deployment().interference, expected, rtol=1e-5)
    by_link = simulate("small", 60, channels="links", antennas=2, min_distance_m=200.0, coverage_radius=1.2, **TINY)
    aps, users = np.nonzero(r.coverage.T)
    np.testing.assert_array_equal(by_link.link_channels, r.channels[:, users, aps])


@pytest.mark.parametrize("model", ACTIVITY_MODELS)
def test_activity_has_its_probabilities_in_every_frame(model):
    chain = MarkovChain.steady([0.1, 0.4] * 20_000, [0.75, 0.6] * 20_000)
    frames = torch.stack(list(islice(ACTIVITY_MODELS[model](chain, 40_000, torch.Generator().manual_seed(0)), 12)))
    for group, (p_active, p_stay) in enumerate([(0.1, 0.75), (0.4, 0.6)]):
        own = frames[:, group::2]
        np.testing.assert_allclose(own.double().mean(1), p_active, atol=0.012)
        assert own[1:][own[:-1]].double().mean() == pytest.approx(p_stay, abs=0.01)
    assert frames[:5, ::2].all(0).any() == (model == "markov")


@pytest.mark.parametrize("family", ["gaussian", "qpsk", "zadoff_chu"])
def test_pilots_are_distinct_with_unit_energy(family):
    pilots = PILOT_FAMILIES[family](31, 400, torch.Generator().manual_seed(0))
    overlaps = (pilots.mH @ pilots).abs()
    assert overlaps.diagonal().mean() == pytest.approx(1, abs=0.03)
    assert overlaps.triu(1).max() < (31**-0.5 + 1e-4 if family == "zadoff_chu" else 0.9)


def test_hard_pilots_have_unit_energy_and_their_defects():
    binary, correlated, reused = (
        PILOT_FAMILIES[family](20, 400, torch.Generator().manual_seed(0)).numpy()
        for family in ("binary", "correlated", "reused")
    )
    for pilots in (binary, correlated, reused, PILOT_FAMILIES["binary"](1, 50, torch.Generator()).numpy()):
        np.testing.assert_allclose(np.linalg.norm(pilots, axis=0), 1, rtol=1e-5)
    assert ((binary == 0) | (binary == binary.max(0))).all() and (binary == 0).mean() == pytest.approx(0.5, abs=0.02)
    assert 70 < np.linalg.cond(correlated) < 130
    overlaps = abs(reused.conj().T @ reused)
    np.testing.assert_allclose(overlaps, overlaps > 0.5, atol=1e-5)
    assert ((overlaps > 0.5).sum(0) == 20).all()


def test_urban_gains_spread_widely_and_are_all_covered():
    r = simulate("urban", 1)
    ranked = np.sort(10 * np.log10(r.gains / r.noise_variance), 1)
    assert r.coverage.all()
    np.testing.assert_allclose(np.percentile(ranked[:, -1], [5, 50, 95]), [21, 38, 54], atol=3)
    assert np.median(ranked[:, -3]) < 0


def fading(**changes):
    r = simulate("small", 60, antennas=3, p_active=0.5, **changes, **TINY)
    return r, (r.channels / np.sqrt(r.gains)[..., None])


def test_fading_models():
    r, h = fading(antenna_correlation=0.7)
    h = h[r.activity].reshape(-1, 3)
    np.testing.assert_allclose((h.T @ h.conj() / len(h))[0], [1, 0.7, 0.49], atol=0.02)
    r, h = fading(rician_k=4.0)
    assert np.mean(abs(h[r.activity]) ** 4) == pytest.approx((2 + 4 * 4 + 4**2) / 5**2, rel=0.03)


def test_shadowing_is_told_and_gain_errors_are_not():
    (clean, _), (shadowed, told), (wrong, untold) = (fading(), fading(shadowing_db=6.0), fading(gain_error_db=3.0))
    assert np.std(10 * np.log10(shadowed.gains / clean.gains)) == pytest.approx(6, rel=0.06)
    assert np.std(10 * np.log10(wrong.gains / clean.gains)) == pytest.approx(3, rel=0.06)
    assert np.mean(abs(told[shadowed.activity]) ** 2) == pytest.approx(1, abs=0.02)
    assert np.mean(abs(untold[wrong.activity]) ** 2) == pytest.approx(math.exp((0.3 * math.log(10)) ** 2 / 2), rel=0.06)


def test_draws_depend_on_seed_split_and_index_only():
    deployment, _, draw = tiny_case(windows=3)
    simulator = Simulator(load_scenario("small", **TINY))
    assert torch.equal(simulator.trials(deployment, "test", [2], 4).received[0], draw.received[2])
    for other, split in ((simulator, "train"), (replace(simulator, seed=1), "test")):
        assert not torch.equal(other.trials(deployment, split, [2], 4).activity[0], draw.activity[2])
        assert not torch.equal(other.deployment(split).pilots, deployment.pilots)


def test_splits_share_no_seed_even_in_the_lower_32_bits():
    residues = [{derive_seed(0, split, "trial", index) % 4 for index in range(50)} for split in SPLITS]
    assert residues == [{0}, {1}, {2}, {3}]
