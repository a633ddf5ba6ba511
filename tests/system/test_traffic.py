"""Timers, alarms, bursts and logs, against what is measured on their draws."""

from itertools import islice

import numpy as np
import pytest
import scipy.stats
import torch

import unfolded_gamp as ug
from unfolded_gamp.io.scenarios import as_simulator, with_changes
from unfolded_gamp.system.seeding import make_generator
from unfolded_gamp.system.traffic.base import Trial

KINDS = ["periodic", "alarms", "burst"]


def cell(users=400, **changes):
    return as_simulator("cell", device="cpu", users_per_cell=users, pilot_length=2, antennas=1, **changes)


def activity(simulator, frames, trials=1, split="test", index=0):
    """[B, T, N], without the cost of the signals."""
    traffic = simulator.traffic(simulator.deployment(split, index))
    generators = (make_generator(simulator.device, 0, split, "traffic", trial) for trial in range(trials))
    runs = (traffic.activity(Trial(split, generator, frames)) for generator in generators)
    return np.array([torch.stack(list(islice(run, frames))).numpy() for run in runs])


def rates(active):
    return active.mean(), (active[:, 1:] & active[:, :-1]).sum() / active[:, :-1].sum()


def write_log(path, table):
    """From [T, devices] bool."""
    path.write_text("time,device\n" + "".join(f"{frame},{device}\n" for frame, device in np.argwhere(table)))
    return str(path)


@pytest.fixture
def table():
    table = np.random.default_rng(0).random((200, 30)) < 0.3
    table[[0, -1], 0] = True
    return table


@pytest.mark.parametrize(
    "changes",
    [
        {"traffic": "periodic"},
        {"traffic": "periodic", "p_active": 0.3},
        {"traffic": "periodic", "p_active": 0.15, "timer_jitter": 2.0, "timer_loss": 0.3},
        {"traffic": "alarms"},
        {"traffic": "alarms", "p_active": 0.4, "alarm_neighbours": 3, "alarm_wake": 1.0},
        {"traffic": "burst"},
        {"traffic": "burst", "frame_s": 5.0},
    ],
)
def test_the_told_chain_has_the_measured_rates(changes):
    simulator = cell(1000, **changes)
    chain = simulator.deployment().chain
    p_active, p_stay = rates(activity(simulator, 1000))
    assert p_active == pytest.approx(chain.p_active.item(), rel=0.03)
    assert p_stay == pytest.approx(chain.p_stay.item(), rel=0.05, abs=3e-4)
    if changes["traffic"] != "burst":
        assert chain.p_active.item() == pytest.approx(simulator.scenario.p_active)


@pytest.mark.parametrize("changes", [{"traffic": "periodic", "timer_jitter": 3.0}, *({"traffic": k} for k in KINDS)])
def test_the_first_frames_of_trials_are_like_any_others(changes):
    np.testing.assert_allclose(activity(cell(**changes), 3, trials=600).mean((0, 2)), 0.1, atol=0.01)


def test_timers_keep_log_uniform_periods_in_a_deployment_with_new_phases():
    simulator = cell(traffic="periodic", timer_jitter=0.0, timer_loss=0.0)
    first, second = activity(simulator, 1000, trials=2)
    gaps = [np.diff(np.flatnonzero(user)) for user in first.T]
    assert max(np.ptp(each) for each in gaps) == 1
    periods = np.array([each.mean() for each in gaps])
    assert scipy.stats.kstest(np.log(periods / periods.min()) / np.log(8), "uniform").statistic < 0.02
    assert np.abs(first.sum(0) - second.sum(0)).max() <= 1 and (first != second).mean() > 0.1
    assert abs(np.corrcoef(first.sum(0), activity(simulator, 1000, index=1)[0].sum(0))[0, 1]) < 0.2


def test_reports_jitter_without_wandering():
    active = activity(cell(50, traffic="periodic", p_active=0.02, timer_jitter=1.5, timer_loss=0.0), 4000)[0]
    errors = []
    for user in active.T:
        times = np.flatnonzero(user)
        count = np.arange(len(times))
        errors.extend(times - np.polyval(np.polyfit(count, times, 1), count))
    assert np.var(errors) == pytest.approx(1.5**2 + 1 / 12, rel=0.1)


def test_alarms_wake_users_that_are_near_each_other():
    simulator = as_simulator("small", device="cpu", tiers=1, traffic="alarms")
    positions = simulator.deployment().user_positions.numpy()
    by_distance = np.linalg.norm(positions[:, None] - positions, axis=-1).argsort(1)
    correlation = np.take_along_axis(np.corrcoef(activity(simulator, 2000)[0].T), by_distance, 1).mean(0)
    assert correlation[1] > 0.5 and abs(correlation[100:].mean()) < 0.02


def test_without_positions_neighbours_stay_for_a_deployment():
    def correlations(active):
        return np.corrcoef(active.T)[np.triu_indices(100, 1)]

    simulator = cell(100, traffic="alarms")
    first, second = map(correlations, activity(simulator, 1500, trials=2))
    other = correlations(activity(simulator, 1500, index=1)[0])
    assert np.corrcoef(first, second)[0, 1] > 0.9 and abs(np.corrcoef(first, other)[0, 1]) < 0.1


