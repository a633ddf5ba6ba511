"""Directional, slow and offset channels against their definitions."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import TINY
from scipy import integrate, stats

from unfolded_gamp import InputError, Scenario, Simulator, load_scenario, simulate
from unfolded_gamp.system.arrays import scattering_correlation

pytestmark = pytest.mark.quick
BUSY = {"tiers": 1, "users_per_cell": 40, "pilot_length": 8, "antennas": 3, "p_active": 0.8, "p_stay": 0.8}


def fading(frames=150, **changes):
    """The recording, and its [T, N, M] channels at unit power."""
    r = simulate("small", frames, **{**BUSY, **changes})
    return r, r.channels[:, :, 0] / np.sqrt(r.gains)


def sample_covariances(r):
    x = r.channels[:, :, 0].astype(complex)
    return np.einsum("tnm,tnk->nmk", x, x.conj()) / r.activity.sum(0)[:, None, None]


@pytest.mark.parametrize(("bearing", "spread"), [(0.4, 0.17), (-2.0, 0.05), (1.5, 1.0)])
def test_local_scattering_equals_quadrature(bearing, spread):
    def entry(lag):
        def term(angle):
            return np.exp(1j * math.pi * lag * math.sin(angle)) * stats.norm.pdf(angle, bearing, spread)

        return integrate.quad(term, bearing - 8 * spread, bearing + 8 * spread, complex_func=True, limit=200)[0]

    found = scattering_correlation(torch.tensor(bearing, dtype=torch.float64), spread, 16).numpy()
    np.testing.assert_allclose(found[[1, 15, 2], [0, 0, 9]], [entry(1), entry(15), entry(-7)], atol=1e-8)


def test_no_spread_is_one_direction_towards_the_user():
    r, h = fading(5, angular_spread_deg=0.0)
    east, north = (r.user_positions - r.ap_positions).T
    frames, users = r.activity.nonzero()
    step = np.exp(1j * math.pi * north / np.hypot(east, north))
    np.testing.assert_allclose(h[frames, users, 1:], h[frames, users, :-1] * step[users, None], atol=1e-3)


@pytest.mark.parametrize(
    "changes",
    [
        {"angular_spread_deg": 10.0},
        {"angular_spread_deg": 20.0, "antenna_correlation": 0.5, "rician_k": 1.0, "gain_error_db": 6.0},
        {"rician_k": 3.0, "channel_memory": 0.3, "random_phase": True},
        {"angular_spread_deg": 10.0, "channel_memory": 1.0, "random_phase": True},
    ],
)
def test_known_covariances_are_those_of_the_draws_and_do_not_change_them(changes):
    told, _ = fading(known_covariances=True, **changes)
    error = (sample_covariances(told) - told.link_covariances) / told.gains[..., None]
    assert np.sqrt(np.mean(abs(error) ** 2)) < (1e-5 if changes.get("channel_memory") == 1 else 0.11)
    np.testing.assert_array_equal(fading(3, **changes)[0].received, told.received[:3])


def test_draws_from_a_recording_follow_its_covariances():
    told, _ = fading(1, known_covariances=True, angular_spread_deg=5.0)
    simulator = Simulator(Scenario(), recording=told)
    draw = simulator.trials(simulator.deployment(), "test", [0], 150)
    again = replace(told, channels=draw.link_channels[0, :, :, None].numpy(), activity=draw.activity[0].numpy())
    assert (
        np.sqrt(np.mean(abs((sample_covariances(again) - told.link_covariances) / told.gains[..., None]) ** 2)) < 0.11
    )
    with pytest.raises(InputError, match="already say how antennas are correlated"):
        replace(simulator, scenario=Scenario(rician_k=1.0)).deployment()


@pytest.mark.parametrize("rician_k", [0.0, 5.0])
def test_memory_decays_across_idle_frames_too(rician_k):
    r, h = fading(channel_memory=0.8, rician_k=rician_k, p_active=0.5, p_stay=0.5, users_per_cell=100)
    assert np.mean(abs(h[r.activity]) ** 2) == pytest.approx(1, abs=0.04)
    for lag in (1, 3):
        both = r.activity[lag:] & r.activity[:-lag]
        assert np.mean((h[lag:] * h[:-lag].conj())[both]) == pytest.approx(0.8**lag, abs=0.04)


def test_static_channels_stand_still_and_a_random_phase_turns_all_of_a_users_links_alike():
    still, turned = (
        simulate("small", 40, antennas=2, p_active=0.8, channel_memory=1.0, random_phase=phase, **TINY)
        for phase in (False, True)
    )
    frames, users = still.activity.nonzero()
    first = still.channels[still.activity.argmax(0), np.arange(210)]
    np.testing.assert_array_equal(still.channels[frames, users], first[users])
    turns = (turned.channels[frames, users] / first[users]).reshape(len(users), -1)
    np.testing.assert_allclose(turns / turns[:, :1], 1, atol=1e-5)
    np.testing.assert_allclose(abs(turns), 1, atol=1e-5)
    assert abs(turns.mean()) < 0.04


def test_an_offset_turns_each_users_pilot_by_its_own_constant_rate():
    simulator = Simulator(load_scenario("small", frequency_offset=0.1, **{**BUSY, "users_per_cell": 400}))
    deployment = simulator.deployment("recording")
    cycles = simulator.channel_model(deployment).frequency_offsets.numpy()
    assert stats.kstest(cycles, stats.uniform(-0.1, 0.2).cdf).pvalue > 0.01
    r = simulate(simulator.scenario, 30)
    sent = r.pilots * np.exp(2j * math.pi * np.outer(np.arange(8) - 3.5, cycles) / 8)
    noise = r.received - np.einsum("ln,tnum->tulm", sent, r.channels)
    assert np.mean(abs(noise) ** 2) / r.noise_variance == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize(
    "change", [{"channel_memory": 1.1}, {"angular_spread_deg": -1}, {"frequency_offset": math.nan}]
)
def test_impossible_settings_are_named(change):
    with pytest.raises(InputError, match=next(iter(change))):
        Scenario(**change)


def test_with_the_options_off_a_seed_draws_what_it_always_drew():
    r = simulate("small", 3, seed=5, antennas=2, antenna_correlation=0.5, rician_k=2.0, device="cpu", **TINY)
    assert r.received[2, 6, 15, 1] == pytest.approx((5.772164399786561e-07 + 1.4942909842829977e-07j), rel=1e-4)
    assert (
        "channel_memory" not in Scenario().describe() and Scenario(channel_memory=1).describe()["channel_memory"] == 1
    )
