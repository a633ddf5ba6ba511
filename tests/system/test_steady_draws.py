"""Steady links, against the sample statistics of their draws."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import unfolded_gamp as ug
from unfolded_gamp import InputError

pytestmark = pytest.mark.quick
BUSY = {"tiers": 1, "users_per_cell": 20, "pilot_length": 8, "antennas": 3, "p_active": 0.9, "p_stay": 0.9}


def drawn(frames=500, **changes):
    return ug.simulate("small", frames, **{**BUSY, **changes})


def active_channels(recording, user):
    """[K, M], at unit power if the gains are true."""
    return recording.channels[recording.activity[:, user], user, 0].astype(complex) / np.sqrt(recording.gains[user, 0])


def covariance(channels):
    return channels.T @ channels.conj() / len(channels)


def steady_share(channels):
    """From the moments along the strongest direction: a Rician z has 2·E²|z|² - E|z|⁴ = |m|⁴."""
    powers = np.abs(channels @ np.linalg.eigh(covariance(channels))[1][:, -1].conj()) ** 2
    return np.sqrt(max(2 * powers.mean() ** 2 - np.mean(powers**2), 0)) / channels.shape[1]


def shares_in(recording):
    return np.array([steady_share(active_channels(recording, user)) for user in range(len(recording.gains))])


@pytest.mark.parametrize("antennas", [1, 3])
def test_the_share_is_steady_and_the_phase_is_not(antennas):
    recording = drawn(steady_share=0.8, antennas=antennas)
    assert recording.link_steady is None and recording.link_covariances is None
    assert shares_in(recording).mean() == pytest.approx(0.8, abs=0.03)
    channels = [active_channels(recording, user) for user in range(20)]
    assert np.mean([np.mean(np.abs(each) ** 2) for each in channels]) == pytest.approx(1, abs=0.03)
    assert max(np.abs(each.mean(0)).max() for each in channels) < 0.2


def test_only_some_users_stay_put():
    recording = drawn(50, steady_share=1.0, steady_users=0.25)
    powers = [np.square(np.abs(active_channels(recording, user))).mean(1) for user in range(20)]
    assert sum(np.allclose(each, 1, atol=1e-4) for each in powers) == 5


def test_the_steady_part_belongs_to_the_deployment():
    simulator = ug.Simulator(ug.load_scenario("small", **BUSY | {"p_active": 0.999, "p_stay": 0.999}, steady_share=1.0))

    def amplitudes(index, split, trial):
        deployment = simulator.deployment("test", index)
        channels = simulator.trials(deployment, split, [trial], 1).link_channels[0, 0]
        return channels.abs() / deployment.links.gains.sqrt()[:, None]

    torch.testing.assert_close(amplitudes(0, "test", 0), amplitudes(0, "validation", 5), atol=1e-5, rtol=0)
    assert (amplitudes(0, "test", 0) - amplitudes(1, "test", 0)).abs().max() > 0.5


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"antennas": 1},
        {"angular_spread_deg": 15.0, "gain_error_db": 5.0},
        {"antenna_correlation": 0.7, "delay_spread": 0.3, "frequency_offset": 0.2},
        {"rician_k": 0.5, "channel_memory": 0.3, "random_phase": True},
    ],
)
def test_the_truth_that_is_told_is_that_of_the_draws(changes):
    told = drawn(steady_share=0.7, known_covariances=True, **changes)
    np.testing.assert_array_equal(told.received[:3], drawn(3, steady_share=0.7, **changes).received)
    assert np.abs(shares_in(told) - told.link_steady).mean() < 0.06
    if told.link_covariances is not None:
        found = np.stack([covariance(active_channels(told, user)) for user in range(20)])
        assert np.abs(found - told.link_covariances / told.gains[:, :, None]).mean() < 0.05


def test_drift_keeps_the_direction_along_the_pilot():
    quiet = {"users_per_cell": 1, "snr_db": 150.0, "pilots": "qpsk"}
    recording = drawn(40, steady_share=1.0, delay_spread=0.5, **quiet)
    symbols = recording.received[recording.activity[:, 0], 0].reshape(-1, 3).astype(complex)
    assert np.std(np.abs(symbols[:, 0])) > 0.1 * np.mean(np.abs(symbols[:, 0]))
    powers = np.linalg.eigvalsh(covariance(symbols))
    assert powers[-2] < 1e-6 * powers[-1]


@pytest.mark.parametrize(("antennas", "suffix"), [(1, ".mat"), (3, ".npz")])
def test_a_recording_keeps_its_steady_parts_and_is_drawn_with_them(antennas, suffix, tmp_path):
    path = tmp_path / f"site{suffix}"
    site = drawn(4, steady_share=0.8, steady_users=0.5, known_covariances=True, antennas=antennas, output=path)
    np.testing.assert_array_equal(ug.load_recording(path).link_steady, site.link_steady)
    again = ug.simulate("recording", 500, recording=str(path))
    steady, found = site.link_steady > 0, shares_in(again)
    assert found[steady].mean() == pytest.approx(0.8, abs=0.04) and found[~steady].mean() < 0.3
    if antennas > 1:
        sampled = np.stack([covariance(active_channels(again, user)) for user in range(20)])
        assert np.abs(sampled - site.link_covariances / site.gains[:, :, None]).mean() < 0.05
    with pytest.raises(InputError, match="already has each link's steady part"):
        ug.simulate("recording", 1, recording=str(path), steady_share=0.5)


def test_only_a_file_with_steady_parts_has_the_new_version(tmp_path):
    path, site = tmp_path / "site.npz", drawn(2, steady_share=0.8, known_covariances=True, max_delay=1)
    site = replace(site, max_delay=1)
    for recording, version in ((replace(site, link_steady=None), 2), (site, 3)):
        ug.save_recording(path, recording)
        assert np.load(path)["format_version"] == version and ug.load_recording(path).max_delay == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"link_steady": np.full(19, 0.5)}, "19 values, but the coverage has 20 links"),
        ({"link_steady": np.full(20, 1.5)}, r"must lie in \[0, 1\]"),
        ({"link_steady": np.full(20, np.nan)}, "NaN"),
        ({"link_covariances": None}, "needs covariances"),
    ],
)
def test_wrong_steady_parts_in_a_file_are_refused(changes, message, tmp_path):
    ug.save_recording(tmp_path / "r.npz", replace(drawn(2, steady_share=0.8, known_covariances=True), **changes))
    with pytest.raises(InputError, match=message):
        ug.load_recording(tmp_path / "r.npz")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"steady_share": 1.2}, r"steady_share must lie in \[0, 1\]"),
        ({"steady_share": 0.5, "steady_users": float("nan")}, "steady_users must lie"),
        ({"steady_users": 0.5}, "would have no effect"),
        ({"steady_share": 0.5, "channel_memory": 1.0}, "already keeps the whole channel"),
    ],
)
def test_wrong_settings_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        drawn(1, **changes)


def test_state_evolution_predicts_for_fading_links_and_says_so():
    plain = {**BUSY, "antennas": 1, "p_active": 0.1, "iterations": 2}
    with pytest.warns(ug.DetectionWarning, match="does not cover scenario.steady_share;"):
        steady = ug.predict("small", steady_share=0.9, known_covariances=True, **plain)
    assert steady == ug.predict("small", **plain)
