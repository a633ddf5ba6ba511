"""SNR, one cell, own pilots, and settings that take effect or are refused."""

import json
from dataclasses import asdict, fields, replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import unfolded_gamp as ug
from unfolded_gamp.io.scenarios import as_simulator

SIZES = {"users_per_cell": 24, "pilot_length": 8, "antennas": 2}


def phases(length=8, users=24, seed=0):
    return np.exp(2j * np.pi * np.random.default_rng(seed).random((length, users)))


def measured_snr_db(recording):
    """From the samples and the truth alone: one active user's power over what is left without the users."""
    signal = np.einsum("ln,tnum->tulm", recording.pilots, recording.channels)
    per_user = np.mean(np.abs(signal) ** 2) / recording.activity.sum(1).mean()
    return 10 * np.log10(per_user / np.mean(np.abs(recording.received - signal) ** 2))


@pytest.mark.parametrize(("snr_db", "pilots"), [(-12, "gaussian"), (3, "zadoff_chu"), (20, 1e-7 * phases(12, 60))])
def test_a_cells_samples_have_the_snr_that_was_asked_for(snr_db, pilots):
    sizes = {"users_per_cell": 60, "pilot_length": 12, "antennas": 8}
    recording = ug.simulate("cell", 150, snr_db=snr_db, pilots=pilots, **sizes)
    assert measured_snr_db(recording) == pytest.approx(snr_db, abs=0.4)
    assert recording.gains.shape == (60, 1) and np.ptp(recording.gains) == 0


@pytest.mark.parametrize("name", ["small", "urban"])
def test_elsewhere_the_snr_is_that_of_a_user_at_r0(name):
    scenario = ug.load_scenario(name, snr_db=7, shadowing_db=0, **SIZES)
    recording = ug.simulate(scenario, 1)
    distance = np.linalg.norm(recording.user_positions - recording.ap_positions[0], axis=1)
    snr_db = 10 * np.log10(recording.gains[:, 0] / 8 / recording.noise_variance)
    assert np.polyval(np.polyfit(np.log(distance / scenario.r0_m), snr_db, 1), 0) == pytest.approx(7)


def test_the_papers_snr_is_its_link_budget(run):
    """13 dBm, less 128.1 + 37.6·log10(0.866) dB, over -104 dBm."""
    assert "SNR -8.8 dB at r0" in run("simulate", "scenario.users_per_cell=5", "frames=1", "output=a.npz").out


def test_a_recordings_network_takes_an_snr(tmp_path):
    ug.simulate("cell", 2, snr_db=0, users_per_cell=60, pilots=phases(12, 60), output=tmp_path / "r.npz")
    recording = ug.simulate("recording", 150, recording=str(tmp_path / "r.npz"), snr_db=-9)
    assert measured_snr_db(recording) == pytest.approx(-9, abs=0.4)


SAVERS = {
    "a.npy": lambda path, pilots: np.save(path, pilots),
    "fortran.npy": lambda path, pilots: np.save(path, np.asfortranarray(pilots).astype(">c8")),
    "named.npz": lambda path, pilots: np.savez(path, Pilots=pilots, other=np.eye(3)),
    "only, [one].npz": lambda path, pilots: np.savez_compressed(path, pilots),
    "workspace.mat": lambda path, pilots: scipy.io.savemat(path, {"A": pilots, "L": 8, "snr": [1, 2], "note": "hi"}),
}


@pytest.mark.parametrize("name", SAVERS)
def test_own_pilots_set_the_sizes_of_a_cell(run, name):
    SAVERS[name](name, 5 * phases())
    run("simulate", "scenario=cell", f"scenario.pilots={name}", "frames=1", "output=out.npz")
    np.testing.assert_allclose(np.load("out.npz")["pilots"], phases() / np.sqrt(8), atol=1e-6)


def test_own_pilots_follow_names_and_axes(run, refused):
    np.savez("iq.npz", I=phases().real.T, Q=phases().imag.T)
    command = ["simulate", "scenario=cell", "scenario.pilots=iq.npz", "frames=1", "output=out.npz"]
    assert "names.pilots=NAME" in refused(*command)
    assert "transpose" in run(*command, "names.pilots=[I,Q]").err
    run(*command, "names.pilots=[I,Q]", "axes.pilots=[N,L]")
    np.testing.assert_allclose(np.load("out.npz")["pilots"], phases() / np.sqrt(8), atol=1e-6)


@pytest.mark.parametrize(
    ("pilots", "overrides", "message"),
    [
        (phases(), ["scenario.pilot_length=9"], "have 8 symbols"),
        (phases(), ["scenario.users_per_cell=1000"], "pilots for 24 users"),
        (phases(), ["scenario=small"], "the network has 1,400"),
        (phases(), ["scenario.pilots=gausian"], "neither a file nor one of: gaussian"),
        (phases() * (np.arange(24) != 5), [], "user 5, counted from 0, is all zero"),
        (phases() * np.nan, [], "NaN"),
        (np.ones((8, 24, 2)), [], "axes.pilots=[L,N,C]"),
        (np.array([["a"]]), [], "numeric"),
        (np.array([[print]]), [], "holds objects"),
    ],
)
def test_bad_pilots_are_named(refused, pilots, overrides, message):
    np.save("a.npy", pilots)
    scenario = [] if "scenario=small" in overrides else ["scenario=cell"]
    assert message in refused("simulate", *scenario, "scenario.pilots=a.npy", *overrides, "output=out.npz")


