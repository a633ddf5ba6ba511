from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import shared_file
from drawn import gaussian, learned, random_pilots

import unfolded_gamp as ug
from unfolded_gamp.diagnostics.screening import screen
from unfolded_gamp.learning.drift import parts
from unfolded_gamp.learning.drift.search import FirstLook, search_correlation
from unfolded_gamp.learning.sample import Sample
from unfolded_gamp.receiver import job
from unfolded_gamp.receiver.fronthaul import Fronthaul
from unfolded_gamp.receiver.receiver import Receiver
from unfolded_gamp.receiver.windows import Window

LENGTH, USERS = 24, 80
TIME = np.linspace(-0.5, 0.5, LENGTH, endpoint=False) + 0.5 / LENGTH
LAGS = np.subtract.outer(TIME, TIME)
OFFSETS = np.sinc(0.2 * LAGS)
# Two symbols of 12 subcarriers, with delay spread across them.
GRID = np.kron(np.ones((2, 2)), 1 / (1 + 0.4j * np.pi * LAGS[:12, :12] * 2))


def draw(correlation=None, seed=0, frames=8, antennas=2, max_delay=0, extra=0):
    """A recording that is told nothing of its drift; the true responses [T, N, U, L, M]; and the delays [T, N]."""
    random = np.random.default_rng(seed)
    pilots, gains = gaussian(random, LENGTH, USERS) / np.sqrt(LENGTH), 10 ** random.uniform(0.7, 4.5, (USERS, 2))
    values, vectors = np.linalg.eigh(np.ones((LENGTH, LENGTH)) if correlation is None else correlation)
    active, delays = random.random((frames, USERS)) < 0.1, random.integers(0, max_delay + 1, (frames, USERS))
    responses = vectors * np.sqrt(values.clip(0)) @ gaussian(random, frames, USERS, 2, LENGTH, antennas)
    responses *= (np.sqrt(gains) * active[..., None])[..., None, None]
    received = gaussian(random, frames, 2, LENGTH + max_delay, antennas)
    for frame, user in np.argwhere(active):
        received[frame, :, delays[frame, user] :][:, :LENGTH] += pilots[:, user, None] * responses[frame, user]
    return (
        ug.Recording(pilots, received[:, :, : LENGTH + extra], gains, 1.0, 0.1, 0.1, activity=active),
        responses,
        delays,
    )


def errors(recording, *arguments, **options):
    return int((ug.detect(recording, *arguments, **options).active != recording.activity).sum())


@pytest.mark.parametrize(
    "correlation",
    [OFFSETS, 1 / (1 + 0.6j * np.pi * LAGS), OFFSETS * np.exp(-6j * np.pi * LAGS), GRID],
    ids=["offsets", "delay spread", "a common ramp of three cycles", "symbols and subcarriers"],
)
def test_the_learned_correlation_is_the_true_one(correlation):
    matrix = learned(draw(correlation, frames=16)[0]).pilot_correlation
    (values, vectors), found = np.linalg.eigh(correlation), np.linalg.eigvalsh(matrix)
    assert np.trace(matrix).real == pytest.approx(LENGTH)
    np.testing.assert_allclose(found[-2:], values[-2:], rtol=0.25)
    # What matters most is the little power outside the leading shapes.
    outside = np.trace(vectors[:, :-2].conj().T @ matrix @ vectors[:, :-2]).real
    assert outside < 1.5 * values[:-2].sum() + 0.02 * values[-2]


@pytest.mark.filterwarnings("ignore")
def test_a_plain_detect_finds_drift_and_gives_channels_at_the_middle_and_along_the_pilot():
    recording, responses, _ = draw(OFFSETS)
    result = ug.detect(recording, responses=True)
    assert (result.active != recording.activity).sum() <= 1 and errors(recording, drift="none") > 20
    assert not result.fit.findings
    middle = responses[:, *result.links.T, 11:13].mean(2)
    assert np.linalg.norm(result.estimates - middle) < 0.05 * np.linalg.norm(middle)
    truth = responses[tuple(result.response_index.T)]
    assert len(truth) == 2 * result.active.sum()
    assert np.linalg.norm(result.responses - truth) < 0.4 * np.linalg.norm(truth - truth.mean(1, keepdims=True))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "fault", ["none", "gains", "noise", "impulses", "one direction", "quantised", "clipped", "blank start"]
)
def test_auto_changes_nothing_on_constant_channels(fault, monkeypatch):
    recording, random = draw(seed=1)[0], np.random.default_rng(0)
    received, step = recording.received, recording.received.std() / 4
    changes = {
        "gains": {"gains": recording.gains * 10 ** random.normal(0, 0.8, recording.gains.shape)},
        "noise": {"noise_variance": 0.01},
        "impulses": {"received": received + random.standard_t(2.1, received.shape[:3])[..., None]},
        "one direction": {"received": received[..., :1].repeat(4, 3)},
        "quantised": {"received": (received / step).round() * step},
        "clipped": {"received": received.real.clip(-10 * step, 10 * step) + 1j * received.imag},
        "blank start": {"received": received * (np.arange(8) > 1)[:, None, None, None]},
    }
    recording = replace(recording, **changes.get(fault, {}))
    expected = ug.detect(recording, drift="none", iterations=20)
    if fault != "blank start":
        monkeypatch.setattr(
            parts, "search_correlation", lambda *_, **__: pytest.fail("it went on to detect a second time")
        )
    result = ug.detect(recording, iterations=20)
    assert result.pilot_correlation is None
    np.testing.assert_array_equal(result.llr, expected.llr)


