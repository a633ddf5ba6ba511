"""The data that a simulator sends after the pilots, against the signal model written out in NumPy."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import torch

import unfolded_gamp as ug
from unfolded_gamp.evaluation import knowledge
from unfolded_gamp.evaluation.arms import Arm
from unfolded_gamp.evaluation.experiment import Experiment
from unfolded_gamp.hardware import CPU
from unfolded_gamp.io.scenarios import as_simulator
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.system.payload import Constellation
from unfolded_gamp.training.draws import DrawSource

N, L, M, J, S = 12, 8, 2, 3, 4
CELL = {"users_per_cell": N, "pilot_length": L, "antennas": M, "p_active": 0.3, "p_stay": 0.3, "snr_db": 10.0}
DATA = {"data_symbols": J, "spreading_length": S}
NOISELESS = {"snr_db": 150.0}


def bpsk(b):
    return ((1 - 2 * b[0]) + 1j * (1 - 2 * b[0])) / np.sqrt(2)


def qpsk(b):
    return ((1 - 2 * b[0]) + 1j * (1 - 2 * b[1])) / np.sqrt(2)


def qam16(b):
    return ((1 - 2 * b[0]) * (2 - (1 - 2 * b[2])) + 1j * (1 - 2 * b[1]) * (2 - (1 - 2 * b[3]))) / np.sqrt(10)


# Sections 5.1.2 to 5.1.4 of TS 38.211, with the bits of a symbol.
STANDARD = {"bpsk": (bpsk, 1), "qpsk": (qpsk, 2), "16qam": (qam16, 4)}


def simulator(**changes):
    return as_simulator("cell", device="cpu", **{**CELL, **changes})


def trial(source, frames=4):
    return source.trials(source.deployment(), "test", [0], frames)


def symbols_of(bits, modulation):
    mapping, width = STANDARD[modulation]
    return mapping([np.asarray(bits)[..., first::width].astype(int) for first in range(width)])


def signal(recording, turns=1.0):
    """[T, U, J·S, M] without noise. ``turns`` is [J·S, N]."""
    symbols, codes = symbols_of(recording.bits, recording.modulation), recording.spreading
    sent = np.stack([codes[i % len(codes)] * symbols[..., i // len(codes)] for i in range(recording.data.shape[2])], 1)
    return np.einsum("tin,tnum->tuim", sent * turns, recording.channels)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=2e-5 * np.abs(expected).max())


@pytest.mark.quick
@pytest.mark.parametrize("modulation", STANDARD)
def test_the_mapping_is_that_of_ts_38_211(modulation):
    mapping, width = STANDARD[modulation]
    words = list(product((0, 1), repeat=width))
    found = Constellation.of(modulation, CPU).modulate(torch.tensor(words).flatten().bool())
    np.testing.assert_allclose(found, [mapping(word) for word in words], atol=1e-15)


@pytest.mark.quick
@pytest.mark.parametrize(
    "changes",
    [
        {"data_symbols": J},
        {**DATA, "modulation": "bpsk", "random_phase": True, "steady_share": 0.5},
        {**DATA, "modulation": "16-QAM", "channel_memory": 0.7, "shortest_pilot": 2},
    ],
)
def test_each_symbol_arrives_on_its_code_through_the_channel_of_the_pilot(changes):
    recording = ug.simulate(simulator(**changes, **NOISELESS), 6)
    assert recording.data.shape == (6, 1, J * changes.get("spreading_length", 1), M)
    assert_close(recording.data, signal(recording))
    assert not recording.bits[~recording.activity].any()
    power = np.mean(np.abs(recording.pilots) ** 2, axis=0)
    np.testing.assert_allclose(np.abs(recording.spreading) ** 2 / power, 1, rtol=1e-5)


def test_users_outside_coverage_send_too_and_the_noise_is_that_of_the_pilot():
    recording = ug.simulate("small", 40, users_per_cell=5, pilot_length=L, coverage_radius=1.2, snr_db=40.0, **DATA)
    assert not recording.coverage.all()
    assert np.mean(np.abs(recording.data - signal(recording)) ** 2) / recording.noise_variance == pytest.approx(1, 0.06)
    assert recording.bits[recording.activity].mean() == pytest.approx(0.5, abs=0.06)


def test_data_leave_the_draws_of_the_pilots_as_they_are():
    changes = {"impulse_rate": 0.1, "clip_level": 2.0, "shortest_pilot": 5, "random_phase": True, "timing_offset": 0.2}
    plain, sent = trial(simulator(**changes)), trial(simulator(**changes, **DATA))
    assert plain.data is plain.bits is None
    assert (sent.data.shape, sent.bits.shape) == ((1, 4, 1, J * S, M), (1, 4, N, 2 * J))
    for name in ("received", "activity", "link_channels"):
        assert torch.equal(getattr(plain, name), getattr(sent, name))
    assert not {"data_symbols", "spreading_length", "modulation"} & simulator().scenario.describe().keys()


def test_offsets_go_on_turning_the_phase_about_the_middle_of_the_pilot():
    source = simulator(frequency_offset=0.3, timing_offset=0.2, **DATA, **NOISELESS)
    recording = ug.simulate(source, 4)
    rates = source.channel_model(source.deployment("recording")).phase_rates.numpy()
    turns = np.exp(1j * rates * (np.arange(L + J * S)[:, None] - (L - 1) / 2))
    assert_close(recording.received, np.einsum("ln,tnum->tulm", recording.pilots * turns[:L], recording.channels))
    assert_close(recording.data, signal(recording, turns[L:]))
    assert np.abs(rates).max() > 0.1
    assert simulator(**DATA).channel_model(source.deployment()).phase_rates is None


def test_a_delay_spread_goes_on_through_the_data():
    spread, always = 0.2, {"users_per_cell": 1, "p_active": 0.999, "p_stay": 0.999, "antennas": 500}
    recording = ug.simulate(simulator(delay_spread=spread, **always, **DATA, **NOISELESS), 8)
    sent = np.repeat(symbols_of(recording.bits, "qpsk")[:, 0], S, axis=1) * np.tile(recording.spreading[:, 0], J)
    along = np.concatenate([recording.received[:, 0] / recording.pilots, recording.data[:, 0] / sent[..., None]], 1)
    assert_close(recording.channels[:, 0, 0], along[:, L // 2 - 1 : L // 2 + 1].mean(1))
    found = np.einsum("tim,tkm->ik", along, along.conj()) / along[:, 0].size / recording.gains.item()
    lags = np.subtract.outer(np.arange(L + J * S), np.arange(L + J * S))
    np.testing.assert_allclose(found, 1 / (1 + 2j * np.pi * spread * lags / L), atol=0.06)


def test_impulses_hit_the_data_and_they_are_clipped_where_the_pilot_is():
    clipped = ug.simulate(simulator(clip_level=0.5, **DATA), 10)
    assert clipped.data.real.max() == clipped.received.real.max() == -clipped.data.imag.min()
    hit = ug.simulate(simulator(impulse_rate=0.2, impulse_db=60.0, **DATA), 60)
    assert np.mean(np.abs(hit.data - signal(hit)) ** 2 > 100 * hit.noise_variance) == pytest.approx(0.2, abs=0.04)


def test_codes_belong_to_a_deployment_unless_pilot_seed_fixes_them():
    def codes(source, index):
        return source.deployment("test", index).payload.spreading

    assert torch.equal(codes(simulator(**DATA), 0), codes(simulator(**DATA), 0))
    assert not torch.allclose(codes(simulator(**DATA), 0).angle(), codes(simulator(**DATA), 1).angle())
    assert torch.equal(codes(simulator(pilot_seed=3, **DATA), 0), codes(simulator(pilot_seed=3, seed=5, **DATA), 1))


@pytest.mark.parametrize("told", ["true", "stated", "surveyed20"])
def test_whatever_a_detector_is_told_keeps_the_payload(told):
    source = simulator(**DATA)
    deployment = source.deployment()
    known = knowledge.as_told(source, deployment, told, torch.float32)
    assert known.with_pilots(deployment.pilots).payload is deployment.payload


def test_work_on_the_pilots_draws_no_data():
    source = simulator(**DATA)
    assert ug.Simulator(ug.Scenario()).trials(source.deployment(), "validation", [0], 2).data is None
    _, _, draw = DrawSource(source, 2, torch.float32, None).draw("train", 0, range(1))
    assert draw.data is None
    assert torch.equal(draw.received, source.trials(source.deployment("train"), "train", [0], 2).received)


class PilotFrames(ug.Simulator):
    def frames(self, deployment, split, trial, dense=False):
        return (replace(draw, data=None, bits=None) for draw in super().frames(deployment, split, trial, dense))


class OwnTrials(ug.Simulator):
    def trials(self, deployment, split, trials, frames):
        return super().trials(deployment, split, trials, frames)


def test_a_subclass_may_pass_the_data_on_or_return_none():
    source = simulator(**DATA)
    silent, passing = PilotFrames(source.scenario), OwnTrials(source.scenario)
    assert trial(silent).data is None
    recording = ug.simulate(silent, 2)
    assert recording.data is recording.bits is recording.spreading is recording.modulation is None
    frames = list(passing.long_trial(passing.deployment(), "test", 0, 4))
    assert torch.equal(torch.stack([draw.data for draw in frames]), trial(source).data[0])


@pytest.fixture
def on_recording(tmp_path):
    def simulator_of(recording, **changes):
        ug.save_recording(tmp_path / "site.npz", recording)
        return as_simulator("recording", device="cpu", recording=str(tmp_path / "site.npz"), **changes)

    return simulator_of


def test_a_recording_gives_its_codes_and_the_keys_override_them(on_recording):
    own = ug.simulate(simulator(modulation="16qam", **DATA), 2)
    again = ug.simulate(on_recording(own, **NOISELESS), 3)
    assert (again.modulation, again.data.shape[2]) == ("16qam", J * S)
    np.testing.assert_array_equal(again.spreading, own.spreading)
    assert_close(again.data, signal(again))
    other = ug.simulate(on_recording(own, data_symbols=5, spreading_length=1, modulation="qpsk"), 3)
    assert (other.modulation, other.data.shape[2], len(other.spreading)) == ("qpsk", 5, 1)
    assert ug.simulate(on_recording(own.without_data(), data_symbols=2), 3).bits.shape == (3, N, 4)
    assert ug.simulate(on_recording(own, names={"data": "none"}), 3).data is None


def test_saved_trials_depend_on_the_data_of_a_recording(on_recording):
    own = ug.simulate(simulator(**DATA), 2)
    own.bits = None
    changes = [{}, {"spreading": own.spreading.conj()}, {"modulation": "bpsk"}, {"data": own.data[:, :, :S]}]
    recordings = [own.without_data(), *(replace(own, **change) for change in changes)]
    arms = [Arm("robust", Receiver(ug.RobustDetector()))]
    assert len({Experiment(on_recording(each), arms).fingerprint for each in recordings}) == len(recordings)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"spreading_length": 4}, "spreading_length=4 would have no effect"),
        ({"modulation": "qpsk"}, "modulation=qpsk would have no effect"),
        ({"data_symbols": -1}, "data_symbols must be a whole number"),
        ({"data_symbols": 2, "spreading_length": 0}, "spreading_length must be a whole number from 1"),
        ({"data_symbols": 2, "modulation": "8psk"}, "scenario.modulation is '8psk'"),
        ({"data_symbols": 2, "max_delay": 1}, "exclude each other"),
        ({"data_symbols": 5000, "delay_spread": 0.1}, "the pilot and the data have 5,008"),
        ({"data_symbols": 10**13}, "needs"),
    ],
)
def test_data_that_cannot_be_drawn_are_refused(changes, message):
    with pytest.raises(ug.InputError, match=message):
        trial(simulator(**changes))


def test_a_recording_whose_drift_ends_with_the_pilot_serves_only_without_data(on_recording):
    own = ug.simulate(simulator(**DATA), 2)
    for change, message in (({"pilot_correlation": np.eye(L)}, "pilot_correlation"), ({"max_delay": 1}, "max_delay=1")):
        source = on_recording(replace(own, **change))
        with pytest.raises(ug.InputError, match=message):
            trial(source)
        assert trial(source.without_data()).received.shape == (1, 4, 1, L, M)
    with pytest.raises(ug.InputError, match="the recording has no data"):
        on_recording(own.without_data(), modulation="bpsk")
