"""Impulses, clipping and frames that end early, against the same draws without them."""

import numpy as np
import pytest
import torch

import unfolded_gamp as ug
from unfolded_gamp import InputError

pytestmark = pytest.mark.quick
CELL = {"users_per_cell": 60, "pilot_length": 20, "antennas": 4, "p_active": 0.2, "p_stay": 0.2}


def drawn(frames=200, **changes):
    return ug.simulate("cell", frames, **{**CELL, **changes})


def noise_in(recording):
    signal = np.einsum("ln,tnum->tulm", recording.pilots, recording.channels)
    return (recording.received - signal) / np.sqrt(recording.noise_variance)


@pytest.mark.parametrize("shared", [False, True])
def test_impulses_raise_the_noise_of_their_share_of_samples(shared):
    usual, found = noise_in(drawn()), noise_in(drawn(impulse_rate=0.1, impulse_db=20.0, impulses_shared=shared))
    hit = np.abs(found) > 3 * np.abs(usual)
    np.testing.assert_allclose(found, np.where(hit, 10, 1) * usual, atol=1e-3)
    assert hit.mean() == pytest.approx(0.1, abs=0.015)
    assert hit.any(-1).mean() == pytest.approx(0.1 if shared else 1 - 0.9**4, abs=0.025)


@pytest.mark.parametrize("changes", [{}, {"impulse_rate": 0.2, "impulse_db": 20.0, "gain_error_db": 6.0}])
def test_clipping_is_at_a_fixed_multiple_of_the_rms(changes):
    whole, clipped = (drawn(400, **changes, clip_level=level).received.view(np.float32) for level in (None, 0.9))
    limit = clipped.max()
    np.testing.assert_array_equal(clipped, whole.clip(-limit, limit))
    assert limit / whole.astype(float).std() == pytest.approx(0.9, rel=0.03)


def test_each_ap_has_its_own_limit():
    sizes = {"users_per_cell": 20, "pilot_length": 16, "p_active": 0.5, "p_stay": 0.5, "min_distance_m": 300.0}
    whole, clipped = (ug.simulate("small", 300, **sizes, clip_level=level).received for level in (None, 1.0))
    rms = np.sqrt(np.mean(np.abs(whole.astype(complex)) ** 2, (0, 2, 3)) / 2)
    assert rms.max() > 1.3 * rms.min()
    np.testing.assert_allclose(clipped.real.max((0, 2, 3)), rms, rtol=0.12)


def test_frames_end_early_and_are_padded_with_zeros():
    whole, padded = drawn().received, drawn(shortest_pilot=17).received
    lengths = (padded != 0).any((1, 3)).sum(1)
    np.testing.assert_array_equal(padded, whole * (np.arange(20) < lengths[:, None])[:, None, :, None])
    values, counts = np.unique(lengths, return_counts=True)
    assert values.tolist() == [17, 18, 19, 20] and counts.min() > 30


def test_no_tensor_is_made_on_the_default_device():
    changes = {"impulse_rate": 0.1, "clip_level": 1.0, "shortest_pilot": 15, "delay_spread": 0.1}
    site = drawn(2, steady_share=0.5, known_covariances=True)
    simulators = [
        ug.Simulator(ug.load_scenario("cell", **CELL, **changes, steady_share=0.5, known_covariances=True)),
        ug.Simulator(ug.Scenario(**changes), recording=site),
    ]
    for simulator in simulators:
        expected = simulator.trials(simulator.deployment(), "test", [0], 2).received
        with torch.device("meta"):
            found = simulator.trials(simulator.deployment(), "test", [0], 2).received
        assert torch.equal(found, expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"impulse_rate": 1.0}, r"impulse_rate must lie in \[0, 1\)"),
        ({"impulse_rate": 0.1, "impulse_db": -3.0}, "impulse_db must lie"),
        ({"impulse_db": 30.0}, "would have no effect"),
        ({"impulses_shared": True}, "would have no effect"),
        ({"clip_level": 0.0}, "clip_level must be positive"),
        ({"shortest_pilot": 0}, "at least 1"),
        ({"shortest_pilot": 10.5}, "shortest_pilot"),
        ({"shortest_pilot": 21}, "exceeds the pilots' 20 symbols"),
    ],
)
def test_wrong_settings_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        drawn(1, **changes)


@pytest.mark.parametrize(("name", "value"), [("impulse_rate", 0.1), ("clip_level", 1.0), ("shortest_pilot", 15)])
def test_each_is_a_departure_and_is_described_only_when_on(name, value):
    with pytest.warns(ug.DetectionWarning, match=f"does not cover scenario.{name};"):
        ug.predict("cell", **CELL, iterations=1, **{name: value})
    on, off = ug.Scenario(**{name: value}).describe(), ug.Scenario().describe()
    assert on.keys() - off.keys() == {name}