@pytest.mark.parametrize("seed", range(4))
def test_drift_is_found_where_false_alarms_cancel_it(seed):
    """One AP and users far above the noise: constant channels explain everything, with the wrong users."""
    sizes = {"tiers": 1, "users_per_cell": 144, "pilot_length": 24, "antennas": 2}
    recording = ug.simulate("urban", frames=8, seed=seed, device="cpu", frequency_offset=0.1, **sizes)
    network, received = ug.Network.build(recording.deployment()), torch.from_numpy(recording.received)[None]
    assert screen(network, received, ug.make_detector("robust", iterations=20)(network, received)) == 0


def test_a_false_suspicion_is_dropped_and_learn_is_obeyed():
    recording = draw()[0]
    first = FirstLook.of(ug.Network.build(recording.deployment()), Sample.of(recording.received))

    def network_for(correlation, _):
        return ug.Network.build(replace(recording, pilot_correlation=correlation).deployment())

    assert first.centre is None
    assert search_correlation(recording, replace(first, centre=0.0), network_for, only_if_significant=True) is None
    assert np.linalg.eigvalsh(learned(recording, drift="learn").pilot_correlation)[-1] > 0.9999 * LENGTH


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "options",
    [
        {"detector": "unfolded"},
        {"detector": "ep"},
        {"cavity": False},
        {"window": Window(streaming=True)},
        {"detector": "unfolded", "window": Window(streaming=True)},
        {"fronthaul": Fronthaul("df", 6, message="evidence")},
        {"fronthaul": Fronthaul("qf", 8, quantiser="transform")},
    ],
    ids=str,
)
def test_known_drift_and_late_devices_work_in_every_receiver(options):
    recording, _, delays = draw(OFFSETS, antennas=4, frames=6, max_delay=1, extra=1)
    result = ug.detect(replace(recording, pilot_correlation=OFFSETS), max_delay=1, **options)
    assert (result.active != recording.activity).sum() <= 2
    assert ((result.delays != delays) & result.active & recording.activity).sum() <= 1


@pytest.mark.filterwarnings("ignore")
def test_drift_works_with_covariances():
    recording = draw(OFFSETS, frames=4)[0]
    recording = replace(recording, pilot_correlation=OFFSETS, received=recording.received * [1, 0.5])
    assert errors(replace(recording, covariances=recording.gains[..., None, None] * np.diag([1, 0.25]))) <= 1


@pytest.mark.filterwarnings("ignore")
def test_statistics_and_drift_are_learned_together_beside_late_devices():
    recording = draw(OFFSETS, max_delay=1, antennas=4)[0]
    result = ug.detect(recording, max_delay=1, p_active="learn", noise_variance="learn")
    assert result.learned["p_active"] == pytest.approx(recording.activity.mean(), rel=0.1)
    assert abs(np.log(result.learned["noise_variance"])).max() < 1
    assert (result.active != recording.activity).sum() <= 1


@pytest.mark.parametrize("name", ["analytic", "vamp"])
def test_published_detectors_run_as_published_and_warn(name):
    recording = draw(OFFSETS, frames=4)[0]
    with pytest.warns(ug.DetectionWarning) as caught:
        told = ug.detect(replace(recording, pilot_correlation=OFFSETS), name, iterations=8)
        untold = ug.detect(recording, name, iterations=8)
    assert any(f"detector={name} does not model" in str(each.message) for each in caught)
    np.testing.assert_allclose(told.llr, untold.llr, rtol=1e-3, atol=1e-3)


@pytest.mark.filterwarnings("ignore")
def test_the_default_dtype_changes_nothing():
    recording = draw(OFFSETS, frames=4, max_delay=1)[0]
    expected = ug.detect(recording, max_delay=1)
    torch.set_default_dtype(torch.float64)
    try:
        running = job.DetectionJob(
            recording,
            Receiver(ug.make_detector("robust")),
            job.JobOptions(max_delay=1),
            torch.device("cpu"),
            torch.float32,
        )
        (part,) = running.run()
    finally:
        torch.set_default_dtype(torch.float32)
    np.testing.assert_array_equal(part.llr[0], expected.llr)


@pytest.mark.filterwarnings("ignore")
def test_a_max_delay_beyond_the_latest_device_does_no_harm():
    recording = draw(max_delay=1, antennas=4)[0]
    assert errors(recording, max_delay=3) <= 2 and errors(recording, drift="none") > 20


@pytest.mark.filterwarnings("ignore")
def test_echoes_across_subcarriers_are_learned():
    random, pilots = np.random.default_rng(0), random_pilots(LENGTH, USERS)
    # Three paths: each one's delay in cycles across the pilot, and its share of the power.
    paths = np.exp(-2j * np.pi * np.outer(TIME, [0, 0.1, 0.3])) * np.sqrt([0.6, 0.3, 0.1])
    gains, activity = 10 ** random.uniform(1, 4.5, (USERS, 2)), random.random((8, USERS)) < 0.1
    taps = gaussian(random, 8, USERS, 2, 3, 2) * (np.sqrt(gains) * activity[..., None])[..., None, None]
    received = np.einsum("ln,lp,tnupm->tulm", pilots, paths, taps) + gaussian(random, 8, 2, LENGTH, 2)
    recording = ug.Recording(pilots, received, gains, 1.0, 0.1, 0.1, activity=activity)
    assert errors(recording) <= 3 and errors(recording, drift="none") > 20


@pytest.mark.filterwarnings("ignore")
def test_the_tdl_a_channels_that_sionna_drew_in_a_city():
    assert errors(ug.load_recording(shared_file("inputs/ofdm_city_tdlA30.npz"))) <= 145