def test_an_output_does_not_replace_the_pilots(refused):
    np.savez("a.npz", pilots=phases())
    assert "is scenario.pilots" in refused("simulate", "scenario=cell", "scenario.pilots=a.npz", "output=a.npz")


def test_a_simulator_takes_own_pilots_in_any_form(tmp_path):
    np.save(tmp_path / "a.npy", phases(8, 168))
    for pilots in (tmp_path / "a.npy", phases(8, 168), torch.tensor(phases(8, 168).conj()).conj()):
        simulator = ug.Simulator(ug.load_scenario("small", users_per_cell=24, pilots=pilots))
        np.testing.assert_allclose(simulator.deployment("test", 3).pilots, phases(8, 168) / np.sqrt(8), atol=1e-6)
        json.dumps(simulator.scenario.describe())


@pytest.mark.parametrize("text", ["", "# nothing yet\n"])
def test_an_empty_scenario_file_is_refused(refused, text):
    Path("my/scenario").mkdir(parents=True)
    Path("my/scenario/mine.yaml").write_text(text)
    assert "empty" in refused("simulate", "--config-dir=my", "scenario=mine", "output=out.npz")


# Another value for every key, and what it needs beside it to mean anything.
OTHER = {
    **{"tiers": 4, "users_per_cell": 25, "pilot_length": 9, "antennas": 3, "p_active": 0.4, "p_stay": 0.2},
    **{"r0_m": 500.0, "min_distance_m": 400.0, "coverage": "adjacent", "coverage_radius": 0.9, "strongest_aps": 1},
    **{"transmit_power_dbm": 20.0, "noise_density_dbm_hz": -160.0, "bandwidth_hz": 1e6, "snr_db": 11.0},
    **{"path_loss_1km_db": 120.0, "path_loss_slope_db": 30.0, "pilot_energy": "unit", "equal_gains": None},
    **{"pilots": "qpsk", "bursts": "fixed", "shadowing_db": 4.0, "gain_error_db": 4.0, "antenna_correlation": 0.5},
    **{"rician_k": 3.0, "angular_spread_deg": 5.0, "channel_memory": 0.9, "random_phase": True, "max_delay": 1},
    **{"frequency_offset": 0.1, "timing_offset": 0.1, "delay_spread": 0.1, "known_covariances": True},
    **{"sites": "other.csv", "users": "other.csv", "recording": "other.npz", "survey": "missing.npz"},
    **{"encoding": "utf-16", "decimal": "comma"},
    **{"traffic": "periodic", "frame_s": 0.5, "timer_jitter": 1.0, "timer_loss": 0.3, "alarm_neighbours": 5},
    **{"alarm_wake": 0.3, "log_time": "sent", "log_device": "group", "log_dates": "month_first"},
    **{"steady_share": 0.5, "steady_users": 0.5, "impulse_rate": 0.2, "impulse_db": 10.0, "impulses_shared": True},
    **{"clip_level": 0.5, "shortest_pilot": 3, "pilot_seed": 1},
    **{"data_symbols": 2, "spreading_length": 3, "modulation": "bpsk"},
}
BESIDE = {
    "known_covariances": {"rician_k": 1.0},
    "steady_users": {"steady_share": 0.5},
    "impulse_db": {"impulse_rate": 0.2},
    "impulses_shared": {"impulse_rate": 0.2},
    "spreading_length": {"data_symbols": 2},
    "modulation": {"data_symbols": 2},
}
TRAFFIC_KEYS = {
    "markov": {"p_active", "p_stay", "bursts"},
    "periodic": {"p_active", "timer_jitter", "timer_loss"},
    "alarms": {"p_active", "alarm_neighbours", "alarm_wake"},
    "burst": {"frame_s"},
    "log.csv": {"frame_s", "log_time", "log_device", "log_dates"},
}
KINDS = {
    "hexagons": {"name": "small", **SIZES},
    "hexagons at an SNR": {"name": "small", "snr_db": 0.0, **SIZES},
    "strongest APs": {"name": "urban", "coverage": "strongest", "r0_m": 450.0, **SIZES},
    "cell": {"name": "cell", **SIZES},
    "cell by its link budget": {"name": "cell", "snr_db": None, **SIZES},
    "cell with own pilots": {"name": "cell", "pilots": "pilots.npy", "antennas": 2},
    "sites": {"name": "sites", "sites": "sites.csv", **SIZES},
    "sites and users": {"name": "sites", "sites": "sites.csv", "users": "users.csv", "antennas": 2},
    "recording": {"name": "recording", "recording": "recording.npz"},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("kinds")
    np.save(path / "pilots.npy", phases())
    for seed, (name, count) in enumerate({"sites": 6, "users": 90, "other": 5}.items()):
        positions = np.random.default_rng(seed).uniform(0, 4000, (count, 2))
        np.savetxt(path / f"{name}.csv", positions, "%.2f", ",", header="x_m,y_m", comments="")
    for seed, name in enumerate(("recording", "other")):
        ug.simulate("small", 1, seed=seed, output=path / f"{name}.npz", **SIZES)
    reports = np.random.default_rng(0).integers(0, (100, 100, 60, 50), (2000, 4))
    np.savetxt(path / "log.csv", reports, "%d", ",", header="time,sent,device,group", comments="")
    return path


def test_the_table_has_every_key():
    assert OTHER.keys() == {field.name for field in fields(ug.Scenario)} - {"name"}


@pytest.mark.parametrize("kind", KINDS)
def test_every_setting_changes_the_draws_or_is_refused(kind, folder, monkeypatch):
    monkeypatch.chdir(folder)

    @cache
    def drawn(**changes):
        recording = ug.simulate(KINDS[kind] | changes, 6)
        return [np.asarray(value).tobytes() for value in vars(recording).values() if value is not None]

    ignored, applied = [], []
    for key, value in (OTHER | {"equal_gains": "cell" not in kind}).items():
        beside = BESIDE.get(key, {})
        usual = drawn(**beside)
        try:
            changed = drawn(**beside, **{key: value})
        except ug.InputError:
            continue
        (ignored if changed == usual else applied).append(key)
    # These two only say how to read a file that leaves it open; see test_sites.py.
    assert set(ignored) <= ({"encoding", "decimal"} if "sites" in kind else set())
    assert {"snr_db", "p_active", "p_stay", "shadowing_db", "delay_spread"} <= set(applied)
    assert "traffic" in applied


@pytest.mark.parametrize("traffic", TRAFFIC_KEYS)
@pytest.mark.parametrize("kind", ["hexagons", "cell", "sites and users", "recording"])
def test_each_traffic_applies_its_own_settings_and_refuses_the_others(kind, traffic, folder, monkeypatch):
    monkeypatch.chdir(folder)

    def activity(**changes):
        return ug.simulate(KINDS[kind], 12, traffic=traffic, **changes).activity

    usual = activity()
    for key in set().union(*TRAFFIC_KEYS.values()):
        change = {key: 0.3 if key == "p_active" else OTHER[key]}
        if key not in TRAFFIC_KEYS[traffic]:
            with pytest.raises(ug.InputError, match=f"scenario.{key}=.* would have no effect"):
                activity(**change)
        # That one only says how to read a file that leaves it open; see test_logs.py.
        elif key != "log_dates":
            assert not np.array_equal(activity(**change), usual), key


@pytest.mark.parametrize(
    "override", ["transmit_power_dbm=13", "transmit_power_dbm=30", "antennas=1", "pilot_length=300", "pilots=gaussian"]
)
def test_a_recording_refuses_even_the_default_of_what_it_fixes(refused, recording_file, override):
    line = refused("evaluate", "scenario=recording", "scenario.recording=in.npz", f"scenario.{override}")
    assert f"scenario.{override}" in line and "would have no effect" in line


@pytest.mark.parametrize("kind", KINDS)
def test_a_scenarios_own_description_is_accepted(kind, folder, monkeypatch):
    monkeypatch.chdir(folder)
    simulator = as_simulator(KINDS[kind])
    for again in (simulator.scenario, simulator.scenario.settings(), ug.load_scenario(**KINDS[kind])):
        assert as_simulator(again).scenario == simulator.scenario


def test_a_scenario_object_is_judged_by_what_differs_from_its_defaults(recording_file):
    scenario = ug.Scenario(recording=str(recording_file))
    assert (
        as_simulator(scenario).scenario.antennas
        == as_simulator(asdict(scenario) | {"name": "paper"}).scenario.antennas
        == 2
    )
    with pytest.raises(ug.InputError, match="the recording has 2 antennas"):
        as_simulator(replace(scenario, antennas=5))
    with pytest.raises(ug.InputError, match=r"does not read scenario\.recording"):
        ug.Simulator(scenario)


def test_a_recordings_drift_is_kept_although_its_file_does_not_state_it(run):
    sizes = {"users_per_cell": 60, "pilot_length": 24, "antennas": 4}
    ug.simulate("cell", 12, snr_db=10, delay_spread=0.2, output="in.npz", **sizes)
    printed = run("simulate", "scenario=recording", "scenario.recording=in.npz", "frames=30", "output=out.npz").out
    assert "drawn anew, with the pilots, gains and drift of in.npz" in printed
    again = ug.load_recording("out.npz")
    flat = np.einsum("ln,tnum->tulm", again.pilots, again.channels)
    assert np.mean(np.abs(again.received - flat) ** 2) > 3 * again.noise_variance
