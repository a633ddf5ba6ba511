"""Channels that vary along the pilot, and late devices, against their definitions."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import TINY
from scipy import integrate

from unfolded_gamp import InputError, Recording, Scenario, Simulator, load_scenario, simulate
from unfolded_gamp.system.selectivity import delay_correlation, fading_shapes


def responses(length, simulator_of=lambda recording, scenario: Simulator(scenario, recording=recording), **changes):
    """One user with a pilot of ones and no noise, at 40 APs in 150 deployments: [draws, L], its truth, and C."""
    alone = Recording(np.ones((length, 1), complex), np.zeros((1, 40, length, 1)), np.ones((1, 40)), 1e-14, 0.9999, 1.0)
    simulator = simulator_of(alone, Scenario(**changes))
    deployments = [simulator.deployment("test", index) for index in range(150)]
    draws = [next(simulator.frames(each, "test", index)) for index, each in enumerate(deployments)]
    along = torch.cat([draw.received[..., 0] for draw in draws]).numpy()
    middle = torch.cat([draw.link_channels[:, 0] for draw in draws]).numpy()
    return along, middle, simulator.told_the_drift(deployments[0]).pilot_correlation.numpy()


def test_the_delay_correlation_equals_quadrature():
    def entry(lag):
        return integrate.quad(lambda d: np.exp(-d / 0.3 - 2j * np.pi * d * lag / 8) / 0.3, 0, 12, complex_func=True)[0]

    np.testing.assert_allclose(delay_correlation(0.3, 8)[[5, 0], [0, 3]], [entry(5), entry(-3)], atol=1e-8)


@pytest.mark.parametrize(("spread", "length"), [(0.01, 300), (0.1, 48), (3.0, 9), (0.5, 1)])
def test_the_shapes_leave_out_less_than_the_strongest_user_could_show(spread, length):
    shapes = fading_shapes(delay_correlation(spread, length))
    np.testing.assert_allclose(shapes.T @ shapes.conj(), delay_correlation(spread, length), atol=1e-11)


@pytest.mark.parametrize(
    ("length", "changes"),
    [
        (8, {"delay_spread": 0.4}),
        (9, {"delay_spread": 0.2, "channel_memory": 1.0}),
        (9, {"timing_offset": 0.4}),
        (9, {"frequency_offset": 0.4}),
        (9, {"delay_spread": 0.2, "timing_offset": 0.3, "frequency_offset": 0.3, "channel_memory": 0.5}),
    ],
)
def test_the_told_correlation_is_the_covariance_of_the_draws(length, changes):
    along, middle, told = responses(length, **changes)
    assert abs(told - 1).max() > 0.6
    np.testing.assert_allclose(along.T @ along.conj() / len(along), told, atol=0.11)
    np.testing.assert_allclose(along[:, [(length - 1) // 2, length // 2]].mean(1), middle, atol=1e-5)


def test_draws_from_a_recording_follow_its_pilot_correlation():
    stated = np.kron([[1, 0.5j], [-0.5j, 1]], [[1, 0.8], [0.8, 1]])
    along, _, told = responses(
        4, lambda r, scenario: Simulator(scenario, recording=replace(r, pilot_correlation=stated))
    )
    np.testing.assert_allclose(told, stated)
    np.testing.assert_allclose(along.T @ along.conj() / len(along), stated, atol=0.05)


def test_a_late_pilot_is_shifted_and_loses_its_end():
    simulator = Simulator(load_scenario("small", max_delay=2, **TINY))
    deployment = simulator.deployment("recording")
    delays = simulator.channel_model(deployment).delays.numpy()
    assert np.bincount(delays) == pytest.approx([70] * 3, abs=20)
    r = simulate(simulator.scenario, 12)
    sent = np.stack([np.pad(pilot, (delay, 0))[:16] for pilot, delay in zip(r.pilots.T, delays, strict=True)], 1)
    noise = r.received - np.einsum("ln,tnum->tulm", sent, r.channels)
    assert np.mean(abs(noise) ** 2) / r.noise_variance == pytest.approx(1, abs=0.1)
    assert simulator.told_the_drift(deployment).max_delay == 2


def test_telling_the_drift_changes_no_draw_and_a_recording_is_not_told():
    simulator = Simulator(load_scenario("ofdm", max_delay=1, **TINY))
    deployment = simulator.deployment()
    plain, told = (
        simulator.trials(each, "test", [0], 2) for each in (deployment, simulator.told_the_drift(deployment))
    )
    assert torch.equal(plain.received, told.received)
    assert simulate("ofdm", 1, known_covariances=True, **TINY).pilot_correlation is None


def test_drift_leaves_activity_and_the_middle_channel_as_they_are_without_it():
    flat, drifting = (simulate("small", 3, users_per_cell=30, pilot_length=15, delay_spread=each) for each in (0, 0.2))
    np.testing.assert_allclose(drifting.channels, flat.channels, rtol=1e-5)


@pytest.mark.parametrize("default", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("changes", "released"),
    [
        ({}, -0.066400 - 0.001313j),
        ({"frequency_offset": 0.1}, -0.038333 + 0.042281j),
        ({"channel_memory": 1.0, "random_phase": True}, -0.440230 + 0.122239j),
        ({"channel_memory": 0.5, "angular_spread_deg": 10.0, "rician_k": 1.0}, 0.261335 + 0.020925j),
        ({"pilots": "qpsk"}, -0.079297 + 0.030174j),
        ({"pilots": "correlated", "known_covariances": True, "gain_error_db": 3.0}, 0.075705 + 0.094261j),
    ],
)
def test_a_seed_draws_what_release_dc70a85_drew_whatever_the_default_dtype(changes, released, default):
    torch.set_default_dtype(default)
    try:
        with torch.autocast("cpu", enabled=default == torch.float64):
            r = simulate("small", 3, seed=5, antennas=2, device="cpu", **TINY, **changes)
    finally:
        torch.set_default_dtype(torch.float32)
    assert r.pilots.dtype == r.received.dtype == np.complex64
    assert 1e6 * r.received[2, 6, 15, 1] == pytest.approx(released, abs=5e-6)


@pytest.mark.parametrize(
    "change", [{"delay_spread": -1}, {"timing_offset": np.nan}, {"max_delay": 1.5}, {"max_delay": 16}]
)
def test_impossible_settings_are_named(change):
    with pytest.raises(InputError, match=next(iter(change))):
        simulate("small", 1, **TINY, **change)


def test_a_recording_with_extra_symbols_keeps_the_end_of_late_pilots():
    pilot = np.arange(1, 5)[:, None] + 0j
    late = Recording(pilot, np.zeros((1, 1, 6, 1)), np.ones((1, 1)), 1e-14, 0.9999, 1.0, max_delay=2)
    simulator, delays = Simulator(Scenario(), recording=late), set()
    for index in range(12):
        deployment = simulator.deployment("test", index)
        draw, delay = next(simulator.frames(deployment, "test", 0)), int(simulator.channel_model(deployment).delays)
        expected = np.pad(pilot[:, 0], (delay, 2 - delay))
        np.testing.assert_allclose(draw.received[0, :, 0] / draw.link_channels[0], expected, atol=1e-4)
        delays.add(delay)
    assert delays == {0, 1, 2}