def test_a_recorded_burst_follows_the_beta_law_and_repeats_with_new_times():
    recording = ug.simulate(cell(5000, traffic="burst", frame_s=0.25), 80, channels="none")
    first, second = np.asarray(recording.activity).reshape(2, 40, -1)
    assert (first.sum(0) == 1).all() and (second.sum(0) == 1).all() and (first != second).any()
    expected = scipy.stats.beta(3, 4).cdf(np.arange(1, 41) / 40)
    np.testing.assert_allclose(first.mean(1).cumsum(), expected, atol=0.02)
    assert recording.p_active == 1 / 40


@pytest.mark.parametrize("traffic", [*KINDS, "log"])
def test_draws_depend_on_neither_batching_nor_what_the_detector_is_told(traffic, table, tmp_path):
    simulator = cell(60, traffic=write_log(tmp_path / "a.csv", table) if traffic == "log" else traffic)
    deployment = simulator.deployment("validation", 2)
    both = simulator.trials(deployment, "validation", [0, 2**40], 5)
    alone = islice(simulator.frames(simulator.told_the_truth(deployment), "validation", 2**40, length=5), 5)
    assert torch.equal(both.received[1], torch.stack([draw.received for draw in alone]))
    assert not torch.equal(*both.activity)


def test_markov_traffic_is_described_as_before():
    assert list(ug.Scenario().describe())[-1] == "decimal"
    assert cell().most_frames("test") is None and cell().log is None


def test_state_evolution_says_that_it_does_not_cover_other_traffic():
    with pytest.warns(ug.DetectionWarning, match=r"does not cover scenario\.traffic"):
        ug.predict("cell", traffic="periodic", iterations=1)


def test_a_recording_plays_a_log_from_its_start_as_far_as_it_goes(run, table, tmp_path):
    log = write_log(tmp_path / "a.csv", table)
    sizes = ["scenario=cell", "scenario.users_per_cell=30"]
    printed = run("simulate", *sizes, f"scenario.traffic={log}", "frames=500", "output=out.npz")
    assert "from its start" in printed.out and "out.npz: 200 frames" in printed.out and "not 500" in printed.err
    np.testing.assert_array_equal(np.load("out.npz")["activity"], table)


@pytest.mark.parametrize("users", [12, 30, 70])
@pytest.mark.parametrize(("split", "first", "last"), [("train", 0, 100), ("validation", 100, 140), ("test", 140, 200)])
def test_each_user_plays_its_own_piece_of_the_splits_stretch(table, tmp_path, users, split, first, last):
    simulator = cell(users, traffic=write_log(tmp_path / "a.csv", table))
    most = simulator.most_frames(split)
    assert most == last - first or users > 30
    for frames in (most, 18):
        pieces = {column.tobytes() for at in range(first, last - frames + 1) for column in table[at : at + frames].T}
        for trial in activity(simulator, frames, trials=10, split=split):
            played = {column.tobytes() for column in trial.T}
            assert played <= pieces and (len(played) == users or frames < 30)
    deployment = simulator.deployment(split)
    with pytest.raises(ug.InputError, match=f"allows {most}"):
        simulator.trials(deployment, split, [0], most + 1)
    with pytest.raises(ug.InputError, match=f"allows {most}"):
        list(simulator.frames(deployment, split, 0))


def test_each_deployment_takes_other_devices(table, tmp_path):
    simulator = cell(10, traffic=write_log(tmp_path / "a.csv", table))
    first, second = ({user.tobytes() for user in activity(simulator, 60, index=at)[0].T} for at in range(2))
    assert first != second


def test_a_logs_chain_is_fitted_without_the_test_stretch(table, tmp_path):
    table[140:] = True
    chain = cell(30, traffic=write_log(tmp_path / "a.csv", table)).deployment().chain
    assert (chain.p_active.item(), chain.p_stay.item()) == pytest.approx(rates(table[None, :140]), abs=1e-3)


def test_a_sweep_changes_the_traffic_and_the_frames(table, tmp_path):
    logged = with_changes(cell(30), {"traffic": write_log(tmp_path / "a.csv", table)}, None, None)
    assert with_changes(logged, {"frame_s": 2}, None, None).most_frames("train") == 50
    assert with_changes(logged, {"traffic": "burst"}, None, None).log is None


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"traffic": "perodic"}, "neither a file nor one of: markov, periodic"),
        ({"traffic": None}, "must be a log's file"),
        ({"traffic": "periodic", "p_active": 0.5}, "at most 0.38"),
        ({"traffic": "periodic", "p_active": [0.1] * 400}, "takes one"),
        ({"traffic": "periodic", "timer_loss": 1.0}, "timer_loss"),
        ({"traffic": "alarms", "alarm_neighbours": 401}, "400 users"),
        ({"traffic": "alarms", "alarm_wake": 1e-3}, "cannot reach"),
        ({"traffic": "burst", "frame_s": 6.0}, "at most 5"),
        ({"traffic": "burst", "frame_s": 0.0}, "frame_s"),
    ],
)
def test_impossible_traffic_is_refused(changes, message):
    with pytest.raises(ug.InputError, match=message):
        cell(**changes).deployment()


def test_a_log_too_small_for_the_network_is_refused(table, tmp_path):
    with pytest.raises(ug.InputError, match="30 devices for 3,000 users"):
        cell(3000, traffic=write_log(tmp_path / "a.csv", table)).most_frames("test")
